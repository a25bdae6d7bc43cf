"""Before a market is cleared: a plausible size for each line's flow, and a bound on the losses."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, Mask, sum_by
from p2pgrid.case.market import Assets, Market
from p2pgrid.case.no_load import no_load_of
from p2pgrid.grid.flows import transfer_flow

# A line with less than this flow, in MW, is idle.
IDLE_MW = 1e-9
# No line's plausible flow is below this share of the median flow on its zone's busy lines.
LEAST_SHARE = 0.1
# Halvings of the price range in the merit order, which leave about 1e-15 of it.
BISECTIONS = 50
# Stands in for a curvature of zero, so that an asset with a linear cost jumps between its bounds.
LEAST_CURVATURE = 1e-100


def plausible_flows(market: Market) -> Floats:
    """The larger flow of two dispatches that ignore the grid: merit order, and pro rata."""
    assets = market.assets
    system = market.system
    island = market.agents.island[assets.agent]
    dispatches = np.zeros((2, len(assets)))
    for label in np.unique(island):
        inside = island == label
        dispatches[0, inside] = _merit_order(assets, inside)
        dispatches[1, inside] = _pro_rata(assets, inside)

    flows = np.zeros(system.line_count)
    bus = market.agents.bus[assets.agent]
    for zone in system.zones:
        entry = zone.entry(len(system.buses))[bus]
        power_flow = transfer_flow(zone.grid)
        by_dispatch = []
        for power in dispatches:
            of_zone, _ = power_flow.solve(sum_by(entry, power, len(zone.buses)))
            by_dispatch.append(of_zone[: len(zone.lines)])
        largest = np.abs(by_dispatch).max(axis=0)
        # A line that both dispatches leave idle may still carry something.
        busy = largest[largest > IDLE_MW]
        floor = LEAST_SHARE * np.median(busy) if len(busy) else (np.median(market.capacity) or 1.0)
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
    if len(system.operators) != 1 or not system.has_limits:
        return np.inf
    operator = system.operators[0]
    grid = operator.grid
    lines = system.lines
    if not (operator.traits.has_currents and grid.is_radial and len(grid.sources) == 1):
        return np.inf
    bus_current = _most_bus_currents(market)
    if not np.isfinite(bus_current).all() or min(lines.resistance.min(), lines.reactance.min()) < 0:
        return np.inf
    line_current, _ = transfer_flow(grid).solve(bus_current)

    # Parallel lines form a corridor, and any one of them may take nearly all of its current.
    ends = np.sort(grid.busbar[[lines.start, lines.end]], axis=0)
    corridor = np.unique(ends, axis=1, return_inverse=True)[1].ravel()
    corridor_current = sum_by(corridor, np.abs(line_current), len(lines))
    # At worst, every tap in the feeder raises the current.
    tap_gain = np.maximum(lines.tap, 1 / lines.tap).prod()
    return float(lines.resistance @ (corridor_current[corridor] * tap_gain) ** 2)


def _most_bus_currents(market: Market) -> Floats:
    """The most current of each bus of a lone feeder, in MVA at 1 pu.

    Assets draw the most at the lowest voltage, and shunts at the highest.
    """
    assets = market.assets
    buses = market.system.buses
    operator = market.system.operators[0]
    most_active = np.abs([assets.p_min, assets.p_max]).max(axis=0)
    most_reactive = np.abs([assets.q_min, assets.q_max]).max(axis=0)
    most_apparent = np.hypot(most_active, most_reactive)
    power = sum_by(market.agents.bus[assets.agent], most_apparent, len(buses))
    current = power / np.maximum(buses.min_vm, operator.traits.least_vm)
    current += np.abs(buses.susceptance) * np.where(buses.susceptance != 0, buses.max_vm, 0)
    current[operator.grid.root] = 0
    return current


def most_no_load(market: Market) -> float:
    """An upper bound on the no-load losses in MW, at any voltages within the limits."""
    no_load = no_load_of(market)
    system = market.system
    buses = no_load.buses
    if not len(buses):
        return 0.0
    band = system.buses.max_vm if system.has_limits else np.inf
    fixed_vm = np.where(system.has_voltage, system.source_vm, 1)
    vm = np.where(system.has_free_voltage, band, fixed_vm)
    most = np.abs(no_load.conductance[buses]) * vm[buses] ** 2 - no_load.metered[buses]
    return float(most.sum())


def _merit_order(assets: Assets, inside: Mask) -> Floats:
    """The cheapest balanced dispatch of the assets `inside`, by bisection on the price."""
    low, high = (bound[inside] for bound in assets.finite_bounds)
    linear = assets.linear_cost[inside]
    curvature = 2 * assets.quadratic_cost[inside]

    def supply(price: float) -> Floats:
        return np.clip((price - linear) / np.maximum(curvature, LEAST_CURVATURE), low, high)

    cheap = (linear + curvature * low).min() - 1
    dear = (linear + curvature * high).max() + 1
    for _ in range(BISECTIONS):
        middle = (cheap + dear) / 2
        if supply(middle).sum() < 0:
            cheap = middle
        else:
            dear = middle
    return _balanced(supply(cheap), supply(dear))


def _pro_rata(assets: Assets, inside: Mask) -> Floats:
    """The balanced dispatch in which every asset is at the same share of its range."""
    low, high = (bound[inside] for bound in assets.finite_bounds)
    return _balanced(low, high)


def _balanced(low: Floats, high: Floats) -> Floats:
    """The point between two dispatches at which supply comes nearest to demand."""
    room = (high - low).sum()
    share = np.clip(-low.sum() / room, 0, 1) if room > 0 else 0.0
    return low + share * (high - low)
