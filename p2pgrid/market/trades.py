"""Which of the equally good trades to report, and their prices.

A clearing settles each agent's net sale. Many sets of trades give those at the least fees, and
`market.trade_rule` picks one from the net sales alone, so no form, solver or method can sway it.

Among the cheapest trades t, the rules take

    direct            the least Σ|t|; then pro rata within a clique, and elsewhere the least Σt²
    least_squares     the least Σt²
    least_distance    the least Σ (electrical distance)·|t|, and then the least Σt²

A new rule goes into `RULES` here, and its name into `choices.TRADE_RULES`.

In general that is a minimum-cost flow (`min_cost_flow.py`). But most trade graphs are trees of
cliques, which are groups in which all may trade with all. There the balances fix all trades but
those within cliques, which `peer_sales.py` gives. A graph holds its cliques apart from its listed
`partnerships`.
"""

from __future__ import annotations

from collections.abc import Iterator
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
from p2pgrid.market.peer_sales import (
    PeerSales,
    least_squares_with_fee,
    least_squares_without_fee,
    pro_rata,
)

# The costs to minimise in turn, each per MWh of every directed trade and none below zero. Empty if
# trade is free.
Costs = list[Floats]


def choose_trades(market: Market, sold: Floats, rates: Floats | None = None) -> Floats:
    """`sold` is periods × agents, and the result periods × directed trades.

    `rates` are each period's rate of the network charge, if the market has one.
    """
    graph = market.graph
    rule = RULES[market.settings.market.trade_rule]
    if rates is None or not market.charges_trades:
        costs = _both_sides(graph, graph.trades.fee) if graph.has_fees else []
        return rule(market, sold, costs)
    # Without fees, every rate above zero makes the same trades the cheapest.
    if not graph.has_fees:
        rates = np.sign(rates)
    volumes = np.zeros((len(sold), len(graph)))
    for rate in np.unique(rates):
        costs = _both_sides(graph, graph.trades.fee + rate * measures(market) / 2)
        periods = rates == rate
        volumes[periods] = rule(market, sold[periods], costs)
    return volumes


def skips_pairs(market: Market) -> bool:
    """Whether the trades are many, and all follow pro rata from the net sales.

    Sums over them are then worked out from the agents' own figures, and not pair by pair.
    """
    graph = market.graph
    is_pro_rata = market.settings.market.trade_rule == "direct" and not len(graph.partnerships)
    has_shares_by_trade = market.own_shares is not None and not market.own_shares.by_agent
    if not is_pro_rata or has_shares_by_trade:
        return False
    if market.has_direct_supply:
        return len(graph) > limits.MOST_PAIRS_WITH_SUPPLIER and not market.charges_trades
    return len(graph) > limits.MOST_TRADE_ROWS and market.is_frictionless


def _direct(market: Market, sold: Floats, costs: Costs) -> Floats:
    graph = market.graph
    if _is_tree_of_cliques(graph, costs):
        return _along_tree(graph, sold, pro_rata)
    per_mwh_traded = np.ones(len(graph))
    volumes = cheapest_trades(graph, sold, [*costs, per_mwh_traded])
    for peers in _listed_cliques(graph, costs):
        _set_peer_trades(volumes, graph, peers, sold, pro_rata)
    return volumes


def _least_squares(market: Market, sold: Floats, costs: Costs) -> Floats:
    graph = market.graph
    if _is_tree_of_cliques(graph, costs):
        peers_pay = any(cost.any() for cost in _among_peers(graph, costs))
        peer_sales = least_squares_with_fee if peers_pay else least_squares_without_fee
        return _along_tree(graph, sold, peer_sales)
    return cheapest_trades(graph, sold, costs) if costs else _currents(graph, sold)


def _least_distance(market: Market, sold: Floats, costs: Costs) -> Floats:
    distance = trade_distances(market)
    if not distance.any():
        return _least_squares(market, sold, costs)
    return cheapest_trades(market.graph, sold, [*costs, distance])


RULES = {"direct": _direct, "least_squares": _least_squares, "least_distance": _least_distance}


def _both_sides(graph: TradeGraph, by_side: Floats) -> Costs:
    """The cost of each trade to both of its agents together, unless all trades are free."""
    return [by_side + by_side[graph.trades.reverse]] if by_side.any() else []


def _among_peers(graph: TradeGraph, costs: Costs) -> Iterator[Floats]:
    """For each clique, the costs of the trades within it."""
    for cost, peers in product(costs, graph.cliques):
        trades = graph.trades_of(peers)
        yield cost[trades[np.isin(graph.trades.partner[trades], peers)]]


def _is_tree_of_cliques(graph: TradeGraph, costs: Costs) -> bool:
    """Whether the only loops are within cliques, in each of which all trades cost the same."""
    # A clique counts as the tree that would join its peers.
    edge_count = len(graph.partnerships) // 2 + sum(len(peers) - 1 for peers in graph.cliques)
    component_count = graph.component.max() + 1
    is_forest = edge_count == graph.size - component_count
    return is_forest and all(map(are_even, _among_peers(graph, costs)))


