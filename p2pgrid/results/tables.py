"""From books to the tables that users see, and back."""

from __future__ import annotations

import numpy as np
import pandas as pd

from p2pgrid.arrays import Mask
from p2pgrid.case.timeline import Timeline
from p2pgrid.results.books import Columns, flat, labels


def listed(timeline: Timeline, table: str) -> Mask | slice:
    """The rows that users see: not closed switches, nor points that only the model needs."""
    system = timeline.market.system
    if table in ("buses", "lines") and system.operators:
        return getattr(system, table).listed
    return slice(None)


def shown(timeline: Timeline, table: str, columns: Columns, periods: pd.Index) -> Columns:
    """A table's columns as in a DataFrame, for the periods with these labels."""
    rows = listed(timeline, table)
    if table == "trades":
        names = labels(timeline.market.agents.name)
        pairs = timeline.market.graph.trades
        columns = {"agent": names[pairs.agent], "partner": names[pairs.partner]} | columns
    flattened = {
        key: _tidy(flat(np.asarray(column)[..., rows], len(periods)))
        for key, column in columns.items()
    }
    if not timeline.market.settings.time:
        return flattened
    count = len(next(iter(flattened.values()))) // len(periods)
    return {"period": periods.repeat(count)} | flattened


def hidden(timeline: Timeline, table: str, columns: Columns, periods: int) -> Columns:
    """The rows that `shown` leaves out, period by period, for saving them beside the table."""
    rows = listed(timeline, table)
    return {key: flat(np.delete(column, rows, -1), periods) for key, column in columns.items()}


def with_hidden(columns: Columns, others: Columns, rows: Mask) -> Columns:
    """Periods × rows, with the `others` that users never see back in their places."""
    # The listed rows come first and the others after them. This permutation undoes that.
    order = np.argsort(np.argsort(~rows, kind="stable"))
    whole = {}
    for key, column in columns.items():
        rest = np.array(others[key], column.dtype).reshape(len(column), -1)
        whole[key] = np.hstack([column, rest])[:, order]
    return whole


def _tidy(column: np.ndarray) -> np.ndarray:
    """A copy, in which adding zero has turned -0.0 into 0.0."""
    return column + 0.0 if column.dtype.kind == "f" else column.copy()
