"""The parts of a nodal price, and the shadow prices of limits."""

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import REFERENCE, market, net, random_case
from pytest import approx

import p2pgrid as pg
from p2pgrid.results import prices

PARTS = [f"{name}_part_per_mwh" for name in ("energy", "congestion", "loss", "voltage")]
AGENTS = {"cheap": ("g", 1, 0, 99, 10), "dear": ("g", 3, 0, 99, 40), "load": ("g", 3, -60, -60)}


def triangle(rating=30, r=0.0):
    lines = [(1, 2, r, 1e-3, None), (2, 3, r, 1e-3, None), (1, 3, r, 1e-3, rating)]
    return market(AGENTS, {"g": net(lines)})


def test_congestion_in_a_triangle_by_hand():
    result = pg.clear(triangle())
    # Two thirds of a transfer take the full line, so 1 MVA more replaces 1.5 MW at a gain of 30.
    assert result.lines.shadow_price_per_mvah.tolist() == approx([0, 0, 45])
    assert result.buses[PARTS].to_numpy() == approx(
        np.array([[10, 0, 0, 0], [10, 15, 0, 0], [10, 30, 0, 0]])
    )


def test_with_losses_congestion_is_the_shadow_price_times_the_ptdf():
    result = pg.clear(triangle(r=3e-4))
    more, less = (pg.clear(triangle(30 + d, 3e-4)).total_cost for d in (1e-3, -1e-3))
    shadow = result.lines.shadow_price_per_mvah[2]
    assert shadow == approx((less - more) / 2e-3)
    assert result.buses.congestion_part_per_mwh.tolist() == approx([0, shadow / 3, 2 * shadow / 3])
    free = pg.clear(triangle(None, 3e-4)).buses
    assert not free[[PARTS[1], PARTS[3]]].to_numpy().any()
    assert free.loss_part_per_mwh[2] > 0.1


def test_a_users_limit_on_a_flow_counts_as_congestion():
    model = pg.build(triangle(None, 3e-4))
    model.cap = pyo.Constraint(expr=model.operator["g"].flow["line_2"] <= 30)
    expected = pg.clear(triangle(30, 3e-4)).buses[PARTS].to_numpy()
    assert pg.clear(model).buses[PARTS].to_numpy() == approx(expected)


@pytest.mark.parametrize("model", ["linear_ac", "branch_flow"])
def test_a_voltage_limit(model):
    def clear(lowest):
        grid = net([(1, 2, 1e-3, 1e-3, None), (2, 3, 1e-3, 1e-3, None)], band=(lowest, 1.1))
        return pg.clear(market(AGENTS, {"g": grid}), grid_model=model)

    buses = clear(0.95).buses
    shadow = (clear(0.95 + 1e-6).total_cost - clear(0.95 - 1e-6).total_cost) / 2e-6
    assert buses.shadow_price_per_pu.tolist() == approx([0, 0, shadow], rel=1e-5)
    # 1 MW lowers the far voltage by the resistance that it passes; in squares, by that over v.
    drop = np.array([0, 1e-3, 2e-3]) / (0.95 if model == "branch_flow" else 1)
    assert buses.voltage_part_per_mwh.tolist() == approx(shadow * drop, rel=1e-5)


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 6, 7])
def test_without_losses_the_limits_explain_the_whole_grid_price(seed, monkeypatch):
    case = random_case(seed, settings={"grids.east.max_angle_degree": 0.3})
    # As if there were losses, so that the remainder is reported, not folded into congestion.
    monkeypatch.setattr(prices, "_is_lossless", lambda market: False)
    buses = pg.clear(case, losses="none").buses
    assert buses.grid_price_per_mwh.abs().max() > 0.1
    assert buses.loss_part_per_mwh.abs().max() < 1e-6


def test_a_negotiation_finds_the_same_parts():
    central, negotiated = (how(REFERENCE / "p2p_socialized") for how in (pg.clear, pg.negotiate))
    assert (central.buses[PARTS].abs().max() > 0.1).all()
    np.testing.assert_allclose(negotiated.buses[PARTS], central.buses[PARTS], atol=0.02)
    np.testing.assert_allclose(central.buses[PARTS].sum(axis=1), central.buses.price_per_mwh)
