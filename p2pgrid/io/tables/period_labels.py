"""The first column of the profiles: whether it holds dates, and what its labels mean if not.

Labels without dates are a count, times of day, or names. `stamps.py` reads those with dates.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.dates import is_date, time_of_day
from p2pgrid.case.settings import TimeSettings
from p2pgrid.errors import Faults, InputError
from p2pgrid.io.tables.counted_hours import is_counted
from p2pgrid.io.tables.ends import marks_ends, periods_ending_at
from p2pgrid.io.tables.sheets import Sheet
from p2pgrid.io.tables.spacing import period_hours
from p2pgrid.io.tables.stamps import SECONDS_PER_DAY

# Titles of the column.
DATE_NAMES = ("time", "timestamp", "date", "datetime")
PERIOD_NAMES = ("period", "hour", "step", *DATE_NAMES)
_COUNT_NAMES = ("", "t", "year", "minute", *PERIOD_NAMES)
# About this many labels, evenly spread, decide by majority what kind they all are.
SAMPLE_SIZE = 50
# A number above this under a date's title is a spreadsheet's count of days, or Unix time.
LARGEST_COUNT = 20000

NUMBER = re.compile(r"[+\-−]?[\d.,]*\d(e[+-]?\d+)?", re.IGNORECASE)
_PERIOD_NUMBER = re.compile(r"-?\d{1,15}(?:[.,]\d{1,6})?")
# 20240131, perhaps with a time. Only its column's title tells it from a count.
_COMPACT_DATE = re.compile(r"(19|20)\d{6}(\d{4}|\d{6})?")


def _sample(labels: list[str]) -> list[str]:
    return labels[:: max(1, len(labels) // SAMPLE_SIZE)]


def is_dated(sheet: Sheet) -> bool:
    sample = _sample(sheet.texts(0))
    is_compact = sheet.keys[0] in DATE_NAMES and _COMPACT_DATE.fullmatch(sample[0])
    return bool(is_compact) or is_counted(sample) or 2 * sum(map(is_date, sample)) >= len(sample)


def undated_periods(
    sheet: Sheet, given: Floats | None, time: TimeSettings, notes: list[str]
) -> tuple[pd.Index, Floats]:
    """The index and lengths of periods that go by a count, by times of day or by names."""
    labels = sheet.texts(0)
    sample = _sample(labels)
    hours = np.full(len(labels), np.nan) if given is None else given
    if 2 * sum(bool(NUMBER.fullmatch(label)) for label in sample) > len(sample):
        _note_unused_stamps(sheet, time, notes)
        return _counted(sheet, labels, notes), hours
    _check_names(sheet, labels)
    # Of a range such as 07:00 - 08:00, the start counts.
    clocks = [time_of_day(re.split(r"\s*[-–]", label)[0]) for label in labels]
    if None in clocks:
        _note_unused_stamps(sheet, time, notes)
        return pd.Index(labels), hours
    seconds = np.array(clocks, float)
    # Where the clock goes back by more than half a day, the rows have passed midnight.
    passes_midnight = np.diff(seconds) < -SECONDS_PER_DAY / 2
    seconds[1:] += SECONDS_PER_DAY * np.cumsum(passes_midnight)
    stamps = pd.DatetimeIndex(pd.to_datetime(seconds, unit="s", utc=True))
    # A saved case has the columns `period` and `hours`, and its labels must stay as they are.
    is_as_saved = sheet.header[0] == "period" and given is not None and time.stamps is None
    if time_of_day(labels[0]) is None:  # they are ranges
        _note_unused_stamps(sheet, time, notes)
    elif not is_as_saved and marks_ends(sheet, stamps, time.stamps, notes):
        starts, hours = periods_ending_at(stamps, given, sheet, time.hours or 1.0)
        return pd.Index(starts.strftime("%H:%M:%S" if starts.second.any() else "%H:%M")), hours
    if given is None:
        hours = period_hours(stamps, None, sheet, labels)
    return pd.Index(labels), hours


def _note_unused_stamps(sheet: Sheet, time: TimeSettings, notes: list[str]) -> None:
    if time.stamps is not None:
        notes.append(f"{sheet.name} has no single time for each row, so time.stamps has no effect.")


def _check_names(sheet: Sheet, labels: list[str]) -> None:
    if marked := [k for k, label in enumerate(labels) if label.startswith("# ")]:
        raise InputError(f"{sheet.origin(marked[0])}: '# ' begins a comment. Rename the period.")
    faults = Faults()
    first_rows = dict[str, int]()
    for k, ((row, _), label) in enumerate(zip(sheet.rows, labels, strict=True)):
        first_row = first_rows.setdefault(label, row)
        if first_row != row:
            faults.add(
                f"{sheet.origin(k)}: '{label}' repeats row {first_row}. Give each period "
                "its own name, or its date and time."
            )
    faults.raise_any()


def _counted(sheet: Sheet, labels: list[str], notes: list[str]) -> pd.Index:
    """Numbers that name the periods: a count, or hours, minutes or years."""
    title = sheet.header[0]
    key = sheet.keys[0]
    matches = [_PERIOD_NUMBER.fullmatch(label) for label in labels]
    numbers = np.array([float(match[0].replace(",", ".")) for match in matches if match])
    if not (numbers % 1).any():
        numbers = numbers.astype("int64")
    steps = np.diff(numbers).round(6)
    # Under an unknown title, only whole numbers that rise in equal steps pass for periods.
    is_whole = all(matches) and numbers.dtype.kind == "i"
    is_even = (steps == 1).all() or (len(steps) > 1 and len(set(steps)) == 1 and steps[0] > 0)
    if key not in _COUNT_NAMES and not (is_whole and is_even):
        raise InputError(
            f"{sheet.name}: the first column, '{title}', holds values and not periods. Put a "
            "column 'period' before it, with times, names or the numbers 1, 2, 3 and so on."
        )
    is_serial = key in DATE_NAMES and len(numbers) > 0 and numbers[0] > LARGEST_COUNT
    faults = Faults()
    for (row, _), label, match in zip(sheet.rows, labels, matches, strict=True):
        if not match or is_serial:
            faults.add(
                f"{sheet.name}, row {row}: '{label}' does not name a period. Count periods in "
                "whole numbers, or write times such as 2024-01-31 13:30."
            )
    faults.raise_any()
    _check_order(sheet, numbers, steps, notes)
    return pd.Index(numbers)


def _check_order(sheet: Sheet, numbers: np.ndarray, steps: np.ndarray, notes: list[str]) -> None:
    """Refuse numbers that do not rise, and note the first gap in a count."""
    faults = Faults()
    usual = steps[steps > 0].min() if (steps > 0).any() else 1
    is_odd = steps <= 0
    if sheet.keys[0] == "hour" and len(set(numbers)) == len(numbers):  # the clock passes midnight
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
