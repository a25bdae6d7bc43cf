"""Finding the limits that make a market infeasible, and the assets that make it unbounded."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from p2pgrid.arrays import Floats, positions_by
from p2pgrid.case.market import Market
from p2pgrid.case.system import System
from p2pgrid.case.timeline import Horizon
from p2pgrid.clearing.optimum import Relaxation
from p2pgrid.clearing.remedies import ADVICE, Remedy, remedies, worded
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

Needed = list[tuple[Remedy, float]]

MOST_SECONDS = 20.0
# Enough to keep losses on their curves where burning power gains nothing.
LOSS_WEIGHT = 1e-3
GRID = ("line_angle", "rating", "flow_range", "voltage", "angle")
POWER = ("shortage", "surplus")


def diagnose(problem: Problem) -> str:
    """The cause of infeasibility, and changes that would end it. Empty if none is found."""
    search = _Search(problem)
    causes = list(imbalances(problem.horizon))
    options: list[Needed] = []
    if not causes:
        options = [needed for kind in GRID if (needed := search.least(kind))]
        if not options and (together := search.least(*GRID)):
            options = [together]
    if options:
        causes = ["the grid cannot carry any dispatch within its limits"]
        options += [search.least("reactive"), search.least(*POWER)]
    elif not causes and (ramps := search.least("ramp")):
        causes = ["output cannot change fast enough from one period, or horizon, to the next"]
        options = [ramps]
    else:
        mixed = search.least(*ADVICE)
        if any(remedy.kind not in POWER for remedy, _ in mixed) or not mixed:
            options.append(search.least(*POWER))
        options.append(mixed)
        if not causes and any(options):
            causes = [_beyond_arithmetic(problem.horizon.market, mixed or options[0])]
    if not causes:
        return ""
    if len(causes) > 4:
        causes[3:] = [f"and {len(causes) - 3} more of the kind"]
    texts = list(dict.fromkeys(worded(option) for option in options if option))
    if not texts:
        return f"{'; '.join(causes)}. Change p_min_mw or p_max_mw, or add partners."
    exact = _exact_models(problem.horizon.market.system, options)
    return f"{'; '.join(causes)}.\n  To clear, " + ".\n  Or else, ".join(texts) + "." + exact


def _exact_models(system: System, options: list[Needed]) -> str:
    """A band may only seem to be broken, because a model's voltages are approximate."""
    asking = {remedy.operator for option in options for remedy, _ in option}
    for index, operator in enumerate(system.operators):
        is_approximate = index in asking and not operator.traits.has_currents
        if is_approximate and (models := system.models_for(index, "has_currents")):
            return (
                f"\n  The voltages of grid '{operator.name}' are approximate under "
                f"{operator.model}. First try the grid model {' or '.join(models)}, which is exact."
            )
    return ""


def imbalances(horizon: Horizon) -> Iterator[str]:
    """Groups of the trade graph that cannot balance, whatever the grid does."""
    for period in range(len(horizon)) if not horizon.market.supplier else ():
        when = f"in {horizon.label(period)}, " if len(horizon) > 1 else ""
        yield from _imbalances(horizon.market_in(period), when)


def hopeless_surplus(horizon: Horizon) -> str:
    """Output that neither demand nor losses can take. Empty unless that is certain.

    The relaxed model burns such output, and its repair would take minutes to give up.
    """
    if horizon.market.supplier or not horizon.market.system.line_count:
        return ""
    spare = np.atleast_2d(horizon.assets.p_min).sum(axis=1)
    period = int(spare.argmax())
    if spare[period] <= 0:
        return ""
    market = horizon.market_in(period)
    if spare[period] <= (losses := most_losses(market) + most_no_load(market)) * (1 + 1e-6) + 1e-9:
        return ""
    when = f"in {horizon.label(period)}, " if len(horizon) > 1 else ""
    must_run = listing(market.assets.name[k] for k in np.flatnonzero(market.assets.p_min > 0))
    return (
        f"{when}output that must run exceeds all demand by {spare[period]:.4g} MW, and the lines "
        f"can lose {losses:.3g} MW at most. Lower p_min_mw of {must_run}, or add a buyer."
    )


def _imbalances(market: Market, when: str) -> Iterator[str]:
    agents = market.agents
    graph = market.graph
    assets = market.assets
    most = market.per_agent(assets.p_max)
    least = market.per_agent(assets.p_min)
    noise = 1e-9 * market.capacity.max()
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


def _beyond_arithmetic(market: Market, needed: Needed) -> str:
    if not any(remedy.kind == "shortage" for remedy, _ in needed):
        return "no dispatch balances the market within its limits"
    if not market.operators or market.settings.losses.model == "none":
        return "supply cannot reach all demand"
    if market.graph.component.max() + 1 > len(np.unique(market.agents.island)):
        return "some agents' partners cannot cover their demand and the losses that they owe"
    return "supply covers demand, but not the losses as well"


class _Search:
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

    def least(self, *kinds: str) -> Needed:
        """The least change to limits of these kinds, with real losses. Empty if none will do."""
        chosen = [remedy for remedy in self.remedies if remedy.kind in kinds]
        if not chosen:
            return []
        program = elastic(self.program, [remedy.slack for remedy in chosen])
        program.cost[self.losses] = LOSS_WEIGHT
        real: list[Floats] = []

        def step(penalised: Program, *_: Floats) -> Solution:
            solution = self.solve(penalised)
            if not len(self.relaxed.loose(program, Optimality(program, solution))):
                real.append(solution.x)
            return solution

        # Any point with real losses gives amounts that suffice, even if the search breaks off.
        with suppress(Infeasible, Unbounded, Breakdown, OutOfTime, StillSlack):
            step(program)
            if not real:
                start = Start.from_no_flow(program, self.relaxed)
                real.append(close_slack(program, self.relaxed, step, start).solution.x)
        if not real:
            return []
        slacks = min(real, key=program.objective)[-len(chosen) :]
        noise = max(1e-9, 1e-7 * slacks.max())
        return [pair for pair in zip(chosen, slacks.tolist(), strict=True) if pair[1] > noise]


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
    (assets, columns) = problem.places.variable("output")
    outputs = columns.ravel()
    names = problem.horizon.market.assets.name
    name = dict(
        zip(outputs.tolist(), (names[k] for k in np.tile(assets, len(columns))), strict=True)
    )
    # A curved loss cannot grow along a ray, except by burning power.
    losses = problem.places.columns("loss", "series_loss")
    curved = np.intersect1d(losses, program.matrix[program.is_quadratic].indices)
    endless = outputs[:0]
    deadline = time.time() + MOST_SECONDS
    while time.time() < deadline:
        with ending_at(deadline):
            ray = solve(rays(program, outputs, np.append(curved, endless))).solution
        speed = np.abs(ray.x[outputs])
        moving = outputs[speed > max(1e-7, 1e-4 * speed.max())]
        if not len(moving):
            break
        endless = np.append(endless, moving)
    return list(dict.fromkeys(name[column] for column in np.sort(endless).tolist()))
