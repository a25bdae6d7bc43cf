"""The matrix A of Moret et al.'s (7) to (11): each trade's share of each line's loss."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask, positions_by, ratio, sum_by
from p2pgrid.case.market import Market
from p2pgrid.case.no_load import no_load_of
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


class Allocation:
    """A, held as its two parts so that it is only written out when someone asks.

    A[trade, line] = shared[line] / (trades that share the line) + scale[line]·weight[trade]·usage

    A policy that follows the trades needs the `traffic`; without it, A is a first guess.

    Beyond the lines, A has a column for each pool's no-load losses, which every policy socialises.
    """

    def __init__(self, market: Market, traffic: Traffic | None = None) -> None:
        self.market = market
        self.traffic = traffic
        self._volumes: Floats | None = traffic.volumes if traffic else None
        self._net_sales: Floats | None = traffic.net_sales if traffic else None
        system = market.system
        own_shares = market.own_shares
        names = [o.policy for o in system.operators] if system.line_count else []
        self._is_own = own_shares.lines if own_shares else np.zeros(system.line_count, dtype=bool)
        lines = {
            name: np.equal(names, name)[system.operator_of_line] & ~self._is_own
            for name in dict.fromkeys(names)
        }
        self._policy_lines = {name: mask for name, mask in lines.items() if mask.any()}
        policies = [POLICIES[name] for name in self._policy_lines]
        has_losses = market.settings.losses.model != "none"
        self.needs_volumes = has_losses and any(policy.follows_trades for policy in policies)
        # Whether A depends on the assets or the trades, and so on the period.
        self.varies = any(policy.follows_assets or policy.follows_trades for policy in policies)
        # Direct trades can leave a line all but unused while reactive flow still causes a loss.
        self._is_capped = np.zeros(system.line_count, dtype=bool)
        if market.settings.market.trade_rule == "direct" and not market.collective:
            for name, mask in self._policy_lines.items():
                self._is_capped |= mask & POLICIES[name].weighs_mw
        self._weighs_usage = any(policy.weights for policy in policies)
        self._skips_pairs = (
            self._volumes is None
            and skips_pairs(market)
            and all(policy.factors or not policy.weights for policy in policies)
        )
        if traffic and traffic.volumes is None and not self._skips_pairs:
            # A policy without factors needs the pro rata trades listed after all.
            self._volumes = np.abs(choose_trades(market, traffic.net_sales[None])[0])

    @cached_property
    def _factors(self) -> dict[str, tuple[Floats, Floats]]:
        """By policy, the weights as factors by agent and by partner."""
        makers = {name: POLICIES[name].factors for name in self._policy_lines}
        # A customer also bears the side of a partner who bears no losses.
        bears = self.market.bears_losses
        factors = {}
        for name, make in makers.items():
            if make is not None:
                by_agent, by_partner = make(self.market, self._net_sales)
                factors[name] = by_agent * bears, by_partner * (2 - bears)
        return factors

    @cached_property
    def _weights(self) -> dict[str, Floats]:
        """By policy, each trade's weight. A policy under which usage never counts is left out."""
        market = self.market
        weights = {}
        if self._skips_pairs:
            trades = market.graph.trades
            return {
                name: (first[:, trades.agent] * second[:, trades.partner]).sum(axis=0)
                for name, (first, second) in self._factors.items()
            }
        for name in self._policy_lines:
            weigh = POLICIES[name].weights
            weight = weigh(market, self._volumes) if weigh else 0.0
            if not market.bears_losses.all():
                weight = weight * market.bears_losses[market.graph.trades.agent]
                if market.has_direct_supply:  # a customer bears its manager's side too
                    weight = weight * (2 - market.bears_losses[market.graph.trades.partner])
            if np.any(weight):
                weights[name] = np.broadcast_to(weight, len(market.graph))
        return weights

    @cached_property
    def _supply(self) -> list[tuple[Usage, Floats, Mask]]:
        """Each use of the grid by imports and exports, with its weights by agent and its lines.

        The supplier bears no losses, so its customer bears both sides of their trade.
        """
        market = self.market
        uses = []
        sides = 2 * (market.bears_losses & (market.graph.partner_count > 0))
        for name, lines in self._policy_lines.items() if market.has_direct_supply else ():
            if weigh := POLICIES[name].supply_weights:
                weight = sides * weigh(market, self.traffic.supplied if self.traffic else None)
                uses += [(usage, weight, lines) for usage in supply_usages(market)]
        return uses

    def _spread(self, row: Ints, size: int) -> sparse.csr_array:
        """`size` × agents: shares an agent's part equally among its trades, each in its `row`."""
        graph = self.market.graph
        agent = graph.trades.agent
        return sparse.csr_array((1 / graph.partner_count[agent], (row, agent)), (size, graph.size))

    def _own_part(self, row: Ints, size: int) -> sparse.csr_array:
        """A user's shares, less χ. An agent's share is spread equally over its trades."""
        shares = self.market.own_shares
        count = len(row)
        assert shares is not None
        if shares.by_agent:
            gather = self._spread(row, size)
        else:
            gather = sparse.csr_array((np.ones(count), (row, np.arange(count))), (size, count))
        return gather @ sparse.csr_array(shares.matrix.multiply(1 - self._blend))

    @cached_property
    def per_agent(self) -> sparse.csr_array:
        """Agents × lines."""
        return self._summed(self.market.graph.trades.agent, len(self.market.agents))

    def per_trade(self) -> sparse.csr_array:
        """Directed trades × lines."""
        return self._summed(np.arange(len(self.market.graph)), len(self.market.graph))

    def trade_losses(self, line_losses: Floats) -> Floats:
        """A times the lines' losses. As below, arrays may have a row for each of some periods."""
        market = self.market
        trades = self.market.graph.trades
        if not line_losses.any():
            return np.zeros((*line_losses.shape[:-1], len(trades)))
        per_trade = self._pooled(self._shared * line_losses)
        per_trade += self._supply_losses(line_losses) / market.graph.partner_count.clip(1)
        losses = per_trade[..., trades.agent]
        for name, weight in self._weights.items():
            per_line = self._scale * line_losses * self._policy_lines[name]
            for usage in usages(market):
                losses[..., usage.trades] += weight[usage.trades] * usage.weighted(per_line)
        if shares := market.own_shares:
            owed = ((1 - self._blend) * line_losses) @ shares.matrix.T
            partners = np.maximum(market.graph.partner_count, 1)
            losses += (owed / partners)[..., trades.agent] if shares.by_agent else owed
        return losses

    def agent_losses(self, line_losses: Floats) -> Floats:
        market = self.market
        if not line_losses.any():
            return np.zeros((*line_losses.shape[:-1], len(market.agents)))
        if not self._weighs_usage and not market.own_shares:
            return self._pooled(line_losses) * market.graph.partner_count
        if self._skips_pairs:
            return self._peer_losses(line_losses)
        return sum_by(market.graph.trades.agent, self.trade_losses(line_losses), len(market.agents))

    def _supply_losses(self, line_losses: Floats) -> Floats:
        """What each agent owes for its imports and exports."""
        owed = np.zeros((*line_losses.shape[:-1], len(self.market.agents)))
        for usage, weight, lines in self._supply:
            per_line = self._scale * line_losses * lines
            owed[..., usage.trades] += weight[usage.trades] * usage.weighted(per_line)
        return owed

    def _peer_losses(self, line_losses: Floats) -> Floats:
        """The sums by agent of `trade_losses`, without visiting the trades."""
        market = self.market
        losses = self._pooled(self._shared * line_losses) * market.graph.partner_count
        losses += self._supply_losses(line_losses)
        for name, (first, second) in self._factors.items():
            per_line = self._scale * line_losses * self._policy_lines[name]
            for usage in peer_usage(market, second):
                for period in np.ndindex(line_losses.shape[:-1]):
                    by_factor = first[:, usage.peers] * usage.by_peer(per_line[period])
                    losses[period][usage.peers] += by_factor.sum(axis=0)
        if shares := market.own_shares:
            losses += ((1 - self._blend) * line_losses) @ shares.matrix.T
        return losses

    def _pooled(self, line_losses: Floats) -> Floats:
        """For each agent, what one of its trades gets if these losses are shared equally."""
        members, pool = self._line_pools
        return sum_by(pool, line_losses, members.shape[1]) @ members.T

    @cached_property
    def no_load_per_trade(self) -> sparse.csr_array:
        """Agents × pools: the share of the no-load losses that each of an agent's trades gets."""
        if not len(no_load_of(self.market).operator):
            return sparse.csr_array((len(self.market.agents), 0))
        members, pool = self._pools
        return members[:, pool[self.market.system.line_count :]]

    @cached_property
    def no_load_per_agent(self) -> sparse.csr_array:
        partners = self.market.graph.partner_count[:, None]
        return sparse.csr_array(self.no_load_per_trade.multiply(partners))

    @cached_property
    def operator_of_column(self) -> Ints:
        return np.append(self.market.system.operator_of_line, no_load_of(self.market).operator)

    def line_values(self, per_agent: Floats) -> Floats:
        """For each line, the mean of some value over those who supply its loss."""
        graph = self.market.graph
        (members, pool) = self._line_pools
        values = (per_agent * graph.partner_count @ members)[..., pool] * self._shared
        if self._weighs_usage:
            values += self._scale * self._used(per_agent)
        if shares := self.market.own_shares:
            by_row = per_agent if shares.by_agent else per_agent[..., graph.trades.agent]
            values += by_row @ shares.matrix * (1 - self._blend)
        return values

    @cached_property
    def is_pooled(self) -> Mask:
        """For each column, whether all of its operator's losses are shared equally."""
        operator = self.market.system.operator_of_line
        return ~np.isin(self.operator_of_column, operator[(self._shared < 1) | self._is_capped])

    def pools(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Each pool's columns, the agents who share what is socialised there, and their shares."""
        members, pool = self._pools
        columns = sparse.csc_array(members)
        partners = self.market.graph.partner_count
        for number, lines in enumerate(positions_by(pool, members.shape[1])):
            entries = slice(*columns.indptr[number : number + 2])
            agents = columns.indices[entries]
            yield np.array(lines), agents, columns.data[entries] * partners[agents]

    def shares_of(self, lines: Mask) -> sparse.csr_array:
        """Agents × lines. What is socialised is left out on all but these lines."""
        return self._summed(self.market.graph.trades.agent, len(self.market.agents), lines)

    def _summed(self, row: Ints, size: int, lines: Mask | bool = True) -> sparse.csr_array:
        """A, with each trade's row added into `row`."""
        market = self.market
        count = self.market.system.line_count
        if not count:
            return sparse.csr_array((size, 0))
        members, pool = self._line_pools
        by_agent = sparse.csr_array(
            (np.ones(len(row)), (row, market.graph.trades.agent)), shape=(size, len(market.agents))
        )
        by_line = sparse.csr_array(
            (self._shared * lines, (pool, np.arange(count))), shape=(members.shape[1], count)
        )
        by_line.eliminate_zeros()
        parts = [sparse.coo_array(by_agent @ members @ by_line)]
        for name, weight in self._weights.items():
            scale = self._scale * self._policy_lines[name]
            for usage in usages(market):
                if scale[usage.zone.lines].any():
                    parts += _usage_part(usage, weight, scale, row, size)
        for usage, weight, applies in self._supply:
            agents = np.arange(len(market.agents))
            [owed] = _usage_part(usage, weight, self._scale * applies, agents, len(agents))
            parts.append(sparse.coo_array(self._spread(row, size) @ owed))
        if market.own_shares:
            parts.append(sparse.coo_array(self._own_part(row, size)))
        rows, columns = (np.concatenate([part.coords[axis] for part in parts]) for axis in (0, 1))
        shares = np.concatenate([part.data for part in parts])
        return sparse.csr_array((shares, (rows, columns)), shape=(size, count))

    @cached_property
    def _total_usage(self) -> Floats:
        return self._used(np.ones(len(self.market.agents)))

    @cached_property
    def _full_usage(self) -> Floats:
        """Per line: the weighted usage at which the trades bear all of its loss.

        On a capped line they bear no more MW than they send over it. Otherwise the slightest trade
        would take on the whole loss, which can undo that trade, and A would have no fixed point.
        """
        if self.traffic is None:
            return self._total_usage
        # Usage counts each trade from both of its sides.
        return np.maximum(self._total_usage, 2 * self.traffic.line_losses * self._is_capped)

    @cached_property
    def _scale(self) -> Floats:
        """Per line: the share of its loss for one unit of weighted usage."""
        return ratio(1 - self._blend, self._full_usage, self._total_usage > 0, 0)

    def _used(self, per_agent: Floats) -> Floats:
        """Per line: its usage summed over the trades, by weight times their agent's value."""
        total = np.zeros((*per_agent.shape[:-1], self.market.system.line_count))
        # Each use of the grid, with its weights, its policy's lines and the agent of each trade.
        uses = [(usage, weight, lines, usage.trades) for usage, weight, lines in self._supply]
        if self._skips_pairs:
            for name, (first, second) in self._factors.items():
                for peers in peer_usage(self.market, second):
                    applies = self._policy_lines[name][peers.lines]
                    for period in np.ndindex(per_agent.shape[:-1]):
                        total[period][peers.lines] += applies * peers.by_line(
                            first * per_agent[period]
                        )
        else:
            for name, weight in self._weights.items():
                for usage in usages(self.market):
                    agents = self.market.graph.trades.agent[usage.trades]
                    uses.append((usage, weight, self._policy_lines[name], agents))
        for usage, weight, applies, agents in uses:
            if applies[usage.zone.lines].any():
                weighted = weight[usage.trades] * per_agent[..., agents]
                by_route = sum_by(usage.route, weighted, usage.ends.shape[1])
                for routes, lines, used in usage.chunks():
                    total[..., lines] += (by_route[..., routes] @ used) * applies[lines]
        return total

    @property
    def _blend(self) -> Floats:
        system = self.market.system
        return np.array([o.socialized_share for o in system.operators])[system.operator_of_line]

    @property
    def _shared(self) -> Floats:
        """Per line: the part of its loss that is shared equally."""
        is_borne = (self._scale > 0) & (self._total_usage >= self._full_usage)
        return np.where(is_borne | self._is_own, self._blend, 1 - self._scale * self._total_usage)

    @property
    def _line_pools(self) -> tuple[sparse.csr_array, Ints]:
        members, pool = self._pools
        return members, pool[: self.market.system.line_count]

    @cached_property
    def _pools(self) -> tuple[sparse.csr_array, Ints]:
        """Agents × pools with one trade's share of each pool, and each column's pool.

        A pool is one operator's losses on one island.
        """
        market = self.market
        system = self.market.system
        partners = market.graph.partner_count * market.bears_losses
        # What trades leave of a capped line's loss spares the agents that have no power at all.
        sparing = system.operator_of_line[self._is_capped & (self._blend == 0)]
        no_load = no_load_of(market)
        sizes = (len(system.operators), len(system.slack), 2)
        on_island = np.append(system.island[system.lines.start], no_load.island)
        is_sparing = np.pad(np.isin(system.operator_of_line, sparing), (0, len(no_load.island)))
        keys = np.ravel_multi_index((self.operator_of_column, on_island, is_sparing), sizes)
        pools, pool = np.unique(keys, return_inverse=True)
        rows = []
        shares = []
        for operator, island, spares in zip(*np.unravel_index(pools, sizes), strict=True):
            sharing = np.array(market.agents_on[operator], dtype=np.int64)
            sharing = sharing[(market.agents.island[sharing] == island) & (partners[sharing] > 0)]
            if not len(sharing):
                sharing = np.flatnonzero((market.agents.island == island) & (partners > 0))
            if spares and market.capacity[sharing].any():
                sharing = sharing[market.capacity[sharing] > 0]
            rows.append(sharing)
            shares.append(np.ones(len(sharing)) / partners[sharing].sum())
        columns = np.repeat(np.arange(len(rows)), [len(sharing) for sharing in rows])
        members = sparse.csr_array(
            (np.concatenate(shares), (np.concatenate(rows), columns)),
            shape=(len(market.agents), len(rows)),
        )
        return members, pool.ravel()


def _usage_part(
    usage: Usage, weight: Floats, scale: Floats, row: Ints, size: int
) -> list[sparse.coo_array]:
    rows, local = np.unique(row[usage.trades], return_inverse=True)
    by_route = sparse.csc_array(
        (weight[usage.trades], (local, usage.route)), shape=(len(rows), usage.ends.shape[1])
    )
    shares = np.zeros((len(rows), len(usage.zone.lines)))
    order = np.argsort(usage.zone.lines)
    for routes, lines, used in usage.chunks():
        columns = order[np.searchsorted(usage.zone.lines, lines, sorter=order)]
        shares[:, columns] += (by_route[:, routes] @ used) * scale[lines]
    i, j = np.nonzero(shares)
    return [sparse.coo_array((shares[i, j], (rows[i], usage.zone.lines[j])), (size, len(scale)))]
