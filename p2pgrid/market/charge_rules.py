"""The rules for network charges. Each gives a trade's measure, and says who is paid for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.market import Market
from p2pgrid.case.system import System
from p2pgrid.grid.usage import usages

# A path's length counts this much for a boundary, a switch or an HVDC line, in pu on 1 MVA.
NO_IMPEDANCE = 1e-14
# Shortest paths are worked out from so many buses at a time.
SOURCES_AT_ONCE = 200


@dataclass(frozen=True)
class ChargeRule:
    # Directed trades × operators: the parts of each trade's measure, by who is paid for them.
    parts: Callable[[Market], sparse.csr_array]
    needs_grid: bool = True


def to_own_operators(market: Market, measures: Floats | float = 1.0) -> sparse.csr_array:
    """Each side pays its own operator. Without a grid, there is one column for the whole."""
    count = len(market.graph)
    operator = np.maximum(market.agents.operator[market.graph.trades.agent], 0)
    entries = np.broadcast_to(measures, count), (np.arange(count), operator)
    return sparse.csr_array(entries, shape=(count, max(len(market.operators), 1)))


def _by_distance(market: Market) -> sparse.csr_array:
    """Σ|PTDF_i − PTDF_j| over each operator's lines. Closed switches are no lines."""
    system = market.system
    shape = (len(market.graph), len(market.operators))
    parts = sparse.csr_array(shape)
    for usage in usages(market):
        for operator in np.unique(system.operator_of_line[usage.zone.lines]):
            used = usage.weighted(
                1.0 * (system.lines.listed & (system.operator_of_line == operator))
            )
            parts += sparse.csr_array((used, (usage.trades, np.full(len(used), operator))), shape)
    return parts


def _by_zones(market: Market) -> sparse.csr_array:
    """One for each zone on the path of least impedance. A grid without zones is one."""
    system = market.system
    trades = market.graph.trades
    count = len(market.system.buses)
    zones, zone_of_bus = np.unique(
        [system.operator_of_bus, system.buses.tariff_zone], axis=1, return_inverse=True
    )
    # Both directions of a trade take the same path, even where two are equally short.
    ends = np.sort([market.agents.bus[trades.agent], market.agents.bus[trades.partner]], axis=0)
    routes, route = np.unique(ends[0] * count + ends[1], return_inverse=True)
    crossed = _zones_crossed(system, zone_of_bus.ravel(), *np.divmod(routes, count))
    owner = sparse.eye_array(len(market.operators), format="csr")[zones[0]]
    return (crossed @ owner)[route]


def _zones_crossed(system: System, zone: Ints, first: Ints, last: Ints) -> sparse.csr_array:
    """Routes × zones: 1 for each zone that the route touches."""
    lines = system.lines
    count = len(system.buses)
    length = np.hypot(lines.resistance, lines.reactance) * ~lines.is_hvdc
    ends = np.sort(np.hstack([[lines.start, lines.end], system.boundary_buses]), axis=0)
    length = np.pad(length, (0, ends.shape[1] - len(length))) + NO_IMPEDANCE
    # Lines in parallel count as one, with their joint impedance.
    graph = sparse.csr_array((1 / length, tuple(ends)), shape=(count, count))
    graph.data = 1 / graph.data
    routes = [np.arange(len(first))]
    zones = [zone[last]]
    sources = np.unique(first)
    for start in range(0, len(sources), SOURCES_AT_ONCE):
        some = sources[start : start + SOURCES_AT_ONCE]
        before = dijkstra(graph, directed=False, indices=some, return_predecessors=True)[1]
        walking = np.flatnonzero(np.isin(first, some))
        source = np.searchsorted(some, first[walking])
        bus = last[walking]
        while len(walking):
            step = before[source, bus]
            is_new = (step >= 0) & (zone[step.clip(0)] != zone[bus])
            routes.append(walking[is_new])
            zones.append(zone[step[is_new]])
            walking = walking[step >= 0]
            source = source[step >= 0]
            bus = step[step >= 0]
    entries = np.concatenate(routes), np.concatenate(zones)
    return sparse.csr_array(
        (np.ones(len(entries[0])), entries), (len(first), zone.max() + 1)
    ).sign()


FLAT = ChargeRule(to_own_operators, needs_grid=False)
DISTANCE = ChargeRule(_by_distance)
ZONAL = ChargeRule(_by_zones)
