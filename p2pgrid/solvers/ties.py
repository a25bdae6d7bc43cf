"""Choosing one optimum among many, so that the choice does not depend on the solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import Breakdown, Infeasible, Program, Solution, Unbounded
from p2pgrid.solvers.solve import ACCEPTABLE, solve, solve_from_zero

# A relative multiplier or slack below this counts as zero.
ZERO = 1e-9


@dataclass(frozen=True)
class Goal:
    """Make these variables' sum, or their sum of squares, least."""

    columns: Ints
    squared: bool = True


def choose_point(program: Program, optimum: Solution, goals: Sequence[Goal]) -> Solution | None:
    """The optimum that best meets each goal in turn; None if that could not be worked out."""
    # The face is the set of steps that keep the cost, and every earlier goal, at its best.
    x, face = optimum.x, None
    stage, best = program, optimum
    for goal in goals:
        if face is None:
            face = _optimal_steps(stage, best)
        columns = goal.columns[face.low[goal.columns] < face.high[goal.columns]]
        if not len(columns):
            continue
        stage = _with_goal(face, x, columns, np.ones(len(columns)), squared=goal.squared)
        try:
            best, face = solve(stage)[0], None
        except (Breakdown, Infeasible, Unbounded):
            return None
        x = x + best.x
    chosen = Solution(np.clip(x, program.low, program.high), optimum.duals)
    return _if_optimal(program, optimum, chosen)


def choose_duals(
    program: Program, optimum: Solution, rows: Ints, weights: Floats
) -> Solution | None:
    """The optimal duals with the least weighted sum of squares on `rows`."""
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
    loose = face.low[rows] < face.high[rows]
    if not loose.any():
        return optimum
    least_squares = _with_goal(face, optimum.duals, rows[loose], weights[loose], squared=True)
    try:
        step = solve_from_zero(least_squares).x
    except (Breakdown, Infeasible, Unbounded):
        return None
    return _if_optimal(program, optimum, Solution(optimum.x, optimum.duals + step))


def _if_optimal(program: Program, before: Solution, after: Solution) -> Solution | None:
    """The point `after`, unless rounding has carried it away from the optimum."""
    if np.array_equal(before.x, after.x) and np.array_equal(before.duals, after.duals):
        return before
    return after if Optimality(program, after).error <= ACCEPTABLE else None


def _optimal_steps(program: Program, optimum: Solution) -> Program:
    """The program whose feasible points are the steps from this optimum to any other.

    A row or variable with a multiplier must stay at its bound. The squared terms of the cost,
    and those of such rows, must keep their values.
    """
    is_priced = np.abs(Optimality(program, optimum).sides.push) > ZERO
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


def _with_goal(
    steps: Program, start: Floats, columns: Ints, weights: Floats, *, squared: bool
) -> Program:
    """`steps`, made to minimise the weighted sum, or sum of squares, of `start` plus the step."""
    count = len(start)
    cost = np.zeros(count)
    cost[columns] = 2 * weights * start[columns] if squared else weights
    terms = columns if squared else columns[:0]
    squares = sparse.csr_array(
        (np.sqrt(weights[: len(terms)]), (np.arange(len(terms)), terms)), shape=(len(terms), count)
    )
    size = float(np.abs(start[columns]).max(initial=1e-2 * np.abs(start).max()) or 1.0)
    return replace(
        steps,
        cost=cost,
        cost_squares=squares,
        least_size=size,
        least_gradient=size if squared else 0,
    )
