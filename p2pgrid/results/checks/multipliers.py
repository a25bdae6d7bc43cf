"""Looking for multipliers under which a point's optimality conditions hold."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.solvers.adapters import highs
from p2pgrid.solvers.compiling.pattern import repeated
from p2pgrid.solvers.program import Breakdown, Infeasible, Limits, Program

# Keeps multipliers finite where nothing settles them, such as on a closed switch.
DAMPING = 1e-12


class Entries:
    """A sparse matrix of rows × unknowns for each period, filled a group at a time."""

    def __init__(self, periods: int) -> None:
        self.periods = periods
        self.width = 0
        self.parts: list[tuple[Ints, Ints, Floats]] = []
        self.bounds: list[Floats] = []

    def unknowns(
        self, present: Mask, low: Floats | float = -np.inf, high: Floats | float = np.inf
    ) -> Ints:
        """A new column for each element that is `present`, and -1 for the others."""
        shape = self.periods, len(present)
        self.bounds.append(
            np.array([np.broadcast_to(bound, shape)[:, present] for bound in (low, high)])
        )
        first = self.width
        self.width = self.width + int(present.sum())
        return np.where(present, first + np.cumsum(present) - 1, -1)

    def add(self, rows: Ints, columns: Ints, values: Floats | float) -> None:
        present = columns >= 0
        figures = np.broadcast_to(values, (self.periods, len(rows)))[:, present]
        self.parts.append((rows[present], columns[present], figures))

    def matrix(self, kept: Mask, first: int) -> sparse.csr_array:
        """All periods along the diagonal. `kept` says which rows, from `first` on, count."""
        rows, columns, values = (np.hstack(part) for part in zip(*self.parts, strict=True))
        is_kept = np.isin(rows, first + np.flatnonzero(kept))
        height = int(kept.sum())
        rows = (np.cumsum(kept) - 1)[rows[is_kept] - first]
        places = (
            repeated(rows, self.periods, height),
            repeated(columns[is_kept], self.periods, self.width),
        )
        shape = self.periods * height, self.periods * self.width
        return sparse.csr_array((values[:, is_kept].ravel(), tuple(map(np.ravel, places))), shape)


class Conditions:
    """In each period and row, a slope plus the multipliers' part must come to zero.

    The first rows' slopes are prices, each somewhere in a range; we measure what is left of those.
    The other rows are met exactly.
    """

    def __init__(self, entries: Entries, ranges: Floats, others: Floats, is_row: Mask) -> None:
        self.is_priced, is_exact = np.split(is_row, [ranges.shape[2]])
        self.least, self.most = ranges[:, :, self.is_priced].reshape(2, -1)
        self.others = others[:, is_exact].ravel()
        self.periods = entries.periods
        priced = entries.matrix(self.is_priced, 0)
        exact = entries.matrix(is_exact, len(self.is_priced))
        # A multiplier is measured by the price that it explains, and an exact row by its terms.
        size = np.sqrt(priced.power(2).sum(axis=0))
        usual = np.median(size[size > 0]) if size.any() else 1.0
        size = np.where(size > 1e-6 * usual, size, usual)
        self.low, self.high = np.concatenate(entries.bounds, axis=2).reshape(2, -1) * size
        per_price = sparse.diags_array(1 / size)
        self.priced = priced @ per_price
        exact = exact @ per_price
        length = np.sqrt(exact.power(2).sum(axis=1))
        weight = 1 / np.where(length > 0, length, 1)
        self.exact, self.others = sparse.diags_array(weight) @ exact, weight * self.others

    def unexplained(self, allowed: float) -> Floats:
        """Periods × priced rows: the least that is left, if that is more than `allowed`."""
        left = np.full(len(self.least), np.nan)
        figures = self.least, self.most, self.others, self.priced.data, self.exact.data
        if all(np.isfinite(part).all() for part in figures):
            with suppress(RuntimeError):  # a singular matrix
                left = self._left(self._by_least_squares())
            if not left.max() <= allowed:
                with suppress(Infeasible, Breakdown):
                    left = self._left(self._by_linear_program(allowed / 2))
        by_row = np.zeros((self.periods, len(self.is_priced)))
        by_row[:, self.is_priced] = left.reshape(self.periods, -1)
        return by_row

    def _left(self, multipliers: Floats) -> Floats:
        explained = self.priced @ multipliers
        return np.maximum(np.maximum(self.least + explained, -self.most - explained), 0)

    def _by_least_squares(self) -> Floats:
        """Quick, and enough unless many slopes are kinks, or multipliers meet their bounds."""
        width = self.most - self.least
        count = self.priced.shape[1]
        weight = np.where(width > 1e-4 * np.abs([self.least, self.most]).max(), 1e-8, 1.0)
        weighted = self.priced.T @ sparse.diags_array(weight)
        normal = weighted @ self.priced + DAMPING * sparse.eye_array(count)
        equations = sparse.block_array([[normal, self.exact.T], [self.exact, None]], format="csc")
        right = -np.append(weighted @ (self.least + self.most) / 2, self.others)
        multipliers = splu(equations).solve(right)[:count] if count else right[:0]
        is_within = (self.low <= multipliers).all() and (multipliers <= self.high).all()
        return multipliers if is_within else multipliers * np.nan

    def _by_linear_program(self, spare: float) -> Floats:
        """The least sum of what is left beyond `spare`."""
        height, count = self.priced.shape
        unit = spare * 1e4
        one = sparse.eye_array(height)
        program = Program.linear(
            sparse.block_array([[self.priced, one, -one], [self.exact, None, None]], format="csr"),
            np.append(-self.most - spare, -self.others) / unit,
            np.append(-self.least + spare, -self.others) / unit,
            np.append(self.low / unit, np.zeros(2 * height)),
            np.append(self.high / unit, np.full(2 * height, np.inf)),
        )
        cost = np.append(np.zeros(count), np.ones(2 * height))
        return unit * highs.solve(replace(program, cost=cost), Limits()).x[:count]
