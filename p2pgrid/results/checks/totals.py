"""The checks on totals: each period's, and the result's own."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

from p2pgrid.case.timeline import Timeline
from p2pgrid.gap import Gap, outside
from p2pgrid.market.goals import goal_costs
from p2pgrid.results.books import Books
from p2pgrid.results.checks.audit import Audit
from p2pgrid.results.indicators import NOISE
from p2pgrid.results.part import Log
from p2pgrid.results.stretches import stretches

# Sums of the same figures in another order agree to this share of their terms.
ROUNDING = 1e-9


def period_totals(audit: Audit) -> Iterator[Gap]:
    if "periods" not in audit.books:
        return
    horizon = audit.horizon
    periods = audit.books["periods"]
    hours = horizon.hours[:, None]
    costs = [hours * audit.assets["cost"], hours * audit.agents["fees"]]
    terms = {"losses_mw": audit.operators["losses_mw"], "total_cost": np.hstack(costs)}
    if audit.market.supplier:
        outside_cost = hours * (
            horizon.tariff[:, :1] * audit.imports - horizon.tariff[:, 1:] * audit.exports
        )
        terms |= {
            "import_mw": audit.imports,
            "export_mw": audit.exports,
            "outside_cost": outside_cost,
            "goal_cost": goal_costs(horizon, audit.imports, audit.exports)[:, None],
            "total_cost": np.hstack([*costs, periods["outside_cost"], periods["goal_cost"]]),
        }
    for column, parts in terms.items():
        allowed = ROUNDING * (np.abs(parts).sum(axis=1, keepdims=True) + audit.power)
        yield audit.equal("periods", column, parts.sum(axis=1, keepdims=True), allowed)
    if audit.market.supplier:
        yield from _indicators(audit)


def _indicators(audit: Audit) -> Iterator[Gap]:
    supplier = audit.market.supplier
    agents = audit.agents
    periods = audit.books["periods"]
    is_member = supplier.is_customer
    spread = -np.diff(audit.horizon.tariff)[:, 0]
    net = audit.net_sales[:, is_member]
    imports = audit.imports[:, is_member]
    shared = np.abs(agents["community_mw"][:, is_member])
    noise = NOISE * np.abs(net).max(axis=1) + 1e-12
    is_top = audit.market.sets_inside_price
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an indicator is empty where there is nothing to share
        prices = np.where(
            np.abs(net) > noise[:, None], agents["revenue"][:, is_member] / net, np.nan
        )
        deviation = np.nanstd(prices, axis=1)
        is_uniform = deviation <= 1e-9 * np.abs(np.nanmean(prices, axis=1))
        expected = {
            "community_price_per_mwh": np.mean(agents["loss_price_per_mwh"], axis=1, where=is_top),
            "qos": np.where(
                shared.max(axis=1) > noise,
                1 / (1 + shared.var(axis=1) / shared.mean(axis=1) ** 2),
                np.nan,
            ),
            "qoe": np.where(is_uniform, 1, np.where(spread > 0, 1 - deviation / spread, np.nan)),
            "mim": np.where(
                imports.max(axis=1) > noise,
                1 - np.ptp(imports, axis=1) / imports.max(axis=1),
                np.nan,
            ),
        }
    for column, figures in expected.items():
        allowed = 1e-6 * (1 + np.abs(np.nan_to_num(periods[column])))
        yield audit.equal("periods", column, figures[:, None], allowed)


def totals_gaps(
    timeline: Timeline, books: Books, log: Log, total_cost: float, losses_mw: float
) -> Iterator[tuple[str, Gap]]:
    sums = np.zeros((2, 2))
    beyond = np.zeros(())
    all_hours = timeline.profiles.hours.sum()
    for stretch in stretches(timeline, books):
        part = stretch.books
        periods = stretch.books.get("periods", {})
        outside_costs = [periods[key] for key in ("outside_cost", "goal_cost") if key in periods]
        costs = np.hstack([part["assets"]["cost"], part["agents"]["fees"], *outside_costs])
        losses = part["operators"]["losses_mw"] * stretch.hours[:, None] / all_hours
        sums += [[terms.sum(), np.abs(terms).sum()] for terms in (costs, losses)]
        if "frozen_in_round" in part.get("trades", {}):
            rounds = outside(part["trades"]["frozen_in_round"], 1, log.facts["iterations"])
            beyond = np.maximum(beyond, rounds.max())
    totals = ("money", "total_cost", total_cost), ("energy", "losses_mw", losses_mw)
    for (claim, name, total), (expected, size) in zip(totals, sums, strict=True):
        off = np.abs(expected - total)
        yield claim, Gap(off, ROUNDING * size, name.format, "is {} off the tables'")
    yield "case", Gap(beyond, 0, "frozen_in_round".format, "is {} rounds outside the history")
