"""Relaxed rows: inequalities that stand for an equation, or for an either-or.

A line's loss must lie on its curve, but the convex program only asks that it lie above it. A
battery must have no charge or no discharge, but the program only asks that both be at least zero.
Each such case is a *group* of one-sided rows, of which at least one must bind. A group in which
none does is *loose*: it burns power that no real device would.

This module finds loose groups, and writes the penalty on their slack that `convex_concave.py` and
`warm_start/running_penalty.py` use to close them. With σ = +1 for a row that has an upper bound and
−1 for one with a lower, the slack σ·(bound − g(x)) is concave. Linearised at a point x₀, a penalty
p on it becomes the linear cost

    −p·σ·∇g(x₀)·x,

which keeps the program convex. It raises the row's multiplier by p, so the true one is less p.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from p2pgrid.arrays import Floats, Ints, Mask, sum_by
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import Program, Solution

# A row is slack beyond this share of its size, as `optimality.py` measures that.
SLACK = 1e-8
# In a rough answer it is plainly slack beyond this, if its multiplier is below this share of that.
PLAIN_SLACK = 1e-2
# If a penalty of this many times the largest cost still leaves slack, the slack is needed.
HOPELESS = 1e5


@dataclass(frozen=True)
class Relaxed:
    """Some of a program's rows, each with its group. Groups are numbered from zero."""

    rows: Ints
    group: Ints

    @property
    def count(self) -> int:
        return int(self.group.max(initial=-1)) + 1

    def restricted(self, rows: Mask) -> Relaxed:
        """The groups among some of a program's rows, numbered as in `Program.restricted`."""
        kept = rows[self.rows]
        _, group = np.unique(self.group[kept], return_inverse=True)
        return Relaxed((np.cumsum(rows) - 1)[self.rows[kept]], group)

    def with_curved_equations(self, program: Program) -> Relaxed:
        """With a further group for each curve that is an equation already, as under `ac`.

        Those are never loose. But where their multiplier is zero, nothing holds their flows in
        place, and the same penalty does.
        """
        rows = np.flatnonzero(program.is_quadratic & (program.lower == program.upper))
        group = self.count + np.arange(len(rows))
        return Relaxed(np.append(self.rows, rows), np.append(self.group, group))

    def by_group(self, by_row: Floats | Mask) -> Floats:
        return sum_by(self.group, by_row, self.count)

    def equal_shares(self) -> Floats:
        """For each row, one over the number of rows in its group."""
        return 1 / np.bincount(self.group)[self.group]

    def least(self, first_key: np.ndarray, *tie_keys: np.ndarray) -> Ints:
        """For each group, the position among `rows` of its row with the least keys."""
        order = np.lexsort((*reversed(tie_keys), first_key, self.group))
        return order[np.searchsorted(self.group[order], np.arange(self.count))]

    def slack(self, state: Optimality) -> Floats:
        """Each row's relative slack."""
        return np.minimum(state.sides.above_lower, state.sides.below_upper)[self.rows]

    def loose(self, program: Program, state: Optimality) -> Ints:
        """The groups in which no row binds, or in which one binds too far up its curve."""
        if not len(self.rows):
            return self.rows
        slack = self.slack(state)
        is_loose = slack[self.least(slack)] > SLACK
        is_loose[self._runaway(program, state)] = True
        return np.flatnonzero(is_loose)

    def is_plainly_loose(self, program: Program, rough: Solution) -> bool:
        """Whether even a solver's rough answer shows that some group is loose.

        Such an answer leaves every row a little slack, and every row a little multiplier.
        """
        if not len(self.rows):
            return False
        state = Optimality(program, rough)
        slack = self.slack(state)
        tightest = self.least(slack)
        multiplier = np.abs(state.sides.multiplier[self.rows])
        is_loose = slack > np.maximum(PLAIN_SLACK, multiplier / PLAIN_SLACK)
        return bool(is_loose[tightest].any())

    def _runaway(self, program: Program, state: Optimality) -> Ints:
        """The groups whose curve is steeper than 1, so that more flow is all lost.

        Where burning power pays, the relaxation can bind out there. No real line runs like that.
        """
        is_curved = (program.is_quadratic & (program.lower < program.upper))[self.rows]
        if not is_curved.any() or program.cost.min() >= 0:
            return self.group[:0]
        slopes = (state.jacobian - program.matrix)[self.rows[is_curved]]
        is_squared = abs(program.squares).sum(axis=0) > 0
        return self.group[is_curved][slopes.power(2) @ is_squared > 1]


class SlackPenalty:
    """Penalties on the slack of one program's relaxed rows. A `penalty` has one for each row."""

    def __init__(self, program: Program, relaxed: Relaxed) -> None:
        self.program = program
        self.relaxed = relaxed
        self.sign = np.where(np.isfinite(program.upper[relaxed.rows]), 1.0, -1.0)  # σ

    def dual_shift(self, penalty: Floats) -> Floats:
        """Added to the penalised program's duals, this gives those of the true one."""
        return sum_by(self.relaxed.rows, self.sign * penalty, len(self.program.lower))

    def cost(self, penalty: Floats, anchor: Floats) -> Floats:
        """The penalty as a linear cost, with `anchor` for x₀."""
        return -(self.program.jacobian(anchor).T @ self.dual_shift(penalty))

    def penalised(self, penalty: Floats, anchor: Floats) -> Program:
        return replace(self.program, cost=self.program.cost + self.cost(penalty, anchor))

    def true_multipliers(self, point: Solution, penalty: Floats | float) -> Floats:
        """Of each row, at an optimum under that penalty. Negative where slack would pay."""
        return -self.sign * point.duals[self.relaxed.rows] - penalty
