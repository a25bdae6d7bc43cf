"""The checks on totals: each period's, and the result's own."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.case.timeline import Timeline
from p2pgrid.gap import Gap, outside
from p2pgrid.results.books import Books, Columns
from p2pgrid.results.checks.audit import Audit
from p2pgrid.results.part import Log
from p2pgrid.results.stretches import stretches

# Sums of the same figures in another order agree to this share of their terms.
ROUNDING = 1e-9


def period_totals(audit: Audit) -> Iterator[Gap]:
    if "periods" not in audit.books:
        return
    yield period_sum(audit, "losses_mw", audit.operators["losses_mw"])
    hours = audit.horizon.hours[:, None]
    costs = [hours * audit.assets["cost"], hours * audit.agents["fees"]]
    costs += _supplier_costs(audit.books["periods"])
    yield period_sum(audit, "total_cost", np.hstack(costs))


def period_sum(audit: Audit, column: str, terms: Floats) -> Gap:
    """A column of the table of periods against its terms, which are periods × any number."""
    allowed = ROUNDING * (np.abs(terms).sum(axis=1, keepdims=True) + audit.power)
    return audit.equal("periods", column, terms.sum(axis=1, keepdims=True), allowed)


def _supplier_costs(periods: Columns) -> list[Floats]:
    return [periods[key] for key in ("outside_cost", "goal_cost") if key in periods]


def totals_gaps(
    timeline: Timeline, books: Books, log: Log, total_cost: float, losses_mw: float
) -> Iterator[tuple[str, Gap]]:
    """A result's own figures against its tables, each gap with its claim."""
    # Each holds the sum of its terms, and the sum of their sizes.
    cost_sums = np.zeros(2)
    loss_sums = np.zeros(2)
    rounds_outside = np.zeros(())
    all_hours = timeline.profiles.hours.sum()
    for stretch in stretches(timeline, books):
        part = stretch.books
        supplier_costs = _supplier_costs(part.get("periods", {}))
        costs = np.hstack([part["assets"]["cost"], part["agents"]["fees"], *supplier_costs])
        cost_sums += [costs.sum(), np.abs(costs).sum()]
        losses = part["operators"]["losses_mw"] * stretch.hours[:, None] / all_hours
        loss_sums += [losses.sum(), np.abs(losses).sum()]
        if "frozen_in_round" in part.get("trades", {}):
            rounds = outside(part["trades"]["frozen_in_round"], 1, log.facts["iterations"])
            rounds_outside = np.maximum(rounds_outside, rounds.max())
    yield "money", _total_gap("total_cost", total_cost, *cost_sums)
    yield "energy", _total_gap("losses_mw", losses_mw, *loss_sums)
    fault = "is {} rounds outside the history"
    yield "case", Gap(rounds_outside, 0, lambda _: "frozen_in_round", fault)


def _total_gap(name: str, total: float, expected: float, size: float) -> Gap:
    return Gap(np.abs(expected - total), ROUNDING * size, lambda _: name, "is {} off the tables'")
