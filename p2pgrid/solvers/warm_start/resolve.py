"""Solving a convex program again and again, with new costs, by the quickest way that works."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from p2pgrid.arrays import Floats
from p2pgrid.solvers.adapters.clarabel import Session
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import Breakdown, Infeasible, Limits, Program, Solution, Unbounded
from p2pgrid.solvers.solve import solve
from p2pgrid.solvers.warm_start.multiplier_method import Follower

TOLERANCE = 1e-9
# With fewer variables than this, a fresh solve is as quick as following the last optimum.
WORTH_FOLLOWING = 200


class Resolver:
    """For programs that differ only in their costs. `size` and `price` are as for a `Follower`."""

    def __init__(self, size: float, price: float) -> None:
        self.size = size
        self.price = price
        self._program: Program | None = None
        self._session: Session | None = None
        self._follower: Follower | None = None
        self._last: tuple[Solution, Floats] | None = None  # an optimum, and its cost's gradient

    def solve(self, program: Program, exactly: bool, cost: Floats) -> Solution:
        """The optimum under the linear `cost`. With `exactly`, it is refined and checked."""
        if program is not self._program:
            self._program = program
            self._session = None
            self._follower = None
        optimum = self._followed(program, exactly, cost) or self._afresh(program, exactly, cost)
        if len(cost) >= WORTH_FOLLOWING:
            self._last = optimum, cost + program.cost_hessian @ optimum.x
        return optimum

    def _followed(self, program: Program, exactly: bool, cost: Floats) -> Solution | None:
        if self._last is None:
            return None
        self._follower = self._follower or Follower(program, self.size, self.price)
        try:
            optimum = self._follower.solve(cost, *self._last)
        except Breakdown:
            return None
        if not exactly:
            return optimum
        error = Optimality(replace(program, cost=cost), optimum).error
        return optimum if error <= TOLERANCE else None

    def _afresh(self, program: Program, exactly: bool, cost: Floats) -> Solution:
        if not exactly:
            self._session = self._session or Session(program, Limits(), TOLERANCE)
            with suppress(Breakdown, Infeasible, Unbounded):  # the careful solve has the last word
                quick = self._session.solve(cost)
                if self._session.is_accurate:
                    return quick
        return solve(replace(program, cost=cost)).solution
