"""The times of an export's rows: which columns hold them, and ranges such as 00:00 - 01:00."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.dates import (
    Where,
    are_unix_times,
    find_zone,
    has_several_offsets,
    is_date,
    on_clock,
    read_stamps,
    time_of_day,
    unix_as_iso,
)
from p2pgrid.case.settings import TimeSettings
from p2pgrid.errors import InputError
from p2pgrid.io.tables.counted_hours import counted_labels, counted_starts, hour_column, is_counted
from p2pgrid.io.tables.ends import is_end_title, marks_ends, title_words
from p2pgrid.io.tables.ordering import Times, in_order
from p2pgrid.io.tables.reading import FREE_TEXT
from p2pgrid.io.tables.sheets import Sheet, cell_text

SECONDS_PER_HOUR = 3600
SECONDS_PER_DAY = 86400
QUARTER_HOUR_SECONDS = 900
SUNDAY = 6

# What stands between the start and the end of a range.
_TO = r"\s+(?:-|to|bis)\s+|\s*[–—]\s*"
# Without spaces, a hyphen or a slash parts two stamps only between a time and a date.
_RANGE = re.compile(rf"(.+?)(?:{_TO}|(?:(?<=:\d\d)|(?<=\dZ))[-/](?=\d{{1,4}}[-/.]\d))(.+)")
# Its groups are the hour, the minutes and seconds, and am or pm.
_CLOCK = r"(\d\d?)(:\d\d(?::\d\d)?)?(\s*[ap]m)?"
_HOURS = re.compile(rf"{_CLOCK}(?:{_TO}|\s*-\s*){_CLOCK}", re.IGNORECASE)
_HAS_CLOCK = re.compile(r"\d:\d\d|\d\s*[ap]\.?m|\dT\d", re.IGNORECASE)
_CLOCK_NAME = re.compile(r"\s*\((?:[CEW]ES?T|UTC)\)")
_TIME_TITLE = re.compile(r"time|date|epoch|unix|zeit|\b(ts|utc|start|begin|from|end|to)\b")
_PVGIS_TIME = re.compile(r"\d{8}:\d{4}")
_WRITTEN_MIDNIGHT = re.compile("[T ]00:00:00$")
_YEAR_OR_DATE = re.compile(r"\d{4}|\d\d?([-/.]) ?\w{1,3}\1 ?\d\d")
_METER_OR_REGISTER = re.compile(r"[A-Za-z]+[-_]?\d+[-/.]\d|\d-\d:")
_NONZERO_NUMBER = re.compile(r"[+\-−]?[\d.,]*[1-9][\d.,]*")
# As in 2021-01-15 00:00-01:00.
_UNSPACED_RANGE = re.compile(r".+[ T](?P<start>\d\d?:\d\d)-(?P<end>\d\d?:\d\d)")
# The clocks that a column's title may name, as in "MTU (CET/CEST)" or "HourUTC".
_TITLE_ZONES = {
    r"(?:UTC|(?<![a-z])utc)(?![a-z]|\s*[+\-−]\s*\d)": "UTC",
    r"CET/CEST": "Europe/Brussels",
    r"EET/EEST": "Europe/Helsinki",
    r"WET/WEST": "Europe/Lisbon",
}


class _Range(NamedTuple):
    """A period as it is written. The end is empty if the text is no range."""

    start: str
    end: str


def times_first(sheet: Sheet, notes: list[str]) -> Sheet:
    """With the dates in the first column, joined to their times of day if those stand apart.

    Dates in a later column outrank a meter's ID, and the row numbers that pandas adds.
    """
    columns = [k for k, title in enumerate(sheet.header) if title.lower() not in FREE_TEXT]
    if len(sheet.rows) > 1 and _is_units(sheet):
        notes.append(f"{sheet.origin(0)} holds no numbers, and is left out as a row of units.")
        sheet = replace(sheet, rows=sheet.rows[1:])
    sheet = _with_unix_times_as_dates(sheet, notes)
    top = replace(sheet, rows=sheet.rows[:1])
    first_text = {k: top.texts(k)[0] for k in columns}
    date_columns = [k for k in columns if is_date(first_text[k]) and _is_stamp(first_text[k])]
    if not date_columns:
        return sheet

    def varies(column: int) -> bool:
        return len(sheet.rows) == 1 or len(set(sheet.cells(column))) > 1

    def best(candidates: list[int]) -> int:
        """Starts come before ends, and then a column that varies before one that does not."""
        return min(candidates, key=lambda k: (is_end_title(sheet.header[k]), not varies(k)))

    date = best(date_columns)
    # A workbook gives a date with the time 00:00.
    days = [_WRITTEN_MIDNIGHT.sub("", day) for day in sheet.texts(date)]
    clock_columns = [k for k in columns if k not in date_columns and clock_text(first_text[k])]
    clock_columns = [k for k in clock_columns if abs(k - date) == 1 or varies(k)]
    are_days = not any(map(_HAS_CLOCK.search, days))
    if clock_columns and are_days:
        clock = best(clock_columns)
        times = [clock_text(text) or text for text in sheet.texts(clock)]
        labels = [
            f"{day} {time}" if day and time else "" for day, time in zip(days, times, strict=True)
        ]
        return _with_labels_first(sheet, labels, [date, clock])
    if are_days and (hour := hour_column(sheet, days)) is not None:
        return _with_labels_first(sheet, counted_labels(days, sheet.texts(hour)), [date, hour])
    if date == 0 or not varies(date):
        return sheet
    return _with_labels_first(sheet, sheet.cells(date), [date])


def _with_unix_times_as_dates(sheet: Sheet, notes: list[str]) -> Sheet:
    """Large numbers are times if their title says so, or if they lead the rows in whole minutes."""
    top = replace(sheet, rows=sheet.rows[:1])
    for column, title in enumerate(sheet.header):
        if not (are_unix_times(top.texts(column)) and are_unix_times(sheet.texts(column))):
            continue
        dates = unix_as_iso(sheet.texts(column))
        # Under the title `period`, which saved cases have, numbers are only names.
        is_leading = column == 0 and sheet.keys[0] != "period" and len(set(dates)) > 1
        are_minutes = all(date.endswith(":00Z") for date in dates)
        if _TIME_TITLE.search(title_words(title)) or (is_leading and are_minutes):
            notes.append(f"{sheet.name}: '{title}' is read as Unix time, from {dates[0]} on.")
            rows = [
                (number, [*cells[:column], date, *cells[column + 1 :]])
                for date, (number, cells) in zip(dates, sheet.rows, strict=True)
            ]
            sheet = replace(sheet, rows=rows)
    return sheet


def _with_labels_first(sheet: Sheet, labels: Sequence[Any], replaced: list[int]) -> Sheet:
    """The labels take the place of some columns, and their titles."""
    width = len(sheet.header)
    first_kept = 0 if sheet.header[0] else 1  # an untitled first column holds row numbers
    kept = [k for k in range(first_kept, width) if k not in replaced]
    rows = []
    for label, (number, cells) in zip(labels, sheet.rows, strict=True):
        kept_cells = [cells[k] if k < len(cells) else "" for k in kept]
        # Cells beyond the header stay, so that a row that is too long is still reported.
        rows.append((number, [label, *kept_cells, *cells[width:]]))
    title = " ".join(sheet.header[k] for k in replaced)
    header = [title, *(sheet.header[k] for k in kept)]
    return replace(sheet, header=header, rows=rows)


def _is_units(sheet: Sheet) -> bool:
    """Whether the first row holds units: it has no number, and the next one has a date."""
    first, second = ([cell_text(cell) for cell in cells] for _, cells in sheet.rows[:2])
    return not any(re.match(r"[+\-−]?\d", text) for text in first) and any(map(is_date, second))


def _is_stamp(text: str) -> bool:
    """A meter's ID or a register's code, such as 1-1:1.8.0, is not one."""
    return bool(_YEAR_OR_DATE.search(text)) and not _METER_OR_REGISTER.match(text)


def clock_text(text: str) -> str | None:
    """A time of day as it is, and a range of hours such as 7-8 as "7:00 - 8:00"; else None."""
    if match := _HOURS.fullmatch(text):
        start = _with_minutes(*match.group(1, 2, 3))
        end = _with_minutes(*match.group(4, 5, 6))
        if time_of_day(start) is not None and time_of_day(end) is not None:
            return f"{start} - {end}"
    return None if time_of_day(text) is None else text


def _with_minutes(hour: str, minutes: str | None, am_or_pm: str | None) -> str:
    return hour + (minutes or ":00") + (am_or_pm or "")


def zone_in_title(title: str) -> str | None:
    """The name of the time zone that a column's title gives."""
    return next((name for mark, name in _TITLE_ZONES.items() if re.search(mark, title)), None)


