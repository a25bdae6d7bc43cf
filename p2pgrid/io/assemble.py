"""Putting a case together from its settings, its grids and its tables."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from p2pgrid.case.boundaries import connection_buses
from p2pgrid.case.case import Case, Origin, table_schemas
from p2pgrid.case.profiles import Profiles
from p2pgrid.case.schema import AGENTS, ASSETS
from p2pgrid.case.settings import GridSettings, Settings, TimeSettings
from p2pgrid.errors import Faults, InputError, listing, suggest
from p2pgrid.io.grids.excel_net import read_excel_net
from p2pgrid.io.grids.importing import Imported, import_net
from p2pgrid.io.grids.matpower_files import read_m_net, read_mat_net
from p2pgrid.io.grids.net import Net, named_net, read_json_net
from p2pgrid.io.grids.units import DEFAULT_PRICE_PER_MWH, Unit, has_costs
from p2pgrid.io.tables.profiles import read_profiles
from p2pgrid.io.tables.reading import find_table, read_frame, read_table
from p2pgrid.io.tables.sheets import BY_HAND, Writing
from p2pgrid.io.tables.text import read_bytes

PANDAPOWER = "pandapower:"
GRID_READERS: dict[str, Callable[[Path, list[str]], Net]] = {
    ".json": read_json_net,
    ".xlsx": read_excel_net,
    ".m": read_m_net,
    ".mat": read_mat_net,
}


def open_net(source: str, folder: Path | None, notes: list[str]) -> Net:
    if source.startswith(PANDAPOWER):
        return named_net(source.removeprefix(PANDAPOWER))
    path = (folder or Path()) / source
    if path.suffix.lower() not in GRID_READERS:
        raise InputError(
            f"{path.name} is not a grid file ({listing(GRID_READERS)}). Save a pandapower net "
            "with pandapower.to_json; pickles are refused, as they can run code."
        )
    return GRID_READERS[path.suffix.lower()](path, notes)


def assemble(
    name: str,
    settings: Settings,
    *,
    folder: Path | None = None,
    nets: Mapping[str, Net] | None = None,
    frames: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
    writing: Writing = BY_HAND,
) -> Case:
    """A case from a folder's files, or from nets (by source) and DataFrames (by table name)."""
    nets, notes = dict(nets or {}), list(notes)
    faults = Faults()
    schemas = table_schemas()
    tables = {schema.name: [schema.frame([], [])] for schema in schemas}
    imports: dict[tuple[object, ...], Imported] = {}
    grids, bare_grids, ext_grids, ext_grid_notes = {}, {}, [], []
    sources: dict[str, Any] = copy.deepcopy(nets)
    for grid_name, options in settings.grids:
        with faults.collect(f"grid '{grid_name}': "):
            if options.source not in nets:
                nets[options.source] = open_net(options.source, folder, notes)
                path = (folder or Path()) / options.source
                is_named = options.source.startswith(PANDAPOWER)
                sources[options.source] = (
                    nets[options.source] if is_named else (path.suffix, read_bytes(path))
                )
            key = options.source, options.import_agents, options.ext_grid_price_per_mwh
            if key not in imports:
                imports[key] = import_net(
                    nets[options.source],
                    with_units=options.import_agents,
                    price=options.ext_grid_price_per_mwh,
                )
                notes += [f"{Path(options.source).name}: {note}" for note in imports[key].notes]
            grids[grid_name], bare_grids[grid_name] = imports[key].grid, imports[key].bare_grid
            units = _trading_units(grid_name, options, imports[key])
            if settings.has_supplier:  # who takes the ext_grid's place
                units = [unit for unit in units if unit.kind != "ext_grid"]
            is_default = options.ext_grid_price_per_mwh is None and not has_costs(
                nets[options.source]
            )
            if is_default and any(unit.kind == "ext_grid" for unit in units):
                ext_grid_notes.append(
                    f"Grid '{grid_name}' has no costs, so its ext_grid buys and sells at "
                    f"{DEFAULT_PRICE_PER_MWH:g} per MWh (grids.{grid_name}.ext_grid_price_per_mwh)."
                )
            prefix = f"{grid_name}." if len(settings.grids) > 1 else ""
            ext_grids += [prefix + unit.name for unit in units if unit.kind == "ext_grid"]
            agents, assets = _unit_tables(grid_name, prefix, units)
            tables["agents"].append(agents)
            tables["assets"].append(assets)

    notes += ext_grid_notes
    counts = sum(map(len, tables["agents"])), sum(map(len, tables["assets"]))
    origin = Origin(sources, bare_grids, *counts, tuple(ext_grids), tuple(ext_grid_notes))
    cell_faults, frames = Faults(), frames or {}
    try:
        profiles = _profiles(settings, folder, frames.get("profiles"), notes, writing)
    except InputError as error:  # without their names, every cell that uses one would be a fault
        raise InputError(*faults.messages, *error.faults) from None
    names = [] if profiles is None else profiles.names
    for schema in schemas:
        with faults.collect():
            if folder is not None and (file := find_table(folder, schema.name)):
                tables[schema.name].append(
                    read_table(file, schema, cell_faults, notes, names, writing)
                )
            if frames.get(schema.name) is not None:
                tables[schema.name].append(
                    read_frame(frames[schema.name], schema, cell_faults, names, notes)
                )
    if faults.messages:  # without its grids and tables, checking a case would only add noise
        raise InputError(*faults.messages, *cell_faults.messages)
    joined = {
        table: pd.concat([part for part in parts if len(part)] or parts)
        for table, parts in tables.items()
    }
    agents, assets, partners = (joined.pop(table) for table in ("agents", "assets", "partners"))
    with cell_faults.collect():
        case = Case(
            name, settings, grids, agents, assets, partners, joined, profiles,
            tuple(dict.fromkeys(notes)), origin,
        )  # fmt: skip
    cell_faults.raise_any()
    return case


