"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.errors import Faults
from p2pgrid.io.tables.sheets import DateText, Sheet
from p2pgrid.io.tables.workbook import Unreadable

_PLAIN = re.compile(
    r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE | re.ASCII
)
# "1,500" and "1.500": a decimal mark, or a mark between thousands?
_DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
# East Asian keyboards type full-width digits and signs.
_SIGNS = str.maketrans(
    {"−": "-", "–": "-", "∞": "inf"} | {chr(ord(c) + 0xFEE0): c for c in "0123456789+-.,"}
)


class NumberReader:
    """Reads one table's numbers. The decimal mark is settled by the table as a whole."""

    def __init__(self, cells: Iterable[str | float], separator: str) -> None:
        marks = {_certain_mark(_tidy(cell)) for cell in cells if isinstance(cell, str)} - {None}
        self._mark = next(iter(marks)) if len(marks) == 1 else None
        # If no cell settles it, we trust the mark that usually goes with the file's separator.
        # A workbook has no separator, so there nothing is taken on trust.
        self._usual = "," if separator == ";" else "."
        self._is_trusted = bool(separator) and len(marks) < 2

    def read(self, cell: str | float, *, may_be_infinite: bool = False) -> float:
        """Raises ValueError with the reason and the remedy."""
        if isinstance(cell, Unreadable):
            raise ValueError(cell.reason)
        if isinstance(cell, DateText):
            raise ValueError(
                f"the cell holds a date or time ({cell}), as spreadsheets make of 1.5 or 1/2. "
                "Format it as a number, and type it again."
            )
        if cell == "":
            raise ValueError("the value is missing. Fill it in; write 0 for none.")
        value = self._parse(cell) if isinstance(cell, str) else cell
        if math.isinf(value) and not may_be_infinite:
            raise ValueError(f"'{cell}' is not finite. Write a number such as 12.5.")
        return value

    def _parse(self, cell: str) -> float:
        text = _tidy(cell)
        mark = _certain_mark(text) or self._mark or self._usual
        if _DOUBTFUL.fullmatch(text) and not (self._mark or (self._is_trusted and mark in text)):
            raise ValueError(
                f"'{cell}' could be a decimal or a number of thousands. Use one decimal mark "
                "throughout, and no mark between thousands."
            )
        if _GROUPED[mark].fullmatch(text):
            text = text.replace("," if mark == "." else ".", "")
        text = text.replace(",", ".")
        if not _PLAIN.fullmatch(text):
            raise ValueError(f"'{cell}' is not a number. Write one such as 12.5, without a unit.")
        value = float(text)
        if math.isinf(value) and "inf" not in text.lower():
            raise ValueError(f"'{cell}' is too large. Write inf for no limit.")
        return value


def column_numbers(sheet: Sheet, positions: Sequence[int], faults: Faults) -> Floats:
    """Rows × the columns at `positions`. A faulty cell is recorded, and left as NaN."""
    sheet.check_widths(faults)
    table, by_column = read_columns(sheet, positions)
    for fault in chain.from_iterable(by_column):
        faults.add(fault)
    return table


def read_columns(sheet: Sheet, positions: Sequence[int]) -> tuple[Floats, list[list[str]]]:
    """Rows × the columns at `positions`, and each column's faults. A faulty cell is NaN."""
    columns = [sheet.cells(position) for position in positions]
    # Long files repeat their readings, so each distinct cell is read once.
    distinct = set(chain.from_iterable(columns))
    # A column of IDs or remarks has no say in the decimal mark.
    numeric = (cells for cells in columns if is_numeric(cells))
    reader = NumberReader(set(chain.from_iterable(numeric)), sheet.separator)
    values = {}
    reasons = {}
    for cell in distinct:
        try:
            values[cell] = reader.read(cell)
        except ValueError as error:
            values[cell] = math.nan
            reasons[cell] = str(error)
    table = np.empty((len(sheet.rows), len(columns)))
    faults: list[list[str]] = [[] for _ in columns]
    for k, (position, cells) in enumerate(zip(positions, columns, strict=True)):
        table[:, k] = [values[cell] for cell in cells]
        faulty = np.flatnonzero(np.isnan(table[:, k])).tolist()
        title = sheet.header[position]
        for row in faulty[:5]:
            faults[k].append(f"{sheet.origin(row)}, column '{title}': {reasons[cells[row]]}")
        if len(faulty) > 5:
            faults[k].append(
                f"{sheet.name}, column '{title}': {len(faulty) - 5} more cells are faulty."
            )
    return table, faults


def is_numeric(cells: Sequence[str | float]) -> bool:
    """Whether most of a sample of the cells look like numbers, leaving gaps such as - aside."""
    sample = [str(cell) for cell in cells[:: max(1, len(cells) // 50)]]
    texts = [_tidy(text) for text in sample if any(map(str.isdigit, text))]
    return 2 * sum(bool(_PLAIN.fullmatch(re.sub("[.,]", "", t))) for t in texts) >= len(texts)


def _tidy(cell: str) -> str:
    """Plain digits and signs, no spaces between thousands, and an accountant's (5) as -5."""
    if cell.isascii() and " " not in cell and "'" not in cell and "(" not in cell:
        return cell
    text = _SPACED.sub("", cell.translate(_SIGNS))
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


def _certain_mark(text: str) -> str | None:
    """The decimal mark that this number proves the table to use, if it proves any."""
    last = max(text.rfind("."), text.rfind(","))
    if last < 0 or _DOUBTFUL.fullmatch(text) or not _PLAIN.fullmatch(re.sub("[.,]", "", text)):
        return None
    mark = text[last]
    if text.count(mark) > 1:
        other = "," if mark == "." else "."
        return other if _GROUPED[other].fullmatch(text) else None
    return mark
