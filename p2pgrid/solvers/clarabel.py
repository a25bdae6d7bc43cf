"""Clarabel: an interior-point method that takes quadratic costs and cones as they are."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from p2pgrid.case.arrays import Floats, sum_by
from p2pgrid.solvers.program import (
    Breakdown,
    Infeasible,
    LimitReached,
    Limits,
    Program,
    Solution,
    Unbounded,
)

TOLERANCE = 1e-10


def solve(program: Program, limits: Limits) -> Solution:
    import clarabel

    row_count, count = program.matrix.shape
    rows = sparse.vstack([program.matrix, sparse.eye_array(count)], format="csr")
    lower, upper = np.append(program.lower, program.low), np.append(program.upper, program.high)
    is_linear = np.append(~program.is_quadratic, np.ones(count, dtype=bool))
    equal = np.flatnonzero(lower == upper)
    capped = np.flatnonzero(is_linear & (lower != upper) & np.isfinite(upper))
    floored = np.flatnonzero(is_linear & (lower != upper) & np.isfinite(lower))
    cones = _Cones(program)

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOLERANCE
    if limits.seconds is not None:
        settings.time_limit = limits.seconds
    if limits.iterations is not None:
        settings.max_iter = limits.iterations
    answer = clarabel.DefaultSolver(
        sparse.triu(program.cost_hessian, format="csc"),
        program.cost,
        sparse.vstack([rows[equal], rows[capped], -rows[floored], cones.matrix], format="csc"),
        np.concatenate([upper[equal], upper[capped], -lower[floored], cones.right]),
        [
            clarabel.ZeroConeT(len(equal)),
            clarabel.NonnegativeConeT(len(capped) + len(floored)),
            *map(clarabel.SecondOrderConeT, cones.sizes),
        ],
        settings,
    ).solve()

    status = str(answer.status)
    # At a limit Clarabel may still report "AlmostSolved".
    if status != "Solved" and limits.seconds is not None and answer.solve_time >= limits.seconds:
        raise LimitReached("time")
    if (
        status != "Solved"
        and limits.iterations is not None
        and answer.iterations >= limits.iterations
    ):
        raise LimitReached("iteration")
    if status == "PrimalInfeasible":
        raise Infeasible
    if status == "DualInfeasible":
        raise Unbounded
    if status not in ("Solved", "AlmostSolved", "InsufficientProgress", "NumericalError"):
        raise Breakdown(status)

    on_equal, on_capped, on_floored, on_cones = np.split(
        np.array(answer.z), np.cumsum([len(equal), len(capped), len(floored)])
    )
    duals = np.zeros(len(lower))
    duals[equal], duals[capped] = -on_equal, -on_capped
    duals[floored] += on_floored
    duals[cones.rows] = cones.duals(on_cones)
    return Solution(np.array(answer.x), duals[:row_count])


class _Cones:
    """Each quadratic row |F·x|² ≤ s, where s = upper − a·x, as |(2·F·x/√σ, s/σ − 1)| ≤ s/σ + 1.

    This holds for any σ > 0, and is well conditioned when σ is about as large as s.
    """

    def __init__(self, program: Program) -> None:
        self.rows = np.flatnonzero(program.is_quadratic)
        cone = np.searchsorted(self.rows, program.square_row)
        linear, upper = program.matrix[self.rows], program.upper[self.rows]
        self.scale = sum_by(cone, (abs(program.squares) @ program.typical) ** 2, len(self.rows))
        is_circle = (np.diff(linear.indptr) == 0) & (upper > 0)
        self.scale = np.where(is_circle, upper, np.where(self.scale > 0, self.scale, 1.0))

        sizes = np.bincount(cone, minlength=len(self.rows)) + 2
        self.sizes: list[int] = sizes.tolist()
        self.first = np.cumsum(sizes) - sizes
        each = np.arange(len(self.rows))
        order = np.argsort(np.concatenate([each, each, cone]), kind="stable")
        slack = sparse.diags_array(1 / self.scale) @ linear
        terms = sparse.diags_array(-2 / np.sqrt(self.scale[cone])) @ program.squares
        self.matrix = sparse.vstack([slack, slack, terms], format="csr")[order]
        room = upper / self.scale
        self.right = np.concatenate([room + 1, room - 1, np.zeros(len(cone))])[order]

    def duals(self, on_cones: Floats) -> Floats:
        return -(on_cones[self.first] + on_cones[self.first + 1]) / self.scale
