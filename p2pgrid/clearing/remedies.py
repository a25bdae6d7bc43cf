"""The limits of a market that could give way, and how to say by how much.

A `Remedy` pairs a slack on one bound of the program with the words for it. `diagnosis.py` finds the
least weighted sum of slacks that makes the market feasible, and `worded` reports those in use.
To cover a new kind of limit, add it to `ADVICE` and give `_PeriodRemedies` a method for it.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from p2pgrid.grid.losses import loss_curves, sent_per_flow
from p2pgrid.grid.models.line_limits import EXACT_RATINGS, LINE_ANGLES
from p2pgrid.market.building import Problem
from p2pgrid.solvers.compiling.places import Place
from p2pgrid.solvers.elastic import Slack

# A message names this many limits of one kind, and counts the rest.
MOST_NAMED = 5
DEGREES_PER_RADIAN = math.degrees(1)
# What a unit of slack costs, where one MW of a rating costs 1. Power is asked first of those who
# already produce.
RAMP_WEIGHT = 1
REACTIVE_WEIGHT = 2
PRODUCER_WEIGHT = 4.0
OTHER_AGENT_WEIGHT = 8.0
# By kind of remedy, in the order in which a message lists them.
ADVICE = {
    "rating": "raise the rating",
    "flow_range": "widen the DC line's PMIN and PMAX, or its min_p_mw and max_p_mw",
    "line_angle": "widen the branch's ANGMIN and ANGMAX",
    "voltage": "widen min_vm_pu and max_vm_pu",
    "angle": "raise max_angle_degree",
    "reactive": "widen q_min_mvar and q_max_mvar",
    "ramp": "raise ramp_mw_per_h",
    "shortage": "raise p_max_mw",
    "surplus": "lower p_min_mw",
}
# The kinds whose amounts are powers, which add up to an energy over time.
WITH_ENERGY = ("rating", "flow_range", "shortage", "surplus")


@dataclass(frozen=True)
class Remedy:
    kind: str  # a key of ADVICE
    slack: Slack
    subject: str  # whose limit it is
    need: str  # with {} for the amount
    unit: str
    squared_bound: float | None = None  # the program's bound, if it is the square of the limit
    per_slack: float = 1.0  # the amount, in `unit`, that one unit of slack stands for
    operator: int | None = None  # whose voltage band it is
    when: str = ""  # the words for its period, if the horizon has several
    hours: float = 1.0  # the length of that period

    def amount(self, slack: float) -> float:
        """How far the limit moves, in `unit`, when the program's bound moves by `slack`."""
        if self.squared_bound is not None:
            moved = self.squared_bound + (slack if self.slack.is_upper else -slack)
            return abs(math.sqrt(max(moved, 0)) - math.sqrt(self.squared_bound))
        return slack * self.per_slack


class Change(NamedTuple):
    """A remedy, and how much of its slack is needed."""

    remedy: Remedy
    slack: float

    @property
    def amount(self) -> float:
        return self.remedy.amount(self.slack)

    @property
    def amount_in_words(self) -> str:
        return f"{rounded_up(self.amount)} {self.remedy.unit}"


def remedies(problem: Problem, period: int) -> Iterator[Remedy]:
    """Every limit of one period that could give way."""
    horizon = problem.horizon
    when = horizon.during(period) if len(horizon) > 1 else ""
    for remedy in _undated_remedies(problem, period):
        yield replace(remedy, when=when, hours=float(horizon.hours[period]))


def _undated_remedies(problem: Problem, period: int) -> Iterator[Remedy]:
    limits = _PeriodRemedies(problem, period)
    yield from limits.balances()
    yield from limits.reactive_ranges()
    yield from limits.ramps()
    system = problem.horizon.market.system
    if system.line_count and system.has_limits:
        yield from limits.flow_bounds()
        yield from limits.ratings()
        yield from limits.line_angles()
        yield from limits.buses()


