"""The one optimum that we report: its losses real, and its ties broken."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p2pgrid.case.arrays import Ints
from p2pgrid.case.market import Market
from p2pgrid.clearing.reading import Places
from p2pgrid.errors import InfeasibleError
from p2pgrid.solvers.program import Breakdown, Limits, Program, Solution, Unbounded
from p2pgrid.solvers.solve import solve
from p2pgrid.solvers.ties import Goal, choose_duals, choose_point
from p2pgrid.solvers.tighten import Relaxed, StillSlack, tighten

# Beside the agents' own prices, the buses' only settle what those leave open.
BUS_PRICE_WEIGHT = 1e-3


@dataclass(frozen=True)
class Optimum:
    solution: Solution
    solver: str
    notes: list[str]
    is_repaired: bool = False


def find_optimum(
    market: Market, program: Program, places: Sequence[Places], solver: str, limits: Limits
) -> Optimum:
    notes: list[str] = []
    relaxed, lines = _relaxed_rows(places)
    try:
        solution, used = solve(program, solver, limits)
        solution = break_ties(program, solution, places, notes)
        loose = relaxed.loose(program, solution)
        if not len(loose):
            return Optimum(solution, used, notes)
        where = _named(market, lines[loose])
    except (Unbounded, Breakdown):
        # Burning power without limit looks the same to a solver.
        if not relaxed.count or program.cost.min() >= 0:
            raise
        used, where = solver, "the lines without limit"

    def step(penalised: Program) -> Solution:
        nonlocal used
        solution, used = solve(penalised, solver, limits)
        return solution

    try:
        tight = tighten(program, relaxed, step)
    except StillSlack as slack:
        raise InfeasibleError(
            "no dispatch with real losses was found: the market only balances by burning power in "
            f"{_named(market, lines[slack.groups])}. Let output that must run fall, add a buyer, "
            "or widen the limits around it."
        ) from None
    notes = [
        f"The relaxed loss model burnt power in {where}. That was repaired: every loss is real, "
        "and the prices are those of a local optimum of the exact problem."
    ]
    solution = break_ties(tight.program, tight.solution, places, notes)
    if len(relaxed.loose(program, solution)):
        solution = tight.solution
    return Optimum(Solution(solution.x, solution.duals + tight.shift), used, notes, True)


def _relaxed_rows(places: Sequence[Places]) -> tuple[Relaxed, Ints]:
    """With the line that each group stands for."""
    keys = [
        (part, line, row)
        for part, own in enumerate(places)
        for line, row in zip(*own.relaxed.get("loss_curve", ((), ())), strict=True)
    ]
    table = np.array(keys, dtype=np.int64).reshape(-1, 3)
    subjects, group = np.unique(table[:, :2], axis=0, return_inverse=True)
    return Relaxed(table[:, 2], group.ravel()), subjects[:, 1]


def _named(market: Market, lines: Ints) -> str:
    lines = np.unique(lines)
    names = ", ".join(market.system.describe_line(line) for line in lines[:3].tolist())
    return names + f" and {len(lines) - 3} more" * (len(lines) > 3)


def break_ties(
    program: Program, optimum: Solution, places: Sequence[Places], notes: list[str]
) -> Solution:
    """Among equal optima: least losses, most even dispatch, least trades, lowest prices."""

    def columns(*names: str) -> np.ndarray:
        return np.concatenate([own.columns(*names) for own in places])

    goals = (
        Goal(columns("loss", "series_loss"), squared=False),
        Goal(columns("output", "reactive")),
        Goal(columns("flow", "reactive_flow")),
        Goal(columns("trade", "peer_trade")),
    )
    point = choose_point(program, optimum, goals)
    own = np.concatenate([place.rows("balance") for place in places])
    buses = np.concatenate([place.rows("bus_balance", "reactive_balance") for place in places])
    weights = np.append(np.ones(len(own)), np.full(len(buses), BUS_PRICE_WEIGHT))
    priced = choose_duals(program, point or optimum, np.append(own, buses), weights)
    if point is None or priced is None:
        notes.append(
            "Ties could not be broken, so another solver may report another, equally good optimum."
        )
    return priced or point or optimum
