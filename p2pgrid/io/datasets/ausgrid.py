"""Ausgrid's solar-home files, in Ausgrid's own layout or reshaped to one home."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.dates import find_zone, read_stamps, time_of_day
from p2pgrid.errors import Faults, InputError, listing
from p2pgrid.io.tables.numbers import column_numbers
from p2pgrid.io.tables.resample import MARKET_CLOCK, Paths, file_list, gap_fault, joined, resample
from p2pgrid.io.tables.sheets import Sheet, header_key, read_sheet

KINDS = {"gc": "load", "gg": "solar", "cl": "controlled"}
COLUMNS = ("customer", "consumption_category", "date")
HALF_HOUR = np.timedelta64(30, "m")

# A customer, a category, and MW by the start of each half-hour.
Channel = tuple[str, str, pd.Series]


def read_ausgrid(
    paths: Paths,
    *,
    hours: float = 1.0,
    timezone: str | None = None,
    customers: int | str | Iterable[int | str] | None = None,
) -> pd.DataFrame:
    """Read homes' load and solar output from Ausgrid's solar-home files.

    Parameters
    ----------
    paths : path or list of paths
        CSV or xlsx files. Each is in Ausgrid's layout, with a row for each customer, category and
        day; or it holds one home, with a time and then the columns GC, GG and CL in kW.
    hours : float, default 1
        The length of a period, in whole minutes: 1, 0.5 or 5/60, say. A period that the files
        cover only in part is left out.
    timezone : str, optional
        The clock of the index, such as "Australia/Sydney". The default is the market's clock,
        which is UTC+10 all year.
    customers : int, str or a list of them, optional
        The numbers of the homes to read. The default is all.

    Returns
    -------
    pandas.DataFrame
        The mean MW in each period, indexed by the period's start, in columns such as `load_12`,
        `solar_12` and `controlled_12`.

    Examples
    --------
    >>> import p2pgrid as pg
    >>> homes = pg.read_ausgrid("solar_homes.csv", customers=[12, 13])  # doctest: +SKIP
    """
    if isinstance(customers, str) or not isinstance(customers, Iterable | None):
        customers = [customers]
    wanted = None if customers is None else [_customer(name) for name in customers]
    faults = Faults()
    parts: dict[tuple[str, str], list[pd.Series]] = defaultdict(list)
    for path in file_list(paths):
        with faults.collect():
            for customer, kind, series in _channels(path, wanted):
                parts[customer, kind].append(series)
    faults.raise_any()
    homes = list(dict.fromkeys(customer for customer, _ in parts))
    if (absent := [c for c in wanted or () if c not in homes]) or not homes:
        raise InputError(
            f"the files hold no customer {listing(absent) or 'to read'}. Give numbers from the "
            "column Customer, or from the name of a one-home file."
        )
    remedy = "Add the missing rows or files, or choose other homes with customers=."
    columns = {}
    for customer in wanted or homes:
        for kind, word in KINDS.items():
            if pieces := parts.get((customer, kind)):
                name = f"{word}_{customer}"
                with faults.collect():
                    columns[name] = joined(pieces, 30, name, remedy)
    faults.raise_any()
    first = min(series.index[0] for series in columns.values())
    last = max(series.index[-1] for series in columns.values())
    for name, series in columns.items():
        if series.index[0] > first:
            faults.add(gap_fault(name, first, series.index[0], remedy))
        if series.index[-1] < last:
            faults.add(gap_fault(name, series.index[-1] + HALF_HOUR, last + HALF_HOUR, remedy))
    faults.raise_any()
    return resample(pd.DataFrame(columns), 30, hours, timezone)


def _customer(name: object) -> str:
    return re.sub(r"^0*(\d+)(\.0*)?$", r"\1", str(name).strip())


def _channels(path: Path, wanted: list[str] | None) -> Iterator[Channel]:
    expected = "Customer, Consumption Category, date and 0:30 to 0:00; or a time, GC and GG"
    sheet = read_sheet(path, lambda keys: len({*COLUMNS, *KINDS} & set(keys)), expected, [])
    keys = sheet.keys
    is_wide = set(COLUMNS) <= set(keys)
    if not sheet.rows or not (is_wide or KINDS.keys() & keys[1:]):
        raise InputError(f"{sheet.name} needs rows under the columns {expected}.")
    if is_wide:
        yield from _wide(sheet, keys, wanted)
        return
    named = re.search(r"(?:customer|home)[\W_]*(\d+)", path.stem, re.IGNORECASE)
    customer = _customer(named[1]) if named else header_key(path.stem)
    if wanted is None or customer in wanted:
        positions = [k for k, key in enumerate(keys) if key in KINDS]
        starts, kw = _read(sheet, 0, positions, 30)
        for column, position in enumerate(positions):
            yield customer, keys[position], _from_sydney(starts, kw[:, column] / 1e3)


def _wide(sheet: Sheet, keys: list[str], wanted: list[str] | None) -> Iterator[Channel]:
    """A row holds one day's kWh, under the time at which each half-hour ends."""
    clocks = {k: time_of_day(name) for k, name in enumerate(sheet.header)}
    ends = {k: seconds or 86400 for k, seconds in clocks.items() if seconds is not None}
    positions = sorted(ends, key=ends.__getitem__)
    # Columns that run from 0:00 to 23:30 are more likely named by their starts.
    is_from_midnight = list(ends) == positions[-1:] + positions[:-1]
    if sorted(ends.values()) != list(range(1800, 86401, 1800)) or is_from_midnight:
        raise InputError(
            f"{sheet.name} needs 48 columns of half-hours, which end at 0:30 to 0:00. Use the "
            "file as downloaded."
        )
    homes = [_customer(text) for text in sheet.texts(keys.index("customer"))]
    kept = [k for k, home in enumerate(homes) if wanted is None or home in wanted]
    if not kept:
        return
    sheet = replace(sheet, rows=[sheet.rows[k] for k in kept])
    faults = Faults()
    groups = defaultdict(list)
    for k, kind in enumerate(sheet.texts(keys.index("consumption_category"))):
        if kind.lower() not in KINDS or not homes[kept[k]]:
            fault = "needs a customer, and the category GC, GG or CL. Mend or remove it."
            faults.add(f"{sheet.origin(k)} {fault}")
        groups[homes[kept[k]], kind.lower()].append(k)
    with faults.collect():
        days, kwh = _read(sheet, keys.index("date"), positions, 24 * 60)
    faults.raise_any()
    for (customer, kind), rows in groups.items():
        starts = pd.DatetimeIndex(
            (days[rows].to_numpy()[:, None] + HALF_HOUR * np.arange(48)).ravel()
        )
        # 500 kWh in half an hour is 1 MW.
        yield customer, kind, _from_sydney(starts, kwh[rows].ravel() / 500)


