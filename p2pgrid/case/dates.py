"""Dates and times as people and spreadsheets write them.

pandas supplies the calendar and the time zones, but does not parse the text. It would guess the
order of 01/02/2024, and it refuses 24:00, which meters write.
"""

from __future__ import annotations

import datetime
import re
import zoneinfo
from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np
import pandas as pd

from p2pgrid.errors import Faults, InputError

ORDERS = ("day_first", "month_first")
SET_ORDER = 'Set time.date_order = "day_first" or "month_first".'
MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)

# Names a row, given its position.
Where = Callable[[int], str]
# A year, a month and a day.
Day = tuple[int, int, int]

# The time of day that ends a text, and its offset from UTC.
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|,?\s+(?:at\s+)?|_)(?=\d\d?(?::|\s*[ap]\.?m))"
    r"(\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?)?(?:\s*[ap]\.?m\.?)?)"
    r"\s*(z|utc|gmt|(?:utc|gmt)?\s*[+-]\d\d?(?::?\d\d)?)?$"
)
# A date and time without separators, such as 20240131T1330, or PVGIS's 20240131:1330.
_COMPACT = re.compile(r"^(\d{8})[t:]?(\d\d)(\d\d)(\d\d)?(?=$|[z+-])")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
# Seconds since 1970, from the year 2001 on; or thousandths, millionths or billionths of them.
_UNIX_TIME = re.compile(r"[1-3]\d{9}(?:\d{3}){0,3}(?:\.\d+)?")
# 2024013113 has as many digits, but is a date and an hour.
_DATE_AND_HOUR = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d")
# Many zones share their clock changes. These are tried first, as their names are well known.
_COMMON_ZONES = (
    *("Europe/Brussels", "Europe/London", "Europe/Helsinki", "America/New_York", "America/Chicago"),
    *("America/Denver", "America/Los_Angeles", "Australia/Sydney", "Pacific/Auckland"),
)


def find_zone(name: str) -> datetime.tzinfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(
            f"{name!r} is not a time zone. Give a name such as 'Europe/Copenhagen' or 'UTC'."
        ) from None


def is_date(text: str) -> bool:
    """Whether the text is meant as a date, be it a faulty one."""
    return bool(
        re.search(r"\d[-/.] ?\d\d?[-/.] ?\d|\d{4}.*\d:\d\d|^\d{8}T\d", text)
        or (not text.isdigit() and _readings(_parts(text)[0]))
    )


def are_unix_times(texts: Sequence[str]) -> bool:
    """Whether all the texts can be counts of seconds or milliseconds since 1970."""
    return all(map(_UNIX_TIME.fullmatch, texts)) and not all(map(_DATE_AND_HOUR.fullmatch, texts))


def unix_as_iso(texts: Sequence[str]) -> list[str]:
    """Texts that `are_unix_times`, written as in 2024-01-31T13:30:00Z."""
    seconds = np.array([int(text[:10]) for text in texts], "datetime64[s]")
    return [f"{text}Z" for text in np.datetime_as_string(seconds)]


def has_several_offsets(texts: Sequence[str]) -> bool:
    """Whether the texts' offsets from UTC differ."""
    return len({_offset(_parts(text)[2]) for text in texts}) > 1


def time_of_day(text: str) -> float | None:
    """Seconds since midnight, if the text is a time without a date."""
    day, clock, _ = _parts(text)
    return _seconds(clock) if clock and not day else None


