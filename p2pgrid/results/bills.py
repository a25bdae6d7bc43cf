"""What each of a supplier's customers pays over the whole time, and what it would pay alone."""

from __future__ import annotations

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.supplier import SIDES
from p2pgrid.case.timeline import Timeline
from p2pgrid.results.books import Books


def total_costs(books: Books) -> Floats:
    """By agent: its bill, and its assets' costs."""
    agents = books["agents"]
    return (agents["cost"] + agents["fees"] - agents["revenue"]).sum(axis=0)


def bills(timeline: Timeline, books: Books, cost_alone: Floats | float) -> pd.DataFrame:
    assert timeline.market.supplier is not None
    agents, hours = books["agents"], timeline.profiles.hours
    above_tariff = [
        agents[f"{side}_mw"] * (agents[f"{side}_price_per_mwh"] - tariff[:, None])
        for side, tariff in zip(SIDES, timeline.tariff.T, strict=True)
    ]
    table = pd.DataFrame(
        {
            "agent": agents["agent"],
            "import_mwh": hours @ agents["import_mw"],
            "export_mwh": hours @ agents["export_mw"],
            "bought_inside_mwh": hours @ np.maximum(-agents["community_mw"], 0),
            "sold_inside_mwh": hours @ np.maximum(agents["community_mw"], 0),
            "bill": (agents["fees"] - agents["revenue"]).sum(axis=0),
            "goal_charges": hours @ (above_tariff[0] - above_tariff[1]) + 0.0,
            "asset_cost": agents["cost"].sum(axis=0),
            "total_cost": total_costs(books),
            "cost_alone": cost_alone,
            "saving": cost_alone - total_costs(books),
        }
    )
    return table[timeline.market.supplier.is_customer].reset_index(drop=True)
