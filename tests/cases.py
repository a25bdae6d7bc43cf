"""Small cases for the tests: hand-sized ones, and seeded random ones."""

import importlib.util
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import p2pgrid as pg

REFERENCE = Path(__file__).parent / "reference"
REFERENCE_CASES = ("p2p_socialized", "p2p_individual", "community_fees_mixed")
SOLVERS = ("clarabel", "highs", "ipopt")
ASSET_COLUMNS = [
    "p_min_mw",
    "p_max_mw",
    "cost_per_mwh",
    "cost_per_mw2h",
    "q_min_mvar",
    "q_max_mvar",
]


def need(module, extra):
    if importlib.util.find_spec(module) is None and not os.environ.get("P2PGRID_REQUIRE_EXTRAS"):
        pytest.skip(f"the extra '{extra}' is not installed")


def net(lines, *, root=None, band=None, **tables):
    """A net's tables at 1 kV, where ohms are per unit on 1 MVA.

    Each line is (from, to, r, x, rating in MVA or None).
    """
    table = pd.DataFrame(
        lines, columns=["from_bus", "to_bus", "r_ohm_per_km", "x_ohm_per_km", "mva"]
    )
    table["max_i_ka"] = table.pop("mva").astype(float) / np.sqrt(3)
    buses = pd.DataFrame({"vn_kv": 1.0}, index=sorted({*table.from_bus, *table.to_bus}))
    if band:
        buses["min_vm_pu"], buses["max_vm_pu"] = band
    roots = np.atleast_1d(lines[0][0] if root is None else root)
    return {
        "bus": buses,
        "line": table.assign(length_km=1.0),
        "ext_grid": pd.DataFrame({"bus": roots}),
    } | tables


def market(agents, grids=None, settings=None, partners=None, communities=None):
    """`agents` maps a name to (grid, bus, p_min, p_max, [cost, quadratic cost, q_min, q_max])."""
    places = [(name, *row[:2], (communities or {}).get(name)) for name, row in agents.items()]
    assets = [
        {"asset": name, "agent": name} | dict(zip(ASSET_COLUMNS, row[2:], strict=False))
        for name, row in agents.items()
        if row[2:]
    ]
    return pg.make_case(
        agents=pd.DataFrame(places, columns=["agent", "grid", "bus", "community"]),
        assets=assets,
        partners=partners and pd.DataFrame(partners, columns=["agent", "partner", "fee_per_mwh"]),
        grids=grids,
        settings={"grids.*.import_agents": False} | (settings or {}),
    )


def no_grid(agents, settings=None, **more):
    return market(
        {name: (None, None, *row) for name, row in agents.items()}, None, settings, **more
    )


def by_agent(result, column):
    return result.agents.set_index("agent")[column].to_dict()


