"""Ipopt, through cyipopt: an interior-point solver for local optima, given exact derivatives."""

from __future__ import annotations

from typing import Any

import numpy as np

from p2pgrid.arrays import Floats, Ints
from p2pgrid.errors import InputError, import_failure
from p2pgrid.monitor import Interruption, log
from p2pgrid.solvers.derivatives import Derivatives
from p2pgrid.solvers.program import (
    Breakdown,
    Infeasible,
    LimitReached,
    Limits,
    Program,
    Solution,
    Solver,
    Stuck,
    Unbounded,
)
from p2pgrid.solvers.reductions.scaling import cost_size, row_sizes

# Ipopt's return codes.
INFEASIBLE = 2
DIVERGING = 4
OUT_OF_ITERATIONS = -1
# Solved; solved to its looser tolerance; and three ways to stall, which refinement may mend.
NEAR_AN_OPTIMUM = (0, 1, 3, -2, -3)

OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",  # no banner
    "option_file_name": "",
    "tol": 1e-9,
    "bound_relax_factor": 1e-11,
    "diverging_iterates_tol": 1e12,
    "max_iter": 1000,
    "nlp_scaling_method": "user-scaling",
}
# The size of the largest scaled cost. Ipopt's first barrier is 0.1, which is then small enough to
# leave a good start nearly where it is.
SCALED_COST = 1e3
CONVEX_OPTIONS: dict[str, Any] = {"mu_strategy": "adaptive", "jac_c_constant": "yes"}
# Measured on pglib's cases. The ordering QAMD copes best with the one long row that sums all
# injections, and from a convex optimum the plain barrier needs the fewest iterations.
LOCAL_OPTIONS: dict[str, Any] = {
    "mumps_pivot_order": 6,
    "mumps_permuting_scaling": 0,
    "mu_strategy": "monotone",
}


def solve(program: Program, limits: Limits) -> Solution:
    cyipopt = _cyipopt(program)
    height, width = program.matrix.shape
    # Ipopt gives up on redundant equations that leave it no freedom, but not on idle variables.
    equations = int((program.lower == program.upper).sum())
    idle = max(0, equations + 1 - width)
    options = OPTIONS | (CONVEX_OPTIONS if program.is_convex else LOCAL_OPTIONS)
    if limits.iterations is not None:
        options["max_iter"] = limits.iterations
    start = np.clip(0 if program.start is None else program.start, program.low, program.high)

    with Interruption() as interruption:
        callbacks = _Callbacks(program, interruption)
        problem = cyipopt.Problem(
            n=width + idle,
            m=height,
            problem_obj=callbacks,
            lb=np.append(program.low, np.full(idle, -1.0)),
            ub=np.append(program.high, np.ones(idle)),
            cl=program.lower,
            cu=program.upper,
        )
        for name, value in options.items():
            problem.add_option(name, value)
        problem.set_problem_scaling(
            obj_scaling=SCALED_COST / cost_size(program),
            x_scaling=np.append(1 / program.typical, np.ones(idle)),
            g_scaling=1 / row_sizes(program),
        )
        x, answer = problem.solve(np.append(start, np.zeros(idle)))

    status = answer["status"]
    log("Ipopt: return code %d after %d iterations", status, callbacks.iterations)
    if status == OUT_OF_ITERATIONS and limits.iterations is not None:
        raise LimitReached("iteration")
    if status == INFEASIBLE:
        raise Infeasible if program.is_convex else Stuck("it found no feasible point")
    if status == DIVERGING:
        raise Unbounded
    if status not in NEAR_AN_OPTIMUM:
        raise Breakdown(answer["status_msg"].decode().rstrip("."))
    return Solution(x[:width], -answer["mult_g"])


def _cyipopt(program: Program) -> Any:
    try:
        import cyipopt
    except ImportError as error:
        what = (
            "the solver 'ipopt'" if program.is_convex else "the grid model 'ac' needs Ipopt, which"
        )
        raise InputError(
            f"{what} {import_failure(error, 'cyipopt')}. Install cyipopt from conda-forge, or "
            "p2pgrid with its extra, as in pip install '.[ipopt]', or choose another."
        ) from None
    return cyipopt


class _Callbacks:
    """The methods that cyipopt calls, by its names. Its `x` ends with any idle variables."""

    def __init__(self, program: Program, interruption: Interruption) -> None:
        self.program = program
        self.width = len(program.cost)
        self.derivatives = Derivatives(program)
        self.interruption = interruption
        self.iterations = 0

    def objective(self, x: Floats) -> float:
        return self.program.objective(x[: self.width])

    def gradient(self, x: Floats) -> Floats:
        return np.append(self.program.gradient(x[: self.width]), np.zeros(len(x) - self.width))

    def constraints(self, x: Floats) -> Floats:
        return self.program.activity(x[: self.width])

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self.derivatives.jacobian_places

    def jacobian(self, x: Floats) -> Floats:
        return self.derivatives.jacobian(x[: self.width])

    def hessianstructure(self) -> tuple[Ints, Ints]:
        """Ipopt takes the lower triangle."""
        first, second = self.derivatives.hessian_places
        return second, first

    def hessian(self, x: Floats, multipliers: Floats, cost_weight: float) -> Floats:
        return self.derivatives.hessian(x[: self.width], multipliers, cost_weight)

    def intermediate(self, _mode: int, iteration: int, *_: float) -> bool:
        """Called after each iteration. Returns whether to go on."""
        self.iterations = iteration
        return not self.interruption.should_stop()


SOLVER = Solver(solve, is_local=True)
