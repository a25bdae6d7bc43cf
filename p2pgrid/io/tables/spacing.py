"""The lengths of periods from their starts, with every gap, repeat and overlap named."""

from __future__ import annotations

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.errors import Faults
from p2pgrid.io.tables.sheets import Sheet

DAYLIGHT_SAVING = (
    "If the clocks change here for daylight saving, set time.timezone to a name such as "
    '"Europe/Copenhagen", or write the offsets from UTC. Otherwise: '
)
# How far a written length may be off: 0.0833 h is meant as five minutes.
ROUNDED_HOURS = 5e-4
DAYS_PER_MONTH = 30.44


def period_hours(
    starts: pd.DatetimeIndex,
    given: Floats | None,
    sheet: Sheet,
    labels: list[str],
    given_by: str = "'hours'",
) -> Floats:
    """The length of each row's period. It is NaN for a single period of no `given` length."""
    if len(starts) == 1:
        return np.array([np.nan]) if given is None else given
    steps = _hours_between(starts[:-1], starts[1:])
    hours = _usual_hours(starts, steps) if given is None else given
    slack = 1e-9 if given is None else ROUNDED_HOURS
    # Rows out of order leave gaps that are not worth a message of their own.
    backward = np.flatnonzero(steps < 0)
    wrong = np.flatnonzero((np.abs(steps - hours[:-1]) > slack) | (steps <= 0))
    is_repeat = starts.duplicated()
    is_shuffled = not is_repeat[backward + 1].all()
    faults = Faults()
    for k in (backward if is_shuffled else wrong).tolist():
        if is_repeat[k + 1]:
            first = sheet.rows[int(np.argmax(starts == starts[k + 1]))][0]
            cause = f"repeats row {first}"
            remedy = "Keep one row for each period."
        elif steps[k] < 0:
            cause = "is out of order"
            remedy = "Sort the rows by time."
        elif given is not None:
            cause = f"is {steps[k]:g} h later, but {given_by} says {hours[k]:g}"
            remedy = "Mend either; periods that do not adjoin need names in place of times."
        else:
            kind = "leaves a gap" if steps[k] > hours[k] else "comes early"
            cause = f"{kind}: it is {steps[k]:g} h later, not {hours[k]:g} h"
            remedy = "Give every period a row; if their lengths differ, add a column 'hours'."
        is_an_hour_off = abs(abs(steps[k] - hours[k]) - 1) <= slack
        if starts.tz is None and is_an_hour_off and (starts[k].hour + 1) % 24 <= 4:
            remedy = DAYLIGHT_SAVING + remedy[0].lower() + remedy[1:]
        faults.add(
            f"{sheet.origin(k + 1)}: '{labels[k + 1]}', after '{labels[k]}' in row "
            f"{sheet.rows[k][0]}, {cause}. {remedy}"
        )
    faults.raise_any()
    return np.r_[steps, steps[-1] if abs(hours[-1] - steps[-1]) <= slack else hours[-1]]


def _hours_between(starts: pd.DatetimeIndex, ends: pd.DatetimeIndex) -> Floats:
    return np.asarray((ends - starts) / pd.Timedelta(hours=1), float)


def _commonest(steps: Floats) -> float:
    sizes, counts = np.unique(steps[steps > 0], return_counts=True)
    return float(sizes[counts.argmax()]) if len(sizes) else 1.0


def _usual_hours(starts: pd.DatetimeIndex, steps: Floats) -> Floats:
    """Days and months follow the calendar; shorter periods are all of one length."""
    wall = starts.tz_localize(None)
    usual = _commonest(_hours_between(wall[:-1], wall[1:]))
    if usual % 24 or len(set(wall.time)) > 1:
        return np.full(len(starts), _commonest(steps))
    if usual >= 28 * 24 and (wall.day == wall.day[0]).all():
        ends = wall + pd.DateOffset(months=round(usual / (DAYS_PER_MONTH * 24)))
    else:
        ends = wall + pd.Timedelta(hours=usual)
    is_summer = np.ones(len(ends), bool)
    return _hours_between(starts, ends.tz_localize(starts.tz, is_summer, "shift_forward"))
