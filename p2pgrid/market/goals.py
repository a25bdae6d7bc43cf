"""What a collective's manager adds to the market's prices: section III of Moret and Pinson."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.case.settings import CollectiveSettings

# For "import" or "export": a norm over the horizon, and its penalty.
Norms = dict[str, tuple[str, float]]


@dataclass(frozen=True)
class Goal:
    norms: Callable[[CollectiveSettings], Norms] = lambda own: {}
    on_largest: Callable[[CollectiveSettings], float] = lambda own: 0.0


def _autonomy(own: CollectiveSettings) -> Norms:
    penalties = {"import": own.import_penalty, "export": own.export_penalty}
    return {side: (own.norm, penalty) for side, penalty in penalties.items() if penalty}


# `individual` and `geographic` act on the links between members instead.
GOALS = {
    "individual": Goal(),
    "market": Goal(),
    "autonomy": Goal(norms=_autonomy),
    "min_max_import": Goal(on_largest=lambda own: own.max_import_penalty_per_mwh),
    "peak_shaving": Goal(norms=lambda own: {"import": ("linf", own.peak_penalty_per_mw)}),
    "geographic": Goal(),
}


def norm_by_period(norm: str, power: Floats, hours: Floats) -> Floats:
    """Each period's part of a norm: Σ h·p, √(Σ h·p²) or the largest p."""
    if norm == "l1" or not power.any():
        return hours * power
    if norm == "l2":
        return hours * power**2 / np.sqrt(hours @ power**2)
    is_peak = power >= power.max() * (1 - 1e-3)  # wider than a negotiation's residuals
    return power.max() * is_peak / is_peak.sum()
