"""An Excel workbook as rows of raw cell values."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from p2pgrid.errors import InputError
from p2pgrid.io.tables.text import read_bytes, refusing

MOST_UNZIPPED_BYTES = 500_000_000
MOST_CELLS = 20_000_000
# How .xls files and encrypted workbooks begin.
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')


class Unreadable(str):
    """The text of a cell that has no usable value. `reason` holds the remedy too."""

    reason: str

    @classmethod
    def because(cls, shown: str, reason: str) -> Unreadable:
        cell = cls(shown)
        cell.reason = reason
        return cell


def read_cells(
    path: Path, convert: Callable[[Any], Any]
) -> dict[str, tuple[list[list[Any]], bool]]:
    """Each sheet's rows, and whether it is visible. `convert` maps openpyxl's cells to values."""
    raw = read_bytes(path)
    sheets = {}
    merged = {}
    # Each sheet's formulas, by row and column.
    formulas: dict[str, dict[tuple[int, int], str]] = {}
    count = 0
    with _opened(path, raw, results=False) as book:
        for sheet in book.worksheets:
            rows: list[list[Any]] = []
            for cells in _rows(sheet):
                count += len(cells) + 1
                if count > MOST_CELLS:
                    raise _too_many_cells(path)
                row = [None if cell.value is None else convert(cell) for cell in cells]
                for k, cell in enumerate(cells):
                    if cell.data_type == "f":
                        text = getattr(cell.value, "text", cell.value)
                        formulas.setdefault(sheet.title, {})[len(rows), k] = str(text)
                while row and row[-1] is None:
                    row.pop()
                rows.append(row)
            while rows and not rows[-1]:
                rows.pop()
            sheets[sheet.title] = rows, sheet.sheet_state == "visible"
            merged[sheet.title] = _merged_ranges(sheet)
    if formulas:
        # openpyxl gives either the formulas or their results, so this takes a second pass.
        with _opened(path, raw, results=True) as book:
            # XlsxWriter stores 0 for every formula, and asks for them to be worked out.
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
                is_stale = any(_RECALCULATE.search(archive.read(name)) for name in parts)
            for name, texts in formulas.items():
                for number, cells in enumerate(_rows(book[name])):
                    for k, cell in enumerate(cells):
                        if (number, k) in texts:
                            result = _result(cell, texts[number, k], convert, is_stale=is_stale)
                            sheets[name][0][number][k] = result
    for name, ranges in merged.items():
        for bounds in ranges:
            _spread(sheets[name][0], *bounds)
    return sheets


def _merged_ranges(sheet: Any) -> list[tuple[int, int, int, int]]:
    from openpyxl.utils import range_boundaries

    # openpyxl's streaming reader does not list them.
    with sheet._get_source() as source:
        return [range_boundaries(cells.decode()) for cells in _MERGED.findall(source.read())]


def _spread(rows: list[list[Any]], left: int, top: int, right: int, bottom: int) -> None:
    """A merged cell counts in each of its rows. Text across columns is a title, and counts once."""
    if top > len(rows) or left > len(rows[top - 1]):
        return
    value = rows[top - 1][left - 1]
    right = left if isinstance(value, str) else min(right, max(map(len, rows[:top])))
    for row in rows[top - 1 : bottom]:
        row += [None] * (right - len(row))
        row[left - 1 : right] = [value] * (right - left + 1)


def _result(cell: Any, formula: str, convert: Callable[[Any], Any], *, is_stale: bool) -> Any:
    """The value that the workbook stores for a formula."""
    if cell.value is not None and not (is_stale and cell.value == 0):
        return convert(cell)
    if cell.data_type == "str":
        return None
    if not re.search("[A-Za-z]", formula):
        return formula  # pandas stores a name such as =1+1 as a formula
    return Unreadable.because(
        formula,
        f"the formula {formula} has no stored result. Open the workbook in a spreadsheet and "
        "save it; if it is a name, store it as text.",
    )


def _rows(sheet: Any) -> Any:
    # Some programs state a wrong size, which would cut the sheet short.
    sheet.reset_dimensions()
    return sheet.iter_rows()


@contextmanager
def _opened(path: Path, raw: bytes, *, results: bool) -> Iterator[Any]:
    import openpyxl

    if raw.startswith(_OLD_OFFICE):
        raise InputError(
            f"{path.name} has a password, or is in Excel's old .xls format. Save it as .xlsx, "
            "without a password."
        )
    remedy = "Save it again as .xlsx; changing a file's ending does not convert it."
    with refusing(f"{path.name} is not an Excel workbook, or is damaged", remedy):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MOST_UNZIPPED_BYTES:
            raise InputError(
                f"{path.name} unpacks to {size / 1e6:,.0f} MB, and the limit is "
                f"{MOST_UNZIPPED_BYTES / 1e6:,.0f} MB. Remove the sheets that the case does not "
                "need."
            )
        with warnings.catch_warnings():
            # They concern styles and extensions, which are not read.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            book = openpyxl.load_workbook(
                io.BytesIO(raw), read_only=True, data_only=results, keep_links=False
            )
            with closing(book):
                yield book


def _too_many_cells(path: Path) -> InputError:
    return InputError(
        f"{path.name} holds more than {MOST_CELLS:,} cells. Copy the tables that the case needs "
        "to a new workbook."
    )
