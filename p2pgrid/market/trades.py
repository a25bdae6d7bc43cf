"""The optimal trades with the least sum of squares, and their prices."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.layouts import TradeGraph, Trades


def free_trades(graph: TradeGraph, sold: Floats) -> Floats:
    """Without fees these are the currents in a network of unit resistors: one Laplacian solve."""
    once = graph.links.agent < graph.links.partner
    first, second = [graph.links.agent[once]], [graph.links.partner[once]]
    weight = [np.ones(once.sum())]
    # A clique of n behaves as a star of n resistors of 1/n, which keeps the matrix sparse.
    for hub, peers in enumerate(graph.cliques, start=graph.size):
        first.append(peers)
        second.append(np.full(len(peers), hub))
        weight.append(np.full(len(peers), float(len(peers))))
    size = graph.size + len(graph.cliques)
    edges = sparse.csr_array(
        (np.concatenate(weight), (np.concatenate(first), np.concatenate(second))),
        shape=(size, size),
    )
    edges = edges + edges.T
    laplacian = sparse.csr_array(sparse.diags_array(edges.sum(axis=1)) - edges)

    # Grounding each group at its largest trader leaves rounding where it matters least.
    by_size = np.argsort(-np.abs(sold), kind="stable")
    grounded = by_size[np.unique(graph.component[by_size], return_index=True)[1]]
    free = np.setdiff1d(np.arange(size), grounded)
    potential = np.zeros(size)
    potential[free] = spsolve(
        laplacian[free][:, free], np.append(sold, np.zeros(len(graph.cliques)))[free]
    )
    return potential[graph.trades.agent] - potential[graph.trades.partner]


def netted_trades(graph: TradeGraph, on_links: Floats, peer_trade: Floats) -> Floats:
    """All trades, from those on the links and each peer's net sale to its clique."""
    volumes = np.zeros(len(graph))
    volumes[graph.find(graph.links.agent, graph.links.partner)] = on_links
    for peers in graph.cliques:
        sold = peer_trade[peers]
        table = _direct_sales(sold) if graph.peer_fee else (sold[:, None] - sold) / len(peers)
        one, other = np.nonzero(~np.eye(len(peers), dtype=bool))
        volumes[graph.find(peers[one], peers[other])] = table[one, other]
    return volumes


def _direct_sales(sold: Floats) -> Floats:
    """With a fee nobody resells, so seller i sells max(0, level_i − level_j) to buyer j.

    The levels are found by turns, one side at a time, each turn exactly.
    """
    table = np.zeros((len(sold), len(sold)))
    sellers, buyers = np.flatnonzero(sold > 0), np.flatnonzero(sold < 0)
    if not len(sellers) or not len(buyers):
        return table
    supply = sold[sellers]
    demand = -sold[buyers] * supply.sum() / -sold[buyers].sum()
    buyer_level = np.zeros(len(buyers))
    for _ in range(100_000):
        seller_level = _water_level(buyer_level, supply)
        before, buyer_level = buyer_level, -_water_level(-seller_level, demand)
        if np.abs(buyer_level - before).max() * len(buyers) <= 1e-13 * len(sold) * supply.max():
            break
    table[np.ix_(sellers, buyers)] = np.maximum(seller_level[:, None] - buyer_level, 0)
    return table - table.T


def _water_level(floors: Floats, volumes: Floats) -> Floats:
    """For each volume, the level at which the depths above the floors add up to it."""
    floors = np.sort(floors)
    below = np.cumsum(floors)
    covered: Ints = np.searchsorted(
        floors * np.arange(1, len(floors) + 1) - below, volumes, side="right"
    )
    covered = np.maximum(covered, 1)
    return (volumes + below[covered - 1]) / covered


def trade_prices(trades: Trades, energy_price: Floats) -> Floats:
    """τT from each agent's price net of its grid price.

    On a trade in use, the two differ by exactly both fees. An idle trade has a range of prices;
    splitting the gap in proportion to the fees picks one in that range.
    """
    own, other = energy_price[trades.agent], energy_price[trades.partner]
    both = trades.fee + trades.fee[trades.reverse]
    share = np.divide(trades.fee, both, out=np.full(len(trades), 0.5), where=both > 0)
    return own + share * (other - own)
