"""Each check can fail, and no failure passes for a result."""

import numpy as np
import pytest
from cases import REFERENCE, market, net, no_grid

import p2pgrid as pg
from p2pgrid.solvers.adapters import clarabel
from p2pgrid.solvers.program import Breakdown, Solution, Solver


@pytest.fixture(scope="module")
def case():
    return pg.load(REFERENCE / "community_fees_mixed")


@pytest.mark.parametrize(
    ("table", "row", "column", "change", "check"),
    [
        ("trades", 0, "p_mw", 0.01, "reciprocity"),
        ("trades", 0, "trade_price_per_mwh", 0.01, "reciprocity"),
        ("trades", 0, "loss_mw", 0.001, "energy"),
        ("trades", 0, "grid_price_per_mwh", 0.01, "equilibrium"),
        ("trades", 0, "loss_price_per_mwh", 0.01, "equilibrium"),
        ("agents", 0, "p_mw", 0.01, "energy"),
        ("agents", 0, "p_mw", np.nan, "energy"),
        ("agents", 5, "q_mvar", 0.001, "energy"),
        ("agents", 0, "allocated_loss_mw", 0.001, "energy"),
        ("agents", 0, "revenue", 0.1, "money"),
        ("agents", 0, "fees", 0.1, "money"),
        ("agents", 0, "price_per_mwh", 0.01, "equilibrium"),
        ("assets", 0, "p_mw", 100, "limits"),
        ("operators", 0, "surplus", 0.1, "money"),
        ("operators", 1, "import_mw", 0.001, "energy"),
        ("lines", 4, "p_mw", 1, "limits"),
        ("lines", 6, "loss_mw", 0.0001, "losses"),
        ("lines", 6, "loss_mw", -0.0001, "losses"),
        ("buses", 7, "vm_pu", -0.001, "limits"),
        ("buses", 7, "price_per_mwh", 0.01, "equilibrium"),
    ],
)
def test_a_changed_figure_is_caught(case, table, row, column, change, check):
    result = pg.clear(case)
    assert result.verify()
    getattr(result, table).loc[row, column] += change
    report = result.verify(strict=False)
    assert not report
    assert check in [each.name for each in report.checks if not each.passed]
    with pytest.raises(pg.VerificationError, match=check):
        result.verify()


def test_sorting_a_table_does_no_harm(case):
    result = pg.clear(case)
    result.agents.sort_values("revenue", inplace=True)
    assert result.verify()


def test_output_that_could_only_be_burnt_is_no_result(solver):
    agents = {"must_run": ("g", 1, 60, 60), "load": ("g", 2, -50, -50)}
    with pytest.raises(pg.ClearingError, match="line_0"):
        pg.clear(market(agents, {"g": net([(1, 2, 1e-3, 1e-3, 100)])}), solver=solver)


def test_losses_stay_real_at_a_price_of_zero(solver):
    agents = {"wind": ("g", 1, 0, 90, 0), "load": ("g", 2, -50, -50)}
    result = pg.clear(market(agents, {"g": net([(1, 2, 1e-3, 1e-3, 100)])}), solver=solver)
    assert result.losses_mw == pytest.approx(1e-3 * result.lines.p_mw[0] ** 2)


@pytest.mark.parametrize(
    ("limit", "word"), [({"max_iterations": 2}, "iteration"), ({"time_limit": 1e-6}, "time")]
)
def test_a_limit_is_never_success(case, limit, word, solver):
    for name in (solver, "auto"):
        with pytest.raises(pg.SolverError, match=f"{word} limit"):
            pg.clear(case, solver=name, **limit)


def test_infeasible_and_unbounded_markets(solver):
    with pytest.raises(pg.InfeasibleError, match="3 MW"):
        pg.clear(no_grid({"plant": (0, 5, 10), "load": (-8, -8)}), solver=solver)
    with pytest.raises(pg.UnboundedError, match="endless"):
        pg.clear(no_grid({"endless": (0, np.inf, 10), "sink": (-np.inf, 0, 20)}), solver=solver)


def test_limits_far_beyond_use_do_no_harm(solver):
    for limit in (1e9, np.inf):
        result = pg.clear(
            no_grid({"grid": (-limit, limit, 10, 0.5), "load": (-0.002, 0, 70, 1e5)}), solver=solver
        )
        assert result.agents.p_mw[0] == pytest.approx(60 / 200_001)


def test_auto_falls_back_when_a_solver_breaks_down(case, monkeypatch):
    def broken(program, limits):
        raise Breakdown("numerical trouble")

    monkeypatch.setattr(clarabel, "SOLVER", Solver(broken))
    assert pg.clear(case).solver == "highs"
    with pytest.raises(pg.SolverError, match="numerical trouble"):
        pg.clear(case, solver="clarabel")

    def lying(program, limits):
        answer = clarabel.solve(program, limits)
        return Solution(answer.x * np.nan, answer.duals)

    monkeypatch.setattr(clarabel, "SOLVER", Solver(lying))
    with pytest.raises(pg.SolverError, match="optimality conditions"):
        pg.clear(case, solver="clarabel")


def test_a_limit_that_stands_for_none_does_not_hide_a_homes_battery():
    case = pg.make_case(
        agents={"agent": ["grid", "home"]},
        assets=[
            {"asset": "feed", "agent": "grid", "p_min_kw": 0, "p_max_kw": 1e9, "cost_per_mwh": "p"},
            {"asset": "load", "agent": "home", "p_min_kw": -2, "p_max_kw": -2},
        ],
        storage=[{"asset": "battery", "agent": "home", "energy_kwh": 3, "power_kw": 1}],
        profiles={"p": [10.0, 20, 50]},
    )
    result = pg.clear(case)
    result.storage.loc[0, "energy_mwh"] -= 1e-5
    assert "its charging explains" in str(result.verify(strict=False))
