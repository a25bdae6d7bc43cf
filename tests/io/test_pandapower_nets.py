"""pandapower nets, against pandapower's own power flows and optimal power flows."""

import copy
import importlib
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from cases import by_agent
from nets import (
    CABLE,
    add_offers,
    add_three_windings,
    add_transformers,
    assert_as_rundcpp,
    has_note,
    lossless,
    ring,
)
from pandapower.toolbox import reindex_buses

import p2pgrid as pg


@pytest.fixture
def net():
    """A 20 kV ring of four buses, fed at bus 0."""
    return copy.deepcopy(ring())


@pytest.fixture
def benchmark_script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("networks")


ELEMENTS = {
    "open line switch": lambda net: pp.create_switch(net, 2, 1, "l", closed=False),
    "open bus switch": lambda net: pp.create_switch(net, 0, 2, "b", closed=False),
    "closed bus switch": lambda net: pp.create_switch(net, 0, 2, "b"),
    "switch beside a line": lambda net: pp.create_switch(net, 1, 2, "b"),
    "ring of switches": lambda net: pp.create_switches(net, [1, 2, 3], [2, 3, 1], "b"),
    "switch with impedance": lambda net: pp.create_switch(net, 0, 2, "b", z_ohm=0.5),
    "line out of service": lambda net: pp.create_line(net, 0, 2, 1, CABLE, in_service=False),
    "parallel lines": lambda net: pp.create_line(net, 0, 2, 1, CABLE, parallel=3),
    "negative reactance": lambda net: pp.create_line_from_parameters(net, 0, 2, 1, 0, -3, 0, 1),
    "impedance": lambda net: pp.create_impedance(net, 0, 2, 0.01, 0.02, 10),
    "ward": lambda net: pp.create_ward(net, 2, 0.3, 0.1, 0.2, 0.1),
    "xward": lambda net: pp.create_xward(net, 2, 0.3, 0.1, 0.2, 0.1, 1, 5, 1.0),
    "shunt": lambda net: pp.create_shunt(net, 2, 0.2, p_mw=0.1, vn_kv=21, step=2, max_step=2),
    "storage": lambda net: pp.create_storage(net, 2, 0.4, 1, scaling=0.5),
    "motor": lambda net: pp.create_motor(net, 2, 0.4, 0.9, 92, loading_percent=80, scaling=0.9),
    "scaled load": lambda net: pp.create_load(net, 2, 1, scaling=0.3),
    "scaled sgen": lambda net: pp.create_sgen(net, 2, 1, scaling=0.3),
    "scaled gen": lambda net: pp.create_gen(net, 2, 1, scaling=0.3),
    "load out of service": lambda net: pp.create_load(net, 2, 1, in_service=False),
    "vector group": add_transformers,
    "tap": lambda net: add_transformers(net, tap_pos=5),
    "low side tap": lambda net: add_transformers(net, tap_pos=-4, tap_side="lv"),
    "phase shift": lambda net: add_transformers(net, shift_degree=151.0),
    "angled tap": lambda net: add_transformers(net, tap_pos=1, tap_step_degree=60.0),
    "ideal shifter": lambda net: add_transformers(net, tap_pos=1, tap_changer_type="Ideal"),
    "open transformer": lambda net: (
        add_transformers(net),
        pp.create_switch(net, 2, 1, "t", closed=False),
    ),
    "three windings": add_three_windings,
    **{
        f"three windings, open at bus {bus}": lambda net, bus=bus: (
            add_three_windings(net),
            pp.create_switch(net, bus, 0, "t3", closed=False),
        )
        for bus in (1, 4)
    },
}


@pytest.mark.parametrize("element", ELEMENTS)
def test_flows_are_those_of_rundcpp(net, element):
    ELEMENTS[element](net)
    assert_as_rundcpp(net)


def test_an_asymmetric_load_is_the_sum_of_its_phases_as_in_runpp(net):
    pp.create_asymmetric_load(net, 2, 0.1, 0.2, 0.3, scaling=0.5)
    assert has_note(net, "asymmetric_load is summed over its phases")
    imported = by_agent(lossless(net), "p_mw")["ext_grid_0"]
    pp.runpp(net)
    assert imported == pytest.approx(net.res_ext_grid.p_mw[0] - net.res_line.pl_mw.sum())


