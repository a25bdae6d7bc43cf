"""Cutting a grid that spans voltage levels into a transmission grid and its distribution grids."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from p2pgrid.arrays import Ints, Mask, components, positions_by, take
from p2pgrid.case.boundaries import connection_buses
from p2pgrid.case.grid import Grid
from p2pgrid.case.settings import Connection, GridSettings, Settings
from p2pgrid.errors import InputError, listing


@dataclass(frozen=True)
class Split:
    """The case as if each part had been listed by itself."""

    settings: Settings
    grids: Mapping[str, Grid]
    moved: Mapping[tuple[str, int], str]  # the part that holds a bus of a listed grid

    def owner(self, grid: str, bus: int) -> str:
        return self.moved.get((grid, bus), grid)


def split_grids(settings: Settings, loaded: Mapping[str, Grid]) -> Split:
    if not any(own.split_below_kv for _, own in settings.grids):
        return Split(settings, loaded, {})
    parts: dict[str, GridSettings] = {}
    grids = dict(loaded)
    moved: dict[tuple[str, int], str] = {}
    for name, own in settings.grids:
        parts[name] = own
        if own.split_below_kv:
            _split(name, parts, grids, moved)

    def owner(grid: str, bus: int) -> str:
        return moved.get((grid, bus), grid)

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
    own, whole = parts[name], grids[name]
    number, lines = whole.buses.number, whole.lines
    level = _levels(name, whole, own.split_below_kv)
    hung = connection_buses(name, own, whole)
    if level[hung].any():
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
        buses, inside = buses_of[part], np.array(lines_of[part], dtype=np.int64)
        above = np.setdiff1d([lines.start[inside], lines.end[inside]], buses).astype(np.int64)
        grids[names[part]] = _part(whole, np.append(above, buses), inside, len(above))
        if not part:
            points = (replace(p, at=int(number[b])) for p, b in zip(own.connect, hung, strict=True))
            model = own.model or (None if own.connect else "ptdf")
            parts[name] = replace(own, model=model, connect=tuple(points))
            continue
        moved |= {(name, bus): names[part] for bus in number[buses].tolist()}
        parts[names[part]] = replace(
            own,
            model=own.distribution_model or "linear_ac",
            policy=own.distribution_policy or own.policy,
            connect=tuple(
                Connection(names[group[b]], int(number[b]), int(number[b])) for b in above
            ),
        )


def _levels(name: str, grid: Grid, thresholds: tuple[float, ...]) -> Ints:
    """For each bus, how many of the thresholds it lies below."""
    buses, lines = grid.buses, grid.lines
    level = (buses.voltage_kv[:, None] < thresholds).sum(axis=1)
    if level[buses.listed].all() or not level.any():
        voltages = listing(f"{kv:g}" for kv in np.unique(buses.voltage_kv)).replace("'", "")
        raise InputError(
            f"grids.{name}.split_below_kv leaves nothing on one side: the buses are at {voltages} "
            "kV. Choose a voltage above the lowest, and no more than the highest."
        )
    # A star point goes with the highest of its windings that lies below the top one.
    for star in np.flatnonzero(~buses.listed):
        around = np.unique(
            level[np.append(lines.end[lines.start == star], lines.start[lines.end == star])]
        )
        level[star] = around[min(1, len(around) - 1)]
    return level


def _part(whole: Grid, buses: Ints, lines: Ints, roots: int) -> Grid:
    """The first `roots` buses are where it hangs; they hold 1 pu unless they are sources."""
    position = np.full(len(whole.buses), -1)
    position[buses] = np.arange(len(buses))
    held = dict.fromkeys(range(roots), 1.0)
    is_inside: Mask = position[whole.sources] >= 0
    held |= zip(
        position[whole.sources[is_inside]].tolist(), whole.source_vm[is_inside], strict=True
    )
    own = take(whole.lines, lines).moved(position)
    island = components(own.start, own.end, len(buses))
    for label in np.setdiff1d(island, island[list(held)]):
        held[int(np.argmax(island == label))] = 1.0
    return Grid(
        take(whole.buses, buses),
        own,
        np.array(list(held), dtype=np.int64),
        np.array(list(held.values())),
    )
