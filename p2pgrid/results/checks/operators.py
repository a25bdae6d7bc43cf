"""The check that no operator would do better at the prices: its optimality (KKT) conditions.

An operator buys at one end of a line and sells at the other, and pays for the losses and for its
limits. It is at its best if no small change of flows and voltages that keeps to its grid model's
laws earns anything. That holds if the laws have multipliers which cancel every slope of its costs.
No table holds those multipliers, so we look for them. Slopes are finite differences of the laws as
`grid/laws.py` states them, so nothing here comes from the Pyomo model or from a solver's answer.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.gap import Gap, gain
from p2pgrid.grid.angle_limits import angle_limits
from p2pgrid.grid.laws import GridState, no_load_losses, shunt_supply
from p2pgrid.grid.losses import horizon_curves
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.results.checks.audit import Audit
from p2pgrid.results.checks.grids import from_sources
from p2pgrid.results.checks.multipliers import Conditions, Entries
from p2pgrid.results.checks.prices import signed_band_prices

VOLTAGE_STEP = 1e-5
# Within this many pu or radians of a limit, it may bind.
NEAR = 1e-6


def shadow_prices(audit: Audit) -> Iterator[Gap]:
    """A shadow price is never negative, and is zero where its limit has room."""
    system = audit.system
    vm = audit.buses["vm_pu"]
    bands = audit.system.buses
    overload = audit.state.overload(horizon_curves(audit.horizon))
    is_full = system.has_limits & (
        overload >= -audit.of_line - 2e-6 * np.nan_to_num(system.lines.rating, posinf=0)
    )
    rating_price = np.maximum(audit.lines["shadow_price_per_mvah"], 0) * is_full
    yield audit.equal("lines", "shadow_price_per_mvah", rating_price, audit.price)
    is_at_limit = np.minimum(vm - bands.min_vm, bands.max_vm - vm) < 2 * NEAR
    band_price = np.maximum(audit.buses["shadow_price_per_pu"], 0) * is_at_limit
    band_price *= system.has_limits & system.has_free_voltage
    yield audit.equal(
        "buses",
        "shadow_price_per_pu",
        band_price,
        audit.price * audit.of_bus / audit.tolerance.relative,
    )


def sources(audit: Audit) -> Iterator[Gap]:
    """A source's reactive power is free, so it has a price only at one of its limits."""
    supply = from_sources(audit)
    (least, most) = audit.system.source_reactive
    if audit.log.has_constrained_grids or not audit.system.balances_reactive.any():
        return
    can_fall = supply - least > audit.of_bus
    can_rise = most - supply > audit.of_bus
    better = gain(audit.buses["reactive_price_per_mvarh"], can_fall, can_rise) * (most > least)
    fault = "would gain {} per Mvarh from its source"
    yield Gap(better, audit.price, audit.system.describe_bus, fault)


def stationarity(audit: Audit) -> Iterator[Gap]:
    system = audit.system
    count = audit.system.line_count
    if audit.log.has_constrained_grids or not count:
        return
    unexplained = _Operators(audit).conditions().unexplained(2 * audit.price)
    for part, unit in ((unexplained[:, :count], "MWh"), (unexplained[:, count:], "Mvarh")):
        fault = (
            f"has prices at its ends {{}} per {unit} further apart than losses and limits explain"
        )
        yield Gap(part, 2 * audit.price, system.describe_line, fault)


