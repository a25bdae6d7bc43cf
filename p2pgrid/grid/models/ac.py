"""Exact AC power flow on any grid: `branch_flow` with its cone as an equation, and with angles."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core import asin, sqrt

from p2pgrid.arrays import Floats
from p2pgrid.case.grid import Grid
from p2pgrid.grid.models.branch_flow import BranchFlow, Cones
from p2pgrid.grid.models.line_limits import Flows
from p2pgrid.grid.models.linear_ac import add_bus_angle_limits
from p2pgrid.grid.models.ptdf import add_angles
from p2pgrid.grid.network import Network
from p2pgrid.solvers.algebra import nonconvex_equations


class Ac(BranchFlow):
    is_full_ac = True

    def faults(self, grid: Grid, *, is_on_loop: bool, limits_angles: bool) -> Iterator[str]:
        yield from ()

    def add_angle_law(self, block: Any, network: Network, flows: Flows) -> None:
        """v_r·v_s/tap·sin(θ_r − θ_s − shift) = x·P − r·Q, solved for the angle.

        In this shape its tangent at no flow is `linear_ac`'s law, which gives the convex start.
        """
        limits_angles = network.market.system.has_limits and math.isfinite(
            network.operator.max_angle
        )
        if not (network.has_loops or limits_angles):  # on a tree, any flows have their angles
            return
        angle = add_angles(block, network)
        square = list(block.squared_voltage.values())
        rows = {}
        for line, p, q in flows:
            across = angle[line.start] - angle[line.end]
            if line.resistance or line.reactance:
                drop = line.tap * line.reactance * p - line.tap * line.resistance * q
                across -= asin(drop / sqrt(square[line.start] * square[line.end]))
            rows[line.name] = across == line.shift
        block.angle_drop = nonconvex_equations(rows)
        if limits_angles:
            add_bus_angle_limits(block, network, angle)

    def add_current_law(self, block: Any, network: Network, cones: Cones) -> None:
        block.current_cone = nonconvex_equations({line.name: excess == 0 for line, excess in cones})

    def widest_angles(self, grid: Grid) -> Floats:
        """The sine is at most |z| times the apparent power, over the lowest voltages."""
        lines = grid.lines
        buses = grid.buses
        low = np.maximum(buses.min_vm, self.least_vm)
        high = buses.max_vm.copy()
        np.minimum.at(low, grid.sources, grid.source_vm)
        np.maximum.at(high, grid.sources, grid.source_vm)
        highest = np.maximum(high[lines.start] / lines.tap, high[lines.end])
        with np.errstate(invalid="ignore"):
            by_power = lines.rating + np.abs(lines.charging) / 2 * highest**2
            power = np.where(lines.is_rated_by_power, by_power, lines.rating * highest)
            sine = np.hypot(lines.resistance, lines.reactance) * lines.tap * power
        sine /= low[lines.start] * low[lines.end]
        return np.arcsin(np.fmin(sine, 1))


MODEL = Ac()
