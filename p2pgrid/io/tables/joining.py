"""Adding a table of profiles, such as a tariff, to those of a net or of meters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.clock import HOUR, INSTANT, window
from p2pgrid.case.dates import time_of_day
from p2pgrid.case.profiles import Profiles
from p2pgrid.case.settings import TimeSettings
from p2pgrid.errors import InputError, listing


def joined(
    carried: Profiles,
    added: Profiles,
    time: TimeSettings,
    notes: list[str],
    whose: str = "the net's",
) -> Profiles:
    """Both tables over the carried periods that `added` covers. Where names clash, `added` wins."""
    periods = carried.table.index
    labels = added.table.index
    is_dated = isinstance(periods, pd.DatetimeIndex)
    lengths = np.nan_to_num(carried.hours, nan=1.0)
    # In hours from the first row of `added`: its rows' edges, and the carried periods' starts.
    edges = np.append(0, np.cumsum(np.nan_to_num(added.hours, nan=lengths[0])))
    if is_dated and isinstance(labels, pd.DatetimeIndex):
        starts = _starts_by_time(carried, added)
    elif is_dated and time_of_day(str(labels[0])) is not None and _is_one_day(added):
        starts = _starts_by_time_of_day(carried, added)
        # A period may run on past the day's last row, into the first rows of the next day.
        edges = np.append(edges, 24 + edges[1:])
    else:
        rows = _rows_by_count(carried, added, time, whose)
        edges = np.arange(len(labels) + 1.0)
        starts = rows.astype(float)
        lengths = np.ones(len(rows))
    covered = (starts > -INSTANT) & (starts + lengths < edges[-1] + INSTANT)
    if not covered.any():
        raise InputError(
            f"the profiles run from {labels[0]} to {labels[-1]}, but {whose} from {periods[0]} "
            f"to {periods[-1]}. Give them {whose} dates."
        )
    if not covered.all() and time.periods is None:
        kept = periods[covered]
        notes.append(f"The profiles cover {whose} periods from {kept[0]} to {kept[-1]} only.")
    replaced = [name for name in added.names if name in carried.table]
    if replaced:
        notes.append(f"The profiles {listing(replaced, 3)} take the place of {whose}.")
    starts = starts[covered]
    ends = starts + lengths[covered]
    rows = np.searchsorted(edges, starts + INSTANT) - 1
    values = added.table.to_numpy()[rows % len(labels)]
    if len(split := np.flatnonzero(ends > edges[rows + 1] + INSTANT)):
        notes.append(f"The profiles are averaged over {whose} periods of {lengths[0]:g} h.")
        values[split] = _means(added, edges, starts[split], ends[split])
    ours = carried.table[covered].drop(columns=replaced)
    table = pd.concat([ours, pd.DataFrame(values, ours.index, added.table.columns)], axis=1)
    hours = carried.hours[covered]
    own_hours = added.hours[rows % len(labels)]
    return replace(added, table=table, hours=np.where(np.isnan(hours), own_hours, hours))


def _is_one_day(profiles: Profiles) -> bool:
    return abs(profiles.hours.sum() - 24) < INSTANT


def _starts_by_time(carried: Profiles, added: Profiles) -> Floats:
    periods = carried.table.index
    labels = added.table.index
    if (periods.tz is None) != (labels.tz is None):
        raise InputError("only some of the profiles have a time zone. Set time.timezone.")
    return np.asarray((periods - labels[0]) / HOUR, float)


def _starts_by_time_of_day(carried: Profiles, added: Profiles) -> Floats:
    periods = carried.table.index
    first = time_of_day(str(added.table.index[0])) or 0
    seconds = (3600 * periods.hour + 60 * periods.minute + periods.second).to_numpy()
    return np.asarray((seconds - first) % 86400 / 3600, float)


def _means(added: Profiles, edges: Floats, starts: Floats, ends: Floats) -> Floats:
    """Periods × series: the means over time. The rows repeat if there are more `edges`."""
    # Whole seconds keep a rounding error from reaching beyond the last edge.
    edges, starts, ends = (np.round(3600 * hours) for hours in (edges, starts, ends))
    spans, positions = np.unique(np.column_stack([starts, ends]), axis=0, return_inverse=True)
    table = added.table.to_numpy()[np.arange(len(edges) - 1) % len(added.hours)]
    means = np.empty((len(spans), table.shape[1]))
    for k, span in enumerate(spans):
        first = np.searchsorted(edges, span[0], side="right") - 1
        last = np.searchsorted(edges, span[1])
        overlaps = np.diff(np.clip(edges[first : last + 1], *span))
        means[k] = np.average(table[first:last], axis=0, weights=overlaps)
    return means[positions.ravel()]


def _rows_by_count(carried: Profiles, added: Profiles, time: TimeSettings, whose: str) -> Ints:
    """Rows without dates stand for all of the net's periods, or for those that are cleared."""
    periods = carried.table.index
    count = len(added.hours)
    chosen = periods if count == len(periods) else window(carried, time).table.index
    if len(chosen) != count:
        raise InputError(
            f"the profiles have {count:,} rows without dates, but the case clears "
            f"{len(chosen):,} of {whose} periods. Give the rows dates and times, or the times "
            "of one whole day."
        )
    if (np.abs(added.hours - carried.hours[0]) > INSTANT).any():
        raise InputError(
            f"{whose} periods last {carried.hours[0]:g} h, but the profiles' do not. Give the "
            "rows dates and times."
        )
    return chosen.get_indexer(periods)