def read_stamps(
    texts: Sequence[str],
    where: Where,
    *,
    order: str | None = None,
    usual: str | None = None,
    zone: datetime.tzinfo | None = None,
    remedy: str = SET_ORDER,
) -> pd.DatetimeIndex:
    """Stamps without an offset are on the clock of `zone`. The `usual` order settles a doubt.

    Without a `zone`, offsets that change give a zone whose clocks show every stamp as written.
    """
    if are_unix_times(texts):
        texts = unix_as_iso(texts)
    if texts and (named := re.search(r"\[(.+)\]$", texts[0])):
        zone = zone or find_zone(named[1])
        texts = [text.removesuffix(named[0]) for text in texts]
    days, clocks, offsets = zip(*map(_parts, texts), strict=True)
    readings = {day: _readings(day) for day in dict.fromkeys(days)}
    chosen = order or _certain_order(readings, days, where, usual, remedy)
    dates = {
        day: _date(reading.get(chosen) or reading.get("")) for day, reading in readings.items()
    }
    seconds = {clock: _seconds(clock) for clock in set(clocks)}
    shifts = {offset: _offset(offset) for offset in set(offsets)}
    faults = Faults()
    for k, (day, clock, offset) in enumerate(zip(days, clocks, offsets, strict=True)):
        if dates[day] is None or seconds[clock] is None or shifts[offset] is None:
            how = f" when read as {chosen}" if chosen in readings[day] else ""
            faults.add(
                f"{where(k)}: '{texts[k]}' is not a date and time{how}. "
                "Write one such as 2024-01-31 13:30."
            )
        elif bool(offset) != bool(offsets[0]):
            faults.add(
                f"{where(k)}: only one of '{texts[k]}' and '{texts[0]}' has an offset from UTC. "
                "Give one in every row, or in none."
            )
    faults.raise_any()
    total = np.array([dates[day] for day in days], float) + [seconds[c] for c in clocks]
    ahead = np.array([shifts[offset] for offset in offsets], float)
    total -= ahead
    # A spreadsheet's sums of fractions of a day leave stamps such as 00:59:59.997.
    stamps = pd.DatetimeIndex(pd.to_datetime(total.round().astype("int64"), unit="s"))
    if offsets[0]:
        stamps = stamps.tz_localize("UTC")
        return stamps.tz_convert(zone or _zone_with_offsets(stamps, ahead))
    return on_clock(stamps, zone, where)


def _zone_with_offsets(stamps: pd.DatetimeIndex, ahead: np.ndarray) -> datetime.tzinfo:
    """A zone that is so many seconds `ahead` of UTC at each stamp; or else the first offset."""
    first = datetime.timezone(datetime.timedelta(seconds=ahead[0]))
    changes = np.flatnonzero(np.diff(ahead))
    if not len(changes):
        return first
    # The two rows around the first change rule out most zones at little cost.
    around = {stamps[k].to_pydatetime(): ahead[k] for k in (changes[0], changes[0] + 1)}
    wall = stamps.tz_localize(None) + pd.to_timedelta(ahead, unit="s")
    for zone in _all_zones():
        offsets = [moment.astimezone(zone).utcoffset() for moment in around]
        if offsets != [datetime.timedelta(seconds=seconds) for seconds in around.values()]:
            continue
        if (stamps.tz_convert(zone).tz_localize(None) == wall).all():
            return zone
    return first


def _all_zones() -> Iterator[datetime.tzinfo]:
    yield from map(find_zone, _COMMON_ZONES)
    yield from (find_zone(name) for name in sorted(zoneinfo.available_timezones()) if "/" in name)


def on_clock(
    stamps: pd.DatetimeIndex, zone: datetime.tzinfo | None, where: Where
) -> pd.DatetimeIndex:
    """Of an hour that the clock shows twice, the rows that come first are the earlier."""
    if zone is None:
        return stamps
    if stamps.tz is not None:
        return stamps.tz_convert(zone)
    wall = stamps.to_numpy()
    is_first = np.r_[True, wall[1:] > np.maximum.accumulate(wall)[:-1]]
    local = stamps.tz_localize(zone, ambiguous=is_first, nonexistent="NaT")
    faults = [
        f"{where(k)}: the clocks of {zone} skip {stamps[k]:%Y-%m-%d %H:%M}. Remove the row; or "
        "leave out time.timezone, if the file's clock has no daylight saving."
        for k in np.flatnonzero(local.isna()).tolist()
    ]
    if faults:
        raise InputError(*faults)
    return local


def _parts(text: str) -> tuple[str, str, str]:
    """The date, the time of day and the offset."""
    text = _COMPACT.sub(lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or '00'}", text.lower())
    match = _CLOCK.search(text)
    return (text[: match.start()], match[1], match[2] or "") if match else (text, "", "")