def check_table_names(given: Iterable[str]) -> None:
    known = [schema.name for schema in table_schemas()]
    for name in given:
        if name not in known:
            raise InputError(f"a case has no table '{name}'. {suggest(name, known)}")


def _profiles(
    settings: Settings, folder: Path | None, frame: Any, notes: list[str], writing: Writing
) -> Profiles | None:
    time = settings.time or TimeSettings()
    if frame is None and time.profiles is not None:
        frame = (folder or Path()) / time.profiles
        if folder is not None and not frame.exists() and frame.stem == "profiles":
            frame = find_table(folder, "profiles") or frame
    elif frame is None and folder is not None:
        frame = find_table(folder, "profiles")
        if frame and settings.time is None:
            raise InputError(f"{frame.name} is not used. Add [time] to case.toml, or remove it.")
    if frame is None:
        return None
    return read_profiles(
        frame, notes, date_order=time.date_order, timezone=time.timezone, writing=writing
    )


def _trading_units(name: str, options: GridSettings, imported: Imported) -> list[Unit]:
    """Where a grid hangs from another, that grid takes the place of its ext_grid."""
    grid = imported.grid
    connected = grid.buses.number[connection_buses(name, options, grid)].tolist()
    return [u for u in imported.units if u.kind != "ext_grid" or u.bus not in connected]


def _unit_tables(grid: str, prefix: str, units: list[Unit]) -> tuple[pd.DataFrame, pd.DataFrame]:
    agents, assets, agent_origins, asset_origins = [], [], [], []
    for unit in units:
        name, origin = prefix + unit.name, f"grid '{grid}', {unit.kind} {unit.element}"
        agents.append({"agent": name, "grid": grid, "bus": unit.bus})
        agent_origins.append(origin)
        for count, asset in enumerate(unit.assets, start=1):
            label = name if len(unit.assets) == 1 else f"{name}[{count}]"
            assets.append(asset | {"asset": label, "agent": name})
            asset_origins.append(origin)
    return AGENTS.frame(agents, agent_origins), ASSETS.frame(assets, asset_origins)
