"""The general step: some parties' blocks, as they were compiled, and a solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Mask
from p2pgrid.clearing.negotiation.split import Split
from p2pgrid.solvers.compiling.stack import side_by_side
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import Breakdown, Infeasible, Program, Solution, Unbounded
from p2pgrid.solvers.refinement.active_set import polish
from p2pgrid.solvers.solve import solve
from p2pgrid.solvers.warm_start.resolve import Resolver
from p2pgrid.solvers.warm_start.running_penalty import RunningPenalty

TOLERANCE = 1e-9
# The most steps of Newton's method on a block that is not convex, before Ipopt takes over.
NEWTON_STEPS = 8
# A frozen end is held by a ρ this many times larger. A bound could leave a block no solution.
FROZEN_STIFFNESS = 1e6
# Below this share of its usual size, a penalty on slack would drown in the solver's rounding.
SOFTEST = 5e-3


class BlockStep:
    """The blocks of `parties`. They share no row, so that one call solves each of them.

    Each party keeps its own losses real: no line burns power, and no battery goes both ways.
    """

    def __init__(self, split: Split, parties: list[int]) -> None:
        rows = np.isin(split.row_party, parties)
        columns = np.isin(split.column_party, parties)
        # Where its rows, variables and ends are among those of the whole problem.
        self.rows = np.flatnonzero(rows)
        self.columns = np.flatnonzero(columns)
        self.ends = np.flatnonzero(np.isin(split.links.party.ravel(), parties))
        self.link = self.ends % len(split.links)
        self.hours = split.links.hours[self.link]
        self.program = split.program.restricted(rows, columns)
        self.end_matrix = split.ends[self.ends][:, columns]
        self._add_trades(split)
        scale = split.links.price * float(split.links.hours.mean())
        self._penalty = RunningPenalty(self.program, split.relaxed.restricted(rows), scale)
        self._usual_rho = split.links.price / split.links.size[self.link]
        self._posed: tuple[Floats, Callable[[bool, Floats], Solution]] | None = None
        self._last_optimum: Solution | None = None
        sizes = split.links.size[self.link]
        self._convex = Resolver(float(np.median(sizes)) if len(sizes) else 1.0, scale)
        self._proposals, self._prices = np.zeros((2, len(self.ends)))

    def _add_trades(self, split: Split) -> None:
        """A sale for each end of a trade, and a purchase too where the two differ in their fees."""
        on_trades = np.flatnonzero(self.link < split.links.span["trade"].stop)
        at = self.ends[on_trades] // len(split.links), self.link[on_trades]
        sale_fee = split.sale_fee[at]
        purchase_fee = split.purchase_fee[at]
        has_fee = sale_fee + purchase_fee > 0
        end = np.append(on_trades, on_trades[has_fee])
        sign = np.repeat([1.0, -1.0], [len(on_trades), has_fee.sum()])
        fee = np.append(sale_fee, purchase_fee[has_fee])
        low = np.append(np.where(has_fee, 0, -np.inf), np.zeros(has_fee.sum()))

        # One row for each of the model's trade variables makes it the sum of its ends.
        totals, row = np.unique(split.trade_column[at], return_inverse=True)
        row = np.append(row, row[has_fee])
        each = np.arange(len(end))
        zeros = np.zeros(len(totals))
        sums = sparse.csr_array((sign, (row, each)), shape=(len(totals), len(end)))
        added = Program.linear(sums, zeros, zeros, low, np.where(np.isinf(fee), 0, np.inf))
        added.cost[:] = np.where(np.isinf(fee), 0, fee) * self.hours[end]
        added.typical[:] = split.links.size[self.link[end]]
        both = side_by_side([self.program, added])
        places = len(self.rows) + np.arange(len(totals)), np.searchsorted(self.columns, totals)
        wholes = sparse.csr_array((np.ones(len(totals)), places), shape=both.matrix.shape)
        self.program = replace(both, matrix=both.matrix - wholes)
        parts = sparse.csr_array((sign, (end, each)), shape=(len(self.ends), len(end)))
        self.end_matrix = sparse.hstack([self.end_matrix, parts], format="csr")
        self._by_column = sparse.csr_array(self.end_matrix.T)

    def start_at(self, plan: Solution) -> None:
        """Take its first tangents at its part of an earlier plan of all parties."""
        x = self.program.origin()
        duals = np.zeros(len(self.program.lower))
        x[: len(self.columns)] = plan.x[self.columns]
        duals[: len(self.rows)] = plan.duals[self.rows]
        self._penalty.start_at(Solution(x, duals))

    def step(
        self, target: Floats, rho: Floats, frozen: Mask, exactly: bool
    ) -> tuple[Floats, Solution]:
        """Its proposals and its plan. All arrays cover its own ends only."""
        rho = np.where(frozen, FROZEN_STIFFNESS * rho, rho)
        target = np.where(frozen, self._proposals + self._prices / rho, target)
        weight = rho * self.hours
        cost = self.program.cost - self._by_column @ (weight * target)
        if self._posed is None or not np.array_equal(weight, self._posed[0]):
            penalty = sparse.diags_array(np.sqrt(weight / 2)) @ self.end_matrix
            squares = sparse.vstack([self.program.cost_squares, penalty], format="csr")
            posed = replace(self.program, cost_squares=squares, cost=cost)
            if posed.is_convex:
                self._posed = weight, partial(self._convex.solve, posed)
            else:
                self._posed = weight, partial(self._solve_locally, posed)
            # A penalty on slack holds a plan back as ρ does, so it softens when ρ does.
            softest = float((rho / self._usual_rho).min(initial=1))
            self._penalty.margin = max(softest, SOFTEST) / 2
        plan = self._penalty.solve(partial(self._posed[1], exactly), cost, exactly)
        self._proposals = np.where(frozen, self._proposals, self.end_matrix @ plan.x)
        self._prices = np.where(frozen, self._prices, rho * (target - self._proposals))
        return self._proposals, Solution(plan.x[: len(self.columns)], plan.duals[: len(self.rows)])

    def _solve_locally(self, program: Program, exactly: bool, cost: Floats) -> Solution:
        """Starting from its last optimum keeps a party from jumping between local optima."""
        program = replace(program, cost=cost)
        last = self._last_optimum
        if last is not None and not exactly:
            # Terms change little from round to round, so Newton's method alone usually does.
            quick = polish(program, Optimality(program, last), NEWTON_STEPS)
            if quick.error <= TOLERANCE:
                self._last_optimum = quick.point
                return quick.point
        try:
            self._last_optimum = solve(
                replace(program, start=None if last is None else last.x)
            ).solution
        except (Breakdown, Infeasible, Unbounded) as failure:
            if isinstance(failure, Infeasible) and last is None:
                raise  # The block's convex relaxation has no solution, which is proof.
            # One round's terms can lead a local search astray, which says nothing of the market.
            detail = f"; {failure}" if str(failure) else ""
            raise Breakdown(f"an operator's step did not converge{detail}") from None
        return self._last_optimum
