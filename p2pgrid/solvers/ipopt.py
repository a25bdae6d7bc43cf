"""Ipopt, through cyipopt, with exact derivatives."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats
from p2pgrid.errors import InputError
from p2pgrid.solvers.program import (
    Breakdown,
    Infeasible,
    LimitReached,
    Limits,
    Program,
    Solution,
    Solver,
    Unbounded,
)

# Ipopt's return codes.
INFEASIBLE, DIVERGING, STOPPED_BY_US, OUT_OF_ITERATIONS = 2, 4, 5, -1
NEAR_AN_OPTIMUM = (0, 1, 3, -2, -3)


def solve(program: Program, limits: Limits) -> Solution:
    try:
        import cyipopt
    except ImportError:
        raise InputError(
            "the solver 'ipopt' is not installed. Install p2pgrid with its extra, as in "
            "pip install '.[ipopt]', or choose another solver."
        ) from None

    row_count, count = program.matrix.shape
    # Ipopt gives up on redundant equations that leave it no freedom, but not on idle variables.
    idle = max(0, int((program.lower == program.upper).sum()) + 1 - count)
    problem = cyipopt.Problem(
        n=count + idle,
        m=row_count,
        problem_obj=_Callbacks(program, limits),
        lb=np.append(program.low, np.full(idle, -1.0)),
        ub=np.append(program.high, np.ones(idle)),
        cl=program.lower,
        cu=program.upper,
    )
    options = {
        "print_level": 0,
        "sb": "yes",
        "option_file_name": "",
        "tol": 1e-9,
        "bound_relax_factor": 1e-11,
        "mu_strategy": "adaptive",
        "jac_c_constant": "yes",
        "diverging_iterates_tol": 1e12,
        "max_iter": 1000 if limits.iterations is None else limits.iterations,
    }
    for name, value in options.items():
        problem.add_option(name, value)
    x, answer = problem.solve(np.append(np.clip(0, program.low, program.high), np.zeros(idle)))

    status = answer["status"]
    if status == STOPPED_BY_US or (status == OUT_OF_ITERATIONS and limits.iterations is not None):
        raise LimitReached("time" if status == STOPPED_BY_US else "iteration")
    if status == INFEASIBLE:
        raise Infeasible
    if status == DIVERGING:
        raise Unbounded
    if status not in NEAR_AN_OPTIMUM:
        raise Breakdown(answer["status_msg"].decode().rstrip("."))
    return Solution(x[:count], -answer["mult_g"])


class _Callbacks:
    def __init__(self, program: Program, limits: Limits) -> None:
        self.program, self.count = program, len(program.low)
        self.deadline = time.perf_counter() + (np.inf if limits.seconds is None else limits.seconds)
        # With every coefficient positive, nothing cancels and the patterns are complete.
        positive = replace(
            program,
            matrix=abs(program.matrix),
            squares=abs(program.squares),
            cost_squares=abs(program.cost_squares),
        )
        ones = np.ones(self.count)
        if program.divisors is not None:
            size = abs(program.divisors)
            positive = replace(positive, divisors=-size, divisor_constant=1 + size @ ones)
        self.in_jacobian = positive.jacobian(ones).nonzero()
        curvature = positive.hessian(ones, -np.ones(len(program.lower)))
        self.in_hessian = sparse.tril(curvature).nonzero()

    def objective(self, x: Floats) -> float:
        return self.program.objective(x[: self.count])

    def gradient(self, x: Floats) -> Floats:
        return np.append(self.program.gradient(x[: self.count]), np.zeros(len(x) - self.count))

    def constraints(self, x: Floats) -> Floats:
        return self.program.activity(x[: self.count])

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self.in_jacobian

    def jacobian(self, x: Floats) -> Floats:
        return _entries(self.program.jacobian(x[: self.count]), self.in_jacobian)

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self.in_hessian

    def hessian(self, x: Floats, multipliers: Floats, cost_weight: float) -> Floats:
        whole = self.program.hessian(x[: self.count], -multipliers)
        whole += (cost_weight - 1) * self.program.cost_hessian
        return _entries(sparse.csr_array(whole), self.in_hessian)

    def intermediate(self, *progress: float) -> bool:
        return time.perf_counter() < self.deadline


def _entries(matrix: sparse.csr_array, where: tuple[np.ndarray, np.ndarray]) -> Floats:
    return np.asarray(matrix[where]).ravel() if len(where[0]) else np.zeros(0)


SOLVER = Solver(solve)