def test_a_negative_arm_of_a_star_equivalent_is_noted_and_clears(net):
    add_three_windings(net)
    net.trafo3w["vkr_hv_percent"] = 1.0
    assert has_note(net, "counts as zero for losses")
    assert (pg.clear(net).lines.loss_mw >= 0).all()


def test_a_transformer_of_99999_kva_is_unrated(net):
    add_transformers(net, sn_mva=99.999)
    ratings = lossless(net).lines.set_index("line").rating_mva
    assert ratings["trafo_0"] == 25
    assert not np.isfinite(ratings["trafo_1"])


def test_fused_buses_keep_their_rows_and_share_a_price(net):
    pp.create_switch(net, 1, 2, "b")
    prices = pg.clear(net).buses.set_index("bus").price_per_mwh
    assert prices[1] == pytest.approx(prices[2])
    assert prices[1] > prices[0] + 0.01


def test_a_line_without_reactance_joins_its_buses(net):
    net.line.at[1, "x_ohm_per_km"] = 0
    flows = lossless(net).lines.p_mw
    net.line.at[1, "x_ohm_per_km"] = 1e-8  # rundcpp divides by it
    pp.rundcpp(net)
    np.testing.assert_allclose(flows, net.res_line.p_from_mw, atol=1e-5)


def test_voltages_and_reactive_flows_follow_runpp_past_an_open_cable(net):
    pp.create_switch(net, 3, 2, "l", closed=False)
    pp.create_shunt(net, 1, -0.3)
    net.load["p_mw"] /= 4  # the linear model has no reactive losses
    result = pg.clear(net)
    pp.runpp(net)
    np.testing.assert_allclose(result.buses.vm_pu, net.res_bus.vm_pu, atol=1e-4)
    # The open cable gives 0.14 Mvar. Ours is the flow between a line's two shunts.
    middle = (net.res_line.q_from_mvar - net.res_line.q_to_mvar) / 2
    np.testing.assert_allclose(result.lines.q_mvar, middle[result.lines.element], atol=0.005)


def test_a_vector_group_breaks_no_angle_limit(net):
    add_transformers(net)
    limited = pg.clear(net, grid_model="linear_ac", settings={"grids.grid.max_angle_degree": 10})
    assert limited.total_cost == pytest.approx(pg.clear(net, grid_model="linear_ac").total_cost)


def test_what_is_out_of_service_or_dead_is_left_out_with_a_note(net):
    net.bus.at[3, "in_service"] = False
    dead = pp.create_bus(net, 20)
    pp.create_sgen(net, dead, 1)
    pp.create_shunt(net, dead, 0, p_mw=0.1)
    assert list(assert_as_rundcpp(net).buses.bus) == [0, 1, 2]
    assert has_note(net, "1 out-of-service buses")
    assert has_note(net, "No supply reaches buses 4")


def test_each_island_balances_by_itself(net):
    net.line.loc[[1, 3], "in_service"] = False
    pp.create_ext_grid(net, 3)
    pp.create_poly_costs(net, [0, 1], "ext_grid", [20, 70])
    result = assert_as_rundcpp(net)
    np.testing.assert_allclose(result.buses.price_per_mwh, [20, 20, 70, 70], atol=1e-6)


def test_a_slack_generator_stands_in_for_an_ext_grid(net):
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, 0, slack=True)
    assert by_agent(lossless(net), "p_mw")["gen_0"] == pytest.approx(3.5)
    assert has_note(net, "Slack gen 0")


def test_a_net_without_costs_clears_at_a_stated_price(net):
    np.testing.assert_allclose(lossless(net).buses.price_per_mwh, 50)
    assert has_note(net, "50 per MWh")


def test_ratings_are_what_runpp_measures_loading_against(net):
    add_transformers(net, parallel=2, df=0.9)
    net.line.loc[0, ["parallel", "df"]] = 2, 0.8
    pp.rundcpp(net)
    loading = np.append(net.res_line.loading_percent, net.res_trafo.loading_percent)
    np.testing.assert_allclose(lossless(net).lines.loading_percent, loading, rtol=1e-5)
    net.line["max_loading_percent"] = [50, np.nan, np.nan, np.nan]
    loading[0] *= 2
    np.testing.assert_allclose(lossless(net).lines.loading_percent, loading, rtol=1e-5)


