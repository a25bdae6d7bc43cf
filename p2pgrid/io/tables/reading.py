"""The one reader of users' tables: cells in, a typed frame out, every fault reported."""

from __future__ import annotations

import re
from collections.abc import Collection
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.case.profiles import is_number, parse_reference, reference
from p2pgrid.case.schema import EMPTY_CELL, Column, Schema
from p2pgrid.errors import Faults, InputError, suggest
from p2pgrid.io.escaping import unescape
from p2pgrid.io.tables.numbers import NumberReader
from p2pgrid.io.tables.sheets import (
    BY_HAND,
    Sheet,
    Writing,
    as_frame,
    cell_text,
    check_rows,
    header_key,
    read_sheet,
    tidy_cell,
)
from p2pgrid.io.tables.totals import without_total
from p2pgrid.io.tables.unit_rows import without_units
from p2pgrid.io.tables.workbook import Unreadable

# Columns for the user's own remarks.
FREE_TEXT = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
TABLE_ENDINGS = {
    *("csv", "tsv", "tab", "txt", "dat", "json", "parquet", "gz", "zip"),
    *("xlsx", "xls", "xlsm", "xlsb", "ods", "fods", "numbers"),
}
# A column's ending in MW, the same in kW, and the factor from kW to MW.
KILO = (
    ("_mw_per_h", "_kw_per_h", 1e-3),
    ("_per_mw2h", "_per_kw2h", 1e6),
    ("_per_mwh", "_per_kwh", 1e3),
    ("_mwh", "_kwh", 1e-3),
    ("_mw", "_kw", 1e-3),
    ("_mvar", "_kvar", 1e-3),
)

# A number with a decimal point or none, which needs no NumberReader.
_POINTED = re.compile(r"-?\d{1,30}(\.\d*)?(e[+-]?\d\d?)?", re.ASCII)

# By position: the column, and the factor to its unit.
Columns = dict[int, tuple[Column, float]]


def find_table(folder: Path, name: str) -> Path | None:
    """The file of the table `name`. A file that is meant as that table is never passed over."""
    try:
        paths = sorted(path for path in folder.iterdir() if not path.is_dir())
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}.") from None
    readable = []
    others = []
    for path in paths:
        stem, *endings = (part.strip() for part in path.name.lower().split("."))
        if stem == name and endings in (["csv"], ["xlsx"]):
            readable.append(path)
        elif stem == name and set(endings) <= TABLE_ENDINGS:
            others.append(path)
    if len(names := [path.name for path in readable + others]) > 1:
        raise InputError(
            f"{' and '.join(names)} could each be the table of {name}. Keep one, as {name}.csv "
            f"or {name}.xlsx, and rename or move the rest."
        )
    if others:
        raise InputError(
            f"{names[0]} is not read under that name. Save it as {name}.csv or {name}.xlsx; "
            "Windows may hide the ending of a file's name."
        )
    return readable[0] if readable else None


def read_table(
    path: Path,
    schema: Schema,
    faults: Faults,
    notes: list[str],
    profiles: Collection[str] = (),
    writing: Writing = BY_HAND,
) -> pd.DataFrame:
    """A faulty cell is recorded and left at its default. A faulty header raises.

    `profiles` are the names that a cell may give in place of a number.
    """
    known = _spellings(schema)
    required = ", ".join(column.name for column in schema.columns if column.required)
    sheet = read_sheet(
        path, lambda keys: len(known.keys() & keys), required, notes, writing, schema.most_rows
    )
    if path.name not in writing.unedited:
        sheet = without_units(sheet, known, faults, notes)
        sheet = _without_total(sheet, schema, notes)
        _check_unambiguous(sheet, schema, faults, profiles)
    return _typed(sheet, schema, faults, profiles)


