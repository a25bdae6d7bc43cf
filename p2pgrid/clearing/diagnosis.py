"""Finding the limits that make a market infeasible, and the assets that make it unbounded.

Sums of the assets' bounds show whether some group of agents cannot balance at all. Beyond that,
the method is elastic programming (`solvers/elastic.py`): limits of one kind at a time may give way
at a cost, and the cheapest change that lets the market clear is offered as a remedy.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from p2pgrid.arrays import Floats, positions_by
from p2pgrid.case.market import Market
from p2pgrid.case.system import System
from p2pgrid.case.timeline import Horizon
from p2pgrid.clearing.relaxed_rows import Relaxation
from p2pgrid.clearing.remedies import ADVICE, Change, remedies, worded
from p2pgrid.errors import listing
from p2pgrid.grid.sizing import most_losses, most_no_load
from p2pgrid.market.building import Problem
from p2pgrid.monitor import OutOfTime, check_time, ending_at, time_limited
from p2pgrid.solvers.convex_concave import Start, StillSlack, close_slack
from p2pgrid.solvers.elastic import elastic, rays
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import (
    Breakdown,
    Infeasible,
    Program,
    Solution,
    Unbounded,
)
from p2pgrid.solvers.solve import solve

# Changes that together let the market clear. It is empty if none was found.
Option = list[Change]

# For all the programs of one diagnosis together.
MOST_SECONDS = 20.0
# The cost of 1 MW lost: enough to keep losses on their curves where burning power gains nothing.
LOSS_WEIGHT = 1e-3
# A slack counts as zero below this share of the largest one, or below this amount.
SLACK_NOISE_SHARE = 1e-7
SLACK_NOISE = 1e-9
# Likewise an asset's move along a ray.
RAY_NOISE_SHARE = 1e-4
RAY_NOISE = 1e-7
# An imbalance counts as zero below this share of the largest agent's capacity.
IMBALANCE_NOISE_SHARE = 1e-9
MOST_CAUSES = 4

# Kinds of remedy.
GRID = ("line_angle", "rating", "flow_range", "voltage", "angle")
POWER = ("shortage", "surplus")


def diagnose(problem: Problem) -> str:
    """The cause of infeasibility, and changes that would end it. Empty if none is found."""
    causes, options = _causes_and_options(problem)
    if not causes:
        return ""
    if len(causes) > MOST_CAUSES:
        named = MOST_CAUSES - 1
        causes[named:] = [f"and {len(causes) - named} more of the kind"]
    cause = "; ".join(causes)
    texts = list(dict.fromkeys(worded(option) for option in options if option))
    if not texts:
        return f"{cause}. Change p_min_mw or p_max_mw, or add partners."
    alternatives = ".\n  Or else, ".join(texts)
    hint = _exact_model_hint(problem.horizon.market.system, options)
    return f"{cause}.\n  To clear, {alternatives}.{hint}"


def _causes_and_options(problem: Problem) -> tuple[list[str], list[Option]]:
    """Try the explanations in turn: plain imbalances, the grid, ramps, and then anything."""
    search = _Search(problem)
    if causes := list(imbalances(problem.horizon)):
        return causes, _power_options(search)

    if options := _grid_options(search):
        options += [search.least_change("reactive"), search.least_change(*POWER)]
        return ["the grid cannot carry any dispatch within its limits"], options

    if ramps := search.least_change("ramp"):
        cause = "output cannot change fast enough from one period, or horizon, to the next"
        return [cause], [ramps]

    options = _power_options(search)
    if not any(options):
        return [], []
    most_general = options[-1] or options[0]
    return [_hidden_imbalance(problem.horizon.market, most_general)], options


def _grid_options(search: _Search) -> list[Option]:
    """Each kind of grid limit that suffices alone, or else all kinds together."""
    options = [option for kind in GRID if (option := search.least_change(kind))]
    if not options and (together := search.least_change(*GRID)):
        return [together]
    return options


def _power_options(search: _Search) -> list[Option]:
    """A change of supply and demand alone, and then one of any limits, if that is different."""
    mixed = search.least_change(*ADVICE)
    if mixed and all(change.remedy.kind in POWER for change in mixed):
        return [mixed]
    return [search.least_change(*POWER), mixed]


def _exact_model_hint(system: System, options: list[Option]) -> str:
    """A band may only seem to be broken, because a model's voltages are approximate."""
    with_broken_band = {change.remedy.operator for option in options for change in option}
    for index, operator in enumerate(system.operators):
        is_suspect = index in with_broken_band and not operator.traits.has_currents
        if is_suspect and (models := system.models_for(index, "has_currents")):
            return (
                f"\n  The voltages of grid '{operator.name}' are approximate under "
                f"{operator.model}. First try the grid model {' or '.join(models)}, which is exact."
            )
    return ""


def imbalances(horizon: Horizon) -> Iterator[str]:
    """Groups of the trade graph that cannot balance, whatever the grid does."""
    if horizon.market.supplier:  # it makes up any difference
        return
    for period in range(len(horizon)):
        yield from _imbalances(horizon.market_in(period), _when(horizon, period))


def hopeless_surplus(horizon: Horizon) -> str:
    """Output that neither demand nor losses can take. Empty unless that is certain.

    The relaxed model burns such output, and its repair would take minutes to give up.
    """
    if horizon.market.supplier or not horizon.market.system.line_count:
        return ""
    surplus_by_period = np.atleast_2d(horizon.assets.p_min).sum(axis=1)
    period = int(surplus_by_period.argmax())
    surplus = surplus_by_period[period]
    if surplus <= 0:
        return ""
    market = horizon.market_in(period)
    losses = most_losses(market) + most_no_load(market)
    if surplus <= losses * (1 + 1e-6) + 1e-9:  # with a margin for rounding
        return ""
    when = _when(horizon, period)
    must_run = listing(market.assets.name[k] for k in np.flatnonzero(market.assets.p_min > 0))
    return (
        f"{when}output that must run exceeds all demand by {surplus:.4g} MW, and the lines "
        f"can lose {losses:.3g} MW at most. Lower p_min_mw of {must_run}, or add a buyer."
    )


