"""The bills of a market with a supplier, in sentences and as a table."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from p2pgrid.case.case import money_unit
from p2pgrid.errors import listing
from p2pgrid.report.markup import Block, Table, amount, count, frame, number
from p2pgrid.results.bills import ITEMS
from p2pgrid.results.result import Result
from p2pgrid.results.sharing import SHARING_RULES

# A sum below this share of the largest bill is a solver's rounding.
NOISE = 1e-6


def saving_column(bills: pd.DataFrame) -> str:
    """Results of release 0.1.0 hold no retail bill."""
    return "saving_on_retail" if "saving_on_retail" in bills else "saving"


def bills_table(result: Result, rows: pd.DataFrame) -> Table:
    noise = NOISE * rows.bill.abs().max()
    items = [item for item in ITEMS if item in rows and rows[item].abs().max() > noise]
    titles = {"agent": "agent", **{item: item for item in items}}
    titles["bill"] = f"bill {money_unit(result.case)}"
    if rows.asset_cost.abs().max() > noise:
        titles["asset_cost"] = "own assets"
    if "retail_bill" in rows:
        return frame(rows, titles | {"retail_bill": "retail bill", "saving_on_retail": "saving"})
    return frame(rows, titles | {"cost_alone": "alone on the grid", "saving": "saving"})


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
    bills, money = _with_retail(result), money_unit(result.case)
    if bills is None:
        return []
    noise, rows = _noise(bills), []
    for column, name in {"bill": "this market", **SHARING_RULES}.items():
        saving = (bills.saving_on_retail + bills.bill - bills[column]).sort_values()
        losers = listing(bills.agent[saving.index[saving < -noise]]) or "nobody"
        rows.append([name, losers, *map(number, (saving.sum(), saving.min(), saving.max()))])
    titles = ["priced by", "worse off than on retail", f"all save, {money}", "least", "most"]
    text = (
        "An energy community could price the same dispatch by a sharing rule. Each rule collects "
        "the supplier's bill and no more, so the operator gets no surplus."
    )
    return [text, Table(titles, rows, 2)]


def savings(result: Result) -> Iterator[str]:
    """Who gains against the retail bill, who does not, and where that money goes."""
    bills, money = _with_retail(result), money_unit(result.case)
    if bills is None:
        return
    noise = _noise(bills)
    total = bills.saving_on_retail.sum()
    yield (
        f"Against their retail bills, the agents {'save' if total >= -noise else 'lose'} "
        f"{amount(abs(total) if abs(total) > noise else 0)} {money} in all."
    )
    losers = bills[bills.saving_on_retail < -noise].sort_values("saving_on_retail")
    if losers.empty:
        yield "Nobody pays more than on retail."
    else:
        worst = losers.iloc[0]
        verb = "pay" if len(losers) > 1 else "pays"
        yield (
            f"{len(losers)} of {count(len(bills), 'agent')} {verb} more than on retail: "
            f"{listing(losers.agent)}. For {worst.agent} that is "
            f"{amount(-worst.saving_on_retail, 3)} {money} more."
        )
    for_grid = bills.losses.sum() + bills.congestion.sum()
    if len(result.operators) and abs(for_grid) > noise:
        surplus = result.operators.surplus.sum()
        yield (
            f"The bills hold {amount(bills.losses.sum(), 3)} {money} for losses and "
            f"{amount(bills.congestion.sum(), 3)} for congestion, which a retail bill leaves out. "
            f"Of that, {amount(for_grid - surplus, 3)} buys the energy that is lost, and "
            f"{amount(surplus, 3)} stays with the grid's operator as surplus. None of it is "
            "paid back."
        )
