"""From a pandapower net to a grid and the units on it."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.grid import Buses, Grid
from p2pgrid.case.splitting import grid_part
from p2pgrid.errors import Faults, InputError, listing
from p2pgrid.io.grids.branches import Branches, BranchReader, check_buses_exist
from p2pgrid.io.grids.net import Net, flags, numbers, table
from p2pgrid.io.grids.options import option_notes
from p2pgrid.io.grids.units import STORAGE_NOTE, Unit, live_units, read_units, shunt_scale

UNSUPPORTED = (
    "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "source_dc", "load_dc",
)  # fmt: skip
# The tables of constant admittances, with their columns of power at 1 pu.
SHUNT_COLUMNS = (
    ("shunt", "p_mw", "q_mvar"),
    ("ward", "pz_mw", "qz_mvar"),
    ("xward", "pz_mw", "qz_mvar"),
)


@dataclass(frozen=True)
class Imported:
    grid: Grid
    units: list[Unit]
    notes: list[str]
    bare_grid: Grid  # The grid as it loads without units, which leaves no island out.


def import_net(
    net: Net, *, with_units: bool, price: Any = None, with_profiles: bool = False
) -> Imported:
    """The net's grid and units. `price` is for an ext_grid that has no cost."""
    buses = _live_buses(net)
    faults = Faults()
    notes = []
    for kind in UNSUPPORTED:
        rows = table(net, kind)
        for element in rows.index[flags(rows, "in_service", True)]:
            faults.add(f"{kind} {element} is not supported. Remove it, or take it out of service.")
    if len(buses) < len(table(net, "bus")):
        notes.append(f"{len(table(net, 'bus')) - len(buses)} out-of-service buses are left out.")
    if not table(net, "controller").empty:
        notes.append("Controllers are not run; taps and set-points stay as saved.")
    if _has_profiles(net) and not with_profiles:
        notes.append(
            "net.profiles is not read, so units keep their saved p_mw. To clear over time, set "
            "the grid's profiles = true, or give the case a profiles table."
        )
    notes += option_notes(net)
    units: list[Unit] = []
    with faults.collect():
        units = read_units(net, buses, price, notes) if with_units else []
    with faults.collect():
        branches = BranchReader(net, buses).read()
        notes += branches.notes
        sources = _sources(net, buses)
        positions = np.array(list(sources), np.int64)
        voltages = np.array(list(sources.values()))
        grid = Grid(_bus_arrays(net, buses, branches), branches.lines, positions, voltages)
    faults.raise_any()
    if with_profiles and STORAGE_NOTE in notes:
        notes.remove(STORAGE_NOTE)
    bare = _settle_islands(grid, None, [] if with_units else notes)
    grid = _settle_islands(grid, units, notes) if with_units else bare
    if len(grid.buses) == len(bare.buses) and np.array_equal(grid.sources, bare.sources):
        bare = grid
    return Imported(grid, [u for u in units if u.bus in grid.buses.position], notes, bare)


def _has_profiles(net: Net) -> bool:
    profiles = net.get("profiles")
    return isinstance(profiles, dict | pd.DataFrame) and len(profiles) > 0


def _live_buses(net: Net) -> pd.DataFrame:
    buses = table(net, "bus")
    if buses.index.has_duplicates or (len(buses) and buses.index.dtype.kind not in "iu"):
        raise InputError("the bus table's index must be whole numbers, each used once.")
    buses = buses[flags(buses, "in_service", True)]
    if buses.empty:
        raise InputError("the grid has no bus in service.")
    if len(unrated := buses.index[~(numbers(buses, "vn_kv") > 0)]):
        raise InputError(f"buses {listing(unrated)} have no positive vn_kv. Give them one.")
    return buses


def _sources(net: Net, buses: pd.DataFrame) -> dict[int, float]:
    """The positions of the buses that hold their voltage, with that voltage."""
    sources: dict[int, float] = {}
    for kind in ("ext_grid", "gen"):
        check_buses_exist(net, kind, ("bus",))
        rows = table(net, kind)
        rows = rows[flags(rows, "in_service", True) & flags(rows, "slack", kind == "ext_grid")]
        positions = buses.index.get_indexer(numbers(rows, "bus"))
        for position, voltage in zip(positions, numbers(rows, "vm_pu", 1), strict=True):
            if position >= 0:
                sources.setdefault(int(position), float(voltage))
    return sources


