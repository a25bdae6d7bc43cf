"""A case folder in a zip file."""

from __future__ import annotations

import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from p2pgrid.case.settings import Settings
from p2pgrid.errors import InputError
from p2pgrid.io.tables.text import MOST_BYTES, refusing

MOST_FILES = 10_000
# Beside the case, in the archive of a saved result.
STATE = "state.json"


@contextmanager
def unpacked(path: Path, marker: str) -> Iterator[Path]:
    """The folder in the archive that holds the file `marker`."""
    with tempfile.TemporaryDirectory() as scratch:
        fault = f"{path.name} is not a readable zip file"
        with refusing(fault, "Pack it again."), zipfile.ZipFile(path) as packed:
            items = packed.infolist()
            if len(items) > MOST_FILES or sum(item.file_size for item in items) > 4 * MOST_BYTES:
                raise InputError(f"{path.name} unpacks to too much. Keep only the case in it.")
            # extractall keeps every file inside `scratch`, whatever its name.
            packed.extractall(scratch)
        files = (file for file in Path(scratch).rglob("*") if file.is_file())
        markers = [file for file in files if file.name.lower() == marker]
        if len(markers) != 1:
            raise InputError(
                f"{path.name} holds {len(markers)} files named {marker}. Pack one case folder."
            )
        yield markers[0].parent


def check_inside(settings: Settings, folder: Path) -> None:
    """An archive may come from anyone, so it cannot make us read a file outside it."""
    names = [grid.source for _, grid in settings.grids]
    if settings.time and settings.time.profiles:
        names.append(settings.time.profiles)
    for name in names:
        if "\0" in name or not (folder / name).resolve().is_relative_to(folder.resolve()):
            raise InputError(
                f"the case names '{name}', outside its own folder. Put that file in it."
            )


def pack(folder: Path, path: Path) -> None:
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed:
        for file in sorted(folder.iterdir()):
            packed.write(file, file.name)
