"""The columns and totals that only a market with a supplier has."""

from __future__ import annotations

from typing import Any

import numpy as np

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.case.market import Market
from p2pgrid.case.supplier import SIDES
from p2pgrid.case.timeline import Horizon
from p2pgrid.grid.usage import trade_distances
from p2pgrid.market.goals import goal_costs
from p2pgrid.results.books import Columns
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.results.indicators import NAMES, indicators


def of_agents(
    market: Market, equilibrium: Equilibrium, agents: Columns, sold_inside: Floats
) -> Columns:
    """The agents' columns that a supplier changes or adds. Money is per hour."""
    imports = equilibrium.imports
    exports = equilibrium.exports
    import_fee, export_fee = market.supplier.fees
    earned = exports * (equilibrium.export_price + equilibrium.grid_price)
    paid = imports * (equilibrium.import_price + equilibrium.grid_price)
    columns = {
        "revenue": agents["revenue"] + earned - paid,
        "fees": agents["fees"] + imports * import_fee + exports * export_fee,
        "traded_mw": agents["traded_mw"] + imports + exports,
        "community_mw": sold_inside,
        "import_mw": imports,
        "export_mw": exports,
        "import_price_per_mwh": equilibrium.import_price,
        "export_price_per_mwh": equilibrium.export_price,
    }
    if market.collective:
        columns["electrical_distance_pu"] = _member_distances(market)
    return columns


def _member_distances(market: Market) -> Floats:
    """All of a member's energy passes its manager, so its distance is that to the manager."""
    trades = market.graph.trades
    is_to_manager = market.collective.manager[trades.agent] == trades.partner
    distance = sum_by(trades.agent, trade_distances(market) * is_to_manager, len(market.agents))
    return np.where(market.collective.supplier.is_customer, distance, np.nan)


def of_periods(horizon: Horizon, agents: Columns, total_cost: Floats) -> Columns:
    """The periods' columns that a supplier changes or adds. Money is that of each whole period."""
    market = horizon.market
    buy, sell = horizon.tariff.T
    imports = agents["import_mw"].sum(axis=1)
    exports = agents["export_mw"].sum(axis=1)
    outside_cost = horizon.hours * (buy * imports - sell * exports)
    goal_cost = goal_costs(horizon, agents["import_mw"], agents["export_mw"])

    community_price = np.full(len(horizon), np.nan)
    if market.sets_inside_price.any():
        community_price = agents["loss_price_per_mwh"][:, market.sets_inside_price].mean(axis=1)

    members = {key: column[..., market.supplier.is_customer] for key, column in agents.items()}
    members["revenue"] = members["revenue"] / horizon.hours[:, None]
    return {
        "total_cost": total_cost + (outside_cost + goal_cost),
        "import_mw": imports,
        "export_mw": exports,
        "import_price_per_mwh": buy,
        "export_price_per_mwh": sell,
        "community_price_per_mwh": community_price,
        "outside_cost": outside_cost,
        "goal_cost": goal_cost,
        **indicators(members, buy - sell),
    }


def of_summary(periods: Columns) -> dict[str, Any]:
    """The totals that a supplier adds to the summary. The columns are by period."""
    hours = periods["hours"]
    summary: dict[str, Any] = {f"{s}_mwh": float(hours @ periods[f"{s}_mw"]) for s in SIDES}
    summary |= {key: float(periods[key].sum()) for key in ("outside_cost", "goal_cost")}
    summary["peak_import_mw"] = float(periods["import_mw"].max())
    for name in NAMES:
        summary[name], summary[f"{name}_deviation"] = _mean_and_deviation(periods[name], hours)
    return summary


def _mean_and_deviation(indicator: Floats, hours: Floats) -> tuple[float | None, float | None]:
    """Over time, leaving out the periods in which the indicator is empty."""
    is_known = ~np.isnan(indicator)
    if not is_known.any():
        return None, None
    values = indicator[is_known]
    weights = hours[is_known]
    mean = float(np.average(values, weights=weights))
    if not mean:
        return mean, mean
    return mean, float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))
