"""Putting a case together from its settings, its grids and its tables."""

from __future__ import annotations

import copy
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from p2pgrid.case.boundaries import connection_buses
from p2pgrid.case.case import Case, Contents, Origin, table_schemas
from p2pgrid.case.profiles import Profiles
from p2pgrid.case.settings import SIMBENCH, GridSettings, Settings, TimeSettings
from p2pgrid.errors import Faults, InputError, listing, suggest
from p2pgrid.io.datasets.simbench import FILE, read_simbench
from p2pgrid.io.grids.excel_net import read_excel_net
from p2pgrid.io.grids.importing import Imported, import_net
from p2pgrid.io.grids.matpower_files import read_m_net, read_mat_net
from p2pgrid.io.grids.net import Net, named_net, read_json_net
from p2pgrid.io.grids.net_profiles import (
    STANDBY,
    carried_profiles,
    following_profiles,
    used_names,
    with_standby,
)
from p2pgrid.io.grids.units import DEFAULT_PRICE_PER_MWH, Unit, has_costs
from p2pgrid.io.meters.agents import meter_profiles, meter_rows, with_other_profiles, zone_name
from p2pgrid.io.tables.joining import joined
from p2pgrid.io.tables.profiles import read_profiles
from p2pgrid.io.tables.reading import find_table, read_frame, read_table
from p2pgrid.io.tables.sheets import BY_HAND, Writing
from p2pgrid.io.tables.text import read_bytes

PANDAPOWER = "pandapower:"
NAMED_NETS: dict[str, Callable[[str], Net]] = {PANDAPOWER: named_net, SIMBENCH: read_simbench}
GRID_READERS: dict[str, Callable[[Path, list[str]], Net]] = {
    ".json": read_json_net,
    ".xlsx": read_excel_net,
    ".m": read_m_net,
    ".mat": read_mat_net,
}


def open_net(source: str, folder: Path | None, notes: list[str]) -> Net:
    for prefix, make_net in NAMED_NETS.items():
        if source.startswith(prefix):
            return make_net(source.removeprefix(prefix))
    path = (folder or Path()) / source
    if path.suffix.lower() not in GRID_READERS:
        raise InputError(
            f"{path.name} is not a grid file ({listing(GRID_READERS)}). Save a pandapower net "
            "with pandapower.to_json; pickles are refused, as they can run code."
        )
    return GRID_READERS[path.suffix.lower()](path, notes)


def source_net(source: Any) -> Net:
    """The net behind what a case keeps of a grid's source: a net, or a file's suffix and bytes."""
    if not isinstance(source, tuple):
        return source
    suffix, content = source
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, f"grid{suffix}").write_bytes(content)
        return open_net(f"grid{suffix}", Path(folder), [])


