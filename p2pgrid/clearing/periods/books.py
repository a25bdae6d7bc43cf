"""From a solved horizon to its books."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.clearing.periods.problem import Problem
from p2pgrid.clearing.reading import limit_prices, read_equilibrium
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.results.collective import Outcome
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.results.settlement import Columns
from p2pgrid.solvers.program import Solution


def equilibria(
    problem: Problem, solution: Solution, added: Sequence[int] = (), raw: bool = False
) -> list[Equilibrium]:
    hourly = problem.hourly(solution)
    prices = limit_prices(problem.program, hourly, problem.places, added)
    parts = zip(problem.horizon.markets, problem.tradings, problem.places, strict=True)
    return [read_equilibrium(*part, hourly, prices, raw_trade_prices=raw) for part in parts]


def outcome(
    problem: Problem,
    solution: Solution,
    allocations: Sequence[Allocation],
    added: Sequence[int] = (),
) -> Outcome:
    """A collective's periods all at once, as there may be thousands."""
    market, hourly = problem.horizon.timeline.market, problem.hourly(solution)
    own, count = market.collective, len(market.agents)
    assert own is not None

    def values(name: str, size: int) -> Floats:
        return np.array([places.values(name, hourly.x, size) for places in problem.places])

    def duals(name: str, size: int) -> Floats:
        return np.array([places.duals(name, hourly.duals, size) for places in problem.places])

    def charge(side: str) -> Floats:
        groups = len(own.goals)
        return (duals(f"{side}_sum", groups) + duals(f"{side}_meter", groups))[:, own.group]

    sale = values("sale", len(market.graph))
    grids = equilibria(problem, solution, added) if market.operators else []
    return Outcome(
        output=values("output", len(market.assets)),
        trade=sale - sale[:, market.graph.trades.reverse],
        imports=values("imports", count),
        exports=values("exports", count),
        price=duals("balance", count),
        import_price=charge("import") + duals("import_cap", count),
        export_price=-charge("export"),
        grids=[replace(found, trade=None) for found in grids],
        allocations=allocations,
    )


def no_storage() -> Columns:
    names = dict.fromkeys(("asset", "agent"), np.zeros(0, dtype=object))
    return names | dict.fromkeys(("charge_mw", "discharge_mw", "energy_mwh"), np.zeros(0))


def storage_columns(problem: Problem, solution: Solution) -> Columns:
    timeline, periods = problem.horizon.timeline, len(problem.horizon)
    assets, own = timeline.market.assets, np.tile(timeline.storage.asset, periods)
    charge, discharge, energy = (
        problem.links.values(name, solution.x, len(own))
        for name in ("charge", "discharge", "energy")
    )
    return {
        "asset": np.array(assets.name, dtype=object)[own],
        "agent": np.array(timeline.market.agents.name, dtype=object)[assets.agent[own]],
        # Any overlap that is left is rounding; the checks hold `energy_mwh` to these two.
        "charge_mw": np.maximum(charge - discharge, 0),
        "discharge_mw": np.maximum(discharge - charge, 0),
        "energy_mwh": energy,
    }