def read_times(sheet: Sheet, time: TimeSettings, notes: list[str]) -> Times:
    """The rows that are periods, in order of time.

    Times are given in `time.timezone`. They are written in it too, unless their title names
    another zone.
    """
    zone = None if time.timezone is None else find_zone(time.timezone)
    labels = sheet.texts(0)
    named = zone_in_title(sheet.header[0])
    if zone and _PVGIS_TIME.fullmatch(labels[0]):
        notes.append(f"{sheet.name}: times such as {labels[0]} are read as UTC, as PVGIS has them.")
        named = "UTC"
    if (ranges := split_ranges(labels)) is not None:
        if time.stamps is not None:
            notes.append(f"{sheet.name} gives each period's range, so time.stamps has no effect.")
        return _read_ranges(sheet, ranges, time.date_order, named, zone, notes)
    clock = find_zone(named) if named and zone else zone
    if is_counted(labels):
        written = counted_starts(sheet, time, clock, notes)
        are_ends = False
    else:
        written = read_stamps(labels, sheet.origin, order=time.date_order)
        are_ends = marks_ends(sheet, written, time.stamps, notes)
    if zone is None and written.tz is not None and has_several_offsets(labels):
        notes.append(_offsets_note(sheet, written))
    times = in_order(sheet, written, clock, notes, are_ends=are_ends)
    return replace(times, stamps=on_clock(times.stamps, zone, times.sheet.origin))


