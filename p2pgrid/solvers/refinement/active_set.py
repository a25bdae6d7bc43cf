"""The primal-dual active-set method: Newton's method with the binding constraints as equations.

Given which rows and bounds bind, the optimality conditions are equations. With H for the Hessian of
the Lagrangian in the free variables, and J for the Jacobian of the binding rows, a step solves

    ⎡ H  Jᵀ ⎤ ⎡  Δx ⎤   ⎡ −(∇f − Jᵀy)  ⎤
    ⎣ J  0  ⎦ ⎣ −Δy ⎦ = ⎣ bound − g(x) ⎦

If the step would cross a bound, or give a multiplier the wrong sign, the active set is revised
and the step is tried again from the same point.

It applies to any program, convex or not, from a point that nearly shows the active set. Then one or
two steps give full precision, and every inactive constraint gets a multiplier of exactly zero. From
a rougher point it may wander, and `central_path.py` is the remedy. All tolerances are relative, as
in `optimality.py`.
"""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Ints, Mask
from p2pgrid.monitor import check_time
from p2pgrid.solvers.linear_system import SymmetricSystem
from p2pgrid.solvers.optimality import Optimality, Sides
from p2pgrid.solvers.program import Breakdown, Program, Solution

# The KKT residual at which there is nothing left to gain.
TARGET = 1e-11
MOST_STEPS = 40
# The search ends after so many steps in a row that did not lower the residual.
MOST_IDLE_STEPS = 4
# Where the optimum is not unique the equations are singular. This much on their scaled diagonal
# picks the shortest step, and so an optimum near the start.
REGULARISATION = 1e-7
REFINEMENTS = 8
# In a cautious search, only those constraints change sides that a step reaches within this many
# times the way to the first. That takes more steps, but is less likely to go round in circles.
TOGETHER = 10

AT_LOWER = -1
INACTIVE = 0
AT_UPPER = 1


def polish(
    program: Program,
    start: Optimality,
    steps: int = MOST_STEPS,
    *,
    target: float = TARGET,
    is_cautious: bool = True,
) -> Optimality:
    """The point with the least KKT residual that up to `steps` steps reach."""
    is_equality = np.append(program.lower == program.upper, program.low == program.high)
    active_set = _guess_active_set(start.sides, is_equality)
    best = current = start
    idle_steps = 0
    tried: set[bytes] = set()
    for _ in range(steps):
        check_time()
        # The same active set at the same point would only go round in a circle.
        key = active_set.astype(np.int8).tobytes()
        if best.error < target or idle_steps >= MOST_IDLE_STEPS or key in tried:
            break
        tried.add(key)
        try:
            trial = Optimality(program, _newton_step(program, current, active_set))
        except Breakdown:  # which the caller sees in the residual that is left
            break
        is_better = trial.error < best.error
        if is_better:
            best = trial
        revised = _revised(active_set, current.sides, trial.sides, is_equality, is_cautious)
        if revised is not None:
            active_set = revised
            continue
        current = trial
        idle_steps = 0 if is_better else idle_steps + 1
        tried.clear()
    return best


def _guess_active_set(sides: Sides, is_equality: Mask) -> Ints:
    """For each row and variable, the bound whose multiplier exceeds its slack, if there is one."""
    at_lower = is_equality | (sides.above_lower < np.maximum(sides.multiplier, 0))
    at_upper = sides.below_upper < np.maximum(-sides.multiplier, 0)
    return np.select([at_lower, at_upper], [AT_LOWER, AT_UPPER], INACTIVE)


def _newton_step(program: Program, state: Optimality, active_set: Ints) -> Solution:
    row_side, column_side = np.split(active_set, [len(program.lower)])
    is_binding = row_side != INACTIVE
    is_free = column_side == INACTIVE

    # Variables at a bound move onto it, and inactive rows lose their duals.
    bound = np.where(column_side == AT_LOWER, program.low, program.high)
    x = np.where(is_free, state.point.x, bound)
    duals = np.where(is_binding, state.point.duals, 0)
    has_moved = not np.array_equal(x, state.point.x)
    jacobian = program.jacobian(x) if has_moved else state.jacobian

    reduced_cost = program.gradient(x) - jacobian.T @ duals
    row_bound = np.where(row_side == AT_LOWER, program.lower, program.upper)
    shortfall = row_bound - program.activity(x)
    right = np.append(-reduced_cost[is_free], shortfall[is_binding])
    if not len(right):
        return Solution(x, duals)

    # The unknowns are the free variables and then the binding rows. All others get the place -1.
    is_unknown = np.append(is_free, is_binding)
    place = np.where(is_unknown, np.cumsum(is_unknown) - 1, -1)
    curvature = program.hessian(x, duals).tocoo()
    slopes = jacobian.tocoo()
    first = place[np.append(curvature.row, slopes.col)]
    second = place[np.append(curvature.col, len(x) + slopes.row)]
    is_kept = (first >= 0) & (second >= first)
    first = first[is_kept]
    second = second[is_kept]

    scale = state.newton_scale[is_unknown]
    entries = np.append(curvature.data, slopes.data)[is_kept] * scale[first] * scale[second]
    free_count = int(is_free.sum())
    signs = np.where(np.arange(len(right)) < free_count, 1.0, -1.0)
    system = SymmetricSystem(first, second, len(right))
    system.factorise(entries, REGULARISATION * signs)
    step = scale * system.solve(scale * right, REFINEMENTS)
    x[is_free] += step[:free_count]
    duals[is_binding] -= step[free_count:]
    return Solution(x, duals)


def _revised(
    active_set: Ints, before: Sides, after: Sides, is_equality: Mask, is_cautious: bool
) -> Ints | None:
    """The ratio test: the active set after the first events along a step, or None without any.

    An event is a slack, or a binding constraint's multiplier, that falls through zero.
    """
    is_inactive = active_set == INACTIVE
    may_leave = ~is_inactive & ~is_equality
    # Each kind of event: whom it can befall, the quantity before and after, and the new side.
    events = (
        (is_inactive, before.above_lower, after.above_lower, AT_LOWER),
        (is_inactive, before.below_upper, after.below_upper, AT_UPPER),
        (may_leave, -active_set * before.multiplier, -active_set * after.multiplier, INACTIVE),
    )
    # The share of the step at which each event happens.
    shares = np.full((len(events), len(active_set)), np.inf)
    for share, (applies, old, new, _) in zip(shares, events, strict=True):
        happens = applies & (new < -TARGET)
        room = np.maximum(old[happens], TARGET)
        share[happens] = room / (room - new[happens])
    first = shares.min(initial=np.inf)
    if np.isinf(first):
        return None
    last = TOGETHER * first if is_cautious else 1.0
    revised = active_set.copy()
    for share, (*_, new_side) in zip(shares, events, strict=True):
        revised[share <= last] = new_side
    return revised
