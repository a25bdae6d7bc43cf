"""Loss policies. Each gives the weight with which a trade's use of a line counts.

Equation numbers are Moret et al.'s.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.case.market import Market


@dataclass(frozen=True)
class Policy:
    # From a period's market, and each directed trade's volume if that is known, to each trade's
    # weight, or to one weight for all. With None, usage never counts and losses are socialised.
    weights: Callable[[Market, Floats | None], Floats | float] | None
    # Whether the weights depend on the assets' numbers, and on the volumes.
    follows_assets: bool = True
    follows_trades: bool = False
    # Whether an agent's limits weigh, however little of them it uses.
    weighs_capacity: bool = False


def _capacities(market: Market, volumes: Floats | None) -> Floats:
    return market.capacity[market.graph.trades.agent]


def _volumes(market: Market, volumes: Floats | None) -> Floats | float:
    """Before there are trades, the first guess is (8)."""
    return 1.0 if volumes is None else np.where(volumes > 1e-9 * volumes.max(), volumes, 0)


def _equal(market: Market, volumes: Floats | None) -> float:
    return 1.0


SOCIALIZED = Policy(None, follows_assets=False)  # (7)
INDIVIDUAL = Policy(_equal, follows_assets=False)  # (8)
CAPACITY = Policy(_capacities, weighs_capacity=True)  # (9) and (10)
VOLUME = Policy(_volumes, follows_assets=False, follows_trades=True)  # the ideal of section III-B
