"""Rough sizes and prices, by which ρ and the tolerances follow a market's units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.case.market import Market
from p2pgrid.market.building import Problem


def rough_scales(problem: Problem) -> tuple[Floats, float]:
    """Each agent's and then each operator's size in MW, and the market's typical price."""
    market = _as_posed(problem)
    size = _agent_sizes(market)
    on_grid = market.agents.operator >= 0
    grid_size = sum_by(market.agents.operator[on_grid], size[on_grid], len(market.operators))
    grid_size = np.where(grid_size > 0, grid_size, np.median(size))
    mean_tariff = float(np.abs(problem.horizon.tariff).mean())
    return np.append(size, grid_size), mean_tariff or _typical_price(market, size)


def _as_posed(problem: Problem) -> Market:
    """The market with the widest limits and the mean costs that the compiled model has."""
    market = problem.horizon.market
    program = problem.program
    hours = problem.horizon.hours[:, None]

    def by_asset(by_column: Floats) -> Floats:
        return problem.places.values("output", by_column, len(market.assets))

    assets = replace(
        market.assets,
        p_min=by_asset(program.low).min(axis=0),
        p_max=by_asset(program.high).max(axis=0),
        linear_cost=(by_asset(program.cost) / hours).mean(axis=0),
        quadratic_cost=(by_asset(program.cost_hessian.diagonal()) / hours).mean(axis=0) / 2,
    )
    return replace(market, assets=assets)


def _agent_sizes(market: Market) -> Floats:
    """Each agent's largest power, but no more than the whole market could trade."""
    low, high = market.assets.finite_bounds
    supply = np.maximum(high, 0).sum()
    demand = np.maximum(-low, 0).sum()
    size = np.minimum(market.capacity, min(supply, demand) or np.inf)
    # An agent without power, such as a manager, is as large as its partners together.
    pairs = market.graph.partnerships
    size = np.where(size > 0, size, sum_by(pairs.agent, size[pairs.partner], len(size)))
    usual_size = np.median(size[size > 0]) if size.any() else 1.0
    return np.where(size > 0, size, usual_size)


def _typical_price(market: Market, size: Floats) -> float:
    """The median marginal cost at mid-range of the assets that can move, by their agents' size."""
    assets = market.assets
    low, high = assets.finite_bounds
    at_middle = np.abs(assets.marginal_cost((low + high) / 2))
    # The second term gives a size to a marginal cost that is zero at mid-range.
    cost = at_middle + assets.quadratic_cost * (high - low) / 2
    weight = np.minimum(high - low, size[assets.agent]) * (cost > 0)
    if not weight.any():
        return float(market.graph.trades.fee.max(initial=0)) or 1.0
    return float(np.quantile(cost, 0.5, weights=weight, method="inverted_cdf"))


def boundary_units(market: Market, kind: str) -> Floats:
    """What one MW moves an "angle", or one Mvar a squared "voltage", at each boundary.

    Dividing by it puts such a link on the same scale as the others.
    """
    reactances = [np.abs(operator.grid.lines.reactance) for operator in market.operators]
    mean = [float(each.mean()) if len(each) else 0.0 for each in reactances]
    units = np.array([max(mean[b.upper], mean[b.lower]) or 1.0 for b in market.system.boundaries])
    return 2 * units if kind == "voltage" else units
