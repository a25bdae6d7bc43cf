"""Writing a long table of figures as CSV, in pieces, about ten times as fast as pandas does."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Mapping
from itertools import groupby
from pathlib import Path

import numpy as np
import orjson
import pandas as pd

from p2pgrid.io.escaping import escape

# JSON has no infinity, so the largest number stands for it on the way.
LARGEST = np.finfo(float).max


def write_pieces(path: Path, pieces: Iterable[Mapping[str, np.ndarray]]) -> None:
    """Each piece has the same columns. Numbers get the fewest digits that read back the same."""
    with path.open("wb") as file:
        for count, columns in enumerate(pieces):
            if not count:
                file.write(b",".join(map(_cell, columns)) + b"\n")
            if not len(next(iter(columns.values()))):
                continue
            cells: list[Iterable[bytes]] = []
            for is_float, group in groupby(columns.values(), lambda column: column.dtype == float):
                run = list(group)
                cells += [_rows_of_numbers(run)] if is_float else map(_texts, run)
            file.write(b"\n".join(map(b",".join, zip(*cells, strict=True))) + b"\n")


def _rows_of_numbers(columns: list[np.ndarray]) -> list[bytes]:
    numbers = np.ascontiguousarray(np.array(columns).T)
    text = orjson.dumps(numbers.clip(-LARGEST, LARGEST), option=orjson.OPT_SERIALIZE_NUMPY)
    if not np.isfinite(numbers).all():
        text = text.replace(b"null", b"").replace(orjson.dumps(float(LARGEST)), b"inf")
    return text[2:-2].split(b"],[")


def _texts(column: np.ndarray) -> list[bytes]:
    codes, values = pd.factorize(column)
    # A missing value has the code -1, and so the last text.
    return np.array([*map(_cell, values), b""], dtype=object)[codes].tolist()


def _cell(value: object) -> bytes:
    line = io.StringIO()
    # With a second cell, empty text is not put in quotes.
    csv.writer(line).writerow([escape(value), None])
    return line.getvalue().removesuffix(",\r\n").encode()
