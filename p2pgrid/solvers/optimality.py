"""How near a point is to meeting the optimality (KKT) conditions, free of units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.solvers.program import Program, Solution

# A quantity is measured against its own size plus this share of the largest of its kind.
FLOOR = 1e-3


@dataclass(frozen=True)
class Sides:
    """How far each row, and then each variable, is from its bounds, and how hard they push it.

    Every entry is relative, so 1e-9 means nine good digits.
    """

    above_lower: Floats
    below_upper: Floats
    push: Floats  # the multiplier: positive from the lower bound, negative from the upper


class Optimality:
    """The optimality conditions at one point, and the sizes against which they are measured.

    Stationarity is read as a balance of forces on each variable: the gradient of the cost
    against the duals of its rows. `influence` turns a row's dual into a relative force.
    """

    def __init__(self, program: Program, point: Solution) -> None:
        x, duals = point.x, point.duals
        self.jacobian = program.jacobian(x)
        self.activity = program.activity(x)
        gradient = program.gradient(x)
        self.reduced_cost = gradient - self.jacobian.T @ duals

        slopes = abs(self.jacobian)
        largest_cost = np.abs([gradient, program.cost]).max(initial=program.least_gradient) or 1.0
        self.x_size = np.abs(x) + FLOOR * np.abs(x).max(initial=program.least_size)
        self.row_size = slopes @ self.x_size
        self.row_size[self.row_size == 0] = 1.0
        self.force_size = np.abs(gradient) + slopes.T @ np.abs(duals) + FLOOR * largest_cost
        # A row's dual counts by the largest share that it has in any variable's balance of forces.
        shares = slopes.data / self.force_size[slopes.indices]
        self.influence = np.full(len(duals), 1 / largest_cost)
        filled = np.flatnonzero(np.diff(slopes.indptr))
        if len(filled):
            self.influence[filled] = np.maximum.reduceat(shares, slopes.indptr[filled])
        self.influence[self.influence == 0] = 1 / largest_cost

        value, scale = np.append(self.activity, x), np.append(self.row_size, self.x_size)
        self.sides = Sides(
            above_lower=(value - np.append(program.lower, program.low)) / scale,
            below_upper=(np.append(program.upper, program.high) - value) / scale,
            push=np.append(duals * self.influence, self.reduced_cost / self.force_size),
        )

    @property
    def error(self) -> float:
        """The worst violation of feasibility, stationarity or complementarity."""
        sides = self.sides
        slack = np.where(sides.push > 0, sides.above_lower, sides.below_upper)
        errors = (-sides.above_lower, -sides.below_upper, np.minimum(np.abs(sides.push), slack))
        worst = float(np.max(errors, initial=0))
        return np.inf if np.isnan(worst) else worst
