"""The branch-flow model against pandapower's AC power flow."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from cases import assert_same, by_agent, market, net
from pytest import approx

import p2pgrid as pg


def test_the_33_bus_feeder_gives_its_published_figures(solver):
    result = pg.clear("pandapower:case33bw", grid_model="branch_flow", solver=solver)
    assert 1000 * result.losses_mw == approx(202.68, abs=0.005)
    assert result.buses.vm_pu.min() == approx(0.91309, abs=5e-6)


def cigre():
    """With taps, vector groups, cable charging, parallel lines and generation."""
    grid = pn.create_cigre_network_mv(with_der="pv_wind")
    grid.load["scaling"] = 0.7
    grid.trafo["vn_lv_kv"] = 20.5
    pp.create_line_from_parameters(grid, 1, 2, 3.0, 0.2, 0.7, 10, 0.2)
    pp.create_shunt(grid, 5, q_mvar=-0.4)
    grid.switch = grid.switch[grid.switch.closed]
    grid.line.loc[[12, 13, 14], "in_service"] = False
    return grid


@pytest.mark.parametrize("make", [pn.case33bw, cigre])
def test_voltages_angles_and_losses_are_the_ac_ones(make):
    grid = make()
    result = pg.clear(grid, grid_model="branch_flow")
    pp.runpp(grid, numba=False, calculate_voltage_angles=True, tolerance_mva=1e-10)
    np.testing.assert_allclose(result.buses.vm_pu, grid.res_bus.vm_pu, atol=1e-8)
    np.testing.assert_allclose(result.buses.va_degree, grid.res_bus.va_degree, atol=1e-6)
    assert result.losses_mw == approx(grid.res_line.pl_mw.sum() + grid.res_trafo.pl_mw.sum())


def test_prices_are_ac_marginal_costs():
    grid = pn.case33bw()
    buses = pg.clear(grid, grid_model="branch_flow").buses
    for column, price in (("p_mw", "price_per_mwh"), ("q_mvar", "reactive_price_per_mvarh")):
        supplied = []
        for step in (1e-4, -2e-4):
            grid.load.loc[grid.load.bus == 17, column] += step
            pp.runpp(grid, numba=False, tolerance_mva=1e-11)
            supplied.append(grid.res_ext_grid.p_mw.sum())
        assert buses[price][17] == approx(20 * (supplied[0] - supplied[1]) / 2e-4, rel=1e-3)


@pytest.mark.parametrize("losses", ["quadratic", "piecewise", "none"])
def test_every_form_and_a_negotiation_agree(losses):
    settings = {"market.fee_per_mwh": 1, "losses.model": losses, "grids.dso.policy": "individual"}
    case = pg.load("five-bus", settings | {"grids.dso.model": "branch_flow"})
    result = pg.clear(case)
    assert_same(result, pg.clear(case, form="literal"))
    negotiated = pg.negotiate(case)
    for column in ("p_mw", "price_per_mwh"):
        assert by_agent(negotiated, column) == approx(by_agent(result, column), abs=2e-3)
    assert (result.lines.loss_mvar.sum() > 0) == (losses != "none")


def test_a_gap_in_the_cone_of_a_line_without_resistance_is_closed():
    grid = net([(1, 2, 0, 0.05, None), (2, 3, 0.02, 0, None)], band=(0.9, 1.02))
    agents = {"grid": ("g", 1, -10, 10, 50), "solar": ("g", 3, 0, 3, 0)}
    result = pg.clear(market(agents, {"g": grid}), grid_model="branch_flow")
    assert result.summary["repaired"]
    current = by_agent(result, "p_mw")["solar"] / 1.02
    assert result.lines.loss_mvar[0] == approx(0.05 * current**2)
    result.lines.loc[0, "loss_mvar"] += 0.01
    with pytest.raises(pg.VerificationError, match="Mvar more than its flow explains"):
        result.verify()


def test_a_meshed_grid_is_refused():
    with pytest.raises(pg.InputError, match=r"meshed.*linear_ac"):
        pg.clear("pandapower:case9", grid_model="branch_flow")
