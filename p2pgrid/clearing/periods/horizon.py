"""Clearing one horizon."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.timeline import Horizon, Timeline
from p2pgrid.clearing.failures import explained_horizon
from p2pgrid.clearing.optimum import find_optimum
from p2pgrid.clearing.periods.books import equilibria, outcome, storage_columns
from p2pgrid.clearing.periods.problem import Problem, Problems
from p2pgrid.clearing.volume import TOLERANCE, at_fixed_point
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.market.netting import least_trades
from p2pgrid.results.collective import settle_collective
from p2pgrid.results.periods import Part, stacked, with_periods
from p2pgrid.results.remarks import remarks
from p2pgrid.results.settlement import Books, settle
from p2pgrid.results.verification import Tolerance
from p2pgrid.solvers.program import Limits, Solution


@dataclass(frozen=True)
class Answer:
    """A horizon's solution, by whatever mechanism."""

    problem: Problem
    solution: Solution
    facts: dict[str, Any]
    notes: list[str]
    tolerance: Tolerance = field(default_factory=Tolerance)
    history: pd.DataFrame | None = None
    added_rows: Sequence[int] = ()  # a user's own constraints
    has_own_trades: bool = False  # and whether they act on trades


Mechanism = Callable[[Horizon, Sequence[Allocation]], Answer]


def solved(
    problem: Problem,
    solver: str,
    limits: Limits,
    added: Sequence[str] = (),
    *,
    any_optimum: bool = False,
) -> Answer:
    timeline = problem.horizon.timeline
    with explained_horizon(problem, added):
        optimum = find_optimum(
            timeline.market, problem.program, [*problem.places, problem.links], solver, limits,
            storage=timeline.storage, any_optimum=any_optimum,
        )  # fmt: skip
    facts = {"method": "central", "solver": optimum.solver, "repaired": optimum.is_repaired}
    return Answer(problem, optimum.solution, facts, optimum.notes)


def centrally(
    timeline: Timeline,
    form: str,
    solver: str,
    limits: Limits,
    *,
    remember: bool = False,
    any_optimum: bool = False,
) -> Mechanism:
    """If A cannot move the dispatch, a horizon is solved once; to `remember` keeps them all."""
    problems, market = Problems(timeline, form), timeline.market
    known: dict[int, Answer] = {}

    def mechanism(horizon: Horizon, allocations: Sequence[Allocation]) -> Answer:
        if horizon.number not in known or form != "compact" or not market.is_frictionless:
            if not remember:
                known.clear()
            answer = solved(
                problems.pose(horizon, allocations), solver, limits, any_optimum=any_optimum
            )
            known[horizon.number] = replace(answer, facts=answer.facts | {"form": form})
        return known[horizon.number]

    return mechanism


def clear_horizon(
    horizon: Horizon, mechanism: Mechanism, shared: Allocation, tolerance: float = TOLERANCE
) -> Part:
    """`shared` is the matrix A of every period, unless a policy looks at the assets or trades."""
    market = horizon.timeline.market

    def clearing(allocations: Sequence[Allocation]) -> tuple[Part, Floats, Floats]:
        answer = mechanism(horizon, allocations)
        books, notes = _books(horizon, answer, allocations)
        books["storage"] = storage_columns(answer.problem, answer.solution)
        part = Part(
            with_periods(horizon, books), answer.facts, answer.notes + notes, answer.tolerance,
            answer.history,
        )  # fmt: skip
        volumes = books["trades"]["p_mw"].reshape(len(horizon), -1)
        if market.collective is not None:  # imports and exports use the grid too
            net = books["agents"]["p_mw"] - books["agents"]["allocated_loss_mw"]
            volumes = net.reshape(len(horizon), -1)[:, market.graph.trades.agent]
        return part, volumes, books["lines"]["loss_mw"].reshape(len(horizon), -1)

    first = (
        [Allocation(own) for own in horizon.markets] if shared.varies else [shared] * len(horizon)
    )
    _, part, facts, notes = at_fixed_point(first, clearing, tolerance)
    unsettled = notes if facts.get("volume_converged") is False else []
    return replace(part, facts=part.facts | facts, notes=part.notes + unsettled)


def _books(
    horizon: Horizon, answer: Answer, allocations: Sequence[Allocation]
) -> tuple[Books, list[str]]:
    problem, solution = answer.problem, answer.solution
    if horizon.timeline.market.collective is not None:
        found = outcome(problem, solution, allocations, answer.added_rows)
        return settle_collective(horizon, found), []
    periods: list[Books] = []
    notes: list[str] = []
    found_in = equilibria(problem, solution, answer.added_rows, answer.has_own_trades)
    for market, allocation, each in zip(horizon.markets, allocations, found_in, strict=True):
        if answer.history is not None and each.trade is not None:
            agreed = (each.trade - each.trade[market.graph.trades.reverse]) / 2
            each = replace(each, trade=least_trades(market.graph, np.asarray(agreed)))
        periods.append(settle(market, allocation, each))
        notes += remarks(market, periods[-1])
    return stacked(periods), notes