class _PeriodRemedies:
    """One method for each kind of limit."""

    def __init__(self, problem: Problem, period: int) -> None:
        self.horizon = problem.horizon
        self.program = problem.program
        self.places = problem.places
        self.period = period
        self.market = self.horizon.market_in(period)
        self.system = self.horizon.market.system

    def balances(self) -> Iterator[Remedy]:
        assets = self.market.assets
        for is_surplus, bound in ((False, assets.p_max), (True, assets.p_min)):
            kind = "surplus" if is_surplus else "shortage"
            produces = self.market.per_agent(np.maximum(bound, 0)) > 0
            for agent, row in self._rows("balance"):
                if produces[agent]:
                    weight = PRODUCER_WEIGHT
                    need = "{} less output" if is_surplus else "{} more supply"
                else:
                    weight = OTHER_AGENT_WEIGHT
                    need = (
                        "{} more demand, or less output"
                        if is_surplus
                        else "{} more supply, or less demand"
                    )
                weight += _tie_break(agent, len(produces))
                slack = Slack(row, is_row=True, is_upper=is_surplus, weight=weight)
                subject = f"agent '{self.market.agents.name[agent]}'"
                yield Remedy(kind, slack, subject, need, "MW")

    def reactive_ranges(self) -> Iterator[Remedy]:
        for asset, column in self._columns("reactive"):
            weight = REACTIVE_WEIGHT + _tie_break(asset, len(self.market.assets))
            for is_upper in self._bounded_sides(column):
                need = "a q_max_mvar {} higher" if is_upper else "a q_min_mvar {} lower"
                slack = Slack(column, is_row=False, is_upper=is_upper, weight=weight)
                yield Remedy("reactive", slack, self._asset(asset), need, "Mvar")

    def ramps(self) -> Iterator[Remedy]:
        for asset, row in self._rows("ramp"):
            weight = RAMP_WEIGHT + _tie_break(asset, len(self.market.assets))
            for is_upper, need in ((True, "to rise {} faster"), (False, "to fall {} faster")):
                slack = Slack(row, is_row=True, is_upper=is_upper, weight=weight)
                yield Remedy("ramp", slack, self._asset(asset), need, "MW")

    def flow_bounds(self) -> Iterator[Remedy]:
        """A flow's own bounds come from its rating, or from an HVDC line's narrower range."""
        lines = self.system.lines
        sent = sent_per_flow(lines, loss_curves(self.horizon.market)).tolist()
        for line, column in self._columns("flow"):
            for is_upper in self._bounded_sides(column):
                end_of_range = lines.max_flow[line] if is_upper else -lines.min_flow[line]
                if end_of_range < lines.rating[line]:
                    kind = "flow_range"
                    need = "a maximum flow {} higher" if is_upper else "a minimum flow {} lower"
                else:
                    kind = "rating"
                    need = "{} more"
                slack = Slack(column, is_row=False, is_upper=is_upper)
                yield Remedy(kind, slack, self._line(line), need, "MW", per_slack=sent[line])

    def ratings(self) -> Iterator[Remedy]:
        """The ratings that are rows, as they limit apparent power or current."""
        for name in ("rating", *EXACT_RATINGS):
            for line, row in self._rows(name):
                subject = self._line(line)
                if self.program.is_quadratic[row]:
                    slack = Slack(row, is_row=True, is_upper=True)
                    yield Remedy("rating", slack, subject, "{} more", "MVA")
                else:
                    # The row is linear in the current's square, which 1 MVA raises by 2·rating.
                    rating = float(self.system.lines.rating[line])
                    slack = Slack(row, is_row=True, is_upper=True, weight=1 / (2 * rating))
                    yield Remedy(
                        "rating", slack, subject, "{} more", "MVA", squared_bound=rating**2
                    )

    def line_angles(self) -> Iterator[Remedy]:
        lines = self.system.lines
        is_exact = self.system.per_bus("has_currents")
        # An exact model's row is the angle times both voltages, over the tap. A given slack stands
        # for the widest angle at the lowest voltages, so an amount taken there is enough.
        lowest_vm = np.where(is_exact, self.system.buses.min_vm.clip(0.5, 1), 1)
        degrees = DEGREES_PER_RADIAN * np.maximum(lines.tap, 1) ** is_exact[lines.start]
        degrees = degrees / (lowest_vm[lines.start] * lowest_vm[lines.end])
        typical_impedance = np.median(np.hypot(lines.resistance, lines.reactance)) or 1.0
        mw_per_radian = float(1 / typical_impedance)
        for name in LINE_ANGLES:
            for line, row in self._rows(name):
                is_upper = bool(np.isfinite(self.program.upper[row]))
                yield Remedy(
                    "line_angle",
                    Slack(row, is_row=True, is_upper=is_upper, weight=mw_per_radian),
                    self._line(line),
                    "an angle limit {} wider",
                    "degrees",
                    per_slack=degrees.item(line),
                )

    def buses(self) -> Iterator[Remedy]:
        """Voltage bands and angle limits. One pu, or one radian, weighs as a typical flow does."""
        has_voltage = self.system.has_voltage[self.system.lines.start]
        flows = loss_curves(self.horizon.market).typical_flow[has_voltage]
        typical_flow = float(np.median(flows)) if len(flows) else 0
        weight = typical_flow or 1.0
        yield from self._voltage_bands(weight)
        yield from self._bus_angles(weight)

    def _voltage_bands(self, weight: float) -> Iterator[Remedy]:
        system = self.system
        power = system.per_bus("voltage_power")  # 2 where the variable is the voltage's square
        least_vm = system.per_bus("least_vm")
        for bus, column in self._columns("voltage"):
            if not system.has_free_voltage[bus]:  # a source's voltage is no limit
                continue
            for is_upper in self._bounded_sides(column):
                if is_upper:
                    bound = float(self.program.high[column])
                    most = np.inf
                    need = "a maximum voltage {} higher"
                else:
                    bound = float(self.program.low[column])
                    most = bound - least_vm[bus] ** power[bus]
                    need = "a minimum voltage {} lower"
                yield Remedy(
                    "voltage",
                    Slack(column, is_row=False, is_upper=is_upper, weight=weight, most=most),
                    system.describe_bus(bus),
                    need,
                    "pu",
                    squared_bound=bound if power[bus] == 2 else None,
                    operator=int(system.operator_of_bus[bus]),
                )

    def _bus_angles(self, weight: float) -> Iterator[Remedy]:
        for bus, row in self._rows("angle_limit"):
            for is_upper in (False, True):
                yield Remedy(
                    "angle",
                    Slack(row, is_row=True, is_upper=is_upper, weight=weight),
                    self.system.describe_bus(bus),
                    "an angle limit {} wider",
                    "degrees",
                    per_slack=DEGREES_PER_RADIAN,
                )

    def _rows(self, name: str) -> Iterator[tuple[int, int]]:
        """Each element that has this constraint, with its row."""
        return self._in_period(self.places.constraint(name))

    def _columns(self, name: str) -> Iterator[tuple[int, int]]:
        """Each element that has this variable, with its column."""
        return self._in_period(self.places.variable(name))

    def _in_period(self, place: Place) -> Iterator[tuple[int, int]]:
        return zip(place.positions.tolist(), place.indices[self.period].tolist(), strict=True)

    def _bounded_sides(self, column: int) -> list[bool]:
        """For each finite bound of a variable, whether it is the upper one."""
        bounds = {False: self.program.low[column], True: self.program.high[column]}
        return [is_upper for is_upper, bound in bounds.items() if np.isfinite(bound)]

    def _asset(self, asset: int) -> str:
        return f"asset '{self.market.assets.name[asset]}'"

    def _line(self, line: int) -> str:
        return self.system.describe_line(line)


