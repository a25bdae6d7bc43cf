"""The matrix A in each period of a horizon."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Floats, once_per, sum_by
from p2pgrid.case.no_load import no_load_of
from p2pgrid.case.timeline import Horizon, Timeline
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.market.allocation.weighting import Traffic


@dataclass(frozen=True, eq=False)
class Allocations:
    """One allocation for each period, or one for all. Arrays have a row for each period."""

    each: tuple[Allocation, ...]

    @classmethod
    def of(cls, horizon: Horizon) -> Allocations:
        """Under a policy that follows the trades, this is only a first guess."""
        usual = _usual(horizon.timeline)
        if not usual.each[0].varies:
            return usual
        return cls(tuple(Allocation(horizon.market_in(k)) for k in range(len(horizon))))

    @classmethod
    def following(
        cls,
        horizon: Horizon,
        net_sales: Floats,
        trades: Floats | None,
        line_losses: Floats,
        net_exports: Floats | float = 0.0,
    ) -> Allocations:
        """The matrix that these trades give.

        Without `trades`, they follow pro rata from the net sales less the `net_exports`.
        """
        market = horizon.market
        if not _usual(horizon.timeline).needs_volumes:
            return cls.of(horizon)
        if market.collective:  # imports and exports take the way of a member's trades
            trades = net_sales[:, market.graph.trades.agent]
        if not market.has_direct_supply:
            to_peers = net_sales
        elif trades is None:
            to_peers = net_sales - net_exports
        else:
            to_peers = sum_by(market.graph.trades.agent, trades, len(market.agents))
        supplied = np.abs(net_sales - to_peers)
        volumes = [None] * len(horizon) if trades is None else np.abs(trades)
        traffic = map(Traffic, to_peers, volumes, line_losses, supplied)
        return cls(tuple(Allocation(horizon.market_in(k), each) for k, each in enumerate(traffic)))

    @property
    def needs_volumes(self) -> bool:
        return self.each[0].needs_volumes

    def at(self, period: int) -> Allocation:
        return self.each[period % len(self.each)]

    def trade_losses(self, line_losses: Floats) -> Floats:
        return self._applied(Allocation.trade_losses, line_losses)

    def agent_losses(self, line_losses: Floats) -> Floats:
        return self._applied(Allocation.agent_losses, line_losses)

    def line_values(self, per_agent: Floats) -> Floats:
        return self._applied(Allocation.line_values, per_agent)

    def agent_no_load(self, bus_losses: Floats) -> Floats:
        """What each agent supplies of the buses' no-load losses. Its shares never change."""
        first = self.each[0]
        return no_load_of(first.market).by_pool(bus_losses) @ first.no_load_per_agent.T

    def trade_no_load(self, bus_losses: Floats) -> Floats:
        graph = self.each[0].market.graph
        per_trade = self.agent_no_load(bus_losses) / np.maximum(graph.partner_count, 1)
        return per_trade[:, graph.trades.agent]

    def bus_values(self, per_agent: Floats) -> Floats:
        """For each bus, the mean of some value over those who supply its no-load loss."""
        first = self.each[0]
        no_load = no_load_of(first.market)
        values = np.zeros((len(per_agent), len(no_load.conductance)))
        values[:, no_load.buses] = (per_agent @ first.no_load_per_agent)[:, no_load.pool]
        return values

    def _applied(self, method: Callable[[Allocation, Floats], Floats], rows: Floats) -> Floats:
        """The method of each period's allocation, on that period's row."""
        if len(self.each) == 1:
            return method(self.each[0], rows)
        return np.array([method(*pair) for pair in zip(self.each, rows, strict=True)])


@once_per
def _usual(timeline: Timeline) -> Allocations:
    """The allocation for all periods, unless it varies. It is kept, so its terms are too."""
    return Allocations((Allocation(timeline.market),))