def read_frame(
    frame: Any,
    schema: Schema,
    faults: Faults,
    profiles: Collection[str] = (),
    notes: list[str] | None = None,
) -> pd.DataFrame:
    """The same for a DataFrame, or for whatever makes one. Rows count from 0.

    Without `notes` to say that it was left out, a row of totals is a fault.
    """
    frame = as_frame(frame, schema.name)
    check_rows("the case", len(frame), schema.most_rows, schema.name)
    if frame.empty and not len(frame.columns):
        return schema.frame([], [])
    if header_key(frame.index.name) in _spellings(schema) and frame.index.name not in frame:
        frame = frame.reset_index()
    columns = (map(tidy_cell, column.to_numpy(object).tolist()) for _, column in frame.items())
    rows: list[Any] = list(enumerate(zip(*columns, strict=True)))
    sheet = Sheet(schema.name, [str(title) for title in frame.columns], rows, ",")
    body = _without_total(sheet, schema, [] if notes is None else notes)
    if notes is None and body is not sheet:
        faults.add(f"{sheet.origin(-1)} holds the columns' sums. Remove it.")
    _check_unambiguous(body, schema, faults, profiles)
    return _typed(body, schema, faults, profiles)


def _check_unambiguous(
    sheet: Sheet, schema: Schema, faults: Faults, profiles: Collection[str]
) -> None:
    """Text such as -14 may mean a number, or the readings of the house with that number."""
    names = set(filter(is_number, profiles))
    known = _spellings(schema)
    for position, key in enumerate(sheet.keys if names else ()):
        if key in known and known[key][0].may_vary:
            for row, cell in enumerate(sheet.cells(position)):
                if isinstance(cell, str) and (name := cell.removeprefix("-")) in names:
                    sign = cell.removesuffix(name)
                    faults.add(
                        f"{sheet.origin(row)}, column {sheet.header[position]}: '{cell}' is a "
                        f"number, and also names a profile. Write {sign}1*{name} for the profile, "
                        f"or {sign}0{name} for the number."
                    )


def _without_total(sheet: Sheet, schema: Schema, notes: list[str]) -> Sheet:
    known = _spellings(schema)
    columns = {k: known[key][0] for k, key in enumerate(sheet.keys) if key in known}
    names = [k for k, column in columns.items() if column.is_text]
    # The word Total may stand in a margin, or under the row numbers that pandas adds.
    names += [k for k, key in enumerate(sheet.keys) if not key]
    return without_total(sheet, names, [k for k in columns if k not in names], notes)


def _spellings(schema: Schema) -> dict[str, tuple[Column, float]]:
    """Every title that a column may have, in kW or MW, with the factor to its unit."""
    known = {column.name: (column, 1.0) for column in schema.columns}
    for column in schema.columns:
        for mega, kilo, factor in KILO:
            if column.name.endswith(mega):
                known[column.name.removesuffix(mega) + kilo] = column, factor
                break
            if column.name.endswith(kilo):
                known[column.name.removesuffix(kilo) + mega] = column, 1 / factor
                break
    return known


def _typed(sheet: Sheet, schema: Schema, faults: Faults, profiles: Collection[str]) -> pd.DataFrame:
    columns, header_faults = _match_columns(sheet, schema)
    if header_faults:
        # The cells of the columns that are known can still be checked.
        cell_faults = Faults()
        _rows(sheet, columns, cell_faults, profiles)
        raise InputError(*header_faults, *cell_faults.messages)
    plain = _plain_table(sheet, schema, columns)
    return schema.frame(*_rows(sheet, columns, faults, profiles)) if plain is None else plain


def _plain_table(sheet: Sheet, schema: Schema, columns: Columns) -> pd.DataFrame | None:
    """A long table in which nothing needs a second look, read a column at a time; else None."""
    if len(sheet.rows) < 1000 or {len(cells) for _, cells in sheet.rows} != {len(sheet.header)}:
        return None
    values = {column.name: column.default for column in schema.columns}
    for position, (column, factor) in columns.items():
        cells = sheet.cells(position)
        kinds = set(map(type, cells))
        if column.is_text and kinds == {str} and not (column.required and "" in cells):
            values[column.name] = np.array(cells, dtype=object)
            continue
        is_plain = kinds == {str} and sheet.separator == "," and all(map(_POINTED.fullmatch, cells))
        if column.is_text or not (kinds == {float} or is_plain):
            return None
        values[column.name] = np.array(cells, dtype=float) * factor
        if not (column.may_be_infinite or np.isfinite(values[column.name]).all()):
            return None
    origins = pd.Index([f"{sheet.name}, row {number}" for number, _ in sheet.rows], dtype=object)
    return pd.DataFrame(values, origins)


