"""The convex-concave procedure, spread over a series of solves whose costs keep changing.

In a negotiation each party solves its own program in every round, and must never burn power. A
whole run of `convex_concave.py` in each round would be too slow, and its work would be outdated by
the next. So each solve is one step of that procedure, linearised at the answer of the round before.
As the rounds converge, so do the steps. `relaxation.py` states the penalty.

Penalties are relative to `scale`, a usual price, and slacks to the largest variable.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from p2pgrid.arrays import Floats, Mask, sum_by
from p2pgrid.solvers.program import Program, Solution
from p2pgrid.solvers.relaxation import HOPELESS, Relaxed, SlackPenalty

MOST_SOLVES = 12
# The slack that passes in a rough answer, and in an exact one.
ROUGH_SLACK = 1e-5
FINE_SLACK = 1e-8
# A row counts as binding if its multiplier is this many times its slack.
MULTIPLIER_PER_SLACK = 100.0
# A smaller penalty is dropped.
LEAST_PENALTY = 1e-3


class RunningPenalty:
    """Keeps a row of each group binding. A group has no penalty until it has once been loose."""

    def __init__(self, program: Program, relaxed: Relaxed, scale: float) -> None:
        self.program = program
        self.relaxed = relaxed
        self.scale = scale
        self.margin = 0.5  # by which a penalty exceeds what slack would earn
        self._penalties = SlackPenalty(program, relaxed)
        self._anchor = program.origin()
        self._weight = np.zeros(relaxed.count)
        self._chosen = relaxed.least(relaxed.rows)  # the row that bears each group's penalty
        self._has_been_loose = np.zeros(relaxed.count, dtype=bool)

    def start_at(self, point: Solution) -> None:
        """Go on from an answer with the true duals, as if it had been the last."""
        relaxed = self.relaxed
        multipliers = self._penalties.true_multipliers(point, np.zeros(len(relaxed.rows)))
        self._anchor = point.x
        self._chosen = relaxed.least(-np.abs(multipliers))
        by_group = relaxed.by_group(multipliers)
        self._has_been_loose = by_group < 0
        self._reweigh(by_group, np.zeros(relaxed.count, dtype=bool))

    def solve(self, solve: Callable[[Floats], Solution], cost: Floats, exactly: bool) -> Solution:
        """An answer with the true duals. `solve` gives the optimum for a linear cost.

        With `exactly`, the steps go on until the answer stands still.
        """
        relaxed = self.relaxed
        if not relaxed.count:
            return solve(cost)
        for _ in range(MOST_SOLVES):
            penalty = sum_by(self._chosen, self._weight, len(relaxed.rows))
            added_cost = self._penalties.cost(penalty, self._anchor) if penalty.any() else 0
            point = solve(cost + added_cost)

            size = np.abs(point.x).max(initial=self.program.least_size)
            allowed = size * (FINE_SLACK if exactly else ROUGH_SLACK)
            if not self._adapt_to(point, penalty, size, allowed):
                continue
            distance = np.abs(point.x - self._anchor).max()
            self._anchor = point.x
            if not (exactly and penalty.any()) or distance <= 10 * allowed:
                break
        return Solution(point.x, point.duals + self._penalties.dual_shift(penalty))

    def _adapt_to(self, point: Solution, penalty: Floats, size: float, allowed: float) -> bool:
        """Choose the next penalties. Returns whether every group has a row that binds."""
        program = self.program
        rows = self.relaxed.rows
        sign = self._penalties.sign
        bound = np.where(sign > 0, program.upper[rows], program.lower[rows])
        slack = sign * (bound - program.activity(point.x)[rows])
        multipliers = self._penalties.true_multipliers(point, penalty)

        # A row that is merely near its bound, as the next piece of a curve is, has no multiplier.
        with_penalty = np.maximum(multipliers + penalty, 0) / self.scale
        binds = slack <= np.minimum(allowed, size * with_penalty / MULTIPLIER_PER_SLACK)
        # Where two rows bind, as for an idle battery, the one with the larger multiplier is
        # penalised. The other is then free to become slack.
        self._chosen = self.relaxed.least(np.where(binds, 0, slack), -multipliers)
        is_loose = slack[self._chosen] > allowed
        self._reweigh(self.relaxed.by_group(multipliers), is_loose)
        return not is_loose.any()

    def _reweigh(self, multipliers: Floats, is_loose: Mask) -> None:
        """A penalty stays only a margin above what slack would earn, as more slows the steps."""
        self._has_been_loose |= is_loose
        earnings = np.maximum(-multipliers, 0)
        enough = np.maximum(self.margin * self.scale - multipliers + earnings / 2, 0)
        # It falls by half at most, and rises fourfold where it has failed.
        weight = np.where(self._has_been_loose, np.maximum(enough, self._weight / 2), 0)
        weight[weight < LEAST_PENALTY * self.scale] = 0
        weight[is_loose] = 4 * self._weight[is_loose] + self.scale
        self._weight = np.minimum(weight, HOPELESS * self.scale)
