"""Writing tables as one Excel workbook, and never over a workbook that someone has worked in."""

from __future__ import annotations

import datetime
import hashlib
import io
import math
import os
import re
import zipfile
import zlib
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.errors import InputError
from p2pgrid.io.output import check_target
from p2pgrid.io.scratch import scratch_folder

# Excel's limits.
MOST_ROWS = 1_048_576
MOST_COLUMNS = 16_384
LONGEST_TITLE = 31

# The workbook's properties hold a digest of its other parts, which any later saving changes.
_PROPERTIES = "docProps/core.xml"
_UNSEALED = "p2pgrid-digest"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_workbook(path: str | os.PathLike[str], tables: Mapping[str, pd.DataFrame]) -> None:
    """One sheet for each table, without its index."""
    target = Path(path).expanduser()
    if target.suffix.lower() != ".xlsx":
        raise InputError(f"a workbook's name ends in .xlsx, and '{target.name}' does not. Add it.")
    for name, table in tables.items():
        if len(table.columns) > MOST_COLUMNS:
            raise InputError(f"the table '{name}' has too many columns for Excel. Save it as CSV.")
    try:
        check_target(target.parent)
        _check_ours(target)
        content = _build(tables)
        target.parent.mkdir(parents=True, exist_ok=True)
        with scratch_folder(target.parent) as scratch:
            new = Path(scratch, "new.xlsx")
            _seal(content, new)
            _check_ours(target)
            new.replace(target)
    except OSError as error:
        raise InputError(
            f"cannot write {target}: {error.strerror or error}. Close any program that has it "
            "open, or choose another name."
        ) from None


def _check_ours(target: Path) -> None:
    """Refuse to replace a file, unless it is a workbook of ours with its digest intact."""
    if not os.path.lexists(target):
        return
    if target.is_file() and not target.is_symlink():
        try:
            with zipfile.ZipFile(target) as archive:
                properties = archive.read(_PROPERTIES)
                if b"p2pgrid-" in properties and _digest(archive) in properties:
                    return
        except (zipfile.BadZipFile, zlib.error, KeyError, EOFError, RuntimeError):
            pass
    raise InputError(
        f"{target} was not written by p2pgrid, or has been saved since, and will not be replaced. "
        "Choose another name, or remove it."
    )


def _digest(archive: zipfile.ZipFile) -> bytes:
    parts = [(m.filename, m.CRC, m.file_size) for m in archive.infolist()]
    listed = repr([part for part in parts if part[0] != _PROPERTIES])
    return b"p2pgrid-" + hashlib.sha256(listed.encode()).hexdigest().encode()


def _seal(content: io.BytesIO, path: Path) -> None:
    """Write the workbook to `path`, with its digest in place of the placeholder."""
    with zipfile.ZipFile(content) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            part = old.read(name)
            if name == _PROPERTIES:
                part = part.replace(_UNSEALED.encode(), _digest(old))
            new.writestr(name, part)


def _build(tables: Mapping[str, pd.DataFrame]) -> io.BytesIO:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    book.properties.creator = "p2pgrid"
    book.properties.identifier = _UNSEALED
    for name, table in tables.items():
        for start in range(0, max(len(table), 1), MOST_ROWS - 1):
            sheet = book.create_sheet(_title(name, book.sheetnames))
            _fill(sheet, table.iloc[start : start + MOST_ROWS - 1])
    content = io.BytesIO()
    book.save(content)
    return content


def _title(name: str, taken: list[str]) -> str:
    """A title that Excel allows, and that no other sheet has."""
    stem = re.sub(r"[\\/?*:\[\]']", "_", _NOT_XML.sub("_", name)) or "table"
    title = stem[:LONGEST_TITLE]
    count = 1
    while title.lower() in (other.lower() for other in taken):
        count += 1
        title = f"{stem[: LONGEST_TITLE - len(f' ({count})')]} ({count})"
    return title


def _fill(sheet: Any, table: pd.DataFrame) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def text_cell(text: str) -> Any:
        cell = WriteOnlyCell(sheet, _NOT_XML.sub("\ufffd", text))
        # Otherwise =1+1 is stored as a formula and #N/A as an error.
        cell.data_type = "s"
        if not text[:1].isalpha():
            cell.quotePrefix = True
        return cell

    sheet.freeze_panes = "A2"
    for position, (title, column) in enumerate(table.items(), 1):
        is_float = pd.api.types.is_float_dtype(column)
        longest = 11 if is_float else max((len(str(value)) for value in column), default=0)
        width = min(max(longest, len(str(title))) + 3, 60)
        sheet.column_dimensions[get_column_letter(position)].width = width
    header = [text_cell(str(title)) for title in table.columns]
    for cell in header:
        cell.font = Font(name="Calibri", size=11, bold=True)
    sheet.append(header)
    for row in table.itertuples(index=False, name=None):
        sheet.append([text_cell(v) if isinstance(v, str) else v for v in map(_storable, row)])


def _storable(value: Any) -> Any:
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real):
        if math.isnan(value):
            return None
        return str(value) if math.isinf(value) else value
    if isinstance(value, datetime.datetime):
        # Excel's dates have no time zone.
        return value.isoformat() if value.tzinfo else value
    return str(value) or None
