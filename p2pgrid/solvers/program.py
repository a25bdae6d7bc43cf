"""The one shape of problem that every solver takes, and the shapes of its answers and failures.

A `Program` is a quadratically constrained quadratic program (QCQP):

    minimise    cost·x + |cost_squares·x|²
    subject to  lower ≤ g(x) ≤ upper,    low ≤ x ≤ high

    where       g(x) = matrix·x + Σ u²/d + smooth terms

Each square u = (a row of `squares`)·x is added to the row that `square_row` names. Its divisor
d = (the same row of `divisors`)·x + `divisor_constant` is positive, and is the same for all squares
of a row. A divisor that varies makes the row a rotated cone, as `branch_flow` needs.

Writing quadratics as sums of squares makes convexity plain to see: a program is convex unless a row
with squares has a lower bound, or there are smooth terms.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask, sum_by
from p2pgrid.solvers.smooth import Smooth

# A divisor is kept above this, so that a solver's trial point never divides by zero.
LEAST_DIVISOR = 1e-12


@dataclass(frozen=True, eq=False)
class Program:
    cost: Floats
    cost_squares: sparse.csr_array
    matrix: sparse.csr_array
    lower: Floats
    upper: Floats
    squares: sparse.csr_array
    square_row: Ints  # sorted
    low: Floats
    high: Floats
    typical: Floats  # each variable's size, for scaling; always positive
    # Where the optimum or its cost's gradient is near zero, errors are measured against these.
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
        width = len(low)
        no_squares = sparse.csr_array((0, width))
        return cls(
            cost=np.zeros(width),
            cost_squares=no_squares,
            matrix=matrix,
            lower=lower,
            upper=upper,
            squares=no_squares,
            square_row=np.zeros(0, dtype=np.int64),
            low=low,
            high=high,
            typical=np.ones(width),
        )

    @cached_property
    def is_quadratic(self) -> Mask:
        """For each row, whether it has squares."""
        return np.bincount(self.square_row, minlength=len(self.lower)) > 0

    @cached_property
    def is_convex(self) -> bool:
        return not self.smooth and not np.isfinite(self.lower[self.is_quadratic]).any()

    def objective(self, x: Floats) -> float:
        return float(self.cost @ x + np.sum((self.cost_squares @ x) ** 2))

    def gradient(self, x: Floats) -> Floats:
        if not self.cost_squares.nnz:
            return self.cost.copy()
        return self.cost + 2 * ((self.cost_squares @ x) @ self.cost_squares)

    @cached_property
    def cost_hessian(self) -> sparse.csr_array:
        return sparse.csr_array(2 * self.cost_squares.T @ self.cost_squares)

    def divisor(self, x: Floats) -> Floats:
        """The d of each square."""
        varying = np.zeros(len(self.square_row)) if self.divisors is None else self.divisors @ x
        return np.maximum(varying + self.divisor_constant, LEAST_DIVISOR)

    def activity(self, x: Floats) -> Floats:
        """The rows' values, g(x)."""
        height = len(self.lower)
        terms = (self.squares @ x) ** 2 / self.divisor(x)
        values = self.matrix @ x + sum_by(self.square_row, terms, height)
        if self.smooth:
            values += self.smooth.activity(x, height)
        return values

    def jacobian(self, x: Floats) -> sparse.csr_array:
        """With u = F·x and r = u/d, a square's gradient is 2·r·(F − r·D/2), for the divisors D."""
        if self.smooth:
            return self.without_smooth.jacobian(x) + self.smooth.jacobian(x, len(self.lower))
        if not len(self.square_row):
            return self.matrix
        ratio = (self.squares @ x) / self.divisor(x)
        gradients = rows_times(self._forms_less_divisors(ratio / 2), 2 * ratio)
        return self.matrix + self._sum_by_row @ gradients

    def hessian(self, x: Floats, duals: Floats) -> sparse.csr_array:
        """Of the Lagrangian f(x) − y·g(x). A square's Hessian is (2/d)·b·bᵀ, with b = F − r·D."""
        if self.smooth:
            return self.without_smooth.hessian(x, duals) + self.smooth.hessian(x, -duals)
        if not len(self.square_row):
            return self.cost_hessian
        # On a convex row, a multiplier of the wrong sign is a solver's rounding.
        multiplier = np.where(np.isfinite(self.lower), -duals, np.maximum(-duals, 0))
        divisor = self.divisor(x)
        b = self._forms_less_divisors((self.squares @ x) / divisor)
        return self.cost_hessian + b.T @ rows_times(b, 2 * multiplier[self.square_row] / divisor)

    def _forms_less_divisors(self, ratio: Floats) -> sparse.csr_array:
        """F − ratio·D, square by square."""
        if self.divisors is None:
            return self.squares
        return self.squares - rows_times(self.divisors, ratio)

    @cached_property
    def _sum_by_row(self) -> sparse.csr_array:
        """Rows × squares: 1 where the square belongs to the row."""
        count = len(self.square_row)
        entries = np.ones(count), (self.square_row, np.arange(count))
        return sparse.csr_array(entries, shape=(len(self.lower), count))

    def origin(self) -> Floats:
        """A point at which all terms are defined.

        Fixed variables have their values. The others are zero, but for voltages, which divide or
        stand under a root and so are as near to 1 as their bounds allow.
        """
        x = np.where(self.low < self.high, 0, self.low)
        near_one = np.clip(1, self.low, self.high)
        if self.divisors is not None:
            dividing = self.divisors[self.divisor(x) <= 1e-9].indices
            x[dividing] = near_one[dividing]
        positive = self.smooth.columns[self.low[self.smooth.columns] > 0]
        x[positive] = near_one[positive]
        return x

    @cached_property
    def without_smooth(self) -> Program:
        return replace(self, smooth=Smooth()) if self.smooth else self

    def relaxed(self) -> Program:
        """A convex program that allows all that this one does, so its infeasibility is proof."""
        lower = np.where(self.is_quadratic, -np.inf, self.lower)
        upper = self.upper.copy()
        lower[self.smooth.rows] = -np.inf
        upper[self.smooth.rows] = np.inf
        return replace(self, lower=lower, upper=upper, smooth=Smooth())

    def linearised(self, x: Floats) -> Program:
        """A convex program that is near this one: its smooth terms give way to their tangents."""
        slopes = sparse.csr_array(self.smooth.jacobian(x, len(self.lower)))
        intercept = self.smooth.activity(x, len(self.lower)) - slopes @ x
        return replace(
            self,
            matrix=self.matrix + slopes,
            lower=np.where(self.is_quadratic, -np.inf, self.lower - intercept),
            upper=self.upper - intercept,
            smooth=Smooth(),
        )

    def with_tangents(self, point: Solution, rows: Mask) -> Program:
        """The subproblem of sequential quadratic programming, in the step from a point.

        Each of `rows` is replaced by its tangent, and its curvature moves into the cost, weighted
        by its multiplier.
        """
        steps = self.centred(point.x)
        is_moved = rows[self.square_row]
        weight = np.maximum(-point.duals, 0)[self.square_row] / self.divisor(point.x)
        counts = is_moved & (weight > 0)
        curvature = rows_times(steps.squares[counts], np.sqrt(weight[counts]))
        cost_squares = sparse.vstack([steps.cost_squares, curvature], format="csr")
        return replace(steps.with_squares(~is_moved), cost_squares=cost_squares)

    def with_squares(self, kept: Mask) -> Program:
        """With only some of the rows' squares."""
        return replace(
            self,
            squares=self.squares[kept],
            square_row=self.square_row[kept],
            divisors=None if self.divisors is None else self.divisors[kept],
            divisor_constant=np.broadcast_to(self.divisor_constant, len(kept))[kept],
        )

    def restricted(self, rows: Mask, columns: Mask) -> Program:
        """Some rows and columns, as if the other variables were zero."""
        kept = self.with_squares(rows[self.square_row])
        new_row = _new_positions(rows)
        return replace(
            kept,
            cost=self.cost[columns],
            cost_squares=self.cost_squares[:, columns],
            matrix=self.matrix[rows][:, columns],
            lower=self.lower[rows],
            upper=self.upper[rows],
            squares=kept.squares[:, columns],
            square_row=new_row[kept.square_row],
            divisors=None if kept.divisors is None else kept.divisors[:, columns],
            low=self.low[columns],
            high=self.high[columns],
            typical=self.typical[columns],
            smooth=self.smooth.renumbered(new_row, _new_positions(columns)),
            start=None if self.start is None else self.start[columns],
        )

    def centred(self, x: Floats) -> Program:
        """The same problem in the step from `x`. This is exact, and no approximation.

        A square u²/d is its value at x, plus its tangent, plus (b·Δx)²/d with b as in `hessian`.
        """
        activity = self.without_smooth.activity(x)
        divisor = self.divisor(x)
        return replace(
            self,
            cost=self.gradient(x),
            matrix=self.without_smooth.jacobian(x),
            squares=self._forms_less_divisors((self.squares @ x) / divisor),
            divisor_constant=divisor,
            lower=self.lower - activity,
            upper=self.upper - activity,
            low=self.low - x,
            high=self.high - x,
            smooth=self.smooth.centred(x),
            start=None if self.start is None else self.start - x,
        )


def _new_positions(kept: Mask) -> Ints:
    """Each item's position among those that are kept; -1 for the others."""
    return np.where(kept, np.cumsum(kept) - 1, -1)


def rows_times(matrix: sparse.csr_array, weights: Floats) -> sparse.csr_array:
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
    """What a solver may spend on one program. `seconds` is what is left of the time limit."""

    seconds: float | None = None
    iterations: int | None = None


Adapter = Callable[[Program, Limits], Solution]


@dataclass(frozen=True)
class Solver:
    """What a solver's module declares. Its answers are refined and checked afterwards."""

    solve: Adapter
    # A faster and rougher first try. Only an optimum from it is believed.
    solve_quickly: Adapter | None = None
    # Whether it takes programs that are not convex, and finds a local optimum near their `start`.
    is_local: bool = False


class LimitReached(Exception):
    """The solver ran out of time or iterations. The text says which."""


class Breakdown(Exception):
    """The solver failed for numerical reasons; another may do better."""


class Infeasible(Exception):
    """No point meets all the constraints."""


class Stuck(Breakdown):
    """A local solver found no feasible point, which does not prove that there is none."""


class Unbounded(Exception):
    """There is a direction along which the cost falls for ever."""
