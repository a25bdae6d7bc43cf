"""The row of sums that people put at the foot of a table."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from p2pgrid.io.tables.numbers import NumberReader
from p2pgrid.io.tables.sheets import Sheet, cell_text, header_key

_TOTAL = re.compile(r"(grand_)?totals?|sums?|summe|gesamt(summe)?|totaal|totale|totalt|i_alt")
# What stands in the other cells of such a row, as `header_key` spells it.
_FILLERS = ("", "all", "n_a")


def without_total(
    sheet: Sheet, names: Sequence[int], amounts: Sequence[int], notes: list[str]
) -> Sheet:
    """`names` and `amounts` are the positions of the columns of text and of numbers.

    A company may be called Total, so the name alone is not enough. Each number in the row must be
    its column's sum, or its mean as is usual for a price, and at least one must be a sum. A row
    without any name or period needs no such word.
    """
    if len(sheet.rows) < 2:
        return sheet
    foot = replace(sheet, rows=sheet.rows[-1:])
    cells = {k: foot.cells(k)[0] for k in (*names, *amounts)}
    filled = {k: cell for k, cell in cells.items() if header_key(cell) not in _FILLERS}
    labels = [k for k, cell in filled.items() if _TOTAL.fullmatch(header_key(cell))]
    columns = {k: sheet.cells(k) for k in filled if k not in labels}
    # With one row above it, a sum could as well be a second row that lacks its name.
    is_nameless = len(sheet.rows) > 2 and all(foot.cells(k) == [""] for k in names or [0])
    if not (labels or is_nameless) or not columns or any(k in names for k in columns):
        return sheet
    reader = NumberReader(chain.from_iterable(columns.values()), sheet.separator)
    roles = {_role(column, reader) for column in columns.values()}
    row = f"{foot.origin(0)}, '{filled[labels[0]]}'," if labels else foot.origin(0)
    if "sum" in roles and "other" not in roles:
        notes.append(f"{row} holds the columns' sums, and is left out.")
        return replace(sheet, rows=sheet.rows[:-1])
    if labels:
        notes.append(f"{row} does not hold the columns' sums, so it is read like any other row.")
    return sheet


def _role(column: list[Any], reader: NumberReader) -> str:
    """What the last cell is to those above: "sum", "other", or "neutral" if it proves nothing."""
    above = []
    for cell in column[:-1]:
        with suppress(ValueError):  # A spreadsheet's sum passes over text, too.
            above.append(reader.read(cell))
    try:
        last = reader.read(column[-1], may_be_infinite=True)
    except ValueError:
        return "other"
    if np.isinf(last):
        return "neutral" if column[-1] in column[:-1] else "other"
    # A sheet shows rounded numbers, whose sum may be off by half a last digit for each row.
    decimals = re.search(r"[.,](\d+)$", cell_text(column[-1]))
    rounding = 0.5 * 10.0 ** -len(decimals[1]) if decimals else 0.0
    slack = min(rounding * len(column), 0.01 * abs(last)) + 1e-9 * np.abs(above).sum()
    if abs(last - sum(above)) <= slack:
        return "sum" if any(above) else "neutral"
    is_mean = bool(above) and abs(last - np.mean(above)) <= rounding + 1e-9 * abs(last)
    return "neutral" if is_mean else "other"
