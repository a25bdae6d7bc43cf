"""Opening an assignment market: a folder, a bundled name or DataFrames."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from p2pgrid.case.fields import FORMAT, format_version, section
from p2pgrid.clearing.assignment.case import TABLES, Assignment, MatchSettings
from p2pgrid.errors import Faults, InputError, suggest
from p2pgrid.io.bundled import bundled_cases
from p2pgrid.io.load import CaseSource, load
from p2pgrid.io.settings_file import read_toml
from p2pgrid.io.tables.reading import find_table, read_frame, read_table

SETTINGS_FILE = "match.toml"
Table: TypeAlias = pd.DataFrame | Mapping[str, Any] | Sequence[Mapping[str, Any]]


def load_assignment(
    source: object,
    frames: Sequence[Table | None],
    feeder: CaseSource | None,
    changes: Mapping[str, Any] | None,
) -> Assignment:
    """`frames` (one for each of TABLES), `feeder` and `changes` replace what the folder holds."""
    folder = _locate(source)
    notes = list[str]()
    settings = _read_settings(folder, changes, notes)

    # With a faulty cell the market can still be built and checked, so that all its faults are
    # reported together. Without a table or its feeder it cannot.
    faults = Faults()
    cell_faults = Faults()
    tables = []
    for schema, frame in zip(TABLES, frames, strict=True):
        with faults.collect():
            if frame is not None:
                tables.append(read_frame(frame, schema, cell_faults, notes=notes))
            elif folder and (path := find_table(folder, schema.name)):
                tables.append(read_table(path, schema, cell_faults, notes))
            elif schema.name in ("buyers", "sellers"):
                faults.add(f"there is no table of {schema.name}. Add {schema.name}.csv.")
            else:
                tables.append(schema.frame([], []))
    if feeder is None and settings.feeder is not None:
        beside = (folder or Path()) / settings.feeder.replace("\\", "/")
        feeder = beside if beside.exists() else settings.feeder
    with faults.collect("feeder: "):
        feeder = None if feeder is None else load(feeder, {"market.layout": "pool"})
    if faults.messages:
        raise InputError(*faults.messages, *cell_faults.messages)
    with cell_faults.collect():
        name = folder.resolve().name if folder else "market"
        market = Assignment(name, settings, *tables, feeder, tuple(notes))  # type: ignore[call-arg]
    cell_faults.raise_any()
    return market


def _read_settings(
    folder: Path | None, changes: Mapping[str, Any] | None, notes: list[str]
) -> MatchSettings:
    if not isinstance(changes, Mapping | None):
        raise InputError("settings must be a dict, such as {'grid_sells_per_kwh': 0.17}.")
    raw = dict(changes or {})
    if folder and (folder / SETTINGS_FILE).is_file():
        raw = read_toml(folder / SETTINGS_FILE, notes) | raw
    format_version(raw.get("format", FORMAT), "format")
    return section(MatchSettings)(raw, "")


def _locate(source: object) -> Path | None:
    if source is None:
        return None
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "give a folder first, or the tables by name: match(buyers=..., sellers=...)."
        )
    path = Path(source).expanduser()
    bundled = bundled_cases(SETTINGS_FILE)
    if path.is_dir():
        return path
    if str(source) not in bundled:
        raise InputError(f"'{source}' is no folder or bundled market. {suggest(source, bundled)}")
    return bundled[str(source)]
