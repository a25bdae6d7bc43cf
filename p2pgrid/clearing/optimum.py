"""The one optimum that we report: its losses real, and its ties broken.

1. The program is solved for the optimum that wastes least, by the route of `route.py`.
2. If that still burns power, which only a negative price can cause, the convex-concave procedure
   finds a local optimum with real losses.
3. Any ties that are left are broken, so that every solver gives the same answer.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.clearing.route import Route
from p2pgrid.errors import InfeasibleError
from p2pgrid.market.building import Problem
from p2pgrid.monitor import log, step
from p2pgrid.solvers.convex_concave import LocalOptimum, Start, StillSlack, close_slack
from p2pgrid.solvers.least_waste import (
    has_free_waste,
    start_without_waste_cost,
    wastes_as_little,
    with_cost_on_waste,
)
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import Breakdown, Limits, Program, Solution, Unbounded
from p2pgrid.solvers.reductions.lazy_limits import LazyLimits
from p2pgrid.solvers.relaxation import Relaxed
from p2pgrid.solvers.solve import DEFAULT, Solved
from p2pgrid.solvers.tie_breaking import Goal, TieBreaks, has_multiplier

# Beside the agents' own prices, the buses' only settle what those leave open.
BUS_PRICE_WEIGHT = 1e-3
UNBROKEN_TIES = (
    "Ties could not be broken, so another solver may report another, equally good optimum."
)
MOST_NAMED = 3


@dataclass(frozen=True)
class Optimum:
    solution: Solution
    solver: str
    notes: list[str]
    # Where the relaxed program burnt power, in words. Empty if nothing had to be repaired.
    repaired: str = ""
    # To solve the same horizon again with slightly other numbers: a guess, and for a repair the
    # penalties to go on from.
    guess: Solved | None = None
    restart: Start | None = None
    held: Mask | None = None  # the constraints that keep its waste least, if they are known


def find_optimum(
    problem: Problem,
    solver: str,
    limits: Limits,
    *,
    any_optimum: bool = False,
    lazy: LazyLimits | None = None,
    earlier: Optimum | None = None,
) -> Optimum:
    """`lazy` knows which of the grids' limits mattered in earlier horizons.

    `earlier` is the optimum of the same horizon under another matrix A.
    """
    route = Route.of(problem, solver, limits, lazy or LazyLimits())
    search = _Search(problem, route, None if any_optimum else tie_breaks(problem))
    if earlier is None or not search.fits(earlier):
        return search.condensed() or search.sparse(None)
    if earlier.restart is None:
        return search.sparse(earlier.guess)
    return search.repaired(earlier.repaired, earlier.restart, earlier.guess, earlier.held)


class _NoRelaxedOptimum(Exception):
    pass


class _Search:
    def __init__(self, problem: Problem, route: Route, ties: TieBreaks | None) -> None:
        self.program = problem.program
        self.route = route
        self.ties = ties
        self.relaxation = Relaxation(problem)
        self.relaxed = self.relaxation.relaxed.with_curved_equations(self.program)
        self.curves = self.relaxed.rows[self.program.is_quadratic[self.relaxed.rows]]
        self.waste = problem.places.columns(*wasteful_names(problem))
        # The last optimum, with the true duals. The next solve starts from it.
        self.last: Solved | None = None

    def fits(self, earlier: Optimum) -> bool:
        """Another matrix A may have other bundles, and so another shape."""
        if earlier.guess is None:
            return False
        solution = earlier.guess.solution
        return (len(solution.duals), len(solution.x)) == self.program.matrix.shape

    def condensed(self) -> Optimum | None:
        solution = self.route.condensed(self.program, self.curves, self.ties)
        if solution is None:
            return None
        if len(self._loose(solution)):
            log("falling back to the sparse route, as some losses are not real")
            return None
        return Optimum(solution, DEFAULT, [])

    def sparse(self, guess: Solved | None) -> Optimum:
        try:
            # Without loss curves the optima form a polyhedron, on which nothing stalls.
            optimum = self._by_cost_on_waste(guess) if len(self.curves) else self._directly(guess)
        except _NoRelaxedOptimum:
            start = Start.from_no_flow(self.program, self.relaxed)
            return self.repaired("the lines without limit", start)
        if not len(loose := self._loose(optimum.solution)):
            return optimum
        shares = self.relaxed.equal_shares()
        first_shares = self.relaxation.first_shares(self.program.activity(optimum.solution.x))
        shares[: len(first_shares)] = first_shares
        start = Start.from_no_flow(self.program, self.relaxed, shares)
        return self.repaired(self.relaxation.named(loose), start)

    @contextmanager
    def _solving(self) -> Iterator[None]:
        try:
            with step("solving"):
                yield
        except (Unbounded, Breakdown) as failure:
            # Burning power without limit looks the same to a solver. Only a negative cost pays.
            if not self.relaxation.relaxed.count or self.program.cost.min() >= 0:
                raise
            log("the relaxed program has no optimum (%r), so losses are made real first", failure)
            raise _NoRelaxedOptimum from None

    def _directly(self, guess: Solved | None) -> Optimum:
        with self._solving():
            solved = self.route.solve(self.program, guess)
        return self._chosen_as_it_is(solved)

    def _by_cost_on_waste(self, guess: Solved | None) -> Optimum:
        """As `least_waste.py` describes. If the answer still burns power, it is left as it is."""
        perturbed = with_cost_on_waste(self.program, self.waste)
        with self._solving():
            solved = self.route.solve(perturbed, guess, roughly=True)
            priced = self._if_all_losses_are_priced(solved)
            self.last = solved = priced or self._refined(perturbed, solved)
        if priced is not None:
            return self._chosen_as_it_is(priced)
        state = Optimality(perturbed, solved.solution)
        if len(self.relaxed.loose(self.program, state)):
            return Optimum(solved.solution, solved.solver, [])
        return self._without_waste_cost(solved, state, is_warm=guess is not None)

    def _if_all_losses_are_priced(self, perturbed: Solved) -> Solved | None:
        """Then no line can burn power for free, and the answer is refined without that cost."""
        if has_free_waste(self.program, self.relaxed, perturbed.solution).any():
            return None
        solved = self.route.solve(self.program, perturbed, settles_for_guess=True)
        if solved is perturbed or len(self._loose(solved.solution)):
            log("falling back to the cost on waste, as that gave no optimum with real losses")
            return None
        return solved

    def _refined(self, program: Program, solved: Solved) -> Solved:
        """An answer that plainly burns power may stay rough.

        Where burning just breaks even, the optima form a face on which refinement stalls. But such
        an answer only has to show where penalties must rise.
        """
        if not solved.is_rough:
            return solved
        burns = self.relaxed.is_plainly_loose(program, solved.solution)
        return self.route.solve(program, solved, settles_for_guess=burns)

    def _without_waste_cost(
        self, solved: Solved, perturbed: Optimality, *, is_warm: bool
    ) -> Optimum:
        start = start_without_waste_cost(self.program, self.relaxed, perturbed)
        with step("taking the cost on waste out of the prices"):
            optimum = self._with_real_losses(start)
        is_least = wastes_as_little(optimum.solution, perturbed.point, self.waste)
        chosen = self._chosen(optimum, has_multiplier(perturbed) if is_least else None)
        # Under yet another matrix A, going on from here is quicker than through the cost on waste.
        # It also keeps the dispatch from drifting among all but equal optima.
        if is_warm or optimum.steps > 1:
            return replace(chosen, guess=self.last, restart=optimum.restart)
        return replace(chosen, guess=solved)

    def repaired(
        self, where: str, start: Start, guess: Solved | None = None, held: Mask | None = None
    ) -> Optimum:
        """`where` names the places at which the relaxed program burnt power, if it did."""
        self.last = guess
        self.route.lazy.enforces_implied = True
        with step("making losses real"):
            local = self._with_real_losses(start)
        if guess is None or not wastes_as_little(local.solution, guess.solution, self.waste):
            held = None
        optimum = self._chosen(local, held)
        note = (
            f"The relaxed model burnt power in {where}. That was repaired: every loss is real, "
            "and the prices are those of a local optimum of the exact problem."
        )
        notes = [note, *optimum.notes] if where else optimum.notes
        return replace(optimum, notes=notes, repaired=where, guess=self.last, restart=local.restart)

    def _with_real_losses(self, start: Start) -> LocalOptimum:
        try:
            return close_slack(self.program, self.relaxed, self._solve_penalised, start)
        except StillSlack as slack:
            raise InfeasibleError(
                "no dispatch with real losses was found: the market only balances by burning power "
                f"in {self.relaxation.named(slack.groups)}. Let output that must run fall, add a "
                "buyer, or widen the limits around it."
            ) from None

    def _solve_penalised(self, penalised: Program, dual_shift: Floats) -> Solution:
        guess = None
        if self.last is not None and not self.last.is_rough:
            guess = _with_duals_shifted(self.last, -dual_shift)
        solved = self._refined(penalised, self.route.solve(penalised, guess, roughly=True))
        self.last = _with_duals_shifted(solved, dual_shift)
        return solved.solution

    def _chosen_as_it_is(self, solved: Solved) -> Optimum:
        """For an optimum of the problem's own program, found without any penalty."""
        self.last = solved
        optimum = LocalOptimum(self.program, solved.solution, np.zeros(len(self.program.lower)))
        return replace(self._chosen(optimum, None), guess=solved)

    def _chosen(self, optimum: LocalOptimum, held: Mask | None) -> Optimum:
        """With its ties broken, and its true duals."""
        assert self.last is not None
        solution = optimum.solution
        is_complete = True
        if (ties := self.ties) is not None:
            if held is not None:  # then the first goal, least waste, is met already
                ties = replace(ties, of_point=ties.of_point[1:])
            with step("breaking ties"):
                solution, is_complete = ties.chosen(optimum.program, solution, held)
            has_moved = solution.x is not optimum.solution.x
            if has_moved and len(self._loose(solution)) and not len(self._loose(optimum.solution)):
                log("breaking ties burnt power, so it is undone")
                solution = optimum.solution
        solution = Solution(solution.x, solution.duals + optimum.dual_shift)
        notes = [] if is_complete else [UNBROKEN_TIES]
        return Optimum(solution, self.last.solver, notes, held=held)

    def _loose(self, solution: Solution) -> Ints:
        if not self.relaxed.count:
            return self.relaxed.group
        return self.relaxed.loose(self.program, Optimality(self.program, solution))


