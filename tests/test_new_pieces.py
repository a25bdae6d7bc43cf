"""The examples of docs/extending.md, each as a file of its own, against hand calculations."""

import re
import runpy
from pathlib import Path

import pytest
from cases import by_agent, market, net, no_grid, timed
from pytest import approx

import p2pgrid as pg
from p2pgrid import registry
from p2pgrid.grid.models.ptdf import Ptdf

PAGE = (Path(__file__).parents[1] / "docs/extending.md").read_text(encoding="utf-8")
METHODS = pytest.mark.parametrize("method", [pg.clear, pg.negotiate])
TRIANGLE = net([(1, 2, 1e-4, 1e-3, 100), (2, 3, 1e-4, 1e-3, 100), (1, 3, 1e-4, 1e-3, 20)])
AGENTS = {"cheap": ("g", 1, 0, 100, 10), "dear": ("g", 3, 0, 100, 50), "town": ("g", 3, -60, -60)}


@pytest.fixture
def follow(tmp_path):
    def follow(title):
        code = re.search(rf"### {title}\n.*?```python\n(.*?)```", PAGE, re.DOTALL)[1]
        (tmp_path / "piece.py").write_text(code, encoding="utf-8")
        runpy.run_path(tmp_path / "piece.py")

    return follow


@METHODS
def test_a_grid_model(follow, method, tmp_path):
    follow("A grid model")
    case = market(AGENTS, {"g": TRIANGLE}, {"losses.model": "none"})
    # By Kirchhoff, two thirds take the direct line, which is full at 30 MW from the cheap plant.
    assert method(case, grid_model="ptdf").total_cost == approx(30 * 10 + 30 * 50, rel=1e-4)
    assert method(case, grid_model="transport").total_cost == approx(60 * 10, rel=1e-4)
    result = method(case, grid_model="transport", losses="quadratic")
    assert result.lines.p_mw[2] == approx(20, rel=1e-4)
    result.save(tmp_path / "out")
    assert pg.load_result(tmp_path / "out").verify()
    result.lines.loc[2, "p_mw"] = 21
    assert "over its rating" in repr(result.verify(strict=False))


def test_a_bundled_grid_model_under_another_name():
    registry.GRID_MODELS.add("mine", Ptdf())
    case = market(AGENTS, {"g": TRIANGLE})
    assert pg.clear(case, grid_model="mine").total_cost == pg.clear(case).total_cost


@METHODS
def test_an_asset_type(follow, method, tmp_path):
    follow("An asset type")
    grid = {"p_min_mw": 0, "p_max_mw": 9, "cost_per_mwh": "price"}
    lake = {"asset": "lake", "agent": "hydro", "p_min_kw": 0, "p_max_kw": 2000, "water_mwh": 3}
    agents = {"grid": grid, "town": {"p_min_mw": -5, "p_max_mw": -5}, "hydro": None}
    pg.save_case(timed(agents, {"price": [30, 80, 50]}, reservoirs=[lake]), tmp_path / "case")
    result = method(tmp_path / "case")
    rows = result.assets.asset == "lake"
    assert result.assets.p_mw[rows].tolist() == approx([0, 2, 1], abs=1e-4)
    for wrong, fault in (([1, 2, 1], "uses 1 MWh more"), ([2, 0, 1], "'lake' would gain")):
        result.assets.loc[rows, "p_mw"] = wrong
        assert fault in repr(result.verify(strict=False))
    with pytest.raises(pg.InputError, match="Did you mean 'reservoirs'"):
        timed(agents, {"price": [30]}, reservoir=[lake])


def test_a_network_charge(follow):
    follow("A network charge")
    settings = {"charges.rule": "border", "charges.rate_per_mwh": 1, "losses.model": "none"}
    # The two villages buy their 6 MW from the other grid, and the city buys within its own.
    assert pg.clear("five-bus", settings=settings).agents.charges.sum() == approx(6)


@METHODS
def test_a_loss_policy(follow, method):
    follow("A loss policy")
    agents = {"plant": ("g", 1, 0, 100, 10), "town": ("g", 2, -60, -60)}
    case = market(agents, {"g": net([(1, 2, 1e-3, 1e-3, 100)])}, {"market.fee_per_mwh": 1})
    result = method(case, policy="producers")
    assert result.losses_mw > 3
    assert by_agent(result, "allocated_loss_mw") == approx({"plant": result.losses_mw, "town": 0})
    assert list(pg.compare(case, policies=["producers"], shares=[]).results) == ["producers"]


def test_a_solver(follow):
    follow("A solver")
    result = pg.clear(market(AGENTS, {"g": TRIANGLE}), losses="none", solver="linprog")
    assert result.solver == "linprog"
    assert result.buses.price_per_mwh.tolist() == approx([10, 30, 50])
    with pytest.raises(pg.SolverError, match="linear programs only"):
        pg.clear(no_grid({"plant": (0, 9, 10, 1), "town": (-9, 0, 50, 1)}), solver="linprog")
