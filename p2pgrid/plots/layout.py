"""Where to draw a grid's buses."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, depth_first_order, shortest_path

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.grid import Grid
from p2pgrid.case.system import System

# Above this many buses, distances are taken from some pivots only.
FEW_BUSES = 400
PIVOTS = 60


def _graph(grid: Grid, weight: Floats | None = None) -> sparse.csr_array:
    weight = np.ones(len(grid.lines)) if weight is None else weight
    size = len(grid.buses)
    return sparse.csr_array((weight, (grid.lines.start, grid.lines.end)), shape=(size, size))


def tree(grid: Grid) -> tuple[Ints, Ints]:
    """The buses in an order in which each follows its parent, and each one's parent (or itself)."""
    order = []
    parent = np.arange(len(grid.buses))
    for root in grid.references(grid.island):
        nodes, before = breadth_first_order(_graph(grid), root, directed=False)
        order += nodes.tolist()
        parent[nodes[1:]] = before[nodes[1:]]
    return np.array(order), parent


def bus_positions(grid: Grid) -> Floats:
    """The grid's own coordinates if every bus has some; else a layout of its graph."""
    coordinates = grid.buses.coordinates
    if np.isfinite(coordinates).all() and np.ptp(coordinates, axis=0).any():
        return _with_sources_at_their_transformers(grid, coordinates)
    if grid.is_radial:
        depth, across = _tree_layout(grid)
        return np.column_stack([depth, across * max(depth.max(), 1) * 0.6])
    return _by_distance(grid)


def _with_sources_at_their_transformers(grid: Grid, coordinates: Floats) -> Floats:
    """A source behind a transformer may have its place on the map of the level above, as in
    SimBench, or the very place of the other side. It is drawn just outside that side instead.
    """
    places = coordinates.copy()
    lines = grid.lines
    step = 0.08 * np.ptp(coordinates, axis=0).max()
    for source in grid.sources:
        own = np.flatnonzero((lines.start == source) | (lines.end == source))
        if len(own) and all(lines.kind[line] == "trafo" for line in own):
            other_side = coordinates[lines.start[own] + lines.end[own] - source].mean(axis=0)
            outward = other_side - coordinates.mean(axis=0)
            heading = np.arctan2(outward[1], outward[0])
            places[source] = other_side + step * np.array([np.cos(heading), np.sin(heading)])
    return places


def _tree_layout(grid: Grid) -> tuple[Floats, Floats]:
    """Each bus's depth, and a place from 0 to 1 across the tree at which no branches cross."""
    order, parent = tree(grid)
    depth = np.zeros(len(parent))
    across = np.zeros(len(parent))
    size = len(parent)
    for bus in order:
        depth[bus] = depth[parent[bus]] + (parent[bus] != bus)
    branches = sparse.csr_array((np.ones(size), (parent, np.arange(size))), shape=(size, size))
    roots = order[depth[order] == 0]
    walk = np.concatenate([depth_first_order(branches, root)[0] for root in roots])
    leaves = walk[~np.isin(walk, parent[parent != np.arange(size)])]
    # Leaves are spaced evenly, and every other bus sits at the mean of the leaves below it.
    leaves_below = np.zeros(size)
    across[leaves] = (np.arange(len(leaves)) + 0.5) / len(leaves)
    leaves_below[leaves] = 1
    for bus in order[::-1]:
        if parent[bus] != bus:
            across[parent[bus]] += across[bus]
            leaves_below[parent[bus]] += leaves_below[bus]
    return depth, across / leaves_below


def _by_distance(grid: Grid) -> Floats:
    """Places whose distances are as near as may be to the number of lines between the buses."""
    size = len(grid.buses)
    pivots = np.arange(size) if size <= FEW_BUSES else np.linspace(0, size - 1, PIVOTS).astype(int)
    hops = shortest_path(_graph(grid), directed=False, unweighted=True, indices=pivots)
    hops = np.where(np.isfinite(hops), hops, hops[np.isfinite(hops)].max() + 2)
    # Classical multidimensional scaling gives a first layout.
    squares = hops**2 - (hops**2).mean(axis=0)
    _, strength, axes = np.linalg.svd(squares - squares.mean(axis=1)[:, None], full_matrices=False)
    places = axes[:2].T * np.sqrt(strength[:2])
    if size > FEW_BUSES:
        return places
    places += np.random.default_rng(0).normal(0, 0.05, places.shape)
    weight = np.divide(1, hops**2, out=np.zeros(hops.shape), where=hops > 0)
    # Stress majorisation then moves each bus towards where the others would have it.
    for _ in range(150):
        apart = places[:, None] - places
        stretch = hops / np.maximum(np.hypot(apart[..., 0], apart[..., 1]), 1e-9)
        pull = weight @ places + np.einsum("ij,ijk->ik", weight * stretch, apart)
        places = (places + pull / weight.sum(axis=1)[:, None]) / 2
    return places


def system_positions(system: System) -> Floats:
    """The top grids side by side, and each other one fanned out from the bus that it hangs from."""
    places = np.full((len(system.buses), 2), np.nan)
    left_edge = 0.0
    hangs_from: dict[int, tuple[int, int]] = {}
    for boundary, upper in zip(system.boundaries, system.boundary_buses[0], strict=True):
        if system.operators[boundary.upper].grid.buses.listed[boundary.upper_bus]:  # not a tie
            hangs_from.setdefault(boundary.lower, (int(upper), boundary.lower_bus))
    fan_radius: dict[int, float] = {}
    for index, operator in enumerate(system.operators):
        if index not in hangs_from:
            local = bus_positions(operator.grid)
            local = (local - local.min(axis=0)) / (np.ptp(local, axis=0).max() or 1)
            places[operator.buses] = local + np.array([left_edge, 0])
            fan_radius[index] = float(np.clip(1.2 / np.sqrt(len(operator.grid.buses)), 0.16, 1))
            left_edge += 1.3
    centre = np.nanmean(places, axis=0)
    fans_at_bus = dict[int, int]()
    while waiting := [
        k
        for k, (bus, _) in hangs_from.items()
        if k not in fan_radius and np.isfinite(places[bus, 0])
    ]:
        for index in waiting:
            operator = system.operators[index]
            (bus, _) = hangs_from[index]
            depth, across = _tree_layout(operator.grid)
            length = fan_radius[system.operator_of_bus[bus]]
            outward = places[bus] - centre
            fans_at_bus[bus] = fans_at_bus.get(bus, -1) + 1
            # Fans at one bus are turned by the golden angle, so that no two lie on each other.
            heading = np.arctan2(outward[1], outward[0]) + 2.4 * fans_at_bus[bus]
            angle = heading + 1.3 * (across - 0.5)
            radius = length * (0.15 + depth / max(depth.max(), 1))
            direction = np.column_stack([np.cos(angle), np.sin(angle)])
            places[operator.buses] = places[bus] + radius[:, None] * direction
            fan_radius[index] = length / 2
    return places
