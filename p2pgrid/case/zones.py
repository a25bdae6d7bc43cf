"""Zones: the smallest groups of grids whose flows must be worked out together.

Grids that lie on a common loop form one zone; most zones are one grid. Single boundaries join
the zones into trees, so all power from beyond such a boundary enters a zone at one bus.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from p2pgrid.arrays import Frozen, Ints, components, positions_by, stack
from p2pgrid.case.boundaries import Boundary
from p2pgrid.case.grid import Grid, Lines


@dataclass(frozen=True, eq=False)
class Zone(Frozen):
    grid: Grid  # The members' grids as one. Its last lines stand for the boundaries among them.
    buses: Ints  # The positions of its buses among all the system's.
    lines: Ints  # The positions of its real lines among all the system's.
    gate: int  # The bus through which the zones above are reached.
    below: tuple[tuple[int, Ints], ...]  # Pairs of a bus and the system's buses that hang from it.

    def entry(self, bus_count: int) -> Ints:
        """For each of the system's buses, where its power enters or leaves this zone."""
        entry = np.full(bus_count, self.gate)
        entry[self.buses] = np.arange(len(self.buses))
        for bus, hanging in self.below:
            entry[hanging] = bus
        return entry


def mark_loops(boundaries: Sequence[Boundary]) -> list[Boundary]:
    """Set `ties_angles` on each boundary that lies on a loop of grids."""
    pairs = [frozenset((boundary.upper, boundary.lower)) for boundary in boundaries]
    count = Counter(pairs)
    # Two boundaries between the same two grids are a loop already.
    bridges = {pair for pair in _bridges(list(count)) if count[pair] == 1}
    return [
        replace(boundary, ties_angles=pair not in bridges)
        for boundary, pair in zip(boundaries, pairs, strict=True)
    ]


def _bridges(pairs: list[frozenset[int]]) -> list[frozenset[int]]:
    """The pairs of grids that lie on no loop. Trees are spared the import of networkx."""
    first, second = np.array([sorted(pair) for pair in pairs], dtype=np.int64).reshape(-1, 2).T
    size = int(second.max(initial=0)) + 1
    component_count = components(first, second, size).max() + 1
    is_forest = len(pairs) == size - component_count
    if is_forest:
        return pairs
    import networkx

    return [frozenset(pair) for pair in networkx.bridges(networkx.Graph(map(tuple, pairs)))]


class _Neighbour(NamedTuple):
    """A zone that a single boundary joins to this one. Buses count within their own zones."""

    own_bus: int
    zone: int
    its_bus: int


def make_zones(grids: Sequence[Grid], boundaries: Sequence[Boundary], rank: Ints) -> list[Zone]:
    """`rank` lists the grids with the top ones first."""
    first_bus = np.cumsum([0, *(len(grid.buses) for grid in grids)])
    first_line = np.cumsum([0, *(len(grid.lines) for grid in grids)])
    on_loops = [boundary for boundary in boundaries if boundary.ties_angles]
    pairs = np.array([(b.upper, b.lower) for b in on_loops], dtype=np.int64).reshape(-1, 2)
    zone_of = components(pairs[:, 0], pairs[:, 1], len(grids))
    # For each zone, its grids in the order of `rank`.
    members = [rank[group].tolist() for group in positions_by(zone_of[rank], zone_of.max() + 1)]
    # Where each grid's buses begin within its zone.
    offset = np.zeros(len(grids), dtype=np.int64)
    for group in members:
        offset[group] = np.cumsum([0, *(len(grids[member].buses) for member in group[:-1])])

    neighbours: list[list[_Neighbour]] = [[] for _ in members]
    for boundary in boundaries:
        if not boundary.ties_angles:
            upper_zone = zone_of[boundary.upper]
            lower_zone = zone_of[boundary.lower]
            upper_bus = offset[boundary.upper] + boundary.upper_bus
            lower_bus = offset[boundary.lower] + boundary.lower_bus
            neighbours[upper_zone].append(_Neighbour(upper_bus, lower_zone, lower_bus))
            neighbours[lower_zone].append(_Neighbour(lower_bus, upper_zone, upper_bus))

    zones: dict[int, Zone] = {}

    def visit(index: int, parent: int | None, gate: int | None) -> Ints:
        """Make this zone and those below it, and return all their buses."""
        group = members[index]
        inner = [boundary for boundary in on_loops if zone_of[boundary.upper] == index]
        grid = _merged(grids, group, inner, offset)
        below = []
        for neighbour in neighbours[index]:
            if neighbour.zone != parent:
                hanging = visit(neighbour.zone, parent=index, gate=neighbour.its_bus)
                below.append((int(neighbour.own_bus), hanging))
        zones[index] = Zone(
            grid=grid,
            buses=np.concatenate([np.arange(first_bus[m], first_bus[m + 1]) for m in group]),
            lines=np.concatenate([np.arange(first_line[m], first_line[m + 1]) for m in group]),
            gate=grid.root if gate is None else int(gate),
            below=tuple(below),
        )
        return np.concatenate([zones[index].buses, *(buses for _, buses in below)])

    # Each tree of zones is walked from its top.
    for index in zone_of[rank].tolist():
        if index not in zones:
            visit(index, parent=None, gate=None)
    return [zones[index] for index in range(len(members))]


def _merged(grids: Sequence[Grid], members: list[int], inner: list[Boundary], offset: Ints) -> Grid:
    """The members as one grid, with a switch for each boundary among them."""
    if len(members) == 1:
        return grids[members[0]]
    placed = [(grids[member], offset[member]) for member in members]
    upper = [offset[b.upper] + b.upper_bus for b in inner]
    lower = [offset[b.lower] + b.lower_bus for b in inner]
    switches = Lines.of("switch", range(len(inner)), upper, lower)
    lines = [grid.lines.moved(start + np.arange(len(grid.buses))) for grid, start in placed]
    return Grid(
        buses=stack([grid.buses for grid, _ in placed]),
        lines=stack([*lines, switches]),
        sources=np.concatenate([grid.sources + start for grid, start in placed]),
        source_vm=np.concatenate([grid.source_vm for grid, _ in placed]),
    )
