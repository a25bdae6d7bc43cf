"""The general step: some parties' blocks, as they were compiled, and a solver.

With u = E·x for the ends that the parties hold, a step is ADMM's proximal problem

    minimise  cost(x) + Σ hours·ρ/2·(u − target)²   subject to the blocks' own rows.

The targets only change its linear cost, so it is posed anew only when ρ changes. A convex block
goes to a `Resolver`. One on exact AC power flow goes to Newton's method, or else to Ipopt.
"""

from __future__ import annotations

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

# The KKT residual at which Newton's answer is accepted, relative as in `solvers/optimality.py`.
TOLERANCE = 1e-9
# The most steps of Newton's method on a block that is not convex, before Ipopt takes over.
NEWTON_STEPS = 8
# A frozen end is held by a ρ this many times larger. A bound could leave a block no solution.
FROZEN_STIFFNESS = 1e6
# Below this share of its usual size, a penalty on slack would be lost in the solver's rounding.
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
        self._end_matrix_transposed = sparse.csr_array(self.end_matrix.T)

        sizes = split.links.size[self.link]
        typical_size = float(np.median(sizes)) if len(sizes) else 1.0
        typical_cost = split.links.price * float(split.links.hours.mean())
        self._usual_rho = split.links.price / sizes
        self._penalty = RunningPenalty(self.program, split.relaxed.restricted(rows), typical_cost)
        self._resolver = Resolver(typical_size, typical_cost)

        self._weight: Floats | None = None  # the hours·ρ for which the problem was last posed
        self._last_optimum: Solution | None = None  # of a block that is not convex
        # Each end's last proposal and marginal price, which it keeps once it is frozen.
        self._proposals = np.zeros(len(self.ends))
        self._prices = np.zeros(len(self.ends))

    def _add_trades(self, split: Split) -> None:
        """Add the parts of trades as variables: a sale for each end, and a purchase if it has fees.

        Without fees a sale may be negative. With them, an end is its sale less its purchase, and
        neither is negative. An infinite fee bars that direction.
        """
        trade_ends = np.flatnonzero(self.link < split.links.span["trade"].stop)
        side = self.ends[trade_ends] // len(split.links)
        link = self.link[trade_ends]
        sale_fee = split.sale_fee[side, link]
        purchase_fee = split.purchase_fee[side, link]
        has_fee = sale_fee + purchase_fee > 0

        # These arrays run over the new variables: the sales, and then the purchases.
        end = np.append(trade_ends, trade_ends[has_fee])
        sign = np.repeat([1.0, -1.0], [len(trade_ends), has_fee.sum()])
        fee = np.append(sale_fee, purchase_fee[has_fee])
        is_barred = np.isinf(fee)
        low = np.append(np.where(has_fee, 0, -np.inf), np.zeros(has_fee.sum()))
        high = np.where(is_barred, 0, np.inf)
        part = np.arange(len(end))

        # One new row for each of the model's trade variables says: Σ its parts − itself = 0.
        totals, row_of_end = np.unique(split.trade_column[side, link], return_inverse=True)
        row = np.append(row_of_end, row_of_end[has_fee])
        sums = sparse.csr_array((sign, (row, part)), shape=(len(totals), len(end)))
        zeros = np.zeros(len(totals))
        parts = Program.linear(sums, zeros, zeros, low, high)
        parts.cost[:] = np.where(is_barred, 0, fee) * self.hours[end]
        parts.typical[:] = split.links.size[self.link[end]]
        joined = side_by_side([self.program, parts])
        new_rows = len(self.rows) + np.arange(len(totals))
        total_columns = np.searchsorted(self.columns, totals)
        entries = np.ones(len(totals)), (new_rows, total_columns)
        of_totals = sparse.csr_array(entries, shape=joined.matrix.shape)
        self.program = replace(joined, matrix=joined.matrix - of_totals)

        in_ends = sparse.csr_array((sign, (end, part)), shape=(len(self.ends), len(end)))
        self.end_matrix = sparse.hstack([self.end_matrix, in_ends], format="csr")

    def start_at(self, plan: Solution) -> None:
        """Linearise the penalty on slack at this block's part of an earlier plan of all parties."""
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
        # With this target, a frozen end's last proposal is optimal at its last price.
        target = np.where(frozen, self._proposals + self._prices / rho, target)
        weight = rho * self.hours
        cost = self.program.cost - self._end_matrix_transposed @ (weight * target)
        if self._weight is None or not np.array_equal(weight, self._weight):
            self._pose(weight, cost)
            # A penalty on slack slows a plan's movement as ρ does, so it shrinks when ρ does.
            least_share = float((rho / self._usual_rho).min(initial=1))
            self._penalty.margin = max(least_share, SOFTEST) / 2
        plan = self._penalty.solve(partial(self._solve, self._posed, exactly), cost, exactly)
        self._proposals = np.where(frozen, self._proposals, self.end_matrix @ plan.x)
        self._prices = np.where(frozen, self._prices, rho * (target - self._proposals))
        return self._proposals, Solution(plan.x[: len(self.columns)], plan.duals[: len(self.rows)])

    def _pose(self, weight: Floats, cost: Floats) -> None:
        """Add the quadratic part of the ends' penalties, Σ weight/2·u², to the cost."""
        of_ends = sparse.diags_array(np.sqrt(weight / 2)) @ self.end_matrix
        squares = sparse.vstack([self.program.cost_squares, of_ends], format="csr")
        self._weight = weight
        self._posed = replace(self.program, cost_squares=squares, cost=cost)
        self._solve = self._resolver.solve if self._posed.is_convex else self._solve_locally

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
        start = None if last is None else last.x
        try:
            self._last_optimum = solve(replace(program, start=start)).solution
        except (Breakdown, Infeasible, Unbounded) as failure:
            if isinstance(failure, Infeasible) and last is None:
                raise  # The block's convex relaxation has no solution, which is proof.
            # One round's terms can lead a local search astray, which says nothing of the market.
            detail = f"; {failure}" if str(failure) else ""
            raise Breakdown(f"an operator's step did not converge{detail}") from None
        return self._last_optimum
