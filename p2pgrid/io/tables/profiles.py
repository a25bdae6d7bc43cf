"""The table of profiles: a period in each row, and a series in each column."""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.dates import ORDERS, find_zone, is_date, on_clock, time_of_day
from p2pgrid.case.profiles import Profiles
from p2pgrid.errors import Faults, InputError, listing, suggest
from p2pgrid.io.output import write_tables
from p2pgrid.io.tables.numbers import read_columns
from p2pgrid.io.tables.reading import FREE_TEXT
from p2pgrid.io.tables.sheets import (
    BY_HAND,
    Sheet,
    Writing,
    as_frame,
    header_key,
    read_sheet,
    tidy_cell,
    tidy_text,
)
from p2pgrid.io.tables.spacing import period_hours
from p2pgrid.io.tables.stamps import read_times, times_first
from p2pgrid.io.tables.totals import without_total

DATE_NAMES = ("time", "timestamp", "date", "datetime")
PERIOD_NAMES = ("period", "hour", "step", *DATE_NAMES)
# 20240131, perhaps with a time. Only its column's title tells it from a count.
_COMPACT_DATE = re.compile(r"(19|20)\d{6}(\d{4}|\d{6})?")
_NUMBER = re.compile(r"[+\-−]?[\d.,]*\d(e[+-]?\d+)?", re.IGNORECASE)


def read_profiles(
    source: Any,
    notes: list[str],
    *,
    date_order: str | None = None,
    timezone: str | None = None,
    writing: Writing = BY_HAND,
) -> Profiles:
    """`source` is a CSV or xlsx file, a DataFrame, or whatever makes one.

    A column that is not all numbers is no fault here. A case that names one is refused.
    """
    if date_order not in (None, *ORDERS):
        raise InputError(f"time.date_order cannot be {date_order!r}. {suggest(date_order, ORDERS)}")
    zone = None if timezone is None else find_zone(timezone)
    if isinstance(source, str | Path):
        expected = "period, then one for each profile"
        sheet = read_sheet(Path(source), _header_score, expected, notes, writing)
        stamps = None
    else:
        sheet, stamps = _frame_sheet(source)
    if is_date(sheet.header[0]):
        raise InputError(f"{sheet.name} has no header row. Name the columns, as in: time,load")
    if not sheet.rows:
        raise InputError(f"{sheet.name} has no periods. Add a row for each.")
    if stamps is None:
        if sheet.name not in writing.unedited:
            sheet = without_total(sheet, [], range(len(sheet.header)), notes)
        sheet = times_first(sheet, notes)
    faults = Faults()
    lengths = None
    sheet.check_widths(faults)
    if empty := [sheet.origin(k) for k, label in enumerate(sheet.texts(0)) if not label]:
        missing = (f"{origin}: the period is missing. Fill it in." for origin in empty)
        raise InputError(*faults.messages, *missing)
    with faults.collect():
        if stamps is not None:
            stamps = on_clock(stamps, zone, sheet.origin)
        elif _is_dated(sheet):
            sheet, stamps, lengths = read_times(sheet, date_order, zone, notes)
    table, unusable = _series(sheet, faults, notes)
    given = _given_hours(sheet, table, faults)
    faults.raise_any()
    if stamps is None:
        index, hours = _undated_periods(sheet, given, notes)
    elif lengths is not None and given is None:
        index = stamps
        hours = period_hours(stamps, lengths, sheet, sheet.texts(0), "its range")
    else:
        index = stamps
        hours = period_hours(stamps, given, sheet, sheet.texts(0))
    table = table[[name for name in table if name.lower() != "hours"]]
    return Profiles(table.set_axis(index.rename("period")), hours, unusable)


def write_profiles(folder: Path, profiles: Profiles) -> bool:
    """Writes profiles.csv, and returns whether any text had to be escaped."""
    table = profiles.table.copy()
    if not np.isnan(profiles.hours).any():
        table.insert(0, "hours", profiles.hours)
    if isinstance(table.index, pd.DatetimeIndex):
        # Offsets alone do not name a zone with daylight saving; the brackets are RFC 9557's.
        zone = getattr(table.index.tz, "key", None) or getattr(table.index.tz, "zone", "UTC")
        ending = "" if zone in ("UTC", None) else f"[{zone}]"
        table.index = pd.Index([stamp.isoformat() + ending for stamp in table.index])
    table = table.rename_axis("period").reset_index(allow_duplicates=True)
    return write_tables(folder, {"profiles": table}, encoding="utf-8-sig")


def _header_score(keys: list[str]) -> int:
    """A header has more words than a title or a row of values."""
    words = sum(key[:1].isalpha() and key not in ("nan", "na", "n_a") for key in keys)
    begins_well = keys[0] in PERIOD_NAMES or (keys[0] == "" and any(keys))
    return 2 * words + (3 + sum(map(bool, keys[1:])) if begins_well else 0)


