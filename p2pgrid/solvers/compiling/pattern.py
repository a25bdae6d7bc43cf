"""A compiled model whose inputs are still open. Filling them in gives a `Program`.

A pattern describes one period. The program of several periods holds one copy of it for each, with
that period's numbers, so its matrices are block diagonal. Throughout, `table` is the array of
periods × inputs that `InputTable.filled` gives.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints
from p2pgrid.errors import InputError
from p2pgrid.solvers.compiling.inputs import InputTable, InputValues, Numbers
from p2pgrid.solvers.program import Program
from p2pgrid.solvers.smooth import Smooth, Terms


@dataclass(frozen=True, eq=False)
class MatrixPattern:
    """A sparse matrix by rows, as in the CSR format."""

    entries: Numbers
    columns: Ints
    row_lengths: Ints
    width: int

    def over(self, table: Floats) -> sparse.csr_array:
        """One copy for each period, along the diagonal."""
        periods = len(table)
        entries = self.entries.over(table).ravel()
        if not np.isfinite(entries).all():
            raise InputError("the model is not convex, or not finite, with this case's numbers.")
        starts = np.append(0, np.cumsum(np.tile(self.row_lengths, periods)))
        shape = periods * len(self.row_lengths), periods * self.width
        columns = repeated(self.columns, periods, self.width).ravel()
        matrix = sparse.csr_array((entries, columns, starts), shape)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix


@dataclass(frozen=True, eq=False)
class TermsPattern:
    """Smooth terms of one shape."""

    shape: Any
    rows: Ints
    columns: Ints  # terms × arguments
    numbers: Numbers  # term by term

    def over(self, table: Floats, height: int, width: int) -> Terms:
        """One copy for each period, in a model of `height` rows and `width` columns a period."""
        periods = len(table)
        rows = repeated(self.rows, periods, height).ravel()
        columns = repeated(self.columns.ravel(), periods, width)
        columns = columns.reshape(len(rows), -1).T  # arguments × terms
        numbers = self.numbers.over(table).reshape(len(rows), -1).T
        return Terms(self.shape, rows, columns, np.zeros(columns.shape), numbers)


@dataclass(frozen=True, eq=False)
class Pattern:
    """The fields are those of a `Program`."""

    inputs: InputTable
    cost: MatrixPattern  # one row
    cost_squares: MatrixPattern
    matrix: MatrixPattern
    lower: Numbers
    upper: Numbers
    squares: MatrixPattern
    square_row: Ints
    divisors: MatrixPattern
    low: Numbers
    high: Numbers
    smooth: list[TermsPattern]

    @property
    def height(self) -> int:
        return len(self.matrix.row_lengths)

    @property
    def width(self) -> int:
        return self.matrix.width

    def over(self, values: InputValues, weights: Floats) -> Program:
        """A copy of the model for each period, side by side, with its cost times its weight."""
        periods = len(weights)
        table = self.inputs.filled(values, periods)
        column_weights = np.repeat(weights, self.width)
        cost_squares = self.cost_squares.over(table)
        # These rows are squared in the cost, so they take the root of the weight.
        cost_squares.data *= np.sqrt(column_weights[cost_squares.indices])
        is_nonzero_square = np.diff(cost_squares.indptr) > 0
        # A square that has no divisor is divided by the constant 1.
        has_no_divisor = np.tile(self.divisors.row_lengths == 0, periods)
        return Program(
            cost=self.cost.over(table).sum(axis=0) * column_weights,
            cost_squares=cost_squares[is_nonzero_square],
            matrix=self.matrix.over(table),
            lower=self.lower.over(table).ravel(),
            upper=self.upper.over(table).ravel(),
            squares=self.squares.over(table),
            square_row=repeated(self.square_row, periods, self.height).ravel(),
            low=self.low.over(table).ravel(),
            high=self.high.over(table).ravel(),
            typical=np.ones(len(column_weights)),
            divisors=self.divisors.over(table) if len(self.divisors.columns) else None,
            divisor_constant=has_no_divisor.astype(float),
            smooth=Smooth([terms.over(table, self.height, self.width) for terms in self.smooth]),
        )


def repeated(places: Ints, periods: int, step: int) -> Ints:
    """Periods × places: the same rows or columns in each copy of a model."""
    return places + step * np.arange(periods)[:, None]
