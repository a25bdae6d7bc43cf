"""Writing a page: whole or not at all, and never over a file of someone else's."""

from __future__ import annotations

import os
from pathlib import Path

from p2pgrid.errors import InputError

# How every page of ours begins.
MARK = (
    '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
    '<meta name="generator" content="p2pgrid">'
)


def write_page(where: str | os.PathLike[str], page: str) -> None:
    path = Path(where).expanduser()
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        if path.exists() and not path.read_bytes().startswith(MARK.encode()):
            raise InputError(
                f"{path} is not a report of p2pgrid's, so it stays. Choose another name."
            )
        draft.write_bytes(page.encode())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another place.") from None
