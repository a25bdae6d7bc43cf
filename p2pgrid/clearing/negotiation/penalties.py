"""Residual balancing: adapting each link's ρ so that its two residuals shrink alike.

A larger ρ lowers the primal residual, by which the ends disagree, and raises the dual one, by which
their mean moves. So their squares are summed over some rounds, and then

    ρ ← ρ·(Σ primal² / Σ dual²)^¼,

within limits that are relative to the link's first ρ.
"""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats

ADAPT_EVERY = 10
# Later, the pause between two changes is the number of rounds so far over this.
PAUSE_DIVISOR = 10
# By what factor ρ may move at once, and in all.
LARGEST_STEP = 4.0
LARGEST_DRIFT = 1000.0
# This share of the links' mean is added to each sum, so that settled links do not adapt to noise.
NOISE_FLOOR = 1e-3
TINY = 1e-300  # keeps zero from being divided by zero
# A squared residual that grows by this factor in a plain step is not rounding.
GROWTH = 1.5
# A link oscillates if its part of such growth is above this share of the largest part.
OSCILLATING_SHARE = 1e-2
# Its ρ is then doubled, up to this many times its first.
STIFFEST = 4.0


class ResidualBalancing:
    """Raises ρ on the links whose ends disagree more than they move, and lowers it on the rest."""

    def __init__(self, rho: Floats) -> None:
        self.first_rho = rho
        self.least_rho = rho / LARGEST_DRIFT**2
        self.sums = np.zeros((2, len(rho)))  # of the squared primal and dual residuals
        self.round = 0
        self.due = ADAPT_EVERY

    def stiffened(self, rho: Floats, before: Floats, after: Floats) -> Floats:
        """ρ after a plain step, given each link's squared fixed-point residual before and after.

        Between convex blocks their sum never grows. Where it does, a party that gains from losses
        is oscillating between two plans, which only a larger ρ stops. That becomes the link's
        least ρ, which decays slowly.
        """
        if after.sum() <= GROWTH * before.sum():
            return rho
        growth = after - before
        is_oscillating = growth > OSCILLATING_SHARE * growth.max()
        doubled = np.minimum(2 * rho, STIFFEST * self.first_rho)
        self.least_rho = np.where(is_oscillating, doubled, self.least_rho)
        return np.maximum(rho, self.least_rho)

    def next(self, rho: Floats, primal_squared: Floats, dual_squared: Floats) -> Floats:
        """ρ after one more round. It is the same array, unless a change is due."""
        self.round += 1
        self.sums += primal_squared, dual_squared
        if self.round < self.due:
            return rho
        weighted = self.sums * rho
        primal, dual = weighted + NOISE_FLOOR * weighted.mean(axis=1, keepdims=True) + TINY
        factor = np.clip((primal / dual) ** 0.25, 1 / LARGEST_STEP, LARGEST_STEP)
        self.sums[:] = 0
        # The pauses grow, since ADMM is only sure to converge while ρ is constant.
        self.due += max(ADAPT_EVERY, self.round // PAUSE_DIVISOR)

        # A small agent may pass on far more power than its size suggests. So the links that move
        # most, and only those, may go below the usual limit.
        moves_most = weighted[1] > weighted[1].mean()
        usual_limit = np.minimum(rho, self.first_rho / LARGEST_DRIFT)
        least = np.maximum(self.least_rho, np.where(moves_most, 0, usual_limit))
        self.least_rho = np.maximum(self.least_rho / 2, self.first_rho / LARGEST_DRIFT**2)
        return np.clip(rho * factor, least, self.first_rho * LARGEST_DRIFT)
