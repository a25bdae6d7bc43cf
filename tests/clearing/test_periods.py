"""Markets over time: hand calculations, brute force, and periods cleared one at a time."""

import itertools
import json

import cloudpickle
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import random_case, timed
from pandas.testing import assert_frame_equal
from pytest import approx
from scipy.optimize import linprog

import p2pgrid as pg
from p2pgrid.clearing import driver

GRID = {"p_min_mw": -100, "p_max_mw": 100, "cost_per_mwh": "price"}
LOAD = {"p_min_mw": -2, "p_max_mw": -2}
BATTERY = {"energy_mwh": 0.9, "power_mw": 1, "charge_efficiency": 0.9, "discharge_efficiency": 0.8}


def series(result, agent, column="p_mw"):
    return result.agents[result.agents.agent == agent][column].tolist()


def with_battery(prices, battery=BATTERY, **settings):
    return timed({"grid": GRID, "home": LOAD}, {"price": prices}, settings, {"home": battery})


def test_half_hours_halve_money_but_not_prices(solver):
    assets = {"grid": GRID, "home": {"p_min_mw": "-load", "p_max_mw": "-1*load"}}
    case = timed(assets, {"price": [40, 60], "load": [1, 3]}, {"time.hours": 0.5})
    result = pg.clear(case, solver=solver)
    assert result.total_cost == approx(0.5 * 40 + 0.5 * 180)
    assert series(result, "home", "price_per_mwh") == approx([40, 60])
    assert series(result, "home", "revenue") == approx([-20, -90])
    for table in ("agents", "assets", "trades", "buses", "lines", "operators", "periods"):
        assert getattr(result, table).columns[0] == "period"


@pytest.mark.parametrize(("hours", "charged"), [(1, 1), (0.5, 1), (2, 0.5)])
def test_a_battery_by_hand(hours, charged, solver):
    result = pg.clear(with_battery([10, 50], **{"time.hours": hours}), solver=solver)
    assert result.storage.charge_mw.tolist() == approx([charged, 0], abs=1e-9)
    assert result.storage.discharge_mw.tolist() == approx([0, 0.72 * charged], abs=1e-9)
    assert result.storage.energy_mwh.tolist() == approx([0.9 * charged * hours, 0], abs=1e-9)
    assert result.total_cost == approx(hours * (120 + charged * (10 - 0.72 * 50)))


def test_a_battery_at_the_margin_sets_the_price():
    assets = {"plant": {"p_min_mw": 0, "p_max_mw": "most", "cost_per_mwh": 18}, "home": LOAD}
    result = pg.clear(timed(assets, {"most": [5, 1.5]}, {}, {"home": BATTERY}))
    assert series(result, "home", "price_per_mwh") == approx([18, 18 / 0.72])


def test_the_charge_is_carried_on_and_never_ends_lower():
    battery = {"energy_mwh": 3, "power_mw": 1, "initial_mwh": 1}
    result = pg.clear(with_battery([-5, -5, 90, 20], battery, **{"time.horizon": 2}))
    assert result.storage.energy_mwh.tolist() == approx([2, 3, 2, 3])


def best_one_way(prices, battery):
    """Try every pattern of charging and discharging."""
    below, costs = np.tril(np.ones((len(prices),) * 2)), []
    for ways in itertools.product([1, -1], repeat=len(prices)):
        gain = np.where(
            np.equal(ways, 1), battery["charge_efficiency"], -1 / battery["discharge_efficiency"]
        )
        room = np.full(len(prices), battery["energy_mwh"])
        found = linprog(
            prices * ways,
            np.vstack([below * gain, -below * gain]),
            [*room, *0 * room],
            bounds=(0, 1),
        )
        costs.append(found.fun)
    return min(costs)


@pytest.mark.parametrize("seed", range(8))
def test_a_battery_never_goes_both_ways_at_negative_prices(seed):
    prices = np.random.default_rng(seed).uniform(-60, 20, 5)
    result = pg.clear(with_battery(prices))
    assert not (result.storage.charge_mw * result.storage.discharge_mw).any()
    assert result.total_cost == approx(2 * prices.sum() + best_one_way(prices, BATTERY))


def test_a_daily_budget_moves_load_to_the_cheap_hours():
    heater = {"p_min_mw": -1, "p_max_mw": 0, "daily_energy_mwh": -15}
    stamps = pd.date_range("2026-03-01", periods=5, freq="12h")
    profiles = pd.DataFrame({"price": [50, 10, 20, 30, 5]}, stamps)
    result = pg.clear(timed({"grid": GRID, "heater": heater}, profiles))
    assert series(result, "heater") == approx([-0.25, -1, -1, -0.25, -0.625])
    assert series(result, "heater", "period") == list(stamps)
    assert "part of a day" in result.notes[0]
    with pytest.raises(pg.InfeasibleError, match=r"'heater'.*-24 to 0.*negative"):
        pg.clear(timed({"grid": GRID, "heater": heater | {"daily_energy_mwh": 15}}, profiles))


