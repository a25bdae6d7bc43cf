"""The default grid model, and the notes on what a model leaves out."""

import pandapower as pp
import pytest
from cases import by_agent, market, net
from nets import CABLE, ring
from pytest import approx

import p2pgrid as pg


def substation(*, has_coupler):
    """Two transformers, on one busbar or on two that a closed switch joins."""
    grid = pp.create_empty_network()
    pp.create_buses(grid, 3, [110.0, 20.0, 20.0], min_vm_pu=0.9, max_vm_pu=1.05)
    second = pp.create_bus(grid, 20.0) if has_coupler else 1
    if has_coupler:
        pp.create_switch(grid, 1, second, "b")
    pp.create_ext_grid(grid, 0, vm_pu=1.02)
    pp.create_poly_cost(grid, 0, "ext_grid", 40)
    for bus, size in ((1, 25), (second, 40)):
        pp.create_transformer(grid, 0, bus, f"{size} MVA 110/20 kV")
    grid.trafo[["pfe_kw", "i0_percent"]] = 0.0
    pp.create_line(grid, 1, 2, 20, CABLE)
    pp.create_sgen(grid, 2, 0, controllable=True, min_p_mw=0, max_p_mw=8)
    return grid


@pytest.mark.parametrize("model", [None, "branch_flow"])
def test_a_busbar_coupler_changes_nothing(model):
    grid = substation(has_coupler=True)
    coupled, single = (pg.clear(g, grid_model=model) for g in (grid, substation(has_coupler=False)))
    assert coupled.operators.model[0] == (model or "linear_ac")
    for column in ("p_mw", "price_per_mwh"):
        assert by_agent(coupled, column) == approx(by_agent(single, column), abs=1e-6)
    grid.sgen["p_mw"] = by_agent(coupled, "p_mw")["sgen_0"]
    pp.runpp(grid, numba=False)
    assert grid.res_bus.vm_pu[2] == approx(1.05, abs=1e-7 if model else 2e-3)


def test_coupled_transformers_with_different_taps_are_refused_by_branch_flow():
    grid = substation(has_coupler=True)
    grid.trafo.loc[1, "tap_pos"] = 2
    with pytest.raises(pg.InputError, match="another tap"):
        pg.clear(grid, grid_model="branch_flow")


def test_a_meshed_distribution_grid_says_that_its_voltages_are_ignored():
    assert "below 60 kV. To hold them, set its model to linear_ac or ac." in " ".join(
        pg.load(ring()).notes
    )
    assert "ignores" not in " ".join(pg.load(ring(), {"grids.*.model": "linear_ac"}).notes)


@pytest.mark.parametrize(
    ("settings", "note"),
    [
        ({"grids.tso.max_vm_pu": 1.02}, "max_vm_pu has no effect"),
        ({"grids.tso.max_angle_degree": 5}, "max_angle_degree has no effect"),
        ({"grids.dso.min_vm_pu": 0.99, "market.grid_limits": False}, "min_vm_pu has no effect"),
        ({"grids.dso.distribution_model": "ptdf"}, "without split_below_kv"),
        ({"losses.segments": 3}, "losses.segments has no effect"),
        ({"losses.model": "none", "grids.dso.policy": "capacity"}, "policy has no effect"),
        ({"losses.model": "linear", "grids.dso.model": "branch_flow"}, "'linear' has no effect"),
    ],
)
def test_a_setting_that_the_models_ignore_says_so(settings, note):
    assert "no effect" not in " ".join(pg.load("five-bus").notes)
    assert note in " ".join(pg.load("five-bus", settings).notes)


@pytest.mark.parametrize("losses", ["quadratic", "piecewise"])
@pytest.mark.parametrize("model", ["ptdf", "linear_ac", "branch_flow"])
def test_a_negative_resistance_loses_nothing(model, losses):
    agents = {"seller": ("g", 1, 0, 9, 10), "buyer": ("g", 2, -2, -2)}
    case = market(agents, {"g": net([(1, 2, -0.01, 0.01, 5)])})
    result = pg.clear(case, grid_model=model, losses=losses)
    assert result.total_cost == approx(20)
    assert "counts as zero for losses" in " ".join(result.notes)
    if model != "ptdf":  # it still raises the voltage
        assert result.buses.vm_pu[1] == approx(1.02, abs=1e-3)


def test_a_band_that_only_the_linear_model_breaks_points_to_the_exact_one():
    agents = {"grid": ("g", 1, -9, 9, 10), "wind": ("g", 2, 5, 5)}
    case = market(agents, {"g": net([(1, 2, 0.01, 0.02, None)], band=(0.9, 1.045))})
    with pytest.raises(pg.InfeasibleError, match="First try the grid model branch_flow"):
        pg.clear(case)
    assert pg.clear(case, grid_model="branch_flow").check_ac().ok
