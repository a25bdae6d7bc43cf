"""Downloaded series, brought to one clock and one length of period."""

from __future__ import annotations

import datetime
import math
import os
from collections.abc import Iterable
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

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


def resample(table: pd.DataFrame, minutes: int, hours: float, timezone: str | None) -> pd.DataFrame:
    """Means over whole periods of `hours`, from adjoining rows that each last `minutes`."""
    is_number = isinstance(hours, Real) and not isinstance(hours, bool) and 0 < hours < 1e6
    length = round(hours * 60) if is_number else 0
    if not length or abs(hours * 60 - length) > 0.03:
        raise InputError(f"hours must be whole minutes, such as 1, 0.5 or 5/60, not {hours!r}.")
    zone = MARKET_CLOCK if timezone is None else find_zone(timezone)
    first = table.index[0].tz_convert(zone)
    # Periods count from a midnight of standard time, so that any two series line up.
    standard = first.tz_localize(None) - (first.dst() or pd.Timedelta(0))
    skipped = -((standard - pd.Timestamp(0)) // MINUTE) % length
    count = (len(table) * minutes - skipped) // length
    if count < 1:
        raise InputError(f"the files cover no whole period of {hours:g} h. Choose fewer hours.")
    # Rows are cut into pieces that no edge of a period crosses, so that a plain mean is exact.
    grain = math.gcd(minutes, length, skipped)
    values = table.to_numpy()[np.arange(skipped, skipped + count * length, grain) // minutes]
    index = pd.date_range(
        first + skipped * MINUTE, periods=count, freq=f"{length}min", name="period"
    )
    return pd.DataFrame(values.reshape(count, length // grain, -1).mean(1), index, table.columns)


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
