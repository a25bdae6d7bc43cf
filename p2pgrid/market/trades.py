"""Which of the equally good trades to report, and their prices.

A clearing settles each agent's net sale. Many sets of trades give those at the least fees, and
`market.trade_rule` picks one from the net sales alone, so no form, solver or method can sway it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from p2pgrid.arrays import Floats, Ints, ratio
from p2pgrid.case import limits
from p2pgrid.case.layouts import TradeGraph
from p2pgrid.case.market import Market
from p2pgrid.case.timeline import Horizon
from p2pgrid.grid.usage import trade_distances
from p2pgrid.market.charges import are_even, measures, side_costs
from p2pgrid.market.min_cost_flow import cheapest_trades, incidence, largest_traders

# From the net sales of peers who may all trade, a table of what each sells to each.
PeerSales = Callable[[Floats], Floats]
# What both sides of each directed trade pay, as the first cost to keep least; empty if nothing.
Costs = list[Floats]


def choose_trades(market: Market, sold: Floats, rates: Floats | None = None) -> Floats:
    """`sold` is periods × agents, and the result periods × directed trades.

    `rates` are each period's rate of the network charge, if the market has one.
    """
    graph = market.graph
    rule = RULES[market.settings.market.trade_rule]
    if rates is None or not market.charges_trades:
        return rule(market, sold, _both_sides(graph, graph.trades.fee) if graph.has_fees else [])
    # Without fees, every rate above zero makes the same trades the cheapest.
    rates = rates if graph.has_fees else np.sign(rates)
    volumes = np.zeros((len(sold), len(graph)))
    for rate in np.unique(rates):
        costs = _both_sides(graph, graph.trades.fee + rate * measures(market) / 2)
        volumes[rates == rate] = rule(market, sold[rates == rate], costs)
    return volumes


def skips_pairs(market: Market) -> bool:
    """Whether the trades are many, and all follow pro rata from the net sales.

    Sums over them are then worked out from the agents' own figures, and not pair by pair.
    """
    graph = market.graph
    is_pro_rata = market.settings.market.trade_rule == "direct" and not len(graph.partnerships)
    if not is_pro_rata or (market.own_shares is not None and not market.own_shares.by_agent):
        return False
    if market.has_direct_supply:
        return len(graph) > limits.MOST_PAIRS_WITH_SUPPLIER and not market.charges_trades
    return len(graph) > limits.MOST_TRADE_ROWS and market.is_frictionless


def _direct(market: Market, sold: Floats, costs: Costs) -> Floats:
    """The least Σ|t|; then pro rata among peers who may all trade, and elsewhere the least Σt²."""
    graph = market.graph
    if _has_one_route(graph, costs):
        return _along_only_route(graph, sold, _pro_rata)
    volumes = cheapest_trades(graph, sold, [*costs, np.ones(len(graph))])
    for peers in _listed_cliques(graph, costs):
        _set_peer_trades(volumes, graph, peers, sold, _pro_rata)
    return volumes


def _least_squares(market: Market, sold: Floats, costs: Costs) -> Floats:
    graph = market.graph
    if _has_one_route(graph, costs):
        peers_pay = any(cost.any() for cost in _among_peers(graph, costs))
        return _along_only_route(graph, sold, _levelled if peers_pay else _spread)
    return cheapest_trades(graph, sold, costs) if costs else _currents(graph, sold)


def _least_distance(market: Market, sold: Floats, costs: Costs) -> Floats:
    distance = trade_distances(market)
    if not distance.any():
        return _least_squares(market, sold, costs)
    return cheapest_trades(market.graph, sold, [*costs, distance])


RULES = {"direct": _direct, "least_squares": _least_squares, "least_distance": _least_distance}


def _both_sides(graph: TradeGraph, by_side: Floats) -> Costs:
    return [by_side + by_side[graph.trades.reverse]] if by_side.any() else []


def _among_peers(graph: TradeGraph, costs: Costs) -> Iterator[Floats]:
    """For each clique, the costs of the trades within it."""
    for cost, peers in product(costs, graph.cliques):
        trades = graph.trades_of(peers)
        yield cost[trades[np.isin(graph.trades.partner[trades], peers)]]


def _has_one_route(graph: TradeGraph, costs: Costs) -> bool:
    """Whether the only loops are within cliques, in each of which all trades cost the same."""
    joins = len(graph.partnerships) // 2 + sum(len(peers) - 1 for peers in graph.cliques)
    is_forest = joins == graph.size - (graph.component.max() + 1)
    return is_forest and all(map(are_even, _among_peers(graph, costs)))


def _along_only_route(graph: TradeGraph, sold: Floats, peer_sales: PeerSales) -> Floats:
    """With a hub in place of each clique, the graph is a forest, and the balances fix its flows."""
    pairs = graph.partnerships
    once = np.flatnonzero(pairs.agent < pairs.partner)
    hubs = [np.full(len(peers), graph.size + k) for k, peers in enumerate(graph.cliques)]
    seller = np.concatenate([pairs.agent[once], *graph.cliques])
    buyer = np.concatenate([pairs.partner[once], *hubs])
    nodes = graph.size + len(hubs)
    balanced = np.setdiff1d(np.arange(nodes), largest_traders(graph, sold))
    balances = splu(incidence(seller, buyer, nodes)[balanced].tocsc())
    flows = balances.solve(np.pad(sold, ((0, 0), (0, len(hubs))))[:, balanced].T).T

    volumes = np.zeros((len(sold), len(graph)))
    to_peers = np.zeros(sold.shape)
    listed = graph.find(pairs.agent, pairs.partner)
    volumes[:, listed[once]] = flows[:, : len(once)]
    volumes[:, listed[pairs.reverse[once]]] = -flows[:, : len(once)]
    to_peers[:, seller[len(once) :]] = flows[:, len(once) :]
    for peers in graph.cliques:
        _set_peer_trades(volumes, graph, peers, to_peers, peer_sales)
    return volumes + 0.0  # which turns −0 into 0


def _listed_cliques(graph: TradeGraph, costs: Costs) -> list[Ints]:
    """Groups in which the listed partnerships join everyone to everyone, at one fee."""
    trades = graph.trades
    group = graph.component
    fee = sum(costs, np.zeros(len(trades)))
    is_open = np.ones(group.max() + 1, dtype=bool)
    is_open[group[graph.partner_count < np.bincount(group)[group] - 1]] = False
    dearest = np.zeros(len(is_open))
    np.maximum.at(dearest, group[trades.agent], fee)
    is_open[group[trades.agent[fee < dearest[group[trades.agent]]]]] = False
    return [np.flatnonzero(group == k) for k in np.flatnonzero(is_open & (np.bincount(group) > 2))]


def _set_peer_trades(
    volumes: Floats, graph: TradeGraph, peers: Ints, sold: Floats, peer_sales: PeerSales
) -> None:
    one, other = np.nonzero(~np.eye(len(peers), dtype=bool))
    positions = graph.find(peers[one], peers[other])
    for period, net_sales in enumerate(sold[:, peers]):
        volumes[period, positions] = peer_sales(net_sales)[one, other]


def _pro_rata(sold: Floats) -> Floats:
    """Each seller serves each buyer in proportion to that buyer's purchase."""
    sales = np.maximum(sold, 0)
    purchases = np.maximum(-sold, 0)
    table = np.outer(sales, purchases / (sales.sum() or 1))
    return table - table.T


