"""The one optimum that we report: its losses real, and its ties broken."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from p2pgrid.arrays import Floats, Ints
from p2pgrid.errors import InfeasibleError
from p2pgrid.grid.models.line_limits import EXACT_RATINGS
from p2pgrid.market.posing import Problem
from p2pgrid.solvers.convex_concave import Relaxed, StillSlack, tighten
from p2pgrid.solvers.program import Breakdown, Limits, Program, Solution, Unbounded
from p2pgrid.solvers.reductions.condensed import MOST_CHOICES, NotCondensed, solve_condensed
from p2pgrid.solvers.reductions.lazy_limits import LazyLimits
from p2pgrid.solvers.solve import AUTOMATIC, WORTH_REDUCING, convex_start, solve
from p2pgrid.solvers.tie_breaking import Goal, TieBreaks

# Beside the agents' own prices, the buses' only settle what those leave open.
BUS_PRICE_WEIGHT = 1e-3
UNBROKEN_TIES = (
    "Ties could not be broken, so another solver may report another, equally good optimum."
)
# With more flexible assets than this, the grid's own sparse equations are the quicker way.
CHOICES_PER_BUS = 0.5


@dataclass(frozen=True)
class Optimum:
    solution: Solution
    solver: str
    notes: list[str]
    is_repaired: bool = False


class Relaxation:
    """The rows through which a problem could burn power, in groups of which one row must bind.

    A group is a line's loss curve in one period, or an asset's choice of direction.
    """

    def __init__(self, problem: Problem) -> None:
        self.horizon = problem.horizon
        table = [np.zeros((4, 0), dtype=np.int64)]
        for name, (positions, rows) in problem.places.relaxed.items():
            period = np.arange(len(rows))[:, None]
            columns = np.broadcast_arrays(name != "loss_curve", period, positions, rows)
            table.append(np.reshape(columns, (4, -1)))
        is_asset, period, position, rows = np.hstack(table)
        key = (is_asset * len(self.horizon) + period) * (position.max(initial=0) + 1) + position
        _, first, group = np.unique(key, return_index=True, return_inverse=True)
        self.relaxed = Relaxed(rows, group)
        self.is_asset, self.position = is_asset[first] > 0, position[first]

    def first_shares(self, activity: Floats) -> Floats:
        """How the repair first spreads a group's penalty. An asset keeps the way it mostly goes."""
        relaxed = self.relaxed
        shares = 1 / np.bincount(relaxed.group)[relaxed.group]
        is_least = np.isin(np.arange(len(shares)), relaxed.least(activity[relaxed.rows]))
        return np.where(self.is_asset[relaxed.group], is_least, shares)

    def named(self, groups: Ints) -> str:
        market, kinds = self.horizon.market, self.horizon.timeline.asset_types.values()
        assets, lines = (
            np.unique(self.position[groups][self.is_asset[groups] == k]) for k in (1, 0)
        )
        noun = {
            asset: kind.noun for kind in kinds if kind.wasteful for asset in kind.assets.tolist()
        }
        names = [f"{noun.get(k, 'asset')} '{market.assets.name[k]}'" for k in assets[:3]]
        names += [market.system.describe_line(line) for line in lines[: 3 - len(names)]]
        rest = len(assets) + len(lines) - len(names)
        return ", ".join(names) + (f" and {rest} more" if rest else "")


def find_optimum(
    problem: Problem,
    solver: str,
    limits: Limits,
    *,
    any_optimum: bool = False,
    lazy: LazyLimits | None = None,
) -> Optimum:
    """`lazy` knows which of the grids' limits mattered in earlier horizons."""
    program, relaxation, first = problem.program, Relaxation(problem), None
    relaxed, lazy = relaxation.relaxed, lazy or LazyLimits()
    notes: list[str] = []
    try:
        solution, used = None, AUTOMATIC[0]
        if solver in ("auto", used) and limits == Limits():
            solution = _in_choices_alone(problem, relaxed, lazy, any_optimum=any_optimum)
        if solution is None:
            solution, used = _solve_lazily(problem, solver, limits, lazy)
            solution = solution if any_optimum else break_ties(problem, program, solution, notes)
        if not len(loose := relaxed.loose(program, solution)):
            return Optimum(solution, used, notes)
        where, first = (
            relaxation.named(loose),
            relaxation.first_shares(program.activity(solution.x)),
        )
    except (Unbounded, Breakdown):
        # Burning power without limit looks the same to a solver.
        if not relaxed.count or program.cost.min() >= 0:
            raise
        used, where = solver, "the lines without limit"

    start: Floats | None = None

    def step(penalised: Program) -> Solution:
        nonlocal used, start
        if penalised.is_convex:
            solution, used = _solve_lazily(
                replace(problem, program=penalised), solver, limits, lazy
            )
        else:
            solution, used = solve(replace(penalised, start=start), solver, limits)
        start = solution.x
        return solution

    try:
        tight = tighten(program, relaxed, step, first)
    except StillSlack as slack:
        raise InfeasibleError(
            "no dispatch with real losses was found: the market only balances by burning power in "
            f"{relaxation.named(slack.groups)}. Let output that must run fall, add a buyer, or "
            "widen the limits around it."
        ) from None
    notes = [
        f"The relaxed model burnt power in {where}. That was repaired: every loss is real, "
        "and the prices are those of a local optimum of the exact problem."
    ]
    solution = break_ties(problem, tight.program, tight.solution, notes)
    if len(relaxed.loose(program, solution)):
        solution = tight.solution
    return Optimum(Solution(solution.x, solution.duals + tight.shift), used, notes, True)


