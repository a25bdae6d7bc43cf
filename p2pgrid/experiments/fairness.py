"""How evenly an allocation spreads the cost of losses."""

from __future__ import annotations

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats


def gini(values: Floats) -> float:
    """The Gini index: 0 if all are equal, and near 1 if one bears all. Values may be negative."""
    total = np.abs(values).sum()
    ranks = 2 * np.arange(1, len(values) + 1) - len(values) - 1
    return max(float(ranks @ np.sort(values) / (len(values) * total)), 0) if total > 0 else 0.0


def loss_costs(rows: pd.DataFrame) -> pd.Series:
    """What the losses that an agent bears cost it, per MWh of its net trade."""
    net = rows.net_traded_mw
    return rows.borne_loss_cost_per_h / net.where(net > 1e-9 * net.max())


def fairness(rows: pd.DataFrame) -> pd.DataFrame:
    """How loss costs spread in each policy and grid. `rows` has one row per policy and agent."""
    rows = rows.assign(cost=loss_costs(rows)).dropna(subset="cost")
    return pd.DataFrame(
        {
            "policy": policy,
            "grid": grid,
            "agents": len(agents),
            "median_cost_per_mwh": agents.cost.median(),
            "spread_per_mwh": np.ptp(agents.cost),
            "deviation_per_mwh": agents.cost.std(ddof=0),
            "gini": gini(agents.cost.to_numpy()),
            "slope_per_mwh_pu": _slope(agents.dropna(subset="electrical_distance_pu")),
        }
        for (policy, grid), agents in rows.groupby(["policy", "grid"], sort=False)
    )


def _slope(rows: pd.DataFrame) -> float:
    """How fast the cost rises with electrical distance, by least squares."""
    distance = rows.electrical_distance_pu
    if len(rows) < 2 or np.ptp(distance) <= 1e-9 * distance.max():
        return np.nan
    return float(distance.cov(rows.cost) / distance.var())
