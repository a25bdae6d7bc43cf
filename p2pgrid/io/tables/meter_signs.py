"""Telling a meter's export from a table of profiles, so that one message can name its reader."""

from __future__ import annotations

from pathlib import Path

from p2pgrid.case.dates import is_date
from p2pgrid.errors import InputError
from p2pgrid.io.tables.period_labels import NUMBER
from p2pgrid.io.tables.sheets import TITLE_ROWS, Sheet, cell_text, read_sheet
from p2pgrid.io.tables.stamps import clock_text

REMEDY = (
    "If it is a meter's export, read it with p2pgrid.read_meters, or make a case of it with "
    "`p2pgrid new DIR --meters FILE`."
)
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


def check_header(sheet: Sheet) -> None:
    """Refuse a table whose header goes on below its titles, or has a column for each period."""
    top = _top_rows(sheet)
    first_dated = next((k for k, row in enumerate(top) if is_date(row[0])), None)
    if first_dated is None:
        return
    above = top[:first_dated]
    # One such row is a row of units, which is read.
    if len(above) > 1 and any(map(_is_all_words, above)):
        last, _ = sheet.rows[first_dated - 1]
        _refuse(sheet, f"has a preamble or several header rows, down to row {last}")
    titles = [title for title in sheet.header[1:] if ":" in title and clock_text(title)]
    are_days = not any(":" in row[0].removesuffix("T00:00:00") for row in top)
    if len(titles) > 1 and are_days:
        _refuse(sheet, "has a row for each day, and a column for each time of day")


def check_not_stacked(sheet: Sheet) -> None:
    """Refuse a table in which each time has a row for every meter or direction."""
    labels = sheet.texts(0)
    times = len(set(labels))
    if not is_date(labels[0]) or 2 * times > len(labels) + 2 or times == len(labels):
        return
    for column, title in enumerate(sheet.header[1:], start=1):
        texts = sheet.texts(column)
        kinds = len(set(texts))
        tells_rows_apart = len(set(zip(labels, texts, strict=True))) >= 2 * times - 1
        if tells_rows_apart and 1 < kinds <= len(labels) / 2:
            _refuse(sheet, f"has several rows for each time, one for each '{title}'")


def check_not_over_time(path: Path) -> None:
    """For a file that could not be read as a case: refuse it as what it is, if it lists times."""
    if path.suffix.lower() not in TABLE_SUFFIXES:
        return
    try:
        sheet = read_sheet(path, len, "", [])
    except InputError:
        return
    rows = [sheet.header, *_top_rows(sheet)]
    # Australia's NEM12 writes its dates as plain numbers, in the records of type 300.
    dated = [row for row in rows if any(map(is_date, row)) or (row[0] == "300" and len(row) > 48)]
    if dated and 4 * len(dated) >= len(rows):
        raise InputError(f"{path.name} is a table over time, and not a case. {REMEDY}") from None


def _top_rows(sheet: Sheet) -> list[list[str]]:
    return [list(map(cell_text, cells)) for _, cells in sheet.rows[:TITLE_ROWS]]


def _is_all_words(row: list[str]) -> bool:
    return any(row[1:]) and not any(map(NUMBER.fullmatch, row))


def _refuse(sheet: Sheet, layout: str) -> None:
    raise InputError(
        f"{sheet.name} {layout}. Profiles have one row of titles, and then one row for each "
        f"period. {REMEDY}"
    ) from None
