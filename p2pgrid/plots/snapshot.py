"""The part of a result that a figure shows (one period, grid or level), and its units."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Literal

import pandas as pd
from matplotlib.axes import Axes

from p2pgrid.case.case import Case, market_of
from p2pgrid.errors import InputError, suggest
from p2pgrid.plots.style import corner_note, plain
from p2pgrid.results.result import Result, record_of
from p2pgrid.results.units import Units

Level = Literal["transmission", "distribution"]
# A label of the `period` column, such as 3 or "2024-06-01 12:00". None picks the largest losses.
Period = Hashable | None


def table_at(result: Result, name: str, period: Period, ax: Axes | None = None) -> pd.DataFrame:
    """One period's rows of a table. If there is a choice of periods, `ax` says which this is."""
    record = record_of(result)
    position = record.position(period)
    if ax is not None and result.case.settings.time:
        corner_note(ax, period_name(record.labels[position]))
    return record.table_at(name, position)


def period_name(label: object) -> str:
    if isinstance(label, pd.Timestamp):
        return f"{label.day} {label:%b %Y, %H:%M}"
    return f"Period {plain(label)}"


def check_grid(result: Result, name: str | None) -> None:
    names = [operator.name for operator in market_of(result.case).operators]
    if name is not None and name not in names:
        raise InputError(f"there is no grid {name!r}. {suggest(name, names)}")


def power_unit(case: Case, mw: Any) -> tuple[str, float]:
    """The unit that suits these powers, and the factor from MW to it."""
    units = Units.of(case).fitting(mw)
    return units.watts, units.per_mw


def price_unit(case: Case) -> tuple[str, float]:
    """Likewise for prices per MWh."""
    units = Units.of(case)
    return plain(units.per_energy), units.price_factor


def at_level(rows: pd.DataFrame, level: str | None, ax: Axes, noun: str = "agents") -> pd.DataFrame:
    if level is None:
        return rows
    if level not in ("transmission", "distribution"):
        raise InputError(f"level cannot be {level!r}. Choose 'transmission' or 'distribution'.")
    ax.set_title(f"{level.capitalize()} {noun}")
    return rows[rows.level == level]
