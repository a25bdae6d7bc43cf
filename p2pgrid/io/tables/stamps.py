"""The times of an export's rows: which columns hold them, and ranges such as 00:00 - 01:00."""

from __future__ import annotations

import datetime
import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.dates import Where, find_zone, is_date, on_clock, read_stamps, time_of_day
from p2pgrid.errors import InputError
from p2pgrid.io.tables.reading import FREE_TEXT
from p2pgrid.io.tables.sheets import Sheet, cell_text

_TO = r"\s+(?:-|to|bis)\s+|\s*[–—]\s*"
# Without spaces, a hyphen or a slash parts two stamps only between a time and a date.
_RANGE = re.compile(rf"(.+?)(?:{_TO}|(?:(?<=:\d\d)|(?<=\dZ))[-/](?=\d{{1,4}}[-/.]\d))(.+)")
_CLOCK = r"(\d\d?)(:\d\d(?::\d\d)?)?(\s*[ap]m)?"
_HOURS = re.compile(rf"{_CLOCK}(?:{_TO}|\s*-\s*){_CLOCK}", re.IGNORECASE)
_HAS_CLOCK = re.compile(r"\d:\d\d|\d\s*[ap]\.?m|\dT\d", re.IGNORECASE)
_CLOCK_NAME = re.compile(r"\s*\((?:[CEW]ES?T|UTC)\)")
_END_TITLE = re.compile(r"(^|_)(end|ende|to|until|bis)(_|$)")
# The clocks that a column's title may name, as in "MTU (CET/CEST)" or "HourUTC".
_TITLE_ZONES = {
    r"(?:UTC|(?<![a-z])utc)(?![a-z]|\s*[+\-−]\s*\d)": "UTC",
    r"CET/CEST": "Europe/Brussels",
    r"EET/EEST": "Europe/Helsinki",
    r"WET/WEST": "Europe/Lisbon",
}


def times_first(sheet: Sheet, notes: list[str]) -> Sheet:
    """With the dates in the first column, joined to their times of day if those stand apart.

    Dates in a later column outrank a meter's ID, and the row numbers that pandas adds.
    """
    width = len(sheet.header)
    columns = [k for k in range(width) if sheet.header[k].lower() not in FREE_TEXT]
    if len(sheet.rows) > 1 and _is_units(sheet):
        notes.append(f"{sheet.origin(0)} holds no numbers, and is left out as a row of units.")
        sheet = replace(sheet, rows=sheet.rows[1:])
    top = replace(sheet, rows=sheet.rows[:1])
    dated = [k for k in columns if is_date(top.texts(k)[0]) and _is_stamp(top.texts(k)[0])]
    if not dated:
        return sheet
    clocks = [k for k in columns if k not in dated and _clock(top.texts(k)[0])]

    def varies(column: int) -> bool:
        return len(sheet.rows) == 1 or len(set(sheet.cells(column))) > 1

    def is_end(column: int) -> bool:
        return bool(_END_TITLE.search(sheet.keys[column]))

    date = min(dated, key=lambda k: (is_end(k), not varies(k)))
    # A workbook gives a date with the time 00:00.
    days = [re.sub("[T ]00:00:00$", "", day) for day in sheet.texts(date)]
    clocks = [k for k in clocks if abs(k - date) == 1 or varies(k)]
    labels = sheet.cells(date)
    used = {date}
    if clocks and not any(map(_HAS_CLOCK.search, days)):
        clock = min(clocks, key=lambda k: (is_end(k), not varies(k)))
        times = [_clock(text) or text for text in sheet.texts(clock)]
        labels = [f"{d} {t}" if d and t else "" for d, t in zip(days, times, strict=True)]
        used.add(clock)
    elif date == 0 or not varies(date):
        return sheet
    rest = [k for k in range(0 if sheet.header[0] else 1, width) if k not in used]
    rows = [
        (number, [label, *(cells[k] if k < len(cells) else "" for k in rest), *cells[width:]])
        for label, (number, cells) in zip(labels, sheet.rows, strict=True)
    ]
    return replace(sheet, header=[sheet.header[k] for k in (date, *rest)], rows=rows)


def _is_units(sheet: Sheet) -> bool:
    first, second = ([cell_text(cell) for cell in cells] for _, cells in sheet.rows[:2])
    return not any(re.match(r"[+\-−]?\d", text) for text in first) and any(map(is_date, second))


def _is_stamp(text: str) -> bool:
    """A meter's ID or a register's code, such as 1-1:1.8.0, is not one."""
    return bool(re.search(r"\d{4}|\d\d?([-/.]) ?\w{1,3}\1 ?\d\d", text)) and not re.match(
        r"[A-Za-z]+[-_]?\d+[-/.]\d|\d-\d:", text
    )


