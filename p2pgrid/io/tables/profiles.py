"""The table of profiles: a period in each row, and a series in each column."""

from __future__ import annotations

import datetime
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.profiles import Profiles
from p2pgrid.errors import Faults, InputError, suggest
from p2pgrid.io.tables.dates import ORDERS, find_zone, is_date, on_clock, read_stamps, time_of_day
from p2pgrid.io.tables.numbers import column_numbers
from p2pgrid.io.tables.reading import FREE_TEXT
from p2pgrid.io.tables.sheets import (
    Sheet,
    as_frame,
    cell_text,
    header_key,
    read_sheet,
    tidy_cell,
    tidy_text,
)
from p2pgrid.io.tables.spacing import period_hours

DATE_NAMES = ("time", "timestamp", "date", "datetime")
PERIOD_NAMES = ("period", "hour", "step", *DATE_NAMES)
# 20240131, perhaps with a time. Only its column's title tells it from a count.
_COMPACT_DATE = re.compile(r"(19|20)\d{6}(\d{4}|\d{6})?")
_NUMBER = re.compile(r"[+\-−]?[\d.,]*\d(e[+-]?\d+)?", re.IGNORECASE)


def read_profiles(
    source: Any, notes: list[str], *, date_order: str | None = None, timezone: str | None = None
) -> Profiles:
    """`source` is a CSV or xlsx file, a DataFrame, or whatever makes one."""
    if date_order not in (None, *ORDERS):
        raise InputError(f"time.date_order cannot be {date_order!r}. {suggest(date_order, ORDERS)}")
    zone = None if timezone is None else find_zone(timezone)
    if isinstance(source, str | Path):
        expected = "period, then one for each profile"
        sheet, stamps = _dates_first(read_sheet(Path(source), _header_score, expected, notes)), None
    else:
        sheet, stamps = _frame_sheet(source)
    if is_date(sheet.header[0]):
        raise InputError(f"{sheet.name} has no header row. Name the columns, as in: time,load")
    if not sheet.rows:
        raise InputError(f"{sheet.name} has no periods. Add a row for each.")
    faults = Faults()
    labels, first = _labels(sheet)
    positions = _series_columns(sheet, first, faults, notes)
    names = [sheet.header[k] for k in positions]
    table = pd.DataFrame(column_numbers(sheet, positions, faults), columns=names)
    given = _given_hours(sheet, table, faults)
    with faults.collect():
        index, hours = _periods(sheet, labels, stamps, given, date_order, zone)
    faults.raise_any()
    table = table[[name for name in names if name.lower() != "hours"]]
    return Profiles(table.set_axis(index.rename("period")), hours)


def write_profiles(path: Path, profiles: Profiles) -> None:
    table = profiles.table.copy()
    if not np.isnan(profiles.hours).any():
        table.insert(0, "hours", profiles.hours)
    if isinstance(table.index, pd.DatetimeIndex):
        # Offsets alone do not name a zone with daylight saving; the brackets are RFC 9557's.
        zone = getattr(table.index.tz, "key", None) or getattr(table.index.tz, "zone", "UTC")
        ending = "" if zone in ("UTC", None) else f"[{zone}]"
        table.index = pd.Index([stamp.isoformat() + ending for stamp in table.index])
    table.to_csv(path, index_label="period", encoding="utf-8-sig", lineterminator="\n")


def _header_score(keys: list[str]) -> int:
    """A header has more words than a title or a row of values."""
    words = sum(key[:1].isalpha() and key not in ("nan", "na", "n_a") for key in keys)
    begins_well = keys[0] in PERIOD_NAMES or (keys[0] == "" and any(keys))
    return 2 * words + (3 + sum(map(bool, keys[1:])) if begins_well else 0)


def _dates_first(sheet: Sheet) -> Sheet:
    """Dates in a later column are the period too, and outrank the row numbers that pandas adds."""
    top = [cell_text(cell) for cell in sheet.rows[0][1][: len(sheet.header)]] if sheet.rows else []
    titles = [title.lower() for title in sheet.header]
    dated = [k for k, text in enumerate(top) if is_date(text) and titles[k] not in FREE_TEXT]
    if len(dated) != 1 or not _NUMBER.fullmatch(top[0]):
        return sheet
    front = dated + [k for k, text in enumerate(top) if time_of_day(text) is not None]
    width = len(sheet.header)
    order = front + [k for k in range(0 if sheet.header[0] else 1, width) if k not in front]
    rows = [
        (number, [cells[k] if k < len(cells) else "" for k in order] + cells[width:])
        for number, cells in sheet.rows
    ]
    return replace(sheet, header=[sheet.header[k] for k in order], rows=rows)


