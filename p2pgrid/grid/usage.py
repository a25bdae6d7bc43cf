"""How much trades use lines: |TF(l, i) − TF(l, j)| of (8), and the distance of (14)."""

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


@dataclass(frozen=True, eq=False)
class Usage:
    """The trades that cross one zone. Those between the same two buses share a route."""

    zone: Zone
    trades: Ints
    route: Ints  # for each of `trades`
    buses: Ints  # where they enter
    ends: Ints  # 2 × routes, as positions among `buses`

    @cached_property
    def _factors(self) -> Floats:
        return np.ascontiguousarray(transfer_flow(self.zone.grid).transfer_factors(self.buses).T)

    def _by_lines(self, most: int) -> Iterator[tuple[Ints, Floats]]:
        """Some of the system's lines at a time, with their factors at each entry bus."""
        grid, count = self.zone.grid, len(self.zone.lines)
        is_small = len(self.buses) * len(grid.lines) <= CHUNK
        step = max(1, most if is_small else min(most, CHUNK // (count + len(grid.buses))))
        for first in range(0, count, step):
            own = np.arange(first, min(first + step, count))
            part = (
                self._factors[:, own]
                if is_small
                else transfer_flow(grid).line_factors(own)[self.buses]
            )
            yield self.zone.lines[own], part

    def chunks(self) -> Iterator[tuple[slice, Ints, Floats]]:
        """Some routes and some of the system's lines at a time, with that part of their usage."""
        routes, count, grid = self.ends.shape[1], len(self.zone.lines), self.zone.grid
        if routes * count > CHUNK and routes < count:  # one solve per route is then the fewest
            step = max(1, CHUNK // (count + len(grid.buses)))
            for own in (slice(first, first + step) for first in range(0, routes, step)):
                flows = transfer_flow(grid).transfer_factors(*self.buses[self.ends[:, own]])
                yield own, self.zone.lines, np.abs(flows[:count].T)
            return
        for lines, part in self._by_lines(256):
            step = max(1, CHUNK // 8 // len(lines))
            for own in (slice(first, first + step) for first in range(0, routes, step)):
                usage = np.abs(part[self.ends[0, own]] - part[self.ends[1, own]])
                usage[usage < NOISE] = 0
                yield own, lines, usage

    def weighted(self, per_line: Floats) -> Floats:
        """For each of `trades`, its usage summed over the lines with the given weights."""
        by_route, own, count = (
            np.zeros(self.ends.shape[1]),
            per_line[self.zone.lines],
            len(self.buses),
        )
        if own.min() >= 0 and own.any() and len(by_route) > max(count**2 / 4, CHUNK / len(own)):
            # Nearly every pair of buses is a route, and scipy has a fast loop for that.
            from scipy.spatial.distance import pdist

            pairs = sum(
                pdist(part * per_line[lines], "cityblock") for lines, part in self._by_lines(256)
            )
            one, other = self.ends
            by_route = np.asarray(pairs)[count * one - one * (one + 1) // 2 + other - one - 1]
        elif own.any():
            for routes, lines, usage in self.chunks():
                by_route[routes] += usage @ per_line[lines]
        return by_route[self.route]


# The periods of a case, and its variants with other numbers, share one graph.
_known: WeakKeyDictionary[TradeGraph, list[Usage]] = WeakKeyDictionary()
_distances: WeakKeyDictionary[TradeGraph, Floats] = WeakKeyDictionary()


def usages(market: Market) -> list[Usage]:
    if market.graph not in _known:
        _known[market.graph] = [_usage(market, z) for z in market.system.zones if len(z.lines)]
    return _known[market.graph]


def _usage(market: Market, zone: Zone) -> Usage:
    graph, trades = market.graph, market.graph.trades
    entry = zone.entry(len(market.system.buses))[market.agents.bus]
    # Only a trade with an end beyond the gate can cross, and in a feeder those are few.
    inside = graph.trades_of(np.flatnonzero(entry != zone.gate))
    from_gate = trades.reverse[inside[entry[trades.partner[inside]] == zone.gate]]
    crossing = np.append(
        inside[entry[trades.agent[inside]] != entry[trades.partner[inside]]], from_gate
    )
    one, other = entry[trades.agent[crossing]], entry[trades.partner[crossing]]
    buses = np.flatnonzero(np.bincount(one, minlength=1))
    one, other = np.searchsorted(buses, one), np.searchsorted(buses, other)
    pairs = np.minimum(one, other) * len(buses) + np.maximum(one, other)
    routes, route = np.unique(pairs, return_inverse=True)
    return Usage(zone, crossing, route, buses, np.array(np.divmod(routes, max(len(buses), 1))))


def trade_distances(market: Market) -> Floats:
    """Each directed trade's electrical distance, per unit on 100 MVA."""
    if market.graph not in _distances:
        distance = np.zeros(len(market.graph))
        resistance = (
            np.abs(market.system.lines.resistance) * BASE_MVA if usages(market) else distance
        )
        for usage in usages(market):
            distance[usage.trades] += usage.weighted(resistance)
        distance.setflags(write=False)
        _distances[market.graph] = distance
    return _distances[market.graph]