def assemble(
    name: str,
    settings: Settings,
    *,
    folder: Path | None = None,
    nets: Mapping[str, Net] | None = None,
    frames: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
    writing: Writing = BY_HAND,
    meters: Any = None,
) -> Case:
    """A case from a folder's files, or from nets (by source) and DataFrames (by table name)."""
    nets = dict(nets or {})
    notes = list(notes)
    faults = Faults()
    schemas = table_schemas()
    tables = {schema.name: [schema.frame([], [])] for schema in schemas}
    sources = _open_sources(settings, folder, nets, notes, faults)
    cell_faults = Faults()
    frames = frames or {}
    metered = None
    try:
        if meters is not None:
            time = settings.time or TimeSettings()
            metered = meter_profiles(meters, time, notes)
            time = replace(time, timezone=time.timezone or zone_name(metered))
            settings = replace(settings, time=time)
        settings, profiles, followed = _all_profiles(
            settings, nets, folder, frames.get("profiles"), notes, writing
        )
        if metered is not None:
            profiles = with_other_profiles(metered, profiles, time, notes)
    except InputError as error:  # without their names, every cell that uses one would be a fault
        raise InputError(*faults.messages, *error.faults) from None
    imports: dict[tuple[object, ...], Imported] = {}
    grids = {}
    bare_grids = {}
    ext_grids = []
    ext_grid_notes = []
    for grid_name, options in settings.grids:
        if (net := nets.get(options.source)) is None:
            continue
        with faults.collect(f"grid '{grid_name}': "):
            price = options.ext_grid_price_per_mwh
            key = options.source, options.import_agents, price, options.uses_profiles
            if key not in imports:
                imports[key] = import_net(
                    net,
                    with_units=options.import_agents,
                    price=price,
                    with_profiles=options.uses_profiles,
                )
                notes += [f"{Path(options.source).name}: {note}" for note in imports[key].notes]
            grids[grid_name] = imports[key].grid
            bare_grids[grid_name] = imports[key].bare_grid
            units = _trading_units(grid_name, options, imports[key])
            if settings.has_supplier:  # who takes the ext_grid's place
                units = [unit for unit in units if unit.kind != "ext_grid"]
            if options.uses_profiles and profiles is not None:
                before_names = _profile_prefixes(settings)[grid_name]
                units = following_profiles(net, units, profiles, before_names, notes)
            if price is None and not has_costs(net) and any(u.kind == "ext_grid" for u in units):
                ext_grid_notes.append(
                    f"Grid '{grid_name}' has no costs, so its ext_grid buys and sells at "
                    f"{DEFAULT_PRICE_PER_MWH:g} per MWh (grids.{grid_name}.ext_grid_price_per_mwh)."
                )
            prefix = f"{grid_name}." if len(settings.grids) > 1 else ""
            ext_grids += [prefix + unit.name for unit in units if unit.kind == "ext_grid"]
            for table, rows in _unit_tables(grid_name, prefix, units).items():
                tables[table].append(rows)

    notes += ext_grid_notes
    counts = {table: sum(map(len, parts)) for table, parts in tables.items()}
    origin = Origin(
        sources, bare_grids, counts["agents"], counts["assets"], tuple(ext_grids),
        tuple(ext_grid_notes), counts["storage"], followed,
    )  # fmt: skip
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
    if metered is not None:
        listed = {agent for part in tables["agents"] for agent in part["agent"]}
        by_grid = {grid: nets[options.source] for grid, options in settings.grids}
        for table, rows in meter_rows(metered.names, listed, by_grid).items():
            tables[table].append(rows)
    whole = {
        table: pd.concat([part for part in parts if len(part)] or parts)
        for table, parts in tables.items()
    }
    agents, assets, partners = (whole.pop(table) for table in ("agents", "assets", "partners"))
    with cell_faults.collect():
        distinct_notes = tuple(dict.fromkeys(notes))
        contents = Contents(
            grids, agents, assets, partners, whole, profiles, distinct_notes, origin
        )
        case = Case(name, settings, contents)
    cell_faults.raise_any()
    return case


def check_table_names(given: Iterable[str]) -> None:
    known = [schema.name for schema in table_schemas()]
    for name in given:
        if name not in known:
            raise InputError(f"a case has no table '{name}'. {suggest(name, known)}")


def _open_sources(
    settings: Settings, folder: Path | None, nets: dict[str, Net], notes: list[str], faults: Faults
) -> dict[str, Any]:
    """Add each grid's net to `nets`, and return what a saved case needs of them."""
    sources: dict[str, Any] = {}
    # The case holds the profiles that it uses, so the net's are not kept a second time.
    profiled = {grid.source for _, grid in settings.grids if grid.uses_profiles or grid.is_simbench}
    for name, options in settings.grids:
        if (source := options.source) in sources:
            continue
        with faults.collect(f"grid '{name}': "):
            is_file = source not in nets and not source.startswith(tuple(NAMED_NETS))
            is_given = source in nets
            if not is_given:
                nets[source] = open_net(source, folder, notes)
            if options.is_simbench and FILE in nets[source]:
                sources[source] = ".json", nets[source][FILE]
            elif source in profiled:
                sources[source] = {k: v for k, v in nets[source].items() if k != "profiles"}
            elif is_file:
                path = (folder or Path()) / source
                sources[source] = path.suffix, read_bytes(path)
            else:
                sources[source] = nets[source]
            if is_given:
                sources[source] = copy.deepcopy(sources[source])
    return sources


