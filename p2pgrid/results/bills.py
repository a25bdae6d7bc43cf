"""What each member of a collective pays over the whole time, and what it would pay alone."""

from __future__ import annotations

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.case import market_of
from p2pgrid.results.schedule import Schedule


def bills(result: Schedule, alone: Schedule | None) -> pd.DataFrame:
    market, own = market_of(result.case), result._books["periods"]
    assert market.collective is not None
    hours, is_member = own["hours"], market.collective.is_member

    def column(key: str, source: Schedule = result) -> Floats:
        return source._books["agents"][key].reshape(len(hours), -1)[:, is_member]

    def whole_cost(source: Schedule) -> Floats:
        return (column("cost", source) + column("fees", source) - column("revenue", source)).sum(
            axis=0
        )

    surcharges = sum(
        sign
        * column(f"{side}_mw")
        * (column(f"{side}_price_per_mwh") - own[f"{side}_price_per_mwh"][:, None])
        for side, sign in (("import", 1), ("export", -1))
    )
    by_itself = np.nan if alone is None else whole_cost(alone)
    return pd.DataFrame(
        {
            "agent": np.array(market.agents.name, dtype=object)[is_member],
            "import_mwh": hours @ column("import_mw"),
            "export_mwh": hours @ column("export_mw"),
            "bought_inside_mwh": hours @ np.maximum(-column("community_mw"), 0),
            "sold_inside_mwh": hours @ np.maximum(column("community_mw"), 0),
            "bill": (column("fees") - column("revenue")).sum(axis=0),
            "goal_charges": hours @ surcharges + 0.0,
            "asset_cost": column("cost").sum(axis=0),
            "total_cost": whole_cost(result),
            "cost_alone": by_itself,
            "saving": by_itself - whole_cost(result),
        }
    )
