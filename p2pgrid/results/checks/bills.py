"""The checks on the bills. What an agent pays alone comes from a clearing with its own checks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.timeline import Timeline
from p2pgrid.gap import Gap, differs
from p2pgrid.results.bills import ITEMS, own_use
from p2pgrid.results.books import Books, Columns
from p2pgrid.results.checks.totals import ROUNDING
from p2pgrid.results.sharing import SHARING_RULES, shared_bills


def bill_gaps(timeline: Timeline, books: Books, bills: pd.DataFrame) -> Iterator[Gap]:
    assert timeline.market.supplier is not None
    is_customer = timeline.market.supplier.is_customer
    agents = {key: column[..., is_customer] for key, column in books["agents"].items()}
    if list(bills.agent) != list(agents["agent"]):
        yield Gap(np.ones(1), 0, "the table of bills".format, "does not list each customer once")
        return

    def name(position: int) -> str:
        return f"the bill of '{bills.agent.iloc[position]}'"

    terms = _totals(timeline, agents)
    terms["total_cost"] = np.array([bills.bill, bills.asset_cost])
    if "saving" in bills:
        terms["saving"] = np.array([bills.cost_alone, -bills.total_cost])
    # Results of release 0.1.0 have no items.
    if "retail_bill" in bills:
        terms |= _items(timeline, books, agents, bills)
        retail = [bills.retail_bill, bills.retail_asset_cost]
        terms["saving_on_retail"] = np.array([*retail, -bills.total_cost])
        derived = own_use(timeline, books) | shared_bills(timeline, books["agents"])
        terms |= {column: figures[None, is_customer] for column, figures in derived.items()}
        yield from _same_totals(timeline, agents, bills)
    money = np.abs(terms["bill"]).sum(axis=0).max()
    for column, parts in terms.items():
        size = max(np.nansum(np.abs(parts), axis=0).max(), money if column in ITEMS else 0)
        off = differs(bills[column].to_numpy(float), parts.sum(axis=0))
        yield Gap(off, ROUNDING * size + 1e-15, name, f"has its {column} off by {{}}")


def _same_totals(timeline: Timeline, agents: Columns, bills: pd.DataFrame) -> Iterator[Gap]:
    """Each sharing rule collects what the customers would pay together, behind one meter."""
    bought = (agents["allocated_loss_mw"] - agents["p_mw"]).sum(axis=1)
    buy, sell = timeline.tariff[:, 0] + timeline.charge_rates[:, 1], timeline.tariff[:, 1]
    total = timeline.profiles.hours @ (bought * np.where(bought > 0, buy, sell))
    size = timeline.profiles.hours @ np.abs(agents["p_mw"]).sum(axis=1) * np.abs([buy, sell]).max()
    for column in SHARING_RULES:
        off = np.abs(bills[column].sum() - total)
        yield Gap(
            off, ROUNDING * size + 1e-15, column.format, "sums to {} more or less than is due"
        )


def _totals(timeline: Timeline, agents: Columns) -> dict[str, Floats]:
    """By column of the bills, the terms that sum to it."""
    hours = timeline.profiles.hours[:, None]
    buy, sell = timeline.tariff[:, :1], timeline.tariff[:, 1:]
    imports, exports, inside = (
        hours * agents[f"{k}_mw"] for k in ("import", "export", "community")
    )
    paid = imports * agents["import_price_per_mwh"] - exports * agents["export_price_per_mwh"]
    return {
        "import_mwh": imports,
        "export_mwh": exports,
        "bought_inside_mwh": (np.abs(inside) - inside) / 2,
        "sold_inside_mwh": (np.abs(inside) + inside) / 2,
        "bill": np.vstack([agents["fees"], agents["charges"], -agents["revenue"]]),
        "goal_charges": np.vstack([paid, exports * sell - imports * buy]),
        "asset_cost": agents["cost"],
    }


def _items(
    timeline: Timeline, books: Books, agents: Columns, bills: pd.DataFrame
) -> dict[str, Floats]:
    market, hours = timeline.market, timeline.profiles.hours[:, None]
    energy, lost = hours * agents["p_mw"], hours * agents["allocated_loss_mw"]
    loss_part = np.zeros(energy.shape)
    if market.operators:
        loss_part = books["buses"]["loss_part_per_mwh"][:, market.agents.bus[market.bears_losses]]
    outside_mw = agents["import_mw"] + agents["export_mw"]
    volume = outside_mw + np.abs(agents["community_mw"])
    by_supplier = np.divide(outside_mw, volume, out=np.ones(volume.shape), where=volume > 0)
    others = [-bills[item] for item in ITEMS if item != "peers"]
    return {
        "supplier": np.vstack(
            [
                hours * agents["import_mw"] * timeline.tariff[:, :1],
                -hours * agents["export_mw"] * timeline.tariff[:, 1:],
                -lost * by_supplier * agents["loss_price_per_mwh"],
            ]
        ),
        "losses": np.vstack([lost * agents["price_per_mwh"], -energy * loss_part]),
        "congestion": energy * (loss_part - agents["grid_price_per_mwh"]),
        "fees": agents["fees"],
        "charges": np.vstack([bills.goal_charges, agents["charges"]]),
        "peers": np.array([bills.bill, *others]),
        "loss_mwh": lost,
    }