def _readings(text: str) -> dict[str, Day]:
    """Year, month and day under each order, or under "" if the order does not matter."""
    text = _WEEKDAY.sub("", text)
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)|(\d{4})-(\d\d)()", text):
        year, month, day = (int(part or 1) for part in match.groups() if part is not None)
        return {"": (year, month, day)} if 1900 <= year < 2200 and month <= 12 else {}
    if match := _NUMERIC.fullmatch(text):
        one = int(match[1])
        two = int(match[3])
        if len(match[1]) == 4:
            return {"": (one, two, int(match[4]))}
        year = _year(match[4])
        return {"day_first": (year, two, one), "month_first": (year, one, two)}
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    numbers = [word for word in words if word.isdecimal()]
    months = [
        k for k, name in enumerate(MONTHS, 1) for w in words if len(w) > 2 and name.startswith(w)
    ]
    if len(months) != 1 or len(words) != len(numbers) + 1:
        return {}
    if len(numbers) == 1 and len(numbers[0]) == 4:
        return {"": (int(numbers[0]), months[0], 1)}
    if len(numbers) != 2:
        return {}
    day_text, year_text = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return {"": (_year(year_text), months[0], int(day_text))}


def _year(text: str) -> int:
    """Years of two digits run from 1969 to 2068, as in POSIX."""
    year = int(text)
    return year if len(text) != 2 else year + (2000 if year < 69 else 1900)


def _date(day: Day | None) -> int | None:
    """Seconds since 1970, if there is such a day."""
    try:
        return int(pd.Timestamp(*day).timestamp()) if day and 1700 <= day[0] < 2250 else None
    except (ValueError, OverflowError):
        return None


def _certain_order(
    readings: dict[str, dict[str, Day]],
    days: Sequence[str],
    where: Where,
    usual: str | None,
    remedy: str,
) -> str:
    """The order that some date proves, as 13/01/2024 does. Dates with dots have the day first."""
    proofs: dict[str, str] = {}
    doubts = []
    for text, reading in readings.items():
        possible = [order for order in ORDERS if _date(reading.get(order)) is not None]
        if len(possible) == 1:
            proofs.setdefault(possible[0], text)
        elif possible and reading[ORDERS[0]] != reading[ORDERS[1]]:
            doubts.append(text)
    if len(proofs) > 1:
        one, other = (proofs[order] for order in ORDERS)
        raise InputError(
            f"{where(days.index(one))}: '{one}' has the day first, but '{other}' "
            f"({where(days.index(other))}) has the month first. Write all dates in one way."
        )
    if proofs:
        return next(iter(proofs))
    if usual or all("." in text for text in doubts):
        return usual or "day_first"
    _, month, day = readings[doubts[0]]["day_first"]
    raise InputError(
        f"{where(days.index(doubts[0]))}: '{doubts[0]}' could be {day} {MONTHS[month - 1].title()} "
        f"or {month} {MONTHS[day - 1].title()}, and no other row settles it. {remedy}"
    )


def _seconds(clock: str) -> float | None:
    """Seconds since midnight, up to 24:00; None if there is no such time."""
    numbers = [float(n.replace(",", ".")) for n in re.findall(r"\d+(?:[.,]\d+)?", clock)]
    hour, minute, second = (*numbers, 0, 0, 0)[:3]
    if "m" in clock:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if "p" in clock else 0)
    total = 3600 * hour + 60 * minute + second
    return total if minute < 60 and second < 60 and total <= 86400 else None


@cache
def _offset(text: str) -> int | None:
    """Seconds ahead of UTC; None if there is no such offset."""
    match = re.search(r"([+-])(\d\d?):?(\d\d)?$", text)
    if not match:
        return 0
    hours = int(match[2])
    minutes = int(match[3] or 0)
    sign = -1 if match[1] == "-" else 1
    return sign * (3600 * hours + 60 * minutes) if hours <= 14 and minutes < 60 else None
