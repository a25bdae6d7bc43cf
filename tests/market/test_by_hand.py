"""Markets small enough to work out on paper."""

import math

import numpy as np
import pandas as pd
import pytest
from cases import by_agent, market, net, no_grid
from pytest import approx

import p2pgrid as pg

PTDF = {"grids.g.model": "ptdf"}
# Supply price 10 + p, demand price 70 − 2·|p|: they meet at 20 MW and 30.
PAIR = {"seller": (0, 100, 10, 0.5), "buyer": (-100, 0, 70, 1)}


def trades(result, column="p_mw"):
    return result.trades.set_index(["agent", "partner"])[column]


def test_market_without_a_grid(solver):
    result = pg.clear(no_grid(PAIR), solver=solver)
    assert by_agent(result, "p_mw") == approx({"seller": 20, "buyer": -20})
    assert by_agent(result, "revenue") == approx({"seller": 600, "buyer": -600})
    assert result.total_cost == approx(-600)
    assert result.buses.empty and result.lines.empty and result.operators.empty


def test_each_side_pays_its_own_fee(solver):
    case = no_grid(PAIR, {"market.fee_per_mwh": 1}, partners=[("buyer", "seller", 5)])
    result = pg.clear(case, solver=solver)
    assert by_agent(result, "price_per_mwh") == approx({"seller": 28, "buyer": 34})
    assert by_agent(result, "fees") == approx({"seller": 18, "buyer": 90})
    assert trades(result, "trade_price_per_mwh").tolist() == approx([29, 29])


def test_a_pool_charges_the_community_fee_on_both_legs():
    result = pg.clear(no_grid(PAIR, {"market.layout": "pool", "market.community_fee_per_mwh": 1.5}))
    assert by_agent(result, "price_per_mwh") == approx({"seller": 28, "buyer": 34, "pool": 31})
    assert len(result.trades) == 4


def test_a_preference_steers_who_sells():
    agents = {"green": (0, 4, 22), "grey": (0, 10, 20), "home": (-6, -6)}
    result = pg.clear(
        no_grid(
            agents,
            {"market.layout": "custom"},
            partners=[("home", "grey", 3), ("green", "home", None)],
        )
    )
    assert by_agent(result, "p_mw") == approx({"green": 4, "grey": 2, "home": -6})
    assert by_agent(result, "price_per_mwh") == approx({"green": 23, "grey": 20, "home": 23})


def test_a_split_trade_graph_has_a_price_for_each_part():
    agents = PAIR | {"other_seller": (0, 9, 5), "other_buyer": (-2, -2)}
    links = [("seller", "buyer", 0), ("other_seller", "other_buyer", 0)]
    result = pg.clear(no_grid(agents, {"market.layout": "custom"}, partners=links))
    assert result.agents.price_per_mwh.tolist() == approx([30, 30, 5, 5])


def test_community_layout_and_its_managers():
    agents = {
        "plant": ("g", 1, 0, 9, 10),
        "a": ("g", 2, -1, -1),
        "b": ("g", 3, -1, -1),
        "club": ("g", 3),
    }
    case = market(
        agents,
        {"g": net([(1, 2, 0, 0.01, None), (2, 3, 0, 0.01, None)])},
        {"market.layout": "community"},
        communities={"a": "town", "b": "club"},
    )
    result = pg.clear(case)
    pairs = {frozenset(pair) for pair in trades(result).index}
    assert pairs == set(
        map(
            frozenset,
            [("a", "town"), ("b", "club"), ("town", "club"), ("plant", "town"), ("plant", "club")],
        )
    )
    assert by_agent(result, "bus") == {"plant": 1, "a": 2, "b": 3, "club": 3, "town": 1}


@pytest.mark.parametrize("form", ["compact", "literal"])
def test_trades_have_the_least_sum_of_squares(form, solver):
    agents = {"a": (3, 3), "b": (0, 9, 10), "c": (-4, -4), "d": (-1, -1)}
    rule = {"market.trade_rule": "least_squares"}
    free = trades(pg.clear(no_grid(agents, rule), form=form, solver=solver))
    assert [free["a", "b"], free["a", "c"], free["d", "c"]] == approx([1 / 4, 7 / 4, 3 / 4])
    with_fee = no_grid(agents, rule | {"market.fee_per_mwh": 1})
    paid = trades(pg.clear(with_fee, form=form, solver=solver))
    assert [paid["a", "b"], paid["a", "c"], paid["a", "d"], paid["b", "d"]] == approx(
        [0, 2.25, 0.75, 0.25], abs=1e-9
    )


