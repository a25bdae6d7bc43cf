"""A folder of finished pieces of work, which a later run of the same job picks up."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from p2pgrid.errors import InputError
from p2pgrid.io.output import check_target

_OURS = re.compile(r"p2pgrid-[0-9a-f]{16}-.*")


class Ledger:
    """Each file's name begins with the job's fingerprint, so no other job's is ever read."""

    def __init__(self, folder: str | os.PathLike[str], job: str) -> None:
        self.folder = check_target(folder)
        self.prefix = f"p2pgrid-{job[:16]}-"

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
