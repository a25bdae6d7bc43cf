"""HiGHS's simplex method, with Kelley's cutting planes in place of every square.

HiGHS takes no cones, and its QP method is not reliable on market models. So each square u²/d is
replaced by a new variable e, its estimate. A tangent at u/d = t gives the linear cut

    e ≥ 2·t·u − t²·d,

which no true value breaks. The linear program is solved, a cut is added wherever an estimate falls
short of its square, and so on. Here u is divided by its typical size, so that it is about 1.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints
from p2pgrid.monitor import Interruption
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

FIRST_TANGENTS = (-1.0, -0.5, -0.125, 0.125, 0.5, 1.0)
# An estimate is right when it comes this near its square, relative to that square's typical size.
CUT_TOLERANCE = 1e-8
MOST_ROUNDS = 200
# While the cuts leave the program unbounded, tangents are added this many times further out, up to
# the second number.
REACH_GROWTH = 30
MOST_REACH = 1e7
# A smaller program is solved within a moment, and a call from each iteration would slow it down.
INTERRUPTIBLE_FROM = 20_000
OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}


def solve(program: Program, limits: Limits) -> Solution:
    model = _OuterApproximation(program, limits)
    for point in FIRST_TANGENTS:
        model.add_tangents_to_all(point)
    reach = 1.0
    for _ in range(MOST_ROUNDS):
        try:
            answer, estimates = model.solve()
        except Unbounded:
            reach *= REACH_GROWTH
            if reach > MOST_REACH or not model.square_count:
                raise
            model.add_tangents_to_all(-reach)
            model.add_tangents_to_all(reach)
            continue
        squares, points = model.underestimated(answer.x, estimates)
        if not len(squares):
            return answer
        model.add_tangents(squares, points)
    raise Breakdown("its cuts did not converge")


class _OuterApproximation:
    """The linear program in x and the estimates: first those of the cost, then those of rows."""

    def __init__(self, program: Program, limits: Limits) -> None:
        import highspy

        self.program = program
        self.limits = limits
        self.statuses = highspy.HighsModelStatus
        self.iterations = 0
        self.height, self.width = program.matrix.shape
        self.in_cost = program.cost_squares.shape[0]

        forms = sparse.vstack([program.cost_squares, program.squares], format="csr")
        self.square_count = forms.shape[0]
        size = abs(forms) @ program.typical
        size[size == 0] = 1.0
        self.forms = rows_times(forms, 1 / size)
        divisors = program.divisors
        if divisors is None:
            divisors = sparse.csr_array(program.squares.shape)
        self.divisors = sparse.vstack([0 * program.cost_squares, divisors], format="csr")
        self.divisor_constant = np.ones(self.square_count)
        self.divisor_constant[self.in_cost :] = program.divisor_constant

        self.highs: Any = highspy.Highs()
        for name, value in OPTIONS.items():
            self.highs.setOptionValue(name, value)
        low = np.append(program.low, np.zeros(self.square_count))
        high = np.append(program.high, np.full(self.square_count, np.inf))
        self.highs.addVars(len(low), low, high)

        weight_in_cost, weight_in_rows = np.split(size**2, [self.in_cost])
        cost = np.append(program.cost, weight_in_cost)
        self.highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        places = program.square_row, np.arange(self.in_cost, self.square_count)
        estimates = sparse.csr_array((weight_in_rows, places), (self.height, self.square_count))
        rows = sparse.hstack([program.matrix, estimates], format="csr")
        self._add_rows(rows, program.lower, program.upper)

    def underestimated(self, x: Floats, estimates: Floats) -> tuple[Ints, Floats]:
        """The squares that need another cut, and the point t for each."""
        program = self.program
        value = self.forms @ x
        divisor = np.append(np.ones(self.in_cost), program.divisor(x))
        is_short = value**2 / divisor - estimates > CUT_TOLERANCE * (1 + value**2)
        # In a row that holds anyway, a poor estimate does no harm.
        is_broken = program.activity(x) > program.upper
        is_short[self.in_cost :] &= is_broken[program.square_row]
        return np.flatnonzero(is_short), (value / divisor)[is_short]

    def add_tangents_to_all(self, point: float) -> None:
        self.add_tangents(np.arange(self.square_count), np.full(self.square_count, point))

    def add_tangents(self, squares: Ints, points: Floats) -> None:
        if not len(squares):
            return
        on_x = rows_times(self.forms[squares], -2 * points)
        on_x += rows_times(self.divisors[squares], points**2)
        on_estimates = sparse.eye_array(self.square_count, format="csr")[squares]
        rows = sparse.hstack([on_x, on_estimates], format="csr")
        lower = -(points**2) * self.divisor_constant[squares]
        self._add_rows(rows, lower, np.full(len(squares), np.inf))

    def _add_rows(self, rows: sparse.csr_array, lower: Floats, upper: Floats) -> None:
        starts = rows.indptr[:-1]
        self.highs.addRows(len(lower), lower, upper, rows.nnz, starts, rows.indices, rows.data)

    def solve(self) -> tuple[Solution, Floats]:
        """The optimum under the cuts so far, and its estimates."""
        known = self.statuses
        status = self._run()
        if status not in (known.kOptimal, known.kIterationLimit):
            # A stale basis, or presolve's "infeasible or unbounded": settle it from scratch.
            self.highs.clearSolver()
            self.highs.setOptionValue("presolve", "off")
            status = self._run()
        if status == known.kInfeasible:
            raise Infeasible
        if status in (known.kUnbounded, known.kUnboundedOrInfeasible):
            raise Unbounded
        if status == known.kIterationLimit:
            raise LimitReached("iteration")
        if status != known.kOptimal:
            raise Breakdown(self.highs.modelStatusToString(status))
        solution = self.highs.getSolution()
        x, estimates = np.split(np.array(solution.col_value), [self.width])
        return Solution(x, np.array(solution.row_dual[: self.height])), estimates

    def _run(self) -> Any:
        if self.limits.iterations is not None:
            left = max(0, self.limits.iterations - self.iterations)
            self.highs.setOptionValue("simplex_iteration_limit", left)
        with Interruption() as interruption:
            if self.width + self.square_count >= INTERRUPTIBLE_FROM:
                self.highs.cbSimplexInterrupt.clear()
                self.highs.cbSimplexInterrupt.subscribe(
                    lambda event: event.interrupt(interruption.should_stop())
                )
            if not interruption.should_stop():
                self.highs.run()
        self.iterations += self.highs.getInfo().simplex_iteration_count
        return self.highs.getModelStatus()


SOLVER = Solver(solve)
