"""Clearing a case over time centrally, from the case or from a model that a user holds."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from p2pgrid.case.case import Case, market_of, timeline_of
from p2pgrid.clearing.periods.horizon import Mechanism, centrally, clear_horizon, solved
from p2pgrid.clearing.periods.problem import Problem
from p2pgrid.clearing.periods.run import run_horizons
from p2pgrid.clearing.reading import Places, store_solution
from p2pgrid.clearing.volume import TOLERANCE
from p2pgrid.errors import ClearingError, listing
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.market.build import typical_sizes
from p2pgrid.market.extensions import Extensions
from p2pgrid.market.periods import BuiltPeriods
from p2pgrid.results.bills import bills
from p2pgrid.results.schedule import Schedule
from p2pgrid.solvers.compile import compile_model
from p2pgrid.solvers.program import Limits


def clear_periods(
    case: Case, mechanism: Mechanism, tolerance: float = TOLERANCE, **keeping: Any
) -> Schedule:
    """`keeping` holds the options of `run_horizons`."""
    shared = Allocation(market_of(case))
    return run_horizons(
        case, lambda horizon: clear_horizon(horizon, mechanism, shared, tolerance), **keeping
    )


def with_bills(result: Schedule, **keeping: Any) -> Schedule:
    """Each member's cost alone takes a second clearing, under the goal `individual`."""
    own, started = market_of(result.case).collective, time.perf_counter()
    if own is None:
        return result
    alone: Schedule | None = result
    if set(own.goals) != {"individual"}:
        settings, alone = result.case.settings, None
        apart = replace(own.settings, goal="individual", goals=())
        case = replace(result.case, settings=replace(settings, collective=apart))
        timeline = timeline_of(case)
        assert timeline is not None
        with suppress(ClearingError):
            # Without a grid or a state to carry on, all optima cost each member the same.
            is_apart = not timeline.market.operators and not timeline.has_memory.any()
            mechanism = centrally(timeline, "compact", "auto", Limits(), any_optimum=is_apart)
            alone = clear_periods(case, mechanism, **keeping | {"trades": False})
        if alone is None:
            result.notes += ("The members could not clear alone, so their savings are left empty.",)
    result.bills = bills(result, alone)
    result.seconds += time.perf_counter() - started
    return result


def clear_model(built: BuiltPeriods, added: Extensions, solver: str, limits: Limits) -> Schedule:
    started, horizon, (*periods, links) = time.perf_counter(), built.horizon, built.handles
    sizes = [
        pair for own in zip(horizon.markets, periods, strict=True) for pair in typical_sizes(*own)
    ]
    compiled = compile_model(built.model, built.model.total_cost.expr, sizes)
    row_hours = np.ones(len(compiled.constraints))
    for block, length in zip(built.model.period.values(), horizon.hours, strict=True):
        rows = (compiled.row.get(id(item)) for item in block.component_data_objects())
        row_hours[[row for row in rows if row is not None]] = length
    places = [Places.of(handles, compiled) for handles in periods]
    problem = Problem(
        horizon, compiled.program, built.tradings, places, Places.of(links, compiled), row_hours,
        np.zeros(0, dtype=np.int64),
    )  # fmt: skip
    answer = solved(problem, solver, limits, added.names)
    store_solution(built.model, compiled, answer.solution)
    answer = replace(
        answer,
        facts=answer.facts | {"form": built.form},
        notes=[f"The model includes your own {listing(added.names)}."] * bool(added.names)
        + answer.notes,
        added_rows=[compiled.row[id(constraint)] for constraint in added.constraints],
        has_own_trades=added.touches_trading,
    )
    part = clear_horizon(horizon, lambda *_: answer, Allocation(horizon.timeline.market))
    result = Schedule.of(built.case, [part], added.agents)
    result.verify()
    result.seconds = time.perf_counter() - started
    return with_bills(result)
