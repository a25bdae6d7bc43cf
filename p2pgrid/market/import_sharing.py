"""Which customers import and export, where the clearing leaves that open.

If neighbours can take each other's place at no cost, only their total import is settled, and a
solver may have one of them import for all. Here that total is shared out pro rata: within such a
group, each buyer gets the same share of its need from peers, and each seller sells them the same
share of its surplus. Outside these groups, the fees and charges have decided who imports.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, Ints, once_per, ratio
from p2pgrid.case.market import Market
from p2pgrid.case.supplier import SIDES
from p2pgrid.case.timeline import Horizon
from p2pgrid.market.charge_hubs import hub_network
from p2pgrid.market.charges import are_even, measures


class Group(NamedTuple):
    """Customers who can take each other's place in any trade, at the same cost."""

    customers: Ints
    has_fees: bool  # whether trades among them cost anything
    has_other_peers: bool = False  # whether they also trade with customers outside the group


def shared_supply(
    horizon: Horizon, net_sales: Floats, imports: Floats, exports: Floats
) -> tuple[Floats, Floats]:
    """Imports and exports of the same cost, with which nobody imports for a neighbour.

    All arrays are periods × agents.
    """
    market = horizon.market
    # Both are by side: for imports the buyers' needs, and for exports the sellers' surpluses.
    supply = np.array([imports, exports])
    wanted = np.maximum([-net_sales, net_sales], 0)
    is_charged = market.charges_trades & (horizon.trade_rate != 0)
    for periods, groups_of in ((is_charged, _charged_groups), (~is_charged, _uncharged_groups)):
        if not periods.any():
            continue
        for group in groups_of(market):
            cells = np.ix_(np.arange(len(SIDES)), np.flatnonzero(periods), group.customers)
            supply[cells] = _pro_rata(group, wanted[cells], supply[cells])
    return supply[0], supply[1]


def _pro_rata(group: Group, wanted: Floats, supply: Floats) -> Floats:
    """The group's supply, shared out. Arrays are sides × periods × its customers."""
    total_wanted = wanted.sum(axis=2, keepdims=True)
    total_supply = supply.sum(axis=2, keepdims=True)
    is_wanted = total_wanted > 0
    if group.has_other_peers:
        # Its needs and surpluses may be met elsewhere, so its totals stay as they were cleared.
        supplied_share = ratio(total_supply, total_wanted, is_wanted, 0)
        return np.where(is_wanted, wanted * supplied_share, supply)

    # Without fees, peers trade all that they can. Fees can make the supplier the cheaper partner.
    among_peers = total_wanted.min(axis=0)
    if group.has_fees:
        as_cleared = (total_wanted - total_supply).mean(axis=0)
        among_peers = np.clip(as_cleared, 0, among_peers)
    return wanted * (1 - ratio(among_peers, total_wanted, is_wanted, 0))


@once_per
def _uncharged_groups(market: Market) -> list[Group]:
    graph = market.graph
    if not len(graph.partnerships):
        # Each clique is a group, which is known without listing its pairs.
        return [Group(peers[market.bears_losses[peers]], graph.has_fees) for peers in graph.cliques]
    return _groups(market, charge_measures=None)


@once_per
def _charged_groups(market: Market) -> list[Group]:
    return _groups(market, measures(market))


def _groups(market: Market, charge_measures: Floats | None) -> list[Group]:
    """The groups in each connected part of the trade graph."""
    graph = market.graph
    trades = graph.trades
    fees = trades.fee + trades.fee[trades.reverse]
    costs = [fees]
    if charge_measures is not None:
        costs.append(charge_measures + charge_measures[trades.reverse])

    groups = []
    for component in range(graph.component.max() + 1):
        agents = np.flatnonzero(graph.component == component)
        customers = agents[market.bears_losses[agents]]
        own_trades = graph.trades_of(agents)
        partners = np.unique(trades.partner[graph.trades_of(customers)])
        is_clique = (graph.partner_count[agents] == len(agents) - 1).all()
        has_one_manager = len(partners) == 1 and not market.bears_losses[partners[0]]

        if not any(cost[own_trades].any() for cost in costs):
            groups.append(Group(customers, has_fees=False))
        elif (is_clique or has_one_manager) and all(are_even(cost[own_trades]) for cost in costs):
            groups.append(Group(customers, has_fees=True))
        elif is_clique and are_even(fees[own_trades]):
            groups += _groups_by_hub(market, customers)
    return groups


def _groups_by_hub(market: Market, customers: Ints) -> list[Group]:
    """An uneven charge still cannot tell apart the homes at one bus, or in one zone."""
    network = hub_network(market)
    if network is None:
        return []
    hub_of_customer = network.hub[customers]
    return [
        Group(customers[hub_of_customer == hub], has_fees=True, has_other_peers=True)
        for hub in np.unique(hub_of_customer)
    ]
