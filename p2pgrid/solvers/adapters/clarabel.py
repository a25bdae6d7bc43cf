"""Clarabel: an interior-point solver that takes quadratic costs and cones as they are.

Its standard form is

    minimise ½·xᵀPx + qᵀx    subject to    b − A·x ∈ K,

where K is a product of cones: here zeros for the equations, then nonnegative numbers for the upper
and the lower bounds, and then a second-order cone for each row with squares. A program with cones
is scaled first, so that Clarabel's tolerances are relative to the variables' typical sizes.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.monitor import Interruption, log
from p2pgrid.solvers.program import (
    Breakdown,
    Infeasible,
    LimitReached,
    Limits,
    Program,
    Solution,
    Solver,
    Unbounded,
    rows_times,
)
from p2pgrid.solvers.reductions.scaling import Scaling

TOLERANCE = 1e-10
QUICK_TOLERANCE = 1e-9
# On cones its last iterations gain little, and `refinement/central_path.py` takes over sooner.
QUICK_TOLERANCE_ON_CONES = 1e-5
# A bound beyond this is none.
UNBOUNDED = 1e19


def solve(program: Program, limits: Limits) -> Solution:
    return Session(program, limits).solve()


def solve_quickly(program: Program, limits: Limits) -> Solution:
    """In half the time, without iterative refinement. That is too rough to prove infeasibility."""
    tolerance = QUICK_TOLERANCE_ON_CONES if len(program.square_row) else QUICK_TOLERANCE
    return Session(program, limits, tolerance, refine=False).solve()


class Session:
    """A program handed to Clarabel once, to be solved for any number of linear costs."""

    def __init__(
        self,
        program: Program,
        limits: Limits,
        tolerance: float = TOLERANCE,
        *,
        refine: bool = True,
        scale: bool = True,
    ) -> None:
        import clarabel

        self.limits = limits
        # Clarabel equilibrates linear rows by itself. It cannot do that within a cone.
        has_cones = len(program.square_row) > 0
        self.scaling = Scaling.of(program) if scale and has_cones else Scaling.none(program)
        scaled = self.scaling.program
        self.linear = _LinearRows(scaled)
        self.cones = _Cones(scaled)

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.presolve_enable = False  # which would forbid a change of cost
        settings.direct_solve_method = "qdldl"
        settings.iterative_refinement_enable = refine
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        if limits.iterations is not None:
            settings.max_iter = limits.iterations
        matrix = sparse.vstack([self.linear.matrix, self.cones.matrix], format="csr")
        self.solver = clarabel.DefaultSolver(
            _as_lists(sparse.triu(scaled.cost_hessian, format="csc")),
            scaled.cost.tolist(),
            _as_lists(matrix.tocsc()),
            np.append(self.linear.right, self.cones.right).tolist(),
            [
                clarabel.ZeroConeT(len(self.linear.equal)),
                clarabel.NonnegativeConeT(len(self.linear.capped) + len(self.linear.floored)),
                *map(clarabel.SecondOrderConeT, self.cones.sizes),
            ],
            settings,
        )

    def solve(self, cost: Floats | None = None) -> Solution:
        if cost is not None:
            self.solver.update(q=self.scaling.scaled_cost(cost).tolist())
        with Interruption() as interruption:
            self.solver.set_termination_callback(interruption.should_stop)
            answer = self.solver.solve()
        log("Clarabel: %s after %d iterations", answer.status, answer.iterations)
        self.is_accurate = str(answer.status) in ("Solved", "AlmostSolved")
        _raise_for(answer, self.limits)

        on_linear, on_cones = np.split(np.array(answer.z), [len(self.linear.right)])
        duals = self.linear.duals(on_linear)
        duals[self.cones.rows] = self.cones.duals(on_cones)
        return self.scaling.restored(Solution(np.array(answer.x), duals))


def _as_lists(matrix: sparse.csc_array) -> SimpleNamespace:
    """Clarabel reads a matrix entry by entry, which is several times as quick from lists."""
    matrix.sum_duplicates()
    parts = {name: getattr(matrix, name).tolist() for name in ("indptr", "indices", "data")}
    return SimpleNamespace(shape=matrix.shape, has_canonical_format=True, **parts)


def _raise_for(answer: Any, limits: Limits) -> None:
    """An answer that is merely inaccurate passes, as refinement may mend it."""
    status = str(answer.status)
    if status == "Solved":
        return
    # At a limit Clarabel may still report "AlmostSolved".
    if limits.iterations is not None and answer.iterations >= limits.iterations:
        raise LimitReached("iteration")
    if status == "PrimalInfeasible":
        raise Infeasible
    if status == "DualInfeasible":
        raise Unbounded
    if status not in ("AlmostSolved", "InsufficientProgress", "NumericalError"):
        raise Breakdown(status)


class _LinearRows:
    """The linear rows and the variables' bounds: equations, then upper bounds, then lower ones."""

    def __init__(self, program: Program) -> None:
        self.height, self.width = program.matrix.shape
        bounds = sparse.eye_array(self.width, format="csr")
        rows = sparse.vstack([program.matrix, bounds], format="csr")
        lower = np.append(program.lower, program.low)
        upper = np.append(program.upper, program.high)
        is_linear = np.append(~program.is_quadratic, np.ones(self.width, dtype=bool))
        is_range = is_linear & (lower != upper)
        self.equal = np.flatnonzero(lower == upper)
        self.capped = np.flatnonzero(is_range & (upper < UNBOUNDED))
        self.floored = np.flatnonzero(is_range & (lower > -UNBOUNDED))

        self.order = np.concatenate([self.equal, self.capped, self.floored])
        # A lower bound is an upper bound on the negated row.
        self.sign = np.ones(len(self.order))
        self.sign[len(self.equal) + len(self.capped) :] = -1
        self.matrix = rows_times(rows[self.order], self.sign)
        self.right = np.concatenate([upper[self.equal], upper[self.capped], -lower[self.floored]])

    def duals(self, multipliers: Floats) -> Floats:
        """The duals of the program's rows, from Clarabel's multipliers."""
        return sum_by(self.order, -self.sign * multipliers, self.height + self.width)[: self.height]


