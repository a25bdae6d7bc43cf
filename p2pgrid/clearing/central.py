"""Clearing a market by solving problem (5) in one piece."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from pyomo.core import Block

from p2pgrid.arrays import Floats
from p2pgrid.case.case import Case, market_of, timeline_of
from p2pgrid.case.market import Market
from p2pgrid.clearing.failures import explained
from p2pgrid.clearing.optimum import find_optimum
from p2pgrid.clearing.periods.central import clear_model, clear_periods, with_bills
from p2pgrid.clearing.periods.horizon import centrally
from p2pgrid.clearing.reading import Places, limit_prices, read_equilibrium, store_solution
from p2pgrid.clearing.template import template_for
from p2pgrid.clearing.volume import at_fixed_point
from p2pgrid.errors import InputError, listing
from p2pgrid.io.load import load
from p2pgrid.jobs.workers import open_pool
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.market.build import Built, build_model, typical_sizes
from p2pgrid.market.extensions import Extensions, hand_out, take_back
from p2pgrid.market.periods import BuiltPeriods, build_periods
from p2pgrid.market.trading import Trading
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.results.remarks import remarks
from p2pgrid.results.result import Result
from p2pgrid.results.settlement import settle, trade_volumes
from p2pgrid.solvers.compile import compile_model, with_current_bounds
from p2pgrid.solvers.program import Limits, Program, Solution


def build(
    case: Any,
    *,
    form: str = "compact",
    policy: Any = None,
    losses: str | None = None,
    grid_model: str | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Any:
    """The market as a Pyomo model, to read or to extend; `clear(model)` solves it.

    `form` is "compact", "per_agent" (a variable for every trade) or "literal" ((5) as printed).
    """
    case = load(case).with_settings(settings, policy=policy, losses=losses, grid_model=grid_model)
    market, timeline = market_of(case), timeline_of(case)
    if Allocation(market).needs_volumes and not (form == "compact" and market.is_frictionless):
        raise InputError(
            "with fees or single trades, the policy 'volume' is a series of models, not one. "
            "Clear the case itself, or pass a result's allocation_matrix() as the policy."
        )
    return hand_out(build_periods(case, timeline, form) if timeline else build_model(case, form))


def clear(
    case: Any,
    *,
    policy: Any = None,
    losses: str | None = None,
    grid_model: str | None = None,
    settings: Mapping[str, Any] | None = None,
    solver: str = "auto",
    form: str | None = None,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    trades: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    workers: Any = None,
) -> Result:
    """Find the equilibrium, and verify it.

    `case` is anything that `load` takes, or a model from `build`. `policy`, `losses`,
    `grid_model` and `settings` are as in `Case.with_settings`. The two limits apply to the
    solver; reaching one raises SolverError.

    `trades` says whether to save the table of trades, and over time whether to keep it at all; by
    default, unless it is very long. A run with the same `checkpoint` folder goes on where an
    interrupted one stopped. `workers` spreads independent horizons over Dask workers: a number to
    start, a scheduler's address or a client.
    """
    limits = solver_limits(time_limit, max_iterations)
    if isinstance(case, Block):
        if any(option is not None for option in (policy, losses, grid_model, settings, form)):
            raise InputError(
                "a built model's settings and form are fixed. Give them to p2pgrid.build."
            )
        started = time.perf_counter()
        built, extensions = take_back(case)
        if isinstance(built, BuiltPeriods):
            return clear_model(built, extensions, solver, limits)
        solved = _solve_model(built, solver, limits, extensions)
        return cleared(built.case, lambda _: solved, started, trades)
    case = load(case).with_settings(settings, policy=policy, losses=losses, grid_model=grid_model)
    if timeline := timeline_of(case):
        keeping: dict[str, Any] = {
            "trades": trades,
            "checkpoint": checkpoint,
            "progress": progress,
            "options": (solver, form),
        }
        mechanism = centrally(timeline, form or "compact", solver, limits)
        with open_pool(workers) as keeping["pool"]:
            return with_bills(clear_periods(case, mechanism, **keeping), **keeping)
    if workers is not None:
        raise InputError("a single period is cleared in one process. Leave out the workers.")
    return cleared(
        case, solving(case, form or "compact", solver, limits), time.perf_counter(), trades
    )


def solving(case: Case, form: str, solver: str, limits: Limits) -> Callable[[Allocation], Solved]:
    """Solves the case under any allocation; just once, if the model does not depend on that."""
    kept: list[Solved] = []

    def solve(allocation: Allocation) -> Solved:
        if not kept or form != "compact" or not market_of(case).is_frictionless:
            kept[:] = [_solve_case(market_of(case), form, allocation, solver, limits)]
        return kept[0]

    return solve


def cleared(
    case: Case, solve: Callable[[Allocation], Solved], started: float, trades: bool | None = True
) -> Result:
    market = market_of(case)

    def clearing(allocations: Sequence[Allocation]) -> tuple[Solved, Floats, Floats]:
        [allocation] = allocations
        solved = solve(allocation)
        found = solved.equilibrium
        volumes = (
            trade_volumes(market, allocation, found) if allocation.needs_volumes else np.zeros(0)
        )
        return solved, volumes[None], found.loss[None]

    [allocation], solved, facts, notes = at_fixed_point([Allocation(market)], clearing)
    books = settle(market, allocation, solved.equilibrium)
    result = Result(
        case,
        allocation,
        books,
        solved.run | facts | {"seconds": 0.0},
        notes=[*solved.notes, *notes, *remarks(market, books)],
        constrained=solved.constrained,
    )
    result._choose_trades(trades)
    result.verify()
    result.seconds = time.perf_counter() - started
    return result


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


def _solve_case(
    market: Market, form: str, allocation: Allocation, solver: str, limits: Limits
) -> Solved:
    template = template_for(market, form, allocation)
    return _solve(template.trading, template.single(market), template.places, form, solver, limits)[
        0
    ]


def _solve_model(built: Built, solver: str, limits: Limits, added: Extensions) -> Solved:
    """A model that a user holds. Unless they added to it, it is compiled only once."""
    original = built.model._p2pgrid
    if original.compiled is not None and not added.changes_algebra:
        compiled, places = original.compiled
    else:
        sizes = typical_sizes(built.trading.market, built.handles)
        compiled = compile_model(built.model, built.model.total_cost.expr, sizes)
        places = Places.of(built.handles, compiled)
        original.compiled = None if added.changes_algebra else (compiled, places)
    rows = [compiled.row[id(constraint)] for constraint in added.constraints]
    solved, solution = _solve(
        built.trading,
        with_current_bounds(compiled),
        places,
        built.form,
        solver,
        limits,
        added,
        rows,
    )
    store_solution(built.model, compiled, solution)
    return solved


def _solve(
    trading: Trading,
    program: Program,
    places: Places,
    form: str,
    solver: str,
    limits: Limits,
    added: Extensions | None = None,
    own_rows: Sequence[int] = (),
) -> tuple[Solved, Solution]:
    market, added = trading.market, added or Extensions()
    notes = [f"The model includes your own {listing(added.names)}."] if added.names else []
    with explained(market, added.names):
        optimum = find_optimum(market, program, [places], solver, limits)
    solution = optimum.solution
    prices = limit_prices(program, solution, [places], own_rows)
    found = read_equilibrium(
        market, trading, places, solution, prices, raw_trade_prices=added.touches_trading
    )
    run = {
        "method": "central",
        "solver": optimum.solver,
        "form": form,
        "repaired": optimum.is_repaired,
    }
    return Solved(found, run, notes + optimum.notes, added.agents), solution
