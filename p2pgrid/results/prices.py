"""Why a price is what it is: its parts, and the shadow prices of the limits that bind."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.case.market import Market
from p2pgrid.grid.losses import loss_curves
from p2pgrid.grid.sensitivity import sensitivity
from p2pgrid.results.equilibrium import Equilibrium


def price_parts(market: Market, found: Equilibrium, energy: Floats) -> dict[str, Floats]:
    """Congestion and voltage act through the lossless grid; the rest of τZ is due to losses."""
    congestion, voltage = np.zeros((2, len(energy)))
    on_flows = found.flow_price, found.reactive_flow_price, found.angle_price
    if any(prices.any() for prices in on_flows):
        congestion = sensitivity(market.system).load_prices(*on_flows, np.zeros(len(energy)))[0]
    if found.voltage_price[market.system.balances_reactive].any():
        none = 0 * found.flow, 0 * found.flow, 0 * found.angle_price
        voltage = sensitivity(market.system).load_prices(*none, found.voltage_price)[0]
    if _is_lossless(market) and congestion.any():
        congestion = found.bus_grid_price - voltage
    loss = found.bus_grid_price - congestion - voltage
    return {
        "energy_part_per_mwh": energy,
        "congestion_part_per_mwh": congestion,
        "loss_part_per_mwh": loss,
        "voltage_part_per_mwh": voltage,
    }


def _is_lossless(market: Market) -> bool:
    curves = loss_curves(market)
    return not (curves.is_lossy | curves.has_current).any()


def rating_prices(market: Market, found: Equilibrium) -> Floats:
    """What 1 MVA more on each line's rating would save. Equal parallel lines share it equally."""
    lines = market.system.lines
    is_full = np.hypot(found.flow, found.reactive_flow) >= lines.rating * (1 - 1e-6)
    price = np.hypot(found.flow_price, found.reactive_flow_price) * is_full
    full = np.flatnonzero(is_full)
    ends = np.sort([lines.start, lines.end], axis=0)
    design = np.array([*ends, lines.resistance, lines.reactance, lines.rating])[:, full]
    twins = np.unique(design, axis=1, return_inverse=True)[1].ravel()
    price[full] = sum_by(twins, price[full], len(full))[twins] / np.bincount(twins)[twins]
    return price


def band_prices(market: Market, found: Equilibrium) -> Floats:
    """What widening each bus's voltage band would save, per pu."""
    system = market.system
    per_pu = np.abs(found.voltage_price) * np.where(system.is_exact, 2 * found.voltage, 1)
    room = np.minimum(found.voltage - system.buses.min_vm, system.buses.max_vm - found.voltage)
    return np.where(system.balances_reactive & (room < 1e-6), per_pu, 0)
