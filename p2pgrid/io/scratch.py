"""Hidden folders in which output is prepared, and the removal of those that killed runs left."""

from __future__ import annotations

import atexit
import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

_PREFIX = ".p2pgrid-"
_NAME = re.compile(rf"{re.escape(_PREFIX)}[a-z0-9_]{{8}}")
# All that writers put directly into a scratch folder.
_HELD = "held"
_CONTENTS = {"new", "old", "new.xlsx", _HELD}
_DAY_SECONDS = 86400


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """It is locked while in use. The system lifts the lock when a process ends in any way."""
    remove_abandoned(parent)
    with tempfile.TemporaryDirectory(prefix=_PREFIX, dir=parent) as name, ExitStack() as stack:
        with suppress(OSError):  # Not every file system has locks.
            stack.enter_context(_locked(Path(name)))
        yield Path(name)


def held_folder() -> tempfile.TemporaryDirectory[str]:
    """A temporary folder that goes with the object, or with a later run if this one is killed."""
    parent = _scratch_of_process(tempfile.gettempdir()) / _HELD
    parent.mkdir(parents=True, exist_ok=True)
    return tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True)


@cache
def _scratch_of_process(parent: str) -> Path:
    """All held folders share one, so that they need only one lock."""
    stack = ExitStack()
    folder = stack.enter_context(scratch_folder(Path(parent)))
    atexit.register(stack.close)
    return folder


def remove_abandoned(parent: Path) -> None:
    with suppress(OSError):
        for folder in parent.glob(f"{_PREFIX}*"):
            with suppress(OSError):
                if _NAME.fullmatch(folder.name) and _is_abandoned(folder):
                    shutil.rmtree(folder)


def _is_abandoned(folder: Path) -> bool:
    contents = {path.name for path in folder.iterdir()}
    # Files in `old` are the only copy of earlier output, which a killed run was replacing.
    if not contents <= _CONTENTS or any(folder.glob("old/*")):
        return False
    is_old = time.time() - folder.stat().st_mtime > _DAY_SECONDS
    try:
        # An empty folder may be about to be locked by the run that has just made it.
        if not contents:
            return is_old
        with _locked(folder):
            return True
    except BlockingIOError:
        return False
    except OSError:
        # Without locks, age is all that tells, and a session may hold its tables for days.
        return is_old and _HELD not in contents


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Raises BlockingIOError if another run holds the lock, and OSError if there are no locks."""
    if sys.platform == "win32":
        raise OSError("Windows cannot lock a folder")
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(handle)
