"""Before a market is cleared: a plausible size for each line's flow, and a bound on the losses."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, Mask, sum_by
from p2pgrid.case.market import Assets, Market
from p2pgrid.case.no_load import no_load_of
from p2pgrid.grid.flows import transfer_flow


def plausible_flows(market: Market) -> Floats:
    """The larger flow of two dispatches that ignore the grid: merit order, and pro rata."""
    assets = market.assets
    system = market.system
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


def largest_flows(market: Market, asset_power: Floats) -> Floats:
    """Each line's flow if all assets sent this power to the reference bus, and all shunts theirs.

    On a radial grid no flow can be larger. On a meshed one, flows may cancel.
    """
    system = market.system
    flows = np.zeros(system.line_count)
    bus = market.agents.bus[market.assets.agent]
    shunts = np.abs(system.buses.susceptance) + np.abs(system.buses.stub_susceptance)
    for zone in system.zones:
        entry = zone.entry(len(system.buses))
        injections = sum_by(entry[bus], asset_power, len(zone.buses))
        injections += sum_by(entry, shunts, len(zone.buses))
        of_zone, _ = transfer_flow(zone.grid).solve(injections)
        flows[zone.lines] = np.abs(of_zone[: len(zone.lines)])
    return flows


def most_losses(market: Market) -> float:
    """The most MW that one exactly modelled feeder can lose; infinite for any other system.

    A line's current is at most the sum of those that the buses beyond it can draw.
    """
    system = market.system
    assets = market.assets
    if len(system.operators) != 1 or not system.has_limits:
        return np.inf
    grid = system.operators[0].grid
    buses = system.buses
    lines = system.lines
    if not (system.operators[0].traits.has_currents and grid.is_radial and len(grid.sources) == 1):
        return np.inf
    ranges = (assets.p_min, assets.p_max), (assets.q_min, assets.q_max)
    size = np.hypot(*(np.abs(limits).max(axis=0) for limits in ranges))
    power = sum_by(market.agents.bus[assets.agent], size, len(buses))
    current = power / np.maximum(buses.min_vm, system.operators[0].traits.least_vm)
    current += np.abs(buses.susceptance) * np.where(buses.susceptance != 0, buses.max_vm, 0)
    current[grid.root] = 0
    if not np.isfinite(current).all() or min(lines.resistance.min(), lines.reactance.min()) < 0:
        return np.inf
    # Either of two parallel lines may take nearly all of their current, and a tap may raise it.
    ends = np.sort(grid.busbar[[lines.start, lines.end]], axis=0)
    corridor = np.unique(ends, axis=1, return_inverse=True)[1].ravel()
    beyond = sum_by(corridor, np.abs(transfer_flow(grid).solve(current)[0]), len(lines))[corridor]
    return float(lines.resistance @ (beyond * np.maximum(lines.tap, 1 / lines.tap).prod()) ** 2)


def most_no_load(market: Market) -> float:
    """An upper bound on the no-load losses in MW, at any voltages within the limits."""
    no_load = no_load_of(market)
    system = market.system
    if not len(buses := no_load.buses):
        return 0.0
    band = system.buses.max_vm if system.has_limits else np.inf
    vm = np.where(system.has_free_voltage, band, np.where(system.has_voltage, system.source_vm, 1))
    most = np.abs(no_load.conductance[buses]) * vm[buses] ** 2 - no_load.metered[buses]
    return float(most.sum())


def _merit_order(assets: Assets, inside: Mask) -> Floats:
    low, high = (bound[inside] for bound in assets.finite_bounds)
    linear = assets.linear_cost[inside]
    curvature = 2 * assets.quadratic_cost[inside]

    def supply(price: float) -> Floats:
        return np.clip((price - linear) / np.maximum(curvature, 1e-100), low, high)

    cheap = (linear + curvature * low).min() - 1
    dear = (linear + curvature * high).max() + 1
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
