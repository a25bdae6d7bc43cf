"""A CSV file or a workbook's sheet as rows of cells, from its header down."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from p2pgrid.errors import InputError
from p2pgrid.io.text import read_text

SEPARATORS = ",;\t|"
# How far down a header is looked for.
TITLE_ROWS = 30

Row = tuple[int, list[Any]]
# Scores a row of tidied cells as a header; 0 if it cannot be one.
HeaderScore = Callable[[list[str]], int]


@dataclass(frozen=True)
class Sheet:
    """Cells are numbers or stripped text. Rows carry the numbers that an editor shows."""

    name: str
    header: list[str]
    rows: list[Row]
    separator: str


def header_key(cell: Any) -> str:
    """`P min (MW)` and `p_min_mw` are the same column."""
    return re.sub(r"[\W_]+", "_", str(cell).lower()).strip("_")


def read_sheet(path: Path, score: HeaderScore, expected: str, notes: list[str]) -> Sheet:
    text = read_text(path, notes)
    head = "\n".join(text.split("\n", TITLE_ROWS)[:TITLE_ROWS])
    separator = max(
        SEPARATORS, key=lambda s: _header(_split(head, s, path, strict=False), score)[0]
    )
    rows = _split(text, separator, path, strict=True)
    points, position = _header(rows, score)
    if not points:
        raise InputError(f"{path.name} has no header row. Begin it with the columns {expected}.")
    header = rows[position][1]
    body = [
        (number, cells)
        for number, cells in rows[position + 1 :]
        if cells != header and not _is_comment(cells)
    ]
    return Sheet(path.name, header, body, separator)


def _is_comment(cells: list[Any]) -> bool:
    return str(cells[0]).startswith("#") and not any(cell != "" for cell in cells[1:])


def _header(rows: list[Row], score: HeaderScore) -> tuple[int, int]:
    scores = [score([header_key(cell) for cell in cells]) for _, cells in rows[:TITLE_ROWS]]
    return (max(scores), scores.index(max(scores))) if scores else (0, 0)


def _split(text: str, separator: str, path: Path, *, strict: bool) -> list[Row]:
    # Spaces after a closing quote are a typing habit, not a fault.
    text = re.sub(rf'" +(?={re.escape(separator)}|$)', '"', text, flags=re.MULTILINE)
    reader = csv.reader(
        io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict
    )
    rows: list[Row] = []
    first_line = 1
    try:
        for cells in reader:
            if any(tidy := [tidy_text(cell) for cell in cells]):
                rows.append((first_line, tidy))
            first_line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(
                f"{path.name}, row {first_line}: {error}. Check that every quote is closed."
            ) from None
    return rows


def tidy_text(cell: str) -> str:
    """Strip spaces, and compose accents so that names that look equal are equal."""
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", cell.replace("\u00a0", " ")).strip().strip("\u200b\ufeff")


def tidy_cell(cell: Any) -> str | float:
    """A typed cell as a number or as text; a missing value is empty text."""
    if cell is None or cell is pd.NA or cell != cell:
        return ""
    if isinstance(cell, Real) and not isinstance(cell, bool):
        return float(cell)
    return tidy_text(str(cell))
