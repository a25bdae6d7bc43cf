"""The part of a result that a figure shows (one period, grid or level), and its units."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Literal

import pandas as pd
from matplotlib.axes import Axes

from p2pgrid.errors import InputError, suggest
from p2pgrid.plots.style import corner_note, plain
from p2pgrid.results.result import Result

Level = Literal["transmission", "distribution"]
# A label of the `period` column, such as 3 or "2024-06-01 12:00". None picks the largest losses.
Period = Hashable | None


def table_at(result: Result, name: str, period: Period, ax: Axes | None = None) -> pd.DataFrame:
    """One period's rows of a table. If there is a choice of periods, `ax` says which this is."""
    rows = getattr(result, name).sort_index()
    if "period" not in rows:
        return rows
    position, size = result._position(period), len(rows) // len(result.periods)
    if ax is not None:
        corner_note(ax, f"Period {plain(result.periods.period[position])}")
    return rows.iloc[position * size : (position + 1) * size].reset_index(drop=True)


def check_grid(result: Result, name: str | None) -> None:
    names = result.operators.grid.unique()
    if name is not None and name not in names:
        raise InputError(f"there is no grid {name!r}. {suggest(name, names)}")


def power_unit(largest_mw: float) -> tuple[str, float]:
    """The unit that suits these powers, and the factor from MW to it."""
    return ("kW", 1000) if largest_mw < 0.5 else ("MW", 1)


def price_unit(result: Result) -> str:
    return f"{plain(result.case.settings.currency)}/MWh"


def at_level(rows: pd.DataFrame, level: str | None, ax: Axes, noun: str = "agents") -> pd.DataFrame:
    if level is None:
        return rows
    if level not in ("transmission", "distribution"):
        raise InputError(f"level cannot be {level!r}. Choose 'transmission' or 'distribution'.")
    ax.set_title(f"{level.capitalize()} {noun}")
    return rows[rows.level == level]
