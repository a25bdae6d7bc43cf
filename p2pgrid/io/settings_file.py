"""Reading case.toml, as people and their editors write it."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

from p2pgrid.case.settings import Settings
from p2pgrid.errors import InputError
from p2pgrid.io.escaping import ESCAPED_FORMAT
from p2pgrid.io.tables.text import read_text

_SOURCE = re.compile(r'(\b(?:source|profiles|feeder)\s*=\s*)"(?!"")([^"\n]*)"')
_ESCAPE = re.compile(r"\\(\\|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})")
# Text in quotes of any kind, a comment, or what lies between them.
_PIECE = re.compile(
    r"""(?P<kept>"(?:[^"\\“”]|\\.)*"|'[^'‘’]*'|\#.*)"""
    r"""|["“”„«](?P<double>[^"“”]*)["“”»]"""
    r"""|['‘’‚](?P<single>[^'‘’"]*)['‘’]"""
    r"""|(?P<bare>[^"“”„«'‘’‚\#]+)"""
)
_PLAIN = str.maketrans(
    dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\ufeff", "")
    | dict.fromkeys("−–", "-")
)
# What a line that cannot be read looks like, and what to do about it.
_REMEDIES = (
    (r"^\s*(;|//|%)", "A comment begins with #."),
    (r"^\s*\[", "A section's name goes in square brackets, with quotes if it holds spaces."),
    (r"^[^=]*$|^[\w\s]*:", "Write each setting as key = value."),
    (r"=\s*(#|$)", "Give a value, or remove the line."),
    (r"(?i)=\s*(yes|no|on|off)\s*(#|$)", "Write true or false."),
    (r"=\s*[-+$€£.]?\d", "Write a number such as 1500.5, with no unit, comma or leading zero."),
    (r"\\", "Write / in place of \\."),
    (r"", 'Text goes in a pair of quotes, as in layout = "pool", and each setting on one line.'),
)


def read_settings(path: Path, notes: list[str]) -> tuple[Settings, bool]:
    """The settings, and whether the text in the folder's CSV files is escaped."""
    raw = read_toml(path, notes)
    version = raw.get("format")
    if isinstance(version, int) and version > ESCAPED_FORMAT:
        raise InputError(
            f"{path.name}: this case has format {version}, and this p2pgrid reads up to "
            f"{ESCAPED_FORMAT}. Upgrade p2pgrid."
        )
    # The two formats differ only in the CSV files, so once those are read the case is the same.
    if is_escaped := version == ESCAPED_FORMAT:
        del raw["format"]
    grids = raw.get("grids")
    for grid in grids.values() if isinstance(grids, dict) else ():
        if isinstance(grid, dict) and isinstance(grid.get("source"), str):
            grid["source"] = grid["source"].replace("\\", "/")
    try:
        return Settings.from_dict(raw), is_escaped
    except InputError as error:
        raise InputError(*(f"{path.name}: {fault}" for fault in error.faults)) from None


def read_toml(path: Path, notes: list[str]) -> dict[str, Any]:
    """Only the lines that TOML refuses are mended, and only where their meaning is certain."""
    written = read_text(path, notes, has_comments=True).split("\n")
    lines = [_SOURCE.sub(_windows_path, line) for line in written]
    mended = set()
    while True:
        try:
            return tomllib.loads("\n".join(lines) + "\n")
        except RecursionError:
            raise InputError(f"{path.name} nests brackets too deeply. Remove some.") from None
        except ValueError as error:
            place = re.search(r"at line (\d+)", str(error))
            number = int(place[1]) if place else len("\n".join(written).rstrip().split("\n"))
            if number in mended:
                raise InputError(_fault(path, number, written[number - 1], str(error))) from None
            mended.add(number)
            lines[number - 1] = _SOURCE.sub(_windows_path, _PIECE.sub(_mend, lines[number - 1]))


def _windows_path(match: re.Match[str]) -> str:
    r"""In "grids\new.json", TOML would read \n as a line break."""
    if "\\" not in _ESCAPE.sub("", match[2]):
        return match[0]
    return match[1] + '"' + match[2].replace("\\", "/") + '"'


def _mend(piece: re.Match[str]) -> str:
    if piece["kept"] is not None:
        return piece[0]
    if piece["bare"] is None:
        return f'"{piece["double"] or piece["single"] or ""}"'
    text = re.sub(r"^\s*```\w*\s*$", "", piece[0].translate(_PLAIN))
    text = re.sub(r"(?i)=\s*(true|false)\b", lambda flag: flag[0].lower(), text)
    text = re.sub(r"(=\s*[-+]?)\.(?=\d)", r"\g<1>0.", text)
    # 1,500 could be a number of thousands, so it is left to fail.
    return re.sub(r"(=\s*[-+]?)(?![1-9]\d{0,2},\d{3}\s*$)(\d+),(\d+\s*)$", r"\1\2.\3", text)


def _fault(path: Path, number: int, line: str, error: str) -> str:
    if "twice" in error or "overwrite" in error or "Duplicate" in error:
        remedy = "It repeats an earlier key or section. Keep one."
    elif "at end of document" in error or "Unclosed array" in error:
        remedy = "Close every quote and bracket, here and above."
    else:
        remedy = next(advice for pattern, advice in _REMEDIES if re.search(pattern, line))
    return f"{path.name}, line {number} is not valid TOML: `{line.strip():.80}`. {remedy}"
