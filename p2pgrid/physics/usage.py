"""How much trades use lines: |TF(l, i) − TF(l, j)| of (8), and the distance of (14)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from p2pgrid.case.arrays import Floats, Ints
from p2pgrid.case.layouts import TradeGraph
from p2pgrid.case.market import Market
from p2pgrid.case.zones import Zone
from p2pgrid.physics.flows import NOISE, transfer_flow

# Distances are in per unit on this base, whatever base the grid's file used.
BASE_MVA = 100.0
# The most numbers held at once, so that trades × lines is never formed whole.
CHUNK = 2_000_000


@dataclass(frozen=True)
class Usage:
    """The trades that cross one zone. Those between the same two buses share a route."""

    zone: Zone
    trades: Ints
    route: Ints  # for each of `trades`
    ends: Ints  # 2 × routes, as rows of `factors`
    factors: Floats  # entry buses × the zone's lines

    def chunks(self) -> Iterator[tuple[Ints, Floats]]:
        """Some of the system's lines at a time, with each route's usage of them."""
        step = max(1, CHUNK // max(1, self.ends.shape[1]))
        for first in range(0, len(self.zone.lines), step):
            part = self.factors[:, first : first + step]
            usage = np.abs(part[self.ends[0]] - part[self.ends[1]])
            usage[usage < NOISE] = 0
            yield self.zone.lines[first : first + step], usage

    def weighted(self, per_line: Floats) -> Floats:
        """For each of `trades`, its usage summed over the lines with the given weights."""
        if not per_line[self.zone.lines].any():
            return np.zeros(len(self.trades))
        by_route = sum(usage @ per_line[lines] for lines, usage in self.chunks())
        return np.asarray(by_route)[self.route]


_known: WeakKeyDictionary[TradeGraph, list[Usage]] = WeakKeyDictionary()


def usages(market: Market) -> list[Usage]:
    if market.graph not in _known:  # the periods of a case share one graph
        _known[market.graph] = [_usage(market, z) for z in market.system.zones if len(z.lines)]
    return _known[market.graph]


def _usage(market: Market, zone: Zone) -> Usage:
    trades = market.graph.trades
    entry = zone.entry(len(market.system.buses))[market.agents.bus]
    buses, place = np.unique(entry, return_inverse=True)
    one, other = place[trades.agent], place[trades.partner]
    crossing = np.flatnonzero(one != other)
    pairs = np.minimum(one, other)[crossing] * len(buses) + np.maximum(one, other)[crossing]
    routes, route = np.unique(pairs, return_inverse=True)
    factors = transfer_flow(zone.grid).transfer_factors(buses)[: len(zone.lines)].T
    ends = np.array(np.divmod(routes, len(buses)))
    return Usage(zone, crossing, route, ends, np.ascontiguousarray(factors))


def trade_distances(market: Market) -> Floats:
    """Each directed trade's electrical distance, per unit on 100 MVA."""
    distance = np.zeros(len(market.graph))
    for usage in usages(market):
        distance[usage.trades] += usage.weighted(np.abs(market.system.lines.resistance) * BASE_MVA)
    return distance