def _frame_sheet(source: Any) -> tuple[Sheet, pd.DatetimeIndex | None]:
    """Rows count from 0. Timestamps are handed on as they are, with their zone."""
    frame = as_frame(source, "profiles")
    if frame.index.nlevels > 1 or frame.columns.nlevels > 1:
        raise InputError("profiles has a MultiIndex. Give each row and each column one name.")
    index, title = frame.index, "period"
    is_default = index.name is None and isinstance(index, pd.RangeIndex)
    if is_default and (index.start, index.step) == (0, 1) and len(frame.columns):
        first = frame.iloc[:, 0]
        is_numeric = all(_NUMBER.fullmatch(str(c)) for c in first.dropna())
        if header_key(first.name) in PERIOD_NAMES or not is_numeric:
            index, title, frame = pd.Index(first), str(first.name), frame.iloc[:, 1:]
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    labels = ["" if pd.isna(label) else tidy_cell(label) for label in index]
    # Nearly every cell is a float other than NaN, and sparing those the call is much quicker.
    rows = [
        (k, [labels[k], *(c if type(c) is float and c == c else tidy_cell(c) for c in cells)])
        for k, cells in enumerate(frame.to_numpy(object).tolist())
    ]
    sheet = Sheet("profiles", [title, *(tidy_text(str(c)) for c in frame.columns)], rows, ",")
    if isinstance(index, pd.DatetimeIndex):
        return sheet, pd.DatetimeIndex(index, freq=None).as_unit("ns")
    return sheet, None


def _labels(sheet: Sheet) -> tuple[list[str], int]:
    """The periods as text, and the number of columns that they take."""
    labels = sheet.texts(0)
    if len(sheet.header) < 2:
        return labels, 1
    second = sheet.texts(1)
    for days, clocks in ((labels, second), (second, labels)):
        if is_date(days[0]) and time_of_day(clocks[0]) is not None:
            # A workbook gives a date with the time 00:00.
            days = [re.sub("[T ]00:00:00$", "", day) for day in days]
            return [f"{d} {c}" if d and c else "" for d, c in zip(days, clocks, strict=True)], 2
    return labels, 1


def _series_columns(sheet: Sheet, first: int, faults: Faults, notes: list[str]) -> list[int]:
    positions = []
    for k, name in list(enumerate(sheet.header))[first:]:
        if name.lower() in FREE_TEXT:
            notes.append(f"{sheet.name}: the column '{name}' is left out as remarks.")
        elif name:
            positions.append(k)
        elif any(cell != "" for cell in sheet.cells(k)):
            faults.add(f"{sheet.name}: column {k + 1} has no name. Name it, or remove it.")
    names = [sheet.header[k] for k in positions]
    for name, count in Counter("hours" if n.lower() == "hours" else n for n in names).items():
        if count > 1:
            faults.add(f"{sheet.name} has {count} columns '{name}'. Give each its own name.")
    return positions


def _given_hours(sheet: Sheet, table: pd.DataFrame, faults: Faults) -> Floats | None:
    """The column `hours`, if there is one."""
    columns = [column for name, column in table.items() if name.lower() == "hours"]
    if not columns:
        return None
    hours = columns[0].to_numpy(float)
    for k in np.flatnonzero(hours <= 0).tolist():
        fault = f"{hours[k]:g} is no length of a period. Write a number above 0."
        faults.add(f"{sheet.origin(k)}, column 'hours': {fault}")
    return np.where(hours <= 0, np.nan, hours)