def _offsets_note(sheet: Sheet, stamps: pd.DatetimeIndex) -> str:
    if isinstance(stamps.tz, datetime.timezone):
        return (
            f"{sheet.name}: the offsets from UTC fit no time zone, so times of day are those of "
            "the first row's offset. Set time.timezone for another clock."
        )
    return (
        f"{sheet.name}: the offsets from UTC change, so times of day follow {stamps.tz}'s clocks."
    )


def _read_ranges(
    sheet: Sheet,
    ranges: list[_Range],
    order: str | None,
    named: str | None,
    zone: datetime.tzinfo | None,
    notes: list[str],
) -> Times:
    """`named` is the zone that the title names."""
    # ENTSO-E calls a period a market time unit, and always writes the day first.
    usual = "day_first" if sheet.header[0].startswith("MTU") else None
    starts, ends = _bounds(ranges, sheet.origin, order, usual)
    clock = find_zone(named) if named else zone
    if clock and starts.tz is None:
        kept = np.flatnonzero(_are_periods(sheet, starts, clock, notes))
        sheet = sheet.taking(kept)
        starts = starts[kept]
        ends = ends[kept]
    times = in_order(sheet, starts, clock, notes)
    sheet = times.sheet
    starts = starts[times.positions]
    ends = ends[times.positions]
    local = on_clock(times.stamps, zone, sheet.origin)
    # Whole days are written with their last day or with the next one, so their steps decide.
    has_clocks = _HAS_CLOCK.search(" ".join(ranges[0]))
    hours = _lengths(starts, ends, local, sheet) if has_clocks else None
    # A zone that only the title names is needed only if the clocks change within the table.
    if zone is None and starts.tz is None and len({stamp.utcoffset() for stamp in local}) == 1:
        local = starts
    return replace(times, stamps=local, lengths=hours)


def split_ranges(labels: list[str]) -> list[_Range] | None:
    """Each row's start and end, if the first row is a range."""
    if _are_unspaced_ranges(labels[:3]):
        labels = [" - ".join(label.rsplit("-", 1)) for label in labels]
    if not _RANGE.fullmatch(labels[0]):
        return None
    ranges = []
    for label in labels:
        match = _RANGE.fullmatch(_CLOCK_NAME.sub("", label))
        ranges.append(_Range(match[1], match[2]) if match else _Range(label, ""))
    return ranges


