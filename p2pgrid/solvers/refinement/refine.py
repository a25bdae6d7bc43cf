"""From a solver's answer to an optimum whose KKT residual has been checked."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from p2pgrid.monitor import log
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import Breakdown, Program, Solution
from p2pgrid.solvers.refinement.active_set import TARGET, polish
from p2pgrid.solvers.refinement.central_path import EXACT, follow_central_path

Method = Callable[[Optimality], Optimality]

# The largest KKT residual that counts as solved, whatever the solver itself says.
ACCEPTABLE = 1e-7
# Below this residual, an answer is not worth a second method.
NEARLY_EXACT = 5e-9
# If the active set is not found in so many steps, another method is quicker.
FEW_STEPS = 4
CAUTIOUS_STEPS = 25
# From a residual below this, the active set is nearly right.
NEAR = 1e-2
# With more variables, one step of the active-set method takes as long as several on the path.
LARGE = 20_000


def refined(program: Program, answer: Solution, *, was_exact: bool = False) -> Solution:
    """Raises Breakdown unless the residual comes down to `ACCEPTABLE`.

    With `was_exact`, the answer is the refined optimum of a program much like this one. The
    program must have no fixed variables.
    """
    best = Optimality(program, answer)
    if not np.isfinite(best.error):
        raise Breakdown("its answer misses the optimality conditions, as it is not a number")
    residuals = [f"{best.error:.0e}"]
    for name, method in _methods(program, was_exact):
        if best.error <= (NEARLY_EXACT if len(residuals) > 1 else TARGET):
            break
        best = min(best, method(best), key=lambda state: state.error)
        residuals.append(f"{best.error:.0e} by the {name}")
    log("KKT residual %s", ", ".join(residuals))
    if best.error > ACCEPTABLE:
        raise Breakdown(f"its answer misses the optimality conditions by {best.error:.0e}")
    return best.point


def _methods(program: Program, was_exact: bool) -> list[tuple[str, Method]]:
    """The methods to try in turn, each from the best point so far."""

    def along_path(state: Optimality) -> Optimality:
        reached = follow_central_path(program, state)
        if not TARGET < reached.error <= NEAR:
            return reached
        # The path nears a constraint that binds without a multiplier only slowly, as at the tip of
        # a cone. Prices there magnify what is left of the residual, so this aims at the last digit.
        return polish(program, reached, target=EXACT)

    methods: list[tuple[str, Method]] = [
        ("active set", partial(polish, program, steps=FEW_STEPS, is_cautious=False)),
        ("central path", along_path),
        ("cautious active set", partial(polish, program, steps=CAUTIOUS_STEPS)),
    ]
    # An interior-point solver's answer to a program with cones seldom shows the active set.
    has_cones = program.is_convex and bool(program.is_quadratic.any())
    if has_cones and (not was_exact or len(program.cost) > LARGE):
        return methods[1:]
    return methods
