"""Adding a table of profiles, such as a tariff, to those that a net carries."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from p2pgrid.arrays import Ints
from p2pgrid.case.clock import HOUR, INSTANT, window
from p2pgrid.case.dates import time_of_day
from p2pgrid.case.profiles import Profiles
from p2pgrid.case.settings import TimeSettings
from p2pgrid.errors import InputError, listing


def joined(carried: Profiles, added: Profiles, time: TimeSettings, notes: list[str]) -> Profiles:
    """Both tables over the net's periods that `added` covers. Where names clash, `added` wins."""
    periods = carried.table.index
    labels = added.table.index
    is_dated = isinstance(periods, pd.DatetimeIndex)
    if is_dated and isinstance(labels, pd.DatetimeIndex):
        rows = _rows_by_time(carried, added)
    elif is_dated and time_of_day(str(labels[0])) is not None and _is_one_day(added):
        rows = _rows_by_time_of_day(carried, added)
    else:
        rows = _rows_by_count(carried, added, time)
    covered = rows >= 0
    if not covered.all() and time.periods is None:
        kept = periods[covered]
        notes.append(f"The profiles cover the net's periods from {kept[0]} to {kept[-1]} only.")
    replaced = [name for name in added.names if name in carried.table]
    if replaced:
        notes.append(f"The profiles {listing(replaced, 3)} take the place of the net's.")
    ours = carried.table[covered].drop(columns=replaced)
    table = pd.concat([ours, added.table.iloc[rows[covered]].set_axis(ours.index)], axis=1)
    hours = carried.hours[covered]
    return replace(
        added, table=table, hours=np.where(np.isnan(hours), added.hours[rows[covered]], hours)
    )


def _is_one_day(profiles: Profiles) -> bool:
    return abs(profiles.hours.sum() - 24) < INSTANT


def _rows_by_time(carried: Profiles, added: Profiles) -> Ints:
    periods = carried.table.index
    labels = added.table.index
    if (periods.tz is None) != (labels.tz is None):
        raise InputError("only some of the profiles have a time zone. Set time.timezone.")
    rows = _rows_holding(((periods - labels[0]) / HOUR).to_numpy(float), carried, added)
    if (rows < 0).all():
        raise InputError(
            f"the profiles run from {labels[0]} to {labels[-1]}, but the net's from {periods[0]} "
            f"to {periods[-1]}. Give them the net's dates."
        )
    return rows


def _rows_by_time_of_day(carried: Profiles, added: Profiles) -> Ints:
    periods = carried.table.index
    first = time_of_day(str(added.table.index[0])) or 0
    seconds = (3600 * periods.hour + 60 * periods.minute + periods.second).to_numpy()
    return _rows_holding((seconds - first) % 86400 / 3600, carried, added)


def _rows_holding(starts: np.ndarray, carried: Profiles, added: Profiles) -> Ints:
    """For each of the net's periods, the row in which it lies, or else -1.

    `starts` counts hours from the first row.
    """
    lengths = np.nan_to_num(carried.hours, nan=1.0)
    edges = np.append(0, np.cumsum(np.nan_to_num(added.hours, nan=lengths[0])))
    rows = np.searchsorted(edges, starts + INSTANT) - 1
    rows[rows == len(added.hours)] = -1
    if len(split := np.flatnonzero((rows >= 0) & (starts + lengths > edges[rows + 1] + INSTANT))):
        raise InputError(
            f"a row of the profiles ends within the net's period {carried.table.index[split[0]]}. "
            f"Make each row span one or more whole periods of {lengths[0]:g} h."
        )
    return rows


def _rows_by_count(carried: Profiles, added: Profiles, time: TimeSettings) -> Ints:
    """Rows without dates stand for all of the net's periods, or for those that are cleared."""
    periods = carried.table.index
    count = len(added.hours)
    chosen = periods if count == len(periods) else window(carried, time).table.index
    if len(chosen) != count:
        raise InputError(
            f"the profiles have {count:,} rows without dates, but the case clears "
            f"{len(chosen):,} of the net's periods. Give the rows dates and times, or the times "
            "of one whole day."
        )
    if (np.abs(added.hours - carried.hours[0]) > INSTANT).any():
        raise InputError(
            f"the net's periods last {carried.hours[0]:g} h, but the profiles' do not. Give the "
            "rows dates and times."
        )
    return chosen.get_indexer(periods)
