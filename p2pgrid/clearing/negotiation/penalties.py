"""Two ways to adapt ρ. Each takes every row's squared disagreement and movement in a round."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats

ADAPT_EVERY = 10
# How far ρ may move at once, and in all.
LARGEST_STEP, LARGEST_DRIFT = 4.0, 1000.0
WINDOW = 20


class Balancing:
    """Stiffens the rows whose ends disagree more than they move, and softens the others."""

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
        # The floor keeps rows that have settled from chasing noise.
        apart, moved = energy + 1e-3 * energy.mean(axis=1, keepdims=True) + 1e-300
        factor = np.clip((apart / moved) ** 0.25, 1 / LARGEST_STEP, LARGEST_STEP)
        # Ever longer pauses, since ADMM is only sure to converge while ρ holds still.
        self.sums[:], self.due = 0, self.due + max(ADAPT_EVERY, self.round // 10)
        return np.clip(rho * factor, self.first / LARGEST_DRIFT, self.first * LARGEST_DRIFT)


class Windowed:
    """Section IV-B of Moret and Pinson: twice ρ if the residual stalls, a third if it swings up.

    As there, ρ keeps within five decades. The window starts afresh after each change.
    """

    def __init__(self, rho: Floats) -> None:
        self.first, self.level = rho, 1.0
        self.window: list[float] = []

    def next(self, rho: Floats, apart: Floats, moved: Floats) -> Floats:
        now, past = float(np.sqrt(apart.sum())), np.array(self.window[-WINDOW:])
        self.window.append(now)
        if len(past) < WINDOW:
            return rho
        is_stalled, is_rising = (
            np.abs(now - past).max() <= 0.01 * now,
            now - past.mean() >= 0.1 * now,
        )
        # A stiffer ρ cannot help where the parties agree already, and only their prices lag.
        is_stalled &= apart @ rho > moved @ rho
        is_rising |= moved @ rho > 1e4 * (apart @ rho)
        level = min(max(self.level * (2 if is_stalled else 1 / 3 if is_rising else 1), 1e-2), 1e3)
        if level == self.level:
            return rho
        self.level, self.window = level, []
        return level * self.first