def _when(horizon: Horizon, period: int) -> str:
    return f"in {horizon.label(period)}, " if len(horizon) > 1 else ""


def _imbalances(market: Market, when: str) -> Iterator[str]:
    agents = market.agents
    graph = market.graph
    assets = market.assets
    most = market.per_agent(assets.p_max)
    least = market.per_agent(assets.p_min)
    noise = IMBALANCE_NOISE_SHARE * market.capacity.max()
    for group in positions_by(graph.component, int(graph.component.max()) + 1):
        short = -most[group].sum()
        spare = least[group].sum()
        if short > noise:
            fault = f"demand exceeds all supply by {short:.4g} MW"
        elif spare > noise:
            fault = f"output that must run exceeds all demand by {spare:.4g} MW"
        else:
            continue
        names = listing(agents.name[agent] for agent in group)
        if len(group) == 1:
            side = "buy" if short > noise else "sell"
            yield f"{when}agent {names} has no partner, and must {side} {max(short, spare):.4g} MW"
        elif len(group) == len(agents):
            yield when + fault
        elif len(group) == (agents.island == agents.island[group[0]]).sum():
            yield f"{when}on the island of {names}, {fault}"
        else:
            yield f"{when}{names} have no partners but each other, and among them {fault}"


def _hidden_imbalance(market: Market, option: Option) -> str:
    """The cause, where the assets' bounds add up and yet the market needs this change."""
    if not any(change.remedy.kind == "shortage" for change in option):
        return "no dispatch balances the market within its limits"
    if not market.operators or market.settings.losses.model == "none":
        return "supply cannot reach all demand"
    if market.graph.component.max() + 1 > len(np.unique(market.agents.island)):
        return "some agents' partners cannot cover their demand and the losses that they owe"
    return "supply covers demand, but not the losses as well"


class _Search:
    """Solves elastic versions of one problem, all within one time limit."""

    def __init__(self, problem: Problem) -> None:
        self.program = problem.program
        self.deadline = time.time() + MOST_SECONDS
        self.remedies = [
            remedy for k in range(len(problem.horizon)) for remedy in remedies(problem, k)
        ]
        self.losses = problem.places.columns("loss", "series_loss")
        self.relaxed = Relaxation(problem).relaxed

    def solve(self, program: Program) -> Solution:
        with ending_at(self.deadline):
            check_time()
            return solve(program).solution

    def least_change(self, *kinds: str) -> Option:
        """The least change to limits of these kinds, with real losses. Empty if none will do."""
        chosen = [remedy for remedy in self.remedies if remedy.kind in kinds]
        if not chosen:
            return []
        program = elastic(self.program, [remedy.slack for remedy in chosen])
        program.cost[self.losses] = LOSS_WEIGHT
        points = self._points_with_real_losses(program)
        if not points:
            return []
        best = min(points, key=program.objective)
        slacks = best[-len(chosen) :]
        noise = max(SLACK_NOISE, SLACK_NOISE_SHARE * slacks.max())
        changes = map(Change, chosen, slacks.tolist())
        return [change for change in changes if change.slack > noise]

    def _points_with_real_losses(self, program: Program) -> list[Floats]:
        """The program's optimum if it burns no power, or else what the search for such a one meets.

        Any of these points gives amounts that suffice, even if the search breaks off.
        """
        points: list[Floats] = []

        def solve_and_record(penalised: Program, *_: Floats) -> Solution:
            solution = self.solve(penalised)
            loose = self.relaxed.loose(program, Optimality(program, solution))
            if not len(loose):
                points.append(solution.x)
            return solution

        with suppress(Infeasible, Unbounded, Breakdown, OutOfTime, StillSlack):
            solve_and_record(program)
            if not points:
                start = Start.from_no_flow(program, self.relaxed)
                closed = close_slack(program, self.relaxed, solve_and_record, start)
                points.append(closed.solution.x)
        return points


def is_feasible(program: Program) -> bool:
    try:
        with time_limited(MOST_SECONDS):
            solve(elastic(program, []))
    except Infeasible:
        return False
    return True


def endless_assets(problem: Problem) -> list[str]:
    """Assets that gain from each other without end. With limits on these, none is left."""
    program = problem.program
    place = problem.places.variable("output")
    outputs = place.indices.ravel()
    assets = np.tile(place.positions, len(place.indices))
    asset_in_column = dict(zip(outputs.tolist(), assets.tolist(), strict=True))
    # A curved loss cannot grow along a ray, except by burning power.
    losses = problem.places.columns("loss", "series_loss")
    curved = np.intersect1d(losses, program.matrix[program.is_quadratic].indices)

    # Each pass finds one ray, and fixes the outputs that move along it.
    endless = outputs[:0]
    deadline = time.time() + MOST_SECONDS
    while time.time() < deadline:
        with ending_at(deadline):
            ray = solve(rays(program, outputs, np.append(curved, endless))).solution
        speed = np.abs(ray.x[outputs])
        moving = outputs[speed > max(RAY_NOISE, RAY_NOISE_SHARE * speed.max())]
        if not len(moving):
            break
        endless = np.append(endless, moving)
    names = problem.horizon.market.assets.name
    in_order = [names[asset_in_column[column]] for column in np.sort(endless).tolist()]
    return list(dict.fromkeys(in_order))
