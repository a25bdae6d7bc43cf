"""The table of each period's totals, and the summary's totals over all periods."""

from __future__ import annotations

from typing import Any

import numpy as np

from p2pgrid.case.supplier import SIDES
from p2pgrid.case.timeline import Horizon
from p2pgrid.market.goals import goal_costs
from p2pgrid.results.books import Books, Columns, total_losses
from p2pgrid.results.indicators import NAMES, indicators


def period_table(horizon: Horizon, books: Books) -> Columns:
    agents = books["agents"]
    hours = horizon.hours
    columns = {
        "hours": hours,
        "total_cost": (agents["cost"] + agents["fees"]).sum(axis=1),
        "losses_mw": total_losses(books),
    }
    if horizon.market.supplier:
        columns |= _of_supplier(horizon, agents)
        columns["total_cost"] += columns["outside_cost"] + columns["goal_cost"]
    return {key: column[:, None] for key, column in columns.items()}


def _of_supplier(horizon: Horizon, agents: Columns) -> Columns:
    market = horizon.market
    (buy, sell) = horizon.tariff.T
    imports = agents["import_mw"].sum(axis=1)
    exports = agents["export_mw"].sum(axis=1)
    tops = market.sets_inside_price
    inside = agents["loss_price_per_mwh"][:, tops].mean(axis=1) if tops.any() else buy * np.nan
    members = {key: column[..., market.supplier.is_customer] for key, column in agents.items()}
    return {
        "import_mw": imports,
        "export_mw": exports,
        "import_price_per_mwh": buy,
        "export_price_per_mwh": sell,
        "community_price_per_mwh": inside,
        "outside_cost": horizon.hours * (buy * imports - sell * exports),
        "goal_cost": goal_costs(horizon, agents["import_mw"], agents["export_mw"]),
        **indicators(
            members | {"revenue": members["revenue"] / horizon.hours[:, None]}, buy - sell
        ),
    }


def totals(periods: Columns) -> dict[str, Any]:
    columns = {key: column[:, 0] for key, column in periods.items()}
    hours = columns["hours"]
    summary: dict[str, Any] = {
        "losses_mwh": float(hours @ columns["losses_mw"]),
        "periods": len(hours),
        "hours": float(hours.sum()),
    }
    if "import_mw" not in columns:
        return summary
    summary |= {f"{side}_mwh": float(hours @ columns[f"{side}_mw"]) for side in SIDES}
    summary |= {key: float(columns[key].sum()) for key in ("outside_cost", "goal_cost")}
    summary["peak_import_mw"] = float(columns["import_mw"].max())
    for name in NAMES:
        known = ~np.isnan(columns[name])
        values = columns[name][known]
        weights = hours[known]
        mean = float(np.average(values, weights=weights)) if known.any() else None
        spread = mean and float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))
        summary |= {name: mean, f"{name}_deviation": spread}
    return summary
