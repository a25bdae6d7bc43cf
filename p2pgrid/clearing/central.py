"""Clearing a market by solving problem (5) in one piece."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from pyomo.core import Block

from p2pgrid.allocation.matrix import Allocation
from p2pgrid.case.case import Case, market_of
from p2pgrid.clearing.failures import explained
from p2pgrid.clearing.optimum import find_optimum
from p2pgrid.clearing.reading import Places, limit_prices, read_equilibrium, store_solution
from p2pgrid.errors import InputError, listing
from p2pgrid.io.load import load
from p2pgrid.model.build import Built, build_model, typical_sizes
from p2pgrid.model.extensions import Extensions, hand_out, take_back
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.results.remarks import remarks
from p2pgrid.results.result import Result
from p2pgrid.results.settlement import settle
from p2pgrid.solvers.compile import compile_model
from p2pgrid.solvers.program import Limits


def build(
    case: Any,
    *,
    form: str = "compact",
    policy: str | None = None,
    losses: str | None = None,
    grid_model: str | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Any:
    """The market as a Pyomo model, to read or to extend; `clear(model)` solves it.

    `form` is "compact", "per_agent" (a variable for every trade) or "literal" ((5) as printed).
    """
    case = load(case).with_settings(settings, policy=policy, losses=losses, grid_model=grid_model)
    return hand_out(build_model(case, form))


def clear(
    case: Any,
    *,
    policy: str | None = None,
    losses: str | None = None,
    grid_model: str | None = None,
    settings: Mapping[str, Any] | None = None,
    solver: str = "auto",
    form: str | None = None,
    time_limit: float | None = None,
    max_iterations: int | None = None,
) -> Result:
    """Find the equilibrium, and verify it.

    `case` is anything that `load` takes, or a model from `build`. `policy`, `losses`,
    `grid_model` and `settings` are as in `Case.with_settings`. The two limits apply to the
    solver; reaching one raises SolverError.
    """
    limits = solver_limits(time_limit, max_iterations)
    if isinstance(case, Block):
        if any(option is not None for option in (policy, losses, grid_model, settings, form)):
            raise InputError(
                "a built model's settings and form are fixed. Give them to p2pgrid.build."
            )
        started = time.perf_counter()
        built, extensions = take_back(case)
    else:
        case = load(case).with_settings(
            settings, policy=policy, losses=losses, grid_model=grid_model
        )
        started = time.perf_counter()
        built, extensions = build_model(case, form or "compact"), None
    solved = solve_model(built, solver, limits, extensions)
    return solved.result(built.case, built.trading.allocation, started)


def solver_limits(seconds: float | None, iterations: int | None) -> Limits:
    if seconds is not None and not (isinstance(seconds, Real) and 0 <= seconds < math.inf):
        raise InputError(f"the time limit must be a number of seconds, not {seconds!r}.")
    if iterations is not None and not (
        isinstance(iterations, Integral) and 0 <= iterations < 2**31
    ):
        raise InputError(f"the iteration limit must be a whole number, not {iterations!r}.")
    return Limits(seconds, iterations)


@dataclass(frozen=True)
class Solved:
    equilibrium: Equilibrium
    run: dict[str, Any]
    notes: list[str]
    constrained: set[str]

    def result(self, case: Case, allocation: Allocation, started: float) -> Result:
        market = market_of(case)
        books = settle(market, allocation, self.equilibrium)
        result = Result(
            case,
            allocation,
            books,
            self.run | {"seconds": 0.0},
            notes=[*self.notes, *remarks(market, books)],
            constrained=self.constrained,
        )
        result.verify()
        result.seconds = time.perf_counter() - started
        return result


def solve_model(
    built: Built, solver: str, limits: Limits, extensions: Extensions | None = None
) -> Solved:
    """`extensions` is given for a model that a user holds."""
    market, added = built.trading.market, extensions or Extensions()
    compiled = compile_model(
        built.model, built.model.total_cost.expr, typical_sizes(market, built.handles)
    )
    places = Places.of(built.handles, compiled)
    notes = [f"The model includes your own {listing(added.names)}."] if added.names else []
    with explained(market, added.names):
        optimum = find_optimum(market, compiled.program, [places], solver, limits)
    solution = optimum.solution
    if extensions is not None:
        store_solution(built.model, compiled, solution)
    own_rows = [compiled.row[id(constraint)] for constraint in added.constraints]
    prices = limit_prices(compiled.program, solution, [places], own_rows)
    found = read_equilibrium(
        market, built.trading, places, solution, prices, raw_trade_prices=added.touches_trading
    )
    run = {"method": "central", "solver": optimum.solver, "form": built.form}
    return Solved(
        found, run | {"repaired": optimum.is_repaired}, notes + optimum.notes, added.agents
    )
