"""Opening a case: a bundled name, a case folder, a grid file or a pandapower net."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from p2pgrid.case.case import Case
from p2pgrid.case.settings import GridSettings, Settings, TimeSettings
from p2pgrid.errors import InputError, suggest
from p2pgrid.io.archive import check_inside, unpacked
from p2pgrid.io.assemble import PANDAPOWER, assemble
from p2pgrid.io.bundled import bundled_cases
from p2pgrid.io.datasets import p2papp
from p2pgrid.io.settings_file import read_settings

SETTINGS_FILE = "case.toml"
MARKET_READERS = {".csv": p2papp.read_csv, ".pyp2p": p2papp.read_graph}


def load(source: Any, settings: Mapping[str, Any] | None = None) -> Case:
    """Open a case.

    `source` is a bundled name, a case folder or a zip file of one, a grid file, a P2PApp file,
    "pandapower:NAME" or a pandapower net.
    `settings` maps dotted keys of `case.toml` to the values that replace the case's own.
    """
    if isinstance(source, Case):
        return source.with_settings(settings)
    if settings is not None and not isinstance(settings, Mapping):
        raise InputError("settings must be a dict, such as {'market.fee_per_mwh': 2}.")
    changes = settings or {}
    if isinstance(source, Mapping) and "bus" in source:
        own = _bare_settings("net").changed(changes)
        return assemble(str(source.get("name") or "net"), own, nets={"net": source})
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"cannot load a {type(source).__name__}. Give a bundled name, a case folder, "
            "a grid file or a pandapower net."
        )
    if str(source).startswith(PANDAPOWER):
        own = _bare_settings(str(source)).changed(changes)
        return assemble(str(source).removeprefix(PANDAPOWER), own)
    path = locate(source)
    notes: list[str] = []
    if path.is_file() and path.suffix.lower() in MARKET_READERS:
        frames, given = MARKET_READERS[path.suffix.lower()](path, notes)
        return assemble(
            path.stem, Settings().changed(given).changed(changes), frames=frames, notes=notes
        )
    if path.is_file() and path.suffix.lower() == ".zip":
        with unpacked(path, SETTINGS_FILE) as folder:
            own = read_settings(folder / SETTINGS_FILE, notes).changed(changes)
            check_inside(own, folder)
            return assemble(path.stem, own, folder=folder, notes=notes)
    if path.is_file():
        return assemble(path.stem, _bare_settings(str(path)).changed(changes))
    own = read_settings(path / SETTINGS_FILE, notes).changed(changes)
    return assemble(path.resolve().name, own, folder=path, notes=notes)


def make_case(
    *,
    agents: Any = None,
    assets: Any = None,
    partners: Any = None,
    storage: Any = None,
    profiles: Any = None,
    grids: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    name: str = "case",
) -> Case:
    """A case without files.

    The tables are DataFrames with the columns of a case folder's files. `grids` maps each
    grid's name to a pandapower net, a grid file or "pandapower:NAME". `settings` maps dotted
    keys of `case.toml` to values.
    """
    if not all(isinstance(given, Mapping | None) for given in (grids, settings)) or "bus" in (
        grids or ()
    ):
        raise InputError("grids and settings must be dicts, such as grids={'tso': net}.")
    nets: dict[str, Any] = {}
    sources = {}
    for grid, source in (grids or {}).items():
        if isinstance(source, Mapping):
            sources[str(grid)] = next(
                (key for key, net in nets.items() if net is source), str(grid)
            )
            nets[sources[str(grid)]] = source
        else:
            sources[str(grid)] = str(source)
    own = Settings(grids=tuple((grid, GridSettings(source=s)) for grid, s in sources.items()))
    if profiles is not None:
        own = replace(own, time=TimeSettings())
    frames = {
        "agents": agents,
        "assets": assets,
        "partners": partners,
        "storage": storage,
        "profiles": profiles,
    }
    return assemble(name, own.changed(settings or {}), nets=nets, frames=frames)


def locate(source: str | os.PathLike[str]) -> Path:
    """The case folder or grid file that a user means. Their own files win over bundled names."""
    path, bundled = Path(source).expanduser(), bundled_cases()
    if path.name == SETTINGS_FILE and path.is_file():
        return path.parent
    if path.is_file() or (path / SETTINGS_FILE).is_file():
        return path
    if str(source) in bundled:
        return bundled[str(source)]
    if path.is_dir():
        raise InputError(f"{path} has no {SETTINGS_FILE}. `p2pgrid new DIR` makes a case folder.")
    raise InputError(f"'{source}' is no file, folder or bundled case. {suggest(source, bundled)}")


def _bare_settings(source: str) -> Settings:
    return Settings(grids=(("grid", GridSettings(source=source)),))
