"""A folder of finished pieces of work, which a later run of the same job picks up."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from scipy import sparse

from p2pgrid.case.case import Case, market_of
from p2pgrid.errors import InputError
from p2pgrid.io.output import check_target
from p2pgrid.version import __version__

_OURS = re.compile(r"p2pgrid-[0-9a-f]{16}-.*")


class Ledger:
    """Each file's name begins with the job's fingerprint, so no other job's is ever read."""

    def __init__(self, folder: str | os.PathLike[str], job: str) -> None:
        self.folder, self.prefix = check_target(folder), f"p2pgrid-{job[:16]}-"

    def path(self, name: str) -> Path:
        return self.folder / (self.prefix + name)

    @contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        draft = self.path(f"{name}.{os.getpid()}.part")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                yield file
            draft.replace(self.path(name))
        except OSError as error:
            raise InputError(
                f"cannot keep progress in {self.folder}: {error.strerror}. Choose another folder."
            ) from None


def discard(folder: Path) -> None:
    """Remove a ledger's files, and the folder too if it holds nothing else."""
    with suppress(OSError):
        for path in folder.iterdir():
            if _OURS.fullmatch(path.name):
                path.unlink()
        folder.rmdir()


def fingerprint(*things: Any) -> str:
    digest = hashlib.sha256(__version__.encode())
    for piece in _pieces(things):
        digest.update(piece + b"\0")
    return digest.hexdigest()


def _pieces(thing: Any) -> Iterator[bytes]:
    if isinstance(thing, Case):
        tables = thing.agents, thing.assets, thing.partners, thing.storage
        thing = (thing.settings, tables, thing._profiles, thing._grids, market_of(thing).own_shares)
    if isinstance(thing, pd.DataFrame):
        yield repr(list(thing)).encode() + pd.util.hash_pandas_object(thing).to_numpy().tobytes()
    elif isinstance(thing, np.ndarray):
        yield thing.tobytes()
    elif isinstance(thing, tuple) and all(type(item) is str for item in thing):
        yield repr(thing).encode()
    elif sparse.issparse(thing):
        yield from _pieces((thing.data, thing.indices, thing.indptr))
    elif callable(thing) and not isinstance(thing, type):
        yield _code(thing)
    elif is_dataclass(thing):
        yield from _pieces([getattr(thing, item.name) for item in fields(thing)])
    elif isinstance(thing, Mapping | list | tuple):
        for item in thing.items() if isinstance(thing, Mapping) else thing:
            yield from _pieces(item)
        yield b"]"
    else:
        yield repr(thing).encode()


def _code(function: Any) -> bytes:
    """A function as it would be sent to a worker, with the values that it closes over."""
    import cloudpickle

    return cloudpickle.dumps(function)
