"""What peers who may all trade at one cost sell to each other, given their net sales.

Each rule takes one period's net sales s, which sum to zero, and returns the table t of peers ×
peers with t_ij = −t_ji and Σ_j t_ij = s_i. None needs a solver.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from p2pgrid.arrays import Floats, Ints

PeerSales = Callable[[Floats], Floats]

MOST_SWEEPS = 100_000
# The levels have settled once a sweep moves no seller's total by more than this share of the
# largest seller's, times the number of peers.
SETTLED = 1e-13


def pro_rata(sold: Floats) -> Floats:
    """Each seller serves each buyer in proportion to that buyer's purchase."""
    sales = np.maximum(sold, 0)
    purchases = np.maximum(-sold, 0)
    table = np.outer(sales, purchases / (sales.sum() or 1))
    return table - table.T


def least_squares_without_fee(sold: Floats) -> Floats:
    """The least Σt², which has everyone trade with everyone: t_ij = (s_i − s_j)/n."""
    return (sold[:, None] - sold) / len(sold)


def least_squares_with_fee(sold: Floats) -> Floats:
    """The least Σt² if only sellers sell and only buyers buy, since reselling would cost a fee.

    By the optimality conditions, seller i sells max(0, level_i − level_j) to buyer j, where the
    levels are the multipliers of the peers' balances. They are found by block coordinate ascent on
    the dual: each sweep solves exactly for the sellers' levels, and then for the buyers'.
    """
    table = np.zeros((len(sold), len(sold)))
    sellers = np.flatnonzero(sold > 0)
    buyers = np.flatnonzero(sold < 0)
    if not len(sellers) or not len(buyers):
        return table
    supply = sold[sellers]
    # Demand is scaled to equal supply despite rounding, or the levels would drift for ever.
    demand = -sold[buyers] * supply.sum() / -sold[buyers].sum()
    tolerance = SETTLED * len(sold) * supply.max()
    buyer_level = np.zeros(len(buyers))
    for _ in range(MOST_SWEEPS):
        before = buyer_level
        seller_level = _water_level(buyer_level, supply)
        buyer_level = -_water_level(-seller_level, demand)
        if np.abs(buyer_level - before).max() * len(buyers) <= tolerance:
            break
    table[np.ix_(sellers, buyers)] = np.maximum(seller_level[:, None] - buyer_level, 0)
    return table - table.T


def _water_level(floors: Floats, volumes: Floats) -> Floats:
    """Water-filling: for each volume, the level at which Σ max(0, level − floor) equals it."""
    floors = np.sort(floors)
    floor_sums = np.cumsum(floors)
    volume_to_reach = floors * np.arange(1, len(floors) + 1) - floor_sums
    submerged: Ints = np.searchsorted(volume_to_reach, volumes, side="right")
    submerged = np.maximum(submerged, 1)
    return (volumes + floor_sums[submerged - 1]) / submerged