def _read(
    sheet: Sheet, dates: int, positions: list[int], minutes: int
) -> tuple[pd.DatetimeIndex, Floats]:
    """The times in the column `dates`, each the start of `minutes`, and the readings."""
    faults = Faults()
    values = column_numbers(sheet, positions, faults)
    for k, column in np.argwhere(values < 0).tolist():
        fault = "a meter's reading cannot be negative. Mend it."
        faults.add(f"{sheet.origin(k)}, column '{sheet.header[positions[column]]}': {fault}")
    with faults.collect():
        stamps = read_stamps(sheet.texts(dates), sheet.origin, usual="day_first")
        wall = stamps.tz_localize(None)
        for k in np.flatnonzero(wall != wall.floor(f"{minutes}min")).tolist():
            span = "half-hour" if minutes == 30 else "day"
            faults.add(f"{sheet.origin(k)}: no {span} starts at {wall[k]:%H:%M:%S}. Mend the time.")
    faults.raise_any()
    return stamps if minutes == 30 else wall, values


def _from_sydney(starts: pd.DatetimeIndex, mw: Floats) -> pd.Series:
    """From Sydney's clock to the market's.

    The files give every day 48 values, even when the clocks change. The hour that is skipped
    then holds zeros, and the hour that is repeated holds the sum of both.
    """
    if starts.tz is not None:
        return pd.Series(mw, starts.tz_convert(MARKET_CLOCK))
    early, late = _instants(starts.to_numpy("datetime64[ns]").tobytes())
    is_real = early.notna()
    is_twice = is_real & (early != late)
    shares = np.where(is_twice, mw / 2, mw)
    # Energy that a meter books to the skipped hour belongs to the hour that follows.
    for k in np.flatnonzero(~is_real & (mw != 0)).tolist():
        shares[starts == starts[k] + 2 * HALF_HOUR] += mw[k] / (starts == starts[k]).sum()
    index = early[is_real].append(late[is_twice])
    return pd.Series(np.r_[shares[is_real], shares[is_twice]], index)


@lru_cache(maxsize=2)
def _instants(wall: bytes) -> list[pd.DatetimeIndex]:
    """The earlier and the later meaning of Sydney's times, which hundreds of homes share."""
    starts = pd.DatetimeIndex(np.frombuffer(wall, "datetime64[ns]"))
    zone = find_zone("Australia/Sydney")
    return [
        starts.tz_localize(zone, np.full(len(starts), is_summer), "NaT").tz_convert(MARKET_CLOCK)
        for is_summer in (True, False)
    ]
