"""Downloaded series, brought to one clock and one length of period."""

from __future__ import annotations

import datetime
import os
from collections.abc import Iterable
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.dates import find_zone
from p2pgrid.errors import InputError

# Australia's National Electricity Market keeps this clock all year.
MARKET_CLOCK = datetime.timezone(datetime.timedelta(hours=10))
MINUTE = pd.Timedelta(minutes=1)

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def file_list(paths: Paths) -> list[Path]:
    try:
        files = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]
    except TypeError:
        files = []
    if not files:
        raise InputError(f"paths must be a file's path or a list of them, not {paths!r:.60}.")
    return files


def whole_minutes(hours: float) -> int:
    is_number = isinstance(hours, Real) and not isinstance(hours, bool) and 0 < hours < 1e6
    length = round(hours * 60) if is_number else 0
    if not length or abs(hours * 60 - length) > 0.03:
        raise InputError(f"hours must be whole minutes, such as 1, 0.5 or 5/60, not {hours!r}.")
    return length


def values_at(
    starts: np.ndarray, ends: np.ndarray, values: np.ndarray, times: np.ndarray
) -> Floats:
    """For each time, the value of the period in which it lies, or else NaN. `starts` rise."""
    rows = np.searchsorted(starts, times, side="right") - 1
    return np.where((rows >= 0) & (times < ends[rows]), values[rows], np.nan)


def all_cuts(edges: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """`edges`, and the `others` that lie between them, in order and each once."""
    # Each array is in order already, which a stable sort is much the quickest to use.
    times = np.sort(np.concatenate([edges, *others]), kind="stable")
    times = times[(times >= edges[0]) & (times <= edges[-1])]
    return np.asarray(times[np.r_[True, np.diff(times) > 0]])


def period_means(own_edges: np.ndarray, values: np.ndarray, edges: np.ndarray) -> Floats:
    """Means over time between `edges`, of `values` that each hold between two `own_edges`.

    The integral is conserved: the energy of a power, and the cost of a steady draw at a price.
    """
    # Time is cut into pieces that no edge crosses, and each counts by its share of the period.
    cuts = all_cuts(edges, own_edges)
    pieces = values_at(own_edges[:-1], own_edges[1:], values, cuts[:-1])
    periods = np.searchsorted(edges, cuts[:-1], side="right") - 1
    shares = np.diff(cuts) / np.diff(edges)[periods]
    return np.bincount(periods, pieces * shares).astype(float)


def resample(table: pd.DataFrame, minutes: int, hours: float, timezone: str | None) -> pd.DataFrame:
    """Means over whole periods of `hours`, from adjoining rows that each last `minutes`."""
    length = whole_minutes(hours)
    zone = MARKET_CLOCK if timezone is None else find_zone(timezone)
    first = table.index[0].tz_convert(zone)
    # Periods count from a midnight of standard time, so that any two series line up.
    standard = first.tz_localize(None) - (first.dst() or pd.Timedelta(0))
    skipped = -((standard - pd.Timestamp(0)) // MINUTE) % length
    count = (len(table) * minutes - skipped) // length
    if count < 1:
        raise InputError(f"the files cover no whole period of {hours:g} h. Choose fewer hours.")
    own_edges = minutes * np.arange(len(table) + 1)
    edges = skipped + length * np.arange(count + 1)
    means = [period_means(own_edges, values, edges) for values in table.to_numpy().T]
    index = pd.date_range(
        first + skipped * MINUTE, periods=count, freq=f"{length}min", name="period"
    )
    return pd.DataFrame(np.column_stack(means), index, table.columns)


def joined(parts: list[pd.Series], minutes: int, what: str, remedy: str) -> pd.Series:
    """One unbroken series. Parts may overlap where they agree."""
    series = pd.concat(parts).sort_index(kind="stable")
    starts = series.index
    values = series.to_numpy()
    steps = np.asarray((starts[1:] - starts[:-1]) / MINUTE)
    faults = [
        f"{what} has two values from {starts[k]:%Y-%m-%d %H:%M} (UTC+10). Keep one of them."
        for k in np.flatnonzero((steps == 0) & (values[1:] != values[:-1]))[:5]
    ]
    for k in np.flatnonzero((steps != 0) & (steps != minutes)):
        faults.append(gap_fault(what, starts[k] + minutes * MINUTE, starts[k + 1], remedy))
    if faults:
        raise InputError(*faults)
    return series[np.r_[True, steps != 0]]


def gap_fault(what: str, start: pd.Timestamp, end: pd.Timestamp, remedy: str) -> str:
    return (
        f"{what} has a gap from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} (UTC+10). {remedy}"
    )
