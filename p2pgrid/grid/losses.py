"""Loss curves: what each line loses at a given flow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from p2pgrid.arrays import Floats, Frozen, Mask
from p2pgrid.case.market import Market
from p2pgrid.grid.sizing import plausible_flows

# An unrated line is fitted up to this many times its plausible flow. A single straight fit is
# then within 1 % of r·P² at that flow.
HEADROOM = 1.25


@dataclass(frozen=True, eq=False)
class LossCurves(Frozen):
    """A line loses `resistance·(P² + Q²)`, or else the largest of 0 and its segments at |P|."""

    resistance: Floats
    slopes: Floats  # lines × segments
    intercepts: Floats
    typical_flow: Floats
    has_current: Mask  # under `branch_flow`, which has a law of its own in place of the curve

    @cached_property
    def is_lossy(self) -> Mask:
        return (self.resistance > 0) | self.slopes.any(axis=1) | self.intercepts.any(axis=1)

    def at(self, active: Floats, reactive: Floats) -> Floats:
        segments = self.slopes * np.abs(active)[:, None] + self.intercepts
        return self.resistance * (active**2 + reactive**2) + segments.max(axis=1, initial=0)


def fit_segments(resistance: Floats, span: Floats, count: int) -> tuple[Floats, Floats]:
    """The least-squares line through r·P² on each of `count` equal parts of [0, span]."""
    width = (span / count)[:, None]
    left = width * np.arange(count)
    right = left + width
    return resistance[:, None] * (left + right), -resistance[:, None] * (
        left * right + width**2 / 6
    )


_known: WeakKeyDictionary[Market, LossCurves] = WeakKeyDictionary()


def loss_curves(market: Market) -> LossCurves:
    if market not in _known:
        _known[market] = _make_curves(market)
    return _known[market]


def _make_curves(market: Market) -> LossCurves:
    count, settings = market.system.line_count, market.settings.losses
    if not count:
        return LossCurves(
            np.zeros(0), np.zeros((0, 1)), np.zeros((0, 1)), np.zeros(0), np.zeros(0, dtype=bool)
        )
    lines, plausible = market.system.lines, plausible_flows(market)
    # On an island without a trade nothing flows, and nobody could be charged.
    trading = market.agents.island[market.graph.partner_count > 0]
    counted = np.isin(market.system.island[lines.start], trading) & (settings.model != "none")
    resistance = lines.resistance * counted
    has_impedance = (lines.resistance != 0) | (lines.reactance != 0)
    has_current = counted & market.system.is_exact[lines.start] & has_impedance
    if settings.model in ("linear", "piecewise"):
        span = np.where(np.isfinite(lines.rating), lines.rating, HEADROOM * plausible)
        segments = settings.segments if settings.model == "piecewise" else 1
        slopes, intercepts = fit_segments(resistance * ~has_current, span, segments)
        resistance = resistance * has_current
    else:
        slopes, intercepts = np.zeros((count, 1)), np.zeros((count, 1))
    slopes[:, 0] += lines.loss_share * counted
    intercepts[:, 0] += lines.fixed_loss * counted
    typical = np.where(lines.rating > 0, np.minimum(plausible, lines.rating), plausible)
    return LossCurves(resistance, slopes, intercepts, typical, has_current)