def _clock(text: str) -> str | None:
    """A time of day as it is, and a range of hours such as 7-8 as "7:00 - 8:00"; else None."""
    if match := _HOURS.fullmatch(text):
        start, end = (match[k] + (match[k + 1] or ":00") + (match[k + 2] or "") for k in (1, 4))
        if time_of_day(start) is not None and time_of_day(end) is not None:
            return f"{start} - {end}"
    return None if time_of_day(text) is None else text


def read_times(
    sheet: Sheet, order: str | None, zone: datetime.tzinfo | None, notes: list[str]
) -> tuple[Sheet, pd.DatetimeIndex, Floats | None]:
    """The rows that are periods, their starts, and their lengths if the stamps are ranges."""
    labels = sheet.texts(0)
    title = sheet.header[0]
    named = next((name for mark, name in _TITLE_ZONES.items() if re.search(mark, title)), None)
    ranges = _ranges(labels)
    if ranges is None:
        clock = find_zone(named) if named and zone else zone
        stamps = read_stamps(labels, sheet.origin, order=order, zone=clock)
        return sheet, on_clock(stamps, zone, sheet.origin), None
    # ENTSO-E calls a period a market time unit, and always writes the day first.
    usual = "day_first" if title.startswith("MTU") else None
    starts, ends = _bounds(ranges, sheet.origin, order, usual)
    clock = find_zone(named) if named else zone
    if clock and starts.tz is None:
        is_kept = _are_periods(sheet, starts, clock, notes)
        rows = [row for row, kept in zip(sheet.rows, is_kept, strict=True) if kept]
        sheet = replace(sheet, rows=rows)
        starts = starts[is_kept]
        ends = ends[is_kept]
    local = on_clock(on_clock(starts, clock, sheet.origin), zone, sheet.origin)
    # Whole days are written with their last day or with the next one, so their steps decide.
    hours = _lengths(starts, ends, local, sheet) if _HAS_CLOCK.search(labels[0]) else None
    if zone is None and starts.tz is None and len({stamp.utcoffset() for stamp in local}) == 1:
        local = starts
    return sheet, local, hours


def _ranges(labels: list[str]) -> list[tuple[str, str]] | None:
    """Each row's start and end, if the first is a range. A row that is none has an empty end."""
    # In "2021-01-15 00:00-01:00" the end looks like an offset, but it is the next row's start.
    tight = [re.fullmatch(r"(.+[ T](\d\d?:\d\d))-(\d\d?:\d\d)", label) for label in labels[:3]]
    if len(tight) > 1 and all(a and b and a[3][-5:] in (b[2], "24:00") for a, b in pairwise(tight)):
        labels = [" - ".join(label.rsplit("-", 1)) for label in labels]
    if not _RANGE.fullmatch(labels[0]):
        return None
    matches = [_RANGE.fullmatch(_CLOCK_NAME.sub("", label)) for label in labels]
    return [(m[1], m[2]) if m else (text, "") for m, text in zip(matches, labels, strict=True)]


def _bounds(
    ranges: list[tuple[str, str]], where: Where, order: str | None, usual: str | None
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """An end may be a time of day alone."""
    count = len(ranges)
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
    ahead = (clocks - (starts - starts.normalize()).total_seconds().to_numpy()) % 86400
    # The same time again is a day later, as in 00:00 - 24:00.
    seconds = np.where(is_clock, np.where(ahead == 0, 86400, ahead), 0)
    return starts, ends + pd.to_timedelta(seconds, unit="s")


def _are_periods(
    sheet: Sheet, starts: pd.DatetimeIndex, zone: datetime.tzinfo, notes: list[str]
) -> np.ndarray:
    """Exports keep a row without values for the hour that the clocks skip in spring."""
    is_kept = np.ones(len(starts), bool)
    for k in np.flatnonzero(starts.tz_localize(zone, is_kept, "NaT").isna()).tolist():
        cells = [cell_text(cell) for cell in sheet.rows[k][1][1:]]
        if not any(re.fullmatch(r"[+\-−]?[\d.,]*[1-9][\d.,]*", cell) for cell in cells):
            is_kept[k] = False
    if not is_kept.any():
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
        if ((seconds + last) % 900 == 0).all():
            seconds += last
    if local.tz is not None:
        # Where the clocks change within a range, it lasts until the next one begins.
        adjoins = np.flatnonzero(ends[:-1] == starts[1:])
        seconds[adjoins] = (local[adjoins + 1] - local[adjoins]).total_seconds()
    else:
        # Without a zone, 01:00 - 03:00 on a Sunday among single hours must not pass for two.
        usual = np.median(seconds)
        seconds[(seconds == usual + 3600) & (starts.dayofweek == 6) & (starts.hour < 3)] = usual
    if len(wrong := np.flatnonzero(seconds <= 0)):
        raise InputError(
            f"{sheet.origin(int(wrong[0]))}: the period does not end after it starts. Mend it; "
            "or set time.timezone, if the clocks change here."
        )
    return seconds / 3600
