"""Which of a market's equally good optima is reported."""

from __future__ import annotations

import numpy as np

from p2pgrid.market.building import Problem
from p2pgrid.solvers.tie_breaking import Goal, TieBreaks

# Beside the agents' own prices, the buses' only settle what those leave open.
BUS_PRICE_WEIGHT = 1e-3


def wasteful_names(problem: Problem) -> list[str]:
    """The variables whose sum is least where least power is lost or sent in circles."""
    names = ["loss", "series_loss", "no_load_loss"]
    for kind in problem.horizon.timeline.asset_types.values():
        names += kind.wasteful
    # With no spread in the tariff, a customer could import and export any amount at once.
    cost = problem.program.cost
    columns = problem.places.columns
    if (cost[columns("total_import")] + cost[columns("total_export")] <= 0).any():
        names += ["imports", "exports"]
    return names


def tie_breaks(problem: Problem, *, of_prices: bool = True) -> TieBreaks:
    """Among equal optima: least waste, most even dispatch, flows and trades, and lowest prices."""
    places = problem.places
    height, width = problem.program.matrix.shape
    of_point = (
        Goal.of(places.columns(*wasteful_names(problem)), width, squared=False),
        Goal.of(places.columns("output", "reactive"), width),
        Goal.of(places.columns("flow", "reactive_flow"), width),
        Goal.of(places.columns("trade", "peer_trade", "sale"), width),
    )
    agents = places.rows("balance")
    buses = places.rows("bus_balance", "reactive_balance")
    weights = np.append(np.ones(len(agents)), np.full(len(buses), BUS_PRICE_WEIGHT))
    of_duals = Goal.of(np.append(agents, buses), height, weights)
    return TieBreaks(of_point, of_duals if of_prices else Goal.of(agents[:0], height))
