"""How much each peer's trades use the lines, summed over its partners without visiting the pairs.

With F for the transfer factors of `usage.py` and a weight w for each partner, peer i uses line l by

    U[l, i] = Σ_j w[j] · |F[l, i] − F[l, j]|.

Pair by pair that takes lines × peers² steps. Two kinds of line allow far fewer:

- A *cut* parts the grid in two, as every line of a radial feeder does. Its factor is some c for the
  buses beyond it, and zero for all others. So U is |c| times the weight on the other side.
- On a *loop*, the buses are sorted by their factors, and U follows from running sums.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, sum_by
from p2pgrid.case.layouts import TradeGraph
from p2pgrid.case.market import Market
from p2pgrid.case.zones import Zone
from p2pgrid.grid.flows import NOISE, transfer_flow
from p2pgrid.grid.usage import BASE_MVA, CHUNK, slices

# The most lines on loops × buses for which the sorted factors stay in memory: about 400 MB.
MOST_KEPT = 12_000_000
# What is left of a sum after taking away nearly all of it is rounding, below this share.
CANCELLED = 1e-12


class PeerUsage(Protocol):
    """U for some lines and one clique's peers, once for each row of weights."""

    @property
    def peers(self) -> Ints: ...

    @property
    def lines(self) -> Ints: ...

    def by_peer(self, per_line: Floats) -> Floats:
        """Rows × peers: U summed over the lines, with a weight for each of the system's lines."""

    def by_line(self, per_agent: Floats) -> Floats:
        """For each of `lines`: U summed over the rows and peers, with weights of rows × agents."""


def peer_usage(market: Market, partner_weights: Floats) -> Iterable[PeerUsage]:
    """U for some lines at a time. `partner_weights` is some rows × agents."""
    if market.graph not in _lines_by_graph:
        _lines_by_graph[market.graph] = _Lines(market)
    return _lines_by_graph[market.graph].usage(partner_weights)


def pro_rata_distances(market: Market, sold: Floats) -> Floats:
    """Each peer's mean distance to those on the other side, by their volume. Rows are periods."""
    distance = np.zeros(sold.shape)
    if not market.system.line_count:
        return distance
    resistance = np.abs(market.system.lines.resistance) * BASE_MVA
    for mean, net_sales in zip(distance, sold, strict=True):
        for usage in peer_usage(market, market.graph.shares_of_sides(net_sales)):
            to_sellers, to_buyers = usage.by_peer(resistance)
            mean[usage.peers] += np.where(net_sales[usage.peers] > 0, to_buyers, to_sellers)
    return distance


