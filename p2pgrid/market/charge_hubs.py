"""The charges among peers as a small network, so that the model needs no variable for each pair.

Every trade pays a base, and on top of it the length of a way between two hubs. That gives the same
market if no detour is shorter than the direct way. On a radial grid, the ways are its lines.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Floats, Ints, once_per
from p2pgrid.case.market import Market
from p2pgrid.market.charges import measures

# Measures that differ by less than this share of the largest are the same.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Routes:
    base: float
    hub: Ints  # by agent: the first of the peers among whom a trade pays the base alone
    ends: Ints  # 2 × ways, as hubs
    lengths: Floats


@once_per
def peer_routes(market: Market) -> Routes | None:
    """None if the measures allow no such network."""
    graph = market.graph
    hub = np.arange(market.graph.size)
    for peers in graph.cliques:
        hub[peers] = peers[0]
    if not (market.charges_trades and graph.cliques):
        return Routes(0.0, hub, np.zeros((2, 0), dtype=np.int64), np.zeros(0))
    tables = []
    for peers in graph.cliques:
        one, other = np.nonzero(~np.eye(len(peers), dtype=bool))
        table = np.full((len(peers), len(peers)), np.nan)
        table[one, other] = measures(market)[graph.find(peers[one], peers[other])]
        tables.append(table)
    noise = ROUNDING * max(np.nanmax(table) for table in tables)
    if any(np.nanmax(np.abs(table - table.T)) > noise for table in tables):
        return None
    for base in dict.fromkeys([float(min(np.nanmin(table) for table in tables)), 0.0]):
        ends = []
        lengths = []
        for peers, table in zip(graph.cliques, tables, strict=True):
            if (network := _network(np.nan_to_num(table - base), noise)) is None:
                break
            hub[peers] = peers[network[0]]
            ends.append(peers[network[1]])
            lengths.append(network[2])
        else:
            return Routes(base, hub, np.hstack(ends), np.concatenate(lengths))
    return None


def _network(length: Floats, noise: float) -> tuple[Ints, Ints, Floats] | None:
    """Each peer's hub, and the ends and lengths of the ways that no detour can stand in for."""
    hub = (length <= noise).argmax(axis=1)
    if np.abs(length - length[np.ix_(hub, hub)]).max() > noise:
        return None
    hubs = np.unique(hub)
    direct = length[np.ix_(hubs, hubs)]
    steps = direct + np.diag(np.full(len(hubs), np.inf))
    detour = np.full(direct.shape, np.inf)
    for by_way_of in steps:
        np.minimum(detour, by_way_of[:, None] + by_way_of, out=detour)
    if (detour < direct - noise).any():
        return None
    ways = np.nonzero(np.triu(detour > direct + noise, 1))
    return hub, hubs[np.array(ways)], direct[ways]
