"""Choosing one optimum among many, so that the choice does not depend on the solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import qdldl
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask, components
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import Breakdown, Infeasible, Program, Solution, Unbounded
from p2pgrid.solvers.refinement.refine import ACCEPTABLE
from p2pgrid.solvers.solve import solve, solve_from_zero

# A relative multiplier or slack below this counts as zero.
ZERO = 1e-9
# For `_fix_rigid`: the fewest variables for which it is quicker than a solve, its damping, and how
# little may be left of a step of about 1.
WORTH_PROBING, DAMPING, STILL = 100, 1e-11, 1e-7


@dataclass(frozen=True)
class Goal:
    """Make some values' weighted sum, or their weighted sum of squares, least.

    The values are `forms` times a program's variables, or its duals, plus `constant`.
    """

    forms: sparse.csr_array
    constant: Floats
    weights: Floats
    squared: bool = True

    @classmethod
    def of(
        cls, positions: Ints, size: int, weights: Floats | float = 1.0, *, squared: bool = True
    ) -> Goal:
        """On some of `size` variables, or duals, as they are."""
        count = len(positions)
        forms = sparse.csr_array((np.ones(count), positions, np.arange(count + 1)), (count, size))
        return cls(forms, np.zeros(count), weights * np.ones(count), squared)

    def through(self, spread: sparse.csr_array, origin: Floats) -> Goal:
        """The same goal on new variables. The old are `spread` times those, plus `origin`."""
        return replace(
            self, forms=self.forms @ spread, constant=self.constant + self.forms @ origin
        )

    def open_part(self, steps: Program) -> Goal | None:
        """On the values that the steps can move; None if there are none."""
        moves = abs(self.forms) @ (steps.low < steps.high) > 0
        if not moves.any():
            return None
        return Goal(self.forms[moves], self.constant[moves], self.weights[moves], self.squared)

    def posed(self, steps: Program, start: Floats) -> Program:
        """The program `steps`, made to meet the goal at `start` plus the step."""
        values = self.forms @ start + self.constant
        size = float(np.abs(values).max(initial=1e-2 * np.abs(start).max()) or 1.0)
        slopes = 2 * self.weights * values if self.squared else self.weights
        squares = sparse.diags_array(np.sqrt(self.weights), format="csr") @ self.forms
        return replace(
            steps,
            cost=slopes @ self.forms,
            cost_squares=squares if self.squared else squares[:0],
            least_size=size,
            least_gradient=size if self.squared else 0,
        )


@dataclass(frozen=True)
class TieBreaks:
    """The goals that choose a point, each in turn, and the one that then chooses its duals."""

    of_point: Sequence[Goal]
    of_duals: Goal

    def chosen(self, program: Program, optimum: Solution) -> tuple[Solution, bool]:
        """The chosen optimum, and whether every tie could be broken."""
        point = choose_point(program, optimum, self.of_point)
        priced = choose_duals(program, point or optimum, self.of_duals)
        return priced or point or optimum, point is not None and priced is not None


def choose_point(program: Program, optimum: Solution, goals: Sequence[Goal]) -> Solution | None:
    """The optimum that best meets each goal in turn; None if that could not be worked out."""
    # The face is the set of steps that keep the cost, and every earlier goal, at its best.
    x, face = optimum.x, None
    stage, best = program, optimum
    for goal in goals:
        if not goal.forms.nnz:
            continue
        if face is None:
            face = _optimal_steps(stage, best, is_goal=stage is not program)
            # A square of several variables holds them together, but none of them alone.
            is_mixed = stage.divisors is not None or (np.diff(stage.cost_squares.indptr) > 1).any()
            if is_mixed and goal.open_part(face) is not None:
                face = _fix_rigid(face)
        if (open_goal := goal.open_part(face)) is None:
            continue
        stage = open_goal.posed(face, x)
        try:
            best, face = solve(stage)[0], None
        except (Breakdown, Infeasible, Unbounded):
            return None
        x = x + best.x
    chosen = Solution(np.clip(x, program.low, program.high), optimum.duals)
    return _if_optimal(program, optimum, chosen)


def choose_duals(program: Program, optimum: Solution, goal: Goal) -> Solution | None:
    """The optimal duals that best meet a goal; None if that could not be worked out."""
    state, count = Optimality(program, optimum), len(program.lower)
    at_lower, at_upper = state.sides.above_lower < ZERO, state.sides.below_upper < ZERO
    # A multiplier may rise without limit at a lower bound, fall at an upper, and never change sign.
    multiplier = np.append(optimum.duals, state.reduced_cost)
    fall = np.where(at_upper, np.inf, np.where(at_lower, np.maximum(multiplier, 0), 0))
    rise = np.where(at_lower, np.inf, np.where(at_upper, np.maximum(-multiplier, 0), 0))
    # A step in the duals changes each variable's multiplier by minus its column times the step.
    columns = sparse.csr_array(state.jacobian.T)
    steps = Program.linear(columns, -rise[count:], fall[count:], -fall[:count], rise[:count])
    face = _fix_determined(steps)
    if (open_goal := goal.open_part(face)) is None:
        return optimum
    try:
        step = solve_from_zero(open_goal.posed(face, optimum.duals)).x
    except (Breakdown, Infeasible, Unbounded):
        return None
    return _if_optimal(program, optimum, Solution(optimum.x, optimum.duals + step))


def _if_optimal(program: Program, before: Solution, after: Solution) -> Solution | None:
    """The point `after`, unless rounding has carried it away from the optimum."""
    if np.array_equal(before.x, after.x) and np.array_equal(before.duals, after.duals):
        return before
    return after if Optimality(program, after).error <= ACCEPTABLE else None


def _optimal_steps(program: Program, optimum: Solution, *, is_goal: bool) -> Program:
    """The program whose feasible points are the steps from this optimum to any other.

    A row or variable with a multiplier must stay at its bound. The squared terms of the cost,
    and those of such rows, must keep their values.
    """
    state = Optimality(program, optimum)
    # A goal is often met less exactly than the cost, and its noise must hold nothing still.
    is_priced = np.abs(state.sides.push) > (max(ZERO, 10 * state.error) if is_goal else ZERO)
    steps = program.without_smooth.centred(optimum.x)
    held = is_priced[: len(program.lower)] | (program.lower == program.upper)
    fixed = is_priced[len(program.lower) :] | (program.low == program.high)
    fixed[program.smooth.columns] = True  # only a convex face can be searched
    curved = ~held[program.square_row]
    level = sparse.vstack([program.cost_squares, steps.squares[~curved]], format="csr")
    zeros = np.zeros(level.shape[0])
    return _fix_determined(
        replace(
            steps.with_squares(curved),
            matrix=sparse.vstack([steps.matrix, level], format="csr"),
            lower=np.append(np.where(held, 0, np.minimum(steps.lower, 0)), zeros),
            upper=np.append(np.where(held, 0, np.maximum(steps.upper, 0)), zeros),
            low=np.where(fixed, 0, np.minimum(steps.low, 0)),
            high=np.where(fixed, 0, np.maximum(steps.high, 0)),
        )
    )


def _fix_determined(steps: Program) -> Program:
    """Fix each variable that is the last free one in an equation. Often none is left."""
    equations = steps.matrix[steps.lower == steps.upper]
    equations.data = (equations.data != 0).astype(float)
    free: Mask = steps.low < steps.high
    while (alone := equations @ free == 1).any():
        free &= equations.T @ alone == 0
    return replace(steps, low=np.where(free, steps.low, 0), high=np.where(free, steps.high, 0))


def _fix_rigid(steps: Program) -> Program:
    """Fix each group of free variables that their equations, taken together, hold still.

    A random step is pushed through the damped equations a few times. That leaves only its part
    which they do not resist.
    """
    free = np.flatnonzero(steps.low < steps.high)
    equations = steps.matrix[steps.lower == steps.upper][:, free]
    if len(free) < WORTH_PROBING or not equations.nnz:
        return steps
    length = np.sqrt(equations.power(2).sum(axis=1))
    equations = sparse.diags_array(1 / np.where(length > 0, length, 1)) @ equations
    gram = sparse.triu(
        equations.T @ equations + DAMPING * sparse.eye_array(len(free)), format="coo"
    )
    probe = np.random.default_rng(0).standard_normal(len(free))
    try:
        factors = qdldl.Solver(sparse.csc_matrix(gram), upper=True)
    except (RuntimeError, ValueError):
        return steps
    for _ in range(3):
        probe = DAMPING * factors.solve(probe)
    group = components(gram.row, gram.col, len(free))
    is_rigid = np.bincount(group, probe**2)[group] < STILL**2
    low, high = steps.low.copy(), steps.high.copy()
    low[free[is_rigid]] = high[free[is_rigid]] = 0
    return replace(steps, low=low, high=high)
