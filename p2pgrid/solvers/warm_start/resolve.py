"""Solving a convex program again and again, with new costs, by the quickest way that works.

In order, these are the method of multipliers from the last optimum, a Clarabel session that keeps
its setup between solves, and the general `solve`.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from p2pgrid.arrays import Floats
from p2pgrid.monitor import log
from p2pgrid.solvers.adapters.clarabel import Session
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import Breakdown, Infeasible, Limits, Program, Solution, Unbounded
from p2pgrid.solvers.solve import solve
from p2pgrid.solvers.warm_start.multiplier_method import MultiplierMethod

# Clarabel's tolerance, and the KKT residual of an exact answer, relative as in `optimality.py`.
TOLERANCE = 1e-9
# With fewer variables than this, a fresh solve is as quick as a warm start.
FEWEST_VARIABLES = 200


class _WarmStart(NamedTuple):
    optimum: Solution
    gradient: Floats  # there, of the cost for which it was the optimum


class Resolver:
    """For programs that differ only in their costs.

    `size` is a typical change of a variable, and `price` a typical cost of a unit of one.
    """

    def __init__(self, size: float, price: float) -> None:
        self.size = size
        self.price = price
        self._program: Program | None = None
        self._session: Session | None = None
        self._method: MultiplierMethod | None = None
        self._last: _WarmStart | None = None

    def solve(self, program: Program, exactly: bool, cost: Floats) -> Solution:
        """The optimum under the linear `cost`. With `exactly`, it is refined and checked."""
        if program is not self._program:
            # Both solvers hold the old quadratic cost. The last optimum is still a good start.
            self._program = program
            self._session = None
            self._method = None
        optimum = self._from_last(program, exactly, cost) or self._afresh(program, exactly, cost)
        if len(cost) >= FEWEST_VARIABLES:
            self._last = _WarmStart(optimum, cost + program.cost_hessian @ optimum.x)
        return optimum

    def _from_last(self, program: Program, exactly: bool, cost: Floats) -> Solution | None:
        """The optimum by a warm start, or None if there is no start or it fails."""
        if self._last is None:
            return None
        self._method = self._method or MultiplierMethod(program, self.size, self.price)
        try:
            optimum = self._method.solve(cost, self._last.optimum, self._last.gradient)
        except Breakdown as failure:
            log("the method of multipliers gives way to a fresh solve: %s", failure)
            return None
        if not exactly:
            return optimum
        error = Optimality(replace(program, cost=cost), optimum).error
        if error > TOLERANCE:
            log("the method of multipliers left a residual of %.0e, so we solve afresh", error)
            return None
        return optimum

    def _afresh(self, program: Program, exactly: bool, cost: Floats) -> Solution:
        if not exactly:
            # Scaling by the largest cost would cost digits, and no refinement follows here.
            self._session = self._session or Session(program, Limits(), TOLERANCE, scale=False)
            # Only the general solve below may declare a failure, since it checks its verdict.
            with suppress(Breakdown, Infeasible, Unbounded):
                quick = self._session.solve(cost)
                if self._session.is_accurate:
                    return quick
            log("Clarabel's session gave no accurate answer, so the general solve follows")
        return solve(replace(program, cost=cost)).solution
