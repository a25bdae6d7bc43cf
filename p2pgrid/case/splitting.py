"""Cutting a grid that spans voltage levels into a transmission grid and its distribution grids."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from p2pgrid.arrays import Ints, components, positions_by, take
from p2pgrid.case.boundaries import connection_buses
from p2pgrid.case.grid import Grid
from p2pgrid.case.settings import Connection, GridSettings, Settings
from p2pgrid.errors import InputError, listing


@dataclass(frozen=True)
class Split:
    """The case as if each part had been listed by itself."""

    settings: Settings
    grids: Mapping[str, Grid]
    moved: Mapping[tuple[str, int], str]  # The part that now holds a listed grid's bus.

    def owner(self, grid: str, bus: int) -> str:
        return self.moved.get((grid, bus), grid)


def split_grids(settings: Settings, loaded: Mapping[str, Grid]) -> Split:
    if not any(grid.split_below_kv for _, grid in settings.grids):
        return Split(settings, loaded, {})
    parts: dict[str, GridSettings] = {}
    grids = dict(loaded)
    moved: dict[tuple[str, int], str] = {}
    for name, grid in settings.grids:
        parts[name] = grid
        if grid.split_below_kv:
            _split(name, parts, grids, moved)

    # Connections and ties name the listed grids, and must now name the parts.
    owner = Split(settings, grids, moved).owner
    for name, _ in settings.grids:
        points = (replace(p, grid=owner(p.grid, p.bus)) for p in parts[name].connect)
        parts[name] = replace(parts[name], connect=tuple(points))
    ties = tuple(
        replace(t, from_grid=owner(t.from_grid, t.from_bus), to_grid=owner(t.to_grid, t.to_bus))
        for t in settings.ties
    )
    return Split(replace(settings, grids=tuple(parts.items()), ties=ties), grids, moved)


def _split(
    name: str,
    parts: dict[str, GridSettings],
    grids: dict[str, Grid],
    moved: dict[tuple[str, int], str],
) -> None:
    """A transformer belongs to the grid below it, whose root is a copy of its upper bus."""
    settings = parts[name]
    whole = grids[name]
    number = whole.buses.number
    lines = whole.lines
    level = _levels(name, whole, settings.split_below_kv)
    connected = connection_buses(name, settings, whole)
    if level[connected].any():
        raise InputError(f"grids.{name}: it connects at a bus below split_below_kv. Lower that.")
    within = level[lines.start] == level[lines.end]
    group = components(lines.start[within], lines.end[within], len(level))
    group = np.unique(np.where(level == 0, -1, group), return_inverse=True)[1]
    lower_end = np.where(level[lines.start] > level[lines.end], lines.start, lines.end)
    buses_of = [np.array(buses) for buses in positions_by(group, group.max() + 1)]
    lines_of = positions_by(group[lower_end], len(buses_of))
    first = [int(number[buses[whole.buses.listed[buses]]].min()) for buses in buses_of]
    names = [name, *(f"{name}_{bus}" for bus in first[1:])]
    if clashes := [label for label in names[1:] if label in grids]:
        raise InputError(f"splitting '{name}' makes the grids {listing(clashes)}. Rename yours.")

    for part in sorted(range(len(names)), key=lambda k: (level[buses_of[k][0]], first[k])):
        buses = buses_of[part]
        inside = np.array(lines_of[part], dtype=np.int64)
        above = np.setdiff1d([lines.start[inside], lines.end[inside]], buses).astype(np.int64)
        grids[names[part]] = grid_part(whole, np.append(above, buses), inside, len(above))
        if part == 0:  # The top level keeps the name and the connections of the whole.
            ends = zip(settings.connect, number[connected].tolist(), strict=True)
            points = (replace(point, at=bus) for point, bus in ends)
            model = settings.model or (None if settings.connect else "ptdf")
            parts[name] = replace(settings, model=model, connect=tuple(points))
            continue
        moved |= {(name, bus): names[part] for bus in number[buses].tolist()}
        connect = tuple(Connection(names[group[b]], int(number[b]), int(number[b])) for b in above)
        model = settings.distribution_model or "linear_ac"
        policy = settings.distribution_policy or settings.policy
        parts[names[part]] = replace(settings, model=model, policy=policy, connect=connect)


def _levels(name: str, grid: Grid, thresholds: tuple[float, ...]) -> Ints:
    """For each bus, how many of the thresholds it lies below."""
    buses = grid.buses
    lines = grid.lines
    level = (buses.voltage_kv[:, None] < thresholds).sum(axis=1)
    if level[buses.listed].all() or not level.any():
        voltages = listing(f"{kv:g}" for kv in np.unique(buses.voltage_kv)).replace("'", "")
        raise InputError(
            f"grids.{name}.split_below_kv leaves nothing on one side: the buses are at {voltages} "
            "kV. Choose a voltage above the lowest, and no more than the highest."
        )
    # A star point goes with the highest of its windings that lies below the top one.
    for star in np.flatnonzero(~buses.listed):
        windings = np.append(lines.end[lines.start == star], lines.start[lines.end == star])
        around = np.unique(level[windings])
        level[star] = around[min(1, len(around) - 1)]
    return level


def grid_part(whole: Grid, buses: Ints, lines: Ints, roots: int = 0) -> Grid:
    """The grid on some of the buses and lines, with a source on each of its islands.

    It hangs from its first `roots` buses, which hold 1 pu unless they are sources already.
    """
    position = np.full(len(whole.buses), -1)
    position[buses] = np.arange(len(buses))
    source_vm = dict.fromkeys(range(roots), 1.0)
    for bus, voltage in zip(position[whole.sources].tolist(), whole.source_vm, strict=True):
        if bus >= 0:
            source_vm[bus] = voltage
    part_lines = take(whole.lines, lines).moved(position)
    island = components(part_lines.start, part_lines.end, len(buses))
    for label in np.setdiff1d(island, island[list(source_vm)]):
        source_vm[int(np.argmax(island == label))] = 1.0
    sources = np.array(list(source_vm), dtype=np.int64)
    return Grid(
        take(whole.buses, buses).as_copies(np.arange(len(buses)) < roots),
        part_lines,
        sources,
        np.array(list(source_vm.values())),
    )