class _Cones:
    """The rows with squares, as second-order cones.

    A row says |F·x|² ≤ s·d, where s = upper − a·x is the room that its linear part leaves, and d
    is its divisor. For any σ > 0 that is the same as the cone

        |(s/σ − d, 2·F·x/√σ)| ≤ s/σ + d,

    which is well conditioned when σ is about as large as s.
    """

    def __init__(self, program: Program) -> None:
        self.rows = np.flatnonzero(program.is_quadratic)
        count = len(self.rows)
        if not count:
            self.sizes: list[int] = []
            self.matrix = program.squares
            self.right = self.sigma = np.zeros(0)
            self.first = self.rows
            return
        cone_of_square = np.searchsorted(self.rows, program.square_row)
        linear = program.matrix[self.rows]
        upper = program.upper[self.rows]

        typical = sum_by(cone_of_square, (abs(program.squares) @ program.typical) ** 2, count)
        is_circle = (np.diff(linear.indptr) == 0) & (upper > 0)
        self.sigma = np.select([is_circle, typical > 0], [upper, typical], 1.0)

        # All squares of a row have the same divisor, so the first one's is taken.
        first_square = np.searchsorted(program.square_row, self.rows)
        divisor_constant = np.broadcast_to(program.divisor_constant, len(cone_of_square))
        divisor_constant = divisor_constant[first_square]
        divisor = sparse.csr_array(linear.shape)
        if program.divisors is not None:
            divisor = program.divisors[first_square]

        # The entries s/σ + d of all cones, then s/σ − d, then the squares; sorted cone by cone.
        used_room = rows_times(linear, 1 / self.sigma)
        room = upper / self.sigma
        terms = rows_times(program.squares, -2 / np.sqrt(self.sigma[cone_of_square]))
        matrix = sparse.vstack([used_room - divisor, used_room + divisor, terms], format="csr")
        right = [room + divisor_constant, room - divisor_constant, np.zeros(len(cone_of_square))]
        cones = np.arange(count)
        order = np.argsort(np.concatenate([cones, cones, cone_of_square]), kind="stable")
        self.matrix = matrix[order]
        self.right = np.concatenate(right)[order]

        sizes = np.bincount(cone_of_square, minlength=count) + 2
        self.sizes = sizes.tolist()
        self.first = np.cumsum(sizes) - sizes

    def duals(self, multipliers: Floats) -> Floats:
        """A row's bound enters the first two entries of its cone, each time divided by σ."""
        return -(multipliers[self.first] + multipliers[self.first + 1]) / self.sigma


SOLVER = Solver(solve, solve_quickly)
