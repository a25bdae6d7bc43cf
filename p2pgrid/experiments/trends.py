"""The relations that Moret, Tosatto, Baroche and Pinson plot, and lines fitted to them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from p2pgrid.case.case import Case, market_of
from p2pgrid.case.roles import agent_kinds
from p2pgrid.errors import InputError
from p2pgrid.experiments.comparison import Comparison, percent_of

# Tukey's fence for far outliers, in interquartile ranges.
FENCE = 3.0


def levels(case: Case) -> dict[str, str]:
    """Each grid as "transmission" or "distribution"."""
    has_parent = {name: bool(grid.connect) for name, grid in market_of(case).settings.grids}
    return {
        grid.name: "distribution" if grid.has_voltages or has_parent[grid.name] else "transmission"
        for grid in market_of(case).operators
    }


def with_levels(table: pd.DataFrame, case: Case) -> pd.DataFrame:
    """The rows of agents that have assets, with their grid's level."""
    market = market_of(case)
    kinds = dict(zip(market.agents.name, agent_kinds(market), strict=True))
    owners = table[table.agent.map(kinds) != "manager"]
    return owners.assign(level=owners.grid.map(levels(case)))


def against_socialized(comparison: Comparison) -> pd.DataFrame:
    """What each agent loses against `socialized` (Moret et al., Figs. 7, 9)."""
    if "socialized" not in comparison.results:
        raise InputError("this needs the policy 'socialized' in the comparison. Add it.")
    rows = with_levels(comparison.totals, comparison.case)
    base = rows.agent.map(rows[rows.policy == "socialized"].set_index("agent").borne_revenue)
    extra = base - rows.borne_revenue
    rows = rows.assign(extra_cost=extra, extra_cost_percent=percent_of(extra, base))
    return rows[rows.policy != "socialized"]


def fences(values: pd.Series) -> tuple[float, float]:
    """The range outside which a value is a far outlier. A handful of values has no outliers."""
    if values.count() < 8:
        return -np.inf, np.inf
    low, high = values.quantile([0.25, 0.75])
    return low - FENCE * (high - low), high + FENCE * (high - low)


@dataclass(frozen=True)
class Trend:
    slope: float
    intercept: float
    correlation: float
    points: int


def trend(x: pd.Series, y: pd.Series) -> Trend:
    """A least-squares line without the far outliers in `y`; NaN where the points fix none."""
    kept = x.notna() & y.between(*fences(y))
    xs = x[kept].to_numpy()
    ys = y[kept].to_numpy()
    if len(xs) < 3 or np.ptp(xs) <= 1e-9 * np.abs(xs).max():
        return Trend(np.nan, np.nan, np.nan, len(xs))
    if np.ptp(ys) <= 1e-9 * np.abs(ys).max():
        return Trend(0.0, float(ys[0]), np.nan, len(xs))
    slope, intercept = np.polyfit(xs, ys, 1)
    return Trend(float(slope), float(intercept), float(np.corrcoef(xs, ys)[0, 1]), len(xs))


def trend_table(comparison: Comparison) -> pd.DataFrame:
    """The trend lines of Moret et al.'s Figs. 7 to 9, for each policy and grid level."""
    totals = with_levels(comparison.totals, comparison.case)
    relations = [
        (totals, "electrical_distance_pu", y) for y in ("allocated_loss_mw", "borne_loss_mw")
    ]
    if "socialized" in comparison.results:
        extra = against_socialized(comparison)
        relations += [
            (extra, x, y)
            for x in ("electrical_distance_pu", "net_traded_mw")
            for y in ("extra_cost_percent", "extra_cost")
        ]
    return pd.DataFrame(
        {"policy": policy, "level": level, "x": x, "y": y, **vars(trend(rows[x], rows[y]))}
        for table, x, y in relations
        for (policy, level), rows in table.groupby(["policy", "level"], sort=False)
    )
