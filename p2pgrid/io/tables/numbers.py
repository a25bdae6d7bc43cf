"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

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

    def __init__(self, cells: Iterable[str], separator: str) -> None:
        marks = {mark for cell in cells if (mark := _certain_mark(_tidy(cell)))}
        self._mixed = len(marks) > 1
        self._mark = marks.pop() if len(marks) == 1 else None
        # With no evidence, only the separator's usual companion is taken on trust.
        # A workbook has no separator.
        self._usual = "," if separator == ";" else "."
        self._is_trusted = bool(separator) and not self._mixed

    def read(self, cell: str) -> float:
        """Raises ValueError with the reason and the remedy."""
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


def _tidy(cell: str) -> str:
    if cell.isascii() and " " not in cell and "'" not in cell and "(" not in cell:
        return cell
    text = _SPACED.sub("", cell.translate(_SIGNS))
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


def _certain_mark(text: str) -> str | None:
    last = max(text.rfind("."), text.rfind(","))
    if last < 0 or _DOUBTFUL.fullmatch(text) or not _PLAIN.fullmatch(re.sub("[.,]", "", text)):
        return None
    mark = text[last]
    if text.count(mark) > 1:
        other = "," if mark == "." else "."
        return other if _GROUPED[other].fullmatch(text) else None
    return mark
