"""Leaving limits out of a program until a solution breaks them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.solvers.program import Breakdown, Program, Solution, Unbounded

# When one limit is broken, all that are used to this share come in with it.
NEARLY_FULL = 0.8
# After so many solves, every limit comes in.
MOST_TRIES = 3


class LazyLimits:
    """A limit that came in stays in, for all periods and for later programs of the same market.

    `rows` bound a square from above, and `columns` have a range. Both are periods × limits.
    """

    def __init__(self) -> None:
        self.is_held: Mask | None = None

    def solve(
        self,
        program: Program,
        rows: Ints,
        columns: Ints,
        solve: Callable[[Program], Solution],
    ) -> Solution:
        """With a `start` in the program, the limits that it comes near are held at once."""
        if self.is_held is None:
            self.is_held = np.zeros(rows.shape[1] + columns.shape[1], dtype=bool)
        if program.start is not None:
            self.is_held |= _use(program, program.start, rows, columns) > NEARLY_FULL**2
        for _ in range(MOST_TRIES):
            try:
                solution = solve(self._lifted(program, rows, columns))
            except (Unbounded, Breakdown):  # which the limits may well prevent
                break
            use = _use(program, solution.x, rows, columns)
            # A limit that is just reached may have a price.
            if (use[~self.is_held] < 1 - 1e-9).all():
                return solution
            self.is_held |= use > NEARLY_FULL
            if program.start is not None:
                program = replace(program, start=solution.x)
        self.is_held[:] = True
        return solve(program)

    def _lifted(self, program: Program, rows: Ints, columns: Ints) -> Program:
        assert self.is_held is not None
        by_row, by_column = np.split(~self.is_held, [rows.shape[1]])
        upper, low, high = program.upper.copy(), program.low.copy(), program.high.copy()
        ranged = columns[:, by_column]
        ranged = ranged[low[ranged] < high[ranged]]
        upper[rows[:, by_row]], low[ranged], high[ranged] = np.inf, -np.inf, np.inf
        return replace(program, upper=upper, low=low, high=high)


def _use(program: Program, x: Floats, rows: Ints, columns: Ints) -> Floats:
    """For each limit, the largest share of it that any period uses."""
    low, high, value = program.low[columns], program.high[columns], x[columns]
    with np.errstate(divide="ignore", invalid="ignore"):
        of_rows = np.sqrt(np.maximum(program.activity(x)[rows], 0) / program.upper[rows])
        of_range = np.abs(2 * value - low - high) / (high - low)
    # A range without a middle is either broken or not.
    of_range = np.where(np.isfinite(of_range), of_range, 2.0 * ((value < low) | (value > high)))
    return np.nan_to_num(np.hstack([of_rows, of_range])).max(axis=0)
