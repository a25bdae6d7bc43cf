"""Times that mark the ends of periods: how a table shows that, and the starts that follow."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.io.tables.sheets import Sheet
from p2pgrid.io.tables.spacing import DAYS_PER_MONTH, period_hours

_END_WORD = re.compile(
    r"\b(end(s|ing|time|date|zeit\w*|datum)?|\w*ende|to|until|bis|tot|eind\w*|fin|fine|hasta)\b"
)
_START_WORD = re.compile(r"\b(start\w*|begin\w*|from|von|van)\b")
_LATE_MIDNIGHT = re.compile(r"(?<![\d:])24:00")


def title_words(title: str) -> str:
    """`intervalEnd_UTC` gives "interval end utc"."""
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", title).lower()


def is_end_title(title: str) -> bool:
    words = title_words(title)
    return bool(_END_WORD.search(words)) and not _START_WORD.search(words)


def marks_ends(sheet: Sheet, stamps: pd.DatetimeIndex, given: str | None, notes: list[str]) -> bool:
    """Whether the first column's `stamps` are ends. `given` is time.stamps, which decides."""
    if given is not None:
        return given == "end"
    title = sheet.header[0]
    wall = stamps.tz_localize(None).sort_values()
    since_midnight = wall - wall.normalize()
    # A day that is named as an end is the last day of its period, and not the one after it.
    if not since_midnight.asi8.any():
        return False
    begins_a_step_late = len(wall) > 1 and since_midnight[0] == wall[1] - wall[0]
    has_late_midnight = any(map(_LATE_MIDNIGHT.search, sheet.texts(0)))
    if is_end_title(title):
        notes.append(ends_note(sheet, f"their title is '{title}'"))
        return True
    if _START_WORD.search(title_words(title)):
        return False
    if begins_a_step_late and has_late_midnight:
        notes.append(ends_note(sheet, f"they run from {wall[0]:%H:%M} to 24:00"))
        return True
    fills_days = begins_a_step_late and since_midnight[-1] == pd.Timedelta(0)
    # Saved cases have the title `period`, and always hold starts.
    if has_late_midnight or (fills_days and title != "period"):
        notes.append(
            f"{sheet.name}: the times are read as the starts of periods, though a day closes with "
            'midnight. If they are the ends, set time.stamps = "end".'
        )
    return False


def ends_note(sheet: Sheet, reason: str) -> str:
    return (
        f"{sheet.name}: the times are read as the ends of periods, as {reason}. Results name each "
        'period by its start. If they are the starts, set time.stamps = "start".'
    )


def periods_ending_at(
    ends: pd.DatetimeIndex, given: Floats | None, sheet: Sheet, lone_hours: float
) -> tuple[pd.DatetimeIndex, Floats]:
    """The periods' starts and lengths. A single row lasts `lone_hours`, if no length is `given`."""
    # The step from one end to the next is the length of the later period.
    following = None if given is None else np.r_[given[1:], given[-1]]
    steps = period_hours(ends, following, sheet, sheet.texts(0))[:-1]
    if given is not None:
        first = ends[0] - pd.Timedelta(hours=given[0]).round("s")
    elif len(ends) == 1:
        first = ends[0] - pd.Timedelta(hours=lone_hours).round("s")
    else:
        first = ends[0] - _first_step(ends)
    first_hours = (ends[0] - first) / pd.Timedelta(hours=1)
    return ends[:-1].insert(0, first), np.r_[first_hours, steps]


def _first_step(ends: pd.DatetimeIndex) -> pd.Timedelta | pd.DateOffset:
    """Days and months follow the calendar."""
    wall = ends.tz_localize(None)
    days = (wall[1] - wall[0]) / pd.Timedelta(days=1)
    if days % 1 or not days:
        return ends[1] - ends[0]
    if days >= 28 and (wall.day == wall.day[0]).all():
        return pd.DateOffset(months=round(days / DAYS_PER_MONTH))
    return pd.DateOffset(days=int(days))
