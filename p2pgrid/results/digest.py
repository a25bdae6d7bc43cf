"""A run in brief: each element over all periods, and each period over all elements."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, ratio
from p2pgrid.case.timeline import Timeline
from p2pgrid.results.books import MONEY, Books, Columns, total_losses
from p2pgrid.results.stretches import Stretch, stretches
from p2pgrid.results.tables import listed

TABLES = ("agents", "assets", "buses", "lines", "operators", "exchanges")


@dataclass(frozen=True)
class Digest:
    """`mean` and `most` have each table with a row for each element.

    In `mean`, money is summed and all else is averaged over time. `by_period` has the energy
    balance in MW, and the ranges of the prices, loadings and voltages.
    """

    mean: dict[str, pd.DataFrame]
    most: dict[str, pd.DataFrame]
    by_period: pd.DataFrame

    @classmethod
    def of(cls, timeline: Timeline, books: Books) -> Digest:
        running: dict[str, dict[str, _Running]] = {name: {} for name in TABLES}
        by_period = []
        first = Books()
        for stretch in stretches(timeline, books, *TABLES, "storage"):
            by_period.append(pd.DataFrame(_by_period(stretch)))
            first = first or stretch.books
            for name in TABLES:
                for key, column in stretch.books[name].items():
                    if column.ndim > 1 and column.dtype.kind == "f":
                        weights = np.ones(len(column)) if key in MONEY else stretch.hours
                        running[name].setdefault(key, _Running()).add(column, weights)

        mean = {}
        most = {}
        for name, columns in running.items():
            means = {key: c.total if key in MONEY else c.mean for key, c in columns.items()}
            mean[name] = _table(timeline, name, first[name], means)
            maxima = {key: column.most for key, column in columns.items()}
            most[name] = _table(timeline, name, first[name], maxima)
        return cls(mean, most, pd.concat(by_period).set_axis(timeline.profiles.table.index))


def _table(timeline: Timeline, name: str, columns: Columns, figures: Columns) -> pd.DataFrame:
    """The `figures`, and the other columns, such as names, as they are in the first period."""
    first_period = {key: np.atleast_2d(column)[0] for key, column in columns.items()}
    return pd.DataFrame(first_period | figures)[listed(timeline, name)].reset_index(drop=True)


class _Running:
    """One column's figures so far, leaving out those that are not numbers."""

    def __init__(self) -> None:
        self.total = np.zeros(1)
        self.weight = np.zeros(1)
        self.most = np.full(1, np.nan)

    def add(self, column: Floats, weights: Floats) -> None:
        is_known = ~np.isnan(column)
        self.total = self.total + weights @ np.where(is_known, column, 0)
        self.weight = self.weight + weights @ is_known
        self.most = np.fmax(self.most, np.fmax.reduce(column))

    @property
    def mean(self) -> Floats:
        return ratio(self.total, self.weight, self.weight > 0)


def _by_period(stretch: Stretch) -> Columns:
    books = stretch.books
    timeline = stretch.timeline
    agents = books["agents"]
    output = books["assets"]["p_mw"]
    is_store = timeline.is_store
    supply, demand = np.maximum([output, -output], 0)
    people = np.flatnonzero(agents["kind"] != "manager")
    prices = agents["price_per_mwh"][:, people]
    nothing = np.zeros((len(output), 0))
    loading = books["lines"]["loading_percent"][:, listed(timeline, "lines")]
    voltage = books["buses"]["vm_pu"][:, listed(timeline, "buses")]
    return {
        "hours": stretch.hours,
        "generation_mw": supply @ ~is_store,
        "load_mw": demand @ ~is_store,
        "discharge_mw": supply @ is_store,
        "charge_mw": demand @ is_store,
        "import_mw": agents.get("import_mw", nothing).sum(axis=1),
        "export_mw": agents.get("export_mw", nothing).sum(axis=1),
        "losses_mw": total_losses(books),
        "stored_mwh": books.get("storage", {}).get("energy_mwh", nothing).sum(axis=1),
        "lowest_price": prices.min(axis=1),
        "highest_price": prices.max(axis=1),
        "cheapest_agent": agents["agent"][people[prices.argmin(axis=1)]],
        "dearest_agent": agents["agent"][people[prices.argmax(axis=1)]],
        "highest_loading": np.fmax.reduce(loading, axis=1, initial=np.nan),
        "lowest_voltage": np.fmin.reduce(voltage, axis=1, initial=np.nan),
        "highest_voltage": np.fmax.reduce(voltage, axis=1, initial=np.nan),
    }
