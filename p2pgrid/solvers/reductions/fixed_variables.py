"""The part of a program that a solver has to see."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Floats, Mask
from p2pgrid.solvers.program import Infeasible, Program, Solution


@dataclass(frozen=True, eq=False)
class FreePart:
    """A program without its fixed variables, and without the rows that hold nothing else.

    `program` is in the step from `origin`. `rows` and `columns` say what it keeps of the whole.
    """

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
        free, origin = whole.low < whole.high, whole.origin()
        centred = whole.centred(origin)
        used = abs(centred.matrix) @ free > 0
        used[whole.square_row[abs(centred.squares) @ free > 0]] = True
        for terms in whole.smooth.groups:
            used[terms.rows[np.append(free, False)[terms.columns].any(axis=0)]] = True
        margin = 1e-9 * (abs(whole.matrix) @ np.abs(origin))
        left = whole.smooth.activity(origin, len(used))
        if (~used & ((centred.lower - left > margin) | (centred.upper - left < -margin))).any():
            raise Infeasible
        used &= np.isfinite(whole.lower) | np.isfinite(whole.upper)
        return cls(whole, centred.restricted(used, free), origin, used, free)

    def restored(self, answer: Solution | None) -> Solution:
        """There is no `answer` if no variable is free."""
        x, duals = self.origin.copy(), np.zeros(len(self.rows))
        if answer is not None:
            x[self.columns] += answer.x
            duals[self.rows] = answer.duals
        return Solution(np.clip(x, self.whole.low, self.whole.high), duals)
