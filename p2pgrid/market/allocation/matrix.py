"""The matrix A of Moret et al.'s (7) to (11): each trade's share of each line's loss.

    A[trade, line] = socialised[line]·(the trade's share of the line's pool)      `pools.py`
                   + scale[line]·weight[trade]·usage[trade, line]                 `weighting.py`
                   + (1 − χ[line])·(the user's own share, on lines that have such)

χ is the operator's `socialized_share`. `scale` makes the second term sum to 1 − χ over the trades,
and what that term leaves of a line's loss is socialised, so each column sums to 1.

An agent's imports and exports count in the second term like trades with the supplier's bus. That
part is called `supply` here, and is spread equally over the agent's own trades.

Transformers' no-load losses are socialised under every policy. Their shares are apart from the
lines', in `no_load_per_agent`, with a column for each operator and island.

A is dense and large, so its products with vectors are worked out term by term, and it is only
written out on request. Those vectors may have a row for each of some periods.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask, ratio, sum_by
from p2pgrid.case.market import Market
from p2pgrid.case.no_load import no_load_of
from p2pgrid.grid.peer_usage import peer_usage
from p2pgrid.grid.usage import Usage, usages
from p2pgrid.market.allocation.pools import Pool, Pools, make_pools, operator_of_columns
from p2pgrid.market.allocation.weighting import Traffic, Weighting


class Allocation:
    """A in one period.

    A policy that follows the trades needs the `traffic`; without it, A is a first guess.
    """

    def __init__(self, market: Market, traffic: Traffic | None = None) -> None:
        self.market = market
        self.traffic = traffic
        no_lines = np.zeros(market.system.line_count, dtype=bool)
        self._has_own_shares = market.own_shares.lines if market.own_shares else no_lines
        self._weighting = Weighting(market, traffic, self._has_own_shares)
        self._is_capped = _capped_lines(market, self._weighting)

        policies = self._weighting.policies.values()
        has_losses = market.settings.losses.model != "none"
        self.needs_volumes = has_losses and any(policy.follows_trades for policy in policies)
        # Whether A depends on the assets or the trades, and so on the period.
        self.varies = any(policy.follows_assets or policy.follows_trades for policy in policies)

    # The terms of A, by line.

    @property
    def _chi(self) -> Floats:
        """χ: the part of the loss that is socialised whatever the policy."""
        system = self.market.system
        by_operator = np.array([operator.socialized_share for operator in system.operators])
        return by_operator[system.operator_of_line]

    @cached_property
    def _total_usage(self) -> Floats:
        return self._weighting.sum_by_line(np.ones(len(self.market.agents)))

    @cached_property
    def _full_usage(self) -> Floats:
        """The weighted usage at which the trades bear all of the loss.

        On a capped line they bear no more MW than they send over it. Otherwise the slightest trade
        would take on the whole loss, which can undo that trade, and A would have no fixed point.
        """
        if self.traffic is None:
            return self._total_usage
        # Usage counts each trade from both of its sides.
        return np.maximum(self._total_usage, 2 * self.traffic.line_losses * self._is_capped)

    @cached_property
    def _scale(self) -> Floats:
        """The share of the loss for one unit of weighted usage."""
        return ratio(1 - self._chi, self._full_usage, self._total_usage > 0, 0)

    @property
    def _socialised(self) -> Floats:
        """The part of the loss that is shared equally: χ, and all that usage does not cover."""
        is_covered = (self._scale > 0) & (self._total_usage >= self._full_usage)
        uncovered = 1 - self._scale * self._total_usage
        return np.where(is_covered | self._has_own_shares, self._chi, uncovered)

    # The pools, among which losses are socialised.

    @cached_property
    def _pools(self) -> Pools:
        # With χ = 0 the user wants nothing socialised. What trades leave of a capped line's loss
        # must be, but at least it spares agents without any capacity, such as an empty house.
        return make_pools(self.market, spares_powerless=self._is_capped & (self._chi == 0))

    def pools(self) -> Iterator[Pool]:
        return iter(self._pools)

    @cached_property
    def operator_of_column(self) -> Ints:
        return operator_of_columns(self.market)

    @cached_property
    def is_pooled(self) -> Mask:
        """For each column, whether all of its operator's losses are shared equally."""
        is_unequal = (self._socialised < 1) | self._is_capped
        return ~np.isin(self.operator_of_column, self.market.system.operator_of_line[is_unequal])

    @cached_property
    def no_load_per_trade(self) -> sparse.csr_array:
        """Agents × sums of no-load losses: the share of each one of an agent's trades."""
        if not len(no_load_of(self.market).operator):
            return sparse.csr_array((len(self.market.agents), 0))
        return self._pools.trade_share[:, self._pools.of_no_load]

    @cached_property
    def no_load_per_agent(self) -> sparse.csr_array:
        partners = self.market.graph.partner_count[:, None]
        return sparse.csr_array(self.no_load_per_trade.multiply(partners))

    # Products with A.

    def trade_losses(self, line_losses: Floats) -> Floats:
        """A times the lines' losses: what each directed trade supplies."""
        market = self.market
        trades = market.graph.trades
        if not line_losses.any():
            return np.zeros((*line_losses.shape[:-1], len(trades)))
        # What an agent owes as a whole is spread equally over its trades.
        partners = np.maximum(market.graph.partner_count, 1)
        per_trade = self._pools.per_trade(self._socialised * line_losses)
        per_trade += self._supply_losses(line_losses) / partners
        losses = per_trade[..., trades.agent]
        for name, weight in self._weighting.trade_weights.items():
            per_usage = self._scale * line_losses * self._weighting.lines_of_policy[name]
            for usage in usages(market):
                losses[..., usage.trades] += weight[usage.trades] * usage.weighted(per_usage)
        if shares := market.own_shares:
            owed = ((1 - self._chi) * line_losses) @ shares.matrix.T
            losses += (owed / partners)[..., trades.agent] if shares.by_agent else owed
        return losses

    def agent_losses(self, line_losses: Floats) -> Floats:
        """The sums by agent of `trade_losses`, if possible without listing the trades."""
        market = self.market
        if not line_losses.any():
            return np.zeros((*line_losses.shape[:-1], len(market.agents)))
        if not self._weighting.counts_usage and not market.own_shares:
            return self._pools.per_trade(line_losses) * market.graph.partner_count
        # Where each trade's weight is its agent's factor times its partner's, sums need no pairs.
        if self._weighting.skips_pairs:
            return self._agent_losses_from_factors(line_losses)
        return sum_by(market.graph.trades.agent, self.trade_losses(line_losses), len(market.agents))

    def _agent_losses_from_factors(self, line_losses: Floats) -> Floats:
        market = self.market
        losses = self._pools.per_trade(self._socialised * line_losses) * market.graph.partner_count
        losses += self._supply_losses(line_losses)
        for name, (by_agent, by_partner) in self._weighting.factors.items():
            per_usage = self._scale * line_losses * self._weighting.lines_of_policy[name]
            for usage in peer_usage(market, by_partner):
                for period in np.ndindex(line_losses.shape[:-1]):
                    by_factor = by_agent[:, usage.peers] * usage.by_peer(per_usage[period])
                    losses[period][usage.peers] += by_factor.sum(axis=0)
        if shares := market.own_shares:
            losses += ((1 - self._chi) * line_losses) @ shares.matrix.T
        return losses

    def _supply_losses(self, line_losses: Floats) -> Floats:
        """What each agent owes for its imports and exports."""
        owed = np.zeros((*line_losses.shape[:-1], len(self.market.agents)))
        for use in self._weighting.supply:
            per_usage = self._scale * line_losses * use.lines
            owed[..., use.agents] += use.weight[use.agents] * use.usage.weighted(per_usage)
        return owed

    def line_values(self, per_agent: Floats) -> Floats:
        """Aᵀ times a value by agent: for each line, its mean over those who supply the loss."""
        graph = self.market.graph
        by_pool = (per_agent * graph.partner_count) @ self._pools.trade_share
        values = by_pool[..., self._pools.of_line] * self._socialised
        if self._weighting.counts_usage:
            values += self._scale * self._weighting.sum_by_line(per_agent)
        if shares := self.market.own_shares:
            by_row = per_agent if shares.by_agent else per_agent[..., graph.trades.agent]
            values += (by_row @ shares.matrix) * (1 - self._chi)
        return values

    # A written out.

    def per_trade(self) -> sparse.csr_array:
        """Directed trades × lines."""
        count = len(self.market.graph)
        return self._written_out(np.arange(count), count)

    @cached_property
    def per_agent(self) -> sparse.csr_array:
        """Agents × lines."""
        return self._written_out(self.market.graph.trades.agent, len(self.market.agents))

    def shares_of(self, lines: Mask) -> sparse.csr_array:
        """Agents × lines. What is socialised is left out on all but these lines."""
        return self._written_out(self.market.graph.trades.agent, len(self.market.agents), lines)

    def _written_out(
        self, row_of_trade: Ints, height: int, socialised_on: Mask | bool = True
    ) -> sparse.csr_array:
        """`height` × lines: A, with each trade's row added into the row that is given for it."""
        market = self.market
        shape = (height, market.system.line_count)
        if not market.system.line_count:
            return sparse.csr_array(shape)
        terms = [self._socialised_term(row_of_trade, height, socialised_on)]
        for name, weight in self._weighting.trade_weights.items():
            scale = self._scale * self._weighting.lines_of_policy[name]
            for usage in usages(market):
                if scale[usage.zone.lines].any():
                    terms.append(_usage_term(usage, weight, scale, row_of_trade, height))
        agents = np.arange(len(market.agents))
        for use in self._weighting.supply:
            owed = _usage_term(use.usage, use.weight, self._scale * use.lines, agents, len(agents))
            terms.append(sparse.coo_array(self._over_trades(row_of_trade, height) @ owed))
        if market.own_shares:
            terms.append(self._own_term(row_of_trade, height))
        # Entries in the same place are added up.
        rows = np.concatenate([term.row for term in terms])
        columns = np.concatenate([term.col for term in terms])
        shares = np.concatenate([term.data for term in terms])
        return sparse.csr_array((shares, (rows, columns)), shape=shape)

    def _socialised_term(
        self, row_of_trade: Ints, height: int, lines: Mask | bool
    ) -> sparse.coo_array:
        market = self.market
        pools = self._pools
        line_count = market.system.line_count
        trade_counts = sparse.csr_array(
            (np.ones(len(row_of_trade)), (row_of_trade, market.graph.trades.agent)),
            shape=(height, len(market.agents)),
        )
        into_pools = sparse.csr_array(
            (self._socialised * lines, (pools.of_line, np.arange(line_count))),
            shape=(pools.count, line_count),
        )
        into_pools.eliminate_zeros()
        return sparse.coo_array(trade_counts @ pools.trade_share @ into_pools)

    def _own_term(self, row_of_trade: Ints, height: int) -> sparse.coo_array:
        shares = self.market.own_shares
        assert shares is not None
        if shares.by_agent:
            into_rows = self._over_trades(row_of_trade, height)
        else:
            count = len(row_of_trade)
            entries = (np.ones(count), (row_of_trade, np.arange(count)))
            into_rows = sparse.csr_array(entries, (height, count))
        return sparse.coo_array(into_rows @ sparse.csr_array(shares.matrix.multiply(1 - self._chi)))

    def _over_trades(self, row_of_trade: Ints, height: int) -> sparse.csr_array:
        """`height` × agents: spreads an agent's share equally over its trades' rows."""
        graph = self.market.graph
        agent = graph.trades.agent
        entries = (1 / graph.partner_count[agent], (row_of_trade, agent))
        return sparse.csr_array(entries, (height, graph.size))


