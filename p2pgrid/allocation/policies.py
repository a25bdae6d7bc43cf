"""Loss policies. Each gives the weight with which a trade's use of a line counts."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from p2pgrid.case.arrays import Floats
from p2pgrid.case.market import Market

Policy = Callable[[Market], Floats]


def _socialized(market: Market) -> Floats:
    """(7): usage never counts, and a line whose usage sums to zero is shared equally."""
    return np.zeros(len(market.graph))


def _individual(market: Market) -> Floats:
    """(8)."""
    return np.ones(len(market.graph))


def _capacity(market: Market) -> Floats:
    """(9) and (10)."""
    return market.capacity[market.graph.trades.agent]


POLICIES: dict[str, Policy] = {
    "socialized": _socialized,
    "individual": _individual,
    "capacity": _capacity,
}
