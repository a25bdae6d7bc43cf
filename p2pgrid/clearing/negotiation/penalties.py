"""Adapting ρ to each link's squared disagreement and movement in a round."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats

ADAPT_EVERY = 10
# How far ρ may move at once, and in all.
LARGEST_STEP, LARGEST_DRIFT = 4.0, 1000.0


class Balancing:
    """Stiffens the links whose ends disagree more than they move, and softens the others."""

    def __init__(self, rho: Floats) -> None:
        self.first, self.sums = rho, np.zeros((2, len(rho)))
        self.round, self.due = 0, ADAPT_EVERY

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
        return np.clip(rho * factor, self.first / LARGEST_DRIFT, self.first * LARGEST_DRIFT)
