"""Where operators meet: a feeder's connection points, and ties between transmission grids."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from p2pgrid.arrays import stack, take
from p2pgrid.case.grid import Grid, Lines
from p2pgrid.case.schema import no_such_bus
from p2pgrid.case.settings import GridSettings, Settings, Tie
from p2pgrid.errors import Faults, InputError, listing, suggest


@dataclass(frozen=True)
class Boundary:
    """One point that two grids share. The exchange is positive from `upper` to `lower`."""

    name: str
    upper: int  # The position of the upper grid's operator.
    upper_bus: int  # The position of the shared bus in that grid.
    lower: int  # The same two for the lower grid.
    lower_bus: int
    ties_angles: bool = False  # True on a loop, where the angles decide how power splits
    is_tie: bool = False  # True between transmission grids, and False where a feeder hangs
    # Whether its two buses are one in fact. A feeder's root is otherwise behind a tap changer.
    is_wired: bool = False
    # Under full AC, the operators agree on more than active power.
    passes_reactive: bool = False
    ties_voltages: bool = False


def connection_buses(name: str, settings: GridSettings, grid: Grid) -> list[int]:
    """The grid's own bus for each of its connections: by default its sources, in order."""
    numbers = grid.buses.number[grid.sources].tolist()
    named = [point.at for point in settings.connect]
    unnamed = iter([number for number in numbers if number not in named])
    chosen = [next(unnamed, None) if at is None else at for at in named]
    if len(set(chosen)) < len(chosen) or not set(chosen) <= set(numbers):
        raise InputError(
            f"grids.{name}.connect: each connection needs an ext_grid bus of its own, and this "
            f"grid's are {listing(numbers)}. Correct `at`, or add an ext_grid."
        )
    return [int(grid.sources[numbers.index(number)]) for number in chosen]


def make_boundaries(
    settings: Settings, loaded: Mapping[str, Grid], parts: Collection[str]
) -> tuple[dict[str, Grid], list[Boundary]]:
    """The boundaries, and the grids with each tie added to the one that owns it.

    `parts` are the grids that were split off another.
    """
    grids = {name: loaded[name] for name, _ in settings.grids}
    order = {name: index for index, name in enumerate(grids)}
    faults = Faults()
    boundaries = []
    for name, grid_settings in settings.grids:
        with faults.collect():
            own_buses = connection_buses(name, grid_settings, grids[name])
            points = zip(grid_settings.connect, own_buses, strict=True)
            for count, (point, own_bus) in enumerate(points, start=1):
                upper_bus = _find_bus(f"grids.{name}.connect", grids, point.grid, point.bus)
                boundary = Boundary(
                    name=name if len(own_buses) == 1 else f"{name}[{count}]",
                    upper=order[point.grid],
                    upper_bus=upper_bus,
                    lower=order[name],
                    lower_bus=own_bus,
                    is_wired=name in parts,
                )
                boundaries.append(boundary)
    for count, tie in enumerate(settings.ties, start=1):
        with faults.collect():
            key = f"ties[{count}]"
            near = _find_bus(key, grids, tie.from_grid, tie.from_bus)
            far = _find_bus(key, grids, tie.to_grid, tie.to_bus)
            owner = _with_tie(key, count, tie, grids[tie.from_grid], near, grids[tie.to_grid], far)
            grids[tie.from_grid] = owner
            boundary = Boundary(
                name=key,
                upper=order[tie.from_grid],
                upper_bus=len(owner.buses) - 1,  # the copy of the far bus, where the tie ends
                lower=order[tie.to_grid],
                lower_bus=far,
                is_tie=True,
                is_wired=True,
            )
            boundaries.append(boundary)
    faults.raise_any()
    _check_no_loop(settings)
    return grids, boundaries


def _find_bus(key: str, grids: Mapping[str, Grid], grid: str, bus: int) -> int:
    """The position of the bus with this number. `key` is the setting that names it."""
    if grid not in grids:
        raise InputError(f"{key}: there is no grid '{grid}'. {suggest(grid, grids)}")
    if bus not in grids[grid].buses.position:
        raise InputError(f"{key}: {no_such_bus(grid, grids[grid], bus)}")
    return grids[grid].buses.position[bus]


def _with_tie(
    key: str, count: int, tie: Tie, owner: Grid, near: int, other: Grid, far: int
) -> Grid:
    """The owner's grid with the tie, which ends at a copy of the other grid's bus."""
    if tie.from_grid == tie.to_grid:
        raise InputError(f"{key}: both ends are in '{tie.to_grid}'. Put the line in its grid file.")
    if tie.hvdc and (tie.r_ohm is not None or tie.x_ohm is not None):
        raise InputError(f"{key}: an HVDC tie takes loss_percent, not r_ohm or x_ohm.")
    if not tie.hvdc and (not tie.x_ohm or tie.loss_percent is not None):
        raise InputError(
            f"{key}: an AC tie needs x_ohm and takes no loss_percent; or set hvdc = true."
        )
    base_ohm = owner.buses.voltage_kv[near] ** 2  # on 1 MVA
    line = Lines.of(
        "dcline" if tie.hvdc else "tie",
        [count],
        [near],
        [len(owner.buses)],
        name=[tie.name or f"tie_{count}"],
        resistance=(tie.r_ohm or 0) / base_ohm,
        reactance=(tie.x_ohm or 0) / base_ohm,
        rating=np.inf if tie.rating_mva is None else tie.rating_mva,
        loss_share=(tie.loss_percent or 0) / 100,
    )
    if line.name[0] in owner.lines.name:
        raise InputError(
            f"{key}: grid '{tie.from_grid}' has a line '{line.name[0]}'. Rename the tie."
        )
    tip = take(other.buses, np.array([far]))
    tip = replace(tip.as_copies(np.array([True])), listed=np.array([False]))
    return replace(owner, buses=stack([owner.buses, tip]), lines=stack([owner.lines, line]))


def _check_no_loop(settings: Settings) -> None:
    """Take away the grids that hang from no other, again and again. Only a loop can remain."""
    above = {name: {point.grid for point in grid.connect} for name, grid in settings.grids}
    while tops := {name for name, parents in above.items() if not parents}:
        above = {name: parents - tops for name, parents in above.items() if name not in tops}
    if above:
        raise InputError(
            f"the grids {listing(above)} hang from each other in a loop. "
            "Remove `connect` from the top one."
        )
