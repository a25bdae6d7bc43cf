"""Opening MATPOWER's `.m` and `.mat` files."""

from __future__ import annotations

import io
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from p2pgrid.errors import InputError
from p2pgrid.io.grids.matpower import case_net
from p2pgrid.io.grids.matpower_script import read_variables
from p2pgrid.io.grids.net import Net
from p2pgrid.io.tables.text import MOST_BYTES, read_bytes, read_text, refusing

_HEADER_BYTES = 128
_COMPRESSED = 15


def read_m_net(path: Path, notes: list[str]) -> Net:
    return case_net(read_variables(read_text(path, notes), path.name), path.name, notes)


def read_mat_net(path: Path, notes: list[str]) -> Net:
    from scipy.io import loadmat

    raw = read_bytes(path)
    remedy = "Save it again with save('case.mat', 'mpc', '-v7')."
    if raw.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(f"{path.name} is in MATLAB's v7.3 format, which is not read. {remedy}")
    with refusing(f"{path.name} is not a readable .mat file; it may be cut short", remedy):
        _check_unpacked_size(raw, path.name)
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(io.BytesIO(raw), simplify_cells=True)
    cases = {key: v for key, v in variables.items() if isinstance(v, dict) and "bus" in v}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path.name} holds several cases. Save just one, named mpc.")
    fields = cases.get("mpc") or next(iter(cases.values()), variables)
    return case_net({key: _plain(value) for key, value in fields.items()}, path.name, notes)


def _plain(value: Any) -> Any:
    """Numbers as a table and text as rows, as a `.m` file gives them."""
    if isinstance(value, str):
        return [[value]]
    if not isinstance(value, np.ndarray | int | float | np.number):
        return value
    array = np.asarray(value)
    if array.dtype.kind in "biufc":
        return np.atleast_2d(array.real).astype(float)
    return array.reshape(len(array), -1).tolist() if array.size and array.ndim else []


def _check_unpacked_size(raw: bytes, name: str) -> None:
    """Unpack the file piece by piece first, as scipy would fill the memory with a huge one."""
    order = {b"IM": "<", b"MI": ">"}.get(raw[_HEADER_BYTES - 2 : _HEADER_BYTES])
    start = _HEADER_BYTES
    total = 0
    while order and start + 8 <= len(raw):
        kind, size = struct.unpack_from(f"{order}II", raw, start)
        start, end = start + 8, start + 8 + size
        unpacker = zlib.decompressobj()
        for piece in range(start, min(end, len(raw)), 2**14) if kind == _COMPRESSED else ():
            total += len(unpacker.decompress(raw[piece : min(piece + 2**14, end)]))
            if total > MOST_BYTES:
                raise InputError(
                    f"{name} unpacks to more than {MOST_BYTES / 1e6:,.0f} MB. Save the case alone."
                )
        start = end
