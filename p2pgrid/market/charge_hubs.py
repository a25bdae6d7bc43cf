"""The charges among peers as a small network, so that the model needs no variable for each pair.

Peers between whom a trade has the least measure, the base, form a hub. Hubs are joined by edges, so

    measure(i, j) = base + the length of the shortest path from i's hub to j's hub.

Flows along the edges then cost the same as the trades that they stand for. Such a network exists if
the measures are symmetric and meet the triangle inequality. On a radial grid under the rule
`distance`, the edges are the grid's lines.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, Ints, once_per
from p2pgrid.case.market import Market
from p2pgrid.market.charges import measures

# Measures that differ by less than this share of the largest are the same.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class HubNetwork:
    """A hub is known by the first of its agents."""

    base: float
    hub: Ints  # by agent
    ends: Ints  # 2 × edges, as hubs
    lengths: Floats  # by edge

    @property
    def has_edges(self) -> bool:
        return len(self.lengths) > 0


class _CliqueNetwork(NamedTuple):
    """The same within one clique, by the peers' positions in it."""

    hub: Ints
    ends: Ints
    lengths: Floats


@once_per
def hub_network(market: Market) -> HubNetwork | None:
    """None if the measures allow no such network. Without charges, each clique is one hub."""
    graph = market.graph
    if not (market.charges_trades and graph.cliques):
        hub = np.arange(graph.size)
        for peers in graph.cliques:
            hub[peers] = peers[0]
        return HubNetwork(0.0, hub, np.zeros((2, 0), dtype=np.int64), np.zeros(0))

    tables = [_measure_table(market, peers) for peers in graph.cliques]
    tolerance = ROUNDING * max(np.nanmax(table) for table in tables)
    if any(np.nanmax(np.abs(table - table.T)) > tolerance for table in tables):
        return None
    # The largest base gives the fewest hubs, but taking it off can break the triangle inequality.
    least_measure = float(min(np.nanmin(table) for table in tables))
    network = _with_base(market, tables, least_measure, tolerance)
    if network is None and least_measure != 0:
        network = _with_base(market, tables, 0.0, tolerance)
    return network


def _measure_table(market: Market, peers: Ints) -> Floats:
    """Peers × peers, with NaN on the diagonal."""
    one, other = np.nonzero(~np.eye(len(peers), dtype=bool))
    table = np.full((len(peers), len(peers)), np.nan)
    table[one, other] = measures(market)[market.graph.find(peers[one], peers[other])]
    return table


def _with_base(
    market: Market, tables: list[Floats], base: float, tolerance: float
) -> HubNetwork | None:
    hub = np.arange(market.graph.size)
    ends = []
    lengths = []
    for peers, table in zip(market.graph.cliques, tables, strict=True):
        network = _clique_network(np.nan_to_num(table - base), tolerance)
        if network is None:
            return None
        hub[peers] = peers[network.hub]
        ends.append(peers[network.ends])
        lengths.append(network.lengths)
    return HubNetwork(base, hub, np.hstack(ends), np.concatenate(lengths))


def _clique_network(distance: Floats, tolerance: float) -> _CliqueNetwork | None:
    """The fewest hubs and edges whose shortest paths give these distances between peers."""
    # A peer's hub is the first peer at no distance from it. Both must be as far from all others.
    hub = (distance <= tolerance).argmax(axis=1)
    if np.abs(distance - distance[np.ix_(hub, hub)]).max() > tolerance:
        return None
    hubs = np.unique(hub)
    direct = distance[np.ix_(hubs, hubs)]

    # The shortest path between each two hubs by way of a third.
    to_others = direct + np.diag(np.full(len(hubs), np.inf))
    detour = np.full(direct.shape, np.inf)
    for from_third in to_others:
        np.minimum(detour, from_third[:, None] + from_third, out=detour)
    if (detour < direct - tolerance).any():
        return None

    # Where a detour is as short, no edge is needed.
    edges = np.nonzero(np.triu(detour > direct + tolerance, 1))
    return _CliqueNetwork(hub, hubs[np.array(edges)], direct[edges])
