"""What a supplier's customers would pay alone, which takes another clearing."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from p2pgrid.case.case import Case, contents_of, market_of, revised, timeline_of
from p2pgrid.case.settings import ChargeSettings, CollectiveSettings, MarketSettings
from p2pgrid.clearing.central import Central
from p2pgrid.clearing.driver import RunOptions, each_horizon
from p2pgrid.errors import ClearingError
from p2pgrid.monitor import OutOfTime
from p2pgrid.results.bills import Costs, bills
from p2pgrid.results.result import Result, record_of
from p2pgrid.results.stretches import stretches


def with_bills(result: Result, options: RunOptions) -> Result:
    timeline = timeline_of(result.case)
    started = time.perf_counter()
    market = timeline.market
    alone = None
    if not market.supplier:
        return result
    if market.collective:
        is_shared = any(goal.allows_sharing for goal in market.collective.goals)
        alone = Costs.over(
            part.books for part in stretches(timeline, record_of(result).books, "agents")
        )
        if is_shared:
            alone = _costs(result, _apart(result.case, keeps_grids=True), options)
    if alone is not None and not market.operators:
        retail = alone
    else:
        retail = _costs(result, _apart(result.case, keeps_grids=False), options)
    result.bills = bills(timeline, record_of(result).books, retail, alone)
    result.seconds += time.perf_counter() - started
    return result


def _apart(case: Case, *, keeps_grids: bool) -> Case:
    """The case as a collective in which nobody shares."""
    settings = case.settings
    parts = {}
    if settings.collective is None:
        settings = replace(settings, market=MarketSettings(), collective=CollectiveSettings())
        parts = {
            "agents": contents_of(case).agents.assign(community=""),
            "partners": contents_of(case).partners[:0],
        }
    assert settings.collective is not None
    apart = replace(settings.collective, goal="individual", goals=())
    charges = settings.charges and ChargeSettings(import_per_mwh=settings.charges.import_per_mwh)
    settings = replace(settings, collective=apart, charges=charges)
    if keeps_grids:
        return revised(case, settings=settings, **parts)
    return revised(case, settings=replace(settings, grids=(), ties=()), policy=None, **parts)


def _costs(result: Result, apart: Case, options: RunOptions) -> Costs:
    """For each of the result's agents, its costs in the other case."""
    timeline = timeline_of(apart)
    names = market_of(result.case).agents.name
    # Without a grid or a state to carry on, all optima cost each agent the same.
    any_optimum = not timeline.market.operators and not timeline.has_memory
    mechanism = Central(timeline.market, any_optimum=any_optimum)
    costs = np.zeros((2, len(names)))
    try:
        apart_costs = Costs.over(part.books for part in each_horizon(apart, mechanism, options))
    except OutOfTime:
        raise
    except ClearingError as error:
        result.notes += (f"Savings are left empty, as the agents could not clear alone: {error}",)
        return Costs(*(costs + np.nan))
    # Both cases list the same agents first, and then their own managers, who pay nothing.
    listed = len(contents_of(result.case).agents)
    costs[:, :listed] = np.array(apart_costs)[:, :listed]
    return Costs(*costs)
