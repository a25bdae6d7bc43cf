"""The checks on totals: each period's, each bill, and the result's own."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.timeline import Timeline
from p2pgrid.gap import Gap, differs, outside
from p2pgrid.market.goals import goal_costs
from p2pgrid.results.books import Books
from p2pgrid.results.checks.audit import Audit
from p2pgrid.results.indicators import NOISE
from p2pgrid.results.part import Log

# Sums of the same figures in another order agree to this share of their terms.
ROUNDING = 1e-9


def period_totals(audit: Audit) -> Iterator[Gap]:
    if "periods" not in audit.books:
        return
    horizon, periods = audit.horizon, audit.books["periods"]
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
    if audit.market.collective:
        yield from _of_collective(audit)


def _of_collective(audit: Audit) -> Iterator[Gap]:
    collective, agents, periods = audit.market.collective, audit.agents, audit.books["periods"]
    assert collective is not None
    is_member, spread = collective.supplier.is_customer, -np.diff(audit.horizon.tariff)[:, 0]
    net, imports = audit.net_sales[:, is_member], audit.imports[:, is_member]
    shared, noise = (
        np.abs(agents["community_mw"][:, is_member]),
        NOISE * np.abs(net).max(axis=1) + 1e-12,
    )
    is_top = (collective.manager < 0) & ~collective.is_alone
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
    hours, periods = timeline.profiles.hours, books.get("periods", {})
    outside_costs = [periods[key] for key in ("outside_cost", "goal_cost") if key in periods]
    costs = np.hstack([books["assets"]["cost"], books["agents"]["fees"], *outside_costs])
    losses = books["operators"]["losses_mw"] * hours[:, None] / hours.sum()
    for claim, name, total, terms in (
        ("money", "total_cost", total_cost, costs),
        ("energy", "losses_mw", losses_mw, losses),
    ):
        allowed = ROUNDING * np.abs(terms).sum()
        yield claim, Gap(np.abs(terms.sum() - total), allowed, name.format, "is {} off the tables'")
    if "frozen_in_round" in books.get("trades", {}):
        beyond = outside(books["trades"]["frozen_in_round"], 1, log.facts["iterations"]).max()
        yield "case", Gap(beyond, 0, "frozen_in_round".format, "is {} rounds outside the history")


def bill_gaps(timeline: Timeline, books: Books, bills: pd.DataFrame) -> Iterator[Gap]:
    """`cost_alone` comes from a second clearing, which was verified by itself."""
    assert timeline.market.supplier is not None
    is_customer, hours = timeline.market.supplier.is_customer, timeline.profiles.hours[:, None]
    agents = {key: column[..., is_customer] for key, column in books["agents"].items()}
    if list(bills.agent) != list(agents["agent"]):
        yield Gap(np.ones(1), 0, "the table of bills".format, "does not list each member once")
        return
    buy, sell = timeline.tariff[:, :1], timeline.tariff[:, 1:]
    imports, exports, inside = (
        hours * agents[f"{k}_mw"] for k in ("import", "export", "community")
    )
    paid = imports * agents["import_price_per_mwh"] - exports * agents["export_price_per_mwh"]
    terms: dict[str, Floats] = {
        "import_mwh": imports,
        "export_mwh": exports,
        "bought_inside_mwh": (np.abs(inside) - inside) / 2,
        "sold_inside_mwh": (np.abs(inside) + inside) / 2,
        "bill": np.vstack([agents["fees"], -agents["revenue"]]),
        "goal_charges": np.vstack([paid, exports * sell - imports * buy]),
        "asset_cost": agents["cost"],
        "total_cost": np.array([bills.bill, bills.asset_cost]),
        "saving": np.array([bills.cost_alone, -bills.total_cost]),
    }
    for column, parts in terms.items():
        allowed = ROUNDING * np.nansum(np.abs(parts), axis=0).max() + 1e-15
        off = differs(bills[column].to_numpy(float), parts.sum(axis=0))
        yield Gap(
            off,
            allowed,
            lambda k: f"the bill of '{bills.agent.iloc[k]}'",
            f"has its {column} off by {{}}",
        )
