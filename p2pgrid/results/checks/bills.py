"""The checks on the bills. What an agent pays alone comes from a clearing with its own checks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.timeline import Timeline
from p2pgrid.gap import Gap, differs
from p2pgrid.results.bills import ITEMS, SOURCES, energy_at_home, own_use
from p2pgrid.results.books import Books, Columns
from p2pgrid.results.checks.totals import ROUNDING
from p2pgrid.results.sharing import SHARING_RULES, shared_bills
from p2pgrid.results.stretches import Stretch, stretches, summed

# What a figure may be off by even if all its terms are zero.
LEAST_TOLERANCE = 1e-15


def bill_gaps(timeline: Timeline, books: Books, bills: pd.DataFrame) -> Iterator[Gap]:
    """Each column is summed again from its terms, and may be off by a share of their sizes."""
    is_customer = timeline.market.supplier.is_customer
    if list(bills.agent) != list(books["agents"]["agent"][is_customer]):
        fault = "does not list each customer once"
        yield Gap(np.ones(1), 0, lambda _: "the table of bills", fault)
        return

    def name(position: int) -> str:
        return f"the bill of '{bills.agent.iloc[position]}'"

    has_items = "retail_bill" in bills  # Results of release 0.1.0 have none.
    sums = summed(_terms(stretch, has_items) for stretch in stretches(timeline, books, *SOURCES))
    further_terms = _terms_within(bills, has_items)
    if has_items:
        shares = own_use(timeline, sums)
        further_terms |= {key: [share[is_customer]] for key, share in shares.items()}
        due, size = sums["one_meter"]
        for column in SHARING_RULES:
            off = np.abs(bills[column].sum() - due)
            fault = "sums to {} more or less than is due"
            yield Gap(off, ROUNDING * size + LEAST_TOLERANCE, column.format, fault)
    further_sums = {key: _with_size(np.array(terms)) for key, terms in further_terms.items()}
    sums = summed([sums, further_sums])

    for column in bills:
        if column not in sums:
            continue
        expected, sizes = sums[column]
        # An item is worked out as a difference, so it inherits the rounding of the whole bill.
        size = max(sizes.max(), sums["bill"][1].max() if column in ITEMS else 0)
        off = differs(bills[column].to_numpy(float), expected)
        yield Gap(off, ROUNDING * size + LEAST_TOLERANCE, name, f"has its {column} off by {{}}")


def _terms_within(bills: pd.DataFrame, has_items: bool) -> dict[str, list[Floats]]:
    """By column, those of its terms that are other columns of the bills."""
    terms = {"total_cost": [bills.bill, bills.asset_cost]}
    if "saving" in bills:
        terms["saving"] = [bills.cost_alone, -bills.total_cost]
    if has_items:
        terms["saving_on_retail"] = [bills.retail_bill, bills.retail_asset_cost, -bills.total_cost]
        terms["peers"] = [bills.bill, *(-bills[item] for item in ITEMS if item != "peers")]
        terms["charges"] = [bills.goal_charges]
    return terms


def _with_size(terms: Floats) -> Floats:
    """Their sum, and that of their sizes."""
    return np.array([terms.sum(axis=0), np.nansum(np.abs(terms), axis=0)])


def _terms(stretch: Stretch, has_items: bool) -> dict[str, Floats]:
    """A stretch's part in each column of the bills, with its size, and in their sources."""
    is_customer = stretch.market.supplier.is_customer
    agents = {key: column[..., is_customer] for key, column in stretch.books["agents"].items()}
    terms = _totals(stretch, agents)
    if not has_items:
        return {column: _with_size(parts) for column, parts in terms.items()}
    terms |= _items(stretch, agents)
    terms |= {rule: bill[None, is_customer] for rule, bill in shared_bills(stretch).items()}
    sums = {column: _with_size(parts) for column, parts in terms.items()}
    return sums | energy_at_home(stretch) | {"one_meter": _behind_one_meter(stretch, agents)}


def _behind_one_meter(stretch: Stretch, agents: Columns) -> Floats:
    """What the customers would pay together, which each sharing rule collects; and its size."""
    bought = (agents["allocated_loss_mw"] - agents["p_mw"]).sum(axis=1)
    buy = stretch.tariff[:, 0] + stretch.import_charge
    sell = stretch.tariff[:, 1]
    total = stretch.hours @ (bought * np.where(bought > 0, buy, sell))
    size = stretch.hours @ np.abs(agents["p_mw"]).sum(axis=1) * np.abs([buy, sell]).max()
    return np.array([total, size])


def _totals(stretch: Stretch, agents: Columns) -> dict[str, Floats]:
    """By column of the bills, the terms that sum to it."""
    hours = stretch.hours[:, None]
    buy = stretch.tariff[:, :1]
    sell = stretch.tariff[:, 1:]
    imports = hours * agents["import_mw"]
    exports = hours * agents["export_mw"]
    inside = hours * agents["community_mw"]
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


def _items(stretch: Stretch, agents: Columns) -> dict[str, Floats]:
    """By item of a bill, the terms that sum to it. `results/bills.py` says what each item is."""
    market = stretch.market
    hours = stretch.hours[:, None]
    energy = hours * agents["p_mw"]
    lost = hours * agents["allocated_loss_mw"]
    loss_part = np.zeros(energy.shape)
    if market.operators:
        buses = market.agents.bus[market.bears_losses]
        loss_part = stretch.books["buses"]["loss_part_per_mwh"][:, buses]
    outside_mw = agents["import_mw"] + agents["export_mw"]
    volume = outside_mw + np.abs(agents["community_mw"])
    supplier_share = np.divide(outside_mw, volume, out=np.ones(volume.shape), where=volume > 0)
    return {
        "supplier": np.vstack(
            [
                hours * agents["import_mw"] * stretch.tariff[:, :1],
                -hours * agents["export_mw"] * stretch.tariff[:, 1:],
                -lost * supplier_share * agents["loss_price_per_mwh"],
            ]
        ),
        "losses": np.vstack([lost * agents["price_per_mwh"], -energy * loss_part]),
        "congestion": energy * (loss_part - agents["grid_price_per_mwh"]),
        "fees": agents["fees"],
        "charges": agents["charges"],
        "loss_mwh": lost,
    }
