"""Opening the files that a browser sends, and saying what is missing among them."""

from __future__ import annotations

import re
import tempfile
import tomllib
import zipfile
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import p2pgrid as pg
from p2pgrid.case.settings import EXAMPLE_TARIFF

SETTINGS = "case.toml"
TABLES = ("agents", "assets", "partners", "storage", "vehicles", "profiles")
GRID_ENDINGS = (".json", ".m", ".mat")
ALL_AT_ONCE = "Choose all the files of the case's folder at once, or a zip file of it."


def uploaded_case(files: Sequence[tuple[str, bytes]]) -> pg.Case:
    """One file as it is, or several as a case folder. Only a name's last part is used."""
    named = {_plain_name(name): data for name, data in files}
    named = {SETTINGS if name.lower() == SETTINGS else name: data for name, data in named.items()}
    if SETTINGS in named:
        _check_whole(named[SETTINGS], named)
    else:
        _check_alone(list(named))
    with tempfile.TemporaryDirectory() as scratch:
        if SETTINGS not in named:
            [(name, data)] = named.items()
            path = Path(scratch, name or "upload")
            path.write_bytes(data)
        else:
            # A zipped case may name no file outside itself, so an upload reads none of ours.
            with zipfile.ZipFile(path := Path(scratch, "upload.zip"), "w") as packed:
                for name, data in named.items():
                    packed.writestr(name or "upload", data)
        return pg.load(path)


def metered_case(
    files: Sequence[tuple[str, bytes]], options: Mapping[str, Any]
) -> tuple[pg.Case, list[str]]:
    """A case of meter files and perhaps a grid, and what `read_meters` concluded about them."""
    with tempfile.TemporaryDirectory() as scratch:
        paths = []
        for name, data in files:
            path = Path(scratch, _plain_name(name) or "upload")
            if path in paths:
                raise pg.InputError(f"two files are called {path.name}. Rename one.")
            path.write_bytes(data)
            paths.append(path)
        grids = [path for path in paths if path.suffix.lower() in GRID_ENDINGS]
        if len(grids) > 1 or len(grids) == len(paths):
            raise pg.InputError("choose one or more meter files, and at most one grid file.")
        meters = pg.read_meters([path for path in paths if path not in grids], **options)
        sources = {"grid": grids[0]} if grids else {}
        case = pg.make_case(name="meters", meters=meters, grids=sources, settings=EXAMPLE_TARIFF)
    return case, meters.attrs["notes"]


def _plain_name(name: str) -> str:
    return re.split(r"[/\\]", name)[-1].replace("\0", "")[-120:].strip(". ")


def _is_table(name: str, tables: Collection[str] = TABLES) -> bool:
    return Path(name).stem.lower() in tables and Path(name).suffix.lower() in (".csv", ".xlsx")


def _check_alone(names: list[str]) -> None:
    """Without the settings, only a single file that holds a whole market will do."""
    if len(names) == 1 and not _is_table(names[0]):
        return
    remedy = ALL_AT_ONCE
    if all(_is_table(name, ["profiles"]) for name in names):
        remedy += " To give an open case new profiles, upload them under Profiles."
    elif not any(map(_is_table, names)):
        remedy += " Meter files have an upload of their own."
    raise pg.InputError(
        f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} only part of a case: its "
        f"{SETTINGS}, which holds the settings and names the grids, is missing. {remedy}"
    )


def _check_whole(settings: bytes, names: Collection[str]) -> None:
    """Settings that cannot be read are left for `load` to explain."""
    try:
        content = tomllib.loads(settings.decode("utf-8-sig"))
        grids = list(content.get("grids", {}).values())
        wanted = [grid["source"] for grid in grids] + [content.get("time", {}).get("profiles", "")]
        brings_agents = any(grid.get("import_agents", True) for grid in grids)
        # What is not a plain file's name is no upload, and `load` says so.
        files = [name for name in wanted if re.fullmatch(r"[^/\\:]+", name)]
    except (ValueError, TypeError, LookupError, AttributeError):
        return
    stems = {Path(name).stem for name in names if _is_table(name)}
    missing = [name for name in files if name not in names and Path(name).stem not in stems]
    if not brings_agents and len(files) == len([name for name in wanted if name]):
        has_equipment = stems & {"assets", "storage", "vehicles"}
        missing += [] if "agents" in stems else ["agents.csv"]
        missing += [] if has_equipment else ["assets.csv"]
    if missing:
        raise pg.InputError(
            f"this upload is only part of a case: it lacks {', '.join(dict.fromkeys(missing))}. "
            f"{ALL_AT_ONCE}"
        )
