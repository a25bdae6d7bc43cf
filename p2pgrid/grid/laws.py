"""The grid models' laws, applied to a whole system. Arrays are periods × lines, or × buses.

The models state these laws as constraints. Here they are evaluated on given flows and voltages, so
that results can be reported and checked without a program. A flow is that at the middle of a line.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, Ints, Mask, once_per, ratio, take
from p2pgrid.case.grid import Lines
from p2pgrid.case.market import Market
from p2pgrid.case.no_load import no_load_of
from p2pgrid.case.system import System
from p2pgrid.grid.losses import LossCurves, hvdc_flow_range, sent_per_flow
from p2pgrid.grid.models.base import GridModel, LineState

# The step of a central difference: a share of a line's apparent power, or in pu of voltage.
DIFFERENCE_STEP = 1e-6
# In MVA. It keeps the step above zero on an idle line.
LEAST_APPARENT_POWER = 1e-6


class _ModelPart(NamedTuple):
    """The buses and AC lines of all the grids that have one model."""

    model: Any
    buses: Ints
    line_positions: Ints
    lines: Lines


@once_per
def _by_model(system: System) -> list[_ModelPart]:
    models = {operator.model: operator.traits for operator in system.operators}
    name_by_operator = np.array([operator.model for operator in system.operators])
    name_by_bus = name_by_operator[system.operator_of_bus]
    parts = []
    for name, model in models.items():
        has_model = name_by_bus == name
        buses = np.flatnonzero(has_model)
        lines = np.flatnonzero(has_model[system.lines.start] & ~system.lines.is_hvdc)
        parts.append(_ModelPart(model, buses, lines, take(system.lines, lines)))
    return parts


@dataclass(frozen=True)
class GridState:
    """Each line's flows and end voltages, and what the grid models say must follow from them."""

    system: System
    lines: LineState

    @classmethod
    def of(cls, system: System, active: Floats, reactive: Floats, vm: Floats) -> GridState:
        start = system.lines.start
        end = system.lines.end
        return cls(system, LineState(active, reactive, vm[:, start], vm[:, end]))

    def angle_drops(self) -> Floats:
        return self._by_line(lambda model, lines, state: model.angle_drops(lines, state))

    def voltage_errors(self) -> Floats:
        return self._by_line(lambda model, lines, state: model.voltage_errors(lines, state))

    def losses(self, curves: LossCurves) -> tuple[Floats, Floats]:
        """The active and reactive power that each line loses."""
        lines = self.system.lines
        squared_currents = self._squared_currents(curves)
        on_curves = curves.at(self.lines.active, self.lines.reactive)
        active = curves.current_resistance * squared_currents + on_curves
        return active, lines.reactance * squared_currents

    def carried(self, curves: LossCurves) -> Floats:
        """What each line carries, in the MVA that its rating counts.

        That is what an HVDC line is sent, what passes the fuller end of a line under an exact
        model, and otherwise the apparent power at the middle.
        """
        lines = self.system.lines
        state = self.lines
        carried = np.hypot(state.active, state.reactive)
        if not self.system.rates_ends:
            return carried
        if lines.is_hvdc.any():
            carried += lines.is_hvdc * curves.at(state.active, state.reactive) / 2
        if curves.is_exact.any():
            carried = np.where(curves.is_exact, self.carried_at_ends(curves).max(axis=0), carried)
        return carried

    def carried_at_ends(self, curves: LossCurves) -> Floats:
        """Under an exact model, the same at the start and at the end. A current is one for both."""
        lines = self.system.lines
        state = self.lines
        active_loss, reactive_loss = self.losses(curves)
        middle = state.active + 1j * state.reactive
        half_loss = (active_loss + 1j * reactive_loss) / 2
        # The π model: each end has half of the loss, and half of the charging.
        at_start = middle + half_loss - 0.5j * lines.charging * (state.start_vm / lines.tap) ** 2
        at_end = middle - half_loss + 0.5j * lines.charging * state.end_vm**2
        series_current = np.where(
            curves.has_current,
            np.sqrt(self._squared_currents(curves)),
            np.abs(middle) / state.end_vm,
        )
        power = np.abs([at_start, at_end])
        larger_current = series_current / np.minimum(lines.tap, 1)  # of the tap's two sides
        return np.where(lines.is_rated_by_power, power, larger_current)

    def overload(self, curves: LossCurves) -> Floats:
        """How far each line is beyond its limits, in MVA. A line's shadow price is that of this."""
        lines = self.system.lines
        flow = self.lines.active
        overload = self.carried(curves) - lines.rating
        if not (self.system.rates_ends and lines.is_hvdc.any()):
            return overload
        least, most = hvdc_flow_range(lines, curves)
        beyond = np.maximum(least - flow, flow - most) * sent_per_flow(lines, curves)
        return np.where(lines.is_hvdc, beyond, overload)

    def rated_at_ends(self, curves: LossCurves) -> Mask:
        """The AC lines whose ratings count more than their flows at the middle."""
        return curves.is_exact & self.system.rates_ends

    def carried_slopes(self, curves: LossCurves) -> LineState:
        """How what an AC line carries rises with each of its two flows, and each end's voltage."""
        state = self.lines
        apparent = np.hypot(state.active, state.reactive)
        # The slopes of √(P² + Q²), which is what a line carries unless it is rated at its ends.
        slopes = {
            "active": ratio(state.active, apparent, apparent > 0, 0),
            "reactive": ratio(state.reactive, apparent, apparent > 0, 0),
            "start_vm": np.zeros(apparent.shape),
            "end_vm": np.zeros(apparent.shape),
        }
        at_ends = self.rated_at_ends(curves)
        if at_ends.any():
            flow_step = DIFFERENCE_STEP * (apparent + LEAST_APPARENT_POWER)
            for quantity, at_middle in slopes.items():
                step = flow_step if quantity in ("active", "reactive") else DIFFERENCE_STEP
                difference = self._central_difference(curves, quantity, step)
                slopes[quantity] = np.where(at_ends, difference, at_middle)
        return LineState(**slopes)

    def _central_difference(
        self, curves: LossCurves, quantity: str, step: Floats | float
    ) -> Floats:
        """The slope of `carried` in one field of `LineState`."""

        def carried_at(value: Floats) -> Floats:
            return replace(self, lines=self.lines._replace(**{quantity: value})).carried(curves)

        value = getattr(self.lines, quantity)
        return (carried_at(value + step) - carried_at(value - step)) / (2 * step)

    def _squared_currents(self, curves: LossCurves) -> Floats:
        return curves.has_current * self._by_line(
            lambda model, lines, state: (
                model.squared_currents(lines, state) if model.has_currents else 0
            )
        )

    def _by_line(self, law: Callable[[GridModel, Lines, LineState], Any]) -> Floats:
        """Apply `law` to each model's AC lines. HVDC lines get zero."""
        values = np.zeros(self.lines.active.shape)
        for part in _by_model(self.system):
            state = LineState(*(quantity[:, part.line_positions] for quantity in self.lines))
            values[:, part.line_positions] = law(part.model, part.lines, state)
        return values


def shunt_supply(system: System, vm: Floats) -> Floats:
    """The Mvar that each bus gets from its shunts and its lines' charging."""
    supply = np.zeros(vm.shape)
    for part in _by_model(system):
        susceptance = system.buses.susceptance[part.buses]
        supply[:, part.buses] = part.model.shunt_supply(susceptance, vm[:, part.buses])
    return supply


def no_load_losses(market: Market, vm: Floats) -> Floats:
    """The MW that each bus loses at these voltages, whatever the lines carry."""
    no_load = no_load_of(market)
    square = np.zeros(vm.shape)
    if not len(no_load.buses):
        return square
    for part in _by_model(market.system):
        square[:, part.buses] = part.model.squared_voltages(vm[:, part.buses])
    return no_load.conductance * square - no_load.metered