def _profile_prefixes(settings: Settings) -> dict[str, str]:
    """For each grid that uses its net's profiles, what keeps their names apart from the others'."""
    names = [name for name, grid in settings.grids if grid.uses_profiles]
    return {name: f"{name}." if len(names) > 1 else "" for name in names}


def _all_profiles(
    settings: Settings,
    nets: Mapping[str, Net],
    folder: Path | None,
    frame: Any,
    notes: list[str],
    writing: Writing,
) -> tuple[Settings, Profiles | None, tuple[str, ...]]:
    """The settings with the nets' clock, all profiles, and the names of those that nets use."""
    grids = dict(settings.grids)
    prefixes = _profile_prefixes(settings)
    if not prefixes:
        return settings, _profiles(settings, folder, frame, notes, writing), ()
    time = settings.time or TimeSettings()
    carried = None
    users = []
    for name, prefix in prefixes.items():
        if not grids[name].import_agents:
            raise InputError(
                f"grids.{name}: profiles are for the net's own units, but import_agents is false. "
                "Remove one of the two settings."
            )
        if (net := nets.get(grids[name].source)) is None:
            raise InputError()  # The fault of opening the net says it all.
        if not used_names(net):
            raise InputError(
                f"grids.{name}.profiles is true, but no load or generator of the net names one in "
                "a column 'profile'. Remove the setting."
            )
        users.append((net, prefix))
        if (more := carried_profiles(net, prefix, time.timezone)) is not None:
            carried = more if carried is None else joined(carried, more, time, notes)
    if carried is not None and time.timezone is None:
        time = replace(time, timezone=zone_name(carried))
    settings = replace(settings, time=replace(time, horizon=time.horizon or "day"))
    profiles = _profiles(settings, folder, frame, notes, writing)
    if carried is not None:
        profiles = carried if profiles is None else joined(carried, profiles, time, notes)
    if profiles is None:
        raise InputError(
            f"grids.{next(iter(prefixes))}.profiles is true, but net.profiles holds none that its "
            "elements name. Add them there, or give the case a table of profiles."
        )
    names = []
    for net, prefix in users:
        profiles = with_standby(profiles, net, prefix)
        names += [prefix + name + ending for name in used_names(net) for ending in ("", STANDBY)]
    return settings, profiles, tuple(name for name in names if name in profiles.table)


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
        frame,
        notes,
        date_order=time.date_order,
        timezone=time.timezone,
        stamps=time.stamps,
        hours=time.hours,
        writing=writing,
    )


def _trading_units(name: str, options: GridSettings, imported: Imported) -> list[Unit]:
    """Where a grid hangs from another, that grid takes the place of its ext_grid."""
    grid = imported.grid
    connected = grid.buses.number[connection_buses(name, options, grid)].tolist()
    return [u for u in imported.units if u.kind != "ext_grid" or u.bus not in connected]


def _unit_tables(grid: str, prefix: str, units: list[Unit]) -> dict[str, pd.DataFrame]:
    """The units as rows of a case's tables."""
    schemas = {s.name: s for s in table_schemas() if s.name in ("agents", "assets", "storage")}
    rows: dict[str, list[tuple[dict[str, Any], str]]] = {table: [] for table in schemas}
    housed = set()
    for unit in units:
        name = prefix + unit.name
        origin = f"grid '{grid}', {unit.kind} {unit.element}"
        agent = prefix + (unit.home or unit.name)
        if unit.home not in housed:
            rows["agents"].append(({"agent": agent, "grid": grid, "bus": unit.bus}, origin))
        if unit.home:
            housed.add(unit.home)
        for count, asset in enumerate(unit.assets, start=1):
            label = name if len(unit.assets) == 1 else f"{name}[{count}]"
            rows["assets"].append((asset | {"asset": label, "agent": agent}, origin))
        if unit.store:
            rows["storage"].append(({**unit.store, "asset": name, "agent": agent}, origin))
    return {
        table: schemas[table].frame([row for row, _ in pairs], [origin for _, origin in pairs])
        for table, pairs in rows.items()
        if pairs
    }
