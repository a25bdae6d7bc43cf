"""A CSV file or a workbook's sheet as rows of cells, from its header down."""

from __future__ import annotations

import csv
import datetime
import io
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.errors import Faults, InputError, listing
from p2pgrid.io.escaping import unescape
from p2pgrid.io.tables.text import read_text
from p2pgrid.io.tables.workbook import Unreadable, read_cells

SEPARATORS = ",;\t|"
# How far down a header is looked for.
TITLE_ROWS = 30
# A spreadsheet may save all of its empty rows below a table.
SPARE_LINES = 1_048_576
MOST_PERIODS = 10_000_000

Row = tuple[int, list[Any]]
# Scores a row of tidied cells as a header; 0 if it cannot be one.
HeaderScore = Callable[[list[str]], int]


@dataclass(frozen=True)
class Writing:
    """What is known of how a folder's CSV files were written."""

    is_escaped: bool = False
    # The files that p2pgrid wrote and nobody has edited. None of them has a row of totals.
    unedited: Collection[str] = ()


BY_HAND = Writing()


@dataclass(frozen=True)
class Sheet:
    """Cells are numbers or stripped text. Rows carry the numbers that an editor shows.

    A workbook has no `separator`, and its cells may also be `Shown`, `DateText` or `Unreadable`.
    """

    name: str
    header: list[str]
    rows: list[Row]
    separator: str

    @property
    def keys(self) -> list[str]:
        """The header, in the spelling by which columns are matched."""
        return [header_key(title) for title in self.header]

    def origin(self, position: int) -> str:
        """How messages name the row at this position in `rows`."""
        return f"{self.name}, row {self.rows[position][0]}"

    def cells(self, column: int) -> list[Any]:
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows]

    def texts(self, column: int) -> list[str]:
        return [cell_text(cell) for cell in self.cells(column)]

    def taking(self, positions: np.ndarray) -> Sheet:
        """With only the rows at these positions, in that order."""
        return replace(self, rows=[self.rows[k] for k in positions.tolist()])

    def check_widths(self, faults: Faults) -> None:
        """Record each row that has values beyond the last column."""
        width = len(self.header)
        remedy = "Remarks go in a column 'note'."
        if self.separator:
            remedy = f"Put quotes around any cell that holds a '{self.separator}'."
        for k, (_, cells) in enumerate(self.rows):
            if len(cells) > width and any(cell != "" for cell in cells[width:]):
                fault = f"has {len(cells)} cells under {width} columns. {remedy}"
                faults.add(f"{self.origin(k)} {fault}")


class Shown(float):
    """A stored number, with the `text` that it has as a name: 7 in the format 000 is "007"."""

    text: str

    @classmethod
    def of(cls, value: Any, text: str) -> Shown:
        cell = cls(value)
        cell.text = text
        return cell


class DateText(str):
    """A workbook's date or time, as ISO text."""


def header_key(cell: Any) -> str:
    """`P min (MW)` and `p_min_mw` are the same column."""
    return re.sub(r"[\W_]+", "_", str(cell).lower()).strip("_")


def read_sheet(
    path: Path,
    score: HeaderScore,
    expected: str,
    notes: list[str],
    writing: Writing = BY_HAND,
    most_rows: int = MOST_PERIODS,
) -> Sheet:
    """The rows below the header, which is the row with the best `score`, without comments."""
    if path.suffix.lower() == ".xlsx":
        separator = ""
        name, rows = _workbook_rows(path, score, notes)
    else:
        name = path.name
        separator, rows = _text_rows(path, score, notes, most_rows)
        if writing.is_escaped:
            rows = [(number, list(map(unescape, cells))) for number, cells in rows]
    points, position = _header(rows, score)
    if not points:
        first = [str(cell) for cell in rows[0][1]] if rows else []
        seen = f" Its first row holds {listing(first):.120}." if first else ""
        raise InputError(f"{name} has no header row.{seen} Begin it with the columns {expected}.")
    header = rows[position][1]
    body = []
    for number, cells in rows[position + 1 :]:
        if cells == header:
            continue
        is_comment = _is_comment(cells)
        if not is_comment:
            body.append((number, cells))
        if re.match(r"#(?!\d)", str(cells[0])) and any(cell != "" for cell in cells[1:]):
            outcome = "left out as a comment" if is_comment else "read, as no space follows the #"
            notes.append(f"{name}, row {number} begins with # and is {outcome}.")
    check_rows(name, len(body), most_rows)
    return Sheet(name, [cell_text(cell) for cell in header], body, separator)


def read_whole_sheets(path: Path, score: HeaderScore, notes: list[str]) -> dict[str, Sheet]:
    """Every row, and no header yet: a workbook's visible sheets by title, or a text under ""."""
    if path.suffix.lower() == ".xlsx":
        sheets = _visible_sheets(path)
        names = {t: f"{path.name}, sheet '{t}'" if len(sheets) > 1 else path.name for t in sheets}
        return {title: Sheet(names[title], [], rows, "") for title, rows in sheets.items()}
    separator, rows = _text_rows(path, score, notes, MOST_PERIODS)
    return {"": Sheet(path.name, [], rows, separator)}


def check_rows(name: str, count: int, most: int, what: str = "rows") -> None:
    if count > most:
        raise InputError(
            f"{name} has {count:,} {what}, and the limit is {most:,}. Merge some, or split the "
            "case."
        )


