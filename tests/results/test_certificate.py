"""`verify` is a certificate: any changed figure, and any answer to another case, fails it."""

import numpy as np
import pandas as pd
import pytest
from cases import REFERENCE, market, net, random_case

import p2pgrid as pg

TABLES = (
    "agents", "assets", "trades", "buses", "lines", "operators", "exchanges", "periods", "storage",
    "bills",
)  # fmt: skip


def over_time():
    case = random_case(3, fees=True, settings={"grids.west.model": "branch_flow"})
    assets = case.assets.astype({"cost_per_mwh": object})
    assets["cost_per_mwh"] = [f"{cost}*fuel" for cost in assets.cost_per_mwh]
    cell = {"asset": "cell", "agent": "east1", "energy_mwh": 0.5, "power_mw": 0.3}
    profiles = {"fuel": [1, 1.4], "hours": [0.5, 2]}
    return pg.edit_case(case, assets=assets, profiles=profiles, storage=[cell])


def collective(goal, norm="l1"):
    return pg.make_case(
        grids={"lv": net([(0, 1, 0.01, 0.01, 2.5), (1, 2, 0.02, 0.01, None)])},
        agents={"agent": ["near", "far"], "grid": "lv", "bus": [1, 2]},
        assets=[
            {"asset": "load", "agent": "near", "p_min_mw": -3, "p_max_mw": -3},
            {
                "asset": "engine",
                "agent": "far",
                "p_min_mw": 0,
                "p_max_mw": "most",
                "cost_per_mwh": 400,
            },
            {"asset": "roof", "agent": "far", "p_min_mw": 0, "p_max_mw": "sun"},
        ],
        storage=[{"asset": "cell", "agent": "far", "energy_mwh": 0.2, "power_mw": 0.2}],
        profiles={"most": [4, 4], "sun": [5, 0]},
        settings={
            "collective": {
                "import_price_per_mwh": 100,
                "export_price_per_mwh": 30,
                "goal": goal,
                "norm": norm,
            },
            "collective.peak_penalty_per_mw": 50,
            "collective.export_penalty": 10,
            "market.community_fee_per_mwh": 1,
        },
    )


RESULTS = {
    "one period": lambda: pg.clear(REFERENCE / "community_fees_mixed"),
    "over time": lambda: pg.clear(over_time()),
    "collective": lambda: pg.clear(collective("peak_shaving")),
    "negotiated": lambda: pg.negotiate("five-bus", stop="trade"),
}


@pytest.mark.parametrize("name", RESULTS)
def test_every_figure_of_every_table_is_checked(name):
    result, missed, tried = RESULTS[name](), [], 0
    for table in [t for t in TABLES if getattr(result, t, None) is not None]:
        original = getattr(result, table)
        for column in original.select_dtypes("number"):
            rows = original.index[np.isfinite(original[column])]
            for changed in (rows, rows[-1:]) if len(rows) else ():
                tampered, tried = original.copy(), tried + 1
                # All rows by much, and then one row by little.
                is_small = len(changed) == 1 and original[column].dtype.kind == "f"
                tampered.loc[changed, column] += 0.5 if is_small and name != "negotiated" else 1000
                setattr(result, table, tampered)
                if result.verify(strict=False):
                    missed.append((table, column, len(changed)))
        setattr(result, table, original)
    assert result.verify()
    assert (missed, tried > 100) == ([], True)


def failed_claims(tables_of, case):
    """A result for the case, with another result's figures."""
    result = pg.clear(case)
    for table in TABLES:
        if getattr(result, table, None) is not None:
            figures = getattr(tables_of, table).select_dtypes("number")
            setattr(result, table, getattr(result, table).assign(**figures))
    result.total_cost, result.losses_mw = tables_of.total_cost, tables_of.losses_mw
    return [check.name for check in result.verify(strict=False).checks if not check.passed]


@pytest.mark.parametrize("policy", ["socialized", "capacity", "volume"])
def test_the_tables_of_another_policy_fail(policy):
    case = pg.load(REFERENCE / "p2p_individual")
    assert "allocation" in failed_claims(pg.clear(case), case.with_settings(policy=policy))


def test_a_congested_answer_fails_where_there_are_no_limits():
    case = pg.load(REFERENCE / "p2p_socialized")
    congested, free = pg.clear(case), case.with_settings({"market.grid_limits": False})
    assert congested.total_cost > pg.clear(free).total_cost + 500
    assert failed_claims(congested, free) == ["operators"]
    # Nor does it help to hide the shadow prices.
    congested.lines["shadow_price_per_mvah"] = congested.buses["shadow_price_per_pu"] = 0.0
    assert "operators" in failed_claims(congested, free)


@pytest.mark.parametrize("losses", ["quadratic", "linear", "piecewise", "none"])
@pytest.mark.parametrize("model", ["ptdf", "linear_ac"])
def test_a_feasible_dispatch_that_is_not_the_best_fails(model, losses):
    """Every agent is at its best and every law holds, but the operator holds a line back."""
    agents = {
        "cheap": ("g", 1, 0, 100, 10, 0.1),
        "dear": ("g", 3, 0, 100, 50, 0.1),
        "town": ("g", 3, -60, -60),
    }
    ring = net([(1, 2, 1e-4, 1e-3, 100), (2, 3, 1e-4, 1e-3, 100), (1, 3, 1e-4, 1e-3, 100)])
    case = market(agents, {"g": ring}, {"grids.g.model": model, "losses.model": losses})
    held_back = pg.build(case)
    held_back.operator["g"].flow["line_2"].setub(20)
    assert "operators" in failed_claims(pg.clear(held_back), case)


def test_parts_of_a_price_cannot_be_traded_against_each_other():
    for part in ("congestion", "voltage", "energy"):
        result = pg.clear(REFERENCE / "p2p_socialized")
        result.buses.loc[7, [f"{part}_part_per_mwh", "loss_part_per_mwh"]] += [0.1, -0.1]
        assert f"{part} part" in repr(result.verify(strict=False))


@pytest.mark.parametrize(
    "goal", [("min_max_import",), ("peak_shaving",), ("autonomy", "l1"), ("autonomy", "l2")]
)
def test_the_answer_for_another_goal_fails(goal):
    assert failed_claims(pg.clear(collective("market")), collective(*goal))
    assert "equilibrium" in failed_claims(pg.clear(collective(*goal)), collective("market"))


def test_a_changed_name_or_period_fails():
    result = pg.clear(over_time())
    result.agents.loc[0, "agent"] = "someone"
    assert "row 0 of agents has another agent" in repr(result.verify(strict=False))


@pytest.mark.parametrize("seed", range(10))
def test_homes_that_supply_themselves_trade_nothing_at_no_price(seed):
    load, solar = (
        np.random.default_rng(seed).uniform([1, 5], [4, 9], (2, 2)).T if seed else ([2, 3], [5, 7])
    )
    homes = ["north", "south"]
    assets = pd.DataFrame(
        {
            "asset": ["load0", "load1", "roof0", "roof1"],
            "agent": homes * 2,
            "p_min_kw": [-load[0], -load[1], 0, 0],
            "p_max_kw": [-load[0], -load[1], *solar],
        }
    )
    result = pg.clear(
        pg.make_case(
            agents={"agent": homes}, assets=assets, settings={"market.fee_per_mwh": 1 + seed}
        )
    )
    assert result.agents[["traded_mw", "price_per_mwh"]].abs().max(axis=None) < 1e-9