@pytest.mark.parametrize(
    ("horizon", "slow", "prices"), [(2, [1, 2], [-30, 50]), (1, [1, 2], [10, 50])]
)
def test_a_ramp_limit_holds_within_and_between_horizons(horizon, slow, prices):
    assets = {
        "slow": {"p_min_mw": 0, "p_max_mw": 9, "cost_per_mwh": 10, "ramp_mw_per_h": 2},
        "fast": {"p_min_mw": 0, "p_max_mw": 9, "cost_per_mwh": 50},
        "home": {"p_min_mw": "load", "p_max_mw": "load"},
    }
    result = pg.clear(
        timed(assets, {"load": [-1, -5]}, {"time.hours": 0.5, "time.horizon": horizon})
    )
    assert series(result, "slow") == approx(slow)
    assert series(result, "home", "price_per_mwh") == approx(prices)


def varying(seed, storage=None, **settings):
    case = random_case(seed, settings=settings)
    assets = case.assets.astype({"p_min_mw": object, "cost_per_mwh": object})
    assets["cost_per_mwh"] = [f"{cost}*fuel" for cost in assets.cost_per_mwh]
    assets["p_min_mw"] = [f"{low}*load" for low in assets.p_min_mw]
    profiles = pd.DataFrame({"fuel": [1, 1.4, 0.8], "load": [0.5, 1, 0.7], "hours": [1, 0.5, 2]})
    return case, pg.edit_case(case, assets=assets, profiles=profiles, storage=storage)