class _Operators:
    """The rows are each line's P and Q, then each bus's angle and voltage.

    The unknowns are the multipliers of each line's angle law and voltage law, then those of the
    boundaries that tie angles, of the angle limits, of those that tie voltages,
    and of voltage bands without any width.
    """

    def __init__(self, audit: Audit) -> None:
        self.audit = audit
        self.system = audit.system
        self.curves = horizon_curves(audit.horizon)
        self.start = audit.system.lines.start
        self.end = audit.system.lines.end
        self.price = audit.buses["grid_price_per_mwh"]
        self.reactive_price = audit.buses["reactive_price_per_mvarh"]
        self.loss_price, self.loss_price_doubt = self._loss_prices()
        # A line may be full at both ends, and then any split of its shadow price will do.
        self.shadow = audit.lines["shadow_price_per_mvah"]
        self.is_full_twice = (self.shadow > 0) & self.system.lines.is_rated_by_power
        self.is_full_twice &= audit.state.rated_at_ends(self.curves)
        if self.is_full_twice.any():
            self.is_full_twice &= np.abs(self._lean(audit.state)) < 10 * audit.of_line

    def _lean(self, state: GridState) -> Floats:
        """How far a line's start is above the mean of its two ends."""
        return np.subtract(*state.carried_at_ends(self.curves)) / 2

    def _loss_prices(self) -> tuple[Floats, Floats]:
        """A line draws its loss from both ends, and those who supply it charge their own price."""
        audit = self.audit
        loss = self.audit.lines["loss_mw"]
        at_ends = (self.price[:, self.start] + self.price[:, self.end]) / 2
        asked = audit.agents["loss_price_per_mwh"]
        spread = np.ptp(asked, axis=1, keepdims=True)
        if (
            audit.allocations is None
            or not self.curves.is_lossy.any()
            or spread.max() <= audit.price
        ):
            return at_ends + asked.mean(axis=1, keepdims=True), spread + 0 * loss
        # Where A is not quite settled, a line with little loss may have had quite other suppliers.
        doubt = np.minimum(10 * audit.unsettled_mw / np.maximum(np.abs(loss), 1e-300), 1)
        if audit.allocations.needs_volumes:
            doubt = np.where(np.abs(loss) <= audit.of_line, 1, doubt)
        return at_ends + audit.allocations.line_values(asked), spread * doubt

    def _cost(self, state: GridState) -> Floats:
        """Of each line's losses and of its use of its limits, for the loss price's two extremes."""
        active, reactive = state.losses(self.curves)
        reactive_price = (self.reactive_price[:, self.start] + self.reactive_price[:, self.end]) / 2
        limits = self.shadow * np.nan_to_num(state.overload(self.curves), neginf=0)
        if self.is_full_twice.any():
            limits -= self.shadow * np.where(self.is_full_twice, np.abs(self._lean(state)), 0)
        doubt = np.array([-self.loss_price_doubt, self.loss_price_doubt])
        return (self.loss_price + doubt) * active + reactive_price * reactive + limits

    def _moved(self, quantity: str, step: Floats | float) -> GridState:
        state = self.audit.state
        moved = {quantity: getattr(state.lines, quantity) + step}
        return replace(state, lines=state.lines._replace(**moved))

    def _slope(
        self, law: Callable[[GridState], Floats], quantity: str, step: Floats | float
    ) -> Floats:
        rise = law(self._moved(quantity, step)) - law(self._moved(quantity, -step))
        return rise / (2 * step)

    def _cost_slopes(self) -> Floats:
        """2 × periods × rows: the least and the greatest slope, which differ at a kink."""
        step = 2 * self.audit.of_line
        now = self._cost(self.audit.state)
        slopes = []
        for quantity, price in (("active", self.price), ("reactive", self.reactive_price)):
            rises = np.vstack(
                [(self._cost(self._moved(quantity, h)) - now) / h for h in (-step, step)]
            )
            across = price[:, self.start] - price[:, self.end]
            slopes.append(np.array([rises.min(axis=0), rises.max(axis=0)]) + across)
        return np.concatenate(slopes, axis=2)

    def _voltage_slopes(self) -> Floats:
        vm = self.audit.buses["vm_pu"]
        count = len(self.system.buses)
        if not self.system.has_free_voltage.any():
            return np.zeros(vm.shape)
        shunts = shunt_supply(self.system, vm + VOLTAGE_STEP) - shunt_supply(
            self.system, vm - VOLTAGE_STEP
        )
        slopes = signed_band_prices(self.audit) - self.reactive_price * shunts / (2 * VOLTAGE_STEP)
        above, below = (
            no_load_losses(self.audit.market, vm + step) for step in (VOLTAGE_STEP, -VOLTAGE_STEP)
        )
        if (rise := above - below).any():
            asked = self.audit.agents["loss_price_per_mwh"]
            price = self.price + Allocations.of(self.audit.horizon).bus_values(asked)
            slopes += price * rise / (2 * VOLTAGE_STEP)
        for quantity, bus in (("start_vm", self.start), ("end_vm", self.end)):
            slopes += sum_by(
                bus, self._slope(self._cost, quantity, VOLTAGE_STEP).mean(axis=0), count
            )
        return slopes

    def conditions(self) -> Conditions:
        audit = self.audit
        system = self.system
        lines = self.system.line_count
        buses = len(self.system.buses)
        each = np.arange(lines)
        is_ac = ~system.lines.is_hvdc
        periods = len(audit.horizon)
        has_voltage = is_ac & system.has_voltage[self.start]
        angle_row = 2 * lines
        voltage_row = 2 * lines + buses
        entries = Entries(periods)
        angle_law = entries.unknowns(is_ac)
        voltage_law = entries.unknowns(has_voltage)
        entries.add(angle_row + self.start, angle_law, -1.0)
        entries.add(angle_row + self.end, angle_law, 1.0)
        # The exact laws bend, so a step of power may move no voltage by more than its own step.
        impedance = np.hypot(system.lines.resistance, system.lines.reactance)
        step = np.minimum(1e3 * audit.of_line, VOLTAGE_STEP / np.maximum(impedance, 1e-300))
        slopes = [("active", step, each)]
        if has_voltage.any():
            slopes.append(("reactive", step, lines + each))
            slopes.append(("start_vm", np.array(VOLTAGE_STEP), voltage_row + self.start))
            slopes.append(("end_vm", np.array(VOLTAGE_STEP), voltage_row + self.end))
        most = self.shadow * self.is_full_twice
        split = entries.unknowns(most.sum(axis=0) > 0, -most, most)
        for quantity, step, rows in slopes:
            if most.any():
                entries.add(rows, split, self._slope(self._lean, quantity, np.minimum(step, 1e-3)))
            entries.add(rows, angle_law, self._slope(GridState.angle_drops, quantity, step))
            entries.add(rows, voltage_law, self._slope(GridState.voltage_errors, quantity, step))

        joints = entries.unknowns(np.array([b.ties_angles for b in system.boundaries], dtype=bool))
        limits = angle_limits(system)
        below, above = (gap > -NEAR for gap in limits.beyond(np.radians(audit.buses["va_degree"])))
        binding = entries.unknowns(
            (below | above).sum(axis=0) > 0, np.where(below, -np.inf, 0), np.where(above, np.inf, 0)
        )
        for unknowns, ends in (
            (joints, system.boundary_buses),
            (binding, (limits.first, limits.second)),
        ):
            entries.add(angle_row + ends[0], unknowns, 1.0)
            entries.add(angle_row + ends[1], unknowns, -1.0)
        is_tied = np.array([b.ties_voltages for b in system.boundaries], dtype=bool)
        tied = entries.unknowns(is_tied)
        for side, sign in zip(system.boundary_buses, (1.0, -1.0), strict=True):
            entries.add(voltage_row + side, tied, sign)
        is_pinned = system.has_limits & (system.buses.max_vm - system.buses.min_vm < NEAR)
        entries.add(voltage_row + np.arange(buses), entries.unknowns(is_pinned), 1.0)

        is_free_angle = ~np.isin(np.arange(buses), system.angle_references)
        at_buses = np.hstack([np.zeros((periods, buses)), self._voltage_slopes()])
        is_row = np.concatenate(
            [np.ones(lines, bool), has_voltage, is_free_angle, system.has_free_voltage]
        )
        return Conditions(entries, self._cost_slopes(), at_buses, is_row)
