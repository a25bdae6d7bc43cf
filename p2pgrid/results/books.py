"""Books: a result's tables as arrays.

A column is periods × rows. One that never changes, such as a name or a rating, has the rows alone.
Money is that of each whole period. Buses and lines include the rows that users never see.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.timeline import Horizon

Columns = dict[str, Any]
Books = dict[str, Columns]  # by table

MONEY = ("revenue", "fees", "charges", "cost", "reactive_revenue", "surplus", "reactive_surplus")


def labels(names: Any) -> np.ndarray:
    return np.array(names, dtype=object)


def flat(column: np.ndarray, periods: int) -> np.ndarray:
    """As in a DataFrame: period by period."""
    return np.broadcast_to(column, (periods, column.shape[-1])).ravel()


def stacked(parts: Iterable[tuple[slice, Books]], periods: int) -> Books:
    """The books of all periods, from each horizon's as they come.

    So a long run holds no figure twice, and a column of zeros takes no memory at all.
    """
    books: Books = {}
    for span, part in parts:
        for table, columns in part.items():
            whole = books.setdefault(table, {})
            for key, column in columns.items():
                if key not in whole:
                    shape = periods, column.shape[-1]
                    whole[key] = np.zeros(shape, column.dtype) if column.ndim > 1 else column
                # Pages of zeros that are never written to take no memory.
                if column.ndim > 1 and column.any():
                    dtype = np.result_type(whole[key], column)
                    whole[key] = whole[key].astype(dtype, copy=False)
                    whole[key][span] = column
    return books


def cut(books: Books, periods: slice | int) -> Books:
    """Some periods' books. For a single position, every column has the rows alone."""
    return {
        table: {
            key: column[periods] if column.ndim > 1 else column for key, column in columns.items()
        }
        for table, columns in books.items()
    }


def with_money_times(books: Books, factor: Floats) -> Books:
    """From money per hour to money per period, or back."""
    return {
        table: {key: c * factor[:, None] if key in MONEY else c for key, c in columns.items()}
        for table, columns in books.items()
    }


def total_losses(books: Books) -> Floats:
    """Each period's losses in MW: those of the lines, and the no-load losses."""
    return books["lines"]["loss_mw"].sum(axis=1) + books["buses"]["no_load_loss_mw"].sum(axis=1)


def next_horizon(horizon: Horizon, books: Books) -> Horizon:
    """The horizon that follows one with these books."""
    state = {
        name: kind.state_after(books["assets"]["p_mw"], books.get(name, {}))
        for name, kind in horizon.timeline.asset_types.items()
        if kind.has_memory
    }
    return Horizon(horizon.timeline, horizon.number + 1, state)


def over_time(rows: pd.DataFrame, keys: list[str], hours: pd.Series) -> pd.DataFrame:
    """One row for each of `keys`: money is summed, and all else is its mean over time."""
    if "period" not in rows or rows.empty:
        return rows
    weight = rows.period.map(hours)
    numbers = rows.drop(columns=["period", *keys]).select_dtypes(float)
    sums = [key for key in numbers if key in MONEY or key.endswith(("revenue", "payment_change"))]
    by = [rows[key] for key in keys]
    means = numbers.mul(weight, axis=0).groupby(by, sort=False).sum()
    # Periods in which a figure is empty do not count towards its mean.
    means /= numbers.notna().mul(weight, axis=0).groupby(by, sort=False).sum()
    whole = rows.drop(columns="period").groupby(keys, sort=False).first()
    whole[list(numbers)] = means
    whole[sums] = numbers[sums].groupby(by, sort=False).sum()
    return whole.reset_index()
