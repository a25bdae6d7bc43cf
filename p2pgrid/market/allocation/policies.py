"""Loss policies. Each gives the weight with which a trade's use of a line counts."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.case.market import Market

# It takes the market and each trade's volume, and may give one weight for all trades.
Policy = Callable[[Market, Floats | None], Floats | float]


def _socialized(market: Market, volumes: Floats | None) -> float:
    """(7): usage never counts, and a line whose usage sums to zero is shared equally."""
    return 0.0


def _individual(market: Market, volumes: Floats | None) -> float:
    """(8)."""
    return 1.0


def _capacity(market: Market, volumes: Floats | None) -> Floats:
    """(9) and (10)."""
    return market.capacity[market.graph.trades.agent]


def _volume(market: Market, volumes: Floats | None) -> Floats | float:
    """The paper's ideal. Before there are trades, the first guess is (8)."""
    return 1.0 if volumes is None else np.where(volumes > 1e-9 * volumes.max(), volumes, 0)


POLICIES: dict[str, Policy] = {
    "socialized": _socialized,
    "individual": _individual,
    "capacity": _capacity,
    "volume": _volume,
}
