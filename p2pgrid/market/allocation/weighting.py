"""The trades' use of the lines, weighted as each line's loss policy says.

A trade's weighted usage of a line is weight[trade]·usage[trade, line]. The policy gives the weight,
and `grid/usage.py` the usage. `matrix.py` shares out each line's loss in proportion to the product.

Where pro rata trades are too many to list, the weights are held as factors by agent and by partner,
and sums over the trades are worked out from those (`grid/peer_usage.py`).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, Ints, Mask, sum_by
from p2pgrid.case.market import Market
from p2pgrid.grid.peer_usage import peer_usage
from p2pgrid.grid.usage import Usage, supply_usages, usages
from p2pgrid.market.trades import choose_trades, skips_pairs
from p2pgrid.registry import POLICIES


@dataclass(frozen=True, eq=False)
class Traffic:
    """What a policy that follows the trades goes by, in one period."""

    net_sales: Floats  # by agent, to its peers
    volumes: Floats | None  # by directed trade; None for pro rata trades that are not listed
    line_losses: Floats
    supplied: Floats  # by agent: what it imports or exports


class Factors(NamedTuple):
    """The weight of the trade (i, j) is Σ_k by_agent[k, i]·by_partner[k, j]."""

    by_agent: Floats
    by_partner: Floats


class WeightedUsage(NamedTuple):
    """Some trades' use of one zone, under one policy."""

    usage: Usage
    weight: Floats  # to be indexed by `usage.trades`
    lines: Mask  # those under the policy
    agents: Ints  # the agent of each of `usage.trades`


class Weighting:
    """One period's weights. Lines with a user's own shares are under no policy."""

    def __init__(self, market: Market, traffic: Traffic | None, has_own_shares: Mask) -> None:
        self.market = market
        self.traffic = traffic
        self.lines_of_policy = _lines_by_policy(market, has_own_shares)
        self.policies = {name: POLICIES[name] for name in self.lines_of_policy}
        self.counts_usage = any(policy.weights for policy in self.policies.values())

        self._volumes = traffic.volumes if traffic else None
        has_factors = all(policy.factors or not policy.weights for policy in self.policies.values())
        self.skips_pairs = self._volumes is None and skips_pairs(market) and has_factors
        if traffic and traffic.volumes is None and not self.skips_pairs:
            # A policy without factors needs the pro rata trades listed after all.
            self._volumes = np.abs(choose_trades(market, traffic.net_sales[None])[0])

    @cached_property
    def factors(self) -> dict[str, Factors]:
        """By policy, the weights of trades that are not listed."""
        net_sales = self.traffic.net_sales if self.traffic else None
        bears_losses = self.market.bears_losses
        factors = {}
        for name, policy in self.policies.items():
            if policy.factors is not None:
                by_agent, by_partner = policy.factors(self.market, net_sales)
                # An agent whose partner bears no losses bears both sides of their trade.
                factors[name] = Factors(by_agent * bears_losses, by_partner * (2 - bears_losses))
        return factors

    @cached_property
    def trade_weights(self) -> dict[str, Floats]:
        """By policy, each trade's weight. A policy under which usage never counts is left out."""
        market = self.market
        if self.skips_pairs:
            trades = market.graph.trades
            return {
                name: (by_agent[:, trades.agent] * by_partner[:, trades.partner]).sum(axis=0)
                for name, (by_agent, by_partner) in self.factors.items()
            }
        weights = {}
        for name, policy in self.policies.items():
            weight = policy.weights(market, self._volumes) if policy.weights else 0.0
            if not market.bears_losses.all():
                weight = weight * market.bears_losses[market.graph.trades.agent]
                if market.has_direct_supply:  # a customer bears its manager's side too
                    weight = weight * (2 - market.bears_losses[market.graph.trades.partner])
            if np.any(weight):
                weights[name] = np.broadcast_to(weight, len(market.graph))
        return weights

    @cached_property
    def supply(self) -> list[WeightedUsage]:
        """The use of the grid by imports and exports. Here each agent has one trade.

        The supplier bears no losses, so its customer bears both sides of that trade.
        """
        market = self.market
        if not market.has_direct_supply:
            return []
        sides = 2 * (market.bears_losses & (market.graph.partner_count > 0))
        supplied = self.traffic.supplied if self.traffic else None
        uses = []
        for name, policy in self.policies.items():
            if policy.supply_weights:
                weight = sides * policy.supply_weights(market, supplied)
                for usage in supply_usages(market):
                    lines = self.lines_of_policy[name]
                    uses.append(WeightedUsage(usage, weight, lines, usage.trades))
        return uses

    def sum_by_line(self, per_agent: Floats) -> Floats:
        """For each line, Σ over the trades of weighted usage times the value of their agent."""
        total = np.zeros((*per_agent.shape[:-1], self.market.system.line_count))
        if self.skips_pairs:
            self._add_unlisted(total, per_agent)
            uses = self.supply
        else:
            uses = self.supply + self._listed()
        for usage, weight, applies, agents in uses:
            if not applies[usage.zone.lines].any():
                continue
            by_trade = weight[usage.trades] * per_agent[..., agents]
            by_route = sum_by(usage.route, by_trade, usage.ends.shape[1])
            for routes, lines, used in usage.chunks():
                total[..., lines] += (by_route[..., routes] @ used) * applies[lines]
        return total

    def _listed(self) -> list[WeightedUsage]:
        uses = []
        for name, weight in self.trade_weights.items():
            for usage in usages(self.market):
                agents = self.market.graph.trades.agent[usage.trades]
                uses.append(WeightedUsage(usage, weight, self.lines_of_policy[name], agents))
        return uses

    def _add_unlisted(self, total: Floats, per_agent: Floats) -> None:
        """Add to `total` what the trades among peers contribute to `sum_by_line`."""
        for name, (by_agent, by_partner) in self.factors.items():
            for usage in peer_usage(self.market, by_partner):
                applies = self.lines_of_policy[name][usage.lines]
                for period in np.ndindex(per_agent.shape[:-1]):
                    used = usage.by_line(by_agent * per_agent[period])
                    total[period][usage.lines] += applies * used


def _lines_by_policy(market: Market, has_own_shares: Mask) -> dict[str, Mask]:
    """The lines under each policy that has any."""
    system = market.system
    if not system.line_count:
        return {}
    policy_of_operator = [operator.policy for operator in system.operators]
    by_policy = {}
    for name in dict.fromkeys(policy_of_operator):
        lines = np.equal(policy_of_operator, name)[system.operator_of_line] & ~has_own_shares
        if lines.any():
            by_policy[name] = lines
    return by_policy
