"""Sweeps, reuse of compiled models, and large markets."""

import importlib
import sys

import numpy as np
import pandas as pd
import pytest
from cases import assert_same, random_case
from pandas.testing import assert_frame_equal
from pytest import approx

import p2pgrid as pg
from p2pgrid.case.case import market_of
from p2pgrid.clearing import driver
from p2pgrid.experiments import sweep as sweeps
from p2pgrid.grid import flows, usage
from p2pgrid.market import building
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.solvers import reuse

VARY = {
    "market.fee_per_mwh": [0, 2],
    "grids.dso.rating_percent": [100, 20],
    "policy": ["capacity", "fair"],
}


def test_each_row_is_that_clearing_or_its_reason():
    table = pg.sweep("five-bus", VARY)
    assert table.status.tolist() == ["optimal", "invalid", "infeasible", "invalid"] * 2
    expected = pg.clear("five-bus", policy="capacity", settings={"market.fee_per_mwh": 2})
    assert table.loc[4, ["total_cost", "losses_mw"]].tolist() == [
        expected.total_cost,
        expected.losses_mw,
    ]
    assert "'fair'" in table.reason[1]
    assert "needs" in table.reason[2]


def test_a_setting_that_changes_how_a_grid_is_read():
    table = pg.sweep(
        "pandapower:simple_four_bus_system", {"grids.grid.ext_grid_price_per_mwh": [10, 30]}
    )
    assert table.total_cost[1] == approx(3 * table.total_cost[0])


def test_seeds_and_measures():
    table = pg.sweep(
        lambda seed: pg.generate(8, seed=seed),
        {"method": ["central", "admm"]},
        seeds=2,
        measure=lambda r: {"n": len(r.agents)},
    )
    expected = [pg.clear(pg.generate(8, seed=seed)).total_cost for seed in (0, 1)]
    assert table.total_cost.tolist() == approx(expected * 2, rel=1e-5)
    assert (table.n.tolist(), table.iterations.count()) == ([8] * 4, 2)


