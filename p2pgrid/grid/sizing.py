"""A plausible size for each line's flow, before the market is cleared."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, Mask, sum_by
from p2pgrid.case.market import Assets, Market
from p2pgrid.grid.flows import transfer_flow


def plausible_flows(market: Market) -> Floats:
    """The larger flow of two dispatches that ignore the grid: merit order, and pro rata."""
    assets, system = market.assets, market.system
    island = market.agents.island[assets.agent]
    dispatches = np.zeros((2, len(assets)))
    for label in np.unique(island):
        inside = island == label
        dispatches[:, inside] = _merit_order(assets, inside), _pro_rata(assets, inside)

    flows = np.zeros(system.line_count)
    bus = market.agents.bus[assets.agent]
    for zone in system.zones:
        entry = zone.entry(len(system.buses))[bus]
        solve = transfer_flow(zone.grid).solve
        cases = [solve(sum_by(entry, power, len(zone.buses)))[0] for power in dispatches]
        largest = np.abs(cases).max(axis=0)[: len(zone.lines)]
        # A line that both dispatches leave idle may still carry something.
        busy = largest[largest > 1e-9]
        floor = 0.1 * np.median(busy) if len(busy) else np.median(market.capacity) or 1.0
        flows[zone.lines] = np.maximum(largest, floor)
    return flows


def _merit_order(assets: Assets, inside: Mask) -> Floats:
    low, high = (bound[inside] for bound in assets.finite_bounds)
    linear, curvature = assets.linear_cost[inside], 2 * assets.quadratic_cost[inside]

    def supply(price: float) -> Floats:
        return np.clip((price - linear) / np.maximum(curvature, 1e-100), low, high)

    cheap, dear = (linear + curvature * low).min() - 1, (linear + curvature * high).max() + 1
    for _ in range(50):
        middle = (cheap + dear) / 2
        cheap, dear = (middle, dear) if supply(middle).sum() < 0 else (cheap, middle)
    return _balanced(supply(cheap), supply(dear))


def _pro_rata(assets: Assets, inside: Mask) -> Floats:
    low, high = (bound[inside] for bound in assets.finite_bounds)
    return _balanced(low, high)


def _balanced(low: Floats, high: Floats) -> Floats:
    """The point between two dispatches at which supply comes nearest to demand."""
    room = (high - low).sum()
    share = np.clip(-low.sum() / room, 0, 1) if room > 0 else 0.0
    return low + share * (high - low)
