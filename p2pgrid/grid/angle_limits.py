"""Limits on the angle between two buses, in one table for the whole system."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Floats, Ints, once_per, stack
from p2pgrid.case.system import System
from p2pgrid.grid.flows import idle_angles


@dataclass(frozen=True)
class AngleLimits:
    """least ≤ θ[first] − θ[second] ≤ most, in radians."""

    subject: tuple[str, ...]
    first: Ints
    second: Ints
    least: Floats
    most: Floats

    def describe(self, position: int) -> str:
        return self.subject[position]

    def beyond(self, angle: Floats) -> tuple[Floats, Floats]:
        """From periods × buses to how far each is below its least, and above its most."""
        across = angle[:, self.first] - angle[:, self.second]
        return self.least - across, across - self.most


@once_per
def angle_limits(system: System) -> AngleLimits:
    none = np.zeros(0, dtype=np.int64)
    parts = [AngleLimits((), none, none, np.zeros(0), np.zeros(0))]
    for operator in system.operators if system.has_limits else ():
        if operator.has_voltages and np.isfinite(operator.max_angle):
            # (3h) is measured from the root, and net of vector groups.
            grid = operator.grid
            first = operator.buses.start
            idle = idle_angles(operator.grid)
            buses = np.arange(len(grid.buses))
            roots = grid.references(grid.area)[grid.area]
            names = tuple(system.describe_bus(first + bus) for bus in buses)
            bounds = idle - operator.max_angle, idle + operator.max_angle
            parts.append(AngleLimits(names, first + buses, first + roots, *bounds))
        if operator.reaches_angle_limit.any():
            # The others cannot be broken unless a rating is.
            lines = system.lines
            limited = operator.lines.start + np.flatnonzero(
                operator.reaches_angle_limit.any(axis=0)
            )
            names = tuple(system.describe_line(line) for line in limited.tolist())
            columns = lines.start, lines.end, lines.min_angle, lines.max_angle
            parts.append(AngleLimits(names, *(column[limited] for column in columns)))
    return stack(parts)
