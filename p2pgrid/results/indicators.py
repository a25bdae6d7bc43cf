"""A collective's fairness in each period: section V-C of Moret and Pinson.

qos  quality of service     (Σ q)² / (n·Σ q²), for the members' trades q inside the community
qoe  quality of experience  1 − (deviation of the members' mean prices) / (the tariff's spread)
mim  min-max fairness       the smallest import over the largest
"""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, ratio

NAMES = ("qos", "qoe", "mim")
# Power below this share of the largest is noise, and must not become a denominator.
NOISE = 1e-4
LEAST_NOISE_MW = 1e-12
# Prices that deviate by less than this share of their mean are all the same.
UNIFORM = 1e-9


def indicators(members: dict[str, Floats], spread: Floats) -> dict[str, Floats]:
    """Arrays are periods × members. Where there is nothing to share, an indicator is NaN."""
    net = members["p_mw"] - members["allocated_loss_mw"]
    noise = NOISE * np.abs(net).max(axis=1) + LEAST_NOISE_MW
    traded = np.abs(members["community_mw"])
    imports = members["import_mw"]
    squares = traded.shape[1] * (traded**2).sum(axis=1)
    qos = ratio(traded.sum(axis=1) ** 2, squares, traded.max(axis=1) > noise)
    mim = ratio(imports.min(axis=1), imports.max(axis=1), imports.max(axis=1) > noise)

    is_trading = np.abs(net) > noise[:, None]
    traders = is_trading.sum(axis=1)
    price = np.nan_to_num(ratio(members["revenue"], net, is_trading))
    mean = ratio(price.sum(axis=1), traders, traders > 0)
    variance = ratio(((price - mean[:, None]) ** 2 * is_trading).sum(axis=1), traders, traders > 0)
    is_uniform = np.sqrt(variance) <= UNIFORM * np.abs(mean)
    qoe = np.where(is_uniform, 1.0, 1 - ratio(np.sqrt(variance), spread, spread > 0))
    return dict(zip(NAMES, (qos, qoe, mim), strict=True))
