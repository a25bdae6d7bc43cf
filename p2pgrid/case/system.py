"""The power system: every operator's grid with its settings applied, and how they join."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from p2pgrid.arrays import Floats, Frozen, Ints, Mask, components, stack
from p2pgrid.case.boundaries import Boundary, make_boundaries
from p2pgrid.case.grid import Buses, Grid, Lines
from p2pgrid.case.settings import GridSettings, LossSettings, Settings
from p2pgrid.case.traits import GridTraits
from p2pgrid.case.zones import Zone, make_zones, mark_loops
from p2pgrid.errors import Faults, InputError, listing
from p2pgrid.fingerprint import varying
from p2pgrid.registry import GRID_MODELS

# Below this, a grid's voltages usually limit it before its ratings do.
DISTRIBUTION_KV = 60.0


@dataclass(frozen=True, eq=False)
class Operator(Frozen):
    name: str
    grid: Grid
    model: str
    traits: GridTraits  # of that model
    policy: str = field(metadata=varying())
    socialized_share: float = field(metadata=varying())
    max_angle: float  # radians
    # 2 × lines: whether each can reach its `min_angle`, and its `max_angle`, within its rating.
    reaches_angle_limit: Mask
    buses: slice  # this grid's part of the system's buses
    lines: slice  # and of its lines
    has_no_load: bool  # whether its no-load losses count

    @property
    def has_voltages(self) -> bool:
        return self.traits.has_voltages

    def inside(self, buses: Ints) -> list[int]:
        """Those of the system's `buses` that lie in this grid, as positions in it."""
        inner = buses[(buses >= self.buses.start) & (buses < self.buses.stop)]
        return (inner - self.buses.start).tolist()


@dataclass(frozen=True, eq=False)
class System(Frozen):
    operators: tuple[Operator, ...]
    boundaries: tuple[Boundary, ...]
    zones: tuple[Zone, ...]
    rank: Ints  # the operators, top ones first
    has_limits: bool  # whether ratings, voltage bands and angle limits apply
    # Whether ratings count what passes a line's ends. See `results/released.py` for the exception.
    rates_ends: bool = True

    @cached_property
    def buses(self) -> Buses:
        return stack([operator.grid.buses for operator in self.operators])

    @cached_property
    def lines(self) -> Lines:
        return stack(
            [o.grid.lines.moved(np.arange(o.buses.start, o.buses.stop)) for o in self.operators]
        )

    @property
    def line_count(self) -> int:
        return self.operators[-1].lines.stop if self.operators else 0

    @cached_property
    def operator_of_bus(self) -> Ints:
        return np.repeat(
            np.arange(len(self.operators)), [len(o.grid.buses) for o in self.operators]
        )

    @cached_property
    def operator_of_line(self) -> Ints:
        return self.operator_of_bus[self.lines.start]

    def per_bus(self, trait: str) -> np.ndarray:
        """For each bus, a trait of its grid's model."""
        return np.array([getattr(o.traits, trait) for o in self.operators])[self.operator_of_bus]

    @cached_property
    def has_voltage(self) -> Mask:
        """For each bus, whether its grid models voltages and reactive power."""
        return self.per_bus("has_voltages")

    @cached_property
    def source_vm(self) -> Floats:
        """For each bus, the voltage at which it is set if it is a source, and else NaN."""
        vm = np.full(len(self.buses), np.nan)
        for operator in self.operators:
            vm[operator.buses.start + operator.grid.sources] = operator.grid.source_vm
        return vm

    def _roots(self, where: Callable[[Boundary], bool]) -> Mask:
        """For each bus, whether a feeder hangs there from such a boundary."""
        chosen = [not boundary.is_tie and where(boundary) for boundary in self.boundaries]
        return np.isin(np.arange(len(self.buses)), self.boundary_buses[1][np.array(chosen, bool)])

    @cached_property
    def _keeps_own_limits(self) -> Mask:
        """The sources that full AC dispatches. A feeder's root stands for the grid above it."""
        return (
            self.per_bus("is_full_ac") & np.isfinite(self.source_vm) & ~self._roots(lambda _: True)
        )

    @cached_property
    def has_free_voltage(self) -> Mask:
        """For each bus, whether its voltage is an unknown, within its band."""
        is_banded = np.isfinite(self.buses.max_vm - self.buses.min_vm) & self.has_limits
        is_let_go = self._keeps_own_limits & self.buses.is_controllable & is_banded
        is_tied = self._roots(lambda boundary: boundary.ties_voltages)
        return self.has_voltage & (np.isnan(self.source_vm) | is_let_go | is_tied)

    @cached_property
    def source_reactive(self) -> Floats:
        """2 × buses: the least and the most Mvar that each gets from a source, for free."""
        limits = np.array([self.buses.source_q_min, self.buses.source_q_max])
        is_open = np.isfinite(self.source_vm) & ~self._roots(
            lambda boundary: boundary.passes_reactive
        )
        return np.where(self._keeps_own_limits, limits, np.where(is_open, [[-np.inf], [np.inf]], 0))

    @cached_property
    def balances_reactive(self) -> Mask:
        """For each bus, whether reactive power must balance there, and so has a price."""
        return self.has_voltage & np.isfinite(self.source_reactive).any(axis=0)

    def models_for(self, index: int, trait: str) -> list[str]:
        """The grid models that have a trait, and that can describe an operator's grid."""
        operator = self.operators[index]
        ends = self.boundaries_of[index]
        is_tied = any(boundary.is_tie for boundary, _, _ in ends)
        is_on_loop = any(boundary.ties_angles for boundary, _, _ in ends)
        return [
            name
            for name, model in GRID_MODELS.items()
            if getattr(model, trait)
            and (model.is_full_ac or not is_tied)
            and not any(_faults(replace(operator, traits=model), is_on_loop=is_on_loop))
        ]

    def describe_bus(self, bus: int) -> str:
        name = self.operators[self.operator_of_bus[bus]].name
        return f"bus {self.buses.number[bus]} of grid '{name}'"

    def describe_line(self, line: int) -> str:
        operator = self.operators[self.operator_of_line[line]]
        described = operator.grid.describe_line(line - operator.lines.start)
        return f"line {described} of grid '{operator.name}'"

    @cached_property
    def boundary_buses(self) -> tuple[Ints, Ints]:
        """Each boundary's upper and lower bus, among the system's buses."""
        first = [operator.buses.start for operator in self.operators]
        ends = [
            (first[b.upper] + b.upper_bus, first[b.lower] + b.lower_bus) for b in self.boundaries
        ]
        upper, lower = np.array(ends, dtype=np.int64).reshape(-1, 2).T
        return upper, lower

    @cached_property
    def boundaries_of(self) -> list[list[tuple[Boundary, int, int]]]:
        """For each operator: its boundaries, its bus at each, and +1 where it receives, else -1."""
        ends: list[list[tuple[Boundary, int, int]]] = [[] for _ in self.operators]
        for boundary in self.boundaries:
            ends[boundary.upper].append((boundary, boundary.upper_bus, -1))
            ends[boundary.lower].append((boundary, boundary.lower_bus, 1))
        return ends

    @property
    def island(self) -> Ints:
        """Each bus's island: no power passes from one to another."""
        return self._islands[0]

    @property
    def slack(self) -> Ints:
        """Each island's reference bus, at which the grid price is zero."""
        return self._islands[1]

    @cached_property
    def _islands(self) -> tuple[Ints, Ints]:
        upper, lower = self.boundary_buses
        starts = np.append(self.lines.start, upper)
        ends = np.append(self.lines.end, lower)
        label = components(starts, ends, len(self.buses))
        ranked = (self.operators[index] for index in self.rank)
        sources = np.concatenate([o.buses.start + o.grid.sources for o in ranked])
        slack = sources[np.sort(np.unique(label[sources], return_index=True)[1])]
        return np.argsort(label[slack])[label], slack

    @cached_property
    def angle_references(self) -> Ints:
        """The buses whose voltage angle is zero."""
        return np.concatenate([z.buses[z.grid.references(z.grid.area)] for z in self.zones])


