"""A column of dates beside one that counts each day's hours, from 1 to 24 or from 0 to 23."""

from __future__ import annotations

import datetime
import re

import numpy as np
import pandas as pd

from p2pgrid.case.dates import read_stamps
from p2pgrid.case.settings import TimeSettings
from p2pgrid.errors import InputError
from p2pgrid.io.tables.ends import ends_note, is_end_title, title_words
from p2pgrid.io.tables.sheets import Sheet

_HOUR_TITLE = re.compile(r"\b(hours?|hr|he|hora|ora|heure|stunde|uur)\b")
# What joins a day and its hour in a period's label.
_JOINT = ", hour "
LONGEST_DAY = 25
SHORTEST_DAY = 23


def hour_column(sheet: Sheet, days: list[str]) -> int | None:
    """The column that counts the hours, if the `days` have several rows each."""
    if len(set(days)) == len(days):
        return None
    for column, title in enumerate(sheet.header):
        if _HOUR_TITLE.search(title_words(title)):
            texts = set(sheet.texts(column))
            if len(texts) > 1 and all(t.isdecimal() and int(t) <= LONGEST_DAY for t in texts):
                return column
    return None


def counted_labels(days: list[str], hours: list[str]) -> list[str]:
    return [day and day + _JOINT + hour for day, hour in zip(days, hours, strict=True)]


def is_counted(labels: list[str]) -> bool:
    return all(label.partition(_JOINT)[2].isdecimal() for label in labels)


def counted_starts(
    sheet: Sheet, time: TimeSettings, zone: datetime.tzinfo | None, notes: list[str]
) -> pd.DatetimeIndex:
    """When each row's hour starts, for a sheet whose first column holds `counted_labels`."""
    parts = [label.partition(_JOINT) for label in sheet.texts(0)]
    days = read_stamps([day for day, _, _ in parts], sheet.origin, order=time.date_order)
    counts = np.array([int(count) for _, _, count in parts])
    hours_before = counts - _counts_from_one(sheet, counts, time.stamps, notes)
    wall = days + pd.to_timedelta(hours_before, unit="h")
    by_day = pd.Series(hours_before).groupby(days)
    if zone is None:
        _check_days_of_24_hours(sheet, by_day.max() + 1)
        return wall
    # Where the clocks change, a day is either counted straight through to 23 or 25, or it keeps
    # the wall clock's numbers, and so skips or repeats one.
    is_straight = by_day.transform(lambda hours: (np.diff(np.sort(hours)) == 1).all())
    midnights = days.tz_localize(zone, np.ones(len(days), bool), "shift_forward")
    straight = midnights + pd.to_timedelta(hours_before, unit="h")
    if is_straight.all():
        return straight
    return wall.where(~is_straight.to_numpy(bool), straight.tz_localize(None))


def _counts_from_one(sheet: Sheet, counts: np.ndarray, given: str | None, notes: list[str]) -> bool:
    """Whether hour 1 is the one that ends at 01:00."""
    if given is not None:
        return given == "end"
    if counts.min() == 0:
        return False
    if counts.min() == 1 or counts.max() >= 24 or is_end_title(sheet.header[0]):
        notes.append(ends_note(sheet, "the hours count from 1"))
        return True
    notes.append(
        f"{sheet.name}: hour {counts[0]} is read as the one that starts at {counts[0]}:00. If it "
        'ends then, set time.stamps = "end".'
    )
    return False


def _check_days_of_24_hours(sheet: Sheet, lengths: pd.Series) -> None:
    """`lengths` are by day, in order. The last day may be cut short."""
    for day, length in lengths.items():
        if length == LONGEST_DAY or (length == SHORTEST_DAY and day != lengths.index[-1]):
            raise InputError(
                f"{sheet.name}: {day:%Y-%m-%d} has {length} hours. If the clocks change on that "
                'day, set time.timezone to a name such as "Europe/Madrid". Otherwise give it 24.'
            )
