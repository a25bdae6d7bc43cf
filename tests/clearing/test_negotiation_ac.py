"""ADMM with operators on exact AC power flow, against the central clearing and pandapower."""

import json

import numpy as np
import pandas as pd
import pytest
from cases import REFERENCE, market, need, net, random_case
from pytest import approx

import p2pgrid as pg
from p2pgrid.clearing.negotiation import blocks
from p2pgrid.solvers.program import Infeasible, Stuck, Unbounded

AGENTS = {
    "cheap": ("north", 1, 0, 100, 10, 0.05),
    "dear": ("south", 3, 0, 100, 50, 0.1, -20, 20),
    "town": ("south", 3, -70, -70, 0, 0, -15, -15),
}


@pytest.fixture(autouse=True)
def ipopt():
    need("cyipopt", "ipopt")


def tied_grids():
    """Two ties close a loop, so the operators must agree on angles and voltages too."""
    grids = {
        "north": net([(1, 2, 1e-4, 1e-3, 100)], band=(0.9, 1.1)),
        "south": net([(3, 4, 1e-4, 1e-3, 100)], band=(0.9, 1.1), root=4),
    }
    ends = {"from_grid": "north", "to_grid": "south", "to_bus": 3}
    ties = [
        ends | {"from_bus": 2, "r_ohm": 2e-4, "x_ohm": 1e-3, "rating_mva": 100},
        ends | {"from_bus": 1, "r_ohm": 1e-4, "x_ohm": 2e-3, "rating_mva": 25},
    ]
    settings = {"ties": ties, "grids.north.model": "ac", "grids.south.model": "ac"}
    return market(AGENTS, grids, settings)


def negotiated_like_central(case):
    result, central = pg.negotiate(case), pg.clear(case)
    assert result.total_cost == approx(central.total_cost, rel=2e-5)
    # Reactive outputs are left out: beside a source that gives Mvar for free, they are not unique.
    for table, column, tolerance in (
        ("agents", "p_mw", 2e-3),
        ("agents", "allocated_loss_mw", 2e-4),
        ("agents", "price_per_mwh", 1e-3),
        ("buses", "reactive_price_per_mvarh", 1e-3),
        ("buses", "vm_pu", 1e-4),
    ):
        ours, theirs = (getattr(each, table)[column] for each in (result, central))
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance, err_msg=column)
    assert all(check.passed for check in result.verify(strict=False).checks)
    assert any("local optimum" in note for note in result.notes)
    return result


def test_the_reference_case():
    folder = REFERENCE / "p2p_socialized"
    result = pg.negotiate(folder, grid_model="ac")
    expected = pd.read_csv(folder / "expected_ac/agents.csv")
    totals = json.loads((folder / "expected_ac/summary.json").read_text())
    assert {key: result.summary[key] for key in totals} == approx(totals, rel=1e-4)
    for column, tolerance in {"p_mw": 2e-3, "price_per_mwh": 0.01}.items():
        np.testing.assert_allclose(result.agents[column], expected[column], rtol=0, atol=tolerance)


def test_a_tso_and_a_dso():
    result = negotiated_like_central(pg.load("five-bus").with_settings(None, grid_model="ac"))
    central = pg.clear("five-bus", grid_model="ac")
    assert abs(central.exchanges.q_mvar[0]) > 0.1
    assert result.exchanges.q_mvar[0] == approx(central.exchanges.q_mvar[0], abs=1e-3)
    check = result.check_ac()
    assert check.ok
    assert abs(check.summary["losses_error_mw"]) < 1e-3


def test_tied_operators_agree_on_voltages():
    check = negotiated_like_central(tied_grids()).check_ac()
    assert check.summary["max_vm_error_pu"] < 1e-5


@pytest.mark.parametrize(
    ("seed", "tso", "east"), [(1, "ac", "linear_ac"), (2, "ptdf", "ac"), (3, "ac", "branch_flow")]
)
def test_mixed_with_other_models(seed, tso, east):
    models = {"grids.tso.model": tso, "grids.east.model": east, "grids.west.model": "ac"}
    negotiated_like_central(random_case(seed, settings=models))


def test_over_time_with_a_battery():
    case = tied_grids()
    assets = case.assets.astype({"cost_per_mwh": object})
    assets.loc[1, "cost_per_mwh"] = "price"
    cell = {"asset": "cell", "agent": "town", "energy_mwh": 4, "power_mw": 9}
    case = pg.edit_case(case, assets=assets, storage=[cell], profiles={"price": [30, 60]})
    assert negotiated_like_central(case).storage.charge_mw[0] > 1


@pytest.mark.parametrize(
    ("failure", "good_steps"), [(Stuck, 0), (Unbounded, 0), (Stuck, 2), (Infeasible, 2)]
)
def test_a_step_that_fails_is_no_verdict_on_the_market(monkeypatch, failure, good_steps):
    solve, steps = blocks.solve, []

    def failing(program):
        steps.append(program)
        if len(steps) > good_steps:
            raise failure
        return solve(program)

    monkeypatch.setattr(blocks, "solve", failing)
    with pytest.raises(pg.SolverError, match=r"step did not converge.*does not show that there is"):
        pg.negotiate(tied_grids())


def test_running_out_of_rounds_is_not_called_infeasibility():
    with pytest.raises(pg.ConvergenceError, match="proves nothing") as caught:
        pg.negotiate(tied_grids(), max_rounds=2)
    assert "infeasible" not in str(caught.value)