def make_system(settings: Settings, loaded: Mapping[str, Grid], parts: Collection[str]) -> System:
    grids, boundaries = make_boundaries(settings, loaded, parts)
    rank = np.argsort([bool(options.connect) for _, options in settings.grids], kind="stable")
    has_limits = settings.market.grid_limits
    if not grids:
        return System((), (), (), rank, has_limits)
    boundaries = mark_loops(boundaries)
    on_loops = {side for b in boundaries if b.ties_angles for side in (b.upper, b.lower)}
    tied = {name for tie in settings.ties for name in (tie.from_grid, tie.to_grid)}
    faults = Faults()
    operators = []
    first_bus = 0
    first_line = 0
    for index, (name, options) in enumerate(settings.grids):
        grid = _with_limits(grids[name], options)
        max_angle = options.max_angle_degree
        # Some of SimBench's distribution grids have a ring, and their voltages still matter.
        is_low = np.median(grid.buses.voltage_kv) < DISTRIBUTION_KV
        is_feeder = name not in tied and (grid.is_radial or (options.is_simbench and is_low))
        model = options.model or ("linear_ac" if is_feeder else "ptdf")
        has_no_load = _has_no_load(settings.losses, options)
        if has_no_load and grid.buses.stub_susceptance.any():
            susceptance = grid.buses.susceptance + grid.buses.stub_susceptance
            grid = replace(grid, buses=replace(grid.buses, susceptance=susceptance))
        operator = Operator(
            name=name,
            grid=grid,
            model=model,
            traits=GRID_MODELS[model],
            policy=options.policy,
            socialized_share=options.socialized_share,
            max_angle=np.inf if max_angle is None else np.radians(max_angle),
            reaches_angle_limit=_reaches_angle_limit(grid, GRID_MODELS[model]),
            buses=slice(first_bus, first_bus + len(grid.buses)),
            lines=slice(first_line, first_line + len(grid.lines)),
            has_no_load=has_no_load,
        )
        if name in tied and operator.has_voltages and not operator.traits.is_full_ac:
            faults.add(
                f'grids.{name}: ties join transmission grids only. Use model = "ptdf" or "ac".'
            )
        for fault in _faults(operator, is_on_loop=index in on_loops):
            faults.add(f"grids.{name}: {fault}")
        operators.append(operator)
        first_bus = operator.buses.stop
        first_line = operator.lines.stop
    faults.raise_any()
    _check_joined(operators, boundaries)
    boundaries = [_with_ac_couplings(boundary, operators) for boundary in boundaries]
    zones = make_zones([operator.grid for operator in operators], boundaries, rank)
    return System(tuple(operators), tuple(boundaries), tuple(zones), rank, has_limits)


