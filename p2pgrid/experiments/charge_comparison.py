"""Network charges side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.experiments.blind import grid_figures
from p2pgrid.experiments.saved_as_tables import SavedAsTables
from p2pgrid.results.result import Result, record_of
from p2pgrid.views import ChargeViews

TABLES = ("overview", "rates", "agents")
FILES = ("summary.json", *(f"{name}.csv" for name in TABLES))
FIGURES = (
    "welfare_lost", "real_losses_mw", "limits_broken", "largest_excess_percent", "income",
    "traded_mw", "mean_distance_pu",
)  # fmt: skip

# For one rule: each rate's figures, the lowest safe rate, and the rate that recovers the cost.
Search = tuple[Mapping[float, Mapping[str, Any]], float | None, float | None]


class ChargeComparison(ChargeViews, SavedAsTables):
    """Markets that are blind to the grid beside the optimum, from `compare_charges`.

    Attributes
    ----------
    overview : pandas.DataFrame
        A row for each rule: the lowest rate that keeps the grid within its limits, and the rate
        that recovers the cost. Each is empty where no rate does.
    rates : pandas.DataFrame
        A row for each rule and rate, with those that the searches tried.
    agents : pandas.DataFrame
        A row for each rule, rate and agent: its charges, and its cost above that in the optimum.
    optimum : Result
        The market in which the operators take part, without a charge on trades.
    """

    def __init__(
        self, optimum: Result, searches: Mapping[str, Search], recover: float | None, seconds: float
    ) -> None:
        self.optimum = optimum
        self.recover = recover
        self.seconds = seconds
        self.case = optimum.case
        self.notes = optimum.notes
        runs = [
            {"rule": rule, "rate_per_mwh": rate, **rows[rate]}
            for rule, (rows, _, _) in searches.items()
            for rate in sorted(rows)
        ]
        self.rates = pd.DataFrame(runs)[["rule", "rate_per_mwh", *FIGURES]]
        self.rates = self.rates.astype({"mean_distance_pu": float})
        agents = record_of(optimum).books["agents"]
        people = {key: agents[key] for key in ("agent", "kind", "grid")}
        self.agents = pd.concat(
            [
                pd.DataFrame(
                    {key: run[key] for key in ("rule", "rate_per_mwh")}
                    | people
                    | {"charges": run["agent_charges"], "extra_cost": run["extra_costs"]}
                )
                for run in runs
            ],
            ignore_index=True,
        )
        self.overview = pd.DataFrame(_overview(rule, *search) for rule, search in searches.items())

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`. Its cost and losses are those of the optimum."""
        return self.optimum.summary | {
            "seconds": self.seconds,
            "at_optimum": grid_figures(self.optimum),
            "recover": self.recover,
            "rules": self.overview.set_index("rule").to_dict("index"),
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {name: getattr(self, name) for name in TABLES}

    def __repr__(self) -> str:
        return f"<ChargeComparison of '{self.case.name}': {', '.join(self.overview.rule)}>"


def _overview(
    rule: str, rows: Mapping[float, Mapping[str, Any]], safe: float | None, recovering: float | None
) -> dict[str, Any]:
    overview: dict[str, Any] = {"rule": rule}
    for name, rate in (("safe", safe), ("recovering", recovering)):
        overview[f"{name}_rate_per_mwh"] = np.nan if rate is None else rate
        for figure in ("welfare_lost", "income"):
            overview[f"{name}_{figure}"] = np.nan if rate is None else rows[rate][figure]
    return overview | {
        "fewest_limits_broken": min(row["limits_broken"] for row in rows.values()),
        "largest_income": max(row["income"] for row in rows.values()),
        "highest_rate_per_mwh": max(rows),
    }