def _tie_break(position: int, count: int) -> float:
    """Slightly unequal weights gather an amount on a few elements. Equal ones would spread it."""
    return position / count / 100


def rounded_up(amount: float) -> str:
    """To three figures, so that the quoted amount is enough."""
    step = 10.0 ** (math.floor(math.log10(amount)) - 2)
    # The allowance keeps a solver's rounding error from adding a whole step.
    rounded = math.ceil(amount / step - 1e-6) * step
    return np.format_float_positional(rounded, precision=3, fractional=False, trim="-")


def worded(changes: Sequence[Change]) -> str:
    """Changes that together make the market feasible, the largest of each kind first."""
    clauses: list[str] = []
    advice = []
    for kind, action in ADVICE.items():
        limits = _by_limit([change for change in changes if change.remedy.kind == kind])
        if limits:
            advice.append(action)
        clauses += map(_clause, limits[:MOST_NAMED])
        if rest := limits[MOST_NAMED:]:
            largest = rest[0][0]
            clauses.append(f"likewise {len(rest)} more, by up to {largest.amount_in_words} each")
    return f"{'; '.join(clauses)} ({' and '.join(advice)})"


def _by_limit(changes: Sequence[Change]) -> list[list[Change]]:
    """For each limit, its change in each period. Both limits and periods have the largest first.

    Both ends of a line may ask for a higher rating. The larger serves both, so only it stays.
    """
    limits: dict[tuple[str, str], dict[str, Change]] = defaultdict(dict)
    for change in sorted(changes, key=lambda change: -change.amount):
        remedy = change.remedy
        limits[remedy.subject, remedy.need].setdefault(remedy.when, change)
    return [list(by_period.values()) for by_period in limits.values()]


def _clause(by_period: Sequence[Change]) -> str:
    """What one limit needs in its worst period, and what it lacks over all of them."""
    worst = by_period[0]
    remedy = worst.remedy
    clause = f"{remedy.subject}{remedy.when} needs {remedy.need.format(worst.amount_in_words)}"
    if len(by_period) > 1:
        clause += f", the worst of {len(by_period)} periods"
    if remedy.when and remedy.kind in WITH_ENERGY:
        energy = sum(change.amount * change.remedy.hours for change in by_period)
        clause += f", with {rounded_up(energy)} {remedy.unit}h in all"
    return clause
