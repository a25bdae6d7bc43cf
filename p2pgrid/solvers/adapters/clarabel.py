"""Clarabel: an interior-point method that takes quadratic costs and cones as they are."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, sum_by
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

TOLERANCE, QUICK_TOLERANCE = 1e-10, 1e-9


def solve(program: Program, limits: Limits) -> Solution:
    return Session(program, limits).solve()


def solve_quickly(program: Program, limits: Limits) -> Solution:
    """In half the time, by leaving all refinement to the polish. Only an optimum is believed."""
    try:
        return Session(program, limits, QUICK_TOLERANCE, refine=False).solve()
    except (Infeasible, Unbounded):
        raise Breakdown("no optimum") from None


class Session:
    """A program handed to Clarabel once, to be solved for any number of linear costs."""

    def __init__(
        self, program: Program, limits: Limits, tolerance: float = TOLERANCE, *, refine: bool = True
    ) -> None:
        import clarabel

        self.limits = limits
        self.row_count, count = program.matrix.shape
        rows = sparse.vstack([program.matrix, sparse.eye_array(count, format="csr")], format="csr")
        lower, upper = np.append(program.lower, program.low), np.append(program.upper, program.high)
        is_range = np.append(~program.is_quadratic, np.ones(count, dtype=bool)) & (lower != upper)
        self.equal = equal = np.flatnonzero(lower == upper)
        self.capped = capped = np.flatnonzero(is_range & (upper < 1e19))
        self.floored = floored = np.flatnonzero(is_range & (lower > -1e19))
        self.cones = cones = _Cones(program)

        linear = rows[np.concatenate([equal, capped, floored])]
        linear.data[linear.indptr[len(equal) + len(capped)] :] *= -1

        settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = False
        settings.direct_solve_method = "qdldl"
        settings.iterative_refinement_enable = refine
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        if limits.seconds is not None:
            settings.time_limit = limits.seconds
        if limits.iterations is not None:
            settings.max_iter = limits.iterations
        self.solver = clarabel.DefaultSolver(
            _as_lists(sparse.triu(program.cost_hessian, format="csc")),
            program.cost.tolist(),
            _as_lists(sparse.vstack([linear, cones.matrix], format="csr").tocsc()),
            np.concatenate([upper[equal], upper[capped], -lower[floored], cones.right]).tolist(),
            [
                clarabel.ZeroConeT(len(equal)),
                clarabel.NonnegativeConeT(len(capped) + len(floored)),
                *map(clarabel.SecondOrderConeT, cones.sizes),
            ],
            settings,
        )

    def solve(self, cost: Floats | None = None) -> Solution:
        if cost is not None:
            self.solver.update(q=cost.tolist())
        answer = self.solver.solve()
        self.is_accurate = str(answer.status) in ("Solved", "AlmostSolved")
        _raise_for(answer, self.limits)
        x = np.array(answer.x)
        counts = [len(self.equal), len(self.capped), len(self.floored)]
        on_equal, on_capped, on_floored, on_cones = np.split(np.array(answer.z), np.cumsum(counts))
        duals = np.zeros(self.row_count + len(x))
        duals[self.equal], duals[self.capped] = -on_equal, -on_capped
        duals[self.floored] += on_floored
        duals[self.cones.rows] = self.cones.duals(on_cones)
        return Solution(x, duals[: self.row_count])


def _as_lists(matrix: sparse.csc_array) -> SimpleNamespace:
    """Clarabel reads a matrix entry by entry, which is several times as quick from lists."""
    matrix.sum_duplicates()
    parts = {name: getattr(matrix, name).tolist() for name in ("indptr", "indices", "data")}
    return SimpleNamespace(shape=matrix.shape, has_canonical_format=True, **parts)


def _raise_for(answer: Any, limits: Limits) -> None:
    """An answer that is merely inaccurate passes, as polishing may mend it."""
    status = str(answer.status)
    if status == "Solved":
        return
    # At a limit Clarabel may still report "AlmostSolved".
    if limits.seconds is not None and answer.solve_time >= limits.seconds:
        raise LimitReached("time")
    if limits.iterations is not None and answer.iterations >= limits.iterations:
        raise LimitReached("iteration")
    if status == "PrimalInfeasible":
        raise Infeasible
    if status == "DualInfeasible":
        raise Unbounded
    if status not in ("AlmostSolved", "InsufficientProgress", "NumericalError"):
        raise Breakdown(status)


class _Cones:
    """Each quadratic row |F·x|² ≤ s·d, where s = upper − a·x, as |(2·F·x/√σ, s/σ − d)| ≤ s/σ + d.

    This holds for any σ > 0, and is well conditioned when σ is about as large as s.
    """

    def __init__(self, program: Program) -> None:
        self.rows = np.flatnonzero(program.is_quadratic)
        self.sizes: list[int] = []
        if not len(self.rows):
            self.matrix, self.right = program.squares, np.zeros(0)
            self.first, self.scale = self.rows, self.right
            return
        cone = np.searchsorted(self.rows, program.square_row)
        linear, upper = program.matrix[self.rows], program.upper[self.rows]
        self.scale = sum_by(cone, (abs(program.squares) @ program.typical) ** 2, len(self.rows))
        first_square = np.searchsorted(program.square_row, self.rows)
        slope = sparse.csr_array(linear.shape)
        if program.divisors is not None:
            slope = program.divisors[first_square]
        is_circle = (np.diff(linear.indptr) == 0) & (upper > 0)
        self.scale = np.where(is_circle, upper, np.where(self.scale > 0, self.scale, 1.0))

        sizes = np.bincount(cone, minlength=len(self.rows)) + 2
        self.sizes = sizes.tolist()
        self.first = np.cumsum(sizes) - sizes
        each = np.arange(len(self.rows))
        order = np.argsort(np.concatenate([each, each, cone]), kind="stable")
        slack = sparse.diags_array(1 / self.scale) @ linear
        terms = sparse.diags_array(-2 / np.sqrt(self.scale[cone])) @ program.squares
        level = np.broadcast_to(program.divisor_constant, len(cone))[first_square]
        self.matrix = sparse.vstack([slack - slope, slack + slope, terms], format="csr")[order]
        room = upper / self.scale
        self.right = np.concatenate([room + level, room - level, np.zeros(len(cone))])[order]

    def duals(self, on_cones: Floats) -> Floats:
        return -(on_cones[self.first] + on_cones[self.first + 1]) / self.scale


SOLVER = Solver(solve, solve_quickly)
