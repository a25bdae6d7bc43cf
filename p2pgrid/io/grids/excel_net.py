"""A net as `pandapower.to_excel` writes it: one sheet per table, with the index first."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.errors import InputError
from p2pgrid.io.grids.net import OPTIONAL_TABLES, USED_TABLES, Net, in_current_format
from p2pgrid.io.tables.text import refusing
from p2pgrid.io.tables.workbook import MOST_CELLS, Unreadable, read_cells

_NO_TABLES = ("dtypes", "parameters", "user_pf_options")


def read_excel_net(path: Path, notes: list[str]) -> Net:
    cells = {name: rows for name, (rows, _) in read_cells(path, lambda cell: cell.value).items()}
    sheets = {
        name: _frame(rows, f"{path.name}, sheet '{name}'")
        for name, rows in cells.items()
        if rows and name in (*USED_TABLES, *OPTIONAL_TABLES, *_NO_TABLES)
    }
    if "bus" not in sheets or "parameters" not in sheets or sheets["parameters"].empty:
        raise InputError(
            f"{path.name} is not a pandapower net: it needs the sheets 'bus' and 'parameters'. "
            "Save the net with pandapower.to_excel."
        )
    parameters = sheets["parameters"]
    # Early workbooks list the parameters down a column, and later ones along a row.
    net = parameters.get("parameter", parameters.iloc[0]).dropna().to_dict()
    version = str(net.get("format_version", net.get("version")))
    if version.split(".")[0] not in ("2", "3"):
        raise InputError(
            f"{path.name} is in pandapower's format {version}, and only 2 and 3 are read from "
            "Excel. Open it with pandapower.from_excel, and save it with pandapower.to_json."
        )
    floats = {
        (str(row.get("element")), str(row.get("column")))
        for row in sheets.get("dtypes", pd.DataFrame()).to_dict("records")
        if str(row.get("dtype")).startswith("float")
    }
    for name, rows in sheets.items():
        if len(rows) and name not in _NO_TABLES:
            numeric = [column for column in rows if (name, column) in floats]
            try:
                net[name] = _restored(rows, numeric, f"{path.name}, sheet '{name}'")
            except InputError:
                if name in USED_TABLES:
                    raise
    if len(options := sheets.get("user_pf_options", pd.DataFrame())):
        net["user_pf_options"] = options.iloc[0].to_dict()
    net["profiles"] = {name: rows for name, rows in cells.items() if name.endswith("_profiles")}
    remedy = "Open it with pandapower.from_excel, and save it with pandapower.to_json."
    with refusing(f"{path.name} is not a readable pandapower net", remedy):
        return in_current_format(net)


def _frame(rows: list[list[Any]], where: str) -> pd.DataFrame:
    width = max(map(len, rows))
    if width * len(rows) > MOST_CELLS:
        raise InputError(f"{where} spans more than {MOST_CELLS:,} cells. Remove the stray ones.")
    for number, row in enumerate(rows, 1):
        for position, cell in enumerate(row, 1):
            if isinstance(cell, Unreadable):
                raise InputError(f"{where}, row {number}, column {position}: {cell.reason}")
    rows = [row + [None] * (width - len(row)) for row in rows]
    header, *body = ([None if cell == "" else cell for cell in row] for row in rows)
    body = [row for row in body if any(cell is not None for cell in row)]
    titles = [str(title).strip() for title in header[1:]]
    # A retyped "Scaling" would otherwise pass for a missing column, and take its default.
    columns = [title if title.lower() in titles else title.lower() for title in titles]
    frame = pd.DataFrame([row[1:] for row in body], [row[0] for row in body], columns, dtype=object)
    return frame.loc[:, [title is not None for title in header[1:]]]


def _restored(rows: pd.DataFrame, numeric: list[str], where: str) -> pd.DataFrame:
    """The table with the types that a spreadsheet loses."""
    index = pd.to_numeric(rows.index, errors="coerce")
    if not (index % 1 == 0).all() or rows.columns.has_duplicates:
        raise InputError(
            f"{where} needs a whole number at the start of each row, and each column title once."
        )
    rows = rows.set_axis(index.astype(np.int64)).infer_objects()
    for column in numeric:
        # Infinity is written as text. Other text stays, for the grid's reader to refuse.
        rows[column] = rows[column].astype(float, errors="ignore")
    if "geo" in rows:
        rows["geo"] = [_point(cell) for cell in rows.geo]
    if "points" in rows and "et" in rows:
        rows["points"] = [_points(cell, f"{where}, index {k}") for k, cell in rows.points.items()]
    return rows


def _point(cell: Any) -> Any:
    """GeoJSON, which the writer has quoted once more."""
    try:
        return json.loads(cell)
    except (TypeError, ValueError, RecursionError):
        return None  # only drawings need it


def _points(cell: Any, where: str) -> list[Any]:
    """Python's own way of printing nested lists or tuples, perhaps of numpy's numbers."""
    text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", str(cell)).translate(str.maketrans("()", "[]"))
    text = re.sub(r",\s*\]", "]", text).replace("inf", "Infinity")
    try:
        points = np.array(json.loads(text), float)
    except (TypeError, ValueError, OverflowError, RecursionError):
        points = np.zeros(0)
    if points.ndim != 2 or points.shape[1] != 3:
        raise InputError(f"{where}: write the points as [[from_mw, to_mw, cost_per_mwh], ...].")
    return list(points.tolist())
