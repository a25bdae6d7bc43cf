"""Making a program smaller, by solving its linear equations for variables that have no bounds.

A model names many quantities only to be read: an agent's injection, say, or a feeder's flows where
no limit is near. Each costs a solver as much time as a real choice.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.solvers import reuse
from p2pgrid.solvers.program import Program, Solution

# A pivot is at least this share of the largest entry in its row.
LEAST_PIVOT = 0.1
# Beside the entries that a row began with, one this small is what rounding left of a zero.
CANCELLED = 1e-9
# A round that removes less than this share of the variables is the last.
LEAST_PROGRESS, MOST_ROUNDS = 0.005, 40


@dataclass(frozen=True, eq=False)
class Substitution:
    """Each of `rows` gives one of `columns`. Every step is `spread` times a step of the others."""

    rows: Ints
    columns: Ints
    spread: sparse.csr_array
    factors: Any  # of the matrix at `rows` and `columns`

    @classmethod
    def of(cls, program: Program) -> Substitution | None:
        """None if no variable can go. A run's horizons mostly have the same, so it is kept."""
        is_equation = (program.lower == program.upper) & ~program.is_quadratic
        is_equation[program.smooth.rows] = False
        can_go = np.isinf(program.low) & np.isinf(program.high)
        # Rows that bend stay as they are, since the solvers' scaling counts on their shape.
        can_go[program.smooth.columns] = False
        for terms in (program.squares, program.divisors, program.matrix[program.is_quadratic]):
            if terms is not None:
                can_go[terms.indices] = False
        equations, digest = program.matrix[is_equation], hashlib.blake2b()
        for part in (is_equation, can_go, equations.indptr, equations.indices, equations.data):
            digest.update(part.tobytes())
        if (known := reuse.substitutions.recall(digest.digest())) is None:
            rows, columns, spread = eliminate(
                sparse.vstack([program.matrix, program.cost_squares], format="csr"),
                is_equation,
                can_go,
            )
            if not len(rows) or (factors := factorised(program.matrix[rows][:, columns])) is None:
                return None
            known = cls(rows, columns, spread, factors)
            reuse.substitutions.keep(digest.digest(), known, spread.nnz)
        return known

    def _origin(self, program: Program) -> Floats:
        """The point that meets the equations, with every other variable at zero."""
        x = np.zeros(len(program.cost))
        x[self.columns] = self.factors.solve(program.lower[self.rows])
        return x

    def _kept(self, program: Program) -> tuple[Mask, Mask]:
        rows, columns = np.ones(len(program.lower), bool), np.ones(len(program.cost), bool)
        rows[self.rows] = columns[self.columns] = False
        return rows, columns

    def reduced(self, program: Program) -> Program:
        steps, spread = program.centred(self._origin(program)), self.spread
        rows, columns = self._kept(program)
        return replace(
            steps.restricted(rows, columns),
            cost=spread.T @ steps.cost,
            cost_squares=steps.cost_squares @ spread,
            matrix=steps.matrix[rows] @ spread,
        )

    def restored(self, program: Program, reduced: Solution) -> Solution:
        """The duals of the equations are those that balance the forces on their variables."""
        x, duals = self._origin(program) + self.spread @ reduced.x, np.zeros(len(program.lower))
        duals[self._kept(program)[0]] = reduced.duals
        force = program.gradient(x) - program.jacobian(x).T @ duals
        duals[self.rows] = self.factors.solve(force[self.columns], trans="T")
        return Solution(x, duals)


def factorised(pivots: sparse.csr_array) -> Any:
    """In the order of elimination, the factors are as sparse as can be. None if it is singular."""
    try:
        return splu(sparse.csc_array(pivots), "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
    except RuntimeError:
        return None


def eliminate(
    matrix: sparse.csr_array, is_equation: Mask, can_go: Mask, *, wholly: bool = False
) -> tuple[Ints, Ints, sparse.csr_array]:
    """Gaussian elimination, in rounds of pivots that do not meet: their rows, columns and spread.

    It stops before it would add entries, unless it is to go on `wholly`.
    """
    count, row_of = len(can_go), np.arange(matrix.shape[0])
    is_equation = np.pad(is_equation, (0, matrix.shape[0] - len(is_equation)))
    noise = CANCELLED * _largest(matrix)
    is_left, steps = np.ones(count, dtype=bool), []
    all_rows, all_columns = [row_of[:0]], [row_of[:0]]
    most_growth = 2.0
    for _ in range(10 * MOST_ROUNDS if wholly else MOST_ROUNDS):
        rows, columns, pivots = _pivots(
            matrix, is_equation[row_of], can_go, noise[row_of], most_growth
        )
        if wholly and not len(rows) and most_growth < np.inf:
            most_growth = np.inf
            continue
        if len(rows) <= (0 if wholly else LEAST_PROGRESS * is_left.sum()):
            break
        all_rows.append(row_of[rows])
        all_columns.append(columns)
        is_left[columns] = False
        solved = sparse.csr_array((-1 / pivots, (columns, rows)), (count, len(row_of))) @ matrix
        solved.data *= is_left[solved.indices]
        steps.append(sparse.csr_array(solved + sparse.diags_array(is_left * 1.0)))
        others = np.delete(np.arange(len(row_of)), rows)
        matrix, row_of = matrix[others] @ steps[-1], row_of[others]
    spread = sparse.eye_array(count, format="csr")[:, is_left]
    for step in reversed(steps):
        spread = step @ spread
    return np.concatenate(all_rows), np.concatenate(all_columns), spread


def _largest(matrix: sparse.csr_array) -> Floats:
    is_filled, largest = np.diff(matrix.indptr) > 0, np.zeros(matrix.shape[0])
    largest[is_filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][is_filled])
    return largest


def _pivots(
    matrix: sparse.csr_array, is_equation: Mask, can_go: Mask, noise: Floats, most_growth: float
) -> tuple[Ints, Ints, Floats]:
    """Entries of which none has its variable in another's row."""
    lengths, column, size = np.diff(matrix.indptr), matrix.indices, np.abs(matrix.data)
    row, uses = np.repeat(np.arange(len(lengths)), lengths), np.bincount(column)
    least = np.maximum(LEAST_PIVOT * _largest(matrix), noise)
    # Substituting changes the number of entries by this much, less 2.
    growth = (lengths[row] - 2) * (uses[column] - 2)
    fits = is_equation[row] & can_go[column] & (size > least[row]) & (growth <= most_growth)
    entries = np.flatnonzero(fits)
    # Among equals the order is scrambled, or a chain would lose only its first link in a round.
    rank = growth[entries] * len(row) + np.random.default_rng(0).permutation(len(entries))
    # First the best of each row, and then those that are better than any that they meet.
    best = np.full(len(lengths), np.inf)
    np.minimum.at(best, row[entries], rank)
    is_best = rank == best[row[entries]]
    entries, rank = entries[is_best], rank[is_best]
    of_column, among_rows = np.full((2, len(can_go)), np.inf)
    np.minimum.at(of_column, column[entries], rank)
    np.minimum.at(among_rows, column, best[row])
    among_columns = np.full(len(lengths), np.inf)
    np.minimum.at(among_columns, row, of_column[column])
    entries = entries[(rank <= among_rows[column[entries]]) & (rank <= among_columns[row[entries]])]
    return row[entries], column[entries], matrix.data[entries]
