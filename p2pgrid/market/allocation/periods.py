"""The matrix A in each period of a horizon."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from p2pgrid.arrays import Floats, once_per
from p2pgrid.case.market import Market
from p2pgrid.case.timeline import Horizon, Timeline
from p2pgrid.market.allocation.matrix import Allocation


@dataclass(frozen=True, eq=False)
class Allocations:
    """One allocation for each period, or one for all. Arrays have a row for each period."""

    each: tuple[Allocation, ...]

    @classmethod
    def of(cls, horizon: Horizon, volumes: Floats | None = None) -> Allocations:
        """`volumes` are those of `policy_volumes`; without them, A is a first guess."""
        usual = _usual(horizon.timeline)
        if not usual.each[0].varies:
            return usual
        periods = range(len(horizon))
        weights = [None] * len(periods) if volumes is None else volumes
        return cls(tuple(Allocation(horizon.market_in(k), weights[k]) for k in periods))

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

    def _applied(self, method: Callable[[Allocation, Floats], Floats], rows: Floats) -> Floats:
        if len(self.each) == 1:
            return method(self.each[0], rows)
        return np.array([method(*pair) for pair in zip(self.each, rows, strict=True)])


@once_per
def _usual(timeline: Timeline) -> Allocations:
    return Allocations((Allocation(timeline.market),))


def policy_volumes(market: Market, net_sales: Floats, trades: Any) -> Floats:
    """What counts as each directed trade's volume, for a policy that follows the trades."""
    if market.supplier:  # imports and exports use the grid too
        return np.abs(net_sales[:, market.graph.trades.agent])
    return np.abs(trades)