def test_equal_bids_share_equally_and_a_step_takes_its_lower_price(solver):
    agents = {"a": (0, 10, 20), "b": (0, 10, 20), "dear": (0, 10, 50)}
    shared = pg.clear(no_grid(agents | {"load": (-8, -8)}), solver=solver)
    assert shared.agents.p_mw.tolist() == approx([4, 4, 0, -8], abs=1e-9)
    on_step = pg.clear(no_grid(agents | {"load": (-20, -20)}), solver=solver)
    assert on_step.agents.price_per_mwh.tolist() == approx([20] * 4)


def congested(settings=None):
    agents = {
        "cheap": ("g", 1, 0, 100, 10),
        "dear": ("g", 2, 0, 100, 30),
        "load": ("g", 2, -50, -50),
    }
    return market(agents, {"g": net([(1, 2, 0, 1e-3, 20)])}, PTDF | (settings or {}))


def test_congestion_rent(solver):
    result = pg.clear(congested(), solver=solver)
    assert result.buses.price_per_mwh.tolist() == approx([10, 30])
    assert result.buses.grid_price_per_mwh.tolist() == approx([0, 20])
    assert result.trades.trade_price_per_mwh.tolist() == approx([10] * 6)
    assert result.operators.surplus.tolist() == approx([400])
    assert result.lines.loading_percent.tolist() == approx([100])


def test_grid_limits_can_be_switched_off():
    result = pg.clear(congested({"market.grid_limits": False}))
    assert result.buses.price_per_mwh.tolist() == approx([10, 10])
    assert result.lines.loading_percent.tolist() == approx([250])
    assert any("1 lines are over" in note for note in result.notes)


def one_line(losses, rating=100, **settings):
    agents = {"plant": ("g", 1, 0, 200, 10), "load": ("g", 2, -50, -50)}
    return market(
        agents, {"g": net([(1, 2, 1e-3, 1e-3, rating)])}, PTDF | {"losses.model": losses} | settings
    )


def test_quadratic_loss_and_its_price(solver):
    result = pg.clear(one_line("quadratic"), solver=solver)
    flow = (1 - math.sqrt(1 - 2 * 1e-3 * 50)) / 1e-3  # f = 50 + r·f²/2
    assert result.lines.p_mw[0] == approx(flow)
    assert result.losses_mw == approx(1e-3 * flow**2)
    assert result.buses.price_per_mwh[1] == approx(10 * (1 + 1e-3 * flow) / (1 - 1e-3 * flow))
    assert result.agents.allocated_loss_mw.tolist() == approx([result.losses_mw / 2] * 2)


@pytest.mark.parametrize(("losses", "left", "right"), [("linear", 0, 100), ("piecewise", 50, 62.5)])
def test_fitted_losses_are_least_squares_lines(losses, left, right, solver):
    flows = np.linspace(left, right, 200_001)
    slope, intercept = np.polyfit(flows, 1e-3 * flows**2, 1)
    flow = (50 + intercept / 2) / (1 - slope / 2)
    assert pg.clear(one_line(losses), solver=solver).losses_mw == approx(
        slope * flow + intercept, rel=1e-4
    )


def test_fitted_losses_are_never_negative_and_say_when_they_are_poor():
    result = pg.clear(one_line("linear", rating=1000))
    assert result.losses_mw == approx(0, abs=1e-9)
    assert any("fitted losses" in note for note in result.notes)


@pytest.mark.parametrize("losses", ["linear", "piecewise"])
def test_an_unrated_line_is_fitted_near_its_flow(losses):
    assert pg.clear(one_line(losses, rating=None)).losses_mw == approx(2.63, rel=0.03)


