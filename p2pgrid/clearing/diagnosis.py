"""Finding the limits that make a market infeasible, and the assets that make it unbounded."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from p2pgrid.arrays import Floats, positions_by
from p2pgrid.case.market import Market
from p2pgrid.clearing.optimum import relaxed_rows
from p2pgrid.clearing.reading import Places
from p2pgrid.clearing.remedies import ADVICE, Remedy, remedies, worded
from p2pgrid.errors import listing
from p2pgrid.solvers.elastic import elastic, rays
from p2pgrid.solvers.program import (
    Breakdown,
    Infeasible,
    LimitReached,
    Limits,
    Program,
    Solution,
    Unbounded,
)
from p2pgrid.solvers.solve import solve
from p2pgrid.solvers.tighten import StillSlack, tighten

Parts = Sequence[tuple[str, Market, Places]]  # a period's label, market and places
Needed = list[tuple[Remedy, float]]

MOST_SECONDS = 20.0
# Enough to keep losses on their curves where burning power gains nothing.
LOSS_WEIGHT = 1e-3
GRID = ("rating", "voltage", "angle")
POWER = ("shortage", "surplus")


def diagnose(program: Program, parts: Parts) -> str:
    """The cause of infeasibility, and changes that would end it. Empty if none is found."""
    search = _Search(program, parts)
    causes = [cause for label, market, _ in parts for cause in imbalances(label, market)]
    options: list[Needed] = []
    if not causes:
        options = [found for kind in GRID if (found := search.least(kind))]
        options = options or [found for found in [search.least(*GRID)] if found]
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
            causes = [_beyond_arithmetic(parts, mixed or options[0])]
    if not causes:
        return ""
    if len(causes) > 4:
        causes[3:] = [f"and {len(causes) - 3} more of the kind"]
    texts = list(dict.fromkeys(worded(option) for option in options if option))
    if not texts:
        return f"{'; '.join(causes)}. Change p_min_mw or p_max_mw, or add partners."
    return f"{'; '.join(causes)}.\n  To clear, " + ".\n  Or else, ".join(texts) + "."


def imbalances(label: str, market: Market) -> Iterator[str]:
    """Groups of the trade graph that cannot balance, whatever the grid does."""
    if market.collective is not None:
        return
    agents, graph, assets = market.agents, market.graph, market.assets
    most, least = market.per_agent(assets.p_max), market.per_agent(assets.p_min)
    noise = 1e-9 * market.capacity.max()
    when = f"in period {label}, " if label else ""
    for group in positions_by(graph.component, int(graph.component.max()) + 1):
        short, spare = -most[group].sum(), least[group].sum()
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


def _beyond_arithmetic(parts: Parts, needed: Needed) -> str:
    market = parts[0][1]
    if not any(remedy.kind == "shortage" for remedy, _ in needed):
        return "no dispatch balances the market within its limits"
    if not market.operators or market.settings.losses.model == "none":
        return "supply cannot reach all demand"
    if market.graph.component.max() + 1 > len(np.unique(market.agents.island)):
        return "some agents' partners cannot cover their demand and the losses that they owe"
    return "supply covers demand, but not the losses as well"


class _Search:
    def __init__(self, program: Program, parts: Parts) -> None:
        self.program, self.deadline = program, time.monotonic() + MOST_SECONDS
        self.remedies = [remedy for part in parts for remedy in remedies(program, *part)]
        self.losses = np.concatenate([own.columns("loss", "series_loss") for _, _, own in parts])
        self.relaxed = relaxed_rows([own for _, _, own in parts])[0]

    def solve(self, program: Program) -> Solution:
        left = self.deadline - time.monotonic()
        if left <= 0:
            raise LimitReached("time")
        return solve(program, "auto", Limits(seconds=left))[0]

    def least(self, *kinds: str) -> Needed:
        """The least change to limits of these kinds, with real losses. Empty if none will do."""
        chosen = [remedy for remedy in self.remedies if remedy.kind in kinds]
        if not chosen:
            return []
        program = elastic(self.program, [remedy.slack for remedy in chosen])
        program.cost[self.losses] = LOSS_WEIGHT
        real: list[Floats] = []

        def step(penalised: Program) -> Solution:
            solution = self.solve(penalised)
            if not len(self.relaxed.loose(program, solution)):
                real.append(solution.x)
            return solution

        # Any point with real losses gives amounts that suffice, even if the search breaks off.
        with suppress(Infeasible, Unbounded, Breakdown, LimitReached, StillSlack):
            step(program)
            if not real:
                real.append(tighten(program, self.relaxed, step).solution.x)
        if not real:
            return []
        slacks = min(real, key=program.objective)[-len(chosen) :]
        noise = max(1e-9, 1e-7 * slacks.max())
        return [pair for pair in zip(chosen, slacks.tolist(), strict=True) if pair[1] > noise]


def is_feasible(program: Program) -> bool:
    try:
        solve(elastic(program, []), "auto", Limits(seconds=MOST_SECONDS))
    except Infeasible:
        return False
    return True


def endless_assets(program: Program, parts: Parts) -> list[str]:
    """Assets that gain from each other without end. With limits on these, none is left."""
    name = {
        int(column): market.assets.name[asset]
        for _, market, places in parts
        for asset, column in zip(*places.variables["output"], strict=True)
    }
    outputs = np.array(list(name), dtype=np.int64)
    # A curved loss cannot grow along a ray, except by burning power.
    losses = np.concatenate([places.columns("loss", "series_loss") for _, _, places in parts])
    curved = np.intersect1d(losses, program.matrix[program.is_quadratic].indices)
    found, deadline = outputs[:0], time.monotonic() + MOST_SECONDS
    while (left := deadline - time.monotonic()) > 0:
        ray = solve(rays(program, outputs, np.append(curved, found)), "auto", Limits(left))[0]
        speed = np.abs(ray.x[outputs])
        moving = outputs[speed > max(1e-7, 1e-4 * speed.max())]
        if not len(moving):
            break
        found = np.append(found, moving)
    return list(dict.fromkeys(name[column] for column in np.sort(found).tolist()))