STORAGE = [
    {
        "asset": "cell",
        "agent": "east1",
        "energy_mwh": 0.5,
        "power_mw": 0.3,
        "charge_efficiency": 0.9,
    }
]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("together", [False, True])
def test_periods_without_links_equal_those_cleared_alone(seed, together):
    policy = ("capacity", "volume")[seed == 4 and not together]
    case, whole = varying(seed, **{"grids.tso.policy": policy})
    result = pg.clear(pg.build(whole) if together else whole)
    for period, row in whole.profiles.iterrows():
        assets = case.assets
        assets["cost_per_mwh"] *= row.fuel
        assets["p_min_mw"] *= row.load
        alone = pg.clear(pg.edit_case(case, assets=assets))
        assert result.periods.total_cost[period] == approx(row.hours * alone.total_cost)
        for table, columns in {
            "agents": ["p_mw", "price_per_mwh", "allocated_loss_mw"],
            "trades": ["p_mw", "trade_price_per_mwh"],
            "buses": ["price_per_mwh", "congestion_part_per_mwh"],
        }.items():
            found = getattr(result, table).query("period == @period")
            np.testing.assert_allclose(found[columns], getattr(alone, table)[columns], atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_linked_joint_market_by_each_route(seed):
    case = varying(seed, STORAGE)[1]
    result = pg.clear(case)
    assert result.storage.charge_mw.max() > 0.01
    assert pg.clear(pg.build(case, form="literal")).total_cost == approx(result.total_cost)
    negotiated = pg.negotiate(case)
    assert negotiated.total_cost == approx(result.total_cost, rel=1e-4)
    np.testing.assert_allclose(
        negotiated.agents.price_per_mwh, result.agents.price_per_mwh, atol=0.05
    )


def test_unlinked_periods_negotiate_one_after_another():
    case = varying(1)[1]
    result = pg.negotiate(case)
    assert result.total_cost == approx(pg.clear(case).total_cost, rel=1e-4)
    assert result.history.period.unique().tolist() == [0, 1, 2]


def test_a_users_constraint_across_periods():
    model = pg.build(with_battery([10, 50]))
    bought = sum(block.agent["grid"].power for block in model.period.values())
    model.cap = pyo.Constraint(expr=bought <= 4.14)
    assert pg.clear(model).storage.charge_mw[0] == approx(0.5)


def test_the_checks_see_a_worse_schedule_and_a_wrong_charge():
    result = pg.clear(with_battery([10, 50]))
    idle = pg.clear(with_battery([50, 10]))
    for table in ("assets", "storage"):
        setattr(result, table, getattr(idle, table))
    assert "'home_battery' would gain" in repr(result.verify(strict=False))
    idle.storage.loc[0, "energy_mwh"] = 0.5
    with pytest.raises(pg.VerificationError, match="than its charging explains"):
        idle.verify()


def test_an_infeasible_period_is_named():
    assets = {"plant": {"p_min_mw": 0, "p_max_mw": "most"}, "home": LOAD}
    profiles = pd.DataFrame({"most": [3, 0.5]}, ["day", "night"])
    with pytest.raises(pg.InfeasibleError, match=r"period night.*1\.5 MW"):
        pg.clear(timed(assets, profiles))
    with pytest.raises(pg.InfeasibleError, match=r"period night.*0\.5 MW"):
        pg.clear(timed(assets, profiles, {}, {"home": {"energy_mwh": 1, "power_mw": 1}}))


@pytest.mark.parametrize(
    ("asset", "fault"),
    [
        ({"p_min_mw": 0, "p_max_mw": "sollar"}, "row 1, column p_max_mw.*Did you mean 'solar'"),
        ({"p_min_mw": 1, "p_max_mw": "solar"}, "in period 1, p_min_mw is above"),
    ],
)
def test_faulty_profiles_are_named(asset, fault):
    with pytest.raises(pg.InputError, match=fault):
        timed({"home": LOAD, "pv": asset}, {"solar": [2, 0]})


def test_a_case_and_its_result_come_back_whole(tmp_path):
    case = varying(2, STORAGE)[1]
    stamps = pd.date_range("2026-10-25 01:00", periods=3, freq="h", tz="Europe/Copenhagen")
    case = pg.edit_case(case, profiles=case.profiles.drop(columns="hours").set_index(stamps))
    result = pg.clear(case, trades=False)
    result.save(tmp_path)
    again = pg.load_result(tmp_path)
    for table in ("agents", "lines", "storage", "periods"):
        assert_frame_equal(
            getattr(again, table), getattr(result, table), check_exact=True, check_dtype=False
        )
    assert again.verify()
    assert again.summary == result.summary
    assert not hasattr(again, "trades")
    assert again.check_ac(stamps[1]).summary["losses_mw"] == approx(result.periods.losses_mw[1])


def test_an_interrupted_run_resumes(run, tmp_path, monkeypatch):
    pg.save_case(with_battery([10, 50, -5, 30, 20, 90], **{"time.horizon": 2}), tmp_path / "case")
    real, cleared = driver.clear_horizon, []

    def fragile(horizon, *rest):
        cleared.append(horizon.number)
        if cleared == [0, 1, 2]:
            raise KeyboardInterrupt
        return real(horizon, *rest)

    monkeypatch.setattr(driver, "clear_horizon", fragile)
    command = "clear", tmp_path / "case", "--out", tmp_path / "out"
    assert run(*command)[0] == 130
    assert not (tmp_path / "out").exists()
    assert run(*command)[0] == 0
    assert cleared == [0, 1, 2, 2]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["case", "out"]
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["total_cost"] == approx(pg.clear(tmp_path / "case").total_cost)


def test_a_checkpoint_never_serves_another_case(tmp_path):
    costs = [
        pg.clear(with_battery([price, 50]), checkpoint=tmp_path).total_cost for price in (10, 60)
    ]
    assert costs == approx([94, 220])


def test_policies_compare_over_time(run, tmp_path):
    case = varying(0, STORAGE)[1]
    comparison = pg.compare(case, shares=[0.5])
    own = pg.clear(case, policy="capacity").agents.groupby("agent", sort=False).revenue.sum()
    assert comparison.totals.query("policy == 'capacity'").revenue.tolist() == approx(own.tolist())
    assert comparison.policies.columns[0] == "period"


def test_a_horizon_within_a_day_gets_the_budget_that_its_limits_allow():
    car = {"p_min_mw": "-plugged", "p_max_mw": 0, "daily_energy_mwh": -4}
    profiles = {"price": [10, 20, 40, 30], "plugged": [0, 0, 1, 1]}
    result = pg.clear(
        timed({"grid": GRID, "car": car}, profiles, {"time.hours": 6, "time.horizon": 2})
    )
    assert series(result, "car") == approx([0, 0, 0, -4 / 6], abs=1e-9)


@pytest.mark.parametrize("horizon", [1, 2])
def test_a_ramp_that_is_too_slow_is_named(horizon):
    slow = {"p_min_mw": 0, "p_max_mw": 9, "ramp_mw_per_h": 1}
    assets = {"slow": slow, "home": {"p_min_mw": "load", "p_max_mw": "load"}}
    with pytest.raises(
        pg.InfeasibleError, match=r"'slow'.* needs to rise 3 MW faster.*ramp_mw_per_h"
    ):
        pg.clear(timed(assets, {"load": [-1, -5]}, {"time.horizon": horizon}))


@pytest.mark.parametrize("seed", range(6))
def test_a_negotiated_battery_goes_one_way_at_negative_prices(seed):
    prices = np.random.default_rng(seed).uniform(-100, 30, 4)
    case = with_battery(prices, BATTERY | {"initial_mwh": 0.9 * (seed % 3) / 2})
    assert pg.negotiate(case, max_rounds=300).total_cost == approx(
        pg.clear(case).total_cost, rel=0.02
    )


@pytest.mark.parametrize(
    ("title", "labels"),
    [
        ("hour", [22, 23, 0, 1]),
        ("t", [0, 0.5, 1, 1.5]),
        ("minute", [0, 30, 60, 90]),
        ("period", [2020, 2025, 2030, 2040]),
    ],
)
def test_numbers_of_any_kind_name_periods(title, labels, tmp_path):
    pg.save_case(with_battery([1, 2, 3, 4]), tmp_path)
    pd.DataFrame({title: labels, "price": 10}).to_csv(tmp_path / "profiles.csv", index=False)
    assert pg.clear(tmp_path).periods.period.tolist() == labels


def test_a_cleared_model_can_be_pickled_and_cleared_again():
    model = pg.build(with_battery([10, 50], **{"time.hours": 0.5}))
    cost = pg.clear(model).total_cost
    assert pg.clear(cloudpickle.loads(cloudpickle.dumps(model))).total_cost == approx(cost)
