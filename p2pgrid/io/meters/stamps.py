"""A meter file's times as they are written, by way of the readers that all tables share."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from p2pgrid.arrays import Ints
from p2pgrid.case.dates import read_stamps, time_of_day
from p2pgrid.errors import InputError
from p2pgrid.io.meters.time_columns import (
    TimeColumns,
    counted_step,
    slot_start,
    without_midnight,
)
from p2pgrid.io.tables.sheets import Sheet
from p2pgrid.io.tables.stamps import (
    QUARTER_HOUR_SECONDS,
    SECONDS_PER_DAY,
    SECONDS_PER_HOUR,
    SUNDAY,
    clock_text,
    split_ranges,
)

SET_ORDER = "Give date_order='day_first' or 'month_first'."
_WHOLE_HOUR = re.compile(r"(\d{1,3})(?::00){0,2}")


@dataclass(frozen=True)
class Stamps:
    """In seconds since 1970: in UTC if the times have offsets, and else as a wall clock shows."""

    # One for each row; or rows × periods, if each row is a day.
    times: Ints
    # The clock of times that have offsets.
    zone: datetime.tzinfo | None = None
    # Of each row's period, if the file gives its end too.
    lengths: Ints | None = None
    # If a day's periods are counted: each row's midnight, and the length of a period.
    days: Ints | None = None
    counted_step: int = 0
    # "start" or "end", if the way in which the times are written leaves no doubt.
    marks: str | None = None


def as_seconds(stamps: pd.DatetimeIndex) -> Ints:
    return np.asarray(stamps.as_unit("s").asi8)


def as_index(seconds: np.ndarray, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    stamps = pd.DatetimeIndex(seconds.astype("datetime64[s]")).as_unit("ns")
    return stamps if zone is None else stamps.tz_localize("UTC").tz_convert(zone)


def shown(seconds: int, zone: datetime.tzinfo | None) -> str:
    return str(as_index(np.array([seconds]), zone)[0].isoformat(" ", "minutes"))


def written_stamps(sheet: Sheet, columns: TimeColumns, order: str | None) -> Stamps:
    dates = sheet.texts(columns.stamp[0])
    if columns.slots:
        return _of_days(sheet, columns, _read(sheet, dates, order).times)
    if len(columns.stamp) == 1:
        labels = dates
    else:
        dates = [without_midnight(date) for date in dates]
        clocks = sheet.texts(columns.stamp[1])
        if counts := _counts(set(clocks)):
            days = _read(sheet, dates, order).times
            return _counted(sheet, columns, days, np.array([counts[text] for text in clocks]))
        tidy = {text: clock_text(text) or text or "?" for text in set(clocks)}
        labels = [f"{date} {tidy[clock]}" for date, clock in zip(dates, clocks, strict=True)]
    ends = sheet.texts(columns.end[0]) if columns.end else None
    if ranges := split_ranges(labels):
        labels = [start for start, _ in ranges]
        ends = [end for _, end in ranges]
    if ends is None:
        return _read(sheet, labels, order)
    return _with_ends(sheet, labels, ends, order)


def _read(sheet: Sheet, texts: list[str], order: str | None) -> Stamps:
    """`texts` may be several columns, one after another."""
    try:
        return _read_once(tuple(texts), order)
    except InputError:
        # Read them again to name the rows, which the cache must not depend on.
        count = len(sheet.rows)
        read_stamps(texts, lambda k: sheet.origin(k % count), order=order, remedy=SET_ORDER)
        raise


@lru_cache(maxsize=1)
def _read_once(texts: tuple[str, ...], order: str | None) -> Stamps:
    """The meters of a community mostly have the same times, in one file or in many."""
    codes, distinct = pd.factorize(np.array(texts, object))
    stamps = read_stamps(list(distinct), str, order=order)
    return Stamps(as_seconds(stamps)[codes], stamps.tz)


def _counts(texts: set[str]) -> dict[str, int]:
    """Each text's number, if they count a day's periods as 1, 2, 3 or as 01:00 to 24:00 do."""
    counts = {text: int(match[1]) for text in texts if (match := _WHOLE_HOUR.fullmatch(text))}
    if len(counts) < len(texts):
        return {}
    is_count = all(map(str.isdigit, texts)) or (min(counts.values()) == 1 < len(counts))
    return counts if is_count else {}


def _counted(sheet: Sheet, columns: TimeColumns, days: Ints, counts: Ints) -> Stamps:
    title = sheet.header[columns.stamp[1]]
    most = int(counts.max()) + (counts.min() == 0)
    are_hours = most <= 25 and not re.search("period|interval", title.lower())
    step = SECONDS_PER_HOUR if are_hours else counted_step(most)
    if step is None:
        raise InputError(
            f"{sheet.name}: '{title}' counts up to {counts.max()}, which is no whole day's number "
            "of periods. Give whole days, or times of day such as 13:30."
        )
    marks = "end" if counts.min() == 1 and counted_step(most) else None
    return Stamps(days + step * counts, days=days, counted_step=step, marks=marks)


def _of_days(sheet: Sheet, columns: TimeColumns, days: Ints) -> Stamps:
    titles = [sheet.header[k] for k in columns.slots]
    if slot_start(titles[0]) is None:
        step = counted_step(len(titles)) or 0
        times = days[:, None] + step * np.arange(1, len(titles) + 1)
        return Stamps(times, days=days, counted_step=step, marks="end")
    seconds = np.array([slot_start(title) for title in titles], int)
    if seconds[-1] == 0:  # the midnight at which the day ends
        seconds[-1] = SECONDS_PER_DAY
    are_ranges = " - " in str(clock_text(titles[0]))
    return Stamps(days[:, None] + seconds, marks="start" if are_ranges else None)


def _with_ends(sheet: Sheet, starts: list[str], ends: list[str], order: str | None) -> Stamps:
    """An end may be a time of day alone, the next after its start."""
    count = len(starts)
    if time_of_day(ends[0]) is None:
        both = _read(sheet, starts + ends, order)
        stamps = replace(both, times=both.times[:count])
        lengths = both.times[count:] - stamps.times
    else:
        stamps = _read(sheet, starts, order)
        clocks = {end: time_of_day(end) for end in set(ends)}
        for k in (k for k, end in enumerate(ends) if clocks[end] is None):
            raise InputError(f"{sheet.origin(k)}: '{ends[k]}' is no time of day. Mend it.")
        wall = as_seconds(as_index(stamps.times, stamps.zone).tz_localize(None))
        lengths = (np.array([clocks[end] for end in ends], int) - wall - 1) % SECONDS_PER_DAY + 1
    # 00:00 - 00:14 includes its last minute, and 00:00:00 - 00:14:59 its last second.
    for last in (1, 60):
        if ((lengths + last) % (QUARTER_HOUR_SECONDS // 3) == 0).all():
            lengths = lengths + last
    # On a wall clock, the period in which the clocks change looks an hour too long or too short.
    usual = int(np.median(lengths))
    if stamps.zone is None:
        error = (lengths - usual) % SECONDS_PER_DAY
        is_an_hour_off = np.isin(error, (SECONDS_PER_HOUR, SECONDS_PER_DAY - SECONDS_PER_HOUR))
        is_sunday = as_index(stamps.times, None).dayofweek == SUNDAY
        lengths = np.where(is_an_hour_off & is_sunday, usual, lengths)
    if not lengths.any():  # Whole days may be written with the same date twice.
        return replace(stamps, marks="start")
    for k in np.flatnonzero(lengths <= 0)[:1].tolist():
        raise InputError(f"{sheet.origin(k)}: the period does not end after it starts. Mend it.")
    return replace(stamps, lengths=lengths, marks="start")
