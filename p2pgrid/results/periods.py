"""The table of each period's totals, and the summary's totals over all periods."""

from __future__ import annotations

from typing import Any

from p2pgrid.case.timeline import Horizon
from p2pgrid.results import supplier_columns
from p2pgrid.results.books import Books, Columns, total_losses


def period_table(horizon: Horizon, books: Books) -> Columns:
    agents = books["agents"]
    hours = horizon.hours
    columns = {
        "hours": hours,
        "total_cost": (agents["cost"] + agents["fees"]).sum(axis=1),
        "losses_mw": total_losses(books),
    }
    if horizon.market.supplier:
        columns |= supplier_columns.of_periods(horizon, agents, columns["total_cost"])
    return {key: column[:, None] for key, column in columns.items()}


def totals(periods: Columns) -> dict[str, Any]:
    columns = {key: column[:, 0] for key, column in periods.items()}
    hours = columns["hours"]
    summary: dict[str, Any] = {
        "losses_mwh": float(hours @ columns["losses_mw"]),
        "periods": len(hours),
        "hours": float(hours.sum()),
    }
    if "import_mw" in columns:
        summary |= supplier_columns.of_summary(columns)
    return summary
