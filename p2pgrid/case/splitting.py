"""Cutting a grid that spans voltage levels into a transmission grid and its distribution grids.

A bus's *level* is the number of thresholds in `split_below_kv` that it lies below. All of level 0
is one part, which keeps the grid's name. Each connected group of buses on a lower level is a
further part, named after its lowest bus number. A transformer belongs to the part below it, whose
root is a copy of the transformer's upper bus.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from p2pgrid.arrays import Ints, components, positions_by, take
from p2pgrid.case.boundaries import connection_buses
from p2pgrid.case.grid import Grid, Lines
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

    # Connections and ties name the listed grids. They must name the part that holds their bus.
    owner = Split(settings, grids, moved).owner
    for name, _ in settings.grids:
        connect = [
            replace(point, grid=owner(point.grid, point.bus)) for point in parts[name].connect
        ]
        parts[name] = replace(parts[name], connect=tuple(connect))
    ties = []
    for tie in settings.ties:
        from_grid = owner(tie.from_grid, tie.from_bus)
        to_grid = owner(tie.to_grid, tie.to_bus)
        ties.append(replace(tie, from_grid=from_grid, to_grid=to_grid))
    return Split(replace(settings, grids=tuple(parts.items()), ties=tuple(ties)), grids, moved)


def _split(
    name: str,
    parts: dict[str, GridSettings],
    grids: dict[str, Grid],
    moved: dict[tuple[str, int], str],
) -> None:
    """Replace the grid `name` by its parts, in all three dictionaries."""
    settings = parts[name]
    whole = grids[name]
    number = whole.buses.number
    lines = whole.lines
    level = _levels(name, whole, settings.split_below_kv)
    connected = connection_buses(name, settings, whole)
    if level[connected].any():
        raise InputError(f"grids.{name}: it connects at a bus below split_below_kv. Lower that.")

    part_of_bus = _part_of_bus(lines, level)
    part_count = part_of_bus.max() + 1
    buses_of = [np.array(buses) for buses in positions_by(part_of_bus, part_count)]
    lower_end = np.where(level[lines.start] > level[lines.end], lines.start, lines.end)
    lines_of = positions_by(part_of_bus[lower_end], part_count)

    listed = whole.buses.listed
    lowest_number = [int(number[buses[listed[buses]]].min()) for buses in buses_of]
    names = [name, *(f"{name}_{bus}" for bus in lowest_number[1:])]
    if clashes := [label for label in names[1:] if label in grids]:
        raise InputError(f"splitting '{name}' makes the grids {listing(clashes)}. Rename yours.")

    from_the_top = sorted(
        range(part_count), key=lambda k: (level[buses_of[k][0]], lowest_number[k])
    )
    for part in from_the_top:
        buses = buses_of[part]
        own_lines = np.array(lines_of[part], dtype=np.int64)
        ends = [lines.start[own_lines], lines.end[own_lines]]
        roots = np.setdiff1d(ends, buses).astype(np.int64)
        grids[names[part]] = grid_part(whole, np.append(roots, buses), own_lines, len(roots))
        if part == 0:
            parts[name] = _top_settings(settings, number[connected].tolist())
        else:
            moved |= {(name, bus): names[part] for bus in number[buses].tolist()}
            connect = [
                Connection(names[part_of_bus[root]], int(number[root]), int(number[root]))
                for root in roots
            ]
            parts[names[part]] = _lower_settings(settings, connect)


def _part_of_bus(lines: Lines, level: Ints) -> Ints:
    """Parts are numbered from 0, which is the whole top level even if that is not connected."""
    within_level = level[lines.start] == level[lines.end]
    group = components(lines.start[within_level], lines.end[within_level], len(level))
    _, part = np.unique(np.where(level == 0, -1, group), return_inverse=True)
    return part


def _top_settings(whole: GridSettings, connection_numbers: list[int]) -> GridSettings:
    """The top part keeps the connections of the whole, each at the bus that it had there."""
    points = zip(whole.connect, connection_numbers, strict=True)
    connect = tuple(replace(point, at=bus) for point, bus in points)
    model = whole.model or (None if whole.connect else "ptdf")
    return replace(whole, model=model, connect=connect)


def _lower_settings(whole: GridSettings, connect: list[Connection]) -> GridSettings:
    return replace(
        whole,
        model=whole.distribution_model or "linear_ac",
        policy=whole.distribution_policy or whole.policy,
        connect=tuple(connect),
    )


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
    without_source = np.setdiff1d(island, island[list(source_vm)])
    for label in without_source:
        first_bus = int(np.argmax(island == label))
        source_vm[first_bus] = 1.0
    is_root = np.arange(len(buses)) < roots
    return Grid(
        buses=take(whole.buses, buses).as_copies(is_root),
        lines=part_lines,
        sources=np.array(list(source_vm), dtype=np.int64),
        source_vm=np.array(list(source_vm.values())),
    )