def _frame_sheet(source: Any) -> tuple[Sheet, pd.DatetimeIndex | None]:
    """Rows count from 0. Timestamps are handed on as they are, with their zone."""
    frame = as_frame(source, "profiles")
    if frame.index.nlevels > 1 or frame.columns.nlevels > 1:
        raise InputError("profiles has a MultiIndex. Give each row and each column one name.")
    index = frame.index
    title = "period"
    # Slicing, filtering or joining frames leaves row numbers that no longer count from 0.
    if index.name is None and pd.api.types.is_integer_dtype(index) and len(frame.columns):
        position = _period_column(frame)
        if position is not None:
            index = pd.Index(frame.iloc[:, position])
            title = str(frame.columns[position])
            frame = frame.iloc[:, [k for k in range(frame.shape[1]) if k != position]]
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


def _period_column(frame: pd.DataFrame) -> int | None:
    """The column that names the periods of a frame whose index only numbers its rows."""
    first = frame.iloc[:, 0]
    keys = [header_key(title) for title in frame.columns]
    if keys[0] in PERIOD_NAMES:
        return 0
    for position, key in enumerate(keys):
        column = frame.iloc[:, position]
        if key in DATE_NAMES and not pd.api.types.is_numeric_dtype(column) and column.is_unique:
            return position
    cells = [str(cell) for cell in first.dropna()]
    if not cells or any(map(_NUMBER.fullmatch, cells)):
        return None
    # Text that repeats is a unit or a meter's ID, unless it is a day with several periods.
    return 0 if first.is_unique or is_date(cells[0]) else None


def _series(
    sheet: Sheet, faults: Faults, notes: list[str]
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """The columns that are all numbers, and the faults of each of the others."""
    positions = []
    for k, name in list(enumerate(sheet.header))[1:]:
        if name.lower() in FREE_TEXT:
            notes.append(f"{sheet.name}: the column '{name}' is left out as remarks.")
        elif name:
            positions.append(k)
        elif any(_NUMBER.fullmatch(text) for text in sheet.texts(k)):
            faults.add(f"{sheet.name}: column {k + 1} has no name. Name it, or remove it.")
    names = ["hours" if sheet.header[k].lower() == "hours" else sheet.header[k] for k in positions]
    values, by_column = read_columns(sheet, positions)
    unusable = {name: wrong for name, wrong in zip(names, by_column, strict=True) if wrong}
    for name, count in Counter(names).items():
        if count > 1:
            unusable[name] = [f"{sheet.name} has {count} columns '{name}'. Give each its own name."]
    for fault in unusable.get("hours", ()):
        faults.add(fault)
    if unusable:
        notes.append(
            f"{sheet.name}: columns that repeat a title or are not all numbers are left out: "
            f"{listing(unusable)}."
        )
    usable = [k for k, name in enumerate(names) if name not in unusable]
    return pd.DataFrame(values[:, usable], columns=[names[k] for k in usable]), unusable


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


def _sample(labels: list[str]) -> list[str]:
    return labels[:: max(1, len(labels) // 50)]


def _is_dated(sheet: Sheet) -> bool:
    sample = _sample(sheet.texts(0))
    is_compact = sheet.keys[0] in DATE_NAMES and _COMPACT_DATE.fullmatch(sample[0])
    return bool(is_compact) or 2 * sum(map(is_date, sample)) >= len(sample)


def _undated_periods(
    sheet: Sheet, given: Floats | None, notes: list[str]
) -> tuple[pd.Index, Floats]:
    """The index and lengths of periods that go by a count, by times of day or by names."""
    labels = sheet.texts(0)
    sample = _sample(labels)
    hours = np.full(len(labels), np.nan) if given is None else given
    if 2 * sum(bool(_NUMBER.fullmatch(label)) for label in sample) > len(sample):
        return _counted(sheet, labels, notes), hours
    if marked := [k for k, label in enumerate(labels) if label.startswith("# ")]:
        raise InputError(f"{sheet.origin(marked[0])}: '# ' begins a comment. Rename the period.")
    faults = Faults()
    first_rows = dict[str, int]()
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


def _counted(sheet: Sheet, labels: list[str], notes: list[str]) -> pd.Index:
    """Numbers that name the periods: a count, or hours, minutes or years."""
    title = sheet.header[0]
    key = sheet.keys[0]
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
    is_odd = steps <= 0
    if key == "hour" and len(set(numbers)) == len(numbers):  # the clock passes midnight
        is_odd &= steps != usual - 24
    for k in np.flatnonzero(is_odd).tolist():
        cause = "is a repeat" if numbers[k + 1] in numbers[: k + 1] else "is out of order"
        faults.add(
            f"{sheet.origin(k + 1)}: period {numbers[k + 1]}, after {numbers[k]} in row "
            f"{sheet.rows[k][0]}, {cause}. Give every period one row, in order."
        )
    faults.raise_any()
    if usual == 1 and len(gaps := np.flatnonzero(steps > 1)):
        k = int(gaps[0])
        notes.append(
            f"{sheet.origin(k + 1)}: period {numbers[k + 1]} follows {numbers[k]}. The numbers "
            "only name the periods, so no time passes in such a gap."
        )
    return pd.Index(numbers)
