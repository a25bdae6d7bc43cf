"""Why a price is what it is: its parts, and the shadow prices of the limits that bind."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, ratio, sum_by
from p2pgrid.case.grid import Lines
from p2pgrid.case.market import Market
from p2pgrid.case.system import System
from p2pgrid.grid.losses import loss_curves
from p2pgrid.grid.sensitivity import sensitivity
from p2pgrid.results.equilibrium import Equilibrium


def price_parts(market: Market, equilibrium: Equilibrium) -> dict[str, Floats]:
    """Congestion and voltage act through the lossless grid; the rest is due to losses."""
    system, grid_price = market.system, equilibrium.bus_grid_price
    congestion, voltage = np.zeros((2, *grid_price.shape))
    on_flows = equilibrium.flow_price, equilibrium.reactive_flow_price, equilibrium.angle_price
    if any(prices.any() for prices in on_flows):
        congestion = sensitivity(system).load_prices(*on_flows, np.zeros(grid_price.shape))[0]
    if equilibrium.voltage_price[:, system.balances_reactive].any():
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


def rating_prices(lines: Lines, equilibrium: Equilibrium) -> Floats:
    """What 1 MVA more on each line's rating would save. Equal parallel lines share it equally."""
    is_full = np.hypot(equilibrium.flow, equilibrium.reactive_flow) >= lines.rating * (1 - 1e-6)
    price = np.hypot(equilibrium.flow_price, equilibrium.reactive_flow_price) * is_full
    full = np.flatnonzero(is_full.any(axis=0))
    ends = np.sort([lines.start, lines.end], axis=0)
    design = np.array([*ends, lines.resistance, lines.reactance, lines.rating])[:, full]
    twins = np.unique(design, axis=1, return_inverse=True)[1].ravel()
    total, count = (sum_by(twins, part[:, full], len(full))[:, twins] for part in (price, is_full))
    price[:, full] = ratio(total, count, is_full[:, full], 0)
    return price


def band_prices(system: System, equilibrium: Equilibrium) -> Floats:
    """What widening each bus's voltage band would save, per pu."""
    voltage, power = equilibrium.voltage, system.per_bus("voltage_power")
    per_pu = np.abs(equilibrium.voltage_price) * power * voltage ** (power - 1)
    room = np.minimum(voltage - system.buses.min_vm, system.buses.max_vm - voltage)
    return np.where(system.balances_reactive & (room < 1e-6), per_pu, 0)
