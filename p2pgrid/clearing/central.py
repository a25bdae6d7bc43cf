"""The central mechanism: problem (5), solved in one piece."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from numbers import Integral, Real

import numpy as np
from pyomo.core import Constraint

from p2pgrid.case.market import Market
from p2pgrid.case.timeline import Horizon
from p2pgrid.clearing.failures import explained
from p2pgrid.clearing.optimum import Optimum, Ties, WarmStart, find_optimum
from p2pgrid.clearing.reading import read_equilibrium
from p2pgrid.clearing.route import Route
from p2pgrid.errors import InputError, listing
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.market.building import SUPERVISOR, Problem, ProblemBuilder, with_sizes
from p2pgrid.market.extensions import Extensions, fixed_as_bounds
from p2pgrid.market.forms import choose_form
from p2pgrid.market.models import WholeModel
from p2pgrid.monitor import step
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.results.part import Log
from p2pgrid.solvers.compiling.compile import Compiled, compile_model
from p2pgrid.solvers.compiling.places import Places
from p2pgrid.solvers.program import Limits
from p2pgrid.solvers.reductions.lazy_limits import LazyLimits

VOLUME_TOLERANCE = 1e-8


class Central:
    """Solves a case's horizons.

    Without fees the matrix A is not in the model, so one solve of a horizon serves every policy.
    The last horizon's answer is kept for that, and with `remembers` so are all earlier ones.
    """

    volume_tolerance = VOLUME_TOLERANCE

    def __init__(
        self,
        market: Market,
        form: str = "compact",
        solver: str = "auto",
        limits: Limits | None = None,
        *,
        remembers: bool = False,
        ties: Ties = "all",
    ) -> None:
        self.form_name = form
        self.solver = solver
        self.limits = limits or Limits()
        self.remembers = remembers
        self.ties = ties
        self.options = form, solver, ties
        self.builder = ProblemBuilder(choose_form(form, market))
        self._lazy = LazyLimits()
        # Both are by a horizon's number and the state from which it starts.
        self._answers: dict[tuple[int, bytes], tuple[Equilibrium, Log]] = {}
        self._warm_starts: dict[tuple[int, bytes], WarmStart | None] = {}

    def find(self, horizon: Horizon, allocations: Allocations) -> tuple[Equilibrium, Log]:
        key = horizon.number, horizon.start_state.tobytes()
        if key in self._answers and not self.builder.form.has_allocation:
            return self._answers[key]

        with step("building the model"):
            problem = self.builder.build(horizon, allocations)
        route = Route.of(problem, self.solver, self.limits, self._lazy)
        with explained(horizon):
            optimum = find_optimum(problem, route, self.ties, self._warm_starts.get(key))
        # A policy that follows the trades asks for the same horizon again, under a similar A.
        self._warm_starts = {key: optimum.warm_start} if allocations.needs_volumes else {}

        if not self.remembers:
            self._answers.clear()
        equilibrium = read_equilibrium(problem, optimum.solution)
        self._answers[key] = equilibrium, _log(optimum, self.form_name)
        return self._answers[key]


class OwnModel:
    """Solves the model that a user holds, with whatever they added to it."""

    volume_tolerance = VOLUME_TOLERANCE
    options = None

    def __init__(self, whole: WholeModel, added: Extensions, solver: str, limits: Limits) -> None:
        self.whole = whole
        self.added = added
        self.solver = solver
        self.limits = limits

    def find(self, horizon: Horizon, allocations: Allocations) -> tuple[Equilibrium, Log]:
        """The model holds its own horizon and matrix A, so one solve answers every call."""
        return self._answer

    @cached_property
    def _answer(self) -> tuple[Equilibrium, Log]:
        whole = self.whole
        added = self.added
        compiled, places = self._compiled()
        problem = self._problem(compiled, places)
        route = Route.of(problem, self.solver, self.limits, LazyLimits())
        with explained(whole.horizon, added.names):
            optimum = find_optimum(problem, route)
        compiled.store(whole.model, optimum.solution)

        added_rows = [compiled.row[id(constraint)] for constraint in added.constraints]
        equilibrium = read_equilibrium(problem, optimum.solution, added_rows)
        if added.touches_trading:
            # A user's constraint parts the trade prices from the agents' own.
            prices = whole.form.trade_prices(places, optimum.solution.duals / problem.row_hours)
            equilibrium = replace(equilibrium, trade_price=prices, has_fixed_trades=True)

        notes = [f"The model includes your own {listing(added.names)}."] if added.names else []
        log = _log(optimum, whole.form_name)
        return equilibrium, replace(
            log,
            notes=notes + log.notes,
            constrained=sorted(added.agents),
            has_constrained_grids=added.touches_grids,
        )

    def _compiled(self) -> tuple[Compiled, Places]:
        """As long as the user changes only bounds, the model is compiled once."""
        model = self.whole.model
        original = model._p2pgrid
        if original.compiled is not None and not self.added.changes_algebra:
            return original.compiled
        with fixed_as_bounds(model, self.added):
            compiled = compile_model(model, model.total_cost.expr)
        places = Places.of(self.whole.handles, compiled)
        original.compiled = None if self.added.changes_algebra else (compiled, places)
        return compiled, places

    def _problem(self, compiled: Compiled, places: Places) -> Problem:
        whole = self.whole
        row_hours = np.ones(len(compiled.constraints))
        for block, hours in zip(whole.periods, whole.horizon.hours, strict=True):
            if hours != 1:
                rows = block.component_data_objects(Constraint, active=True)
                row_hours[[compiled.row[id(row)] for row in rows]] = hours
        party = np.full(len(compiled.variables), SUPERVISOR)
        program = compiled.with_current_bounds()
        return with_sizes(Problem(whole.horizon, whole.form, program, places, row_hours, party))


def _log(optimum: Optimum, form: str) -> Log:
    facts = {"solver": optimum.solver, "form": form, "repaired": bool(optimum.burnt_in)}
    return Log({"method": "central", **facts}, optimum.notes)


def solver_limits(seconds: float | None, iterations: int | None) -> Limits:
    if seconds is not None and not (isinstance(seconds, Real) and 0 <= seconds < math.inf):
        raise InputError(f"the time limit must be a number of seconds, not {seconds!r}.")
    if iterations is not None and not (
        isinstance(iterations, Integral) and 0 <= iterations < 2**31
    ):
        raise InputError(f"the iteration limit must be a whole number, not {iterations!r}.")
    # Ipopt refuses numpy's numbers.
    return Limits(
        None if seconds is None else float(seconds), None if iterations is None else int(iterations)
    )
