"""The KKT residual: how near a point is to meeting a program's optimality conditions.

With g(x) for the rows, y for their duals and J for their Jacobian, the conditions are

    feasibility       lower ≤ g(x) ≤ upper,  and  low ≤ x ≤ high
    stationarity      the reduced cost ∇f(x) − Jᵀy is the multiplier of the variable's bounds
    complementarity   a multiplier is positive only at a lower bound, and negative only at an upper

One market holds watts beside gigawatts, so each quantity is measured against a size of its own:

    a variable        its value, plus `FLOOR` times the largest variable
    a row             the sum of its terms, each at its variable's size
    a reduced cost    the sum of the terms that make it up, plus `FLOOR` times the largest cost
    a row's dual      the value at which it would make up all of some variable's reduced cost

All errors are then pure numbers, and 1e-9 means nine good digits.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats
from p2pgrid.solvers.program import Program, Solution

FLOOR = 1e-3


@dataclass(frozen=True)
class Sides:
    """For each row, and then each variable: its two slacks and its multiplier, all relative."""

    above_lower: Floats
    below_upper: Floats
    multiplier: Floats  # positive at the lower bound, negative at the upper


class Optimality:
    """The optimality conditions at one point, and the sizes against which they are measured."""

    def __init__(self, program: Program, point: Solution) -> None:
        self.point = point
        x = point.x
        self.jacobian = program.jacobian(x)
        self.activity = program.activity(x)
        gradient = program.gradient(x)
        self.reduced_cost = gradient - self.jacobian.T @ point.duals

        slopes = abs(self.jacobian)
        largest_variable = np.abs(x).max(initial=program.least_size)
        self.x_size = np.abs(x) + FLOOR * largest_variable
        self.row_size = slopes @ self.x_size
        self.row_size[self.row_size == 0] = 1.0

        largest_cost = np.abs([gradient, program.cost]).max(initial=program.least_gradient) or 1.0
        terms = np.abs(gradient) + slopes.T @ np.abs(point.duals)
        self.reduced_cost_size = terms + FLOOR * largest_cost
        self.dual_size = _dual_sizes(slopes, self.reduced_cost_size, largest_cost)

        # From here on, the rows come first and the variables after them.
        self.level_size = np.append(self.row_size, self.x_size)
        self.multiplier_size = np.append(self.dual_size, self.reduced_cost_size)
        level = np.append(self.activity, x)
        self.sides = Sides(
            above_lower=(level - np.append(program.lower, program.low)) / self.level_size,
            below_upper=(np.append(program.upper, program.high) - level) / self.level_size,
            multiplier=np.append(point.duals, self.reduced_cost) / self.multiplier_size,
        )

    @cached_property
    def error(self) -> float:
        """The worst violation of feasibility, stationarity or complementarity."""
        sides = self.sides
        # The slack at the bound to which the multiplier belongs. Where there is no such bound it
        # is infinite, so that the whole multiplier is an error of stationarity.
        slack = np.where(sides.multiplier > 0, sides.above_lower, sides.below_upper)
        complementarity = np.minimum(np.abs(sides.multiplier), slack)
        worst = float(np.max([-sides.above_lower, -sides.below_upper, complementarity], initial=0))
        return np.inf if np.isnan(worst) else worst

    @property
    def newton_scale(self) -> Floats:
        """Scales Newton's equations, variables first, so that a typical entry is about 1."""
        of_variables = np.sqrt(self.x_size / self.reduced_cost_size)
        return np.append(of_variables, np.sqrt(self.dual_size / self.row_size))


def _dual_sizes(slopes: sparse.csr_array, reduced_cost_size: Floats, default: float) -> Floats:
    """For each row, the least dual that amounts to a whole reduced cost of one of its variables."""
    shares = slopes.data / reduced_cost_size[slopes.indices]
    largest_share = np.zeros(slopes.shape[0])
    filled = np.flatnonzero(np.diff(slopes.indptr))
    if len(filled):
        largest_share[filled] = np.maximum.reduceat(shares, slopes.indptr[filled])
    return 1 / np.where(largest_share == 0, 1 / default, largest_share)
