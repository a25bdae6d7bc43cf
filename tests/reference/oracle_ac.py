"""An independent answer for a case folder without fees when every grid is `ac`: the polar
bus-injection OPF in CasADi.

A feeder's root keeps its ext_grid voltage and passes P and Q up; the top grid's ext_grid holds its
voltage and supplies reactive power freely. Ratings limit the current at both ends.
"""

import copy
import tomllib
from pathlib import Path

import casadi as ca
import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.converter.pypower import to_ppc


def solve(folder, agents=None, assets=None, free_slack=True, rating=None):
    folder = Path(folder)
    specs = tomllib.loads((folder / "case.toml").read_text())["grids"]
    agents = (pd.read_csv(folder / "agents.csv") if agents is None else agents).set_index("agent")
    assets = pd.read_csv(folder / "assets.csv") if assets is None else assets
    unknowns, rows, balance, voltages, losses = [], [], {}, {}, 0

    def unknown(count, low, high, start=0):
        unknowns.append(
            (ca.SX.sym("x", count), *(np.broadcast_to(a, count) for a in (low, high, start)))
        )
        return unknowns[-1][0]

    p = unknown(len(assets), assets.p_min_mw, assets.p_max_mw)
    q = unknown(len(assets), assets.q_min_mvar, assets.q_max_mvar)
    roots = {}
    for name, spec in specs.items():
        net = pp.from_json(str(folder / spec["source"]))
        root, held = net.ext_grid.bus.iloc[0], net.ext_grid.vm_pu.iloc[0]
        bare = copy.deepcopy(net)
        bare.sn_mva = 1
        ppc = to_ppc(bare, init="flat", calculate_voltage_angles=True, trafo_model="pi", mode="pf")
        at = {b: bare._pd2ppc_lookups["bus"][b] for b in net.bus.index}
        low, high = np.zeros(len(at)), np.zeros(len(at))
        low[list(at.values())], high[list(at.values())] = net.bus.min_vm_pu, net.bus.max_vm_pu
        if "connect" in spec or free_slack:
            low[at[root]] = high[at[root]] = held
        fixed = np.arange(len(at)) == at[root]
        v, a = (
            unknown(len(at), low, high, 1),
            unknown(len(at), np.where(fixed, 0, -9), np.where(fixed, 0, 9)),
        )
        net_p = [-ppc["bus"][k, 4] * v[k] ** 2 for k in range(len(at))]
        net_q = [ppc["bus"][k, 5] * v[k] ** 2 for k in range(len(at))]
        line = net.line[net.line.in_service]
        caps = [
            *(3**0.5 * net.bus.vn_kv[line.from_bus].to_numpy() * line.max_i_ka * line.parallel),
            *net.trafo.sn_mva,
        ]
        for branch, cap in zip(ppc["branch"].real, caps, strict=True):
            f, t, r, x, charging, tap = int(branch[0]), int(branch[1]), *branch[2:5], branch[8] or 1
            g, b, u, w = r / (r * r + x * x), -x / (r * r + x * x), v[f] / tap, v[t]
            c, s = (u * w * trig(a[f] - a[t] - np.radians(branch[9])) for trig in (ca.cos, ca.sin))
            cap *= (rating or {}).get(name, spec.get("rating_percent", 100)) / 100
            for bus, size, sign in ((f, u, 1), (t, w, -1)):
                sent_p, sent_q = (
                    g * size**2 - g * c - sign * b * s,
                    -(b + charging / 2) * size**2 + b * c - sign * g * s,
                )
                net_p[bus] -= sent_p
                net_q[bus] -= sent_q
                losses += sent_p
                rows.append(((sent_p**2 + sent_q**2) / (cap * v[bus]) ** 2, -np.inf, 1))
        balance[name], roots[name], voltages[name] = (net_p, net_q, at), at[root], v
    for k, agent in enumerate(assets.agent):
        net_p, net_q, at = balance[agents.grid[agent]]
        net_p[at[agents.bus[agent]]] += p[k]
        net_q[at[agents.bus[agent]]] += q[k]
    for name, spec in specs.items():
        if "connect" in spec:
            *above, at = balance[spec["connect"]["grid"]]
            for upper, lower in zip(above, balance[name][:2], strict=True):
                passed = unknown(1, -np.inf, np.inf)
                upper[at[spec["connect"]["bus"]]] -= passed
                lower[roots[name]] += passed
        elif free_slack:
            balance[name][1][roots[name]] += unknown(1, -np.inf, np.inf)
    first = {}
    for name, (net_p, net_q, _) in balance.items():
        first[name] = len(rows)
        rows += [(term, 0, 0) for term in (*net_p, *net_q)]
    cost = ca.dot(assets.cost_per_mwh.to_numpy(), p) + ca.dot(assets.cost_per_mw2h.to_numpy(), p**2)
    x = ca.vertcat(*(u[0] for u in unknowns))
    options = {
        "ipopt.print_level": 0,
        "print_time": 0,
        "ipopt.sb": "yes",
        "ipopt.tol": 1e-9,
        "ipopt.max_iter": 300,
    }
    solver = ca.nlpsol(
        "ac", "ipopt", {"x": x, "f": cost, "g": ca.vertcat(*(r[0] for r in rows))}, options
    )
    low, high, start = (np.concatenate([u[k] for u in unknowns]) for k in (1, 2, 3))
    found = solver(x0=start, lbx=low, ubx=high, lbg=[r[1] for r in rows], ubg=[r[2] for r in rows])
    assert solver.stats()["success"], solver.stats()["return_status"]
    duals, output = found["lam_g"].full().ravel(), found["x"].full().ravel()[: len(assets)]
    table = pd.DataFrame(
        {"p_mw": pd.Series(output, assets.agent).groupby(level=0, sort=False).sum()}
    )
    table["price_per_mwh"] = [
        -duals[first[agents.grid[a]] + balance[agents.grid[a]][2][agents.bus[a]]]
        for a in table.index
    ]
    fixed_cost = float(assets.get("cost_fixed", pd.Series(0)).sum())
    return {
        "total_cost": float(found["f"]) + fixed_cost,
        "losses_mw": float(ca.Function("l", [x], [losses])(found["x"])),
    }, table
