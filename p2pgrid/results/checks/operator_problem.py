"""The operators' own problem at the cleared prices, linearised: its KKT stationarity conditions.

An operator buys at one end of a line and sells at the other, and pays for the losses and for its
limits. It is at its best if no small change of flows and voltages that keeps to its grid model's
laws earns anything. That holds if there are multipliers y with

    ∇cost + Σ y·∇constraint = 0

There is a row for each variable: each line's P, each line's Q, each bus's angle, and each bus's
voltage. Ratings and voltage bands are part of the cost, at the shadow prices in the tables. No
table holds the multipliers of the other constraints, so `multipliers.py` looks for them.

So this module decides whether a limit binds in two places only: `ANGLE_AT_LIMIT` for angle limits,
and `EQUALLY_FULL` for the two ends of a full line. That a rating or a voltage band with a shadow
price is really reached is checked in `operators.py`.

Slopes are finite differences of the laws as `grid/laws.py` states them, so nothing here comes from
the Pyomo model or from a solver's answer. The audit supplies the tolerances: `audit.of_line` is
each line's in MW, and `audit.price` that of a price. Steps of power are multiples of the former.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, Ints, Mask, sum_by
from p2pgrid.grid.angle_limits import angle_limits
from p2pgrid.grid.laws import GridState, no_load_losses, shunt_supply
from p2pgrid.grid.losses import horizon_curves
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.results.checks.audit import NEAR_LIMIT, TINY, Audit
from p2pgrid.results.checks.multipliers import Coefficients, Stationarity
from p2pgrid.results.checks.prices import signed_band_prices

VOLTAGE_STEP = 1e-5  # pu
# In tolerances of a line's power: the step for the cost's slopes, which must reach past a kink that
# lies within that tolerance, and the longest step for the laws' slopes.
COST_STEP = 2
LONGEST_LAW_STEP = 1e3
# In MW or Mvar: the longest step for the slope of the imbalance between a line's ends.
LONGEST_IMBALANCE_STEP = 1e-3
# A line's ends are equally full if their imbalance is within so many tolerances of its power.
EQUALLY_FULL = 10
# In radians: an angle difference this near its limit may have a multiplier.
ANGLE_AT_LIMIT = NEAR_LIMIT
# In pu: a voltage band narrower than this is an equation.
NO_WIDTH = NEAR_LIMIT
# A is the matrix of the agents' shares in the lines' losses. Under a policy that follows the trades
# it is found by iteration, and may still misplace so many times `Audit.unsettled_mw` on one line.
UNSETTLED_MARGIN = 10


class _Variable(NamedTuple):
    """One of the quantities that each line's laws depend on."""

    name: str  # a field of `GridState.lines`
    step: Floats
    rows: Ints