def test_the_command_resumes_and_reports_bad_keys(run, tmp_path, monkeypatch):
    real, seen = sweeps._clear, []

    def fragile(case, own):
        seen.append(own["market.fee_per_mwh"])
        if seen == [0, 1, 2]:
            raise KeyboardInterrupt
        return real(case, own)

    monkeypatch.setattr(sweeps, "_clear", fragile)
    command = "sweep", "five-bus", "--out", tmp_path / "out", "--vary"
    assert [run(*command, "market.fee_per_mwh=0,1,2,3")[0] for _ in range(2)] == [130, 0]
    assert seen == [0, 1, 2, 2, 3]
    assert pd.read_csv(tmp_path / "out/sweep.csv").total_cost.is_monotonic_increasing
    code, printed = run(*command, "market.fee=0,1")
    assert (code, "'fee_per_mwh'" in printed or "not a setting" in printed) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_a_checkpoint_never_outlives_an_edit(folder, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def swept(factor):
        (tmp_path / "users_study.py").write_text(
            f"def draw(seed): return {str(folder)!r}\n"
            f"def measure(result): return {{'scaled': {factor} * result.total_cost}}\n"
        )
        monkeypatch.delitem(sys.modules, "users_study", raising=False)
        study = importlib.import_module("users_study")
        return pg.sweep(study.draw, seeds=1, measure=study.measure, checkpoint=tmp_path / "kept")

    first = swept(2)
    with monkeypatch.context() as patch:
        patch.setattr(sweeps, "_clear", None)
        assert_frame_equal(swept(2), first)
    assert swept(3).scaled[0] == approx(3 * first.total_cost[0])
    assets = pd.read_csv(folder / "assets.csv")
    assets.assign(cost_per_mwh=2 * assets.cost_per_mwh).to_csv(folder / "assets.csv", index=False)
    assert swept(3).total_cost[0] == pg.clear(folder).total_cost != first.total_cost[0]


def test_a_failed_run_is_tried_again(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sweeps, "_clear", None)
        assert pg.sweep("five-bus", seeds=1, checkpoint=tmp_path).status[0] == "failed"
    assert pg.sweep("five-bus", seeds=1, checkpoint=tmp_path).status[0] == "optimal"


@pytest.mark.parametrize(
    ("vary", "more", "words"),
    [
        ({"losses": ["none"]}, {"settings": {"losses.model": "linear"}}, "overrule"),
        ({"solver": ["highs"]}, {"settings": {"rho": 1}}, "no run uses it"),
        ({"rho": [1]}, {"settings": {"method": "central"}}, "no run uses it"),
        ({"seed": [5]}, {"seeds": 1}, "not both"),
        ({}, {"seeds": 10**11}, "at most"),
    ],
)
def test_what_would_have_no_effect_is_refused(vary, more, words):
    with pytest.raises(pg.InputError, match=words):
        pg.sweep("five-bus", vary, **more)


def test_keys_that_loading_needs_can_be_varied():
    prices = {"collective.import_price_per_mwh": [50, 100]}
    table = pg.sweep("five-bus", prices, settings={"collective.goal": "market"})
    assert table.status.tolist() == ["optimal"] * 2
    prices = {"grids.*.ext_grid_price_per_mwh": [10, 30]}
    table = pg.sweep(lambda seed: "pandapower:simple_four_bus_system", prices)
    assert table.total_cost[1] == approx(3 * table.total_cost[0])


@pytest.mark.parametrize("seed", range(6))
def test_a_reused_model_gives_a_new_ones_result(seed, monkeypatch):
    case = random_case(seed, settings={"grids.*.policy": "individual"})
    assets, fees = case.assets, case.settings.market
    assets[["p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar"]] *= 0.8
    assets[["cost_per_mwh", "cost_per_mw2h"]] *= [1.1, 0.5]
    changes = {
        "grids.*.rating_percent": 70,
        "grids.east.min_vm_pu": 0.985,
        "market.fee_per_mwh": 2 * fees.fee_per_mwh,
        "market.community_fee_per_mwh": 3 * fees.community_fee_per_mwh,
    }
    changed = pg.edit_case(case, assets=assets, settings=changes)
    reuse.forget()
    fresh = pg.clear(changed)
    reuse.forget()
    pg.clear(case)
    monkeypatch.setattr(building, "compile_model", None)
    reused = pg.clear(changed)
    assert_frame_equal(reused.agents, fresh.agents, check_exact=True)
    assert_same(reused, pg.clear(pg.build(changed)))


@pytest.mark.parametrize("layout", ["p2p", "pool"])
@pytest.mark.parametrize("policy", ["socialized", "individual", "capacity"])
def test_the_ways_for_large_grids_give_the_same_numbers(layout, policy, monkeypatch):
    def numbers():
        case = pg.load("rts96", {"market.layout": layout, "grids.*.policy": policy})
        market, allocation = market_of(case), Allocation(market_of(case))
        losses, prices = (
            np.arange(market.system.line_count) * 1.0,
            np.arange(len(market.agents)) * 1.0,
        )
        matrix = allocation.per_agent
        assert allocation.agent_losses(losses) == approx(matrix @ losses)
        assert allocation.line_values(prices) == approx(prices @ matrix)
        return np.append(matrix.toarray(), usage.trade_distances(market))

    usual = numbers()
    monkeypatch.setattr(usage, "CHUNK", 4000)
    monkeypatch.setattr(flows, "LARGE_BLOCK", 100)
    np.testing.assert_allclose(numbers(), usual, atol=1e-10)


def test_a_very_long_table_of_trades_is_left_out_unless_asked_for(run, tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "MOST_TRADE_ROWS", 10)
    code, printed = run("clear", "five-bus", "--out", tmp_path)
    assert (code, "--trades" in printed, (tmp_path / "trades.csv").exists()) == (0, True, False)
    assert pg.load_result(tmp_path).verify()
    run("clear", "five-bus", "--out", tmp_path, "--trades")
    assert len(pd.read_csv(tmp_path / "trades.csv")) == 12
