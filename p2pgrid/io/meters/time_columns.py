"""Which columns of a meter file say when: dates, times of day, or a day's periods side by side."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

from p2pgrid.case.dates import time_of_day
from p2pgrid.errors import InputError
from p2pgrid.io.meters import vocabulary
from p2pgrid.io.meters.exports import Export, is_stamp
from p2pgrid.io.meters.options import FileOptions
from p2pgrid.io.meters.vocabulary import words_of
from p2pgrid.io.tables.ends import is_end_title
from p2pgrid.io.tables.sheets import Sheet
from p2pgrid.io.tables.stamps import SECONDS_PER_DAY, SECONDS_PER_HOUR, clock_text

# The lengths in seconds of the periods that a day may be counted in.
COUNTED_STEPS = (3600, 1800, 900, 600, 300)
_WRITTEN_MIDNIGHT = re.compile(r"[T ]00:00(:00)?$")
_NUMBERED = re.compile(r"(?:[a-z]+ ?)?(\d{1,3})")


@dataclass(frozen=True)
class TimeColumns:
    """Positions in the header. A time is a date's column, and perhaps one for the time of day."""

    stamp: tuple[int, ...]
    # The period's end, if it is given beside its start. Its date may be missing.
    end: tuple[int, ...]
    # If each row is a day: the columns of its periods.
    slots: list[int]
    # Every column that holds a date or a time of day, be it used or not.
    all: set[int]


def find_time_columns(export: Export, options: FileOptions) -> TimeColumns:
    sheet = export.sheet
    top = replace(sheet, rows=sheet.rows[:1])
    first = [top.texts(k)[0] for k in range(len(sheet.header))]
    roles = [options.role(title) for title in sheet.header]
    named = [k for k, role in enumerate(roles) if role == "time"]
    usable = [k for k, role in enumerate(roles) if role not in ("ignore", "meter", "register")]
    dates = [k for k in usable if is_stamp(first[k])] or [
        k
        for k in usable
        if is_stamp(first[k], may_be_digits=True) and vocabulary.meter_rank(sheet.header[k]) is None
    ]
    if not dates:
        raise InputError(
            f"{sheet.origin(0)} has no date under the titles {', '.join(sheet.header[:6])}. Begin "
            "the table with a row of titles, and give each row its date."
        )
    clocks = [k for k in usable if k not in dates and _is_clock(sheet.header[k], first[k])]
    every = {*dates, *clocks}
    dates = [k for k in dates if k in named] or dates
    clocks = [k for k in clocks if k in named] or clocks
    # A column that gives the day, or the span of the whole export, yields to one with the times.
    timed = [k for k in dates if _has_times(sheet, k)]
    if timed and not clocks and len(sheet.rows) == 1:  # Its start or its end may be at midnight.
        timed = dates
    varying = [k for k in timed if _varies(sheet, k)]
    if varying or (timed and not clocks):
        stamp, end = _start_and_end(sheet, varying or timed)
        return TimeColumns(stamp, end or _start_and_end(sheet, [*stamp, *clocks])[1], [], every)
    date, end_date = _start_and_end(sheet, dates)
    if clocks:
        clock, end_clock = _start_and_end(sheet, clocks)
        return TimeColumns(date + clock, end_clock, [], every)
    slots = _slots(sheet, [k for k in range(len(first)) if k not in every])
    return TimeColumns(date, () if slots else end_date, slots, every)


def _is_clock(title: str, text: str) -> bool:
    is_count = text.isdigit() and vocabulary.COUNT_TITLE.fullmatch(words_of(title))
    return bool(is_count) or clock_text(text) is not None


def _varies(sheet: Sheet, column: int) -> bool:
    first = sheet.rows[0][1][column]
    return any(cells[column : column + 1] != [first] for _, cells in sheet.rows)


def _has_times(sheet: Sheet, column: int) -> bool:
    """A workbook writes a day with the time 00:00, which does not count."""
    texts = replace(sheet, rows=sheet.rows[:2000]).texts(column)
    return any(re.search(r":\d\d|\dT\d|^\d{10}", _WRITTEN_MIDNIGHT.sub("", t)) for t in texts)


def _start_and_end(sheet: Sheet, columns: list[int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The first column that is not titled as an end, and the first that is; or else the ends."""
    ends = [k for k in columns if titled_as(sheet.header[k]) == "end"]
    starts = [k for k in columns if k not in ends]
    if not starts:
        return (ends[0],), ()
    return (starts[0],), tuple(ends[:1])


def titled_as(title: str) -> str | None:
    """Which end of a period the title names, if it names one."""
    is_start = bool(vocabulary.START_TITLE.search(words_of(title)))
    if is_end_title(title):
        return None if is_start else "end"
    return "start" if is_start else None


def _slots(sheet: Sheet, columns: list[int]) -> list[int]:
    """The columns that are titled with times of day, or numbered through a whole day."""
    timed = [k for k in columns if slot_start(sheet.header[k]) is not None]
    if len(timed) > 1:
        return timed
    matches = {k: _NUMBERED.fullmatch(words_of(sheet.header[k])) for k in columns}
    numbers = {k: int(match[1]) for k, match in matches.items() if match}
    is_count = list(numbers.values()) == list(range(1, len(numbers) + 1))
    are_meters = any(vocabulary.meter_rank(sheet.header[k].rstrip("0123456789")) for k in numbers)
    return list(numbers) if is_count and counted_step(len(numbers)) and not are_meters else []


def slot_start(title: str) -> float | None:
    """In seconds: the time of day in a title, or the first of two."""
    clock = clock_text(title)
    return None if clock is None else time_of_day(clock.partition(" - ")[0])


def counted_step(count: int) -> int | None:
    """The step in seconds at which a day of 23, 24 or 25 hours has so many periods."""
    days = (SECONDS_PER_DAY - SECONDS_PER_HOUR, SECONDS_PER_DAY, SECONDS_PER_DAY + SECONDS_PER_HOUR)
    return next((step for step in COUNTED_STEPS if count * step in days), None)


def without_midnight(day: str) -> str:
    return _WRITTEN_MIDNIGHT.sub("", day)
