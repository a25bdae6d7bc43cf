"""Putting rows in order of time, where an export lists them in another regular way."""

from __future__ import annotations

import datetime
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.dates import on_clock
from p2pgrid.errors import InputError
from p2pgrid.io.tables.sheets import Sheet


@dataclass(frozen=True)
class Times:
    """A table's rows in order of time, with a stamp for each."""

    sheet: Sheet
    stamps: pd.DatetimeIndex
    # Where each row stood before.
    positions: Ints
    # Whether the stamps are the periods' ends, and not their starts.
    are_ends: bool = False
    # In hours, if each period is written as a range.
    lengths: Floats | None = None


def in_order(
    sheet: Sheet,
    written: pd.DatetimeIndex,
    zone: datetime.tzinfo | None,
    notes: list[str],
    *,
    are_ends: bool = False,
) -> Times:
    """The rows on the clock of `zone`. Any other disorder is left for the check of their steps."""
    positions = np.arange(len(written))
    steps = np.diff(written.asi8)
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        notes.append(f"{sheet.name} has the newest row first, and is read from the bottom up.")
        positions = positions[::-1]
    ordered = sheet.taking(positions)
    if are_ends and zone is not None and written.tz is None:
        stamps = _ends_on_clock(written[positions], zone, ordered)
    else:
        stamps = on_clock(written[positions], zone, ordered.origin)
    times = Times(ordered, stamps, positions, are_ends)
    return _with_repeated_hour_sorted(times, notes)


def _ends_on_clock(ends: pd.DatetimeIndex, zone: datetime.tzinfo, sheet: Sheet) -> pd.DatetimeIndex:
    """A period that ends just as the clocks change may bear the old time, or else the new one."""
    second = pd.Timedelta(seconds=1)
    with suppress(InputError):
        by_old_time = on_clock(ends - second, zone, sheet.origin) + second
        if len(set(np.diff(np.sort(by_old_time.asi8)))) == 1:
            return by_old_time
    return on_clock(ends, zone, sheet.origin)


def _with_repeated_hour_sorted(times: Times, notes: list[str]) -> Times:
    """An export that is sorted by the wall clock lists autumn's hour as 02:00, 02:00, 02:15."""
    stamps = times.stamps
    if stamps.tz is None or stamps.is_monotonic_increasing:
        return times
    repeated = np.flatnonzero(stamps.tz_localize(None).duplicated(keep=False))
    order = np.arange(len(stamps))
    order[repeated] = repeated[np.argsort(stamps.asi8[repeated], kind="stable")]
    if not (stamps.is_unique and stamps[order].is_monotonic_increasing):
        return times
    notes.append(
        f"{times.sheet.name}: the rows of the hour that the clocks repeat are put in order. Of two "
        "with the same time and no offset, the first in the order of reading is summer time."
    )
    sheet = times.sheet.taking(order)
    return replace(times, sheet=sheet, stamps=stamps[order], positions=times.positions[order])
