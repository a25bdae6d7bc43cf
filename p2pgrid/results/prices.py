"""Why a price is what it is: its parts, and the shadow prices of the limits that bind.

A bus's grid price is what 1 MW more load there costs, beyond the price of energy:

    grid price = congestion part + voltage part + loss part

The first two are the limits' shadow prices, times how much that load moves what they limit. Those
sensitivities are the lossless grid's (`grid/sensitivity.py`). The loss part is the remainder.
"""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, Ints, ratio, sum_by
from p2pgrid.case.grid import Lines
from p2pgrid.case.market import Market
from p2pgrid.case.system import System
from p2pgrid.grid.laws import GridState
from p2pgrid.grid.losses import loss_curves
from p2pgrid.grid.sensitivity import sensitivity
from p2pgrid.results.equilibrium import Equilibrium

# A limit is active within this share of a rating, or within so many pu of a voltage band's edge.
NEAR_LIMIT = 1e-6
# In MVA: what that share is taken of, for a line without a rating.
UNRATED_SCALE = 1e-3


def price_parts(
    market: Market, equilibrium: Equilibrium, state: GridState, rating_price: Floats
) -> dict[str, Floats]:
    grid_price = equilibrium.bus_grid_price
    congestion = _congestion_part(market, equilibrium, state, rating_price)
    voltage = _voltage_part(market.system, equilibrium)
    if _is_lossless(market):
        # Then a congested period's remainder cannot be due to losses.
        is_congested = congestion.any(axis=1, keepdims=True)
        congestion = np.where(is_congested, grid_price - voltage, 0)
    return {
        "congestion_part_per_mwh": congestion,
        "loss_part_per_mwh": grid_price - congestion - voltage,
        "voltage_part_per_mwh": voltage,
    }


def _congestion_part(
    market: Market, equilibrium: Equilibrium, state: GridState, rating_price: Floats
) -> Floats:
    system = market.system
    curves = loss_curves(market)
    on_flows = equilibrium.flow_price
    on_reactive_flows = equilibrium.reactive_flow_price
    on_angles = equilibrium.angle_price
    on_voltages = np.zeros(equilibrium.bus_grid_price.shape)

    # Those leave out the ratings at lines' ends. What an end carries depends on both flows and on
    # both voltages, so the chain rule puts a price on each of the four.
    at_ends = rating_price * state.rated_at_ends(curves)
    if at_ends.any():
        slopes = state.carried_slopes(curves)
        on_flows = on_flows + at_ends * slopes.active
        on_reactive_flows = on_reactive_flows + at_ends * slopes.reactive
        on_voltages += sum_by(system.lines.start, at_ends * slopes.start_vm, len(system.buses))
        on_voltages += sum_by(system.lines.end, at_ends * slopes.end_vm, len(system.buses))
        on_voltages = np.nan_to_num(on_voltages / _per_pu(system, equilibrium.voltage))

    if not (on_flows.any() or on_reactive_flows.any() or on_angles.any()):
        return np.zeros(on_voltages.shape)
    return sensitivity(system).load_prices(on_flows, on_reactive_flows, on_angles, on_voltages)[0]


def _voltage_part(system: System, equilibrium: Equilibrium) -> Floats:
    on_voltages = equilibrium.voltage_price
    at_buses = np.zeros(equilibrium.bus_grid_price.shape)
    if not on_voltages[:, system.has_free_voltage].any():
        return at_buses
    on_lines = np.zeros(equilibrium.flow_price.shape)
    return sensitivity(system).load_prices(on_lines, on_lines, at_buses, on_voltages)[0]


def _is_lossless(market: Market) -> bool:
    curves = loss_curves(market)
    return not (curves.is_lossy | curves.has_current).any()


def rating_prices(lines: Lines, equilibrium: Equilibrium, overload: Floats) -> Floats:
    """What 1 MVA more on each line's rating would save. Equal parallel lines share it equally."""
    is_full = overload >= -NEAR_LIMIT * np.nan_to_num(lines.rating, posinf=UNRATED_SCALE)
    price = equilibrium.rating_price * is_full

    # Equal lines state the same limit twice, so a solver may split their multiplier in any way.
    full = np.flatnonzero(is_full.any(axis=0))
    group = _groups_of_equals(lines, full)
    total = sum_by(group, price[:, full], len(full))[:, group]
    count = sum_by(group, is_full[:, full], len(full))[:, group]
    price[:, full] = ratio(total, count, is_full[:, full], 0)
    return price


def _groups_of_equals(lines: Lines, chosen: Ints) -> Ints:
    """A number for each chosen line, shared by lines with the same ends and the same data."""
    low_end, high_end = np.sort([lines.start, lines.end], axis=0)
    is_symmetric = (lines.tap == 1) & (lines.shift == 0) & (lines.min_flow == -lines.max_flow)
    direction = np.where(is_symmetric, -1, lines.start)
    design = np.array(
        [
            low_end, high_end, direction, lines.rating, lines.resistance, lines.reactance,
            lines.charging, lines.tap, lines.shift, lines.loss_share, lines.min_flow,
            lines.max_flow,
        ]
    )  # fmt: skip
    return np.unique(design[:, chosen], axis=1, return_inverse=True)[1].ravel()


def _per_pu(system: System, voltage: Floats) -> Floats:
    """How fast a grid model's variable for a voltage rises with that voltage."""
    exponent = system.per_bus("voltage_power")
    return exponent * voltage ** (exponent - 1)


def band_prices(system: System, equilibrium: Equilibrium) -> Floats:
    """What widening each bus's voltage band would save, per pu."""
    voltage = equilibrium.voltage
    per_pu = np.abs(equilibrium.voltage_price) * _per_pu(system, voltage)
    room = np.minimum(voltage - system.buses.min_vm, system.buses.max_vm - voltage)
    return np.where(system.has_free_voltage & (room < NEAR_LIMIT), per_pu, 0)
