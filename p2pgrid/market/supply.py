"""Whose imports and exports are the supplier's, where neighbours could as well swap them."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, Ints, once_per, ratio
from p2pgrid.case.market import Market
from p2pgrid.market.charges import are_even, measures


def shared_supply(
    market: Market, net_sales: Floats, imports: Floats, exports: Floats
) -> tuple[Floats, Floats]:
    """Imports and exports of the same cost, with which nobody imports for a neighbour.

    Within a group, each buyer gets the same share of its need from peers, and each seller sells
    them the same share of its surplus. All arrays are periods × agents.
    """
    imports, exports = imports.copy(), exports.copy()
    for customers, has_fees in _even_groups(market):
        wanted = np.maximum([-net_sales[:, customers], net_sales[:, customers]], 0)
        totals = wanted.sum(axis=2, keepdims=True)
        inside = totals.min(axis=0)
        if has_fees:  # which can make the supplier the cheaper partner
            outside = np.array([imports[:, customers], exports[:, customers]])
            traded = (totals - outside.sum(axis=2, keepdims=True)).mean(axis=0)
            inside = np.clip(traded, 0, inside)
        imports[:, customers], exports[:, customers] = wanted * (
            1 - ratio(inside, totals, totals > 0, 0)
        )
    return imports, exports


@once_per
def _even_groups(market: Market) -> list[tuple[Ints, bool]]:
    """The customers among whom any two trade at the same cost, and whether that is above zero.

    In any other group the fees and charges decide who imports.
    """
    graph, groups = market.graph, []
    trades = graph.trades
    by_side = [trades.fee, *([measures(market)] if market.charges_trades else [])]
    costs = [cost + cost[trades.reverse] for cost in by_side]
    for number in range(graph.component.max() + 1):
        agents = np.flatnonzero(graph.component == number)
        customers, own_trades = agents[market.bears_losses[agents]], graph.trades_of(agents)
        is_clique = (graph.partner_count[agents] == len(agents) - 1).all()
        hubs = np.unique(trades.partner[graph.trades_of(customers)])
        is_pool = len(hubs) == 1 and not market.bears_losses[hubs[0]]
        is_free = not any(cost[own_trades].any() for cost in costs)
        if is_free or ((is_clique or is_pool) and all(are_even(c[own_trades]) for c in costs)):
            groups.append((customers, not is_free))
    return groups
