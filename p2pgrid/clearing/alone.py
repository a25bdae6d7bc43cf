"""What a supplier's customers would pay alone, which takes another clearing."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from p2pgrid.case.case import Case, contents_of, market_of, revised, timeline_of
from p2pgrid.case.settings import ChargeSettings, CollectiveSettings, MarketSettings
from p2pgrid.clearing.central import Central
from p2pgrid.clearing.driver import RunOptions, each_horizon
from p2pgrid.clearing.optimum import Ties
from p2pgrid.errors import ClearingError
from p2pgrid.monitor import OutOfTime
from p2pgrid.results.bills import Costs, bills
from p2pgrid.results.result import Result, record_of
from p2pgrid.results.stretches import stretches


def with_bills(result: Result, options: RunOptions) -> Result:
    """The result with its `bills`, if it has a supplier.

    Each bill is set beside the customer's cost on retail, which is without grid or peers. In a
    collective it is also set beside its cost alone, which is on the grid but without sharing.
    """
    timeline = timeline_of(result.case)
    market = timeline.market
    if not market.supplier:
        return result
    started = time.perf_counter()
    alone = _costs_alone(result, options) if market.collective else None
    if alone is not None and not market.operators:
        retail = alone
    else:
        retail = _costs_in(_without_sharing(result.case, keeps_grids=False), result, options)
    result.bills = bills(timeline, record_of(result).books, retail, alone)
    result.seconds += time.perf_counter() - started
    return result


def _costs_alone(result: Result, options: RunOptions) -> Costs:
    timeline = timeline_of(result.case)
    if any(goal.allows_sharing for goal in timeline.market.collective.goals):
        return _costs_in(_without_sharing(result.case, keeps_grids=True), result, options)
    # Nobody shares in this result either, so it has those costs already.
    parts = stretches(timeline, record_of(result).books, "agents")
    return Costs.over(part.books for part in parts)


def _without_sharing(case: Case, *, keeps_grids: bool) -> Case:
    """The case as a collective under the goal `individual`, with no charges on trades."""
    settings = case.settings
    contents: dict[str, Any] = {}
    if settings.collective is None:
        settings = replace(settings, market=MarketSettings())
        contents["agents"] = contents_of(case).agents.assign(community="")
        contents["partners"] = contents_of(case).partners[:0]
    collective = replace(settings.collective or CollectiveSettings(), goal="individual", goals=())
    charges = settings.charges and ChargeSettings(import_per_mwh=settings.charges.import_per_mwh)
    settings = replace(settings, collective=collective, charges=charges)
    if not keeps_grids:
        settings = replace(settings, grids=(), ties=())
        contents["policy"] = None
    return revised(case, settings=settings, **contents)


def _costs_in(other: Case, result: Result, options: RunOptions) -> Costs:
    """For each of the result's agents, its costs in the other case."""
    timeline = timeline_of(other)
    costs = np.zeros((2, len(market_of(result.case).agents)))
    # Without a grid, a customer pays the tariff whatever the other duals are. If no state is
    # carried on either, all optima cost it the same.
    ties: Ties = "all"
    if not timeline.market.operators:
        ties = "dispatch" if timeline.has_memory else "none"
    mechanism = Central(timeline.market, ties=ties)
    try:
        found = Costs.over(part.books for part in each_horizon(other, mechanism, options))
    except OutOfTime:
        raise
    except ClearingError as error:
        result.notes += (f"Savings are left empty, as the agents could not clear alone: {error}",)
        return Costs(*(costs + np.nan))
    # Both cases list the same agents first, and then their own managers, who pay nothing.
    listed = len(contents_of(result.case).agents)
    costs[:, :listed] = np.array(found)[:, :listed]
    return Costs(*costs)
