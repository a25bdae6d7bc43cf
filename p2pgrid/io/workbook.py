"""An Excel workbook as rows of raw cell values."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from p2pgrid.errors import InputError
from p2pgrid.io.text import read_bytes

MOST_UNZIPPED_BYTES = 500_000_000
MOST_CELLS = 20_000_000
# How .xls files and encrypted workbooks begin.
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Unreadable:
    """A cell that shows no usable value. `reason` holds the remedy too."""

    shown: str
    reason: str

    def __str__(self) -> str:
        return self.shown


def read_workbook(path: Path) -> dict[str, list[list[Any]]]:
    """Each sheet's rows, all of one length. An empty cell is None, and a formula is its result."""
    sheets = {}
    for name, (rows, _) in read_cells(path, lambda cell: cell.value).items():
        for number, row in enumerate(rows, 1):
            for position, cell in enumerate(row, 1):
                if isinstance(cell, Unreadable):
                    raise InputError(
                        f"{path.name}, sheet '{name}', row {number}, column {position}: "
                        f"{cell.reason}"
                    )
        width = max(map(len, rows), default=0)
        if width * len(rows) > MOST_CELLS:
            raise _too_many_cells(path)
        sheets[name] = [row + [None] * (width - len(row)) for row in rows]
    return sheets


def read_cells(path: Path, convert: Any) -> dict[str, tuple[list[list[Any]], bool]]:
    """Each sheet's rows, and whether it is visible. `convert` maps openpyxl's cells to values."""
    raw = read_bytes(path)
    sheets = {}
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
    if formulas:
        # openpyxl gives either the formulas or their results, so this takes a second pass.
        with _opened(path, raw, results=True) as book:
            for name, own in formulas.items():
                for number, cells in enumerate(_rows(book[name])):
                    for k, cell in enumerate(cells):
                        if (number, k) in own:
                            sheets[name][0][number][k] = _result(cell, own[number, k], convert)
    return sheets


def _result(cell: Any, formula: str, convert: Any) -> Any:
    if cell.value is not None:
        return convert(cell)
    if cell.data_type == "str":
        return None
    return Unreadable(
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
    try:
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
    except InputError:
        raise
    except Exception as error:  # A damaged file can fail anywhere in the zip or XML readers.
        raise InputError(
            f"{path.name} is not an Excel workbook, or is damaged ({str(error)[:80]}). Save it "
            "again as .xlsx; changing a file's ending does not convert it."
        ) from None


def _too_many_cells(path: Path) -> InputError:
    return InputError(
        f"{path.name} holds more than {MOST_CELLS:,} cells. Copy the tables that the case needs "
        "to a new workbook."
    )
