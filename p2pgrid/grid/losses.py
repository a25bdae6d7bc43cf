"""Loss curves: what each line loses at a given flow, which is taken at its middle.

- An AC line loses r·(P² + Q²). Under the fitted loss models it loses the largest of some straight
  segments through r·P² instead.
- Under an exact grid model it loses r·I², which that model states itself.
- An HVDC line loses a fixed amount, plus a share of what it is sent: one straight segment.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from p2pgrid.arrays import Floats, Frozen, Mask, once_per
from p2pgrid.case.grid import Lines
from p2pgrid.case.market import Market
from p2pgrid.case.timeline import Horizon
from p2pgrid.fingerprint import varying
from p2pgrid.grid.sizing import plausible_flows

# An unrated line is fitted up to this many times its plausible flow. A single straight fit is
# then within 1 % of r·P² at that flow.
HEADROOM = 1.25
# The loss models that fit straight lines to r·P².
FITTED = ("linear", "piecewise")


@dataclass(frozen=True, eq=False)
class LossCurves(Frozen):
    """A line loses `resistance·(P² + Q²)`, or else the largest of 0 and its segments at |P|.

    A line that `has_current` follows its grid model's own law instead, and has no curve.
    """

    resistance: Floats
    # Lines × segments. In a horizon whose periods have different fits, periods × lines × segments.
    slopes: Floats = field(metadata=varying(np.sign))
    intercepts: Floats = field(metadata=varying(np.sign))
    has_current: Mask
    current_resistance: Floats  # by which such a line's I² is a loss
    is_exact: Mask  # the lines that have a current, and those beside them without any impedance
    is_lossy: Mask
    typical_flow: Floats = field(metadata=varying())
    # +1 or -1 for an HVDC line that runs one way only, and whose curve has just that side. Else 0.
    direction: Floats

    def at(self, active: Floats, reactive: Floats) -> Floats:
        size = np.where(self.direction == 0, np.abs(active), self.direction * active)
        segments = self.slopes * size[..., None] + self.intercepts
        return self.resistance * (active**2 + reactive**2) + segments.max(axis=-1, initial=0)


def sent_per_flow(lines: Lines, curves: LossCurves) -> Floats:
    """The MW that an HVDC line is sent for each MW more at its middle. For other lines, 1."""
    return 1 + lines.is_hvdc * np.atleast_2d(curves.slopes[..., 0])[0] / 2


def hvdc_flow_range(lines: Lines, curves: LossCurves) -> Floats:
    """2 × lines: the least and the most flow at the middle, given the limits on what is sent."""
    sent = np.array([lines.min_flow, lines.max_flow]).clip(-lines.rating, lines.rating)
    # Half of the fixed loss is drawn before the middle.
    idle_draw = np.atleast_2d(curves.intercepts[..., 0])[0] / 2
    either_way = np.sign(sent) * np.maximum(np.abs(sent) - idle_draw, 0)
    # A one-way line that is sent nothing draws its fixed loss from the receiving end.
    flow = np.where(curves.direction == 0, either_way, sent - curves.direction * idle_draw)
    return flow / sent_per_flow(lines, curves)


def fit_segments(resistance: Floats, span: Floats, count: int) -> tuple[Floats, Floats]:
    """The least-squares line through r·P² on each of `count` equal parts of [0, span]."""
    width = (span / count)[:, None]
    left = width * np.arange(count)
    right = left + width
    slopes = resistance[:, None] * (left + right)
    # The chord of a parabola lies above it by r·width²/6 on average, so the fit is that much lower.
    intercepts = -resistance[:, None] * (left * right + width**2 / 6)
    return slopes, intercepts


def _no_curves() -> LossCurves:
    no_numbers = np.zeros(0)
    no_lines = np.zeros(0, dtype=bool)
    return LossCurves(
        resistance=no_numbers,
        slopes=np.zeros((0, 1)),
        intercepts=np.zeros((0, 1)),
        has_current=no_lines,
        current_resistance=no_numbers,
        is_exact=no_lines,
        is_lossy=no_lines,
        typical_flow=no_numbers,
        direction=no_numbers,
    )


@once_per
def loss_curves(market: Market) -> LossCurves:
    count = market.system.line_count
    if not count:
        return _no_curves()
    settings = market.settings.losses
    system = market.system
    lines = system.lines
    plausible = plausible_flows(market)

    # On an island without a trade nothing flows, and nobody could be charged.
    trading = market.agents.island[market.graph.partner_count > 0]
    counted = np.isin(system.island[lines.start], trading) & (settings.model != "none")
    has_impedance = (lines.resistance != 0) | (lines.reactance != 0)
    is_exact = counted & system.per_bus("has_currents")[lines.start] & ~lines.is_hvdc
    has_current = is_exact & has_impedance
    is_full_ac = system.per_bus("is_full_ac")[lines.start]
    current_resistance = has_current * np.where(is_full_ac, lines.resistance, lines.loss_resistance)

    resistance = lines.loss_resistance * (counted & ~has_current)
    slopes = np.zeros((count, 1))
    intercepts = np.zeros((count, 1))
    if settings.model in FITTED:
        span = np.where(np.isfinite(lines.rating), lines.rating, HEADROOM * plausible)
        segments = settings.segments if settings.model == "piecewise" else 1
        slopes, intercepts = fit_segments(resistance, span, segments)
        resistance = np.zeros(count)
    # HVDC loses a share of what it is sent, which is its flow at the middle plus half of the loss.
    slopes[:, 0] += counted * lines.loss_share / (1 - lines.loss_share / 2)
    intercepts[:, 0] += counted * lines.fixed_loss / (1 - lines.loss_share / 2)

    has_curve = (resistance > 0) | slopes.any(axis=1) | intercepts.any(axis=1)
    one_way = np.select([lines.min_flow >= 0, lines.max_flow <= 0], [1.0, -1.0])
    return LossCurves(
        resistance=resistance,
        slopes=slopes,
        intercepts=intercepts,
        has_current=has_current,
        current_resistance=current_resistance,
        is_exact=is_exact,
        is_lossy=has_curve | (current_resistance != 0),
        typical_flow=np.where(lines.rating > 0, np.minimum(plausible, lines.rating), plausible),
        direction=system.has_limits * one_way,
    )


@once_per
def horizon_curves(horizon: Horizon) -> LossCurves:
    """The curves of all periods.

    They differ only where an unrated line is fitted, to the flow that is plausible in each period.
    """
    market = horizon.market
    curves = loss_curves(market)
    is_fitted = market.system.line_count and market.settings.losses.model in FITTED
    if not is_fitted or np.isfinite(market.system.lines.rating[curves.is_lossy]).all():
        return curves
    fits = [loss_curves(horizon.market_in(period)) for period in range(len(horizon))]
    return replace(
        curves,
        slopes=np.array([fit.slopes for fit in fits]),
        intercepts=np.array([fit.intercepts for fit in fits]),
    )
