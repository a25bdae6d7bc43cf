"""The proximal method of multipliers, warm-started from the optimum for an earlier linear cost.

It applies to a convex program whose cost has changed a little. An interior-point solver would start
afresh, whereas a few Newton steps from the last optimum do.

Each outer iteration linearises the rows at x, with the Jacobian J, and takes the Hessian H of the
Lagrangian at the multipliers λ. It then minimises the augmented Lagrangian of that quadratic model,

    ∇fᵀ·Δx + ½·Δxᵀ(H + P)·Δx + Σ dist(gᵢ(x) + Jᵢ·Δx + cᵢ·λᵢ, [lowerᵢ, upperᵢ])² / 2cᵢ,

where the diagonal P weighs the proximal term, and cᵢ is the inverse of row i's penalty. This is
piecewise quadratic, with one piece for each active set. Newton's step on a piece solves

    ⎡ Q + P   Jᵀ   Bᵀ ⎤ ⎡ Δx ⎤   ⎡ −(∇f + Jᵀλ)  ⎤
    ⎢ J      −C    0  ⎥ ⎢ Δλ ⎥ = ⎢ bound − g(x) ⎥
    ⎣ B       0   −I  ⎦ ⎣ w  ⎦   ⎣ 0            ⎦

with the active rows in J. H = Q + BᵀB is left in its factors to keep it sparse. Q is the cost's
Hessian. A row gᵢ is linear terms plus squares of linear forms, and B has each such form, weighted
by the root of its curvature times λᵢ. If the step leaves its piece, a line search shortens it.
Components of the program that share no variable, such as an operator's periods, each take their own
step length.

The variables' bounds (`low`, `high`) are rows here too, after the program's (`lower`, `upper`).
A multiplier is minus a dual.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask, sum_by
from p2pgrid.solvers.derivatives import Derivatives
from p2pgrid.solvers.linear_system import SymmetricSystem
from p2pgrid.solvers.program import Breakdown, Program, Solution

# P and C, as a share of their natural sizes. That of P is the typical price over a variable's size.
# That of C is the row's *sensitivity*, Σ J²·(each variable's size), over the typical price.
REGULARISATION = 1e-8
# So little regularisation costs digits, which iterative refinement wins back.
REFINEMENTS = 1
# The KKT residuals that an optimum may have, each relative to the size of the terms in its sum.
STATIONARITY_TOLERANCE = 1e-10
FEASIBILITY_TOLERANCE = 1e-12
# The relative rounding error of a step length.
LENGTH_ROUNDING = 1e-9
# Keeps a component that does not move from dividing zero by zero.
LEAST_CURVATURE = 1e-300
# So many Newton steps take about as long as a fresh solve.
MOST_STEPS = 50

AT_LOWER = -1
INACTIVE = 0
AT_UPPER = 1


class _Breakpoints(NamedTuple):
    """Where rows become active along a Newton step."""

    rows: Ints
    length: Floats  # the share of the step at which each reaches its bound
    curvature: Floats  # what its penalty adds to the curvature from there on


class MultiplierMethod:
    """`size` is a typical change of a variable, and `price` a typical cost of a unit of one.

    An array named `excess` has the shape (2, rows). It holds each row's value less its upper
    bound, and then less its lower bound.
    """

    def __init__(self, program: Program, size: float, price: float) -> None:
        from scipy.sparse.csgraph import connected_components

        self.program = program
        self.size = size
        self.price = price
        self.bounded = np.flatnonzero(np.isfinite(program.low) | np.isfinite(program.high))
        self.lower = np.append(program.lower, program.low[self.bounded])
        self.upper = np.append(program.upper, program.high[self.bounded])
        self.is_equality = self.lower == self.upper

        # The row and the variable of each entry of J.
        self.derivatives = Derivatives(program)
        rows, columns = self.derivatives.jacobian_places
        self.row = np.append(rows, np.arange(len(program.lower), len(self.lower)))
        self.column = np.append(columns, self.bounded)
        self.cost_hessian = sparse.triu(program.cost_hessian, format="coo")

        # The unknowns are Δx, Δλ and w. Inactive rows keep their entries, as zeros, so that one
        # ordering serves all factorisations.
        first_multiplier = len(program.cost)
        first_square = first_multiplier + len(self.lower)
        self.edges = [first_multiplier, first_square]
        diagonal = np.arange(first_square + len(program.square_row))
        first = [self.cost_hessian.row, self.column, self.derivatives.square_column, diagonal]
        second = [
            self.cost_hessian.col,
            first_multiplier + self.row,
            first_square + self.derivatives.square,
            diagonal,
        ]
        self.system = SymmetricSystem(np.concatenate(first), np.concatenate(second), len(diagonal))
        # P and C belong to the equations, so refinement must not take them out again.
        self.no_regularisation = np.zeros(len(diagonal))

        self.component_count, component = connected_components(self.system.upper, directed=False)
        self.component = component.astype(np.int64)
        self.column_component, self.row_component, _ = np.split(self.component, self.edges)

    def solve(self, cost: Floats, last: Solution, last_gradient: Floats) -> Solution:
        """The optimum for `cost`, from an earlier one and the gradient of the cost that it had.

        Raises Breakdown if that is too far off.
        """
        program = self.program
        x = last.x
        self._differentiate_at(x)
        multipliers = self._multipliers_at(last, last_gradient)

        x_size = np.abs(x) + self.size
        row_size = self._by_row(np.abs(self.jacobian) * x_size[self.column])
        sensitivity = self._by_row(self.jacobian**2 * x_size[self.column])
        sensitivity = np.where(sensitivity > 0, sensitivity, self.size)
        self.proximal_weight = REGULARISATION * self.price / x_size
        self.inverse_penalty = REGULARISATION * sensitivity / self.price

        self.steps = 0
        while True:
            gradient = cost + program.cost_hessian @ x
            values = np.append(program.activity(x), x[self.bounded])
            excess = np.array([values - self.upper, values - self.lower])
            is_stationary = self._is_stationary(cost, gradient, multipliers)
            if is_stationary and self._is_complementary(excess, multipliers, row_size):
                break
            step, multipliers = self._minimise_model(gradient, excess, multipliers)
            x = x + step
            self._differentiate_at(x)
        return Solution(np.clip(x, program.low, program.high), -multipliers[: len(last.duals)])

    def _differentiate_at(self, x: Floats) -> None:
        self.jacobian = np.append(self.derivatives.jacobian(x), np.ones(len(self.bounded)))
        self.hessian_factors = self.derivatives.hessian_factors(x)

    def _multipliers_at(self, optimum: Solution, gradient: Floats) -> Floats:
        """A solution has no duals for the bounds. They are what stationarity leaves over."""
        multipliers = np.append(-optimum.duals, np.zeros(len(self.bounded)))
        residual = gradient + self._transposed_jacobian_times(multipliers)
        multipliers[len(optimum.duals) :] = -residual[self.bounded]
        return multipliers

    def _is_stationary(self, cost: Floats, gradient: Floats, multipliers: Floats) -> bool:
        terms = self.jacobian * multipliers[self.row]
        residual = gradient + self._by_column(terms)
        scale = self.price + np.abs(cost) + self._by_column(np.abs(terms))
        return bool((np.abs(residual) <= STATIONARITY_TOLERANCE * scale).all())

    def _is_complementary(self, excess: Floats, multipliers: Floats, row_size: Floats) -> bool:
        """Whether each row is within its bounds, and on one unless its multiplier is zero."""
        residual = np.clip(-self.size / self.price * multipliers, excess[0], excess[1])
        return bool((np.abs(residual) <= FEASIBILITY_TOLERANCE * row_size).all())

    def _minimise_model(
        self, gradient: Floats, excess_at_x: Floats, multipliers: Floats
    ) -> tuple[Floats, Floats]:
        """The step to the augmented Lagrangian's minimum, and the multipliers there."""
        square_weight = np.sqrt(np.maximum(multipliers[self.program.square_row], 0))
        factors = self.hessian_factors * square_weight[self.derivatives.square]  # B
        # The penalty is on the excess after it has been shifted by c·λ.
        shift = self.inverse_penalty * multipliers
        first_excess = excess_at_x + shift

        step = np.zeros(len(gradient))
        excess = first_excess
        active_set = self._active_set(excess)
        while self.steps < MOST_STEPS:
            self.steps += 1
            is_active = active_set != INACTIVE
            at_upper = active_set == AT_UPPER
            at_lower = active_set == AT_LOWER
            self._factorise(is_active, factors)
            violation = np.where(at_upper, excess_at_x[0], np.where(at_lower, excess_at_x[1], 0))
            full_step, change = self._newton_step(gradient, multipliers * is_active, violation)

            full_excess = first_excess + self._by_row(self.jacobian * full_step[self.column])
            # An active row's excess follows from its multiplier with less rounding.
            from_multiplier = shift + self.inverse_penalty * change
            full_excess[0, at_upper] = from_multiplier[at_upper]
            full_excess[1, at_lower] = from_multiplier[at_lower]
            full_active_set = self._active_set(full_excess)
            if np.array_equal(full_active_set, active_set):
                return full_step, (multipliers + change) * is_active

            # The step has left its piece, so go only as far as the line search says.
            direction = full_step - step
            with np.errstate(invalid="ignore"):  # an infinite bound leaves NaN, which is not used
                rise = full_excess - excess
            active_rise = np.where(at_upper, rise[0], np.where(at_lower, rise[1], 0))
            curvature = self._curvature_along(direction, active_rise, factors)
            breakpoints = self._breakpoints(excess, rise, active_set, full_active_set)
            length = self._line_search(curvature, breakpoints)
            step = step + length[self.column_component] * direction
            row_length = length[self.row_component]
            excess = np.where(np.isfinite(excess), excess + row_length * rise, excess)
            active_set = self._active_set(excess)
            # Rounding must not keep a row inactive once it has stopped a step.
            is_reached = breakpoints.length <= row_length[breakpoints.rows] * (1 + LENGTH_ROUNDING)
            reached = breakpoints.rows[is_reached]
            active_set[reached] = full_active_set[reached]
        raise Breakdown("the optimum has moved too far")

    def _factorise(self, is_active: Mask, factors: Floats) -> None:
        entries = [
            self.cost_hessian.data,
            self.jacobian * is_active[self.row],
            factors,
            self.proximal_weight,
            -self.inverse_penalty,
            np.full(len(self.program.square_row), -1.0),
        ]
        self.system.factorise(np.concatenate(entries), self.no_regularisation)

    def _newton_step(
        self, gradient: Floats, active_multipliers: Floats, violation: Floats
    ) -> tuple[Floats, Floats]:
        """Δx and Δλ, for the active set that was last factorised."""
        right = [
            -gradient - self._transposed_jacobian_times(active_multipliers),
            -violation,
            np.zeros(len(self.program.square_row)),
        ]
        unknowns = self.system.solve(np.concatenate(right), REFINEMENTS)
        step, multiplier_change, _ = np.split(unknowns, self.edges)
        return step, multiplier_change

    def _curvature_along(self, direction: Floats, active_rise: Floats, factors: Floats) -> Floats:
        """For each component, the second derivative along `direction` on the present piece."""
        derivatives = self.derivatives
        of_cost = self.program.cost_hessian @ direction + self.proximal_weight * direction
        by_entry = factors * direction[derivatives.square_column]
        of_squares = sum_by(derivatives.square, by_entry, len(self.program.square_row))
        by_unknown = [direction * of_cost, active_rise**2 / self.inverse_penalty, of_squares**2]
        curvature = sum_by(self.component, np.concatenate(by_unknown), self.component_count)
        return curvature + LEAST_CURVATURE

    def _breakpoints(self, excess: Floats, rise: Floats, before: Ints, after: Ints) -> _Breakpoints:
        """`before` and `after` are the active sets at the two ends of the step."""
        rows = np.flatnonzero((after != before) & (after != INACTIVE))
        bound = (after[rows] == AT_LOWER).astype(np.int64)
        rate = rise[bound, rows]
        return _Breakpoints(rows, -excess[bound, rows] / rate, rate**2 / self.inverse_penalty[rows])

    def _line_search(self, curvature: Floats, breakpoints: _Breakpoints) -> Floats:
        """For each component, the share of the step at which its penalised cost is least.

        At the share t, the slope is curvature·(t − 1), plus k·(t − b) for each breakpoint b < t
        that adds the curvature k. Rows that turn inactive are left out, which errs towards a
        shorter step. The root is found anew until no more breakpoints drop out.
        """
        count = self.component_count
        component = self.row_component[breakpoints.rows]
        length = np.ones(count)
        while True:
            added = breakpoints.curvature * (breakpoints.length <= length[component])
            descent = curvature + sum_by(component, added * breakpoints.length, count)
            root = descent / (curvature + sum_by(component, added, count))
            if not (root < length).any():
                return length
            length = np.minimum(length, root)

    def _active_set(self, excess: Floats) -> Ints:
        """For each row, the bound that it is beyond. An equation counts as at its upper bound."""
        at_upper = self.is_equality | (excess[0] > 0)
        return np.where(at_upper, AT_UPPER, np.where(excess[1] < 0, AT_LOWER, INACTIVE))

    def _transposed_jacobian_times(self, multipliers: Floats) -> Floats:
        return self._by_column(self.jacobian * multipliers[self.row])

    def _by_row(self, entries: Floats) -> Floats:
        return sum_by(self.row, entries, len(self.lower))

    def _by_column(self, entries: Floats) -> Floats:
        return sum_by(self.column, entries, len(self.program.cost))
