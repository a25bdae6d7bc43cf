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
from p2pgrid.clearing.optimum import Optimum, find_optimum
from p2pgrid.clearing.reading import read_equilibrium
from p2pgrid.errors import InputError, listing
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.market.building import SUPERVISOR, Problem, ProblemBuilder, with_sizes
from p2pgrid.market.extensions import Extensions, fixed_as_bounds
from p2pgrid.market.forms import choose_form
from p2pgrid.market.models import WholeModel
from p2pgrid.monitor import step
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.results.part import Log
from p2pgrid.solvers.compiling.compile import compile_model
from p2pgrid.solvers.compiling.places import Places
from p2pgrid.solvers.program import Limits
from p2pgrid.solvers.reductions.lazy_limits import LazyLimits

VOLUME_TOLERANCE = 1e-8


class Central:
    """Solves a case's horizons.

    If the matrix A is not in the model, a horizon is solved once for all policies: with
    `remembers`, even after other horizons. With `any_optimum`, ties are not broken.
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
        any_optimum: bool = False,
    ) -> None:
        self.form_name = form
        self.solver = solver
        self.options = (form, solver, any_optimum)
        self.builder = ProblemBuilder(choose_form(form, market))
        self.limits = limits or Limits()
        self.remembers = remembers
        self.any_optimum = any_optimum
        self._lazy = LazyLimits()
        self._last_optimum: dict[tuple[int, bytes], Optimum] = {}
        self._solved: dict[tuple[int, bytes], tuple[Equilibrium, Log]] = {}

    def find(self, horizon: Horizon, allocations: Allocations) -> tuple[Equilibrium, Log]:
        key = horizon.number, horizon.start_state.tobytes()
        if key not in self._solved or self.builder.form.has_allocation:
            with step("building the model"):
                problem = self.builder.build(horizon, allocations)
            with explained(horizon):
                optimum = find_optimum(
                    problem,
                    self.solver,
                    self.limits,
                    any_optimum=self.any_optimum,
                    lazy=self._lazy,
                    earlier=self._last_optimum.get(key),
                )
            self._last_optimum = {key: optimum} if allocations.needs_volumes else {}
            if not self.remembers:
                self._solved.clear()
            equilibrium = read_equilibrium(problem, optimum.solution)
            self._solved[key] = equilibrium, _log(optimum, self.form_name)
        return self._solved[key]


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
        return self._solved

    @cached_property
    def _solved(self) -> tuple[Equilibrium, Log]:
        whole = self.whole
        added = self.added
        model = self.whole.model
        original = model._p2pgrid
        # Unless more than bounds have changed, the model is compiled only once.
        if original.compiled is None or added.changes_algebra:
            with fixed_as_bounds(model, added):
                compiled = compile_model(model, model.total_cost.expr)
            places = Places.of(whole.handles, compiled)
            original.compiled = None if added.changes_algebra else (compiled, places)
        else:
            compiled, places = original.compiled
        row_hours = np.ones(len(compiled.constraints))
        for block, hours in zip(whole.periods, whole.horizon.hours, strict=True):
            if hours != 1:
                rows = block.component_data_objects(Constraint, active=True)
                row_hours[[compiled.row[id(row)] for row in rows]] = hours
        party = np.full(len(compiled.variables), SUPERVISOR)
        program = compiled.with_current_bounds()
        problem = Problem(whole.horizon, whole.form, program, places, row_hours, party)
        with explained(whole.horizon, added.names):
            optimum = find_optimum(with_sizes(problem), self.solver, self.limits)
        compiled.store(model, optimum.solution)

        added_rows = [compiled.row[id(constraint)] for constraint in added.constraints]
        equilibrium = read_equilibrium(problem, optimum.solution, added_rows)
        if added.touches_trading:
            # A user's constraint parts the trade prices from the agents' own.
            prices = whole.form.trade_prices(places, optimum.solution.duals / row_hours)
            equilibrium = replace(equilibrium, trade_price=prices, has_fixed_trades=True)
        notes = [f"The model includes your own {listing(added.names)}."] if added.names else []
        log = _log(optimum, whole.form_name)
        return equilibrium, replace(
            log,
            notes=notes + log.notes,
            constrained=sorted(added.agents),
            has_constrained_grids=added.touches_grids,
        )


def _log(optimum: Optimum, form: str) -> Log:
    facts = {"solver": optimum.solver, "form": form, "repaired": bool(optimum.repaired)}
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
