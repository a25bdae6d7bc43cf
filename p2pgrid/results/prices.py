"""Why a price is what it is: its parts, and the shadow prices of the limits that bind."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, ratio, sum_by
from p2pgrid.case.grid import Lines
from p2pgrid.case.market import Market
from p2pgrid.case.system import System
from p2pgrid.grid.laws import GridState
from p2pgrid.grid.losses import loss_curves
from p2pgrid.grid.sensitivity import sensitivity
from p2pgrid.results.equilibrium import Equilibrium


def price_parts(
    market: Market, equilibrium: Equilibrium, state: GridState, rating_price: Floats
) -> dict[str, Floats]:
    """Congestion and voltage act through the lossless grid; the rest is due to losses."""
    system = market.system
    grid_price = equilibrium.bus_grid_price
    congestion, voltage = np.zeros((2, *grid_price.shape))
    on_flows = [equilibrium.flow_price, equilibrium.reactive_flow_price, equilibrium.angle_price]
    on_voltages = np.zeros(grid_price.shape)
    if (at_ends := rating_price * state.rated_at_ends(loss_curves(market))).any():
        slopes = state.carried_slopes(loss_curves(market))
        lines = system.lines
        on_flows[0] = on_flows[0] + at_ends * slopes.active
        on_flows[1] = on_flows[1] + at_ends * slopes.reactive
        for bus, slope in ((lines.start, slopes.start_vm), (lines.end, slopes.end_vm)):
            on_voltages += sum_by(bus, at_ends * slope, len(system.buses))
        on_voltages = np.nan_to_num(on_voltages / _per_pu(system, equilibrium.voltage))
    if any(prices.any() for prices in on_flows):
        congestion = sensitivity(system).load_prices(
            on_flows[0], on_flows[1], on_flows[2], on_voltages
        )[0]
    if equilibrium.voltage_price[:, system.has_free_voltage].any():
        no_flows = 0 * on_flows[0], 0 * on_flows[1], 0 * on_flows[2]
        voltage = sensitivity(system).load_prices(*no_flows, equilibrium.voltage_price)[0]
    if _is_lossless(market):
        congestion = np.where(congestion.any(axis=1, keepdims=True), grid_price - voltage, 0)
    return {
        "congestion_part_per_mwh": congestion,
        "loss_part_per_mwh": grid_price - congestion - voltage,
        "voltage_part_per_mwh": voltage,
    }


def _is_lossless(market: Market) -> bool:
    curves = loss_curves(market)
    return not (curves.is_lossy | curves.has_current).any()


def rating_prices(lines: Lines, equilibrium: Equilibrium, overload: Floats) -> Floats:
    """What 1 MVA more on each line's rating would save. Equal parallel lines share it equally."""
    is_full = overload >= -1e-6 * np.nan_to_num(lines.rating, posinf=1e-3)
    price = equilibrium.rating_price * is_full
    full = np.flatnonzero(is_full.any(axis=0))
    ends = np.sort([lines.start, lines.end], axis=0)
    is_alike_both_ways = (lines.tap == 1) & (lines.shift == 0) & (lines.min_flow == -lines.max_flow)
    design = np.array(
        [
            *(*ends, np.where(is_alike_both_ways, -1, lines.start), lines.rating),
            *(lines.resistance, lines.reactance, lines.charging, lines.tap, lines.shift),
            *(lines.loss_share, lines.min_flow, lines.max_flow),
        ]
    )[:, full]
    twins = np.unique(design, axis=1, return_inverse=True)[1].ravel()
    total, count = (sum_by(twins, part[:, full], len(full))[:, twins] for part in (price, is_full))
    price[:, full] = ratio(total, count, is_full[:, full], 0)
    return price


def _per_pu(system: System, voltage: Floats) -> Floats:
    """How fast a grid model's variable for a voltage rises with that voltage."""
    power = system.per_bus("voltage_power")
    return power * voltage ** (power - 1)


def band_prices(system: System, equilibrium: Equilibrium) -> Floats:
    """What widening each bus's voltage band would save, per pu."""
    voltage = equilibrium.voltage
    per_pu = np.abs(equilibrium.voltage_price) * _per_pu(system, voltage)
    room = np.minimum(voltage - system.buses.min_vm, system.buses.max_vm - voltage)
    return np.where(system.has_free_voltage & (room < 1e-6), per_pu, 0)
