"""One operator's data, looked up once so that the grid models hold only algebra."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from p2pgrid.case.market import Market
from p2pgrid.grid.losses import LossCurves
from p2pgrid.solvers.compiling.inputs import Inputs
from p2pgrid.solvers.compiling.places import Handles


class Line(NamedTuple):
    position: int  # among all the system's lines
    name: str
    start: int  # positions among this grid's buses
    end: int
    resistance: float
    reactance: float
    tap: float
    shift: float
    is_hvdc: bool
    is_lossy: bool
    loss_resistance: float  # a negative resistance may count as zero
    has_current: bool  # its losses follow from its current
    is_exact: bool  # its rating holds at its ends, as in the AC check
    is_rated_by_power: bool  # and not by current
    charging: float
    is_limited: bool
    limit: Any  # the rating, an input; infinite unless `is_limited`


class Network:
    def __init__(
        self,
        market: Market,
        index: int,
        curves: LossCurves,
        inputs: Inputs,
        handles: Handles,
        *,
        literal: bool,
    ) -> None:
        system = market.system
        self.market = market
        self.curves = curves
        self.inputs = inputs
        self.handles = handles
        self.index = index
        self.operator = operator = market.operators[index]
        self.grid = grid = operator.grid
        self.agents = market.agents_on[index]
        self.literal = literal  # whether to write the paper's equations as printed

        lines = grid.lines
        buses = grid.buses
        positions = range(operator.lines.start, operator.lines.stop)
        is_limited = np.isfinite(lines.rating) & system.has_limits
        limits = [
            inputs.rating[position] if limited else math.inf
            for position, limited in zip(positions, is_limited, strict=True)
        ]
        columns = (
            *(lines.start, lines.end, lines.resistance, lines.reactance, lines.tap, lines.shift),
            *(lines.is_hvdc, curves.is_lossy[operator.lines]),
            *(curves.current_resistance[operator.lines], curves.has_current[operator.lines]),
            *(curves.is_exact[operator.lines], lines.is_rated_by_power, lines.charging),
            is_limited,
        )
        rows = zip(positions, lines.name, *(c.tolist() for c in columns), limits, strict=True)
        self.lines = [Line(*row) for row in rows]
        self.ac_lines = [line for line in self.lines if not line.is_hvdc]
        # What the model's components call each bus.
        self.bus_keys: list[int | str] = buses.number.tolist()
        for bus in np.flatnonzero(~buses.listed):
            self.bus_keys[bus] = f"point_{bus}"
        self.susceptance: list[float] = buses.susceptance.tolist()
        self.slack = set(operator.inside(system.slack))
        self.angle_references = set(operator.inside(system.angle_references))
        self.is_on_loop = any(end[0].ties_angles for end in system.boundaries_of[index])
        self.has_loops = self.is_on_loop or len(self.ac_lines) > len(buses) - grid.area.max() - 1

        # What enters each bus from anything but a line; the operator's block fills it.
        self.injected: list[list[Any]] = [[] for _ in range(len(buses))]
        # A grid model sets this if it has put the lines' flows into `injected` itself.
        self.has_flows_injected = False
        # A grid model with voltages sets what stands for v² at a bus. It must be linear.
        self.squared_voltage: Callable[[int], Any] = lambda _: 1.0

    @property
    def voltage_bands(self) -> list[tuple[Any, Any]]:
        """(3i). A source keeps its own voltage."""
        system = self.market.system
        inputs = self.inputs
        bands: list[tuple[Any, Any]] = []
        for bus in self.positions(range(len(self.bus_keys))):
            if not system.has_free_voltage[bus]:
                bands.append((system.source_vm.item(bus),) * 2)
            elif system.has_limits:
                bands.append((inputs.min_vm[bus], inputs.max_vm[bus]))
            else:
                bands.append((-math.inf, math.inf))
        return bands

    def flow_range(self, line: Line) -> tuple[Any, Any]:
        """(2c). An HVDC line's limits are on what it is sent, and may differ by direction."""
        if line.is_hvdc and self.market.system.has_limits:
            return self.inputs.min_flow[line.position], self.inputs.max_flow[line.position]
        return -line.limit, line.limit

    def bus_of(self, agent: int) -> int:
        return int(self.market.agents.bus[agent]) - self.operator.buses.start

    def positions(self, buses: Iterable[int]) -> list[int]:
        """From this grid's buses to the system's."""
        return [self.operator.buses.start + bus for bus in buses]
