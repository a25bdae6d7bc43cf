"""What a collective's members would pay alone, which takes a second clearing."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.case.case import timeline_of
from p2pgrid.clearing.central import Central
from p2pgrid.clearing.driver import RunOptions, run
from p2pgrid.errors import ClearingError
from p2pgrid.results.bills import bills, total_costs
from p2pgrid.results.result import Result


def with_bills(result: Result, options: RunOptions) -> Result:
    timeline, started = timeline_of(result.case), time.perf_counter()
    if timeline.market.supplier is None:
        return result
    try:
        cost_alone = _cost_alone(result, options)
    except ClearingError:
        cost_alone = np.full(len(timeline.market.agents), np.nan)
        result.notes += ("The members could not clear alone, so their savings are left empty.",)
    result.bills = bills(timeline, result._books, cost_alone)
    result.seconds += time.perf_counter() - started
    return result


def _cost_alone(result: Result, options: RunOptions) -> Floats:
    settings, collective = result.case.settings, timeline_of(result.case).market.collective
    assert collective is not None and settings.collective is not None
    if not any(goal.allows_sharing for goal in collective.goals):
        return total_costs(result._books)
    apart = replace(settings.collective, goal="individual", goals=())
    case = replace(result.case, settings=replace(settings, collective=apart))
    timeline = timeline_of(case)
    # Without a grid or a state to carry on, all optima cost each member the same.
    any_optimum = not timeline.market.operators and not timeline.has_memory
    mechanism = Central(timeline.market, any_optimum=any_optimum)
    return total_costs(run(case, mechanism, replace(options, trades=False))._books)
