"""The optimal trades with the least sum of squares, and their prices."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from p2pgrid.arrays import Floats, Ints, ratio
from p2pgrid.case.layouts import TradeGraph
from p2pgrid.case.market import Market


def free_trades(graph: TradeGraph, sold: Floats) -> Floats:
    """Without fees these are the currents in a network of unit resistors: one Laplacian solve.

    `sold` is periods × agents, and the result periods × directed trades.
    """
    once = graph.partnerships.agent < graph.partnerships.partner
    first, second = [graph.partnerships.agent[once]], [graph.partnerships.partner[once]]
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
    by_size = np.argsort(-np.abs(sold).sum(axis=0), kind="stable")
    grounded = by_size[np.unique(graph.component[by_size], return_index=True)[1]]
    free = np.setdiff1d(np.arange(size), grounded)
    inflow = np.pad(sold, ((0, 0), (0, len(graph.cliques))))
    potential = np.zeros(inflow.shape)
    potential[:, free] = splu(laplacian[free][:, free].tocsc()).solve(inflow[:, free].T).T
    return potential[:, graph.trades.agent] - potential[:, graph.trades.partner]


def netted_trades(graph: TradeGraph, on_partnerships: Floats, peer_trade: Floats) -> Floats:
    """One period's trades, from the partnerships' and each peer's net sale to its clique."""
    volumes = np.zeros(len(graph))
    volumes[graph.find(graph.partnerships.agent, graph.partnerships.partner)] = on_partnerships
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


def trade_prices(market: Market, energy_price: Floats) -> Floats:
    """Each trade's price, from each agent's price net of its grid price. Rows are periods.

    On a trade in use, the two agents' differ by exactly both fees. An idle trade has a range of
    prices; splitting the gap in proportion to the fees picks one in that range.
    """
    trades = market.graph.trades
    share: Floats | float = 0.5
    if market.collective is not None:
        # Where no fee decides, a member's trade with its manager has the manager's price.
        is_member = market.collective.manager[trades.agent] == trades.partner
        share += 0.5 * is_member - 0.5 * is_member[trades.reverse]
    mine, theirs = energy_price[:, trades.agent], energy_price[:, trades.partner]
    both = trades.fee + trades.fee[trades.reverse]
    return mine + ratio(trades.fee, both, both > 0, share) * (theirs - mine)
