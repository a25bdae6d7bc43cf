"""Arrays that take a heavy package to work out, kept on disk under all that they depend on."""

from __future__ import annotations

import importlib.metadata
import os
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from p2pgrid.fingerprint import fingerprint

Arrays = dict[str, np.ndarray]

VARIABLE = "P2PGRID_CACHE"
# The array that lists the others.
NAMES = "all names"
MOST_FILES = 500
MOST_BYTES = 500_000_000


def cached(make: Callable[[], Arrays], inputs: Any, packages: Iterable[str]) -> Arrays:
    """What `make` gives. It may depend on `inputs`, on these packages and on our own readers.

    A cache that cannot be read or written only costs time.
    """
    if (folder := _folder()) is None:
        return make()
    path = folder / f"{fingerprint(inputs, [_version(name) for name in packages], _readers())}.npz"
    # Damage can raise almost any error. A zip file has checksums, but none on its list of names.
    with suppress(Exception), path.open("rb") as file, np.load(file) as saved:
        return {str(name): saved[name] for name in saved[NAMES]}
    arrays = make()
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            np.savez(Path(scratch, path.name), **arrays, **{NAMES: list(arrays)})  # type: ignore[arg-type]
            Path(scratch, path.name).replace(path)
        _prune(folder)
    return arrays


def _folder() -> Path | None:
    chosen = os.environ.get(VARIABLE)
    if chosen == "off":
        return None
    import platformdirs

    folder = chosen or platformdirs.user_cache_dir("p2pgrid", appauthor=False)
    return Path(folder).expanduser() / "grids"


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


@cache
def _readers() -> str:
    """The code of this folder, which may change between releases."""
    return fingerprint([file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py"))])


def _prune(folder: Path) -> None:
    """The oldest files make room. Only those with the names that we give are ever removed."""
    ours = [(file.stat(), file) for file in folder.glob("[0-9a-f]" * 64 + ".npz")]
    size = 0
    for count, (stat, file) in enumerate(sorted(ours, key=lambda pair: -pair[0].st_mtime)):
        size += stat.st_size
        if count >= MOST_FILES or size > MOST_BYTES:
            file.unlink()
