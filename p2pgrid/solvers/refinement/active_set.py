"""Newton's method on the constraints that bind, from a solver's answer to full precision.

A solver stops when the total cost is right to eight or nine digits. That leaves the prices of
small agents beside large ones, and all duals of cones, with far fewer.
"""

from __future__ import annotations

import numpy as np
import qdldl
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.solvers.optimality import Optimality, Sides
from p2pgrid.solvers.program import Program, Solution

TARGET = 1e-11
MOST_STEPS = 40
# Damping keeps the step finite, and near the solver's answer, where the optimum is not unique.
DAMPING = 1e-7
REFINEMENTS = 8


def polish(program: Program, start: Solution, steps: int = MOST_STEPS) -> tuple[Solution, float]:
    """The best point that up to `steps` Newton steps reach, and its optimality error."""
    state = Optimality(program, start)
    best, best_error = start, state.error
    is_equality = np.append(program.lower == program.upper, program.low == program.high)
    side = _binding_sides(state.sides, is_equality)
    point, stalled = start, 0
    tried: set[bytes] = set()
    for _ in range(steps):
        # The same constraints from the same point would only go round in a circle.
        binding = side.astype(np.int8).tobytes()
        if best_error < TARGET or stalled > 3 or binding in tried:
            break
        tried.add(binding)
        try:
            trial = _newton_step(program, point, state, side)
        except (RuntimeError, ValueError):  # The matrix is singular.
            break
        after = Optimality(program, trial)
        is_better = after.error < best_error
        if is_better:
            best, best_error = trial, after.error
        if _revise_binding(side, state.sides, after.sides, is_equality):
            continue
        point, state, stalled = trial, after, 0 if is_better else stalled + 1
        tried.clear()
    return best, best_error


def _binding_sides(sides: Sides, is_equality: Mask) -> Ints:
    """For each row and variable: -1 if its lower bound binds, +1 if its upper does, or else 0."""
    at_lower = is_equality | (sides.above_lower < np.maximum(sides.push, 0))
    at_upper = sides.below_upper < np.maximum(-sides.push, 0)
    return np.where(at_lower, -1, np.where(at_upper, 1, 0))


def _newton_step(program: Program, point: Solution, state: Optimality, side: Ints) -> Solution:
    """Solve the linearised optimality conditions, with the binding constraints as equations."""
    row_side, column_side = np.split(side, [len(program.lower)])
    rows, free = row_side != 0, column_side == 0
    bound = np.where(column_side < 0, program.low, program.high)
    x, duals = np.where(free, point.x, bound), np.where(rows, point.duals, 0)
    jacobian = state.jacobian if np.array_equal(x, point.x) else program.jacobian(x)
    force = (program.gradient(x) - jacobian.T @ duals)[free]
    gap = (np.where(row_side < 0, program.lower, program.upper) - program.activity(x))[rows]
    if not len(force) + len(gap):
        return Solution(x, duals)

    stiffness = np.append(
        (state.force_size / state.x_size)[free], -(state.row_size * state.influence)[rows]
    )
    # The equations are put together entry by entry. The free variables come first in them, and
    # then the binding rows; all others get the place -1.
    column = np.where(free, np.cumsum(free) - 1, -1)
    row = np.where(rows, len(force) + np.cumsum(rows) - 1, -1)
    curvature, slopes = program.hessian(x, duals).tocoo(), jacobian.tocoo()
    first = column[np.append(curvature.row, slopes.col)]
    second = np.append(column[curvature.col], row[slopes.row])
    kept = (first >= 0) & (second >= first)
    entries = np.append(curvature.data, slopes.data)[kept]
    step = _solve(entries, first[kept], second[kept], stiffness, np.append(-force, gap))
    x[free] += step[: len(force)]
    duals[rows] -= step[len(force) :]
    return Solution(x, duals)


def _solve(entries: Floats, first: Ints, second: Ints, stiffness: Floats, right: Floats) -> Floats:
    """Solve the symmetric equations whose upper triangle has `entries` at (`first`, `second`).

    The matrix is scaled by `stiffness` and damped, and refinement then undoes the damping.
    """
    scale, diagonal = 1 / np.sqrt(np.abs(stiffness)), np.arange(len(right))
    damping = DAMPING * np.sign(stiffness)
    values = np.append(entries * scale[first] * scale[second], damping)
    upper = sparse.csc_matrix((values, (np.append(first, diagonal), np.append(second, diagonal))))
    # Upper plus lower holds the diagonal twice, and the damping, which the true matrix lacks.
    lower, excess = upper.T, upper.diagonal() + damping
    factors, step = qdldl.Solver(upper, upper=True), np.zeros(len(right))
    for _ in range(REFINEMENTS):
        step += factors.solve(scale * right - upper @ step - lower @ step + excess * step)
    return scale * step


def _revise_binding(side: Ints, before: Sides, after: Sides, is_equality: Mask) -> bool:
    """Bind the constraints that the step crosses first, and free those that it pulls on.

    This changes `side` in place, and returns whether it did.
    """
    loose, held = side == 0, (side != 0) & ~is_equality
    events = (
        (loose, before.above_lower, after.above_lower, -1),
        (loose, before.below_upper, after.below_upper, 1),
        (held, -side * before.push, -side * after.push, 0),
    )
    crossing_times = np.full((len(events), len(side)), np.inf)
    for times, (applies, old, new, _) in zip(crossing_times, events, strict=True):
        crossed = applies & (new < -TARGET)
        room = np.maximum(old[crossed], TARGET)
        times[crossed] = room / (room - new[crossed])
    first = crossing_times.min(initial=np.inf)
    if np.isinf(first):
        return False
    for times, (*_, new_side) in zip(crossing_times, events, strict=True):
        side[times <= 10 * first] = new_side
    return True
