"""The bills of a market with a supplier, in sentences and as a table."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from p2pgrid.case.case import money_unit
from p2pgrid.errors import listing
from p2pgrid.report.markup import Block, Table, count
from p2pgrid.results.bills import ITEMS
from p2pgrid.results.result import Result, record_of
from p2pgrid.results.sharing import SHARING_RULES
from p2pgrid.results.units import Units, amount, digits_for, number

# A sum below this share of the largest bill is a solver's rounding.
NOISE = 1e-6


def saving_column(bills: pd.DataFrame) -> str:
    """Results of release 0.1.0 hold no retail bill."""
    return "saving_on_retail" if "saving_on_retail" in bills else "saving"


def customer_rows(result: Result, agents: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """The bills with each customer's kind and grid, and the titles of the items that any has."""
    assert result.bills is not None
    rows = result.bills.merge(agents[["agent", "kind", "grid"]])
    noise = NOISE * rows.bill.abs().max()
    items = [item for item in ITEMS if item in rows and rows[item].abs().max() > noise]
    titles = {item: item for item in items} | {"bill": f"bill {money_unit(result.case)}"}
    if "retail_bill" in rows:
        titles["retail_bill"] = "retail bill"
        rows["more_asset_cost"] = rows.asset_cost - rows.retail_asset_cost
        if rows.more_asset_cost.abs().max() > noise:
            titles["more_asset_cost"] = "extra running cost"
        return rows, titles | {"saving_on_retail": "saving"}
    if rows.asset_cost.abs().max() > noise:
        titles["asset_cost"] = "own assets"
    return rows, titles | {"cost_alone": "alone on the grid", "saving": "saving"}


def explanation(result: Result) -> list[Block]:
    if result.bills is None:
        return []
    if "retail_bill" not in result.bills:
        return ["A saving is what an agent would pay alone, less what it pays here."]
    return [
        "A bill is the sum of the items to its left, and a negative one is money received. The "
        "saving is the retail bill less the bill, and less any extra running cost: what one's own "
        "assets cost more than on retail, as when a battery wears faster."
    ]


def _with_retail(result: Result) -> pd.DataFrame | None:
    """The bills, if every one of them can be held against a retail bill."""
    bills = result.bills
    if bills is None or "retail_bill" not in bills or bills.saving_on_retail.isna().any():
        return None
    return bills


def _noise(bills: pd.DataFrame) -> float:
    return NOISE * max(bills.bill.abs().max(), bills.retail_bill.abs().max())


def sharing_rules(result: Result) -> list[Block]:
    """Who would be worse off than on retail, had a sharing rule priced the same dispatch."""
    bills = _with_retail(result)
    money = money_unit(result.case)
    if bills is None:
        return []
    noise = _noise(bills)
    rows = []
    for column, name in {"bill": "this market", **SHARING_RULES}.items():
        saving = (bills.saving_on_retail + bills.bill - bills[column]).sort_values()
        worse = bills.agent[saving.index[saving < -noise]]
        losers = (
            f"{len(worse):,} of {len(bills):,}" if len(worse) > 3 else listing(worse) or "nobody"
        )
        # So many decimals that the worst loss does not show as zero.
        digits = digits_for([saving.min()], 1) if len(worse) else 2
        least = number(saving.min(), digits)
        rows.append([name, losers, number(saving.sum()), least, number(saving.max())])
    titles = ["priced by", "worse off than on retail", f"saving, {money}", "least", "most"]
    text = (
        "An energy community could price the same flows by a sharing rule. Under a key, the shared "
        "energy goes to the members in fixed shares or by their consumption, at the export price. "
        "The mid-market rate lies halfway between the supplier's two prices. Each rule collects "
        "the supplier's bill and no more."
    )
    return [text, Table(titles, rows, 2)]


def findings(result: Result) -> Iterator[str]:
    if result.bills is None:
        return
    units = Units.of(result.case)
    bills = result.bills.bill
    who = count(len(bills), units.noun)
    verb = "pay" if bills.sum() >= 0 else "earn"
    opening = f"Over {units.duration}, the" if units.hours else "The"
    figures = abs(bills.sum()), abs(bills.mean()), bills.min(), bills.max()
    total, mean, least, most = (number(figure, digits_for(bills, 3)) for figure in figures)
    yield (
        f"{opening} {who} {verb} {total} {units.money} in all, or {mean} each on average. Their "
        f"bills run from {least} to {most} {units.money}."
    )
    yield from savings(result)


def savings(result: Result) -> Iterator[str]:
    """Who gains against the retail bill, who does not, and where that money goes."""
    bills = _with_retail(result)
    money = money_unit(result.case)
    if bills is None:
        return
    noise = _noise(bills)
    noun = Units.of(result.case).noun
    total = bills.saving_on_retail.sum()
    yield (
        f"Against their retail bills, the {noun}s {'save' if total >= -noise else 'lose'} "
        f"{amount(abs(total) if abs(total) > noise else 0)} {money} in all."
    )
    losers = bills[bills.saving_on_retail < -noise].sort_values("saving_on_retail")
    if losers.empty:
        yield "Nobody pays more than on retail."
    else:
        worst = losers.iloc[0]
        verb = "pay" if len(losers) > 1 else "pays"
        has_running_cost = abs(worst.asset_cost - worst.retail_asset_cost) > noise
        running = ", with the cost of running its own assets" if has_running_cost else ""
        yield (
            f"{len(losers)} of {count(len(bills), noun)} {verb} more than on retail: "
            f"{listing(losers.agent)}. For {worst.agent} that is "
            f"{amount(-worst.saving_on_retail, 3)} {money} more{running}."
        )
    for_grid = bills.losses.sum() + bills.congestion.sum()
    operators = record_of(result).digest.mean["operators"]
    if len(operators) and abs(for_grid) > noise:
        surplus = operators.surplus.sum()
        yield (
            f"The bills hold {amount(bills.losses.sum(), 3)} {money} for losses and "
            f"{amount(bills.congestion.sum(), 3)} for congestion, which a retail bill leaves out. "
            f"Of that, {amount(for_grid - surplus, 3)} buys the energy that is lost, and "
            f"{amount(surplus, 3)} stays with the grid's operator as surplus. None of it is "
            "paid back."
        )
