"""Reading case.toml."""

from __future__ import annotations

import tomllib
from pathlib import Path

from p2pgrid.case.settings import Settings
from p2pgrid.errors import InputError
from p2pgrid.io.text import read_text


def read_settings(path: Path, notes: list[str]) -> Settings:
    try:
        raw = tomllib.loads(read_text(path, notes))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path.name} is not valid TOML: {error}. Text goes in straight quotes, numbers "
            "use a decimal point, and paths use '/'."
        ) from None
    try:
        return Settings.from_dict(raw)
    except InputError as error:
        raise InputError(*(f"{path.name}: {fault}" for fault in error.faults)) from None
