"""Equations that share their variables with nothing else, and so need no solver.

The balance of a home that trades alone is one: its cheapest sources are used first, and the price
is that of the last.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Mask
from p2pgrid.solvers.program import Program, Solution

MOST_TERMS = 8


@dataclass(frozen=True, eq=False)
class LoneRows:
    """`answer` is optimal for these rows and columns, and zero elsewhere."""

    rows: Mask
    columns: Mask
    answer: Solution

    @classmethod
    def of(cls, program: Program) -> LoneRows | None:
        """None unless they hold a good part of the variables."""
        matrix, (height, width) = program.matrix, program.matrix.shape
        is_shared = np.bincount(matrix.indices, minlength=width) != 1
        for terms in (program.cost_squares, program.squares, program.divisors):
            if terms is not None:
                is_shared[terms.indices] = True
        lengths = np.diff(matrix.indptr)
        is_lone = (program.lower == program.upper) & ~program.is_quadratic & (lengths <= MOST_TERMS)
        rows = np.flatnonzero(is_lone & (abs(matrix) @ is_shared == 0) & (lengths > 0))
        if program.smooth or lengths[rows].sum() <= width / 4 or not matrix.data.all():
            return None

        # Rows × terms, cheapest first. A row with fewer terms is filled with some that stay zero.
        is_term = np.arange(lengths[rows].max()) < lengths[rows, None]
        entry = np.where(is_term, matrix.indptr[rows, None] + np.arange(is_term.shape[1]), 0)
        price = np.where(is_term, program.cost[matrix.indices[entry]] / matrix.data[entry], np.inf)
        order = np.argsort(price, axis=1)
        entry, price = (np.take_along_axis(each, order, axis=1) for each in (entry, price))
        column, weight = matrix.indices[entry], matrix.data[entry]
        ends = np.where(is_term, [weight * program.low[column], weight * program.high[column]], 0)
        least, most = ends.min(axis=0), ends.max(axis=0)
        # What is left for each term, if the cheaper give their most and the dearer their least.
        left = np.repeat(program.lower[rows, None], is_term.shape[1], axis=1)
        with np.errstate(invalid="ignore"):
            left[:, 1:] -= most.cumsum(axis=1)[:, :-1]
            left[:, :-1] -= least[:, ::-1].cumsum(axis=1)[:, -2::-1]
        fits = is_term & np.isfinite(left) & (least <= left) & (left <= most)
        last, term = fits.argmax(axis=1)[:, None], np.arange(is_term.shape[1])
        given = np.where(term < last, most, np.where(term > last, least, left))

        is_solved, x, duals = fits.any(axis=1), np.zeros(width), np.zeros(height)
        is_term &= is_solved[:, None]
        x[column[is_term]] = given[is_term] / weight[is_term]
        duals[rows[is_solved]] = np.take_along_axis(price, last, axis=1)[is_solved, 0]
        solved_rows, solved_columns = np.zeros(height, bool), np.zeros(width, bool)
        solved_rows[rows[is_solved]] = solved_columns[column[is_term]] = True
        return cls(solved_rows, solved_columns, Solution(x, duals))

    def rest(self, program: Program) -> Program:
        return program.restricted(~self.rows, ~self.columns)

    def restored(self, rest: Solution) -> Solution:
        x, duals = self.answer.x.copy(), self.answer.duals.copy()
        x[~self.columns], duals[~self.rows] = rest.x, rest.duals
        return Solution(x, duals)