def _has_no_load(losses: LossSettings, options: GridSettings) -> bool:
    """The one place that says which grids have no-load losses where the setting is unset."""
    is_full_ac = options.model is not None and GRID_MODELS[options.model].is_full_ac
    by_default = is_full_ac or options.is_simbench
    return losses.model != "none" and (by_default if losses.no_load is None else losses.no_load)


def _with_ac_couplings(boundary: Boundary, operators: list[Operator]) -> Boundary:
    upper = operators[boundary.upper]
    lower = operators[boundary.lower]
    lines = upper.grid.lines
    is_full_ac = [upper.traits.is_full_ac, lower.traits.is_full_ac]
    is_hvdc = boundary.is_tie and lines.is_hvdc[lines.end == boundary.upper_bus].any()
    passes = any(is_full_ac) and upper.has_voltages and lower.has_voltages and not is_hvdc
    ties = passes and boundary.is_wired and upper.traits.voltage_power == lower.traits.voltage_power
    return replace(boundary, passes_reactive=passes, ties_voltages=ties)


def _with_limits(grid: Grid, options: GridSettings) -> Grid:
    buses = grid.buses
    lines = grid.lines
    if options.min_vm_pu is not None:
        buses = replace(buses, min_vm=np.full(len(buses), options.min_vm_pu))
    if options.max_vm_pu is not None:
        buses = replace(buses, max_vm=np.full(len(buses), options.max_vm_pu))
    if options.rating_percent != 100:
        share = options.rating_percent / 100
        lines = replace(
            lines,
            rating=lines.rating * options.rating_percent / 100,
            # A flow that an HVDC line must carry is no rating.
            min_flow=lines.min_flow * np.where(lines.min_flow < 0, share, 1),
            max_flow=lines.max_flow * np.where(lines.max_flow > 0, share, 1),
        )
    unchanged = buses is grid.buses and lines is grid.lines
    return grid if unchanged else replace(grid, buses=buses, lines=lines)


def _reaches_angle_limit(grid: Grid, model: GridTraits) -> Mask:
    lines = grid.lines
    room = np.array([lines.shift - lines.min_angle, lines.max_angle - lines.shift])
    with np.errstate(invalid="ignore"):  # an unrated line without impedance has no angle
        return room < np.nan_to_num(model.widest_angles(grid), posinf=np.inf)


def _check_joined(operators: list[Operator], boundaries: list[Boundary]) -> None:
    """A grid joined to no other is far more often a forgotten `connect` than a wish."""
    pairs = np.array([(b.upper, b.lower) for b in boundaries], dtype=np.int64).reshape(-1, 2)
    group = components(pairs[:, 0], pairs[:, 1], len(operators))
    apart = [operator.name for operator, label in zip(operators, group, strict=True) if label]
    if apart:
        raise InputError(
            f"nothing joins grid '{operators[0].name}' to {listing(apart)}. Give a distribution "
            'grid a setting such as connect = { grid = "...", bus = 1 }, or join transmission '
            "grids with [[ties]]."
        )


def _faults(operator: Operator, *, is_on_loop: bool) -> Iterator[str]:
    grid = operator.grid
    buses = operator.grid.buses
    limits_angles = bool(np.isfinite(operator.max_angle))
    yield from operator.traits.faults(grid, is_on_loop=is_on_loop, limits_angles=limits_angles)
    if operator.has_voltages:
        if not (operator.traits.is_full_ac or np.isin(grid.area, grid.area[grid.sources]).all()):
            yield (
                f"{operator.model} needs an ext_grid in each synchronous area, and only HVDC "
                'reaches part of this grid. Use model = "ptdf".'
            )
        for bus in np.setdiff1d(np.flatnonzero(buses.min_vm > buses.max_vm), grid.sources):
            yield (
                f"bus {buses.number[bus]} has min_vm_pu above max_vm_pu "
                f"({buses.min_vm[bus]:g} > {buses.max_vm[bus]:g}). Widen the band."
            )
