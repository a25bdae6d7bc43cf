"""The price and demand files of the Australian Energy Market Operator."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from p2pgrid.case.dates import read_stamps
from p2pgrid.errors import Faults, InputError, listing, suggest
from p2pgrid.io.tables.numbers import column_numbers
from p2pgrid.io.tables.resample import MARKET_CLOCK, Paths, file_list, joined, resample
from p2pgrid.io.tables.sheets import Sheet, read_sheet

COLUMNS = ("region", "settlementdate", "rrp")
# Intervals that end later than this last five minutes, not thirty.
FIVE_MINUTE_SETTLEMENT = pd.Timestamp("2021-10-01", tz=MARKET_CLOCK)


def read_aemo(
    paths: Paths, *, hours: float = 1.0, timezone: str | None = None, region: str | None = None
) -> pd.Series:
    """Read wholesale prices from AEMO's PRICE_AND_DEMAND files.

    Parameters
    ----------
    paths : path or list of paths
        CSV or xlsx files with the columns REGION, SETTLEMENTDATE and RRP, in any order.
        Together they must cover an unbroken span of time.
    hours : float, default 1
        The length of a period, in whole minutes: 1, 0.5 or 5/60, say. A period that the files
        cover only in part is left out.
    timezone : str, optional
        The clock of the index, such as "Australia/Sydney". The default is the market's clock,
        which is UTC+10 all year.
    region : str, optional
        The region to read, such as "NSW1". It is needed only if the files hold several.

    Returns
    -------
    pandas.Series
        The mean price per MWh in each period, named "price" and indexed by the period's start.

    Examples
    --------
    >>> import p2pgrid as pg
    >>> prices = pg.read_aemo("PRICE_AND_DEMAND_201201_NSW1.csv", hours=0.5)  # doctest: +SKIP
    """
    sheets = [_sheet(path) for path in file_list(paths)]
    regions = [[text.upper() for text in s.texts(s.keys.index("region"))] for s in sheets]
    present = sorted({name for names in regions for name in names} - {""})
    if region is None and len(present) > 1:
        raise InputError(f"the files hold the regions {listing(present)}. Choose one with region=.")
    if region is not None and str(region).upper() not in present:
        raise InputError(f"the files hold no region {region!r}. {suggest(region, present)}")
    faults = Faults()
    parts = []
    for sheet, names in zip(sheets, regions, strict=True):
        is_wanted = [region is None or name == str(region).upper() for name in names]
        if rows := list(compress(sheet.rows, is_wanted)):
            with faults.collect():
                parts.append(_prices(replace(sheet, rows=rows)))
    faults.raise_any()
    what = f"the price in {listing([sheet.name for sheet in sheets], most=3)}"
    prices = joined(parts, 5, what, "Add the missing rows or files.")
    return resample(prices.to_frame("price"), 5, hours, timezone)["price"]


def _sheet(path: Path) -> Sheet:
    expected = "REGION, SETTLEMENTDATE and RRP"
    sheet = read_sheet(path, lambda keys: len(set(keys) & set(COLUMNS)), expected, [])
    if any(sheet.keys.count(name) != 1 for name in COLUMNS) or not sheet.rows:
        raise InputError(
            f"{sheet.name} needs rows under the columns {expected}, each named once. Give a "
            "PRICE_AND_DEMAND file as AEMO publishes it."
        )
    return sheet


def _prices(sheet: Sheet) -> pd.Series:
    """The price in every five minutes, by their start. The file gives each interval's end."""
    faults = Faults()
    prices = column_numbers(sheet, [sheet.keys.index("rrp")], faults)[:, 0]
    with faults.collect():
        texts = sheet.texts(sheet.keys.index("settlementdate"))
        remedy = "Use the file as downloaded, or write the dates year first."
        ends = read_stamps(texts, sheet.origin, zone=MARKET_CLOCK, remedy=remedy)
        for k in np.flatnonzero(ends != ends.floor("5min")).tolist():
            fault = f"no interval ends at {ends[k]:%H:%M:%S}. Use the file as downloaded."
            faults.add(f"{sheet.origin(k)}: {fault}")
    faults.raise_any()
    order = ends.argsort()
    ends = ends[order]
    prices = prices[order]
    # Half-hours can only come before the five-minute intervals.
    is_half_hour = np.logical_and.accumulate(ends.minute % 30 == 0)
    if not is_half_hour.all() and (is_half_hour.sum() == 1 or ends[0] > FIVE_MINUTE_SETTLEMENT):
        is_half_hour &= ends == FIVE_MINUTE_SETTLEMENT
    rows = np.repeat(np.arange(len(ends)), np.where(is_half_hour, 6, 1))
    steps_to_end = np.searchsorted(rows, rows, side="right") - np.arange(len(rows))
    return pd.Series(prices[rows], ends[rows] - pd.to_timedelta(5 * steps_to_end, unit="min"))
