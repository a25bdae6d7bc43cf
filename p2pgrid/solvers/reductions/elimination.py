"""Sparse Gaussian elimination with Markowitz's rule, many pivots at a time.

It makes a program smaller, by solving its equations for some variables and substituting those.

A pivot is an entry a in an equation a·x_j + r·x = 0. Eliminating it writes x_j = −r·x/a into every
other row. For a row of m entries and a variable in n rows, that can change the number of entries by
(m − 2)·(n − 2) − 2, and pivots with the least such *fill* are taken first.

Pivots that do not meet, as none has its variable in another's row, can be eliminated together by
one product of sparse matrices. So the work goes in a few rounds, without a loop over the pivots.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.solvers.reductions.scaling import largest_in_rows

# For stability, a pivot is at least this share of the largest entry in its row.
LEAST_PIVOT = 0.1
# An entry below this share of the largest that its row began with is what rounding left of a zero.
CANCELLED = 1e-9
# A round whose pivots' rows hold less than this share of the entries is not worth its time.
LEAST_PROGRESS = 0.005
MOST_ROUNDS = 40
# The entries that one pivot may add, as long as there are such pivots or unless more is allowed.
MOST_FILL = 0.0


class Elimination(NamedTuple):
    """The pivots, in the order of their elimination."""

    rows: Ints
    columns: Ints
    # All variables × those that are left: any step of those that keeps the pivots' equations.
    null_space: sparse.csr_array


def eliminate(
    matrix: sparse.csr_array, is_equation: Mask, can_go: Mask, *, allows_fill: bool = False
) -> Elimination:
    """Solve equations for variables that `can_go`. With `allows_fill`, for as many as can be.

    Rows beyond the end of `is_equation` are no equations, and only count towards the fill.
    """
    height, width = matrix.shape
    is_equation = np.pad(is_equation, (0, height - len(is_equation)))
    noise = CANCELLED * largest_in_rows(matrix)
    original_row = np.arange(height)  # of each row that `matrix` still has
    is_left = np.ones(width, dtype=bool)
    pivot_rows = [original_row[:0]]
    pivot_columns = [original_row[:0]]
    substitutions = []
    most_fill = MOST_FILL
    for _ in range(10 * MOST_ROUNDS if allows_fill else MOST_ROUNDS):
        rows, columns, pivots = _independent_pivots(
            matrix, is_equation[original_row], can_go, noise[original_row], most_fill
        )
        if allows_fill and not len(rows) and most_fill == MOST_FILL:
            most_fill = np.inf
            continue
        too_few = 0 if allows_fill else LEAST_PROGRESS * matrix.nnz
        if np.diff(matrix.indptr)[rows].sum() <= too_few:
            break
        pivot_rows.append(original_row[rows])
        pivot_columns.append(columns)
        is_left[columns] = False

        # Variables × variables: each pivot's variable in terms of the others, which stay.
        picker = sparse.csr_array((-1 / pivots, (columns, rows)), (width, len(original_row)))
        solved = picker @ matrix
        solved.data *= is_left[solved.indices]
        substitutions.append(sparse.csr_array(solved + sparse.diags_array(is_left * 1.0)))
        other_rows = np.delete(np.arange(len(original_row)), rows)
        matrix = matrix[other_rows] @ substitutions[-1]
        original_row = original_row[other_rows]

    null_space = sparse.eye_array(width, format="csr")[:, is_left]
    for substitution in reversed(substitutions):
        null_space = substitution @ null_space
    return Elimination(np.concatenate(pivot_rows), np.concatenate(pivot_columns), null_space)


def factorised(block: sparse.csr_array) -> Any:
    """The LU factors of an `Elimination`'s rows × columns, in its order. None if that is singular.

    With them, a caller solves for the variables that went, and for their equations' duals.
    """
    try:
        return splu(sparse.csc_array(block), "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
    except RuntimeError:
        return None


def _independent_pivots(
    matrix: sparse.csr_array, is_equation: Mask, can_go: Mask, noise: Floats, most_fill: float
) -> tuple[Ints, Ints, Floats]:
    """The rows, columns and values of pivots that do not meet."""
    height, width = matrix.shape
    row_length = np.diff(matrix.indptr)
    row = np.repeat(np.arange(height), row_length)
    column = matrix.indices
    fill = (row_length[row] - 2) * (np.bincount(column)[column] - 2) - 2
    is_large = np.abs(matrix.data) > np.maximum(LEAST_PIVOT * largest_in_rows(matrix), noise)[row]
    candidates = np.flatnonzero(is_equation[row] & can_go[column] & is_large & (fill <= most_fill))

    # The least fill ranks first, and then the shortest row, as a long one meets many rivals. Equals
    # go in a fixed random order. In the order of the rows, each equation along a feeder would wait
    # for the one before it, and a round would take only one.
    shuffled = np.random.default_rng(0).random(len(candidates))
    rank = (fill * (width + 1.0) + row_length[row])[candidates] + shuffled
    best_in_row = _least_by(row[candidates], rank, height)
    is_best = rank == best_in_row[row[candidates]]
    candidates = candidates[is_best]
    rank = rank[is_best]

    # A candidate is taken if it ranks before the candidates of all rows that hold its variable,
    # and before the candidates of all variables in its own row.
    rival_rows = _least_by(column, best_in_row[row], width)
    best_in_column = _least_by(column[candidates], rank, width)
    rival_columns = _least_by(row, best_in_column[column], height)
    wins = (rank <= rival_rows[column[candidates]]) & (rank <= rival_columns[row[candidates]])
    pivots = candidates[wins]
    return row[pivots], column[pivots], matrix.data[pivots]


def _least_by(group: Ints, values: np.ndarray, size: int) -> Floats:
    least = np.full(size, np.inf)
    np.minimum.at(least, group, values.astype(float, copy=False))
    return least