def _with_duals_shifted(solved: Solved, shift: Floats) -> Solved:
    return replace(solved, solution=Solution(solved.solution.x, solved.solution.duals + shift))


def wasteful_names(problem: Problem) -> list[str]:
    """The variables whose sum is least where least power is lost or sent in circles."""
    names = ["loss", "series_loss", "no_load_loss"]
    for kind in problem.horizon.timeline.asset_types.values():
        names += kind.wasteful
    # With no spread in the tariff, a customer could import and export any amount at once.
    cost = problem.program.cost
    columns = problem.places.columns
    if (cost[columns("total_import")] + cost[columns("total_export")] <= 0).any():
        names += ["imports", "exports"]
    return names


def tie_breaks(problem: Problem) -> TieBreaks:
    """Among equal optima: least waste, most even dispatch, flows and trades, and lowest prices."""
    places = problem.places
    height, width = problem.program.matrix.shape
    of_point = (
        Goal.of(places.columns(*wasteful_names(problem)), width, squared=False),
        Goal.of(places.columns("output", "reactive"), width),
        Goal.of(places.columns("flow", "reactive_flow"), width),
        Goal.of(places.columns("trade", "peer_trade", "sale"), width),
    )
    agents = places.rows("balance")
    buses = places.rows("bus_balance", "reactive_balance")
    weights = np.append(np.ones(len(agents)), np.full(len(buses), BUS_PRICE_WEIGHT))
    return TieBreaks(of_point, Goal.of(np.append(agents, buses), height, weights))


