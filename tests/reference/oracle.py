"""An independent answer for a small case folder: problem (5) of the loss-allocation paper, written
literally (t, w and z for every directed trade) in cvxpy, with quadratic losses.

Reads only folders like those beside it: grids made of lines, one asset or more per agent.
"""

import itertools
import tomllib
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd


def read_grid(folder, name, spec):
    net = pp.from_json(str(folder / spec["source"]))
    at = {b: k for k, b in enumerate(net.bus.index)}
    line = net.line[net.line.in_service]
    kv = net.bus.vn_kv[line.from_bus].to_numpy()
    scale = line.length_km.to_numpy() / line.parallel.to_numpy() / kv**2  # per unit on 1 MVA
    inc = np.zeros((len(line), len(at)))
    inc[range(len(line)), line.from_bus.map(at)] = 1
    inc[range(len(line)), line.to_bus.map(at)] = -1
    r, x = line.r_ohm_per_km.to_numpy() * scale, line.x_ohm_per_km.to_numpy() * scale
    root = at[net.ext_grid.bus.iloc[0]]
    rest = [k for k in range(len(at)) if k != root]
    ptdf = np.zeros_like(inc)
    bf = inc / x[:, None]
    ptdf[:, rest] = bf[:, rest] @ np.linalg.inv((inc.T @ bf)[np.ix_(rest, rest)])
    cap = 3**0.5 * kv * line.max_i_ka.to_numpy() * line.parallel.to_numpy()
    return SimpleNamespace(
        name=name, spec=spec, net=net, at=at, inc=inc, r=r, x=x, root=root, ptdf=ptdf, cap=cap
    )


def trade_fees(folder, market, agents, grids):
    """Return the agents (with managers) and {(i, j): fee that i pays}."""
    fee, fees = market.get("fee_per_mwh", 0.0), {}
    if market["layout"] == "custom":
        for row in pd.read_csv(folder / "partners.csv").itertuples():
            fees[row.agent, row.partner] = row.fee_per_mwh
            fees.setdefault((row.partner, row.agent), 0.0)
        return agents, fees
    peers = list(agents.index)
    if market["layout"] == "community":
        peers = list(agents.index[agents.community.isna()])
        for name, members in agents.groupby("community"):
            grid = grids[members.grid.iloc[0]]
            agents.loc[name] = {"grid": grid.name, "bus": grid.net.ext_grid.bus.iloc[0]}
            peers.append(name)
            for m in members.index:
                fees[m, name] = fees[name, m] = market.get("community_fee_per_mwh", 0.0)
    fees.update(dict.fromkeys(itertools.permutations(peers, 2), fee))
    return agents, fees


def factor(grid, agents, agent):
    """The flow on each line of `grid` per MW that `agent` injects."""
    home, bus = agents.grid[agent], agents.bus[agent]
    if home == grid.name:
        return grid.ptdf[:, grid.at[bus]]
    if "connect" in grid.spec:
        return np.zeros(len(grid.r))
    return grid.ptdf[:, grid.at[grid.feeders[home]]]


def allocation(grid, agents, trades, capacity):
    social = np.array([[agents.grid[i] == grid.name] * len(grid.r) for i, _ in trades], float)
    social /= social.sum(0)
    policy = grid.spec["policy"]
    if policy == "socialized":
        return social
    use = np.array([abs(factor(grid, agents, i) - factor(grid, agents, j)) for i, j in trades])
    use[use < 1e-9] = 0
    if policy == "capacity":
        use *= np.array([capacity.get(i, 0.0) for i, _ in trades])[:, None]
    total = use.sum(0)
    use = np.where(total > 0, use / np.where(total > 0, total, 1), social)
    chi = grid.spec.get("socialized_share", 0.0)
    return chi * social + (1 - chi) * use