def _bus_arrays(net: Net, buses: pd.DataFrame, branches: Branches) -> Buses:
    susceptance = branches.susceptance.copy()
    load_conductance = np.zeros(len(branches.susceptance))
    for kind, active, reactive in SHUNT_COLUMNS:
        rows = live_units(net, kind, buses)
        if rows.empty:
            continue
        if len(tabled := rows.index[flags(rows, "step_dependency_table", False)]):
            raise InputError(f"shunt {listing(tabled)} uses a step table. Set q_mvar instead.")
        scale = shunt_scale(rows, buses) if kind == "shunt" else 1
        positions = buses.index.get_indexer(rows.bus)
        np.add.at(susceptance, positions, -numbers(rows, reactive, 0) * scale)
        np.add.at(load_conductance, positions, numbers(rows, active, 0) * scale)

    stars = branches.star_points
    # A star point takes its voltage base and its coordinates from one of the listed buses.
    base_bus = np.append(np.arange(len(buses)), stars)
    listed = np.arange(len(base_bus)) < len(buses)
    min_vm, max_vm = _voltage_band(net, buses)
    is_controllable = np.ones(len(base_bus), dtype=bool)
    source_q = np.zeros((2, len(base_bus)))
    rows = live_units(net, "ext_grid", buses)
    if len(rows):
        positions = buses.index.get_indexer(rows.bus)
        is_controllable[positions[~flags(rows, "controllable", False)]] = False
        np.add.at(source_q[0], positions, numbers(rows, "min_q_mvar", -np.inf))
        np.add.at(source_q[1], positions, numbers(rows, "max_q_mvar", np.inf))
    return Buses(
        number=np.append(buses.index.to_numpy(dtype=np.int64), -1 - np.arange(len(stars))),
        min_vm=np.where(listed, min_vm[base_bus], -np.inf),
        max_vm=np.where(listed, max_vm[base_bus], np.inf),
        susceptance=susceptance,
        stub_conductance=branches.stubs.real.copy(),
        stub_susceptance=branches.stubs.imag.copy(),
        load_conductance=load_conductance,
        voltage_kv=numbers(buses, "vn_kv")[base_bus],
        coordinates=_coordinates(buses)[base_bus],
        is_controllable=is_controllable,
        source_q_min=source_q[0],
        source_q_max=source_q[1],
        tariff_zone=_zones(buses)[base_bus],
        listed=listed,
    )


def _voltage_band(net: Net, buses: pd.DataFrame) -> tuple[Floats, Floats]:
    """Each bus's limits, narrowed by those of the gens in service there."""
    low = numbers(buses, "min_vm_pu", -np.inf)
    high = numbers(buses, "max_vm_pu", np.inf)
    gens = live_units(net, "gen", buses)
    positions = buses.index.get_indexer(numbers(gens, "bus"))
    gen_low = numbers(gens, "min_vm_pu")
    gen_high = numbers(gens, "max_vm_pu")
    # pandapower fills in 0 and 2 pu for a gen without limits.
    np.maximum.at(low, positions, np.where(gen_low > 0, gen_low, -np.inf))
    np.minimum.at(high, positions, np.where(gen_high < 2, gen_high, np.inf))
    return low, high


def _zones(buses: pd.DataFrame) -> np.ndarray:
    """Buses without a zone form one."""
    zones = buses.get("zone", pd.Series("", buses.index))
    return pd.factorize(zones.astype(str).where(zones.notna(), ""))[0]


def _coordinates(buses: pd.DataFrame) -> Floats:
    coordinates = np.full((len(buses), 2), np.nan)
    for row, point in enumerate(buses.get("geo", ())):
        try:
            point = json.loads(point) if isinstance(point, str) else point
            coordinates[row] = point["coordinates"][:2]
        except (TypeError, ValueError, KeyError):
            continue  # only drawings need them
    return coordinates


def _settle_islands(grid: Grid, units: list[Unit] | None, notes: list[str]) -> Grid:
    """Give each island without a source a root, or leave it out.

    Without `units` the agents are listed elsewhere, so every island is kept.
    """
    sources = grid.sources.tolist()
    faults = Faults()
    keep = np.ones(len(grid.buses), dtype=bool)
    on_island: dict[int, list[Unit]] = {}
    for unit in units or ():
        on_island.setdefault(grid.island[grid.buses.position[unit.bus]], []).append(unit)
    for island in np.setdiff1d(grid.island, grid.island[grid.sources]):
        members = np.flatnonzero(grid.island == island)
        present = on_island.get(island, [])
        suppliers = [unit for unit in present if unit.can_follow_load]
        if units is None or suppliers:
            root = grid.buses.position[suppliers[0].bus] if suppliers else int(members[0])
            sources.append(root)
            notes.append(
                f"Bus {grid.buses.number[root]} is the root of an island with no ext_grid."
            )
        else:
            keep[members] = False
            for unit in present:
                if unit.must_consume:
                    faults.add(
                        f"{unit.kind} {unit.element} at bus {unit.bus} is cut off from all supply. "
                        "Connect it, or take it out of service."
                    )
    faults.raise_any()
    if not sources:
        raise InputError("the grid has no ext_grid or generator in service. Add one.")
    voltages = np.append(grid.source_vm, np.ones(len(sources) - len(grid.sources)))
    grid = Grid(grid.buses, grid.lines, np.array(sources, dtype=np.int64), voltages)
    if not keep.all():
        dead = grid.buses.number[~keep & grid.buses.listed].tolist()
        notes.append(f"No supply reaches buses {listing(dead)}; they and their units are left out.")
        inside = keep[grid.lines.start] & keep[grid.lines.end]
        grid = grid_part(grid, np.flatnonzero(keep), np.flatnonzero(inside))
    if len(grid.sources) > grid.island.max() + 1:
        notes.append("Connected ext_grids trade what the market chooses; their angles are free.")
    if grid.island.any():
        notes.append(f"The grid has {grid.island.max() + 1} islands.")
    return grid