def _grid_limits(problem: Problem) -> tuple[Ints, Ints]:
    """Periods × the rows, and the columns, that hold a grid's limits."""
    places = problem.places
    rows = np.hstack([places.constraint(name)[1] for name in ("rating", *EXACT_RATINGS)])
    return rows, np.hstack([places.variable(name)[1] for name in ("voltage", "flow")])


def _in_choices_alone(
    problem: Problem, relaxed: Relaxed, lazy: LazyLimits, *, any_optimum: bool
) -> Solution | None:
    """The quick way over many periods of a grid with few flexible assets. None if it fails."""
    program, periods = problem.program, len(problem.horizon)
    outputs = problem.places.columns("output", "reactive")
    choices = (program.low[outputs] < program.high[outputs]).sum() / periods
    buses = sum(len(operator.grid.buses) for operator in problem.horizon.market.operators)
    is_suited = periods > 1 and choices < min(MOST_CHOICES, CHOICES_PER_BUS * buses)
    if not is_suited or not program.is_convex or len(program.cost) < WORTH_REDUCING:
        return None
    curves = relaxed.rows[program.is_quadratic[relaxed.rows]]
    ties = None if any_optimum else tie_breaks(problem, program)
    try:
        return lazy.solve(
            program, *_grid_limits(problem), lambda lifted: solve_condensed(lifted, curves, ties)
        )
    except NotCondensed:
        return None


def _solve_lazily(
    problem: Problem, solver: str, limits: Limits, lazy: LazyLimits
) -> tuple[Solution, str]:
    """Most of a grid's limits are far from binding. Leaving them out may cost a second solve.

    That pays over many periods, and where a convex start shows which limits are near.
    """
    program, used = problem.program, [solver]
    is_long = len(problem.horizon) > 1 and program.is_convex
    if (
        len(program.cost) < WORTH_REDUCING
        or limits != Limits()
        or (program.is_convex and not is_long)
    ):
        return solve(program, solver, limits)
    rows, columns = _grid_limits(problem)
    if not is_long:  # the band keeps a local solver away from voltages near zero
        program, columns = replace(program, start=convex_start(program)), columns[:, :0]

    def solve_once(lifted: Program) -> Solution:
        # Where the first solver fails, the missing limits are a quicker cure than a second solver.
        is_a_try = solver == "auto" and is_long and lifted is not program
        solution, used[0] = solve(lifted, AUTOMATIC[0] if is_a_try else solver, limits)
        return solution

    return lazy.solve(program, rows, columns, solve_once), used[0]


def wasteful_names(problem: Problem) -> list[str]:
    """The variables whose sum is least where least power is lost."""
    kinds = problem.horizon.timeline.asset_types.values()
    return [
        "loss",
        "series_loss",
        "no_load_loss",
        *(name for kind in kinds for name in kind.wasteful),
    ]


def tie_breaks(problem: Problem, program: Program) -> TieBreaks:
    """Among equal optima: least losses, most even dispatch, least trades, lowest prices."""
    places, wasteful = problem.places, wasteful_names(problem)
    height, width = program.matrix.shape
    # With no spread in the tariff, a customer could import and export any amount at once.
    spread = (
        program.cost[places.columns("total_import")] + program.cost[places.columns("total_export")]
    )
    if (spread <= 0).any():
        wasteful += ["imports", "exports"]
    goals = (
        Goal.of(places.columns(*wasteful), width, squared=False),
        Goal.of(places.columns("output", "reactive"), width),
        Goal.of(places.columns("flow", "reactive_flow"), width),
        Goal.of(places.columns("trade", "peer_trade", "sale"), width),
    )
    agents, buses = places.rows("balance"), places.rows("bus_balance", "reactive_balance")
    weights = np.append(np.ones(len(agents)), np.full(len(buses), BUS_PRICE_WEIGHT))
    return TieBreaks(goals, Goal.of(np.append(agents, buses), height, weights))


def break_ties(problem: Problem, program: Program, optimum: Solution, notes: list[str]) -> Solution:
    chosen, is_complete = tie_breaks(problem, program).chosen(program, optimum)
    if not is_complete:
        notes.append(UNBROKEN_TIES)
    return chosen