def _are_unspaced_ranges(labels: list[str]) -> bool:
    """The end of 2021-01-15 00:00-01:00 looks like an offset, unless the next row starts then."""
    matches = [_UNSPACED_RANGE.fullmatch(label) for label in labels]
    return len(matches) > 1 and all(
        row and following and row["end"] in (following["start"], "24:00")
        for row, following in pairwise(matches)
    )


def _bounds(
    ranges: list[_Range], where: Where, order: str | None, usual: str | None
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The starts and the ends. An end may be a time of day alone, the next after its start."""
    count = len(ranges)
    # Starts and ends are read in one list, so that they share one order of day and month.
    texts = [start for start, _ in ranges]
    clocks = np.array([time_of_day(end) for _, end in ranges], float)
    is_clock = ~np.isnan(clocks)
    for k, (start, end) in enumerate(ranges):
        if not end or (is_clock[k] and not _HAS_CLOCK.search(start)):
            raise InputError(
                f"{where(k)}: '{start}' does not begin a whole range. Write every period as in "
                "2024-01-31 13:00 - 14:00, or give only the starts."
            )
        texts.append(start if is_clock[k] else end)
    stamps = read_stamps(texts, lambda k: where(k % count), order=order, usual=usual)
    starts = stamps[:count]
    ends = stamps[count:]
    start_clocks = (starts - starts.normalize()).total_seconds().to_numpy()
    ahead = (clocks - start_clocks) % SECONDS_PER_DAY
    # The same time again is a day later, as in 00:00 - 24:00.
    seconds = np.where(is_clock, np.where(ahead == 0, SECONDS_PER_DAY, ahead), 0)
    return starts, ends + pd.to_timedelta(seconds, unit="s")


def _are_periods(
    sheet: Sheet, starts: pd.DatetimeIndex, zone: datetime.tzinfo, notes: list[str]
) -> np.ndarray:
    """Exports keep a row without values for the hour that the clocks skip in spring."""
    is_summer = np.ones(len(starts), bool)
    is_skipped = starts.tz_localize(zone, ambiguous=is_summer, nonexistent="NaT").isna()
    is_kept = np.ones(len(starts), bool)
    for k in np.flatnonzero(is_skipped).tolist():
        _, cells = sheet.rows[k]
        is_kept[k] = any(_NONZERO_NUMBER.fullmatch(cell_text(cell)) for cell in cells[1:])
    if not is_kept.any():  # Keep them all, so that the times are reported as impossible.
        return ~is_kept
    if not is_kept.all():
        notes.append(f"{sheet.name}: the empty rows for times that the clocks skip are left out.")
    return is_kept


def _lengths(
    starts: pd.DatetimeIndex, ends: pd.DatetimeIndex, local: pd.DatetimeIndex, sheet: Sheet
) -> Floats:
    """`starts` and `ends` are as written, and `local` are the starts on their real clock."""
    seconds = (ends - starts).total_seconds().to_numpy().copy()
    # 00:00 - 00:59 includes its last minute, and 00:00:00 - 00:59:59 its last second.
    for last in (1, 60):
        if ((seconds + last) % QUARTER_HOUR_SECONDS == 0).all():
            seconds += last
    if local.tz is not None:
        # Where the clocks change within a range, it lasts until the next one begins.
        adjoins = np.flatnonzero(ends[:-1] == starts[1:])
        seconds[adjoins] = (local[adjoins + 1] - local[adjoins]).total_seconds()
    else:
        # Without a zone, 01:00 - 03:00 on a Sunday among single hours must not pass for two.
        usual = np.median(seconds)
        is_sunday_night = (starts.dayofweek == SUNDAY) & (starts.hour < 3)
        seconds[is_sunday_night & (seconds == usual + SECONDS_PER_HOUR)] = usual
    if len(wrong := np.flatnonzero(seconds <= 0)):
        raise InputError(
            f"{sheet.origin(int(wrong[0]))}: the period does not end after it starts. Mend it; "
            "or set time.timezone, if the clocks change here."
        )
    return seconds / SECONDS_PER_HOUR