def solve(folder):
    folder = Path(folder)
    spec = tomllib.loads((folder / "case.toml").read_text())
    grids = {n: read_grid(folder, n, s) for n, s in spec["grids"].items()}
    tso = next(g for g in grids.values() if "connect" not in g.spec)
    tso.feeders = {n: g.spec["connect"]["bus"] for n, g in grids.items() if g is not tso}
    assets = pd.read_csv(folder / "assets.csv")
    agents, fees = trade_fees(
        folder, spec["market"], pd.read_csv(folder / "agents.csv", index_col="agent"), grids
    )
    trades = list(fees)
    bounds = assets.groupby("agent")[["p_min_mw", "p_max_mw"]].sum()
    owns = (agents.index.to_numpy()[:, None] == assets.agent.to_numpy()).astype(float)
    makes = (agents.index.to_numpy()[:, None] == np.array([i for i, _ in trades])).astype(float)
    back = [trades.index((j, i)) for i, j in trades]
    half = [k for k, b in enumerate(back) if k < b]

    p, q = cp.Variable(len(assets)), cp.Variable(len(assets))
    t, w, z = (cp.Variable(len(trades)) for _ in range(3))
    e = {n: cp.Variable() for n in tso.feeders}
    balance = makes @ (t + w) == owns @ p
    rules = [balance, t + w == z, t[half] + t[[back[k] for k in half]] == 0]
    rules += [
        p >= assets.p_min_mw,
        p <= assets.p_max_mw,
        q >= assets.q_min_mvar,
        q <= assets.q_max_mvar,
    ]
    allocated = 0
    for g in grids.values():
        n, lines = len(g.at), len(g.r)
        here = np.zeros((n, len(agents)))
        for k, a in enumerate(agents.itertuples()):
            if a.grid == g.name:
                here[g.at[a.bus], k] = 1
        g.f, g.w, g.q, g.v = (
            cp.Variable(lines),
            cp.Variable(lines),
            cp.Constant(np.zeros(lines)),
            None,
        )
        inject = here @ makes @ z - 0.5 * abs(g.inc).T @ g.w
        if g is tso:
            inject -= sum(np.eye(n)[g.at[bus]] * e[name] for name, bus in g.feeders.items())
            rules += [g.f == g.ptdf @ inject, cp.abs(g.f) <= g.cap]
        else:
            g.q, g.v, angle = cp.Variable(lines), cp.Variable(n), cp.Variable(n)
            rest = [k for k in range(n) if k != g.root]
            rules += [
                inject + np.eye(n)[g.root] * e[g.name] == g.inc.T @ g.f,
                (here @ owns @ q - g.inc.T @ g.q)[rest] == 0,
                g.inc @ g.v == cp.multiply(g.r, g.f) + cp.multiply(g.x, g.q),
                g.inc @ angle == cp.multiply(g.x, g.f) - cp.multiply(g.r, g.q),
                g.v[g.root] == g.net.ext_grid.vm_pu.iloc[0],
                angle[g.root] == 0,
                g.v >= g.net.bus.min_vm_pu,
                g.v <= g.net.bus.max_vm_pu,
                cp.norm(cp.vstack([g.f, g.q]), axis=0) <= g.cap,
            ]
        rules.append(g.w / (g.r * g.cap**2) >= cp.square(g.f / g.cap) + cp.square(g.q / g.cap))
        allocated += allocation(g, agents, trades, bounds.abs().max(axis=1)) @ g.w
    rules.append(w == allocated)
    cost = assets.cost_per_mwh.to_numpy() @ p + assets.cost_per_mw2h.to_numpy() @ cp.square(p)
    paid = np.array(list(fees.values())) @ cp.abs(t)
    problem = cp.Problem(cp.Minimize(cost + paid), rules)
    problem.solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-10, tol_feas=1e-9)
    assert problem.status == "optimal", problem.status
    for g in grids.values():
        assert np.allclose(g.w.value, g.r * (g.f.value**2 + g.q.value**2), atol=1e-5), (
            "losses not tight"
        )
    table = pd.DataFrame(
        {
            "p_mw": owns @ p.value,
            "price_per_mwh": balance.dual_value,
            "allocated_loss_mw": makes @ w.value,
        },
        index=agents.index,
    )
    summary = {
        "total_cost": problem.value,
        "losses_mw": float(w.value.sum()),
        "fees": float(paid.value),
    }
    return summary, table, grids