def _capped_lines(market: Market, weighting: Weighting) -> Mask:
    """The lines on which trades bear no more MW of loss than they send.

    Direct trades can leave a line all but unused while reactive flow still causes a loss.
    """
    is_capped = np.zeros(market.system.line_count, dtype=bool)
    if market.settings.market.trade_rule == "direct" and not market.collective:
        for name, lines in weighting.lines_of_policy.items():
            is_capped |= lines & weighting.policies[name].weighs_mw
    return is_capped


def _usage_term(
    usage: Usage, weight: Floats, scale: Floats, row_of_trade: Ints, height: int
) -> sparse.coo_array:
    """`height` × lines: scale·weight·usage in one zone.

    It is added up in a dense table of only those rows and lines that the zone concerns.
    """
    zone_lines = usage.zone.lines
    rows, local_row = np.unique(row_of_trade[usage.trades], return_inverse=True)
    by_route = sparse.csc_array(
        (weight[usage.trades], (local_row, usage.route)), shape=(len(rows), usage.ends.shape[1])
    )
    table = np.zeros((len(rows), len(zone_lines)))
    order = np.argsort(zone_lines)
    for routes, lines, used in usage.chunks():
        local_columns = order[np.searchsorted(zone_lines, lines, sorter=order)]
        table[:, local_columns] += (by_route[:, routes] @ used) * scale[lines]
    i, j = np.nonzero(table)
    return sparse.coo_array((table[i, j], (rows[i], zone_lines[j])), (height, len(scale)))
