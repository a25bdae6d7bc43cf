"""How much trades use lines, after Moret, Tosatto, Baroche and Pinson.

A trade between buses i and j uses line l by |TF(l, i) − TF(l, j)|, as in their (8), where TF is the
power transfer distribution factor (PTDF). Weighted by resistance, that is their distance (14).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.layouts import TradeGraph
from p2pgrid.case.market import Market
from p2pgrid.case.zones import Zone
from p2pgrid.grid.flows import NOISE, transfer_flow

# Distances are in per unit on this base, whatever base the grid's file used.
BASE_MVA = 100.0
# The most numbers held at once, so that neither a large PTDF nor trades × lines is formed whole.
CHUNK = 1_000_000
LINES_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Usage:
    """The trades that cross one zone. Those between the same two buses share a route."""

    zone: Zone
    trades: Ints
    route: Ints  # the route of each of `trades`
    buses: Ints  # the buses at which the trades enter or leave the zone
    ends: Ints  # the two ends of each route (2 × routes), as positions among `buses`

    @cached_property
    def _factors(self) -> Floats:
        return np.ascontiguousarray(transfer_flow(self.zone.grid).transfer_factors(self.buses).T)

    def _by_lines(self) -> Iterator[tuple[Ints, Floats]]:
        """Some of the system's lines at a time, with their factors at each entry bus."""
        grid = self.zone.grid
        count = len(self.zone.lines)
        is_small = len(self.buses) * len(grid.lines) <= CHUNK
        size = count + len(grid.buses)
        step = max(1, LINES_AT_ONCE if is_small else min(LINES_AT_ONCE, CHUNK // size))
        for first in range(0, count, step):
            lines = np.arange(first, min(first + step, count))
            if is_small:
                yield self.zone.lines[lines], self._factors[:, lines]
            else:
                yield self.zone.lines[lines], transfer_flow(grid).line_factors(lines)[self.buses]

    def chunks(self) -> Iterator[tuple[slice, Ints, Floats]]:
        """Some routes and some of the system's lines at a time, with that part of their usage."""
        route_count = self.ends.shape[1]
        line_count = len(self.zone.lines)
        grid = self.zone.grid
        if route_count * line_count > CHUNK and route_count < line_count:
            # With fewer routes than lines, one solve per route is the least work.
            for routes in slices(route_count, CHUNK // (line_count + len(grid.buses))):
                flows = transfer_flow(grid).transfer_factors(*self.buses[self.ends[:, routes]])
                yield routes, self.zone.lines, np.abs(flows[:line_count].T)
            return
        for lines, factors in self._by_lines():
            for routes in slices(route_count, CHUNK // 8 // len(lines)):
                usage = np.abs(factors[self.ends[0, routes]] - factors[self.ends[1, routes]])
                usage[usage < NOISE] = 0
                yield routes, lines, usage

    def weighted(self, per_line: Floats) -> Floats:
        """For each of `trades`, its usage summed over the system's lines with the given weights.

        Weights of shape (lines,) give (trades,), and (periods, lines) gives (periods, trades).
        """
        weights = per_line[..., self.zone.lines]
        routes = self.ends.shape[1]
        buses = len(self.buses)
        by_route = np.zeros((*per_line.shape[:-1], routes))
        if not weights.any():
            return by_route[..., self.route]
        if weights.min() >= 0 and routes > max(buses**2 / 4, CHUNK / len(self.zone.lines)):
            # Nearly every pair of buses is a route, and scipy has a fast loop over all pairs.
            from scipy.spatial.distance import pdist

            one, other = self.ends
            pair = buses * one - one * (one + 1) // 2 + other - one - 1
            for lines, factors in self._by_lines():
                for period in np.ndindex(per_line.shape[:-1]):
                    by_route[period] += pdist(factors * per_line[period][lines], "cityblock")[pair]
        else:
            for chunk, lines, usage in self.chunks():
                by_route[..., chunk] += (usage @ per_line[..., lines].T).T
        return by_route[..., self.route]


def slices(count: int, step: int) -> Iterator[slice]:
    return (slice(first, first + max(step, 1)) for first in range(0, count, max(step, 1)))


# The periods of a case, and its variants with other numbers, share one graph.
_usages: WeakKeyDictionary[TradeGraph, list[Usage]] = WeakKeyDictionary()
_supply_usages: WeakKeyDictionary[TradeGraph, list[Usage]] = WeakKeyDictionary()
_distances: WeakKeyDictionary[TradeGraph, Floats] = WeakKeyDictionary()


def usages(market: Market) -> list[Usage]:
    """The usage of each zone that has lines."""
    if market.graph not in _usages:
        _usages[market.graph] = [_usage(market, z) for z in market.system.zones if len(z.lines)]
    return _usages[market.graph]


def _usage(market: Market, zone: Zone) -> Usage:
    graph = market.graph
    trades = market.graph.trades
    entry = zone.entry(len(market.system.buses))[market.agents.bus]
    # Only a trade with an end beyond the gate can cross, and in a feeder those are few.
    inside = graph.trades_of(np.flatnonzero(entry != zone.gate))
    from_gate = trades.reverse[inside[entry[trades.partner[inside]] == zone.gate]]
    crossing = np.append(
        inside[entry[trades.agent[inside]] != entry[trades.partner[inside]]], from_gate
    )
    one = entry[trades.agent[crossing]]
    other = entry[trades.partner[crossing]]
    return _along_routes(zone, crossing, one, other)


def supply_usages(market: Market) -> list[Usage]:
    """The same for each agent's way to the supplier, with agents in the place of trades."""
    if market.graph not in _supply_usages:
        system = market.system
        by_zone = []
        for zone in (zone for zone in system.zones if len(zone.lines)):
            entry = zone.entry(len(system.buses))
            one = entry[market.agents.bus]
            other = entry[system.slack[0]]
            agents = np.flatnonzero(one != other)
            by_zone.append(_along_routes(zone, agents, one[agents], np.full(len(agents), other)))
        _supply_usages[market.graph] = by_zone
    return _supply_usages[market.graph]


def _along_routes(zone: Zone, trades: Ints, one: Ints, other: Ints) -> Usage:
    """`one` and `other` are the buses at which each of the trades enters and leaves the zone."""
    buses = np.flatnonzero(np.bincount(np.append(one, other), minlength=1))
    one = np.searchsorted(buses, one)
    other = np.searchsorted(buses, other)
    pairs = np.minimum(one, other) * len(buses) + np.maximum(one, other)
    routes, route = np.unique(pairs, return_inverse=True)
    return Usage(zone, trades, route, buses, np.array(np.divmod(routes, max(len(buses), 1))))


def trade_distances(market: Market) -> Floats:
    """Each directed trade's electrical distance, per unit on 100 MVA."""
    if market.graph not in _distances:
        distance = np.zeros(len(market.graph))
        if usages(market):  # A market without a grid has no table of lines.
            resistance = np.abs(market.system.lines.resistance) * BASE_MVA
            for usage in usages(market):
                distance[usage.trades] += usage.weighted(resistance)
        distance.setflags(write=False)
        _distances[market.graph] = distance
    return _distances[market.graph]
