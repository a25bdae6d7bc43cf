"""Estimating the multipliers of a given point, to find its KKT stationarity residual.

At an optimum there are multipliers y, within their bounds, with g + Jᵀ·y = 0. Here g is the
gradient of the cost, and J the Jacobian of the active constraints. There is one row for each
variable, and there are two kinds:

    priced rows   g + P·y = residual,  where g is anywhere in [least, most], since costs have kinks
    exact rows    g + E·y = 0

The priced rows are in units of price, so their residual can be held to a tolerance. A weighted
least-squares estimate of y comes first. If that leaves too much, a linear program minimises the sum
of the residuals, with the ranges and the bounds stated exactly.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.solvers.adapters import highs
from p2pgrid.solvers.compiling.pattern import repeated
from p2pgrid.solvers.program import Breakdown, Infeasible, Limits, Program

# A Tikhonov term. It keeps multipliers finite where nothing settles them, as on a closed switch.
DAMPING = 1e-12
# A column whose norm is below this share of the median norm is scaled as if it had the median.
NEGLIGIBLE_COLUMN = 1e-6
# A row is at a kink if its range is wider than this share of the largest slope.
KINK_WIDTH = 1e-4
# Least squares aims at the middle of each range, which says little at a kink. Other rows weigh 1.
KINK_WEIGHT = 1e-8
# The linear program's unit of price, in margins. The solver's absolute tolerances then lie well
# below the margin, whatever the case's prices are.
UNIT_IN_MARGINS = 1e4


class _Entries(NamedTuple):
    rows: Ints
    columns: Ints
    values: Floats  # periods × entries


class Coefficients:
    """Jᵀ for each period: a sparse matrix of rows × multipliers, filled a group at a time."""

    def __init__(self, periods: int) -> None:
        self.periods = periods
        self.width = 0
        self.groups: list[_Entries] = []
        self.bounds: list[Floats] = []  # by group: (low, high) × periods × multipliers

    def new_multipliers(
        self, present: Mask, low: Floats | float = -np.inf, high: Floats | float = np.inf
    ) -> Ints:
        """A new column for each element that is `present`, and -1 for the others."""
        shape = (self.periods, len(present))
        bounds = [np.broadcast_to(bound, shape)[:, present] for bound in (low, high)]
        self.bounds.append(np.array(bounds))
        first = self.width
        self.width += int(present.sum())
        return np.where(present, first + np.cumsum(present) - 1, -1)

    def add(self, rows: Ints, columns: Ints, values: Floats | float) -> None:
        """One entry for each element, except those whose column is -1."""
        present = columns >= 0
        by_period = np.broadcast_to(values, (self.periods, len(rows)))
        self.groups.append(_Entries(rows[present], columns[present], by_period[:, present]))

    def matrix(self, kept: Mask, first: int) -> sparse.csr_array:
        """All periods along the diagonal. `kept` says which rows, from `first` on, count."""
        rows, columns, values = (np.hstack(part) for part in zip(*self.groups, strict=True))
        is_kept = np.isin(rows, first + np.flatnonzero(kept))
        height = int(kept.sum())
        renumbered = (np.cumsum(kept) - 1)[rows[is_kept] - first]
        all_rows = repeated(renumbered, self.periods, height).ravel()
        all_columns = repeated(columns[is_kept], self.periods, self.width).ravel()
        shape = (self.periods * height, self.periods * self.width)
        return sparse.csr_array((values[:, is_kept].ravel(), (all_rows, all_columns)), shape)


class Stationarity:
    """The conditions g + Jᵀ·y = 0 of all periods, scaled. The priced rows come first.

    `slope_ranges` is (least, most) × periods × priced rows, and `exact_slopes` is periods × exact
    rows. `is_row` runs over both kinds, and leaves out the variables that are fixed or absent.
    """

    def __init__(
        self, coefficients: Coefficients, slope_ranges: Floats, exact_slopes: Floats, is_row: Mask
    ) -> None:
        self.periods = coefficients.periods
        self.is_priced, is_exact = np.split(is_row, [slope_ranges.shape[2]])
        self.least, self.most = slope_ranges[:, :, self.is_priced].reshape(2, -1)
        priced = coefficients.matrix(self.is_priced, 0)
        exact = coefficients.matrix(is_exact, len(self.is_priced))

        # Scale the columns, so that one unit of each multiplier explains one unit of price.
        column_norm = _column_norms(priced)
        column_scale = sparse.diags_array(1 / column_norm)
        bounds = np.concatenate(coefficients.bounds, axis=2).reshape(2, -1)
        self.low, self.high = bounds * column_norm
        self.priced = priced @ column_scale
        exact = exact @ column_scale

        # The exact rows have no common unit, so each is scaled to a norm of one.
        row_norm = np.sqrt(exact.power(2).sum(axis=1))
        row_scale = 1 / np.where(row_norm > 0, row_norm, 1)
        self.exact = sparse.diags_array(row_scale) @ exact
        self.exact_slopes = row_scale * exact_slopes[:, is_exact].ravel()

    def residuals(self, allowed: float) -> Floats:
        """Periods × priced rows, or NaN if no multipliers are found.

        The search stops at the first multipliers whose residuals are all within `allowed`.
        """
        residual = np.full(len(self.least), np.nan)
        figures = (self.least, self.most, self.exact_slopes, self.priced.data, self.exact.data)
        if all(np.isfinite(part).all() for part in figures):
            with suppress(RuntimeError):  # a singular matrix
                residual = self._residual(self._by_least_squares())
            if not residual.max() <= allowed:  # which also catches NaN
                with suppress(Infeasible, Breakdown):
                    residual = self._residual(self._by_linear_program(allowed / 2))
        by_row = np.zeros((self.periods, len(self.is_priced)))
        by_row[:, self.is_priced] = residual.reshape(self.periods, -1)
        return by_row

    def _residual(self, multipliers: Floats) -> Floats:
        """How far zero lies outside each priced row's range."""
        explained = self.priced @ multipliers
        return np.maximum(np.maximum(self.least + explained, -self.most - explained), 0)

    def _by_least_squares(self) -> Floats:
        """Quick, and enough unless many slopes are kinks. NaN if a multiplier breaks its bounds."""
        count = self.priced.shape[1]
        largest_slope = np.abs([self.least, self.most]).max()
        is_kink = self.most - self.least > KINK_WIDTH * largest_slope
        weighted = self.priced.T @ sparse.diags_array(np.where(is_kink, KINK_WEIGHT, 1.0))

        # The normal equations, with the exact rows as constraints.
        normal = weighted @ self.priced + DAMPING * sparse.eye_array(count)
        equations = sparse.block_array([[normal, self.exact.T], [self.exact, None]], format="csc")
        right_side = -np.append(weighted @ (self.least + self.most) / 2, self.exact_slopes)
        multipliers = splu(equations).solve(right_side)[:count] if count else right_side[:0]

        is_within = (self.low <= multipliers).all() and (multipliers <= self.high).all()
        return multipliers if is_within else multipliers * np.nan

    def _by_linear_program(self, margin: float) -> Floats:
        """Minimise the sum of the residuals beyond `margin`.

        The variables are the multipliers, and then two slacks for each priced row, one each way.
        """
        height, count = self.priced.shape
        unit = margin * UNIT_IN_MARGINS
        slack = sparse.eye_array(height)
        blocks = [[self.priced, slack, -slack], [self.exact, None, None]]
        matrix = sparse.block_array(blocks, format="csr")
        row_low = np.append(-self.most - margin, -self.exact_slopes) / unit
        row_high = np.append(-self.least + margin, -self.exact_slopes) / unit
        low = np.append(self.low / unit, np.zeros(2 * height))
        high = np.append(self.high / unit, np.full(2 * height, np.inf))
        cost = np.append(np.zeros(count), np.ones(2 * height))
        program = replace(Program.linear(matrix, row_low, row_high, low, high), cost=cost)
        return unit * highs.solve(program, Limits()).x[:count]


def _column_norms(matrix: sparse.csr_array) -> Floats:
    """A column that is all but empty gets the median norm, so that it is safe to divide by."""
    norm = np.sqrt(matrix.power(2).sum(axis=0))
    median = np.median(norm[norm > 0]) if norm.any() else 1.0
    return np.where(norm > NEGLIGIBLE_COLUMN * median, norm, median)