class OperatorProblem:
    """All operators at once. Arrays are periods × lines, or periods × buses."""

    def __init__(self, audit: Audit) -> None:
        self.audit = audit
        self.system = system = audit.system
        self.curves = horizon_curves(audit.horizon)
        self.start = system.lines.start
        self.end = system.lines.end
        self.price = audit.buses["grid_price_per_mwh"]
        self.reactive_price = audit.buses["reactive_price_per_mvarh"]
        self.rating_price = audit.lines["shadow_price_per_mvah"]
        self.loss_price, self.loss_price_uncertainty = self._loss_prices()
        self.is_full_at_both_ends = self._full_at_both_ends()
        self.has_voltage_law = ~system.lines.is_hvdc & system.has_voltage[self.start]

        self.active_rows = np.arange(system.line_count)
        self.reactive_rows = system.line_count + self.active_rows
        self.angle_rows = 2 * system.line_count + np.arange(len(system.buses))
        self.voltage_rows = len(system.buses) + self.angle_rows

    def stationarity(self) -> Stationarity:
        system = self.system
        coefficients = Coefficients(len(self.audit.horizon))
        self._add_line_laws(coefficients)
        self._add_angle_constraints(coefficients)
        self._add_voltage_constraints(coefficients)

        angle_slopes = np.zeros(self.price.shape)  # no cost depends on an angle
        bus_slopes = np.hstack([angle_slopes, self._voltage_slopes()])
        has_flow = np.ones(system.line_count, bool)
        has_free_angle = ~np.isin(np.arange(len(system.buses)), system.angle_references)
        is_row = np.concatenate(
            [has_flow, self.has_voltage_law, has_free_angle, system.has_free_voltage]
        )
        return Stationarity(coefficients, self._flow_slope_ranges(), bus_slopes, is_row)

    # The cost, and its slopes.

    def _mean_of_ends(self, by_bus: Floats) -> Floats:
        return (by_bus[:, self.start] + by_bus[:, self.end]) / 2

    def _loss_prices(self) -> tuple[Floats, Floats]:
        """The price of each line's loss, and how far it may be off either way.

        A line draws its loss from both ends, and those who supply it charge their own price.
        """
        audit = self.audit
        allocations = audit.allocations
        loss = audit.lines["loss_mw"]
        at_ends = self._mean_of_ends(self.price)
        asked = audit.agents["loss_price_per_mwh"]
        spread = np.ptp(asked, axis=1, keepdims=True)
        if allocations is None or not self.curves.is_lossy.any() or spread.max() <= audit.price:
            # Who supplies the loss is unknown or does not matter, so any agent's price will do.
            return at_ends + asked.mean(axis=1, keepdims=True), spread + 0 * loss

        # Where A is not quite settled, a line with little loss may have had quite other suppliers.
        misplaced = UNSETTLED_MARGIN * audit.unsettled_mw
        unknown_share = np.minimum(misplaced / np.maximum(np.abs(loss), TINY), 1)
        if allocations.needs_volumes:  # A follows the trades, and so is arbitrary on an idle line
            unknown_share = np.where(np.abs(loss) <= audit.of_line, 1, unknown_share)
        return at_ends + allocations.line_values(asked), spread * unknown_share

    def _imbalance(self, state: GridState) -> Floats:
        """How much more a line carries at its start than the mean of its two ends."""
        return np.subtract(*state.carried_at_ends(self.curves)) / 2

    def _full_at_both_ends(self) -> Mask:
        """Such a line has two active limits, and its shadow price may be split in any way."""
        state = self.audit.state
        is_full = (self.rating_price > 0) & self.system.lines.is_rated_by_power
        is_full &= state.rated_at_ends(self.curves)  # and not by the flow at its middle
        if is_full.any():
            is_full &= np.abs(self._imbalance(state)) < EQUALLY_FULL * self.audit.of_line
        return is_full

    def _cost(self, state: GridState) -> Floats:
        """2 × periods × lines: losses and use of the rating, at the loss price's two extremes."""
        active_loss, reactive_loss = state.losses(self.curves)
        of_rating = self.rating_price * np.nan_to_num(state.overload(self.curves), neginf=0)
        if self.is_full_at_both_ends.any():
            # Charge the mean of the two ends. `_add_line_laws` gives the split a multiplier.
            above_mean = np.where(self.is_full_at_both_ends, np.abs(self._imbalance(state)), 0)
            of_rating -= self.rating_price * above_mean
        uncertainty = self.loss_price_uncertainty
        loss_price = self.loss_price + np.array([-uncertainty, uncertainty])
        reactive_price = self._mean_of_ends(self.reactive_price)
        return loss_price * active_loss + reactive_price * reactive_loss + of_rating

    def _moved(self, variable: str, step: Floats | float) -> GridState:
        state = self.audit.state
        moved = {variable: getattr(state.lines, variable) + step}
        return replace(state, lines=state.lines._replace(**moved))

    def _slope(
        self, function: Callable[[GridState], Floats], variable: str, step: Floats | float
    ) -> Floats:
        """By central differences."""
        rise = function(self._moved(variable, step)) - function(self._moved(variable, -step))
        return rise / (2 * step)

    def _flow_slope_ranges(self) -> Floats:
        """(least, most) × periods × the rows of P and Q.

        The differences are one-sided, so that at a kink the range is the subdifferential.
        """
        step = COST_STEP * self.audit.of_line
        cost = self._cost(self.audit.state)
        ranges = []
        for variable, price in (("active", self.price), ("reactive", self.reactive_price)):
            backward, forward = (
                (self._cost(self._moved(variable, h)) - cost) / h for h in (-step, step)
            )
            slopes = np.vstack([backward, forward])
            bought_less_sold = price[:, self.start] - price[:, self.end]
            ranges.append(np.array([slopes.min(axis=0), slopes.max(axis=0)]) + bought_less_sold)
        return np.concatenate(ranges, axis=2)

    def _voltage_slopes(self) -> Floats:
        """A voltage has a cost through its band, its shunts, its no-load loss and its lines."""
        audit = self.audit
        system = self.system
        vm = audit.buses["vm_pu"]
        if not system.has_free_voltage.any():
            return np.zeros(vm.shape)
        higher = vm + VOLTAGE_STEP
        lower = vm - VOLTAGE_STEP

        shunt_rise = shunt_supply(system, higher) - shunt_supply(system, lower)
        slopes = signed_band_prices(audit) - self.reactive_price * shunt_rise / (2 * VOLTAGE_STEP)

        no_load_rise = no_load_losses(audit.market, higher) - no_load_losses(audit.market, lower)
        if no_load_rise.any():
            asked = audit.agents["loss_price_per_mwh"]
            price = self.price + Allocations.of(audit.horizon).bus_values(asked)
            slopes += price * no_load_rise / (2 * VOLTAGE_STEP)

        for variable, bus in (("start_vm", self.start), ("end_vm", self.end)):
            by_line = self._slope(self._cost, variable, VOLTAGE_STEP).mean(axis=0)
            slopes += sum_by(bus, by_line, len(system.buses))
        return slopes

    # The constraints. Each gets a multiplier, and its gradient is that multiplier's column.

    def _line_variables(self) -> list[_Variable]:
        lines = self.system.lines
        # The exact laws bend, so a step of power may move no voltage by more than its own step.
        impedance = np.maximum(np.hypot(lines.resistance, lines.reactance), TINY)
        power_step = np.minimum(LONGEST_LAW_STEP * self.audit.of_line, VOLTAGE_STEP / impedance)
        variables = [_Variable("active", power_step, self.active_rows)]
        if self.has_voltage_law.any():
            variables += [
                _Variable("reactive", power_step, self.reactive_rows),
                _Variable("start_vm", np.array(VOLTAGE_STEP), self.voltage_rows[self.start]),
                _Variable("end_vm", np.array(VOLTAGE_STEP), self.voltage_rows[self.end]),
            ]
        return variables

    def _add_line_laws(self, coefficients: Coefficients) -> None:
        """Each line's angle law and voltage law, and the split of a rating between its ends."""
        angle_law = coefficients.new_multipliers(~self.system.lines.is_hvdc)
        voltage_law = coefficients.new_multipliers(self.has_voltage_law)
        largest_split = self.rating_price * self.is_full_at_both_ends
        is_split = largest_split.sum(axis=0) > 0
        split = coefficients.new_multipliers(is_split, -largest_split, largest_split)

        coefficients.add(self.angle_rows[self.start], angle_law, -1.0)
        coefficients.add(self.angle_rows[self.end], angle_law, 1.0)
        for name, step, rows in self._line_variables():
            if largest_split.any():
                short_step = np.minimum(step, LONGEST_IMBALANCE_STEP)
                coefficients.add(rows, split, self._slope(self._imbalance, name, short_step))
            coefficients.add(rows, angle_law, self._slope(GridState.angle_drops, name, step))
            coefficients.add(rows, voltage_law, self._slope(GridState.voltage_errors, name, step))

    def _add_ties(self, coefficients: Coefficients, rows: Ints, is_tied: list[bool]) -> None:
        """At each boundary that `is_tied`, its two buses' variables are equal. `rows` go by bus."""
        upper, lower = self.system.boundary_buses
        tied = coefficients.new_multipliers(np.array(is_tied, dtype=bool))
        coefficients.add(rows[upper], tied, 1.0)
        coefficients.add(rows[lower], tied, -1.0)

    def _add_angle_constraints(self, coefficients: Coefficients) -> None:
        """The boundaries that tie angles, and the angle limits that are active."""
        system = self.system
        is_tied = [boundary.ties_angles for boundary in system.boundaries]
        self._add_ties(coefficients, self.angle_rows, is_tied)

        limits = angle_limits(system)
        angles = np.radians(self.audit.buses["va_degree"])
        is_at_least, is_at_most = (excess > -ANGLE_AT_LIMIT for excess in limits.beyond(angles))
        active = coefficients.new_multipliers(
            (is_at_least | is_at_most).sum(axis=0) > 0,
            low=np.where(is_at_least, -np.inf, 0),
            high=np.where(is_at_most, np.inf, 0),
        )
        coefficients.add(self.angle_rows[limits.first], active, 1.0)
        coefficients.add(self.angle_rows[limits.second], active, -1.0)

    def _add_voltage_constraints(self, coefficients: Coefficients) -> None:
        """The boundaries that tie voltages, and the bands without width, which are equations."""
        system = self.system
        is_tied = [boundary.ties_voltages for boundary in system.boundaries]
        self._add_ties(coefficients, self.voltage_rows, is_tied)

        is_pinned = system.has_limits & (system.buses.max_vm - system.buses.min_vm < NO_WIDTH)
        coefficients.add(self.voltage_rows, coefficients.new_multipliers(is_pinned), 1.0)
