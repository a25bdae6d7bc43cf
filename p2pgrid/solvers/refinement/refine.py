"""From a solver's answer to an optimum that has been checked."""

from __future__ import annotations

from p2pgrid.solvers.adapters.clarabel import Session
from p2pgrid.solvers.program import Breakdown, Infeasible, Limits, Program, Solution, Unbounded
from p2pgrid.solvers.refinement.active_set import MOST_STEPS, polish

# The largest optimality error that counts as solved, whatever the solver itself says.
ACCEPTABLE = 1e-7
# From so many variables on, Newton's method gets only a few steps before a second solve.
LARGE, FEW_STEPS = 20_000, 5
# The step's cost is near zero, so this tolerance is absolute.
STEP_TOLERANCE = 1e-13
MOST_SOLVES = 3


def refined(program: Program, answer: Solution, acceptable: float) -> Solution:
    """Raises Breakdown unless the optimality error comes down to `acceptable`.

    Newton's method must know which constraints bind. Where many barely do, as for batteries that
    only the losses tell when to charge, a solver's answer is too rough to show that. Then a second
    solve, for the step from that answer, finds the digits that the first spent on the total cost.
    """
    is_large = program.is_convex and len(program.cost) > LARGE
    best, error = polish(program, answer, FEW_STEPS if is_large else MOST_STEPS)
    for _ in range(MOST_SOLVES if is_large else 0):
        if error <= acceptable:
            break
        try:
            answer = _quadratic_step(program, answer)
        except (Breakdown, Infeasible, Unbounded):
            break
        trial, trial_error = polish(program, answer, 2 * FEW_STEPS)
        if trial_error < error:
            best, error = trial, trial_error
        acceptable = max(acceptable, ACCEPTABLE)  # Starting afresh would do no better now.
    if is_large and error > acceptable:
        best, error = polish(program, best)
    if error > acceptable:
        raise Breakdown(f"its answer misses the optimality conditions by {error:.0e}")
    return best


def _quadratic_step(program: Program, point: Solution) -> Solution:
    """One step of sequential quadratic programming: curved rows give way to tangents and a cost."""
    tangents = program.with_tangents(point, program.is_quadratic)
    step = Session(tangents, Limits(), STEP_TOLERANCE, refine=False).solve()
    return Solution(point.x + step.x, step.duals)