@pytest.mark.parametrize("form", ["compact", "literal"])
@pytest.mark.parametrize("ends", [(2, 3), (3, 2)])
def test_hvdc_joins_two_areas_either_way(form, ends):
    link = pd.DataFrame(
        [
            {
                "from_bus": ends[0],
                "to_bus": ends[1],
                "max_p_mw": 20,
                "loss_percent": 2,
                "loss_mw": 0.1,
            }
        ]
    )
    grid = net([(1, 2, 0, 1e-3, None), (3, 4, 0, 1e-3, None)], dcline=link)
    agents = {"cheap": ("g", 1, 0, 99, 10), "dear": ("g", 4, 0, 99, 30), "load": ("g", 4, -50, -50)}
    result = pg.clear(market(agents, {"g": grid}, {"grids.g.policy": "individual"}), form=form)
    assert result.agents.p_mw.tolist() == approx([20, 50 - (0.98 * 20 - 0.1), -50])
    assert result.agents.allocated_loss_mw.tolist() == approx([0.25, 0.125, 0.125])
    assert result.buses.price_per_mwh.tolist() == approx([10, 10, 30, 30])


def feeder(rating=None, band=None, **settings):
    agents = {"supply": ("g", 0, 0, 99, 10), "load": ("g", 1, -10, 0, 50, 0, -3, -3)}
    return market(
        agents,
        {"g": net([(0, 1, 0.004, 0.01, rating)], band=band)},
        {"losses.model": "none"} | settings,
    )


def test_the_rating_is_a_true_circle(solver):
    result = pg.clear(feeder(rating=5), solver=solver)
    assert result.lines.p_mw[0] == approx(4)
    assert result.buses.reactive_price_per_mvarh[1] == approx(40 * 3 / 4)


def test_a_voltage_limit_binds(solver):
    result = pg.clear(feeder(band=(0.95, 1.05)), solver=solver)
    assert result.lines.p_mw[0] == approx(5)  # 0.05 = 0.004·P + 0.01·3
    assert result.buses.vm_pu.tolist() == approx([1, 0.95])
    assert result.buses.reactive_price_per_mvarh[1] == approx(40 * 0.01 / 0.004)
    assert result.operators.reactive_surplus[0] == approx(300)


def test_an_angle_limit_binds(solver):
    result = pg.clear(feeder(**{"grids.g.max_angle_degree": 2}), solver=solver)
    assert result.lines.p_mw[0] == approx((math.radians(2) + 0.004 * 3) / 0.01)
    assert result.buses.va_degree[1] == approx(-2)


def test_each_operator_keeps_its_own_congestion_rent():
    grids = {"t": net([(1, 2, 0, 1e-3, 20)]), "d": net([(0, 1, 0, 1e-3, 4)])}
    agents = {
        "cheap": ("t", 1, 0, 99, 10),
        "dear": ("t", 2, 0, 99, 30),
        "town": ("t", 2, -30, -30),
        "home": ("d", 1, -9, 0, 45),
    }
    result = pg.clear(
        market(agents, grids, {"grids.t.model": "ptdf", "grids.d.connect": {"grid": "t", "bus": 2}})
    )
    assert result.operators.surplus.tolist() == approx([20 * 20, 4 * 15])
    assert result.operators.import_mw.tolist() == approx([-4, 4])
    assert result.exchanges.exchange_price_per_mwh.tolist() == approx([20])


def test_electrical_distance_weights_by_volume():
    grid = net([(1, 2, 1e-4, 1e-3, None), (2, 3, 3e-4, 1e-3, None)])
    agents = {"plant": ("g", 1, 0, 9, 10), "near": ("g", 2, -3, -3), "far": ("g", 3, -1, -1)}
    result = pg.clear(
        market(agents, {"g": grid}, {"losses.model": "none", "market.fee_per_mwh": 1})
    )
    assert by_agent(result, "electrical_distance_pu") == approx(
        {"plant": 0.0175, "near": 0.01, "far": 0.04}
    )


def test_payment_changes():
    comparison = pg.compare(one_line("quadratic"))
    result = comparison.results["socialized"]
    plant = comparison.policies.set_index(["policy", "agent"]).loc["socialized", "plant"]
    # It sells the load its 50 MW and the load's half of the loss.
    assert plant.payment_change == approx(10 * result.losses_mw / 2)
    assert plant.payment_change_percent == approx(100 * plant.payment_change / 500)
