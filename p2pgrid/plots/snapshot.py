"""One period of a result, for the figures that show a single moment."""

from __future__ import annotations

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from p2pgrid.errors import InputError, suggest
from p2pgrid.plots.style import GREY, plain
from p2pgrid.results.result import Result
from p2pgrid.results.schedule import Schedule


def table_at(result: Result, name: str, period: Any = None, ax: Axes | None = None) -> pd.DataFrame:
    """Over time, the default is the period with the largest losses; `ax` gets its label."""
    rows = getattr(result, name).sort_index()
    if not isinstance(result, Schedule) or "period" not in rows:
        return rows
    position, size = result._position(period), len(rows) // result._count
    if ax is not None:
        ax.set_title(
            f"Period {plain(result._labels[position])}", loc="right", fontsize=8, color=GREY
        )
    return rows.iloc[position * size : (position + 1) * size].reset_index(drop=True)


def check_grid(result: Result, name: str | None) -> None:
    names = result.operators.grid.unique()
    if name is not None and name not in names:
        raise InputError(f"there is no grid {name!r}. {suggest(name, names)}")


def power_unit(largest_mw: float) -> tuple[str, float]:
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