def as_frame(source: Any, name: str) -> pd.DataFrame:
    try:
        return pd.DataFrame(source)
    except (TypeError, ValueError):
        columns = source.items() if isinstance(source, Mapping) else ()
        lengths = {key: len(cells) for key, cells in columns if np.ndim(cells) == 1}
        if len(set(lengths.values())) > 1:
            counts = ", ".join(f"'{key}' has {length:,}" for key, length in lengths.items())
            raise InputError(
                f"the columns of {name} differ in length: {counts}. Make them equally long."
            ) from None
        raise InputError(f"{name} must be a DataFrame, not {source!r:.60}.") from None


def _text_rows(
    path: Path, score: HeaderScore, notes: list[str], most_rows: int
) -> tuple[str, list[Row]]:
    """The separator under which the header scores best, and the rows that it gives."""
    text = read_text(path, notes)
    # Counting lines takes a moment, whereas splitting millions of them into cells takes minutes.
    if (lines := text.count("\n")) > most_rows + SPARE_LINES:
        check_rows(path.name, lines - 1, most_rows)
    # A table copied from a page may bring its Markdown fence along.
    text = re.sub(r"^```\w* *$", "", text, flags=re.MULTILINE)
    head = "\n".join(text.split("\n", TITLE_ROWS)[:TITLE_ROWS])

    def fit(separator: str) -> tuple[int, int]:
        """Among separators with equal scores, the one that parts the header into most cells."""
        rows = _split(head, separator, path, strict=False)
        points, position = _header(rows, score)
        return points, len(rows[position][1]) if points else 0

    separator = max(SEPARATORS, key=fit)
    return separator, _split(text, separator, path, strict=True)


def _visible_sheets(path: Path) -> dict[str, list[Row]]:
    sheets = {}
    for title, (raw, is_visible) in read_cells(path, _workbook_cell).items():
        rows = [(k, ["" if c is None else c for c in cells]) for k, cells in enumerate(raw, 1)]
        rows = [row for row in rows if any(cell != "" for cell in row[1])]
        if rows and is_visible:
            sheets[title] = rows
    return sheets


def _workbook_rows(path: Path, score: HeaderScore, notes: list[str]) -> tuple[str, list[Row]]:
    """The visible sheet that is named as the file is, or else the only one with such a table."""
    sheets = _visible_sheets(path)
    if not sheets:
        return path.name, []
    points = {title: _header(rows, score)[0] for title, rows in sheets.items()}
    # A sheet of explanations may mention a column's name, but hardly two in one row.
    tables = [title for title in sheets if points[title] >= min(2, max(points.values()))]
    named = [title for title in sheets if header_key(title) == header_key(path.stem)]
    title, *rivals = named or tables
    if rivals and points[title]:
        raise InputError(
            f"{path.name}: the sheets {listing([title, *rivals])} could each be the table. "
            f"Name the right one '{path.stem}'."
        )
    if len(sheets) == 1:
        return path.name, sheets[title]
    others = listing(other for other in sheets if other != title)
    notes.append(f"{path.name}: the sheet '{title}' is read, and not {others}.")
    return f"{path.name}, sheet '{title}'", sheets[title]


def _workbook_cell(cell: Any) -> str | float:
    value = cell.value
    if cell.data_type == "e":
        return Unreadable.because(
            value, f"the cell shows the error {value}. Mend it; if it is a name, store it as text."
        )
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.date | datetime.time):
        return DateText(value.isoformat())
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return DateText(f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}")
    if not isinstance(value, int | float):
        return tidy_cell(value)
    if abs(value) >= 1e15:
        reason = "a workbook keeps only 15 digits of a number. Store this name as text."
        return Shown.of(value, Unreadable.because(f"{value:.15g}", reason))
    if zeros := re.fullmatch(r"0+(?:\.(0+))?", cell.number_format or ""):
        text = f"{value:0{len(zeros[0])}.{len(zeros[1] or '')}f}"
        if float(text) == value:
            return Shown.of(value, text)
    return float(value)


def _is_comment(cells: list[Any]) -> bool:
    """`# remark` is one, and so is `#remark` alone in its row. `#1` and `#N/A` are not."""
    first = str(cells[0])
    if not first.startswith("#") or re.match(r"# ?\d+$|#N/A$|#[A-Z/0]+[!?]$", first):
        return False
    return first.startswith("# ") or not any(cell != "" for cell in cells[1:])


def _header(rows: list[Row], score: HeaderScore) -> tuple[int, int]:
    """The best score among the first rows, and the position of the row that has it."""
    scores = [score([header_key(cell) for cell in cells]) for _, cells in rows[:TITLE_ROWS]]
    return (max(scores), scores.index(max(scores))) if scores else (0, 0)


def _split(text: str, separator: str, path: Path, *, strict: bool) -> list[Row]:
    # Spaces after a closing quote are a typing habit, not a fault.
    text = re.sub(rf'" +(?={re.escape(separator)}|$)', '"', text, flags=re.MULTILINE)
    lines = io.StringIO(text)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    rows: list[Row] = []
    first_line = 1
    # Equal cells share one string, which keeps a year of meter readings small.
    tidied = cache(tidy_text)
    try:
        for cells in reader:
            if any(tidy := list(map(tidied, cells))):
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


def cell_text(cell: str | float) -> str:
    if isinstance(cell, Shown):
        return cell.text
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def tidy_cell(cell: Any) -> str | float:
    """A typed cell as a number or as text; a missing value is empty text."""
    if type(cell) is str:
        return tidy_text(cell)
    if type(cell) is float:
        return cell if cell == cell else ""
    if cell is None or cell is pd.NA or cell != cell:
        return ""
    if isinstance(cell, Integral) and abs(int(cell)) >= 1e15:
        # A meter's number has more digits than a float.
        return str(cell)
    if isinstance(cell, Real) and not isinstance(cell, bool):
        return float(cell)
    return tidy_text(str(cell))