@dataclass(frozen=True, eq=False)
class _Clique:
    """One clique's peers, as one zone sees them."""

    zone: Zone
    peers: Ints
    buses: Ints  # at which they enter the zone
    bus_of_peer: Ints  # as positions among those

    def at_buses(self, per_agent: Floats) -> Floats:
        return sum_by(self.bus_of_peer, per_agent[:, self.peers], len(self.buses))

    def factors(self, lines: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Some of these lines of the zone at a time, with their factors as lines × buses."""
        grid = self.zone.grid
        for part in slices(len(lines), CHUNK // (len(self.zone.lines) + len(grid.buses))):
            yield lines[part], transfer_flow(grid).line_factors(lines[part])[self.buses].T.copy()


class _Lines:
    """A market's lines, sorted into cuts and loops for each clique and zone."""

    def __init__(self, market: Market) -> None:
        self.cuts: list[_Cuts] = []
        self.on_loops: list[tuple[_Clique, Ints]] = []
        system = market.system
        for zone in system.zones:
            entry = zone.entry(len(system.buses))[market.agents.bus]
            island_of_line = system.island[system.lines.start[zone.lines]]
            for peers in market.graph.cliques:
                reached = np.flatnonzero(island_of_line == market.agents.island[peers[0]])
                if len(reached):
                    buses, bus_of_peer = np.unique(entry[peers], return_inverse=True)
                    self._sort(_Clique(zone, peers, buses, bus_of_peer), reached)
        size = sum(len(lines) * len(clique.buses) for clique, lines in self.on_loops)
        self._kept_rankings = list(self._rankings()) if size <= MOST_KEPT else None
        self._answers: dict[bytes, list[PeerUsage]] = {}

    def _sort(self, clique: _Clique, lines: Ints) -> None:
        is_cut = []
        sizes = []
        beyond = []
        for _, factors in clique.factors(lines):
            sparse_factors = sparse.csr_array(factors)
            highest = factors.max(axis=1)
            value = np.where(highest > 0, highest, factors.min(axis=1))
            row = np.repeat(np.arange(len(factors)), np.diff(sparse_factors.indptr))
            differs = np.abs(sparse_factors.data - value[row]) > NOISE
            is_cut.append(np.bincount(row[differs], minlength=len(factors)) == 0)
            sizes.append(np.abs(value[is_cut[-1]]))
            beyond.append(sparse_factors[is_cut[-1]].astype(bool))
        cuts = np.concatenate(is_cut)
        sides = sparse.vstack(beyond, format="csr").astype(float)
        self.cuts.append(
            _Cuts(clique, clique.zone.lines[lines[cuts]], np.concatenate(sizes), sides)
        )
        self.on_loops.append((clique, lines[~cuts]))

    def _rankings(self) -> Iterator[_Ranking]:
        for clique, lines in self.on_loops:
            for part, factors in clique.factors(lines):
                order = np.argsort(factors, axis=1)
                steps = np.diff(np.take_along_axis(factors, order, axis=1), axis=1)
                steps[steps < NOISE] = 0
                yield _Ranking(clique, clique.zone.lines[part], order.astype(np.int32), steps)

    def usage(self, weights: Floats) -> Iterable[PeerUsage]:
        """Settling and checking ask for the same again and again, so two answers are kept."""
        of_cuts = [_CutUsage(cuts, *cuts.on_both_sides(weights)) for cuts in self.cuts]
        if self._kept_rankings is None:
            return chain(of_cuts, (ranking.usage(weights) for ranking in self._rankings()))
        key = weights.tobytes()
        of_loops = self._answers.pop(key, None)
        if of_loops is None:
            of_loops = [ranking.usage(weights) for ranking in self._kept_rankings]
        self._answers = dict([*self._answers.items()][-1:]) | {key: of_loops}
        return [*of_cuts, *of_loops]


# The periods of a case, and its variants with other numbers, share one graph.
_lines_by_graph: WeakKeyDictionary[TradeGraph, _Lines] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class _Cuts:
    clique: _Clique
    lines: Ints
    size: Floats  # |c|
    beyond: sparse.csr_array  # lines × buses: 1 where the factor is c

    def on_both_sides(self, per_agent: Floats) -> tuple[Floats, Floats]:
        """Rows × lines: the sum of some values beyond each cut, and on its near side."""
        at_buses = self.clique.at_buses(per_agent)
        far = (self.beyond @ at_buses.T).T
        near = at_buses.sum(axis=1, keepdims=True) - far
        # A line that nobody uses must come out at exactly zero.
        near[np.abs(near) <= CANCELLED * np.abs(at_buses).sum(axis=1, keepdims=True)] = 0
        return far, near


@dataclass(frozen=True, eq=False)
class _CutUsage:
    cuts: _Cuts
    # Rows × lines: the partners' weights on each side.
    far: Floats
    near: Floats

    @property
    def peers(self) -> Ints:
        return self.cuts.clique.peers

    @property
    def lines(self) -> Ints:
        return self.cuts.lines

    def by_peer(self, per_line: Floats) -> Floats:
        # A bus on the near side of every cut meets all the far weights. Each cut that it lies
        # beyond swaps that cut's far weight for its near one.
        weight = per_line[self.lines] * self.cuts.size
        from_near_side = self.far @ weight
        swaps = (self.cuts.beyond.T @ (weight * (self.near - self.far)).T).T
        return (from_near_side[:, None] + swaps)[:, self.cuts.clique.bus_of_peer]

    def by_line(self, per_agent: Floats) -> Floats:
        far, near = self.cuts.on_both_sides(per_agent)
        return self.cuts.size * (far * self.near + near * self.far).sum(axis=0)


@dataclass(frozen=True, eq=False)
class _Ranking:
    """For some lines on loops, the buses in the order of their factors."""

    clique: _Clique
    lines: Ints
    order: Ints  # lines × buses
    steps: Floats  # from each factor in that order to the next

    def usage(self, partner_weights: Floats) -> _LoopUsage:
        """Each step between neighbours counts for all the weight on its far side.

        Every term is positive, so a line that nobody uses sums to exactly zero.
        """
        weights = self.clique.at_buses(partner_weights)
        used = np.empty((len(weights), *self.order.shape))
        for of_row, weight in zip(used, weights, strict=True):
            in_order = weight[self.order]
            below = np.cumsum(in_order[:, :-1], axis=1)
            above = np.cumsum(in_order[:, :0:-1], axis=1)
            total = np.zeros(self.order.shape)
            np.cumsum(self.steps * below, axis=1, out=total[:, 1:])
            total[:, -2::-1] += np.cumsum(self.steps[:, ::-1] * above, axis=1)
            np.put_along_axis(of_row, self.order, total, axis=1)
        return _LoopUsage(self.clique, self.lines, used)


@dataclass(frozen=True, eq=False)
class _LoopUsage:
    clique: _Clique
    lines: Ints
    used: Floats  # U, as rows × lines × buses

    @property
    def peers(self) -> Ints:
        return self.clique.peers

    def by_peer(self, per_line: Floats) -> Floats:
        return (per_line[self.lines] @ self.used)[:, self.clique.bus_of_peer]

    def by_line(self, per_agent: Floats) -> Floats:
        return np.einsum("klb,kb->l", self.used, self.clique.at_buses(per_agent))
