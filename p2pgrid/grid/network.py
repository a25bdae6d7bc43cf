"""One operator's data, looked up once so that the grid models hold only algebra."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from p2pgrid.case.market import Market
from p2pgrid.grid.losses import loss_curves


class Line(NamedTuple):
    position: int  # among all the system's lines
    name: str
    start: int
    end: int
    resistance: float
    reactance: float
    tap: float
    shift: float
    limit: float  # infinite where unrated, or where limits are switched off
    is_hvdc: bool
    is_quadratic: bool
    has_current: bool  # its losses follow from its current, under `branch_flow`


class Network:
    def __init__(self, market: Market, index: int, *, literal: bool) -> None:
        system, self.market = market.system, market
        self.operator = operator = market.operators[index]
        self.grid = grid = operator.grid
        self.agents = market.agents_on[index]
        self.has_limits = market.settings.market.grid_limits
        self.literal = literal
        self._curves = loss_curves(market)
        self.is_lossy = self._curves.is_lossy

        lines, buses = grid.lines, grid.buses
        limit = lines.rating if self.has_limits else np.full(len(lines), np.inf)
        has_current = self._curves.has_current[operator.lines]
        is_quadratic = (self._curves.resistance[operator.lines] > 0) & ~has_current
        columns = (
            lines.start,
            lines.end,
            lines.resistance,
            lines.reactance,
            lines.tap,
            lines.shift,
        )
        rows = zip(
            range(operator.lines.start, operator.lines.stop),
            lines.name,
            *(
                column.tolist()
                for column in (*columns, limit, lines.is_hvdc, is_quadratic, has_current)
            ),
            strict=True,
        )
        self.lines = [Line(*row) for row in rows]
        self.ac_lines = [line for line in self.lines if not line.is_hvdc]
        self.key: list[int | str] = [
            number if listed else f"point_{bus}"
            for bus, (number, listed) in enumerate(
                zip(buses.number.tolist(), buses.listed, strict=True)
            )
        ]
        self.susceptance: list[float] = buses.susceptance.tolist()
        self.slack = set(operator.own(system.slack))
        self.references = set(operator.own(system.angle_references))
        self.is_on_loop = any(
            boundary.ties_angles for boundary, _, _ in system.boundaries_of[index]
        )
        self.has_loops = self.is_on_loop or len(self.ac_lines) > len(buses) - grid.area.max() - 1

        # What enters each bus from anything but a line; the blocks' builders fill it.
        self.injected: list[list[Any]] = [[] for _ in range(len(buses))]
        self.balances_by_ptdf = False

    @property
    def voltage_bands(self) -> list[tuple[float, float]]:
        """(3i). A source keeps its own voltage."""
        grid, free = self.grid, [(-np.inf, np.inf)] * len(self.key)
        own = zip(grid.buses.min_vm.tolist(), grid.buses.max_vm.tolist(), strict=True)
        bands = list(own) if self.has_limits else free
        for bus, held in zip(grid.sources, grid.source_vm.tolist(), strict=True):
            bands[bus] = (held, held)
        return bands

    def bus_of(self, agent: int) -> int:
        return int(self.market.agents.bus[agent]) - self.operator.buses.start

    def positions(self, buses: Iterable[int]) -> list[int]:
        """From this grid's buses to the system's."""
        return [self.operator.buses.start + bus for bus in buses]

    def segments(self, line: Line) -> list[tuple[float, float]]:
        if line.is_quadratic or line.has_current:
            return []
        slopes, intercepts = (
            self._curves.slopes[line.position],
            self._curves.intercepts[line.position],
        )
        return [
            pair for pair in zip(slopes.tolist(), intercepts.tolist(), strict=True) if any(pair)
        ]
