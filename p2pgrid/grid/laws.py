"""The grid models' laws, applied to a whole system. Arrays are periods × lines, or × buses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from p2pgrid.arrays import Floats, Ints, once_per, take
from p2pgrid.case.grid import Lines
from p2pgrid.case.system import System
from p2pgrid.grid.losses import LossCurves
from p2pgrid.grid.models.base import GridModel, LineState


@once_per
def _by_model(system: System) -> list[tuple[Any, Ints, Ints, Lines]]:
    """Each grid model with its buses, its AC lines' positions, and those lines."""
    names = np.array([operator.model for operator in system.operators])[system.operator_of_bus]
    groups = []
    for name, model in {o.model: o.traits for o in system.operators}.items():
        lines = np.flatnonzero((names[system.lines.start] == name) & ~system.lines.is_hvdc)
        groups.append((model, np.flatnonzero(names == name), lines, take(system.lines, lines)))
    return groups


@dataclass(frozen=True)
class GridState:
    """Each line's flows and end voltages, and what the grid models say must follow from them."""

    system: System
    lines: LineState

    @classmethod
    def of(cls, system: System, active: Floats, reactive: Floats, vm: Floats) -> GridState:
        start, end = system.lines.start, system.lines.end
        return cls(system, LineState(active, reactive, vm[:, start], vm[:, end]))

    def angle_drops(self) -> Floats:
        return self._by_line(lambda model, *state: model.angle_drops(*state))

    def voltage_errors(self) -> Floats:
        return self._by_line(lambda model, *state: model.voltage_errors(*state))

    def losses(self, curves: LossCurves) -> tuple[Floats, Floats]:
        """The active and reactive power that each line loses."""
        lines = self.system.lines
        squared_currents = curves.has_current * self._by_line(
            lambda model, *state: model.squared_currents(*state) if model.has_currents else 0
        )
        on_curves = curves.at(self.lines.active, self.lines.reactive)
        return lines.resistance * squared_currents + on_curves, lines.reactance * squared_currents

    def carried(self, curves: LossCurves) -> Floats:
        """What each line carries, in the MVA that its rating counts."""
        return np.hypot(self.lines.active, self.lines.reactive)

    def overload(self, curves: LossCurves) -> Floats:
        """How far each line is beyond its limits, in MVA. A line's shadow price is that of this."""
        return self.carried(curves) - self.system.lines.rating

    def _by_line(self, law: Callable[[GridModel, Lines, LineState], Any]) -> Floats:
        values = np.zeros(self.lines.active.shape)
        for model, _, positions, lines in _by_model(self.system):
            state = LineState(*(column[:, positions] for column in self.lines))
            values[:, positions] = law(model, lines, state)
        return values


def shunt_supply(system: System, vm: Floats) -> Floats:
    """The Mvar that each bus gets from its shunts and its lines' charging."""
    supply = np.zeros(vm.shape)
    for model, buses, _, _ in _by_model(system):
        supply[:, buses] = model.shunt_supply(system.buses.susceptance[buses], vm[:, buses])
    return supply
