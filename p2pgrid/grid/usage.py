"""How much trades use lines, after Moret, Tosatto, Baroche and Pinson.

A trade between buses i and j uses line l by |TF(l, i) − TF(l, j)|, as in their (8), where TF is the
power transfer distribution factor (PTDF). Weighted by resistance, that is their distance (14).

An array of trades × lines would not fit in memory for a large market. So usage is computed once for
each *route*, a pair of buses, and handed out in chunks.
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
        """The PTDF, as `buses` × the grid's lines. Only a small one is ever formed."""
        return np.ascontiguousarray(transfer_flow(self.zone.grid).transfer_factors(self.buses).T)

    def _by_lines(self) -> Iterator[tuple[Ints, Floats]]:
        """Some of the system's lines at a time, with their factors at each entry bus."""
        grid = self.zone.grid
        count = len(self.zone.lines)
        is_small = len(self.buses) * len(grid.lines) <= CHUNK
        step = LINES_AT_ONCE
        if not is_small:
            numbers_per_solve = count + len(grid.buses)
            step = max(1, min(LINES_AT_ONCE, CHUNK // numbers_per_solve))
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
                one, other = self.buses[self.ends[:, routes]]
                flows = transfer_flow(grid).transfer_factors(one, other)
                yield routes, self.zone.lines, np.abs(flows[:line_count].T)
            return
        for lines, factors in self._by_lines():
            for routes in slices(route_count, CHUNK // 8 // len(lines)):
                one, other = self.ends[:, routes]
                usage = np.abs(factors[one] - factors[other])
                usage[usage < NOISE] = 0
                yield routes, lines, usage

    def weighted(self, per_line: Floats) -> Floats:
        """For each of `trades`, its usage summed over the system's lines with the given weights.

        Weights of shape (lines,) give (trades,), and (periods, lines) gives (periods, trades).
        """
        weights = per_line[..., self.zone.lines]
        route_count = self.ends.shape[1]
        by_route = np.zeros((*per_line.shape[:-1], route_count))
        if not weights.any():
            return by_route[..., self.route]
        half_of_all_pairs = len(self.buses) ** 2 / 4
        routes_in_a_chunk = CHUNK / len(self.zone.lines)
        if weights.min() >= 0 and route_count > max(half_of_all_pairs, routes_in_a_chunk):
            self._add_over_all_pairs(by_route, per_line)
        else:
            for routes, lines, usage in self.chunks():
                by_route[..., routes] += (usage @ per_line[..., lines].T).T
        return by_route[..., self.route]

    def _add_over_all_pairs(self, by_route: Floats, per_line: Floats) -> None:
        """The fast way, where most pairs of buses are routes.

        With weights w ≥ 0, Σ w·|TF(l, i) − TF(l, j)| is the city-block distance between two rows of
        w·TF, and scipy has a compiled loop for that over all pairs.
        """
        from scipy.spatial.distance import pdist

        one, other = self.ends
        # Where the pair one < other stands in pdist's flattened upper triangle.
        pair = len(self.buses) * one - one * (one + 1) // 2 + other - one - 1
        for lines, factors in self._by_lines():
            for period in np.ndindex(per_line.shape[:-1]):
                distances = pdist(factors * per_line[period][lines], "cityblock")
                by_route[period] += distances[pair]


def slices(count: int, step: int) -> Iterator[slice]:
    """Slices that cover `count` items, `step` at a time, but at least one."""
    step = max(step, 1)
    return (slice(first, first + step) for first in range(0, count, step))


# The periods of a case, and its variants with other numbers, share one graph.
_usages: WeakKeyDictionary[TradeGraph, list[Usage]] = WeakKeyDictionary()
_supply_usages: WeakKeyDictionary[TradeGraph, list[Usage]] = WeakKeyDictionary()
_distances: WeakKeyDictionary[TradeGraph, Floats] = WeakKeyDictionary()


def usages(market: Market) -> list[Usage]:
    """The usage of each zone that has lines."""
    if market.graph not in _usages:
        zones = _zones_with_lines(market)
        _usages[market.graph] = [_trade_usage(market, zone) for zone in zones]
    return _usages[market.graph]


def supply_usages(market: Market) -> list[Usage]:
    """The same for each agent's way to the supplier, with agents in the place of trades."""
    if market.graph not in _supply_usages:
        zones = _zones_with_lines(market)
        _supply_usages[market.graph] = [_supply_usage(market, zone) for zone in zones]
    return _supply_usages[market.graph]


def _zones_with_lines(market: Market) -> list[Zone]:
    return [zone for zone in market.system.zones if len(zone.lines)]


def _trade_usage(market: Market, zone: Zone) -> Usage:
    trades = market.graph.trades
    entry = zone.entry(len(market.system.buses))[market.agents.bus]  # by agent
    # Only a trade with an end beyond the gate can cross, and in a feeder those are few.
    from_inside = market.graph.trades_of(np.flatnonzero(entry != zone.gate))
    own_entry = entry[trades.agent[from_inside]]
    partner_entry = entry[trades.partner[from_inside]]
    # The trades of agents at the gate were left out. Each is the reverse of one to the gate.
    from_gate = trades.reverse[from_inside[partner_entry == zone.gate]]
    crossing = np.append(from_inside[own_entry != partner_entry], from_gate)
    one = entry[trades.agent[crossing]]
    other = entry[trades.partner[crossing]]
    return _along_routes(zone, crossing, one, other)


def _supply_usage(market: Market, zone: Zone) -> Usage:
    entry = zone.entry(len(market.system.buses))
    agent_entry = entry[market.agents.bus]
    supplier_entry = entry[market.system.slack[0]]
    agents = np.flatnonzero(agent_entry != supplier_entry)
    return _along_routes(zone, agents, agent_entry[agents], np.full(len(agents), supplier_entry))


def _along_routes(zone: Zone, trades: Ints, one: Ints, other: Ints) -> Usage:
    """`one` and `other` are the buses at which each of the trades enters and leaves the zone."""
    buses = np.flatnonzero(np.bincount(np.append(one, other), minlength=1))
    one = np.searchsorted(buses, one)
    other = np.searchsorted(buses, other)
    # One number for each pair of buses, whichever way round, so that equal pairs can be found.
    pair_codes = np.minimum(one, other) * len(buses) + np.maximum(one, other)
    route_codes, route = np.unique(pair_codes, return_inverse=True)
    ends = np.array(np.divmod(route_codes, max(len(buses), 1)))
    return Usage(zone, trades, route, buses, ends)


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
