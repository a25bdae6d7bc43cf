"""Presolve: taking out the variables whose two bounds are equal, and the rows that they settle."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Floats, Mask
from p2pgrid.solvers.program import Infeasible, Program, Solution

# A row of fixed variables may miss its bounds by this share of the sum of its terms.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class FreePart:
    """`program` is the `whole` in the step from `origin`, with only some rows and columns."""

    whole: Program
    program: Program
    origin: Floats
    rows: Mask
    columns: Mask

    @classmethod
    def of(cls, whole: Program) -> FreePart:
        """Raises Infeasible if the fixed variables alone break a constraint."""
        if (whole.low > whole.high).any() or (whole.lower > whole.upper).any():
            raise Infeasible
        is_free = whole.low < whole.high
        origin = whole.origin()
        centred = whole.centred(origin)
        can_move = _rows_with_any(centred, is_free)

        margin = ROUNDING * (abs(whole.matrix) @ np.abs(origin))
        level = whole.smooth.activity(origin, len(can_move))
        is_broken = (centred.lower - level > margin) | (level - centred.upper > margin)
        if (is_broken & ~can_move).any():
            raise Infeasible

        is_bounded = np.isfinite(whole.lower) | np.isfinite(whole.upper)
        rows = can_move & is_bounded
        return cls(whole, centred.restricted(rows, is_free), origin, rows, is_free)

    def reduced(self, point: Solution) -> Solution:
        return Solution((point.x - self.origin)[self.columns], point.duals[self.rows])

    def restored(self, answer: Solution) -> Solution:
        x = self.origin.copy()
        x[self.columns] += answer.x
        duals = np.zeros(len(self.rows))
        duals[self.rows] = answer.duals
        return Solution(np.clip(x, self.whole.low, self.whole.high), duals)


def _rows_with_any(program: Program, variables: Mask) -> Mask:
    """The rows in which some of these variables appear: in a linear, squared or smooth term."""
    rows = abs(program.matrix) @ variables > 0
    rows[program.square_row[abs(program.squares) @ variables > 0]] = True
    # A smooth term's argument that is a plain number has the column -1.
    is_chosen = np.append(variables, False)
    for terms in program.smooth.groups:
        rows[terms.rows[is_chosen[terms.columns].any(axis=0)]] = True
    return rows
