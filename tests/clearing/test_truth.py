"""Against answers from elsewhere: independent reference cases, pandapower, finite differences."""

import json

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from cases import REFERENCE, REFERENCE_CASES, assert_same, random_case

import p2pgrid as pg


@pytest.mark.parametrize("form", ["compact", "per_agent", "literal"])
@pytest.mark.parametrize("name", REFERENCE_CASES)
def test_reference_cases(name, form, solver):
    result = pg.clear(REFERENCE / name, solver=solver, form=form)
    expected = pd.read_csv(REFERENCE / name / "expected/agents.csv", index_col="agent")
    summary = json.loads((REFERENCE / name / "expected/summary.json").read_text())
    found = result.agents.set_index("agent")
    assert list(found.index) == list(expected.index)
    assert result.solver == solver
    assert result.total_cost == pytest.approx(summary["total_cost"], abs=1e-4)
    assert result.losses_mw == pytest.approx(summary["losses_mw"], abs=1e-5)
    for column, tolerance in {
        "p_mw": 1e-4,
        "price_per_mwh": 1e-4,
        "allocated_loss_mw": 1e-6,
    }.items():
        np.testing.assert_allclose(found[column], expected[column], rtol=0, atol=tolerance)


def test_lossless_rts96_costs_the_published_figure():
    result = pg.clear("rts96", losses="none")
    assert result.total_cost == pytest.approx(183003.72, abs=0.005)
    assert (len(result.buses), len(result.lines)) == (73, 120)


@pytest.fixture(scope="module", params=["case5", "case9", "case30", "case39", "case118"])
def solved_net(request):
    net = getattr(pn, request.param)()
    pp.rundcopp(net)
    return net


def test_matches_pandapowers_dc_optimal_power_flow(solved_net, solver):
    result = pg.clear(solved_net, losses="none", solver=solver)
    assert result.total_cost == pytest.approx(solved_net.res_cost, rel=1e-8)
    prices = result.buses.set_index("bus").price_per_mwh
    np.testing.assert_allclose(prices[solved_net.bus.index], solved_net.res_bus.lam_p, atol=1e-5)
    lines = result.lines[result.lines.kind == "line"]
    np.testing.assert_allclose(lines.p_mw, solved_net.res_line.p_from_mw[lines.element], atol=1e-3)


def test_linear_ac_is_near_pandapowers_ac_power_flow():
    net = pn.case33bw()
    pp.runpp(net, numba=False)
    result = pg.clear("ieee33")
    np.testing.assert_allclose(result.buses.vm_pu, net.res_bus.vm_pu, atol=0.006)
    np.testing.assert_allclose(result.buses.va_degree, net.res_bus.va_degree, atol=0.15)
    # On lossless flows r·(P² + Q²) is 176.4 kW; the AC figure is 202.7 kW.
    lossless = pg.clear("ieee33", losses="none").lines
    resistance = net.line.r_ohm_per_km[lossless.element].to_numpy() / 12.66**2
    assert (resistance * (lossless.p_mw**2 + lossless.q_mvar**2)).sum() == pytest.approx(
        0.1764, abs=5e-5
    )
    assert 0.1764 < result.losses_mw < 0.2027


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("place", [("tso", 1), ("east", 2)])
def test_nodal_prices_match_finite_differences(seed, place, solver):
    def cleared(load):
        return pg.clear(random_case(seed, fees=False, extra_load=(*place, load)), solver=solver)

    step = 1e-4
    slope = (cleared(0.1 + step).total_cost - cleared(0.1 - step).total_cost) / (2 * step)
    price = cleared(0.1).buses.set_index(["grid", "bus"]).price_per_mwh[place]
    assert price == pytest.approx(slope, abs=1e-4)


@pytest.mark.parametrize("column", ["p", "q"])
def test_perceived_and_reactive_prices_match_finite_differences_under_fees(column, solver):
    case = pg.load(REFERENCE / "community_fees_mixed", {"grids.*.policy": "individual"})
    settings = case.settings.to_dict()
    grids = {
        name: REFERENCE / "community_fees_mixed" / own.pop("source")
        for name, own in settings["grids"].items()
    }

    def cost(load):
        unit = {"p": "mw", "q": "mvar"}[column]
        extra = {"asset": "extra", "agent": "north3", "p_min_mw": 0, "p_max_mw": 0}
        extra |= {f"{column}_min_{unit}": -load, f"{column}_max_{unit}": -load}
        assets = pd.concat([case.assets, pd.DataFrame([extra])])
        changed = pg.make_case(agents=case.agents, assets=assets, grids=grids, settings=settings)
        return pg.clear(changed, solver=solver).total_cost

    agent = pg.clear(case, solver=solver).agents.set_index("agent").loc["north3"]
    price = agent.price_per_mwh if column == "p" else agent.reactive_price_per_mvarh
    assert abs(price) > 1
    assert price == pytest.approx((cost(1e-4) - cost(-1e-4)) / 2e-4, abs=1e-4)


def test_every_solver_agrees_on_the_flagship(flagship, flagship_result, solver):
    result = pg.clear(flagship, solver=solver)
    assert (len(result.agents), len(result.trades)) == (543, 25_890)
    assert result.total_cost == pytest.approx(flagship_result.total_cost, rel=1e-10)
    assert_same(flagship_result, result, tolerance=1e-8)
