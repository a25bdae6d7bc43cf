"""The one problem shape that every solver adapter takes, and how to judge an answer to it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask, sum_by
from p2pgrid.solvers.smooth import Smooth


@dataclass(frozen=True, eq=False)
class Program:
    """An optimisation problem, with every quadratic written as a sum of squares.

    minimise    cost·x + |cost_squares·x|²
    subject to  lower ≤ matrix·x + (the squares of each row's rows of squares·x) ≤ upper
                low ≤ x ≤ high

    With `divisors`, each of a row's squares is divided by the same positive divisors·x +
    divisor_constant, which makes the row a rotated cone. The problem is convex unless a row with
    squares has a lower bound, or rows have `smooth` terms too.
    """

    cost: Floats
    cost_squares: sparse.csr_array
    matrix: sparse.csr_array
    lower: Floats
    upper: Floats
    squares: sparse.csr_array
    square_row: Ints  # sorted
    low: Floats
    high: Floats
    typical: Floats  # rough size of each variable
    # Errors are measured against at least these, for optima at or near zero.
    least_size: float = 1.0
    least_gradient: float = 0.0
    divisors: sparse.csr_array | None = None  # one row per square
    divisor_constant: Floats | float = 1.0
    smooth: Smooth = field(default_factory=Smooth)
    # Where a solver of local optima starts, if there is a better guess than the convex one.
    start: Floats | None = None

    @classmethod
    def linear(
        cls, matrix: sparse.csr_array, lower: Floats, upper: Floats, low: Floats, high: Floats
    ) -> Program:
        """Linear constraints, and no cost yet."""
        count = len(low)
        none, rows = sparse.csr_array((0, count)), np.zeros(0, dtype=np.int64)
        return cls(
            np.zeros(count), none, matrix, lower, upper, none, rows, low, high, np.ones(count)
        )

    @cached_property
    def is_quadratic(self) -> Mask:
        return np.bincount(self.square_row, minlength=len(self.lower)) > 0

    @cached_property
    def is_convex(self) -> bool:
        return not self.smooth and not np.isfinite(self.lower[self.is_quadratic]).any()

    def relaxed(self) -> Program:
        """A convex program that allows all that this one does, so its infeasibility is proof."""
        lower, upper = np.where(self.is_quadratic, -np.inf, self.lower), self.upper.copy()
        lower[self.smooth.rows], upper[self.smooth.rows] = -np.inf, np.inf
        return replace(self, lower=lower, upper=upper, smooth=Smooth())

    def linearised(self, x: Floats) -> Program:
        """A convex program that is near this one: its smooth terms give way to their tangents."""
        slopes = sparse.csr_array(self.smooth.jacobian(x, len(self.lower)))
        level = self.smooth.activity(x, len(self.lower)) - slopes @ x
        lower, upper = np.where(self.is_quadratic, -np.inf, self.lower - level), self.upper - level
        return replace(self, matrix=self.matrix + slopes, lower=lower, upper=upper, smooth=Smooth())

    def with_tangents(self, point: Solution, rows: Mask) -> Program:
        """In the step from a point, with the squares of `rows` moved into the cost.

        There they count by their rows' multipliers, as in sequential quadratic programming.
        """
        steps, is_moved = self.centred(point.x), rows[self.square_row]
        force = np.maximum(-point.duals, 0)[self.square_row] / self.divisor(point.x)
        is_priced = is_moved & (force > 0)
        curvature = _scaled(steps.squares[is_priced], np.sqrt(force[is_priced]))
        return replace(
            steps.with_squares(~is_moved),
            cost_squares=sparse.vstack([steps.cost_squares, curvature], format="csr"),
        )

    @cached_property
    def _summing(self) -> sparse.csr_array:
        """Rows × squares: adds up each row's own."""
        count = len(self.square_row)
        entries = np.ones(count), (self.square_row, np.arange(count))
        return sparse.csr_array(entries, shape=(len(self.lower), count))

    @cached_property
    def cost_hessian(self) -> sparse.csr_array:
        return sparse.csr_array(2 * self.cost_squares.T @ self.cost_squares)

    def objective(self, x: Floats) -> float:
        return float(self.cost @ x + np.sum((self.cost_squares @ x) ** 2))

    def gradient(self, x: Floats) -> Floats:
        return self.cost + 2 * ((self.cost_squares @ x) @ self.cost_squares)

    def origin(self) -> Floats:
        """Fixed variables at their values, and the others at zero unless they may divide."""
        x = np.where(self.low < self.high, 0, self.low)
        if self.divisors is not None:
            dividing = self.divisors[self.divisor(x) <= 1e-9].indices
            x[dividing] = np.clip(1, self.low, self.high)[dividing]
        positive = self.smooth.columns[self.low[self.smooth.columns] > 0]
        x[positive] = np.clip(1, self.low[positive], self.high[positive])
        return x

    def divisor(self, x: Floats) -> Floats:
        varying = np.zeros(len(self.square_row)) if self.divisors is None else self.divisors @ x
        return np.maximum(varying + self.divisor_constant, 1e-12)

    def activity(self, x: Floats) -> Floats:
        terms = (self.squares @ x) ** 2 / self.divisor(x)
        quadratic = self.matrix @ x + sum_by(self.square_row, terms, len(self.lower))
        return quadratic + self.smooth.activity(x, len(self.lower)) if self.smooth else quadratic

    def jacobian(self, x: Floats) -> sparse.csr_array:
        if self.smooth:
            return self.without_smooth.jacobian(x) + self.smooth.jacobian(x, len(self.lower))
        if not len(self.square_row):
            return self.matrix
        slopes = 2 * (self.squares @ x) / self.divisor(x)
        return self.matrix + self._summing @ _scaled(self._bent(x, 0.5), slopes)

    def _bent(self, x: Floats, share: float = 1.0) -> sparse.csr_array:
        """The squares' linear forms, less what the divisors' own change accounts for."""
        if self.divisors is None:
            return self.squares
        ratio = share * (self.squares @ x) / self.divisor(x)
        return self.squares - _scaled(self.divisors, ratio)

    def hessian(self, x: Floats, duals: Floats) -> sparse.csr_array:
        """Of the Lagrangian."""
        if self.smooth:
            return self.without_smooth.hessian(x, duals) + self.smooth.hessian(x, -duals)
        if not len(self.square_row):
            return self.cost_hessian
        # A multiplier of the wrong sign on an inequality is a solver's noise.
        force = np.where(np.isfinite(self.lower), -duals, np.maximum(-duals, 0))
        weights = 2 * force[self.square_row] / self.divisor(x)
        bent = self._bent(x)
        return self.cost_hessian + bent.T @ _scaled(bent, weights)

    @cached_property
    def without_smooth(self) -> Program:
        return replace(self, smooth=Smooth()) if self.smooth else self

    def with_squares(self, terms: Mask) -> Program:
        return replace(
            self,
            squares=self.squares[terms],
            square_row=self.square_row[terms],
            divisors=None if self.divisors is None else self.divisors[terms],
            divisor_constant=np.broadcast_to(self.divisor_constant, len(terms))[terms],
        )

    def restricted(self, rows: Mask, columns: Mask) -> Program:
        """Some rows and columns, as if the other variables were zero."""
        kept = self.with_squares(rows[self.square_row])
        return replace(
            kept,
            cost=self.cost[columns],
            cost_squares=self.cost_squares[:, columns],
            matrix=self.matrix[rows][:, columns],
            lower=self.lower[rows],
            upper=self.upper[rows],
            squares=kept.squares[:, columns],
            square_row=(np.cumsum(rows) - 1)[kept.square_row],
            divisors=None if kept.divisors is None else kept.divisors[:, columns],
            low=self.low[columns],
            high=self.high[columns],
            typical=self.typical[columns],
            smooth=self.smooth.renumbered(_places(rows), _places(columns)),
            start=None if self.start is None else self.start[columns],
        )

    def centred(self, x: Floats) -> Program:
        """The same problem in the step from `x`."""
        activity = self.without_smooth.activity(x)
        return replace(
            self,
            cost=self.gradient(x),
            matrix=self.without_smooth.jacobian(x),
            squares=self._bent(x),
            divisor_constant=self.divisor(x),
            lower=self.lower - activity,
            upper=self.upper - activity,
            low=self.low - x,
            high=self.high - x,
            smooth=self.smooth.centred(x),
            start=None if self.start is None else self.start - x,
        )


def _places(kept: Mask) -> Ints:
    return np.where(kept, np.cumsum(kept) - 1, -1)


def _scaled(matrix: sparse.csr_array, weights: Floats) -> sparse.csr_array:
    """Each row times its weight, faster than by a product with a diagonal matrix."""
    values = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


@dataclass(frozen=True)
class Solution:
    """A row's dual is the change in cost per unit rise of its bound, as in Pyomo."""

    x: Floats
    duals: Floats


@dataclass(frozen=True)
class Limits:
    seconds: float | None = None
    iterations: int | None = None


Adapter = Callable[[Program, Limits], Solution]


@dataclass(frozen=True)
class Solver:
    """What a solver's module declares. Its answers are refined and checked afterwards."""

    solve: Adapter
    # A faster first try, which counts only if it comes out nearly exact.
    solve_quickly: Adapter | None = None
    # Whether it takes programs that are not convex, and finds a local optimum near their `start`.
    is_local: bool = False


class LimitReached(Exception):
    """The solver ran out of time or iterations. The text says which."""


class Breakdown(Exception):
    """The solver failed for numerical reasons; another may do better."""


class Infeasible(Exception):
    pass


class Stuck(Breakdown):
    """A local solver found no feasible point, which does not prove that there is none."""


class Unbounded(Exception):
    pass