def _spread(sold: Floats) -> Floats:
    """The least Σt² without a fee, which has everyone trade with everyone."""
    return (sold[:, None] - sold) / len(sold)


def _currents(graph: TradeGraph, sold: Floats) -> Floats:
    """Without fees, the least Σt² are the currents in a network of unit resistors."""
    trades = graph.trades
    ends = incidence(trades.agent, trades.partner, graph.size)
    laplacian = sparse.csr_array(ends @ ends.T / 2)  # each partnership is there twice
    free = np.setdiff1d(np.arange(graph.size), largest_traders(graph, sold))
    potential = np.zeros(sold.shape)
    potential[:, free] = splu(laplacian[free][:, free].tocsc()).solve(sold[:, free].T).T
    return potential[:, trades.agent] - potential[:, trades.partner]


def _levelled(sold: Floats) -> Floats:
    """The least Σt² with a fee: seller i sells max(0, level_i − level_j) to buyer j.

    The levels are found by turns, one side at a time, each turn exactly.
    """
    table = np.zeros((len(sold), len(sold)))
    sellers = np.flatnonzero(sold > 0)
    buyers = np.flatnonzero(sold < 0)
    if not len(sellers) or not len(buyers):
        return table
    supply = sold[sellers]
    demand = -sold[buyers] * supply.sum() / -sold[buyers].sum()
    buyer_level = np.zeros(len(buyers))
    for _ in range(100_000):
        seller_level = _water_level(buyer_level, supply)
        before = buyer_level
        buyer_level = -_water_level(-seller_level, demand)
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


def trade_prices(horizon: Horizon, energy_price: Floats) -> Floats:
    """Each trade's price, from each agent's price net of its grid price. Rows are periods.

    On a trade in use, the two agents' differ by exactly both costs. An idle trade has a range of
    prices; splitting the gap in proportion to the costs picks one in that range.
    """
    market = horizon.market
    costs = side_costs(horizon)
    trades = market.graph.trades
    share: Floats | float = 0.5
    if market.collective:
        # Where no fee decides, a member's trade with its manager has the manager's price.
        is_member = market.collective.manager[trades.agent] == trades.partner
        share += 0.5 * is_member - 0.5 * is_member[trades.reverse]
    mine = energy_price[:, trades.agent]
    theirs = energy_price[:, trades.partner]
    both = costs + costs[:, trades.reverse]
    return mine + ratio(costs, both, both > 0, share) * (theirs - mine)
