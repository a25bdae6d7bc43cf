"""Where the times that a user writes lie among a case's periods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.dates import ORDERS, Where, read_stamps, time_of_day
from p2pgrid.case.profiles import Profiles
from p2pgrid.case.settings import TimeSettings
from p2pgrid.errors import InputError

HOUR = pd.Timedelta(hours=1)
# Times closer than this many hours are the same.
INSTANT = 1e-6
SECONDS_PER_HOUR = 3600
SECONDS_PER_DAY = 86400


@dataclass(frozen=True)
class Clock:
    """It counts hours from the start of the first period."""

    profiles: Profiles
    date_order: str | None = None

    @cached_property
    def edges(self) -> Floats:
        """When each period starts, and when the last one ends."""
        return np.append(0, np.cumsum(self.profiles.hours))

    def hours_at(self, texts: Sequence[str], where: Where) -> Floats:
        """Each text is a date and time, or else a period's label, which stands for its start."""
        labels = self.profiles.table.index
        if not isinstance(labels, pd.DatetimeIndex):
            return np.array([self._start_of(text, where(k)) for k, text in enumerate(texts)])
        stamps = read_stamps(texts, where, order=self.date_order, zone=labels.tz)
        if labels.tz is None and stamps.tz is not None:
            raise InputError(
                f"{where(0)}: '{texts[0]}' has an offset from UTC, but the profiles have none. "
                "Remove it, or set time.timezone."
            )
        return ((stamps - labels[0]) / HOUR).to_numpy(float)

    def order_within_periods(self, texts: Sequence[str]) -> str | None:
        """For dates such as 01/02/2024: the order of day and month that puts them in the periods.

        None if the dates leave no doubt, or if the periods do not settle it.
        """
        if self._hours_or_none(texts) is not None:
            return None
        is_near = {}
        for order in ORDERS:
            hours = replace(self, date_order=order)._hours_or_none(texts)
            if hours is None:
                return None
            # A stay may begin on the day before the first period, or end on that after the last.
            is_near[order] = (hours >= -24) & (hours <= self.edges[-1] + 24)
        for order, other in permutations(ORDERS):
            if (is_near[order] >= is_near[other]).all() and (is_near[order] > is_near[other]).any():
                return order
        return None

    def _hours_or_none(self, texts: Sequence[str]) -> Floats | None:
        try:
            return self.hours_at(texts, str)
        except InputError:
            return None

    def _start_of(self, text: str, where: str) -> float:
        labels = self.profiles.table.index
        if text in labels:
            return self.edges[labels.get_loc(text)]
        if pd.api.types.is_numeric_dtype(labels) and labels.is_monotonic_increasing:
            number = pd.to_numeric(text, errors="coerce")
            if np.isfinite(number):
                return self._hours_at_number(number)
        raise InputError(
            f"{where}: '{text}' names no period. They run from {labels[0]} to {labels[-1]}; "
            "for dates, give the profiles a column of times."
        )

    def _hours_at_number(self, number: float) -> float:
        """For numbered periods. The count goes on beyond both ends, at the nearest one's pace."""
        labels = self.profiles.table.index
        hours = self.profiles.hours
        step = labels[-1] - labels[-2] if len(labels) > 1 else 1
        before = min(number - labels[0], 0)
        after = max(number - labels[-1], 0)
        beyond = (before * hours[0] + after * hours[-1]) / step
        within = np.interp(number, labels, self.edges[:-1])
        return float(within + beyond)

    def each_day_at(self, seconds: float) -> Floats:
        """When the clock shows a time of day, from the day before the first to that after the last.

        Periods without times begin at midnight.
        """
        labels = self.profiles.table.index
        days = np.arange(-1, self.edges[-1] // 24 + 3)
        if not isinstance(labels, pd.DatetimeIndex):
            return 24 * days + (seconds - self._first_time_of_day) / SECONDS_PER_HOUR
        midnight = labels[0].tz_localize(None).normalize()
        stamps = midnight + pd.to_timedelta(days * SECONDS_PER_DAY + seconds, unit="s")
        if labels.tz is not None:
            # A time that occurs twice in autumn is taken the first time.
            is_summer = np.ones(len(days), dtype=bool)
            stamps = stamps.tz_localize(labels.tz, is_summer, nonexistent="shift_forward")
        return ((stamps - labels[0]) / HOUR).to_numpy(float)

    def day_starts(self) -> Ints:
        """The periods at which the first one's time of day comes round."""
        times = self.each_day_at(self._first_time_of_day)
        starts = np.searchsorted(self.edges, times - INSTANT)
        return np.unique(starts[starts < len(self.profiles.hours)])

    @property
    def _first_time_of_day(self) -> float:
        """The seconds after midnight at which the first period starts."""
        first = self.profiles.table.index[0]
        if isinstance(first, pd.Timestamp):
            return SECONDS_PER_HOUR * first.hour + 60 * first.minute + first.second
        return time_of_day(str(first)) or 0


def window(profiles: Profiles | None, time: TimeSettings) -> Profiles:
    """The periods that `time.start` and `time.periods` keep, each with its length."""
    if profiles is None:
        if time.start is not None:
            raise InputError("time.start picks a row of the profiles, but the case has none.")
        return Profiles.blank(time.periods or 1, time.hours or 1.0)
    hours = np.where(np.isnan(profiles.hours), time.hours or 1.0, profiles.hours)
    profiles = replace(profiles, hours=hours)
    first = 0
    if time.start is not None:
        first = _first_period(Clock(profiles, time.date_order), time.start)
    available = len(profiles.table) - first
    if (time.periods or 0) > available:
        rest = f"{available}" + (" from time.start on" if first else "")
        raise InputError(f"time.periods is {time.periods}, but the profiles have {rest}.")
    rows = slice(first, time.periods and first + time.periods)  # None runs to the end
    return replace(profiles, table=profiles.table.iloc[rows], hours=hours[rows])


def _first_period(clock: Clock, start: str) -> int:
    [hours] = clock.hours_at([start], lambda _: "time.start")
    nearest = int(np.abs(clock.edges[:-1] - hours).argmin())
    if abs(clock.edges[nearest] - hours) > INSTANT:
        labels = clock.profiles.table.index
        raise InputError(
            f"time.start: no period begins at {start}. They run from {labels[0]} to "
            f"{labels[-1]}, and the nearest is {labels[nearest]}."
        )
    return nearest
