"""Loss policies. Each gives the weight with which a trade's use of a line counts.

Equation numbers are Moret et al.'s.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.case.market import Market

# A volume below this share of the largest is rounding.
NO_VOLUME = 1e-9


@dataclass(frozen=True)
class Policy:
    # From a period's market, and each directed trade's volume if that is known, to each trade's
    # weight, or to one weight for all. With None, usage never counts and losses are socialised.
    weights: Callable[[Market, Floats | None], Floats | float] | None
    # Whether the weights depend on the assets' numbers, and on the volumes.
    follows_assets: bool = True
    follows_trades: bool = False
    # Whether the weights are the trades' MW, so that they can be set against a line's loss.
    weighs_mw: bool = False
    # The same weights for pro rata trades that are too many to list. From the market, and each
    # agent's net sale if that is known, to two arrays of some rows × agents: the weight of the
    # trade (i, j) is Σ_k first[k, i]·second[k, j]. With None, the trades are listed after all.
    factors: Callable[[Market, Floats | None], tuple[Floats, Floats]] | None = None
    # Whether an agent's limits weigh, however little of them it uses.
    weighs_capacity: bool = False
    # Like `weights`, for each agent's trade with the supplier. With None, that trade uses no line.
    supply_weights: Callable[[Market, Floats | None], Floats | float] | None = None


def _capacities(market: Market, volumes: Floats | None) -> Floats:
    return market.capacity[market.graph.trades.agent]


def _volumes(market: Market, volumes: Floats | None) -> Floats:
    """Before there are trades, the first guess is (8) among the agents that have any power."""
    if volumes is None:
        return np.sign(market.capacity)[market.graph.trades.agent]
    return np.where(volumes > NO_VOLUME * volumes.max(), volumes, 0)


def _supply_capacities(market: Market, volumes: Floats | None) -> Floats:
    return market.capacity


def _supply_volumes(market: Market, volumes: Floats | None) -> Floats:
    return np.sign(market.capacity) if volumes is None else volumes


def _equal(market: Market, volumes: Floats | None) -> float:
    return 1.0


def _equal_factors(market: Market, net_sales: Floats | None) -> tuple[Floats, Floats]:
    ones = np.ones((1, len(market.agents)))
    return ones, ones


def _capacity_factors(market: Market, net_sales: Floats | None) -> tuple[Floats, Floats]:
    return market.capacity[None], np.ones((1, len(market.agents)))


def _volume_factors(market: Market, net_sales: Floats | None) -> tuple[Floats, Floats]:
    """A purchase is spread over the sellers, and a sale over the buyers."""
    if net_sales is None:
        return np.sign(market.capacity)[None], np.ones((1, len(market.agents)))
    sold = np.where(np.abs(net_sales) > NO_VOLUME * np.abs(net_sales).max(), net_sales, 0)
    purchases_and_sales = np.maximum([-sold, sold], 0)
    return purchases_and_sales, market.graph.shares_of_sides(sold)


SOCIALIZED = Policy(None, follows_assets=False)  # (7)
# (8)
INDIVIDUAL = Policy(_equal, follows_assets=False, factors=_equal_factors, supply_weights=_equal)
# (9) and (10)
CAPACITY = Policy(
    _capacities, weighs_capacity=True, factors=_capacity_factors, supply_weights=_supply_capacities
)
# The ideal of section III-B.
VOLUME = Policy(
    _volumes,
    follows_assets=False,
    follows_trades=True,
    weighs_mw=True,
    factors=_volume_factors,
    supply_weights=_supply_volumes,
)