@pytest.mark.parametrize("max_i_ka", [99999, 9900 / 20 / np.sqrt(3), 0, np.nan])
def test_placeholder_ratings_are_unlimited_and_keep_their_losses(net, max_i_ka):
    net.line["max_i_ka"], net.line["c_nf_per_km"], net.load["q_mvar"] = max_i_ka, 0.0, 0.0
    result = pg.clear(net, losses="piecewise")
    pp.runpp(net)
    assert not np.isfinite(result.lines.rating_mva).any()
    assert result.lines.loss_mw.sum() == pytest.approx(net.res_line.pl_mw.sum(), rel=0.1)


OFFERS = {
    "quadratic": lambda net, k: pp.create_poly_cost(net, k, "sgen", 35, cp2_eur_per_mw2=2),
    "piecewise": lambda net, k: pp.create_pwl_cost(net, k, "sgen", [[0, 1, 20], [1, 3, 45]]),
    "scaling spares limits": lambda net, k: (
        pp.create_poly_cost(net, k, "sgen", 5),
        net.update(sgen=net.sgen.assign(scaling=0.5)),
    ),
    "second ext_grid": lambda net, k: (
        pp.create_poly_cost(net, k, "sgen", 40),
        net.line.__setitem__("in_service", [True, False, True, False]),
        pp.create_poly_cost(net, pp.create_ext_grid(net, 2), "ext_grid", 35),
    ),
    "load": lambda net, k: (
        pp.create_poly_cost(net, k, "sgen", 40),
        pp.create_load(net, 2, 0, controllable=True, min_p_mw=0, max_p_mw=1),
        pp.create_poly_cost(net, 3, "load", -60),
    ),
    "storage": lambda net, k: (
        pp.create_poly_cost(net, k, "sgen", 40),
        pp.create_storage(net, 2, 0, 5, controllable=True, min_p_mw=-0.3, max_p_mw=1),
        pp.create_poly_cost(net, 0, "storage", -10),
    ),
    "dcline": lambda net, k: (
        pp.create_poly_cost(net, k, "sgen", 40),
        pp.create_dcline(net, 0, 2, 0.1, 0, 0, 1, 1, max_p_mw=0.2),
    ),
}


@pytest.mark.parametrize("offer", OFFERS)
def test_costs_and_prices_are_those_of_rundcopp(net, offer):
    OFFERS[offer](net, add_offers(net))
    net.ext_grid[["min_p_mw", "max_p_mw"]] = -10.0, 10.0
    result = lossless(net)
    pp.rundcopp(net)
    assert result.total_cost == pytest.approx(net.res_cost, rel=1e-5)
    np.testing.assert_allclose(result.buses.price_per_mwh, net.res_bus.lam_p, atol=1e-2)


@pytest.mark.parametrize(("kind", "least"), [("load", 0), ("storage", -1)])
def test_a_consumers_piecewise_cost_counts_what_it_consumes(net, kind, least):
    create = {"load": pp.create_load, "storage": pp.create_storage}[kind]
    unit = create(net, 2, 0, 0, controllable=True, min_p_mw=least, max_p_mw=2, name="bidder")
    pp.create_pwl_cost(net, unit, kind, [[least, 1, -80], [1, 2, -20]])
    pp.create_poly_cost(net, 0, "ext_grid", 30)
    result = lossless(net)
    assert by_agent(result, "p_mw")["bidder"] == pytest.approx(-1)
    assert by_agent(result, "cost")["bidder"] == pytest.approx(-80)


def add_bidder(net, kind):
    create = {"load": pp.create_load, "storage": pp.create_storage}[kind]
    net.ext_grid[["min_p_mw", "max_p_mw"]] = -10.0, 10.0
    pp.create_poly_cost(net, 0, "ext_grid", 30)
    least = -2 if kind == "storage" else 0
    return create(net, 2, 0, 0, controllable=True, min_p_mw=least, max_p_mw=2, name="bidder")


def test_a_consumers_convex_cost_is_read_as_written_with_a_note(net):
    pp.create_poly_cost(net, add_bidder(net, "load"), "load", -60, cp0_eur=7, cp2_eur_per_mw2=10)
    # The load buys until 60 - 20 p = 30.
    assert lossless(net).total_cost == pytest.approx(5 * 30 + 7 - 60 * 1.5 + 10 * 1.5**2)
    assert has_note(net, "rundcopp negates")