def _rows(
    sheet: Sheet, columns: Columns, faults: Faults, profiles: Collection[str]
) -> tuple[list[dict[str, Any]], list[str]]:
    """Each row's values by column, and each row's origin."""
    sheet.check_widths(faults)
    numeric = [sheet.cells(k) for k, (column, _) in columns.items() if not column.is_text]
    numbers = NumberReader(chain.from_iterable(numeric), sheet.separator)
    origins = [sheet.origin(k) for k in range(len(sheet.rows))]
    rows: list[dict[str, Any]] = [{} for _ in origins]
    for row, origin, (_, cells) in zip(rows, origins, sheet.rows, strict=True):
        for position, (column, factor) in columns.items():
            cell = cells[position] if position < len(cells) else ""
            try:
                if cell != "" and column.is_text:
                    row[column.name] = _text(cell)
                elif cell != "":
                    row[column.name] = _value(cell, column, factor, numbers, profiles)
                elif column.required:
                    raise ValueError(EMPTY_CELL)
            except ValueError as error:
                faults.add(f"{origin}, column {sheet.header[position]}: {error}")
    return rows, origins


def _text(cell: str | float) -> str:
    text = cell_text(cell)
    if isinstance(text, Unreadable):
        raise ValueError(text.reason)
    return str(text)


def _value(
    cell: Any, column: Column, factor: float, numbers: NumberReader, profiles: Collection[str]
) -> float | str:
    """A number in the column's unit, or else a reference to a profile."""
    try:
        return numbers.read(cell, may_be_infinite=column.may_be_infinite) * factor
    except ValueError:
        if column.remedy and type(cell) is str and any(map(str.isalpha, cell)):
            raise ValueError(f"'{cell}' is not a number. {column.remedy}") from None
        has_name = type(cell) is str and (
            any(map(str.isalpha, cell)) or "*" in cell or cell.removeprefix("-") in profiles
        )
        if not (column.may_vary and len(profiles) and has_name):
            raise
    # A saved '-load keeps its meaning when it is copied to another case, or read with pandas.
    scale, name = parse_reference(cell if cell in profiles else unescape(cell), profiles)
    return reference(scale * factor, name)


def _match_columns(sheet: Sheet, schema: Schema) -> tuple[Columns, list[str]]:
    known = _spellings(schema)
    faults = []
    columns: Columns = {}
    for position, title in enumerate(sheet.header):
        # pandas calls a column without a title "Unnamed: 0".
        key = re.sub(r"^unnamed_\d+$", "", header_key(title))
        if key in known:
            twins = [k for k, (column, _) in columns.items() if column is known[key][0]]
            faults += [
                f"'{title}' repeats the column '{sheet.header[k]}'. Keep one." for k in twins
            ]
            columns[position] = known[key]
        elif key and key not in FREE_TEXT:
            hint = suggest(key, known)
            faults.append(f"unknown column '{title}'. {hint} Remarks go in a column 'note'.")
        elif not key and not _is_padding(sheet, position):
            faults.append(f"column {position + 1} has values but no title. Name it, or remove it.")
    present = [column for column, _ in columns.values()]
    for column in schema.columns:
        if column.required and column not in present:
            faults.append(f"the column '{column.name}' is missing. Add it.")
    return columns, [f"{sheet.name}: {fault}" for fault in faults]


def _is_padding(sheet: Sheet, position: int) -> bool:
    """An empty column, or the row numbers that pandas writes first."""
    cells = [cell for cell in sheet.cells(position) if cell != ""]
    return not cells or (position == 0 and all(cell_text(cell).isdigit() for cell in cells))
