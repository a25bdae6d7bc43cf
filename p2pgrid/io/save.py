"""Writing a case as a folder that stands alone."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from p2pgrid.case.case import Case, market_of
from p2pgrid.errors import InputError
from p2pgrid.io import flagship
from p2pgrid.io.load import SETTINGS_FILE, load
from p2pgrid.io.net import quiet_pandapower
from p2pgrid.io.output import write_tables, writing
from p2pgrid.io.toml import write_settings


def new_case(folder: str | os.PathLike[str], source: Any, feeders: int | None = None) -> None:
    """An editable copy of a case, in which a grid's own units are rows of the tables."""
    if feeders is not None and (source != flagship.NAME or not 1 <= feeders <= 10_000):
        raise InputError(f"--feeders takes a number from 1 to 10,000, with --from {flagship.NAME}.")
    with writing(folder, replaceable=False) as scratch:
        if feeders is None:
            write_case(load(source), scratch, list_units=True)
        else:
            made = scratch.with_name("made")
            made.mkdir()
            flagship.write_flagship(made, feeders)
            write_case(load(made), scratch, list_units=True)


def write_case(case: Case, folder: Path, *, list_units: bool) -> None:
    """With `list_units`, agents that a grid file brought are written out as if listed."""
    files = _write_grids(case, folder)
    grids = tuple(
        (
            name,
            replace(
                own,
                source=files.get(own.source, own.source),
                model=operator.model if list_units else own.model,
                import_agents=own.import_agents and not list_units,
                ext_grid_price_per_mwh=None if list_units else own.ext_grid_price_per_mwh,
            ),
        )
        for (name, own), operator in zip(
            case.settings.grids, market_of(case).operators, strict=True
        )
    )
    write_settings(folder / SETTINGS_FILE, replace(case.settings, grids=grids))
    agents, assets = (0, 0) if list_units else case._imported
    tables = {
        "agents": case.agents[agents:],
        "assets": case.assets[assets:],
        "partners": case.partners,
    }
    write_tables(folder, {name: table for name, table in tables.items() if len(table)})


def _write_grids(case: Case, folder: Path) -> dict[str, str]:
    """Returns the new file name of each source."""
    names: dict[str, str] = {}
    for source, content in case._sources.items():
        is_file = isinstance(content, bytes)
        stem, suffix = (
            re.sub(r"[^\w.-]", "_", Path(source).stem),
            Path(source).suffix if is_file else ".json",
        )
        name, count = stem + suffix, 1
        while name.lower() in map(str.lower, names.values()) or name.lower() == "summary.json":
            count += 1
            name = f"{stem}_{count}{suffix}"
        names[source] = name
        if is_file:
            (folder / name).write_bytes(content)
        else:
            with quiet_pandapower():
                import pandapower

                pandapower.to_json(content, folder / name)
    return names
