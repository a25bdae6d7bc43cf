"""The price and demand files of the Australian Energy Market Operator."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from p2pgrid.errors import Faults, InputError, listing, suggest
from p2pgrid.io.tables.columns import column_numbers, column_texts
from p2pgrid.io.tables.dates import read_stamps
from p2pgrid.io.tables.resample import MARKET_CLOCK, Paths, file_list, joined, resample
from p2pgrid.io.tables.sheets import Sheet, header_key, read_sheet

COLUMNS = ("region", "settlementdate", "rrp")
# Intervals that end later than this last five minutes, not thirty.
FIVE_MINUTE_SETTLEMENT = pd.Timestamp("2021-10-01", tz=MARKET_CLOCK)


def read_aemo(
    paths: Paths, *, hours: float = 1.0, timezone: str | None = None, region: str | None = None
) -> pd.Series:
    """The mean price per MWh in each period, from one or more PRICE_AND_DEMAND files.

    The index holds the periods' starts, on the market's UTC+10 clock or in `timezone`.
    `region` chooses among several in the files.
    """
    sheets = [_sheet(path) for path in file_list(paths)]
    regions = [[text.upper() for text in column_texts(s, _column(s, "region"))] for s in sheets]
    present = sorted({name for own in regions for name in own} - {""})
    if region is None and len(present) > 1:
        raise InputError(f"the files hold the regions {listing(present)}. Choose one with region=.")
    if region is not None and str(region).upper() not in present:
        raise InputError(f"the files hold no region {region!r}. {suggest(region, present)}")
    faults, parts = Faults(), []
    for sheet, own in zip(sheets, regions, strict=True):
        rows = [
            row
            for row, name in zip(sheet.rows, own, strict=True)
            if region is None or name == str(region).upper()
        ]
        if rows:
            with faults.collect():
                parts.append(_prices(replace(sheet, rows=rows)))
    faults.raise_any()
    what = f"the price in {listing([sheet.name for sheet in sheets], most=3)}"
    prices = joined(parts, 5, what, "Add the missing rows or files.")
    return resample(prices.to_frame("price"), 5, hours, timezone)["price"]


def _sheet(path: Path) -> Sheet:
    expected = "REGION, SETTLEMENTDATE and RRP"
    sheet = read_sheet(path, lambda keys: len(set(keys) & set(COLUMNS)), expected, [])
    keys = [header_key(name) for name in sheet.header]
    if any(keys.count(name) != 1 for name in COLUMNS) or not sheet.rows:
        raise InputError(
            f"{sheet.name} needs rows under the columns {expected}, each named once. Give a "
            "PRICE_AND_DEMAND file as AEMO publishes it."
        )
    return sheet


def _column(sheet: Sheet, key: str) -> int:
    return [header_key(name) for name in sheet.header].index(key)


def _prices(sheet: Sheet) -> pd.Series:
    """By the start of every five minutes."""
    faults = Faults()
    prices = column_numbers(sheet, [_column(sheet, "rrp")], faults)[:, 0]
    with faults.collect():
        ends = read_stamps(
            column_texts(sheet, _column(sheet, "settlementdate")),
            lambda k: f"{sheet.name}, row {sheet.rows[k][0]}",
            zone=MARKET_CLOCK,
            remedy="Use the file as downloaded, or write the dates year first.",
        )
        for k in np.flatnonzero(ends != ends.floor("5min")).tolist():
            faults.add(
                f"{sheet.name}, row {sheet.rows[k][0]}: no interval ends at {ends[k]:%H:%M:%S}. "
                "Use the file as downloaded."
            )
    faults.raise_any()
    order = ends.argsort()
    ends, prices = ends[order], prices[order]
    # Half-hours can only come before the five-minute intervals.
    is_long = np.logical_and.accumulate(ends.minute % 30 == 0)
    if not is_long.all() and (is_long.sum() == 1 or ends[0] > FIVE_MINUTE_SETTLEMENT):
        is_long &= ends == FIVE_MINUTE_SETTLEMENT
    rows = np.repeat(np.arange(len(ends)), np.where(is_long, 6, 1))
    back = np.searchsorted(rows, rows, side="right") - np.arange(len(rows))
    return pd.Series(prices[rows], ends[rows] - pd.to_timedelta(5 * back, unit="min"))
