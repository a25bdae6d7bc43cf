"""HiGHS: the simplex method, with tangent cuts in place of every square.

HiGHS takes no cones, and its QP method is not reliable on market models.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints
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

FIRST_TANGENTS = (-1.0, -0.5, -0.125, 0.125, 0.5, 1.0)
# A square is right when its cuts come this near, relative to its typical size.
CUT_TOLERANCE = 1e-8
MOST_ROUNDS = 200


def solve(program: Program, limits: Limits) -> Solution:
    model = _Relaxation(program, limits)
    everything = np.arange(len(model.size))
    for point in FIRST_TANGENTS:
        model.add_tangents(everything, np.full(len(everything), point))
    reach = 1.0
    for _ in range(MOST_ROUNDS):
        try:
            x, estimate, duals = model.run()
        except Unbounded:
            # Steeper tangents may yet bound it.
            reach *= 30
            if reach > 1e7 or not len(everything):
                raise
            for point in (-reach, reach):
                model.add_tangents(everything, np.full(len(everything), point))
            continue
        term, divisor = model.terms @ x, np.append(np.ones(model.cost_terms), program.divisor(x))
        is_short = term**2 / divisor - estimate > CUT_TOLERANCE * (1 + term**2)
        is_short[model.cost_terms :] &= (program.activity(x) > program.upper)[program.square_row]
        if not is_short.any():
            return Solution(x, duals)
        model.add_tangents(np.flatnonzero(is_short), (term / divisor)[is_short])
    raise Breakdown("its cuts did not converge")


class _Relaxation:
    """The linear problem in x, and one estimate for each square divided by its typical size."""

    def __init__(self, program: Program, limits: Limits) -> None:
        import highspy

        self.statuses, self.limits, self.iterations = highspy.HighsModelStatus, limits, 0
        self.row_count, self.count = program.matrix.shape
        self.cost_terms = program.cost_squares.shape[0]
        terms = sparse.vstack([program.cost_squares, program.squares], format="csr")
        self.size = abs(terms) @ program.typical
        self.size[self.size == 0] = 1.0
        self.terms = sparse.csr_array(sparse.diags_array(1 / self.size) @ terms)
        weight = self.size**2
        divisors = (
            sparse.csr_array(program.squares.shape)
            if program.divisors is None
            else program.divisors
        )
        self.divisors = sparse.vstack([0 * program.cost_squares, divisors], format="csr")
        self.constant = np.ones(len(weight))
        self.constant[self.cost_terms :] = program.divisor_constant

        extra = len(weight)
        in_rows = sparse.csr_array(
            (weight[self.cost_terms :], (program.square_row, np.arange(self.cost_terms, extra))),
            shape=(self.row_count, extra),
        )
        self.highs: Any = highspy.Highs()
        options = {
            "output_flag": False,
            "primal_feasibility_tolerance": 1e-9,
            "dual_feasibility_tolerance": 1e-9,
            "small_matrix_value": 1e-12,
            "time_limit": np.inf if limits.seconds is None else float(limits.seconds),
        }
        for name, value in options.items():
            self.highs.setOptionValue(name, value)
        total = self.count + extra
        self.highs.addVars(
            total,
            np.append(program.low, np.zeros(extra)),
            np.append(program.high, np.full(extra, np.inf)),
        )
        cost = np.append(program.cost, weight[: self.cost_terms])
        self.highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        self._add_rows(
            sparse.hstack([program.matrix, in_rows], format="csr"), program.lower, program.upper
        )

    def add_tangents(self, terms: Ints, points: Floats) -> None:
        """estimate ≥ 2·point·term − point²·divisor"""
        if len(terms):
            slopes = sparse.diags_array(-2 * points) @ self.terms[terms]
            slopes += sparse.diags_array(points**2) @ self.divisors[terms]
            estimates = sparse.eye_array(len(self.size), format="csr")[terms]
            rows = sparse.hstack([slopes, estimates], format="csr")
            self._add_rows(rows, -(points**2) * self.constant[terms], np.full(len(terms), np.inf))

    def _add_rows(self, rows: sparse.csr_array, lower: Floats, upper: Floats) -> None:
        self.highs.addRows(
            len(lower), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )

    def run(self) -> tuple[Floats, Floats, Floats]:
        known = self.statuses
        status = self._run()
        if status not in (known.kOptimal, known.kTimeLimit, known.kIterationLimit):
            # A stale basis, or presolve's "infeasible or unbounded": settle it from scratch.
            self.highs.clearSolver()
            self.highs.setOptionValue("presolve", "off")
            status = self._run()
        if status == known.kInfeasible:
            raise Infeasible
        if status in (known.kUnbounded, known.kUnboundedOrInfeasible):
            raise Unbounded
        if status in (known.kTimeLimit, known.kIterationLimit):
            raise LimitReached("time" if status == known.kTimeLimit else "iteration")
        if status != known.kOptimal:
            raise Breakdown(self.highs.modelStatusToString(status))
        solution = self.highs.getSolution()
        x, estimate = np.split(np.array(solution.col_value), [self.count])
        return x, estimate, np.array(solution.row_dual[: self.row_count])

    def _run(self) -> Any:
        if self.limits.iterations is not None:
            left = max(0, self.limits.iterations - self.iterations)
            self.highs.setOptionValue("simplex_iteration_limit", left)
        self.highs.run()
        self.iterations += self.highs.getInfo().simplex_iteration_count
        return self.highs.getModelStatus()


SOLVER = Solver(solve)
