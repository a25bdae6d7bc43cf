"""The limits of a market that could give way, and how to say by how much."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from p2pgrid.grid.losses import loss_curves, sent_per_flow
from p2pgrid.grid.models.line_limits import EXACT_RATINGS, LINE_ANGLES
from p2pgrid.market.building import Problem
from p2pgrid.solvers.compiling.places import Place
from p2pgrid.solvers.elastic import Slack
from p2pgrid.solvers.program import Program

MOST_NAMED = 5
DEGREES = math.degrees(1)
# Weights against one MW of a rating. Power is asked first of those who already produce.
PRODUCER = 4.0
OTHER_AGENT = 8.0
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


@dataclass(frozen=True)
class Remedy:
    kind: str  # a key of ADVICE
    slack: Slack
    subject: str
    need: str  # with a gap for the amount
    unit: str
    squared_bound: float | None = None
    per_slack: float = 1.0  # the amount, in `unit`, that one unit of slack stands for
    operator: int | None = None  # whose voltage band it is

    def amount(self, slack: float) -> float:
        if self.squared_bound is not None:
            moved = self.squared_bound + (slack if self.slack.is_upper else -slack)
            return abs(math.sqrt(max(moved, 0)) - math.sqrt(self.squared_bound))
        return slack * self.per_slack


def remedies(problem: Problem, period: int) -> Iterator[Remedy]:
    horizon = problem.horizon
    program = problem.program
    market = horizon.market_in(period)
    when = horizon.during(period) if len(horizon) > 1 else ""
    assets = market.assets
    places = problem.places

    def at(place: Place) -> Iterator[tuple[int, int]]:
        return zip(place[0].tolist(), place[1][period].tolist(), strict=True)

    for is_surplus, bound in ((False, assets.p_max), (True, assets.p_min)):
        produces = market.per_agent(np.maximum(bound, 0)) > 0
        for agent, row in at(places.constraint("balance")):
            # Unequal weights gather the amount on a few agents.
            weight = (PRODUCER if produces[agent] else OTHER_AGENT) + agent / len(produces) / 100
            if is_surplus:
                need = "{} less output" if produces[agent] else "{} more demand, or less output"
            else:
                need = "{} more supply" if produces[agent] else "{} more supply, or less demand"
            subject = f"agent '{market.agents.name[agent]}'{when}"
            slack = Slack(row, True, is_surplus, weight)
            yield Remedy("surplus" if is_surplus else "shortage", slack, subject, need, "MW")
    for asset, column in at(places.variable("reactive")):
        for is_upper in _sides(program, column):
            need = "a q_max_mvar {} higher" if is_upper else "a q_min_mvar {} lower"
            slack = Slack(column, False, is_upper, 2 + asset / len(assets) / 100)
            yield Remedy("reactive", slack, f"asset '{assets.name[asset]}'{when}", need, "Mvar")
    for asset, row in at(places.constraint("ramp")):
        for is_upper, need in ((True, "to rise {} faster"), (False, "to fall {} faster")):
            slack = Slack(row, True, is_upper, 1 + asset / len(assets) / 100)
            yield Remedy("ramp", slack, f"asset '{assets.name[asset]}'{when}", need, "MW")
    if market.system.line_count and market.system.has_limits:
        yield from _of_grids(problem, when, at)


def _of_grids(
    problem: Problem, when: str, at: Callable[[Place], Iterator[tuple[int, int]]]
) -> Iterator[Remedy]:
    market = problem.horizon.market
    program = problem.program
    places = problem.places
    system = market.system
    yield from _of_lines(problem, when, at)

    flows = loss_curves(market).typical_flow[system.has_voltage[system.lines.start]]
    weight = (float(np.median(flows)) if len(flows) else 0) or 1.0
    power = system.per_bus("voltage_power")
    least_vm = system.per_bus("least_vm")
    for bus, column in at(places.variable("voltage")):
        if not system.has_free_voltage[bus]:  # a source's voltage is no limit
            continue
        for is_upper in _sides(program, column):
            bound = float((program.high if is_upper else program.low)[column])
            most = np.inf if is_upper else bound - least_vm[bus] ** power[bus]
            yield Remedy(
                "voltage",
                Slack(column, False, is_upper, weight, most),
                system.describe_bus(bus) + when,
                "a maximum voltage {} higher" if is_upper else "a minimum voltage {} lower",
                "pu",
                bound if power[bus] == 2 else None,
                operator=int(system.operator_of_bus[bus]),
            )
    for bus, row in at(places.constraint("angle_limit")):
        for is_upper in (False, True):
            slack = Slack(row, True, is_upper, weight)
            subject = system.describe_bus(bus) + when
            yield Remedy(
                "angle", slack, subject, "an angle limit {} wider", "degrees", per_slack=DEGREES
            )


def _of_lines(
    problem: Problem, when: str, at: Callable[[Place], Iterator[tuple[int, int]]]
) -> Iterator[Remedy]:
    market = problem.horizon.market
    program = problem.program
    places = problem.places
    system = market.system
    lines = market.system.lines
    sent = sent_per_flow(lines, loss_curves(market)).tolist()
    for line, column in at(places.variable("flow")):
        for is_upper in _sides(program, column):
            subject = system.describe_line(line) + when
            slack = Slack(column, False, is_upper)
            kind = "rating"
            need = "{} more"
            if (lines.max_flow[line] if is_upper else -lines.min_flow[line]) < lines.rating[line]:
                kind = "flow_range"
                need = "a maximum flow {} higher" if is_upper else "a minimum flow {} lower"
            yield Remedy(kind, slack, subject, need, "MW", per_slack=sent[line])
    for name in ("rating", *EXACT_RATINGS):
        for line, row in at(places.constraint(name)):
            subject = system.describe_line(line) + when
            rating = float(lines.rating[line])
            if program.is_quadratic[row]:
                yield Remedy("rating", Slack(row, True, True), subject, "{} more", "MVA")
            else:  # the row is linear in the current's square
                slack = Slack(row, True, True, 1 / (2 * rating))
                yield Remedy("rating", slack, subject, "{} more", "MVA", rating**2)

    # An exact model's row is the angle times both voltages, so the lowest ones ask the most.
    lowest = np.where(system.per_bus("has_currents"), system.buses.min_vm.clip(0.5, 1), 1)
    degrees = DEGREES * np.maximum(lines.tap, 1) ** system.per_bus("has_currents")[lines.start]
    degrees = degrees / (lowest[lines.start] * lowest[lines.end])
    mw_per_radian = 1 / (np.median(np.hypot(lines.resistance, lines.reactance)) or 1.0)
    for name in LINE_ANGLES:
        for line, row in at(places.constraint(name)):
            slack = Slack(row, True, bool(np.isfinite(program.upper[row])), float(mw_per_radian))
            subject = system.describe_line(line) + when
            need = "an angle limit {} wider"
            yield Remedy(
                "line_angle", slack, subject, need, "degrees", per_slack=degrees.item(line)
            )


def _sides(program: Program, column: int) -> list[bool]:
    bounds = {False: program.low[column], True: program.high[column]}
    return [is_upper for is_upper, bound in bounds.items() if np.isfinite(bound)]


def rounded_up(amount: float) -> str:
    """To three figures, so that the quoted amount is enough."""
    step = 10.0 ** (math.floor(math.log10(amount)) - 2)
    return np.format_float_positional(
        math.ceil(amount / step - 1e-6) * step, precision=3, fractional=False, trim="-"
    )


def worded(needed: Sequence[tuple[Remedy, float]]) -> str:
    """Changes that together make the market feasible, the largest of each kind first."""
    clauses = []
    advice = []
    for kind, action in ADVICE.items():
        amounts = [
            (remedy, remedy.amount(slack)) for remedy, slack in needed if remedy.kind == kind
        ]
        amounts.sort(key=lambda pair: -pair[1])
        # Both ends of a line may ask for a higher rating, and the larger amount serves both.
        largest: dict[tuple[str, str], tuple[Remedy, float]] = {}
        for remedy, amount in amounts:
            largest.setdefault((remedy.subject, remedy.need), (remedy, amount))
        amounts = list(largest.values())
        if amounts:
            advice.append(action)
        for remedy, amount in amounts[:MOST_NAMED]:
            need = remedy.need.format(f"{rounded_up(amount)} {remedy.unit}")
            clauses.append(f"{remedy.subject} needs {need}")
        if rest := amounts[MOST_NAMED:]:
            most = f"{rounded_up(rest[0][1])} {rest[0][0].unit}"
            clauses.append(f"likewise {len(rest)} more, by up to {most} each")
    return f"{'; '.join(clauses)} ({' and '.join(advice)})"
