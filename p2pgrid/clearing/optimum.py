"""The one optimum that we report: its losses real, and its ties broken."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.market import Market
from p2pgrid.case.timeline import Storage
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
    market: Market,
    program: Program,
    places: Sequence[Places],
    solver: str,
    limits: Limits,
    storage: Storage | None = None,
    *,
    any_optimum: bool = False,
) -> Optimum:
    notes: list[str] = []
    (relaxed, subjects), first = relaxed_rows(places, storage), None
    try:
        solution, used = solve(program, solver, limits)
        solution = solution if any_optimum else break_ties(program, solution, places, notes)
        loose = relaxed.loose(program, solution)
        if not len(loose):
            return Optimum(solution, used, notes)
        where = _named(market, subjects[loose])
        first = _first_shares(relaxed, subjects, program.activity(solution.x))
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
        tight = tighten(program, relaxed, step, first)
    except StillSlack as slack:
        raise InfeasibleError(
            "no dispatch with real losses was found: the market only balances by burning power in "
            f"{_named(market, subjects[slack.groups])}. Let output that must run fall, add a "
            f"buyer, "
            "or widen the limits around it."
        ) from None
    notes = [
        f"The relaxed model burnt power in {where}. That was repaired: every loss is real, "
        "and the prices are those of a local optimum of the exact problem."
    ]
    solution = break_ties(tight.program, tight.solution, places, notes)
    if len(relaxed.loose(program, solution)):
        solution = tight.solution
    return Optimum(Solution(solution.x, solution.duals + tight.shift), used, notes, True)


def relaxed_rows(places: Sequence[Places], storage: Storage | None = None) -> tuple[Relaxed, Ints]:
    """With what each group stands for: a line's position, or minus one less a battery's asset."""
    keys = [np.zeros((4, 0), dtype=np.int64)]
    for part, own in enumerate(places):
        if "loss_curve" in own.relaxed:
            lines, rows = own.relaxed["loss_curve"]
            keys.append(np.array([np.full(len(rows), part), lines, lines, rows]))
        if storage and "one_way" in own.relaxed:
            positions, rows = own.relaxed["one_way"]
            battery = positions % len(storage)
            found = np.array(
                [np.full(len(rows), part), positions, -1 - storage.asset[battery], rows]
            )
            # Without losses, going both ways at once is the same as going one way.
            keys.append(
                found[:, (storage.charge_efficiency * storage.discharge_efficiency < 1)[battery]]
            )
    table = np.hstack(keys)
    key = table[0] * (table[1].max(initial=0) + 1) + table[1]
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    return Relaxed(table[3], group), table[2, first]


def _first_shares(relaxed: Relaxed, subjects: Ints, activity: Floats) -> Floats:
    """A battery starts by keeping the way that it mostly goes."""
    shares = 1 / np.bincount(relaxed.group)[relaxed.group]
    is_least = np.isin(np.arange(len(shares)), relaxed.least(activity[relaxed.rows]))
    return np.where(subjects[relaxed.group] < 0, is_least, shares)


def _named(market: Market, subjects: Ints) -> str:
    subjects = np.unique(subjects)
    names = ", ".join(
        market.system.describe_line(k) if k >= 0 else f"battery '{market.assets.name[-1 - k]}'"
        for k in subjects[:3].tolist()
    )
    return names + f" and {len(subjects) - 3} more" * (len(subjects) > 3)


def break_ties(
    program: Program, optimum: Solution, places: Sequence[Places], notes: list[str]
) -> Solution:
    """Among equal optima: least losses, most even dispatch, least trades, lowest prices."""

    def columns(*names: str) -> np.ndarray:
        return np.concatenate([own.columns(*names) for own in places])

    # With no spread, a member could import and export any amount at once.
    spread = program.cost[columns("total_import")] + program.cost[columns("total_export")]
    round_trips = ("imports", "exports") if (spread <= 0).any() else ()
    goals = (
        Goal(columns("loss", "series_loss", "charge", "discharge", *round_trips), squared=False),
        Goal(columns("output", "reactive")),
        Goal(columns("flow", "reactive_flow")),
        Goal(columns("trade", "peer_trade", "sale")),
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
