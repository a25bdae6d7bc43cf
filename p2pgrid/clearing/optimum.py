"""The one optimum that we report: its losses real, and its ties broken.

The program is convex because it lets lines and batteries burn power (`solvers/relaxation.py`).
Whether its optimum does that depends on the price of power there:

    above zero   it never does, and the optimum stands as it is;
    zero         some optima do. A tiny made-up *cost on waste* picks one that does not
                 (`solvers/least_waste.py`), and a step of the next method takes that cost out
                 again;
    below zero   all optima may, and `solvers/convex_concave.py` finds a local optimum that does
                 not. Only then does the result speak of a repair.

Any ties that are left are then broken by `tie_rules.py`, so that every solver gives the same
answer. `route.py` decides how each program on the way is solved.

Under the policy `volume`, a horizon is solved several times. Only the matrix A of the agents'
shares in the losses differs, so each search leaves a `WarmStart` for the next.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.clearing.relaxed_rows import Relaxation
from p2pgrid.clearing.route import Route
from p2pgrid.clearing.tie_rules import tie_breaks, wasteful_names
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
from p2pgrid.solvers.program import Breakdown, Program, Solution, Unbounded
from p2pgrid.solvers.solve import DEFAULT, Solved
from p2pgrid.solvers.tie_breaking import has_multiplier

UNBROKEN_TIES = (
    "Ties could not be broken, so another solver may report another, equally good optimum."
)
# Which ties to break: those of dispatch and prices, of dispatch alone, or none.
Ties = Literal["all", "dispatch", "none"]


@dataclass(frozen=True)
class WarmStart:
    """Where to begin if the same horizon is solved again, under a slightly different matrix A."""

    guess: Solved
    # The penalties of the convex-concave procedure, if the search is to go on with that at once.
    penalties: Start | None = None
    # The rows, and then the variables, that the cost on waste pressed against a bound.
    held: Mask | None = None
    burnt_in: str = ""

    def fits(self, program: Program) -> bool:
        """Another matrix A may need other rows to share out the losses."""
        solution = self.guess.solution
        return (len(solution.duals), len(solution.x)) == program.matrix.shape


@dataclass(frozen=True)
class Optimum:
    solution: Solution
    solver: str
    notes: list[str]
    # Where the relaxed program burnt power, in words. Empty if nothing had to be repaired.
    burnt_in: str = ""
    warm_start: WarmStart | None = None


def find_optimum(
    problem: Problem, route: Route, ties: Ties = "all", warm_start: WarmStart | None = None
) -> Optimum:
    search = _Search(problem, route, ties)
    if warm_start is None or not warm_start.fits(problem.program):
        return search.condensed() or search.sparse(None)
    if warm_start.penalties is None:
        return search.sparse(warm_start.guess)
    return search.resumed(warm_start.penalties, warm_start)


class _NoRelaxedOptimum(Exception):
    """The relaxed program burns power without limit, or a solver fails as if it did."""


class _Search:
    def __init__(self, problem: Problem, route: Route, ties: Ties) -> None:
        self.program = problem.program
        self.route = route
        self.ties = None if ties == "none" else tie_breaks(problem, of_prices=ties == "all")
        self.relaxation = Relaxation(problem)
        self.relaxed = self.relaxation.relaxed.with_curved_equations(self.program)
        self.curves = self.relaxed.rows[self.program.is_quadratic[self.relaxed.rows]]
        self.waste = problem.places.columns(*wasteful_names(problem))

    def condensed(self) -> Optimum | None:
        """None unless the route condenses, and every loss turns out to have a positive price."""
        solution = self.route.condensed(self.program, self.curves, self.ties)
        if solution is None:
            return None
        if len(self._loose(solution)):
            log("falling back to the sparse route, as some losses are not real")
            return None
        return Optimum(solution, DEFAULT, [])

    def sparse(self, guess: Solved | None) -> Optimum:
        """The relaxed program's optimum if that burns no power, and else a repaired one."""
        try:
            # Without loss curves the optima form a polyhedron, on which no method stalls.
            optimum = self._by_cost_on_waste(guess) if len(self.curves) else self._directly(guess)
        except _NoRelaxedOptimum:
            return self._repaired("the lines without limit", self.relaxed.equal_shares())
        loose = self._loose(optimum.solution)
        if not len(loose):
            return optimum
        # The rows of `relaxation` come first, before any curves that are equations already.
        first_shares = self.relaxation.first_shares(self.program.activity(optimum.solution.x))
        shares = self.relaxed.equal_shares()
        shares[: len(first_shares)] = first_shares
        return self._repaired(self.relaxation.named(loose), shares)

    def resumed(self, penalties: Start, earlier: WarmStart) -> Optimum:
        """The convex-concave procedure, from where it ended under an earlier matrix A."""
        with step("going on from the last local optimum"):
            local, last = self._with_real_losses(penalties, earlier.guess)
        is_least = wastes_as_little(local.solution, earlier.guess.solution, self.waste)
        held = earlier.held if is_least else None
        warm_start = WarmStart(last, local.restart, held, earlier.burnt_in)
        return self._with_ties_broken(local, warm_start)

    def _directly(self, guess: Solved | None) -> Optimum:
        with self._solving_relaxed():
            solved = self.route.solve(self.program, guess)
        return self._as_it_stands(solved)

    def _by_cost_on_waste(self, guess: Solved | None) -> Optimum:
        """Solve with a cost on waste, and then without. If power burns even so, it is left so."""
        perturbed = with_cost_on_waste(self.program, self.waste)
        with self._solving_relaxed():
            solved = self.route.solve(perturbed, guess, roughly=True)
            priced = self._if_all_losses_are_priced(solved)
            if priced is None:
                solved = self._refined(perturbed, solved)
        if priced is not None:
            return self._as_it_stands(priced)
        state = Optimality(perturbed, solved.solution)
        if len(self.relaxed.loose(self.program, state)):
            return Optimum(solved.solution, solved.solver, [])

        start = start_without_waste_cost(self.program, self.relaxed, state)
        with step("taking the cost on waste out of the prices"):
            local, last = self._with_real_losses(start, solved)
        is_least = wastes_as_little(local.solution, solved.solution, self.waste)
        held = has_multiplier(state) if is_least else None
        # A warm start with penalties makes the next search go on from this local optimum. That is
        # quicker, and keeps the dispatch from drifting among optima that are all but equal. But
        # the very first A is a rough guess, so the search after it begins with the cost on waste
        # again, unless this one needed several steps that it would have to repeat.
        if guess is None and local.steps == 1:
            return self._with_ties_broken(local, WarmStart(solved, held=held))
        return self._with_ties_broken(local, WarmStart(last, local.restart, held))

    def _if_all_losses_are_priced(self, perturbed: Solved) -> Solved | None:
        """Then no burning is free, and the answer is refined without the cost on waste at once."""
        if has_free_waste(self.program, self.relaxed, perturbed.solution).any():
            return None
        solved = self.route.solve(self.program, perturbed, settles_for_guess=True)
        if solved is perturbed or len(self._loose(solved.solution)):
            log("falling back to the cost on waste, as that gave no optimum with real losses")
            return None
        return solved

    def _repaired(self, burnt_in: str, first_shares: Floats) -> Optimum:
        self.route.lazy.enforces_implied = True
        start = Start.from_no_flow(self.program, self.relaxed, first_shares)
        with step("making losses real"):
            local, last = self._with_real_losses(start, None)
        return self._with_ties_broken(local, WarmStart(last, local.restart, burnt_in=burnt_in))

    def _with_real_losses(self, start: Start, guess: Solved | None) -> tuple[LocalOptimum, Solved]:
        """The convex-concave procedure, and its last step's answer, which has the true duals."""
        last = guess

        def solve_step(penalised: Program, dual_shift: Floats) -> Solution:
            nonlocal last
            warm = None
            if last is not None and not last.is_rough:
                warm = _with_duals_shifted(last, -dual_shift)
            solved = self._refined(penalised, self.route.solve(penalised, warm, roughly=True))
            last = _with_duals_shifted(solved, dual_shift)
            return solved.solution

        try:
            local = close_slack(self.program, self.relaxed, solve_step, start)
        except StillSlack as slack:
            raise InfeasibleError(
                "no dispatch with real losses was found: the market only balances by burning power "
                f"in {self.relaxation.named(slack.groups)}. Let output that must run fall, add a "
                "buyer, or widen the limits around it."
            ) from None
        assert last is not None
        return local, last

    def _refined(self, program: Program, solved: Solved) -> Solved:
        """An answer that plainly burns power may stay rough.

        Where burning just breaks even, the optima form a face on which refinement stalls. But such
        an answer only has to show where penalties must rise.
        """
        if not solved.is_rough:
            return solved
        burns = self.relaxed.is_plainly_loose(program, solved.solution)
        return self.route.solve(program, solved, settles_for_guess=burns)

    @contextmanager
    def _solving_relaxed(self) -> Iterator[None]:
        try:
            with step("solving"):
                yield
        except (Unbounded, Breakdown) as failure:
            # Only a negative cost can make it pay to burn power without limit.
            if not self.relaxation.relaxed.count or self.program.cost.min() >= 0:
                raise
            log("the relaxed program has no optimum (%r), so losses are made real first", failure)
            raise _NoRelaxedOptimum from None

    def _as_it_stands(self, solved: Solved) -> Optimum:
        """For an optimum of the problem's own program, without any penalty."""
        no_shift = np.zeros(len(self.program.lower))
        optimum = LocalOptimum(self.program, solved.solution, no_shift)
        return self._with_ties_broken(optimum, WarmStart(solved))

    def _with_ties_broken(self, optimum: LocalOptimum, found: WarmStart) -> Optimum:
        """`found` says how the optimum came about.

        If it has `held`, the first goal, least waste, is met already. It stays so as long as the
        rows and variables in `held` stay where they are.
        """
        solution = optimum.solution
        notes = [_repair_note(found.burnt_in)] if found.burnt_in else []
        if (ties := self.ties) is not None:
            if found.held is not None:
                ties = replace(ties, of_point=ties.of_point[1:])
            with step("breaking ties"):
                solution, is_complete = ties.chosen(optimum.program, solution, found.held)
            if not is_complete:
                notes.append(UNBROKEN_TIES)
            has_moved = solution.x is not optimum.solution.x
            if has_moved and len(self._loose(solution)) and not len(self._loose(optimum.solution)):
                log("breaking ties burnt power, so it is undone")
                solution = optimum.solution
        solution = Solution(solution.x, solution.duals + optimum.dual_shift)
        return Optimum(solution, found.guess.solver, notes, found.burnt_in, found)

    def _loose(self, solution: Solution) -> Ints:
        """The groups of relaxed rows in which the solution burns power."""
        if not self.relaxed.count:
            return self.relaxed.group
        return self.relaxed.loose(self.program, Optimality(self.program, solution))


def _with_duals_shifted(solved: Solved, shift: Floats) -> Solved:
    return replace(solved, solution=Solution(solved.solution.x, solved.solution.duals + shift))


def _repair_note(burnt_in: str) -> str:
    return (
        f"The relaxed model burnt power in {burnt_in}. That was repaired: every loss is real, "
        "and the prices are those of a local optimum of the exact problem."
    )
