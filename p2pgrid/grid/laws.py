"""The grid models' laws, applied to a whole system. Arrays are periods × lines, or × buses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from p2pgrid.arrays import Floats, Ints, Mask, once_per, ratio, take
from p2pgrid.case.grid import Lines
from p2pgrid.case.market import Market
from p2pgrid.case.no_load import no_load_of
from p2pgrid.case.system import System
from p2pgrid.grid.losses import LossCurves, hvdc_flow_range, sent_per_flow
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
        start = system.lines.start
        end = system.lines.end
        return cls(system, LineState(active, reactive, vm[:, start], vm[:, end]))

    def angle_drops(self) -> Floats:
        return self._by_line(lambda model, *state: model.angle_drops(*state))

    def voltage_errors(self) -> Floats:
        return self._by_line(lambda model, *state: model.voltage_errors(*state))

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
        at_start = middle + half_loss - 0.5j * lines.charging * (state.start_vm / lines.tap) ** 2
        at_end = middle - half_loss + 0.5j * lines.charging * state.end_vm**2
        series_current = np.where(
            curves.has_current,
            np.sqrt(self._squared_currents(curves)),
            np.abs(middle) / state.end_vm,
        )
        power = np.abs([at_start, at_end])
        return np.where(lines.is_rated_by_power, power, series_current / np.minimum(lines.tap, 1))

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
        at_ends = self.rated_at_ends(curves)
        apparent = np.hypot(state.active, state.reactive)
        slopes = [ratio(flow, apparent, apparent > 0, 0) for flow in state[:2]]
        slopes += [np.zeros(apparent.shape)] * 2
        steps = (1e-6 * (apparent + 1e-6),) * 2 + (1e-6,) * 2
        for k, quantity in enumerate(state._fields if at_ends.any() else ()):
            above, below = (
                replace(self, lines=state._replace(**{quantity: state[k] + step})).carried(curves)
                for step in (steps[k], -steps[k])
            )
            slopes[k] = np.where(at_ends, (above - below) / (2 * steps[k]), slopes[k])
        return LineState(*slopes)

    def _squared_currents(self, curves: LossCurves) -> Floats:
        return curves.has_current * self._by_line(
            lambda model, *state: model.squared_currents(*state) if model.has_currents else 0
        )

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


def no_load_losses(market: Market, vm: Floats) -> Floats:
    """The MW that each bus loses at these voltages, whatever the lines carry."""
    no_load = no_load_of(market)
    square = np.zeros(vm.shape)
    if not len(no_load.buses):
        return square
    for model, buses, _, _ in _by_model(market.system):
        square[:, buses] = model.squared_voltages(vm[:, buses])
    return no_load.conductance * square - no_load.metered