def _periods(
    sheet: Sheet,
    labels: list[str],
    stamps: pd.DatetimeIndex | None,
    given: Floats | None,
    order: str | None,
    zone: datetime.tzinfo | None,
) -> tuple[pd.Index, Floats]:
    """The periods' index and lengths. Periods go by their times, by a count or by names."""
    if empty := [sheet.origin(k) for k, label in enumerate(labels) if not label]:
        raise InputError(*(f"{origin}: the period is missing. Fill it in." for origin in empty))
    sample = labels[:: max(1, len(labels) // 50)]
    is_compact_date = sheet.keys[0] in DATE_NAMES and _COMPACT_DATE.fullmatch(labels[0])
    if stamps is not None:
        stamps = on_clock(stamps, zone, sheet.origin)
    elif is_compact_date or 2 * sum(map(is_date, sample)) >= len(sample):
        stamps = read_stamps(labels, sheet.origin, order=order, zone=zone)
    if stamps is not None:
        return stamps, period_hours(stamps, given, sheet, labels)
    hours = np.full(len(labels), np.nan) if given is None else given
    if 2 * sum(bool(_NUMBER.fullmatch(label)) for label in sample) > len(sample):
        return _counted(sheet, labels, may_skip=given is not None), hours
    if marked := [k for k, label in enumerate(labels) if label.startswith("# ")]:
        raise InputError(f"{sheet.origin(marked[0])}: '# ' begins a comment. Rename the period.")
    faults, first_rows = Faults(), dict[str, int]()
    for k, ((row, _), label) in enumerate(zip(sheet.rows, labels, strict=True)):
        if first_rows.setdefault(label, row) != row:
            faults.add(
                f"{sheet.origin(k)}: '{label}' repeats row {first_rows[label]}. Give each period "
                "its own name, or its date and time."
            )
    faults.raise_any()
    clocks = [time_of_day(re.split(r"\s*[-–]", label)[0]) for label in labels]
    if given is None and None not in clocks:
        seconds = np.array(clocks, float)
        # The rows may run past midnight.
        seconds[1:] += 86400 * np.cumsum(np.diff(seconds) < -43200)
        starts = pd.DatetimeIndex(pd.to_datetime(seconds, unit="s", utc=True))
        hours = period_hours(starts, None, sheet, labels)
    return pd.Index(labels), hours


def _counted(sheet: Sheet, labels: list[str], *, may_skip: bool) -> pd.Index:
    """Numbers that name the periods: a count, or hours, minutes or years."""
    title, key = sheet.header[0], sheet.keys[0]
    matches = [re.fullmatch(r"-?\d{1,15}(?:[.,]\d{1,6})?", label) for label in labels]
    numbers = np.array([float(match[0].replace(",", ".")) for match in matches if match])
    numbers = numbers if (numbers % 1).any() else numbers.astype("int64")
    steps = np.diff(numbers).round(6)
    # Under an unknown title, only whole numbers that rise in equal steps pass for periods.
    is_whole = all(matches) and numbers.dtype.kind == "i"
    is_even = (steps == 1).all() or (len(steps) > 1 and len(set(steps)) == 1 and steps[0] > 0)
    if key not in ("", "t", "year", "minute", *PERIOD_NAMES) and not (is_whole and is_even):
        raise InputError(
            f"{sheet.name}: the first column, '{title}', holds values and not periods. Put a "
            "column 'period' before it, with times, names or the numbers 1, 2, 3 and so on."
        )
    # A large number under a date's title is a spreadsheet's count of days, or Unix time.
    is_serial = key in DATE_NAMES and len(numbers) > 0 and numbers[0] > 20000
    faults = Faults()
    for (row, _), label, match in zip(sheet.rows, labels, matches, strict=True):
        if not match or is_serial:
            faults.add(
                f"{sheet.name}, row {row}: '{label}' does not name a period. Count periods in "
                "whole numbers, or write times such as 2024-01-31 13:30."
            )
    faults.raise_any()
    usual = steps[steps > 0].min() if (steps > 0).any() else 1
    is_odd = (steps <= 0) | ((steps != usual) & (usual == 1) & (not may_skip))
    if key == "hour" and len(set(numbers)) == len(numbers):  # the clock passes midnight
        is_odd &= steps != usual - 24
    for k in np.flatnonzero(is_odd).tolist():
        cause, remedy = "is out of order", "Give every period one row, in order"
        if numbers[k + 1] in numbers[: k + 1]:
            cause = "is a repeat"
        elif steps[k] >= 0:
            cause, remedy = "leaves a gap", f"{remedy}, or give their lengths in a column hours"
        faults.add(
            f"{sheet.origin(k + 1)}: period {numbers[k + 1]}, after {numbers[k]} in row "
            f"{sheet.rows[k][0]}, {cause}. {remedy}."
        )
    faults.raise_any()
    return pd.Index(numbers)