@pytest.mark.parametrize("kind", ["load", "storage"])
@pytest.mark.parametrize(
    "points", [None, [[0, 1, -50], [1, 2, -70]], [[-2, -1, -20], [-1, 0.5, -40], [0.5, 2, -90]]]
)
def test_a_consumers_concave_cost_is_read_as_in_rundcopp(net, kind, points):
    bidder = add_bidder(net, kind)
    if points:
        pp.create_pwl_cost(net, bidder, kind, points)
    else:
        pp.create_poly_cost(net, bidder, kind, -60, cp0_eur=7, cp2_eur_per_mw2=-10)
    result = lossless(net)
    assert has_note(net, "read as rundcopp reads")
    pp.rundcopp(net)
    assert result.total_cost == pytest.approx(net.res_cost, rel=1e-5)
    consumed = net[f"res_{kind}"].p_mw[bidder]
    assert by_agent(result, "p_mw")["bidder"] == pytest.approx(-consumed, abs=1e-4)


@pytest.mark.parametrize(("square", "counted"), [(0, 20), (-1, 0)])
def test_a_fixed_units_cost_is_noted(net, square, counted):
    add_bidder(net, "load")
    pp.create_poly_cost(net, pp.create_sgen(net, 2, 1), "sgen", 20, cp2_eur_per_mw2=square)
    assert has_note(net, "The cost of 'sgen_0'")
    cost = lossless(net).total_cost
    pp.rundcopp(net)
    assert cost == pytest.approx(net.res_cost + counted, rel=1e-5)


def test_a_slack_generator_takes_a_price_profile(net):
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, 0, slack=True)
    case = pg.make_case(
        grids={"ring": net},
        profiles=pd.DataFrame({"spot": [10.0, 30.0]}),
        settings={"grids.ring.ext_grid_price_per_mwh": "spot", "time.hours": 1},
    )
    assert any("profile 'spot'" in note for note in case.notes)
    assert pg.clear(case, losses="none").total_cost == pytest.approx(3.5 * 40)


@pytest.mark.parametrize(("limit", "value", "cost"), [("max", 1.01, 5), ("min", 0.999, 90)])
def test_a_gens_own_voltage_limit_holds_its_bus_as_in_runopp(net, limit, value, cost):
    net.line.loc[3, "in_service"] = False
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    unit = {"min_p_mw": 0, "max_p_mw": 10, "min_q_mvar": 0, "max_q_mvar": 0, "controllable": True}
    pp.create_gen(net, 3, 0, name="unit", **unit, **{f"{limit}_vm_pu": value})
    pp.create_gen(net, 2, 0, in_service=False, max_vm_pu=0.95, **unit)
    pp.create_poly_cost(net, 0, "gen", cost)
    pp.create_poly_cost(net, 0, "ext_grid", 30)
    result = pg.clear(net, grid_model="branch_flow")
    pp.runopp(net)
    assert result.buses.set_index("bus").vm_pu[3] == pytest.approx(value, abs=1e-6)
    assert by_agent(result, "p_mw")["unit"] == pytest.approx(net.res_gen.p_mw[0], rel=0.01)


@pytest.mark.parametrize("resistances", [(0.2, 0.3, 0.5), (0.3, 0.3, 0.3)])
@pytest.mark.parametrize("grid_model", ["ptdf", "linear_ac"])
def test_a_star_arm_may_have_no_reactance(net, resistances, grid_model):
    add_three_windings(net)
    net.trafo3w[["sn_hv_mva", "sn_mv_mva", "sn_lv_mva"]] = 32.0
    for side, resistance, reactance in zip(
        ("hv", "mv", "lv"), resistances, (4, 8, 12), strict=True
    ):
        net.trafo3w[f"vkr_{side}_percent"] = resistance
        net.trafo3w[f"vk_{side}_percent"] = np.hypot(resistance, reactance)
    ours = pg.clear(net, grid_model=grid_model).lines.p_mw
    net.trafo3w["vk_hv_percent"] += 1e-4  # pandapower needs some reactance in each arm.
    assert_as_rundcpp(net)
    np.testing.assert_allclose(ours, pg.clear(net, grid_model=grid_model).lines.p_mw, atol=1e-3)


def test_connected_ext_grids_compete(net):
    pp.create_ext_grid(net, 2, min_p_mw=0, max_p_mw=1)
    pp.create_poly_costs(net, [0, 1], "ext_grid", [40, 20])
    assert lossless(net).total_cost == pytest.approx(1 * 20 + 2.5 * 40)
    assert has_note(net, "angles are free")