def _along_tree(graph: TradeGraph, sold: Floats, peer_sales: PeerSales) -> Floats:
    """With a hub in place of each clique, the graph is a forest, and the balances fix its flows."""
    pairs = graph.partnerships
    # The edges are the partnerships, each once, and then one from every peer to its clique's hub.
    once = np.flatnonzero(pairs.agent < pairs.partner)
    hubs = [np.full(len(peers), graph.size + k) for k, peers in enumerate(graph.cliques)]
    seller = np.concatenate([pairs.agent[once], *graph.cliques])
    buyer = np.concatenate([pairs.partner[once], *hubs])

    # Less one node of each tree, a forest has as many balances as edges. Hubs sell nothing.
    node_count = graph.size + len(hubs)
    balanced = np.setdiff1d(np.arange(node_count), largest_traders(graph, sold))
    balances = splu(incidence(seller, buyer, node_count)[balanced].tocsc())
    sold_by_node = np.pad(sold, ((0, 0), (0, len(hubs))))
    flows = balances.solve(sold_by_node[:, balanced].T).T
    to_partners = flows[:, : len(once)]
    to_hubs = flows[:, len(once) :]

    volumes = np.zeros((len(sold), len(graph)))
    position = graph.find(pairs.agent, pairs.partner)
    volumes[:, position[once]] = to_partners
    volumes[:, position[pairs.reverse[once]]] = -to_partners
    sold_to_peers = np.zeros(sold.shape)
    sold_to_peers[:, seller[len(once) :]] = to_hubs
    for peers in graph.cliques:
        _set_peer_trades(volumes, graph, peers, sold_to_peers, peer_sales)
    return volumes + 0.0  # which turns −0 into 0


def _listed_cliques(graph: TradeGraph, costs: Costs) -> list[Ints]:
    """The connected parts of three or more agents in which all may trade with all, at one cost.

    Unlike `graph.cliques`, these may be made of partnerships that the user listed one by one.
    """
    component = graph.component
    sizes = np.bincount(component)
    is_clique = sizes > 2

    lacks_partners = graph.partner_count < sizes[component] - 1
    is_clique[component[lacks_partners]] = False

    cost = sum(costs, np.zeros(len(graph.trades)))
    component_of_trade = component[graph.trades.agent]
    dearest = np.zeros(len(sizes))
    np.maximum.at(dearest, component_of_trade, cost)
    is_cheaper = cost < dearest[component_of_trade]
    is_clique[component_of_trade[is_cheaper]] = False
    return [np.flatnonzero(component == k) for k in np.flatnonzero(is_clique)]


def _set_peer_trades(
    volumes: Floats, graph: TradeGraph, peers: Ints, sold: Floats, peer_sales: PeerSales
) -> None:
    """Overwrite the trades within one clique, in every period."""
    one, other = np.nonzero(~np.eye(len(peers), dtype=bool))
    positions = graph.find(peers[one], peers[other])
    for period, net_sales in enumerate(sold[:, peers]):
        volumes[period, positions] = peer_sales(net_sales)[one, other]


def _currents(graph: TradeGraph, sold: Floats) -> Floats:
    """Without fees, the least Σt² are the currents in a network of unit resistors."""
    trades = graph.trades
    ends = incidence(trades.agent, trades.partner, graph.size)
    laplacian = sparse.csr_array(ends @ ends.T / 2)  # each partnership is there twice
    # One agent of each connected part is grounded.
    free = np.setdiff1d(np.arange(graph.size), largest_traders(graph, sold))
    potential = np.zeros(sold.shape)
    factors = splu(laplacian[free][:, free].tocsc())
    potential[:, free] = factors.solve(sold[:, free].T).T
    return potential[:, trades.agent] - potential[:, trades.partner]


def trade_prices(horizon: Horizon, energy_price: Floats) -> Floats:
    """Each trade's price, from each agent's price net of its grid price. Rows are periods.

    On a trade in use, the two agents' prices differ by exactly both sides' costs. An idle trade has
    a range of prices; splitting the difference in proportion to the costs picks one in that range.
    """
    market = horizon.market
    costs = side_costs(horizon)
    trades = market.graph.trades
    # A trade that costs nothing has the mean of the two prices, or else the manager's price.
    is_member = market.collective.is_managed_by(trades.agent, trades.partner)
    share_if_free = 0.5 + (0.5 * is_member - 0.5 * is_member[trades.reverse])
    both_costs = costs + costs[:, trades.reverse]
    share = ratio(costs, both_costs, both_costs > 0, share_if_free)
    agent_price = energy_price[:, trades.agent]
    partner_price = energy_price[:, trades.partner]
    return agent_price + share * (partner_price - agent_price)
