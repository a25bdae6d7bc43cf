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
    grids = sum_by(market.agents.operator[on_grid], size[on_grid], len(market.operators))
    price = float(np.abs(problem.horizon.tariff).mean()) or _typical_price(market, size)
    return np.append(size, np.where(grids > 0, grids, np.median(size))), price


def _as_posed(problem: Problem) -> Market:
    """The market with the widest limits and the mean costs that the compiled model has."""
    market = problem.horizon.market
    program = problem.program
    hours = problem.horizon.hours[:, None]
    low, high, linear, curvature = (
        problem.places.values("output", by_column, len(market.assets))
        for by_column in (program.low, program.high, program.cost, program.cost_hessian.diagonal())
    )
    assets = replace(
        market.assets,
        p_min=low.min(axis=0),
        p_max=high.max(axis=0),
        linear_cost=(linear / hours).mean(axis=0),
        quadratic_cost=(curvature / hours).mean(axis=0) / 2,
    )
    return replace(market, assets=assets)


def _agent_sizes(market: Market) -> Floats:
    """Each agent's largest power, but no more than the others could take; a manager's members'."""
    low, high = market.assets.finite_bounds
    most = min(np.maximum(high, 0).sum(), np.maximum(-low, 0).sum()) or np.inf
    size = np.minimum(market.capacity, most)
    pairs = market.graph.partnerships
    size = np.where(size > 0, size, sum_by(pairs.agent, size[pairs.partner], len(size)))
    return np.where(size > 0, size, np.median(size[size > 0]) if size.any() else 1.0)


def _typical_price(market: Market, size: Floats) -> float:
    """The median marginal cost at mid-range of the assets that can move, by their agents' size."""
    assets = market.assets
    low, high = assets.finite_bounds
    cost = np.abs(assets.marginal_cost((low + high) / 2)) + assets.quadratic_cost * (high - low) / 2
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
