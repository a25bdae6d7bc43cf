"""Who shares the losses that are socialised.

A pool is one operator's losses on one island. They are shared equally among the directed trades
of that operator's agents there, so an agent's part grows with its number of partners.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask, positions_by, sum_by
from p2pgrid.case.market import Market
from p2pgrid.case.no_load import no_load_of


class Pool(NamedTuple):
    columns: Ints  # of the matrix A
    agents: Ints
    shares: Floats  # of each of `agents`, over all of its trades


@dataclass(frozen=True, eq=False)
class Pools:
    trade_share: sparse.csr_array  # agents × pools: the share of each one of the agent's trades
    of_line: Ints  # each line's pool
    of_no_load: Ints  # the pool of each of A's columns for no-load losses
    partner_count: Ints  # by agent

    @property
    def count(self) -> int:
        return self.trade_share.shape[1]

    def per_trade(self, line_losses: Floats) -> Floats:
        """For each agent, what one of its trades supplies if these losses are shared equally."""
        return sum_by(self.of_line, line_losses, self.count) @ self.trade_share.T

    def __iter__(self) -> Iterator[Pool]:
        by_pool = sparse.csc_array(self.trade_share)
        of_column = np.append(self.of_line, self.of_no_load)
        for number, columns in enumerate(positions_by(of_column, self.count)):
            entries = slice(by_pool.indptr[number], by_pool.indptr[number + 1])
            agents = by_pool.indices[entries]
            shares = by_pool.data[entries] * self.partner_count[agents]
            yield Pool(np.array(columns), agents, shares)


def operator_of_columns(market: Market) -> Ints:
    """For each column of A: first the lines, and then the sums of no-load losses."""
    return np.append(market.system.operator_of_line, no_load_of(market).operator)


def make_pools(market: Market, spares_powerless: Mask) -> Pools:
    """`spares_powerless` marks lines whose losses pass by the agents that have no power at all.

    All lines of such an operator then form a pool apart from its no-load losses, which every
    agent shares.
    """
    system = market.system
    no_load = no_load_of(market)
    island_of_column = np.append(system.island[system.lines.start], no_load.island)
    line_spares = np.isin(system.operator_of_line, system.operator_of_line[spares_powerless])
    column_spares = np.pad(line_spares, (0, len(no_load.island)))

    # Columns with the same operator, island and sparing are one pool.
    sizes = (len(system.operators), len(system.slack), 2)
    traits = (operator_of_columns(market), island_of_column, column_spares)
    keys, pool_of_column = np.unique(np.ravel_multi_index(traits, sizes), return_inverse=True)

    trade_count = market.graph.partner_count * market.bears_losses
    members = []
    shares = []
    for operator, island, spares in zip(*np.unravel_index(keys, sizes), strict=True):
        agents = _members(market, operator, island, trade_count > 0)
        if spares and market.capacity[agents].any():
            agents = agents[market.capacity[agents] > 0]
        members.append(agents)
        shares.append(np.ones(len(agents)) / trade_count[agents].sum())
    pool_of_member = np.repeat(np.arange(len(members)), [len(agents) for agents in members])
    trade_share = sparse.csr_array(
        (np.concatenate(shares), (np.concatenate(members), pool_of_member)),
        shape=(len(market.agents), len(members)),
    )
    of_line, of_no_load = np.split(pool_of_column.ravel(), [system.line_count])
    return Pools(trade_share, of_line, of_no_load, market.graph.partner_count)


def _members(market: Market, operator: int, island: int, can_bear: Mask) -> Ints:
    """The operator's own agents on the island. If it has none there, all of the island's."""
    is_eligible = (market.agents.island == island) & can_bear
    own = np.array(market.agents_on[operator], dtype=np.int64)
    own = own[is_eligible[own]]
    return own if len(own) else np.flatnonzero(is_eligible)