def random_case(
    seed, *, size=1.0, price=1.0, fees=None, linear=0.0, settings=None, extra_load=None
):
    """A meshed TSO with an HVDC line and two feeders. Any dispatch near zero is feasible.

    `size` and `price` scale the units; a share `linear` of the assets has no quadratic cost.
    `extra_load` is (grid, bus, MW) of one more fixed consumer.
    """
    rng = np.random.default_rng(seed)
    count = int(rng.integers(3, 7))
    pairs = [(bus, (bus + 1) % count) for bus in range(count)] + [(0, 2)]
    tso = net(
        [
            (
                a,
                b,
                rng.uniform(1, 3) * 1e-4 / size,
                rng.uniform(5, 15) * 1e-4 / size,
                rng.uniform(15, 80) * size,
            )
            for a, b in pairs
        ],
        root=int(rng.integers(count)),
    )
    if rng.random() < 0.5:
        tso["dcline"] = pd.DataFrame(
            [{"from_bus": 1, "to_bus": 2, "max_p_mw": 10 * size, "loss_percent": 1.5}]
        )
    grids, agents, communities = {"tso": tso}, {}, {}
    own = {"grids.tso.model": "ptdf"}

    def asset(low, high, cost, slope, reactive=(0, 0)):
        curvature = 0 if rng.random() < linear else rng.uniform(*slope) * price / size
        return (
            low * size,
            high * size,
            rng.uniform(*cost) * price,
            curvature,
            *np.multiply(reactive, size),
        )

    for k in range(3):
        agents[f"plant{k}"] = ("tso", rng.integers(count), *asset(0, 100, (12, 40), (0.05, 0.15)))
        agents[f"town{k}"] = ("tso", rng.integers(count), *asset(-60, 0, (55, 75), (0.2, 0.4)))
    for name in ("east", "west"):
        buses = int(rng.integers(3, 6))
        edges = [(int(rng.integers(bus)), bus) for bus in range(1, buses)]
        edges += [(0, buses - 1)] * (rng.random() < 0.3)
        grids[name] = net(
            [
                (a, b, *rng.uniform(2, 8, 2) * 1e-3 / size, rng.uniform(1.5, 6) * size)
                for a, b in edges
            ],
            band=(rng.uniform(0.94, 0.98), 1.1),
        )
        own[f"grids.{name}.model"] = "linear_ac"
        own[f"grids.{name}.connect"] = {"grid": "tso", "bus": int(rng.integers(count))}
        for k in range(3):
            reactive = (-0.1, 0.1) if k == 0 else (-rng.uniform(0, 0.15),) * 2
            bounds, cost = ((0, 0.8), (15, 45)) if k == 0 else ((-2, 0), (55, 80))
            agents[f"{name}{k}"] = (
                name,
                rng.integers(buses),
                *asset(*bounds, cost, (8, 15), reactive),
            )
            communities[f"{name}{k}"] = name
    for name in grids:
        own[f"grids.{name}.policy"] = str(rng.choice(["socialized", "individual", "capacity"]))
        own[f"grids.{name}.socialized_share"] = float(rng.choice([0, 0, 0.3]))

    layout = own["market.layout"] = str(rng.choice(["p2p", "pool", "community", "custom"]))
    has_fees = rng.random() < 0.5 if fees is None else fees
    if has_fees:
        own["market.fee_per_mwh"], own["market.community_fee_per_mwh"] = (
            rng.uniform(0.2, 2, 2) * price
        )
    partners = None
    if layout == "custom":
        names = list(rng.permutation(list(agents)))
        links = {
            (names[int(rng.integers(k))], names[k]) for k in range(1, len(names)) for _ in range(2)
        }
        partners = [
            (a, b, rng.choice([0, rng.uniform(0, 3)]) * price * has_fees) for a, b in sorted(links)
        ]
    if extra_load:
        grid, bus, power = extra_load
        agents["probe"] = (grid, bus, -power, -power)
        partners = partners and [*partners, ("probe", "plant0", 0)]
    return market(agents, grids, own | (settings or {}), partners, communities)


def assert_same(
    one, other, *, tolerance=1e-6, tables=("agents", "trades", "buses", "lines", "operators")
):
    """Every number agrees, relative to the largest in its column."""
    for name in tables:
        first, second = (getattr(result, name).select_dtypes("number") for result in (one, other))
        for column in first:
            scale = max(
                first[column].replace(np.inf, 0).abs().fillna(0).to_numpy().max(initial=0), 1e-3
            )
            np.testing.assert_allclose(
                second[column],
                first[column],
                rtol=0,
                atol=tolerance * scale,
                err_msg=f"{name}.{column}",
            )


def outside_data(name):
    """Other people's files, which cannot be kept in this repository."""
    path = Path(
        os.environ.get("P2PGRID_DATA") or Path(__file__).parents[2] / "shared" / "data", name
    )
    if not path.exists():
        pytest.skip(f"the outside data '{name}' is absent; set P2PGRID_DATA to its folder")
    return path


def timed(assets, profiles, settings=None, storage=None, communities=None, **more):
    """A case over time without a grid. `assets` and `storage` map an agent to its one row."""
    return pg.make_case(
        agents=[{"agent": name, "community": (communities or {}).get(name)} for name in assets],
        assets=[{"asset": name, "agent": name, **row} for name, row in assets.items() if row],
        storage=[
            {"asset": f"{n}_battery", "agent": n, **row} for n, row in (storage or {}).items()
        ],
        profiles=profiles,
        settings=settings,
        **more,
    )
