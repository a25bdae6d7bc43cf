"""Books over several periods: each table's rows period by period, with money summed over each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.timeline import Horizon
from p2pgrid.results.settlement import Books
from p2pgrid.results.verification import Tolerance

MONEY = ("revenue", "fees", "cost", "reactive_revenue", "surplus", "reactive_surplus")


@dataclass(frozen=True)
class Part:
    """One cleared horizon."""

    books: Books
    facts: dict[str, Any]
    notes: list[str]
    tolerance: Tolerance
    history: pd.DataFrame | None = None


def stacked(parts: Sequence[Books]) -> Books:
    return {
        table: {key: np.concatenate([part[table][key] for part in parts]) for key in columns}
        for table, columns in parts[0].items()
    }


def _scaled(books: Books, factor: Floats) -> Books:
    return {
        table: {
            key: c * np.repeat(factor, len(c) // len(factor)) if key in MONEY else c
            for key, c in columns.items()
        }
        for table, columns in books.items()
    }


def with_periods(horizon: Horizon, hourly: Books) -> Books:
    """Money for each whole period, and a table of the periods' totals."""
    books, own = _scaled(hourly, horizon.hours), hourly.get("periods", {})

    def total(table: str, key: str) -> Floats:
        return books[table][key].reshape(len(horizon), -1).sum(axis=1)

    cost = total("agents", "cost") + total("agents", "fees")
    cost = cost + own.get("outside_cost", 0) + own.get("goal_cost", 0)
    totals = {"hours": horizon.hours, "total_cost": cost, "losses_mw": total("lines", "loss_mw")}
    return books | {"periods": totals | own}


def cut(books: Books, span: slice, count: int) -> Books:
    """Some of `count` periods."""
    return {
        table: {key: c.reshape(count, -1)[span].ravel() for key, c in columns.items()}
        for table, columns in books.items()
    }


def per_hour(books: Books) -> Books:
    return _scaled(books, 1 / books["periods"]["hours"])


def next_horizon(horizon: Horizon, books: Books) -> Horizon:
    stored = books["storage"]["energy_mwh"].reshape(len(horizon), -1)[-1]
    return horizon.following(stored, books["assets"]["p_mw"].reshape(len(horizon), -1)[-1])


def over_time(rows: pd.DataFrame, keys: list[str], hours: pd.Series) -> pd.DataFrame:
    """One row for each of `keys`: money is summed, and all else is its mean over time."""
    if "period" not in rows or rows.empty:
        return rows
    weight = rows.period.map(hours)
    numbers = rows.drop(columns=["period", *keys]).select_dtypes(float)
    sums = [key for key in numbers if key in MONEY or key.endswith(("revenue", "payment_change"))]
    by = [rows[key] for key in keys]
    means = numbers.mul(weight, axis=0).groupby(by, sort=False).sum()
    means /= numbers.notna().mul(weight, axis=0).groupby(by, sort=False).sum()
    whole = rows.drop(columns="period").groupby(keys, sort=False).first()
    whole[list(numbers)] = means
    whole[sums] = numbers[sums].groupby(by, sort=False).sum()
    return whole.reset_index()