REFUSALS = {
    "load 3 at bus 4 is cut off": lambda net: pp.create_load(net, pp.create_bus(net, 20), 1),
    "svc 0": lambda net: pp.create_svc(net, 2, 1, -10, 1, 90),
    "impedance 0 differs": lambda net: pp.create_impedance(net, 0, 2, 0.1, 0.2, 10, xtf_pu=0.3),
    "ext_grid 0 has a non-convex cost": lambda net: pp.create_poly_cost(
        net, 0, "ext_grid", 1, cp2_eur_per_mw2=-1
    ),
    "ext_grid 0 has a non-convex": lambda net: pp.create_pwl_cost(
        net, 0, "ext_grid", [[0, 1, 50], [1, 9, 20]]
    ),
    "ext_grid 0 has unreadable": lambda net: pp.create_pwl_cost(net, 0, "ext_grid", [[0, 1]]),
    "reactive power": lambda net: pp.create_poly_cost(net, 0, "ext_grid", 1, cq1_eur_per_mvar=1),
    "dcline 0 has a cost": lambda net: pp.create_pwl_cost(
        net, pp.create_dcline(net, 0, 2, 1, 0, 0, 1, 1), "dcline", [[0, 1, 5]]
    ),
    "line 4 has a missing": lambda net: pp.create_line(net, 0, 2, np.nan, CABLE),
    "switch 0 is at bus 9": lambda net: (
        pp.create_switch(net, 0, 2, "b"),
        net.switch.__setitem__("element", 9),
    ),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_what_cannot_be_modelled_is_refused_by_name(net, words):
    REFUSALS[words](net)
    with pytest.raises(pg.InputError, match=words):
        pg.load(net)


@pytest.mark.parametrize(
    ("name", "outcome"),
    [("case9", "cleared"), ("case33bw", "cleared"), ("create_cigre_network_mv", "infeasible")],
)
def test_pandapowers_networks(benchmark_script, name, outcome):
    found, remark, flow_error = benchmark_script.examine(getattr(pn, name)())
    assert found == outcome, remark
    assert flow_error < 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_numbering_order_and_base_power_change_no_result(net, seed):
    rng = np.random.default_rng(seed)
    add_three_windings(net)
    pp.create_buses(net, 2, 20)
    pp.create_switches(net, [3, 6, 7], [6, 7, 3], "b")
    pp.create_impedance(net, 1, 7, 0.01, 0.02, 10)
    pp.create_poly_cost(net, 0, "ext_grid", 30)
    for bus in (2, 5, 6):
        unit = pp.create_sgen(net, bus, 0, controllable=True, min_p_mw=0, max_p_mw=3)
        pp.create_poly_cost(net, unit, "sgen", rng.uniform(20, 28), cp2_eur_per_mw2=3)
    kinds = ("line", "trafo", "trafo3w", "impedance", "load", "sgen", "ext_grid")
    for kind in kinds:
        net[kind]["name"] = [f"{kind} {element}" for element in net[kind].index]

    other = copy.deepcopy(net)
    number = dict(enumerate((100 + rng.choice(10**6, len(net.bus), replace=False)).tolist()))
    reindex_buses(other, number)
    other.sn_mva = float(rng.choice([0.1, 37, 1000]))
    for kind in ("bus", "switch", "poly_cost", *kinds):
        other[kind] = other[kind].sample(frac=1, random_state=rng)
    for kind in ("line", "trafo", "switch", "load"):
        other[kind] = other[kind].reset_index(drop=True)

    options = {
        "policy": ("individual", "socialized", "capacity")[seed % 3],
        "grid_model": ("ptdf", "linear_ac")[seed % 2],
    }
    first, second = pg.clear(net, **options), pg.clear(other, **options)
    keys = {"agents": "agent", "trades": ["agent", "partner"], "lines": "line", "buses": "bus"}
    for name, key in keys.items():
        expected, found = getattr(first, name).copy(), getattr(second, name)
        for column in {"bus", "from_bus", "to_bus"} & set(expected):
            expected[column] = expected[column].replace(number)
        expected, found = (
            rows.set_index(key).sort_index().drop(columns="element", errors="ignore")
            for rows in (expected, found)
        )
        pd.testing.assert_frame_equal(
            found, expected, atol=1e-5, check_dtype=False, check_index_type=False
        )
