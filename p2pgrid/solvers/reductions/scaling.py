"""Scaling a program so that its variables, its rows and its cost are all about 1.

An interior-point solver's tolerances and regularisation are absolute. Unscaled, they are too coarse
for a cable that loses milliwatts and too fine for a transformer of 30 MVA in the same program. With
T for the variables' typical sizes, R for each row's largest term and k for the largest cost,

    x = T·x′,    g′(x′) = g(x) / R,    f′(x′) = f(x) / k,    and so    y = k·y′ / R.

A size should be a fair upper bound. Ten times too large does little harm; ten times too small can
triple the solver's iterations.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.solvers.program import Program, Solution, rows_times

# Sizes travel along one row in each round. Markets' chains of definitions are shorter than this.
MOST_ROUNDS = 12
# A size below this share of the median is not believed.
SMALLEST = 1e-4


@dataclass(frozen=True, eq=False)
class Scaling:
    """For programs without smooth terms."""

    program: Program  # the scaled one
    of_columns: Floats
    of_rows: Floats
    of_cost: float

    @classmethod
    def of(cls, original: Program) -> Scaling:
        of_columns = original.typical
        matrix = _columns_times(original.matrix, of_columns)
        squares = _columns_times(original.squares, of_columns)
        cost = original.cost * of_columns
        cost_squares = _columns_times(original.cost_squares, of_columns)

        of_rows = row_sizes(original)
        of_cost = cost_size(original)

        divisors = original.divisors
        scaled = replace(
            original,
            cost=cost / of_cost,
            cost_squares=cost_squares / np.sqrt(of_cost),
            matrix=rows_times(matrix, 1 / of_rows),
            lower=original.lower / of_rows,
            upper=original.upper / of_rows,
            squares=rows_times(squares, 1 / np.sqrt(of_rows[original.square_row])),
            divisors=None if divisors is None else _columns_times(divisors, of_columns),
            low=original.low / of_columns,
            high=original.high / of_columns,
            typical=np.ones(len(cost)),
        )
        return cls(scaled, of_columns, of_rows, of_cost)

    @classmethod
    def none(cls, program: Program) -> Scaling:
        height, width = program.matrix.shape
        return cls(program, np.ones(width), np.ones(height), 1.0)

    def scaled_cost(self, cost: Floats) -> Floats:
        return cost * self.of_columns / self.of_cost

    def restored(self, answer: Solution) -> Solution:
        return Solution(answer.x * self.of_columns, answer.duals * self.of_cost / self.of_rows)


def row_sizes(program: Program) -> Floats:
    """R: each row's largest linear term, or its squares, with all variables at their sizes."""
    linear = largest_in_rows(_columns_times(program.matrix, program.typical))
    squares = (abs(program.squares) @ program.typical) ** 2
    sizes = np.maximum(linear, sum_by(program.square_row, squares, len(linear)))
    return np.where(sizes > 0, sizes, 1.0)


def cost_size(program: Program) -> float:
    """k: likewise the cost's largest term."""
    squares = _columns_times(program.cost_squares, program.typical).data ** 2
    return float(np.append(np.abs(program.cost) * program.typical, squares).max(initial=0)) or 1.0


def completed_sizes(program: Program, known: Floats) -> Floats:
    """A size for every variable, by bound propagation. `known` is infinite where there is none.

    A term of a row can be no larger than the row's bound and all its other terms together. So a row
    with one variable of unknown size gives that size. Where no such row is left, as for imports
    beside exports, each unknown takes the size of its rows' known terms.
    """
    size = known.copy()
    entries = abs(program.matrix)
    row = np.repeat(np.arange(len(program.lower)), np.diff(entries.indptr))
    column = entries.indices
    slope = entries.data
    bounds = np.abs([program.lower, program.upper])
    constant = np.where(np.isfinite(bounds), bounds, 0).max(axis=0)
    is_known = np.isfinite(known) & (known > 0)
    usual = float(np.median(known[is_known])) if is_known.any() else 1.0

    for _ in range(MOST_ROUNDS):
        is_unknown = np.isinf(size)
        is_open = is_unknown[column]
        row = row[is_open]
        column = column[is_open]
        slope = slope[is_open]
        finite = np.where(is_unknown, 0, size)
        of_squares = _size_of_squares(program, size)
        total = constant + entries @ finite + of_squares
        # Only a loss is rightly tiny. In a linear row that is rounding, or an empty battery.
        least = np.where(program.is_quadratic[row], 0, SMALLEST * usual)
        is_sized = (slope > 0) & np.isfinite(total[row]) & (total[row] > least * slope)
        is_alone = is_sized & (np.bincount(row, minlength=len(total))[row] == 1)
        chosen = is_alone if is_alone.any() else is_sized
        if not chosen.any():
            break
        size[column[chosen]] = 0
        np.maximum.at(size, column[chosen], total[row[chosen]] / slope[chosen])

    is_usable = np.isfinite(size) & (size > np.where(is_known, SMALLEST * usual, 0))
    return np.where(is_usable, size, usual)


def _size_of_squares(program: Program, size: Floats) -> Floats:
    """For each row, Σ u²/d at these sizes. It is infinite while some u has none."""
    height = len(program.lower)
    of_squares = sum_by(program.square_row, (abs(program.squares) @ size) ** 2, height)
    if program.divisors is None:
        return of_squares
    # A divisor with a size is a voltage, about 1. One without is as large as the row's linear
    # term, as in a norm's cone u² ≤ t·t.
    has_open_divisor = np.zeros(height, dtype=bool)
    has_open_divisor[program.square_row] = np.isinf(abs(program.divisors) @ size)
    return np.where(has_open_divisor, np.sqrt(of_squares), of_squares)


def largest_in_rows(matrix: sparse.csr_array) -> Floats:
    """Each row's largest entry, by size."""
    largest = np.zeros(matrix.shape[0])
    is_filled = np.diff(matrix.indptr) > 0
    largest[is_filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][is_filled])
    return largest


def _columns_times(matrix: sparse.csr_array, weights: Floats) -> sparse.csr_array:
    entries = matrix.data * weights[matrix.indices], matrix.indices, matrix.indptr
    return sparse.csr_array(entries, matrix.shape)
