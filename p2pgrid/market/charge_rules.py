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
            is_charged = system.lines.listed & (system.operator_of_line == operator)
            used = usage.weighted(1.0 * is_charged)
            parts += sparse.csr_array((used, (usage.trades, np.full(len(used), operator))), shape)
    return parts


def _by_zones(market: Market) -> sparse.csr_array:
    """One for each zone on the path of least impedance. A grid without zones is one."""
    system = market.system
    trades = market.graph.trades
    bus_count = len(system.buses)
    # A zone is a pair of an operator and one of its tariff zones.
    (operator_of_zone, _), zone_of_bus = np.unique(
        [system.operator_of_bus, system.buses.tariff_zone], axis=1, return_inverse=True
    )
    # Both directions of a trade take the same path, even where two are equally short.
    ends = np.sort([market.agents.bus[trades.agent], market.agents.bus[trades.partner]], axis=0)
    # Trades between the same two buses share a path, which is known by one number.
    paths, path_of_trade = np.unique(ends[0] * bus_count + ends[1], return_inverse=True)
    first, last = np.divmod(paths, bus_count)
    crossed = _zones_crossed(system, zone_of_bus.ravel(), first, last)
    to_operators = sparse.eye_array(len(market.operators), format="csr")[operator_of_zone]
    return (crossed @ to_operators)[path_of_trade]


def _impedance_graph(system: System) -> sparse.csr_array:
    """Buses × buses: the impedance of each line and boundary, above the diagonal."""
    lines = system.lines
    ends = np.sort(np.hstack([[lines.start, lines.end], system.boundary_buses]), axis=0)
    impedance = np.hypot(lines.resistance, lines.reactance) * ~lines.is_hvdc
    impedance = np.pad(impedance, (0, ends.shape[1] - len(impedance))) + NO_IMPEDANCE
    # Entries in the same place are added up, so lines in parallel are entered as admittances.
    count = len(system.buses)
    graph = sparse.csr_array((1 / impedance, tuple(ends)), shape=(count, count))
    graph.data = 1 / graph.data
    return graph


def _zones_crossed(system: System, zone: Ints, first: Ints, last: Ints) -> sparse.csr_array:
    """Paths × zones: 1 for each zone on the shortest path from the bus `first` to `last`."""
    graph = _impedance_graph(system)
    paths = [np.arange(len(first))]
    zones = [zone[last]]
    all_sources = np.unique(first)
    for start in range(0, len(all_sources), SOURCES_AT_ONCE):
        sources = all_sources[start : start + SOURCES_AT_ONCE]
        _, predecessor = dijkstra(graph, directed=False, indices=sources, return_predecessors=True)
        # Walk all their paths backwards at once, a bus at a time, and note each zone entered.
        walking = np.flatnonzero(np.isin(first, sources))
        source = np.searchsorted(sources, first[walking])
        bus = last[walking]
        while len(walking):
            next_bus = predecessor[source, bus]
            goes_on = next_bus >= 0
            enters_zone = goes_on & (zone[next_bus.clip(0)] != zone[bus])
            paths.append(walking[enters_zone])
            zones.append(zone[next_bus[enters_zone]])
            walking = walking[goes_on]
            source = source[goes_on]
            bus = next_bus[goes_on]
    rows = np.concatenate(paths)
    columns = np.concatenate(zones)
    visits = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(first), zone.max() + 1))
    return visits.sign()


FLAT = ChargeRule(to_own_operators, needs_grid=False)
DISTANCE = ChargeRule(_by_distance)
ZONAL = ChargeRule(_by_zones)
