"""Whose imports and exports are the supplier's, where neighbours could as well swap them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, Ints, once_per, ratio
from p2pgrid.case.market import Market
from p2pgrid.case.timeline import Horizon
from p2pgrid.market.charge_hubs import peer_routes
from p2pgrid.market.charges import are_even, measures


class Group(NamedTuple):
    """Customers who can take each other's place in any trade, at the same cost."""

    customers: Ints
    has_fees: bool  # whether trades among them cost anything
    has_other_peers: bool = False


def shared_supply(
    horizon: Horizon, net_sales: Floats, imports: Floats, exports: Floats
) -> tuple[Floats, Floats]:
    """Imports and exports of the same cost, with which nobody imports for a neighbour.

    Within a group, each buyer gets the same share of its need from peers, and each seller sells
    them the same share of its surplus. All arrays are periods × agents.
    """
    market = horizon.market
    outside = np.array([imports, exports])
    wanted = np.maximum([-net_sales, net_sales], 0)
    is_charged = market.charges_trades & (horizon.trade_rate != 0)
    for periods, groups_of in ((is_charged, _charged_groups), (~is_charged, _uncharged_groups)):
        for group in groups_of(market) if periods.any() else ():
            cells = np.ix_(np.arange(2), np.flatnonzero(periods), group.customers)
            outside[cells] = _shared(group, wanted[cells], outside[cells])
    return outside[0], outside[1]


def _shared(group: Group, wanted: Floats, outside: Floats) -> Floats:
    """Both arrays are imports and exports × periods × the group's customers."""
    totals = wanted.sum(axis=2, keepdims=True)
    supplied = outside.sum(axis=2, keepdims=True)
    if group.has_other_peers:
        return np.where(totals > 0, wanted * ratio(supplied, totals, totals > 0, 0), outside)
    inside = totals.min(axis=0)
    if group.has_fees:  # which can make the supplier the cheaper partner
        inside = np.clip((totals - supplied).mean(axis=0), 0, inside)
    return wanted * (1 - ratio(inside, totals, totals > 0, 0))


@once_per
def _uncharged_groups(market: Market) -> list[Group]:
    return _groups(market, is_charged=False)


@once_per
def _charged_groups(market: Market) -> list[Group]:
    return _groups(market, is_charged=True)


def _groups(market: Market, *, is_charged: bool) -> list[Group]:
    """Outside these groups, the fees and charges decide who imports."""
    graph = market.graph
    groups = []
    if not is_charged and not len(graph.partnerships):  # so that the pairs need not be listed
        return [Group(peers[market.bears_losses[peers]], graph.has_fees) for peers in graph.cliques]
    trades = graph.trades
    by_side = [trades.fee, *([measures(market)] if is_charged else [])]
    costs = [cost + cost[trades.reverse] for cost in by_side]
    for number in range(graph.component.max() + 1):
        agents = np.flatnonzero(graph.component == number)
        customers = agents[market.bears_losses[agents]]
        own_trades = graph.trades_of(agents)
        is_clique = (graph.partner_count[agents] == len(agents) - 1).all()
        hubs = np.unique(trades.partner[graph.trades_of(customers)])
        is_pool = len(hubs) == 1 and not market.bears_losses[hubs[0]]
        is_free = not any(cost[own_trades].any() for cost in costs)
        if is_free or ((is_clique or is_pool) and all(are_even(c[own_trades]) for c in costs)):
            groups.append(Group(customers, has_fees=not is_free))
        elif is_clique and are_even(costs[0][own_trades]) and (routes := peer_routes(market)):
            # The charge is uneven, but it cannot tell apart the homes at one bus, or in one zone.
            hub = routes.hub[customers]
            for first in np.unique(hub):
                groups.append(Group(customers[hub == first], has_fees=True, has_other_peers=True))
    return groups
