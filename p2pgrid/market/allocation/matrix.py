"""The matrix A of (7) to (11): the share of each line's loss that each trade supplies."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask, positions_by, sum_by
from p2pgrid.case.market import Market
from p2pgrid.grid.usage import Usage, usages
from p2pgrid.market.allocation.policies import POLICIES


class Allocation:
    """A, held as its two parts so that it is only written out when someone asks.

    A[trade, line] = shared[line] / (trades that share the line) + scale[line]·weight[trade]·usage
    """

    def __init__(self, market: Market, volumes: Floats | None = None) -> None:
        self.market, self.volumes = market, volumes
        system, own = market.system, market.own_shares
        policies = [o.policy for o in system.operators] if system.line_count else []
        self._is_own = np.zeros(system.line_count, dtype=bool) if own is None else own.lines
        lines = {
            name: np.equal(policies, name)[system.operator_of_line] & ~self._is_own
            for name in dict.fromkeys(policies)
        }
        self._policy_lines = {name: own for name, own in lines.items() if own.any()}
        self.needs_volumes = (
            "volume" in self._policy_lines and market.settings.losses.model != "none"
        )

    @property
    def varies(self) -> bool:
        """Whether A depends on the assets or the trades, and so on the period."""
        return bool({"capacity", "volume"} & self._policy_lines.keys())

    @cached_property
    def _weights(self) -> dict[str, Floats]:
        weights: dict[str, Any] = {
            name: POLICIES[name](self.market, self.volumes) for name in self._policy_lines
        }
        size, bears = len(self.market.graph), self.market.bears_losses
        if not bears.all():
            weights = {
                name: w * bears[self.market.graph.trades.agent] for name, w in weights.items()
            }
        return {name: np.broadcast_to(w, size) for name, w in weights.items() if np.any(w)}

    def _own_part(self, row: Ints, size: int) -> sparse.csr_array:
        """A user's shares, less χ. An agent's share is spread equally over its trades."""
        own, graph = self.market.own_shares, self.market.graph
        assert own is not None
        source = graph.trades.agent if own.by_agent else np.arange(len(row))
        weight = 1 / graph.partner_count[source] if own.by_agent else np.ones(len(row))
        gather = sparse.csr_array((weight, (row, source)), shape=(size, own.matrix.shape[0]))
        return gather @ sparse.csr_array(own.matrix.multiply(1 - self._blend))

    @cached_property
    def per_agent(self) -> sparse.csr_array:
        """Agents × lines."""
        return self._summed(self.market.graph.trades.agent, len(self.market.agents))

    def per_trade(self) -> sparse.csr_array:
        """Directed trades × lines."""
        return self._summed(np.arange(len(self.market.graph)), len(self.market.graph))

    def trade_losses(self, line_losses: Floats) -> Floats:
        """A times the lines' losses."""
        trades = self.market.graph.trades
        if not line_losses.any():
            return np.zeros(len(trades))
        members, pool = self._pools
        pooled = sum_by(pool, self._shared * line_losses, members.shape[1])
        losses = (members @ pooled)[trades.agent]
        for name, weight in self._weights.items():
            per_line = self._scale * line_losses * self._policy_lines[name]
            for usage in usages(self.market):
                losses[usage.trades] += weight[usage.trades] * usage.weighted(per_line)
        if own := self.market.own_shares:
            owed = own.matrix @ ((1 - self._blend) * line_losses)
            partners = np.maximum(self.market.graph.partner_count, 1)
            losses += (owed / partners)[trades.agent] if own.by_agent else owed
        return losses

    def agent_losses(self, line_losses: Floats) -> Floats:
        market = self.market
        if not self._weights and not market.own_shares and line_losses.any():
            members, pool = self._pools
            return (
                members @ sum_by(pool, line_losses, members.shape[1]) * market.graph.partner_count
            )
        return sum_by(market.graph.trades.agent, self.trade_losses(line_losses), len(market.agents))

    def line_values(self, per_agent: Floats) -> Floats:
        """For each line, the mean of some value over those who supply its loss."""
        graph, (members, pool) = self.market.graph, self._pools
        values = (per_agent * graph.partner_count @ members)[pool] * self._shared
        if self._weights:
            values += self._scale * self._used(per_agent[graph.trades.agent])
        if own := self.market.own_shares:
            by_row = per_agent if own.by_agent else per_agent[graph.trades.agent]
            values += by_row @ own.matrix * (1 - self._blend)
        return values

    @cached_property
    def is_pooled(self) -> Mask:
        """For each line, whether all of its operator's losses are shared equally."""
        operator = self.market.system.operator_of_line
        return ~np.isin(operator, operator[self._shared < 1])

    def pooled_shares(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        """For each pool of such lines: the lines, the agents who share them, and their shares."""
        members, pool = self._pools
        columns, partners = sparse.csc_array(members), self.market.graph.partner_count
        for own, lines in enumerate(map(np.array, positions_by(pool, members.shape[1]))):
            if self.is_pooled[lines[0]]:
                part = slice(*columns.indptr[own : own + 2])
                yield (
                    lines,
                    columns.indices[part],
                    columns.data[part] * partners[columns.indices[part]],
                )

    def unpooled_shares(self) -> sparse.csr_array:
        """Agents × lines, with the other lines only."""
        return self._summed(
            self.market.graph.trades.agent, len(self.market.agents), ~self.is_pooled
        )

    def _summed(self, row: Ints, size: int, lines: Mask | bool = True) -> sparse.csr_array:
        """A, with each trade's row added into `row`."""
        market, count = self.market, self.market.system.line_count
        if not count:
            return sparse.csr_array((size, 0))
        members, pool = self._pools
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
        if market.own_shares:
            parts.append(sparse.coo_array(self._own_part(row, size)))
        rows, columns = (np.concatenate([part.coords[axis] for part in parts]) for axis in (0, 1))
        shares = np.concatenate([part.data for part in parts])
        return sparse.csr_array((shares, (rows, columns)), shape=(size, count))

    @cached_property
    def _scale(self) -> Floats:
        """Per line: (1 − χ) over its weighted usage; zero where no trade uses it."""
        total = self._used(None)
        return np.divide(1 - self._blend, total, out=np.zeros_like(total), where=total > 0)

    def _used(self, per_trade: Floats | None) -> Floats:
        """Per line: its usage summed over the trades, by their weights times `per_trade`."""
        total = np.zeros(self.market.system.line_count)
        for name, weight in self._weights.items():
            own, weight = (
                self._policy_lines[name],
                weight if per_trade is None else weight * per_trade,
            )
            for usage in usages(self.market):
                if own[usage.zone.lines].any():
                    by_route = sum_by(usage.route, weight[usage.trades], usage.ends.shape[1])
                    for routes, lines, used in usage.chunks():
                        total[lines] += (by_route[routes] @ used) * own[lines]
        return total

    @property
    def _blend(self) -> Floats:
        system = self.market.system
        return np.array([o.socialized_share for o in system.operators])[system.operator_of_line]

    @property
    def _shared(self) -> Floats:
        """Per line: the part of its loss that is shared equally."""
        return np.where((self._scale > 0) | self._is_own, self._blend, 1.0)

    @cached_property
    def _pools(self) -> tuple[sparse.csr_array, Ints]:
        """Agents × pools with one trade's share of each pool, and each line's pool.

        A pool is one operator's lines on one island.
        """
        market, system = self.market, self.market.system
        islands = len(system.slack)
        keys = system.operator_of_line * islands + system.island[system.lines.start]
        pools, pool = np.unique(keys, return_inverse=True)
        partners = market.graph.partner_count * market.bears_losses
        rows, shares = [], []
        for operator, island in zip(*np.divmod(pools, islands), strict=True):
            sharing = np.array(market.agents_on[operator], dtype=np.int64)
            sharing = sharing[(market.agents.island[sharing] == island) & (partners[sharing] > 0)]
            if not len(sharing):
                sharing = np.flatnonzero((market.agents.island == island) & (partners > 0))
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
