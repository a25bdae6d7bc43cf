"""Adapting ρ to each link's squared disagreement and movement in a round."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats

ADAPT_EVERY = 10
# How far ρ may move at once, and in all.
LARGEST_STEP = 4.0
LARGEST_DRIFT = 1000.0
# A squared residual that grows by this factor in a plain step is not rounding.
GROWTH = 1.5
# Such growth stiffens a link up to this many times its first ρ.
STIFFEST = 4.0


class Balancing:
    """Stiffens the links whose ends disagree more than they move, and softens the others."""

    def __init__(self, rho: Floats) -> None:
        self.first = rho
        self.sums = np.zeros((2, len(rho)))
        self.round = 0
        self.due = ADAPT_EVERY
        self.least = rho / LARGEST_DRIFT**2

    def stiffened(self, rho: Floats, before: Floats, after: Floats) -> Floats:
        """ρ after a plain step, given each link's squared residual before and after it.

        Between convex blocks their sum never grows. Where it does, a party that gains from losses
        is swinging between two plans, which only a stiffer link stops. It softens only slowly.
        """
        if after.sum() <= GROWTH * before.sum():
            return rho
        growth = after - before
        is_swinging = growth > 1e-2 * growth.max()
        stiffer = np.minimum(2 * rho, STIFFEST * self.first)
        self.least = np.where(is_swinging, stiffer, self.least)
        return np.maximum(rho, self.least)

    def next(self, rho: Floats, apart: Floats, moved: Floats) -> Floats:
        """The same array, unless ρ changes."""
        self.round += 1
        self.sums += apart, moved
        if self.round < self.due:
            return rho
        energy = self.sums * rho
        # The floor keeps links that have settled from chasing noise.
        apart, moved = energy + 1e-3 * energy.mean(axis=1, keepdims=True) + 1e-300
        factor = np.clip((apart / moved) ** 0.25, 1 / LARGEST_STEP, LARGEST_STEP)
        # Ever longer pauses, since ADMM is only sure to converge while ρ holds still.
        self.sums[:], self.due = 0, self.due + max(ADAPT_EVERY, self.round // 10)
        # A small agent may pass on far more power than its size suggests. So the links that move
        # most, and only those, may soften further.
        usual = np.minimum(rho, self.first / LARGEST_DRIFT)
        least = np.maximum(self.least, np.where(energy[1] > energy[1].mean(), 0, usual))
        self.least = np.maximum(self.least / 2, self.first / LARGEST_DRIFT**2)
        return np.clip(rho * factor, least, self.first * LARGEST_DRIFT)
