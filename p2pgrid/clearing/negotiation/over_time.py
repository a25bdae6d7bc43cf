"""Negotiating a case over time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from p2pgrid.case.case import Case, timeline_of
from p2pgrid.case.market import Market
from p2pgrid.case.timeline import Horizon
from p2pgrid.clearing.failures import explained_horizon
from p2pgrid.clearing.negotiation.linked import HorizonTalks
from p2pgrid.clearing.negotiation.options import Options
from p2pgrid.clearing.negotiation.rounds import Round
from p2pgrid.clearing.periods.books import no_storage
from p2pgrid.clearing.periods.central import clear_periods, with_bills
from p2pgrid.clearing.periods.horizon import Answer
from p2pgrid.clearing.periods.problem import Problems
from p2pgrid.clearing.periods.run import run_horizons
from p2pgrid.clearing.volume import NEGOTIATED_TOLERANCE
from p2pgrid.errors import InputError
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.results.periods import Part, with_periods
from p2pgrid.results.result import Result
from p2pgrid.results.schedule import Schedule


def period_by_period(
    case: Case, negotiate: Callable[[Market, Result | None], Result], **keeping: Any
) -> Schedule:
    """Where nothing links the periods, each is a negotiation that starts from the last one's."""
    last: list[Result] = []

    def clear(horizon: Horizon) -> Part:
        last[:] = [negotiate(horizon.markets[0], last[0] if last else None)]
        own = last[0]
        books = with_periods(horizon, own._books | {"storage": no_storage()})
        notes = list(own.notes[len(case.notes) :])
        return Part(books, own._run, notes, own._tolerance, own.history)

    return run_horizons(case, clear, **keeping)


def horizon_by_horizon(
    case: Case, options: Options, callback: Callable[[Round], Any] | None, /, **keeping: Any
) -> Schedule:
    if options.stop != "auto" or options.is_unreliable or options.sign_limits:
        raise InputError(
            "stop, message_loss, max_delay and sign_limits are for periods that nothing links. "
            "Leave them out with storage, ramps, daily budgets or a collective."
        )
    timeline = timeline_of(case)
    assert timeline is not None
    problems = Problems(timeline, "per_agent")
    progress = keeping["progress"] if len(timeline.spans) == 1 else False

    def mechanism(horizon: Horizon, allocations: Sequence[Allocation]) -> Answer:
        problem = problems.pose(horizon, allocations)
        with explained_horizon(problem):
            return HorizonTalks(problem, options).run(callback, progress)

    return with_bills(clear_periods(case, mechanism, NEGOTIATED_TOLERANCE, **keeping), **keeping)
