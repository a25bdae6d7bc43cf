"""Presolve: equations that share no variable with anything else are settled by merit order.

A home that deals with its supplier alone has one such equation in each period: solar power plus
imports less exports must meet its load. That is a continuous knapsack problem,

    minimise Σ c·x    subject to    Σ a·x = b,    low ≤ x ≤ high.

Its terms a·x are taken in the order of their prices c/a. The cheaper ones give their most and the
dearer ones their least, and one *marginal* term makes up the rest. Its price is the row's dual.

Every clearing with a supplier has such rows, in the retail bills of homes without stores. For a
year of plain meters, they would take most of the time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Ints, Mask
from p2pgrid.solvers.program import Program, Solution

# Longer rows are left to the solver, since all rows are padded to the longest.
MOST_TERMS = 8
# With a smaller share of the variables in such rows, taking them out gains nothing.
LEAST_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class MeritOrder:
    """`answer` is optimal for these rows and columns, and zero elsewhere."""

    rows: Mask
    columns: Mask
    answer: Solution

    @classmethod
    def of(cls, program: Program) -> MeritOrder | None:
        matrix = program.matrix
        height, width = matrix.shape
        rows = _separate_rows(program)
        lengths = np.diff(matrix.indptr)[rows]
        if program.smooth or lengths.sum() <= LEAST_SHARE * width or not matrix.data.all():
            return None

        # All arrays are rows × terms, cheapest first. A short row is padded with terms of zero.
        slots = np.arange(lengths.max())
        is_term = slots < lengths[:, None]
        entry = np.where(is_term, matrix.indptr[rows, None] + slots, 0)
        price = np.where(is_term, program.cost[matrix.indices[entry]] / matrix.data[entry], np.inf)
        order = np.argsort(price, axis=1)
        price = np.take_along_axis(price, order, axis=1)
        entry = np.take_along_axis(entry, order, axis=1)
        column = matrix.indices[entry]
        weight = matrix.data[entry]
        ends = np.where(is_term, [weight * program.low[column], weight * program.high[column]], 0)
        least = ends.min(axis=0)
        most = ends.max(axis=0)

        # What each term would have to give, if it were the marginal one.
        needed = np.repeat(program.lower[rows, None], len(slots), axis=1)
        with np.errstate(invalid="ignore"):  # unlimited terms on both sides leave no number
            needed[:, 1:] -= most.cumsum(axis=1)[:, :-1]
            needed[:, :-1] -= least[:, ::-1].cumsum(axis=1)[:, -2::-1]
        fits = is_term & np.isfinite(needed) & (least <= needed) & (needed <= most)
        marginal = fits.argmax(axis=1)[:, None]
        given = np.select([slots < marginal, slots > marginal], [most, least], needed)

        # A row in which no term fits is infeasible or unbounded. The solver will say which.
        is_solved = fits.any(axis=1)
        is_term &= is_solved[:, None]
        x = np.zeros(width)
        x[column[is_term]] = given[is_term] / weight[is_term]
        duals = np.zeros(height)
        duals[rows[is_solved]] = np.take_along_axis(price, marginal, axis=1)[is_solved, 0]
        solved_rows = np.zeros(height, dtype=bool)
        solved_rows[rows[is_solved]] = True
        solved_columns = np.zeros(width, dtype=bool)
        solved_columns[column[is_term]] = True
        return cls(solved_rows, solved_columns, Solution(x, duals))

    def reduced(self, program: Program) -> Program:
        return program.restricted(~self.rows, ~self.columns)

    def kept_part(self, point: Solution) -> Solution:
        return Solution(point.x[~self.columns], point.duals[~self.rows])

    def restored(self, rest: Solution) -> Solution:
        x = self.answer.x.copy()
        x[~self.columns] = rest.x
        duals = self.answer.duals.copy()
        duals[~self.rows] = rest.duals
        return Solution(x, duals)


def _separate_rows(program: Program) -> Ints:
    """The short linear equations whose variables are in no other row, and in no square."""
    matrix = program.matrix
    is_shared = np.bincount(matrix.indices, minlength=matrix.shape[1]) != 1
    for terms in (program.cost_squares, program.squares, program.divisors):
        if terms is not None:
            is_shared[terms.indices] = True
    lengths = np.diff(matrix.indptr)
    is_equation = (program.lower == program.upper) & ~program.is_quadratic
    is_short = (lengths > 0) & (lengths <= MOST_TERMS)
    return np.flatnonzero(is_equation & is_short & (abs(matrix) @ is_shared == 0))
