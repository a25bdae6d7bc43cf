"""Ipopt, through cyipopt, with exact derivatives."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, sum_by
from p2pgrid.errors import InputError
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

# Ipopt's return codes.
INFEASIBLE, DIVERGING, STOPPED_BY_US, OUT_OF_ITERATIONS = 2, 4, 5, -1
NEAR_AN_OPTIMUM = (0, 1, 3, -2, -3)
# Measured on pglib's cases. The ordering QAMD copes best with the one long row that sums all
# injections, and from a convex optimum the plain barrier needs the fewest iterations.
LOCAL_OPTIONS: dict[str, Any] = {
    "mumps_pivot_order": 6,
    "mumps_permuting_scaling": 0,
    "mu_strategy": "monotone",
}


def solve(program: Program, limits: Limits) -> Solution:
    try:
        import cyipopt
    except ImportError:
        what = (
            "the solver 'ipopt' is"
            if program.is_convex
            else "the grid model 'ac' needs Ipopt, which is"
        )
        raise InputError(
            f"{what} not installed. Install p2pgrid with its extra, as in pip install '.[ipopt]', "
            "or choose another."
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
        "jac_c_constant": "yes" if program.is_convex else "no",
        "diverging_iterates_tol": 1e12,
        "max_iter": 1000 if limits.iterations is None else limits.iterations,
    }
    if not program.is_convex:
        options |= LOCAL_OPTIONS
    for name, value in options.items():
        problem.add_option(name, value)
    start = np.clip(0 if program.start is None else program.start, program.low, program.high)
    x, answer = problem.solve(np.append(start, np.zeros(idle)))

    status = answer["status"]
    if status == STOPPED_BY_US or (status == OUT_OF_ITERATIONS and limits.iterations is not None):
        raise LimitReached("time" if status == STOPPED_BY_US else "iteration")
    if status == INFEASIBLE:
        raise Infeasible if program.is_convex else Stuck("it found no feasible point")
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
            program.without_smooth,
            matrix=abs(program.matrix),
            squares=abs(program.squares),
            cost_squares=abs(program.cost_squares),
        )
        ones = np.ones(self.count)
        if program.divisors is not None:
            size = abs(program.divisors)
            positive = replace(positive, divisors=-size, divisor_constant=1 + size @ ones)
        weights, smooth = np.ones(len(program.lower)), program.smooth
        self.slopes = _Structure(positive.jacobian(ones), smooth.jacobian(ones, len(weights)))
        curvatures = positive.hessian(ones, -weights), smooth.hessian(ones, weights)
        self.curvatures = _Structure(*map(sparse.tril, curvatures))

    def objective(self, x: Floats) -> float:
        return self.program.objective(x[: self.count])

    def gradient(self, x: Floats) -> Floats:
        return np.append(self.program.gradient(x[: self.count]), np.zeros(len(x) - self.count))

    def constraints(self, x: Floats) -> Floats:
        return self.program.activity(x[: self.count])

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self.slopes.places

    def jacobian(self, x: Floats) -> Floats:
        program, x = self.program, x[: self.count]
        smooth = program.smooth.jacobian(x, len(program.lower))
        return self.slopes.entries(program.without_smooth.jacobian(x), smooth)

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self.curvatures.places

    def hessian(self, x: Floats, multipliers: Floats, cost_weight: float) -> Floats:
        program, x = self.program, x[: self.count]
        quadratic = program.without_smooth.hessian(x, -multipliers)
        quadratic = quadratic + (cost_weight - 1) * program.cost_hessian
        smooth = program.smooth.hessian(x, multipliers)
        return self.curvatures.entries(sparse.tril(quadratic), sparse.tril(smooth))

    def intermediate(self, *progress: float) -> bool:
        return time.perf_counter() < self.deadline


class _Structure:
    """The entries of a matrix in the fixed order in which Ipopt takes them. It adds up repeats.

    The quadratic part's entries come and go, so they are looked up. The smooth part's never move.
    """

    def __init__(self, quadratic: Any, smooth: sparse.coo_array) -> None:
        self.width = quadratic.shape[1]
        self.keys = np.unique(self._keys(quadratic.tocoo()))
        rows, columns = np.divmod(self.keys, self.width)
        self.places = np.append(rows, smooth.row), np.append(columns, smooth.col)

    def _keys(self, matrix: sparse.coo_array) -> Ints:
        return matrix.row.astype(np.int64) * self.width + matrix.col

    def entries(self, quadratic: Any, smooth: sparse.coo_array) -> Floats:
        listed = quadratic.tocoo()
        place = np.searchsorted(self.keys, self._keys(listed))
        return np.append(sum_by(place, listed.data, len(self.keys)), smooth.data)


SOLVER = Solver(solve, is_local=True)
