"""The route by which a horizon's program is solved. It is chosen here, and nowhere else."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from p2pgrid.arrays import Ints
from p2pgrid.grid.models.line_limits import EXACT_RATINGS
from p2pgrid.market.building import Problem
from p2pgrid.monitor import log, step
from p2pgrid.solvers.program import Limits, Program, Solution
from p2pgrid.solvers.reductions.condensed import MOST_CHOICES, NotCondensed, solve_condensed
from p2pgrid.solvers.reductions.lazy_limits import Candidates, LazyLimits
from p2pgrid.solvers.solve import DEFAULT, WORTH_REDUCING, Solved, convex_start, solve
from p2pgrid.solvers.tie_breaking import TieBreaks

# With more flexible assets than this, the grid's own sparse equations are the quicker way.
CHOICES_PER_BUS = 0.5


@dataclass(frozen=True)
class Route:
    solver: str
    limits: Limits
    # Whether to try solving in the flexible assets alone.
    condenses: bool
    # The constraints that are left out until they are reached, and which of them have been so
    # far, in this horizon or an earlier one.
    candidates: Candidates
    lazy: LazyLimits

    @classmethod
    def of(cls, problem: Problem, solver: str, limits: Limits, lazy: LazyLimits) -> Route:
        program = problem.program
        places = problem.places
        is_large = len(program.cost) >= WORTH_REDUCING
        is_long_and_convex = is_large and len(problem.horizon) > 1 and program.is_convex

        # Leaving limits out may cost a second solve. That pays over many periods, and under `ac`,
        # where a convex start shows which ratings are near. There the voltage bands stay in, as
        # they keep a local solver away from voltages near zero.
        rows = np.hstack([places.constraint(name)[1] for name in ("rating", *EXACT_RATINGS)])
        columns = np.hstack([places.variable(name)[1] for name in ("voltage", "flow")])
        kinds = problem.horizon.timeline.asset_types.values()
        implied = places.rows(*(name for kind in kinds for name in kind.implied))
        if is_long_and_convex:
            candidates = Candidates(rows, columns, implied)
        elif is_large and not program.is_convex:
            candidates = Candidates(rows, columns[:, :0], implied[:0])
        else:
            candidates = Candidates(rows[:, :0], columns[:, :0], implied[:0])

        takes_default_solver = solver in ("auto", DEFAULT) and limits.iterations is None
        condenses = is_long_and_convex and takes_default_solver and _has_few_choices(problem)
        route = cls(solver, limits, condenses, candidates, lazy)
        log("route: %s", route)
        return route

    def __str__(self) -> str:
        parts = ["condensed" if self.condenses else "sparse", f"solver {self.solver}"]
        if self.candidates.limit_count:
            parts.append(f"{self.candidates.limit_count} grid limits left out until reached")
        return ", ".join(parts)

    def solve(self, program: Program, guess: Solved | None = None, **options: Any) -> Solved:
        """The problem's program, or the same with another cost. The rest is as in `solve.solve`."""
        if guess is not None and not program.is_convex:
            program = replace(program, start=guess.solution.x)
        elif self.candidates.limit_count and not program.is_convex:
            program = replace(program, start=convex_start(program))
        solve_once = partial(solve, solver=self.solver, limits=self.limits, guess=guess, **options)
        return self.lazy.solve(program, self.candidates, solve_once)

    def condensed(self, program: Program, curves: Ints, ties: TieBreaks | None) -> Solution | None:
        """The optimum with its ties broken, if condensing is on the route and does apply."""
        if not self.condenses:
            return None

        def solve_once(with_some_limits: Program) -> Solved:
            return Solved(solve_condensed(with_some_limits, curves, ties), DEFAULT)

        try:
            with step("solving in the flexible assets alone"):
                return self.lazy.solve(program, self.candidates, solve_once).solution
        except NotCondensed as reason:
            log("falling back to the sparse route, as %s", reason)
            return None


def _has_few_choices(problem: Problem) -> bool:
    program = problem.program
    outputs = problem.places.columns("output", "reactive")
    per_period = (program.low[outputs] < program.high[outputs]).sum() / len(problem.horizon)
    buses = sum(len(operator.grid.buses) for operator in problem.horizon.market.operators)
    return bool(per_period < min(MOST_CHOICES, CHOICES_PER_BUS * buses))
