"""Whole columns of a long sheet, as text or as numbers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.errors import Faults
from p2pgrid.io.tables.numbers import NumberReader
from p2pgrid.io.tables.sheets import Sheet, cell_text
from p2pgrid.io.tables.workbook import Unreadable


def column_cells(sheet: Sheet, position: int) -> list[Any]:
    return [cells[position] if position < len(cells) else "" for _, cells in sheet.rows]


def column_texts(sheet: Sheet, position: int) -> list[str]:
    return [cell_text(cell) for cell in column_cells(sheet, position)]


def column_numbers(sheet: Sheet, positions: Sequence[int], faults: Faults) -> Floats:
    """Rows by `positions`. A cell that is no finite number is recorded, and left as NaN."""
    width = len(sheet.header)
    for number, cells in sheet.rows:
        if len(cells) > width and any(cell != "" for cell in cells[width:]):
            faults.add(
                f"{sheet.name}, row {number} has {len(cells)} cells under {width} columns. Name "
                "every column, and put quotes around any cell that holds the separator."
            )
    columns = [column_cells(sheet, position) for position in positions]
    distinct = set(chain.from_iterable(columns))
    reader = NumberReader((cell for cell in distinct if isinstance(cell, str)), sheet.separator)
    values, reasons = {}, {}
    for cell in distinct:
        try:
            values[cell] = _number(cell, reader)
        except ValueError as error:
            values[cell], reasons[cell] = math.nan, str(error)
    table = np.empty((len(sheet.rows), len(columns)))
    for k, column in enumerate(columns):
        table[:, k] = [values[cell] for cell in column]
    for k in np.flatnonzero(np.isnan(table).any(axis=0)).tolist():
        rows = np.flatnonzero(np.isnan(table[:, k])).tolist()
        title = sheet.header[positions[k]]
        for row in rows[:5]:
            origin = f"{sheet.name}, row {sheet.rows[row][0]}, column '{title}'"
            faults.add(f"{origin}: {reasons[columns[k][row]]}")
        if len(rows) > 5:
            faults.add(f"{sheet.name}, column '{title}': {len(rows) - 5} more cells are faulty.")
    return table


def _number(cell: str | float, reader: NumberReader) -> float:
    if isinstance(cell, Unreadable):
        raise ValueError(cell.reason)
    if cell == "":
        raise ValueError("the value is missing. Fill it in; write 0 for none.")
    value = reader.read(cell) if isinstance(cell, str) else float(cell)
    if not math.isfinite(value):
        raise ValueError(f"'{cell}' is not finite. Write a number such as 12.5.")
    return value
