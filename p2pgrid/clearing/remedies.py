"""The limits of a market that could give way, and how to say by how much."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from p2pgrid.case.market import Market
from p2pgrid.clearing.reading import Places
from p2pgrid.grid.losses import loss_curves
from p2pgrid.grid.models.branch_flow import LEAST_VM_PU
from p2pgrid.solvers.elastic import Slack
from p2pgrid.solvers.program import Program

MOST_NAMED = 5
# Weights against one MW of a rating. Power is asked first of those who already produce.
PRODUCER, OTHER_AGENT = 4.0, 8.0
ADVICE = {
    "rating": "raise the rating",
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

    def amount(self, slack: float) -> float:
        if self.squared_bound is not None:
            moved = self.squared_bound + (slack if self.slack.is_upper else -slack)
            return abs(math.sqrt(max(moved, 0)) - math.sqrt(self.squared_bound))
        return math.degrees(slack) if self.kind == "angle" else slack


def remedies(program: Program, label: str, market: Market, places: Places) -> Iterator[Remedy]:
    when = f" in period {label}" if label else ""
    assets = market.assets
    for is_surplus, bound in ((False, assets.p_max), (True, assets.p_min)):
        produces = market.per_agent(np.maximum(bound, 0)) > 0
        for agent, row in _pairs(places.constraints, "balance"):
            # Unequal weights gather the amount on a few agents.
            weight = (PRODUCER if produces[agent] else OTHER_AGENT) + agent / len(produces) / 100
            more, less = ("demand", "output") if is_surplus else ("supply", "demand")
            need = f"{{}} more {more}, or less {less}"
            if is_surplus and produces[agent]:
                need = "{} less output"
            elif produces[agent]:
                need = "{} more supply"
            yield Remedy(
                "surplus" if is_surplus else "shortage",
                Slack(row, True, is_surplus, weight),
                f"agent '{market.agents.name[agent]}'{when}",
                need,
                "MW",
            )
    for asset, column in _pairs(places.variables, "reactive"):
        for is_upper in _sides(program, column):
            need = "a q_max_mvar {} higher" if is_upper else "a q_min_mvar {} lower"
            slack = Slack(column, False, is_upper, 2 + asset / len(assets) / 100)
            yield Remedy("reactive", slack, f"asset '{assets.name[asset]}'{when}", need, "Mvar")
    for asset, row in _pairs(places.constraints, "ramp"):
        for is_upper, need in ((True, "to rise {} faster"), (False, "to fall {} faster")):
            slack = Slack(row, True, is_upper, 1 + asset / len(assets) / 100)
            yield Remedy("ramp", slack, f"asset '{assets.name[asset]}'{when}", need, "MW")
    if market.system.line_count and market.settings.market.grid_limits:
        yield from _of_grids(program, when, market, places)


def _of_grids(program: Program, when: str, market: Market, places: Places) -> Iterator[Remedy]:
    system = market.system
    for line, column in _pairs(places.variables, "flow"):
        for is_upper in _sides(program, column):
            subject = system.describe_line(line) + when
            yield Remedy("rating", Slack(column, False, is_upper), subject, "{} more", "MW")
    for line, row in _pairs(places.constraints, "rating"):
        subject = system.describe_line(line) + when
        yield Remedy("rating", Slack(row, True, True), subject, "{} more", "MVA")

    flows = loss_curves(market).typical_flow[system.has_voltage[system.lines.start]]
    weight = (float(np.median(flows)) if len(flows) else 0) or 1.0
    for bus, column in _pairs(places.variables, "voltage"):
        if not system.balances_reactive[bus]:  # a source's voltage is no limit
            continue
        floor = LEAST_VM_PU**2 if system.is_exact[bus] else 0
        for is_upper in _sides(program, column):
            bound = float((program.high if is_upper else program.low)[column])
            yield Remedy(
                "voltage",
                Slack(column, False, is_upper, weight, np.inf if is_upper else bound - floor),
                system.describe_bus(bus) + when,
                "a maximum voltage {} higher" if is_upper else "a minimum voltage {} lower",
                "pu",
                bound if system.is_exact[bus] else None,
            )
    for bus, row in _pairs(places.constraints, "angle_limit"):
        for is_upper in (False, True):
            slack, subject = Slack(row, True, is_upper, weight), system.describe_bus(bus) + when
            yield Remedy("angle", slack, subject, "an angle limit {} wider", "degrees")


def _pairs(places: dict, name: str) -> Iterator[tuple[int, int]]:
    return ((int(a), int(b)) for a, b in zip(*places.get(name, ((), ())), strict=True))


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
    clauses, advice = [], []
    for kind, action in ADVICE.items():
        own = [(remedy, remedy.amount(slack)) for remedy, slack in needed if remedy.kind == kind]
        own.sort(key=lambda pair: -pair[1])
        advice += [action] * bool(own)
        for remedy, amount in own[:MOST_NAMED]:
            need = remedy.need.format(f"{rounded_up(amount)} {remedy.unit}")
            clauses.append(f"{remedy.subject} needs {need}")
        if rest := own[MOST_NAMED:]:
            most = f"{rounded_up(rest[0][1])} {rest[0][0].unit}"
            clauses.append(f"likewise {len(rest)} more, by up to {most} each")
    return f"{'; '.join(clauses)} ({' and '.join(advice)})"
