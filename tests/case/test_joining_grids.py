"""Grids cut into several operators must behave as the one grid that they came from."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from cases import assert_same, by_agent, market, net
from pytest import approx

import p2pgrid as pg

NORTH = [(1, 2, 1e-4, 1e-3, 100), (2, 3, 2e-4, 1e-3, 100), (1, 3, 1e-4, 2e-3, 100)]
SOUTH = [(4, 5, 1e-4, 1e-3, 100), (5, 6, 3e-4, 2e-3, 100)]
TIES = [(2, 4, 2e-4, 1e-3, 25), (3, 6, 1e-4, 3e-3, 100)]
AGENTS = {
    "hydro": ("north", 1, 0, 200, 10, 0.02),
    "mill": ("north", 3, -30, -30),
    "gas": ("south", 6, 0, 200, 40, 0.05),
    "city": ("south", 5, -90, 0, 90, 0.1),
}


def tie(start, end, **more):
    return {"from_grid": "north", "from_bus": start, "to_grid": "south", "to_bus": end, **more}


def two_operators(ties, **settings):
    return market(AGENTS, {"north": net(NORTH), "south": net(SOUTH)}, {"ties": ties} | settings)


def as_one(agents, grid, model="ptdf", **settings):
    placed = {name: ("all", *row[1:]) for name, row in agents.items()}
    return market(placed, {"all": grid}, {"grids.all.model": model} | settings)


def assert_same_market(one, other, tolerance=1e-6):
    for column in ("p_mw", "price_per_mwh"):
        assert by_agent(one, column) == approx(by_agent(other, column), abs=tolerance)
    assert one.losses_mw == approx(other.losses_mw, abs=tolerance)


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("method", [pg.clear, pg.negotiate])
def test_tie_lines_join_two_tsos_as_if_they_were_one(count, method):
    ties = [tie(a, b, r_ohm=r, x_ohm=x, rating_mva=mva) for a, b, r, x, mva in TIES[:count]]
    joined = method(two_operators(ties), policy="individual")
    whole = pg.clear(as_one(AGENTS, net(NORTH + SOUTH + TIES[:count])), policy="individual")
    tolerance = 1e-6 if method is pg.clear else 0.01
    assert_same_market(joined, whole, tolerance)
    assert by_agent(joined, "allocated_loss_mw") == approx(
        by_agent(whole, "allocated_loss_mw"), abs=tolerance
    )
    assert joined.lines.set_index("line").loading_percent["tie_1"] == approx(100, abs=0.01)


def test_each_tso_keeps_its_own_policy():
    case = two_operators(
        [tie(2, 4, x_ohm=1e-3, r_ohm=1e-4)], **{"grids.south.policy": "individual"}
    )
    shares = pg.allocation_matrix(case, by="agent")
    assert shares["north"].loc[["hydro", "mill"]].to_numpy() == approx(0.5)
    # Only the trades of the gas plant use the line that leads to it.
    assert shares["south", "line_1"].to_dict() == approx(
        {"hydro": 1 / 6, "mill": 1 / 6, "gas": 1 / 2, "city": 1 / 6}
    )


def test_an_hvdc_tie_equals_a_dc_line():
    link = pd.DataFrame([{"from_bus": 2, "to_bus": 4, "max_p_mw": 40, "loss_percent": 2.0}])
    joined = pg.clear(two_operators([tie(2, 4, hvdc=True, rating_mva=40, loss_percent=2)]))
    assert_same_market(joined, pg.clear(as_one(AGENTS, net(NORTH + SOUTH, dcline=link))))
    assert joined.lines.set_index("line").loc["tie_1", ["p_mw", "loss_mw"]].tolist() == approx(
        [40 - 0.8 / 2, 0.8]
    )


@pytest.mark.parametrize("method", [pg.clear, pg.negotiate])
def test_a_dso_with_two_connections_carries_its_share_of_transit(method):
    feeder = [(2, 7, 0, 4e-3, None), (7, 3, 0, 6e-3, None)]
    agents = {"hydro": AGENTS["hydro"], "mill": AGENTS["mill"], "farm": ("dso", 7, -4, -4)}
    points = [{"grid": "north", "bus": 2}, {"grid": "north", "bus": 3}]
    grids = {"north": net(NORTH), "dso": net(feeder, root=[2, 3])}
    joined = method(market(agents, grids, {"grids.dso.connect": points}))
    whole = pg.clear(as_one(agents, net(NORTH + feeder)))
    assert joined.lines.p_mw.tolist() == approx(whole.lines.p_mw.tolist(), abs=1e-3)
    assert joined.operators.import_mw.tolist() == approx([-4, 4], abs=1e-3)
    assert joined.operators.model.tolist() == ["ptdf", "linear_ac"]


def test_a_low_voltage_grid_below_a_medium_voltage_one():
    medium, low = [(3, 8, 1e-3, 1e-3, None)], [(8, 9, 2e-2, 1e-2, None)]
    agents = {"hydro": AGENTS["hydro"], "shop": ("mv", 8, -2, -2), "home": ("lv", 9, -0.5, -0.5)}
    settings = {
        "grids.lv.connect": {"grid": "mv", "bus": 8},
        "grids.mv.connect": {"grid": "north", "bus": 3},
    }
    case = market(agents, {"lv": net(low), "mv": net(medium), "north": net(NORTH)}, settings)
    whole = pg.clear(as_one(agents, net(NORTH + medium + low)), policy="individual")
    nested = pg.clear(case, policy="individual")
    assert_same_market(nested, whole)
    assert_same(whole, nested, tables=("trades",))
    assert_same_market(pg.negotiate(case), whole, 1e-2)


SPLITS = {
    "cigre_mv": (lambda: pn.create_cigre_network_mv(with_der="pv_wind"), 110),
    "cigre_lv": (pn.create_cigre_network_lv, 1),
    "multivoltage": (pn.example_multivoltage, [110, 1]),
}


@pytest.mark.parametrize("name", SPLITS)
def test_splitting_by_voltage_moves_no_flow_or_price(name):
    make, below = SPLITS[name]
    free = {"market.grid_limits": False, "market.layout": "pool"}
    case = pg.load(make(), free | {"grids.grid.model": "ptdf"})
    whole = pg.clear(case)
    split = pg.clear(case, grid_model="ptdf", settings={"grids.grid.split_below_kv": below})
    assert len(split.operators) > 2
    assert_same_market(split, whole)
    flows = split.lines.set_index("line").p_mw
    assert flows.to_dict() == approx(whole.lines.set_index("line").p_mw.to_dict(), abs=1e-6)
    assert set(split.buses.bus) == set(whole.buses.bus)


def test_a_split_net_has_a_tso_and_dsos_with_pandapowers_voltages(run, tmp_path):
    grid = pn.create_cigre_network_mv()
    grid.load["scaling"] = 0.3
    pp.to_json(grid, tmp_path / "mv.json")
    settings = {"grids.grid.split_below_kv": 110, "grids.grid.distribution_policy": "capacity"}
    result = pg.clear(pg.load(tmp_path / "mv.json", settings))
    assert result.operators[["grid", "model", "policy"]].to_numpy().tolist() == [
        ["grid", "ptdf", "socialized"],
        ["grid_1", "linear_ac", "capacity"],
        ["grid_12", "linear_ac", "capacity"],
    ]
    assert set(pg.clear(result.case, policy="individual").operators.policy) == {"individual"}
    pp.runpp(grid, numba=False)
    voltages = result.buses.dropna().groupby("bus").vm_pu.first()
    np.testing.assert_allclose(voltages, grid.res_bus.vm_pu, atol=2e-3)
    code, printed = run("check", tmp_path / "mv.json", "--set", "grids.grid.split_below_kv=110")
    assert code == 0
    assert "grid_12  linear_ac  socialized  grid bus 0" in printed
    code, printed = run("check", tmp_path / "mv.json", "--set", "grids.grid.split_below_kv=10")
    assert (code, "the buses are at 20, 110 kV" in printed) == (2, True)