class Relaxation:
    """The rows through which a problem could burn power, and whose they are.

    A group is a line's loss curve in one period, or an asset's choice of direction in one period.
    """

    def __init__(self, problem: Problem) -> None:
        self.horizon = problem.horizon
        # For each relaxed row: whether it is an asset's, its period, that asset or line, the row.
        records = [np.zeros((4, 0), dtype=np.int64)]
        for name, (positions, rows) in problem.places.relaxed.items():
            periods = np.arange(len(rows))[:, None]
            fields = np.broadcast_arrays(name != "loss_curve", periods, positions, rows)
            records.append(np.reshape(fields, (4, -1)))
        is_asset, period, position, rows = np.hstack(records)

        shape = 2, len(self.horizon), position.max(initial=0) + 1
        key = np.ravel_multi_index((is_asset, period, position), shape)
        _, first_row, group = np.unique(key, return_index=True, return_inverse=True)
        self.relaxed = Relaxed(rows, group)
        self.is_asset = is_asset[first_row] > 0
        self.position = position[first_row]

    def first_shares(self, activity: Floats) -> Floats:
        """How the repair first spreads a group's penalty over its rows.

        A line's is spread equally. An asset's goes to the direction that it uses less, so that it
        keeps the way it mostly goes.
        """
        relaxed = self.relaxed
        is_used_less = np.zeros(len(relaxed.rows))
        is_used_less[relaxed.least(activity[relaxed.rows])] = 1
        return np.where(self.is_asset[relaxed.group], is_used_less, relaxed.equal_shares())

    def named(self, groups: Ints) -> str:
        market = self.horizon.market
        assets = np.unique(self.position[groups][self.is_asset[groups]])
        lines = np.unique(self.position[groups][~self.is_asset[groups]])
        noun: dict[int, str] = {}
        for kind in self.horizon.timeline.asset_types.values():
            if kind.wasteful:
                noun |= dict.fromkeys(kind.assets.tolist(), kind.noun)
        names = [f"{noun.get(k, 'asset')} '{market.assets.name[k]}'" for k in assets[:MOST_NAMED]]
        names += [market.system.describe_line(line) for line in lines[: MOST_NAMED - len(names)]]
        rest = len(assets) + len(lines) - len(names)
        return ", ".join(names) + (f" and {rest} more" if rest else "")
