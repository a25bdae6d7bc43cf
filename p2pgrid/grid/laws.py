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
    """Flows and voltages, and what the grid models say must follow from them."""

    system: System
    active: Floats
    reactive: Floats
    vm: Floats

    def angle_drops(self) -> Floats:
        return self._by_line(lambda model, *state: model.angle_drops(*state))

    def voltage_errors(self) -> Floats:
        return self._by_line(lambda model, *state: model.voltage_errors(*state))

    def shunt_supply(self) -> Floats:
        supply, susceptance = np.zeros(self.vm.shape), self.system.buses.susceptance
        for model, buses, _, _ in _by_model(self.system):
            supply[:, buses] = model.shunt_supply(susceptance[buses], self.vm[:, buses])
        return supply

    def losses(self, curves: LossCurves) -> tuple[Floats, Floats]:
        """The active and reactive power that each line loses."""
        lines = self.system.lines
        squared_currents = curves.has_current * self._by_line(
            lambda model, *state: model.squared_currents(*state) if model.has_currents else 0
        )
        on_curves = curves.at(self.active, self.reactive)
        return lines.resistance * squared_currents + on_curves, lines.reactance * squared_currents

    def _by_line(self, law: Callable[[GridModel, Lines, LineState], Any]) -> Floats:
        values = np.zeros(self.active.shape)
        for model, _, positions, lines in _by_model(self.system):
            flows = self.active[:, positions], self.reactive[:, positions]
            state = LineState(*flows, self.vm[:, lines.start], self.vm[:, lines.end])
            values[:, positions] = law(model, lines, state)
        return values
