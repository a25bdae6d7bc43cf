"""The table of profiles: a period in each row, and a series in each column."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.dates import ORDERS, are_unix_times, find_zone, is_date
from p2pgrid.case.profiles import Profiles
from p2pgrid.case.settings import TimeSettings
from p2pgrid.errors import Faults, InputError, listing, suggest
from p2pgrid.io.output import write_tables
from p2pgrid.io.tables.ends import is_end_title, marks_ends, periods_ending_at
from p2pgrid.io.tables.meter_signs import check_header, check_not_stacked
from p2pgrid.io.tables.numbers import read_columns
from p2pgrid.io.tables.ordering import in_order
from p2pgrid.io.tables.period_labels import (
    DATE_NAMES,
    NUMBER,
    PERIOD_NAMES,
    is_dated,
    undated_periods,
)
from p2pgrid.io.tables.reading import FREE_TEXT
from p2pgrid.io.tables.sheets import (
    BY_HAND,
    Sheet,
    Writing,
    as_frame,
    cell_text,
    header_key,
    read_sheet,
    tidy_cell,
    tidy_text,
)
from p2pgrid.io.tables.spacing import period_hours
from p2pgrid.io.tables.stamps import read_times, times_first
from p2pgrid.io.tables.totals import without_total


def read_profiles(
    source: Any,
    notes: list[str],
    *,
    date_order: str | None = None,
    timezone: str | None = None,
    stamps: str | None = None,
    hours: float | None = None,
    writing: Writing = BY_HAND,
) -> Profiles:
    """`source` is a CSV or xlsx file, a DataFrame, or whatever makes one.

    The options are those of [time]. A column that is not all numbers is no fault here. A case
    that names one is refused.
    """
    if date_order not in (None, *ORDERS):
        raise InputError(f"time.date_order cannot be {date_order!r}. {suggest(date_order, ORDERS)}")
    if timezone is not None:
        find_zone(timezone)  # A wrong name is a fault even where the table has no dates.
    time = TimeSettings(hours=hours, timezone=timezone, date_order=date_order, stamps=stamps)
    sheet, own_stamps = _sheet_of(source, notes, writing)
    try:
        return _profiles_in(sheet, own_stamps, time, notes)
    except InputError:
        check_not_stacked(sheet)
        raise


def _profiles_in(
    sheet: Sheet, own_stamps: pd.DatetimeIndex | None, time: TimeSettings, notes: list[str]
) -> Profiles:
    faults = Faults()
    times = None
    sheet.check_widths(faults)
    if empty := [sheet.origin(k) for k, label in enumerate(sheet.texts(0)) if not label]:
        missing = (f"{origin}: the period is missing. Fill it in." for origin in empty)
        raise InputError(*faults.messages, *missing)
    with faults.collect():
        if own_stamps is not None:
            zone = None if time.timezone is None else find_zone(time.timezone)
            are_ends = marks_ends(sheet, own_stamps, time.stamps, notes)
            times = in_order(sheet, own_stamps, zone, notes, are_ends=are_ends)
        elif is_dated(sheet):
            times = read_times(sheet, time, notes)
    if times is not None:
        sheet = times.sheet
    table, unusable = _series(sheet, faults, notes)
    given = _given_hours(sheet, table, faults)
    faults.raise_any()

    if times is None:
        index, lengths = undated_periods(sheet, given, time, notes)
    elif times.are_ends:
        index, lengths = periods_ending_at(times.stamps, given, sheet, time.hours or 1.0)
    elif times.lengths is not None and given is None:
        index = times.stamps
        lengths = period_hours(index, times.lengths, sheet, sheet.texts(0), "its range")
    else:
        index = times.stamps
        lengths = period_hours(index, given, sheet, sheet.texts(0))
    table = table[[name for name in table if name.lower() != "hours"]]
    return Profiles(table.set_axis(index.rename("period")), lengths, unusable)


def _sheet_of(
    source: Any, notes: list[str], writing: Writing
) -> tuple[Sheet, pd.DatetimeIndex | None]:
    """The cells, with the periods in the first column, and a DataFrame's own timestamps."""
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
            check_header(sheet)
            sheet = without_total(sheet, [], range(len(sheet.header)), notes)
        sheet = times_first(sheet, notes)
    return sheet, stamps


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
    """How much a row looks like the header, which has more words than a title or a row of values.

    A row that begins as a header does, with a period's title or a blank, scores extra.
    """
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
    texts = list(map(cell_text, labels))
    # The index's name matters only where it says what kind of times these are.
    if isinstance(index.name, str) and texts:
        are_ends = is_end_title(index.name) and not NUMBER.fullmatch(texts[0])
        if are_ends or are_unix_times(texts):
            title = index.name
    # Nearly every cell is a float other than NaN, and sparing those the call is much quicker.
    rows = []
    for k, cells in enumerate(frame.to_numpy(object).tolist()):
        tidied = [c if type(c) is float and c == c else tidy_cell(c) for c in cells]
        rows.append((k, [labels[k], *tidied]))
    header = [title, *(tidy_text(str(column)) for column in frame.columns)]
    sheet = Sheet("profiles", header, rows, separator=",")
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
    if not cells or any(map(NUMBER.fullmatch, cells)):
        return None
    # Text that repeats is a unit or a meter's ID, unless it is a day with several periods.
    return 0 if first.is_unique or is_date(cells[0]) else None


def _series(
    sheet: Sheet, faults: Faults, notes: list[str]
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """The columns that are all numbers, and the faults of each of the others."""
    positions = []
    for k, name in enumerate(sheet.header[1:], start=1):
        if name.lower() in FREE_TEXT:
            notes.append(f"{sheet.name}: the column '{name}' is left out as remarks.")
        elif name:
            positions.append(k)
        elif any(NUMBER.fullmatch(text) for text in sheet.texts(k)):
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
