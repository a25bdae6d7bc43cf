"""A MATPOWER case's gencost, as the tables poly_cost and pwl_cost of a net.

A row holds the cost's model, the start-up and shut-down costs, a count n, and then the terms: n
coefficients from the highest degree down, or n points of power and cost. A second half of the
matrix, if there is one, prices reactive power.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.errors import Faults, InputError

# Cost models.
PIECEWISE = 1
POLYNOMIAL = 2
# Columns of gencost.
MODEL = 0
COUNT = 3
FIRST_TERM = 4
# How far a rounded point may lie above a convex cost, as a share of the largest cost.
COST_ROUNDING = 1e-6


def cost_tables(
    costs: Floats, count: int, running: pd.Index, slack: pd.Index
) -> dict[str, pd.DataFrame]:
    """The costs of those of the `count` generators that are `running`. `slack` are ext_grids."""
    if len(costs) not in (count, 2 * count) or costs.shape[1] < FIRST_TERM:
        raise InputError(
            f"gencost has {len(costs)} rows of {costs.shape[1]} cells, for {count} generators. "
            "Give each generator one whole row."
        )
    faults = Faults()
    entries = []
    for row in running:
        with faults.collect(f"gen {row} "):
            if len(costs) > count and costs[count + row - 1, FIRST_TERM:].any():
                raise InputError(
                    "has a cost for reactive power, which is not supported. "
                    "Remove the second half of gencost."
                )
            kind = "ext_grid" if row in slack else "gen"
            entries.append({"et": kind, "element": row} | _cost(costs[row - 1]))
    faults.raise_any()
    return {
        "poly_cost": pd.DataFrame([entry for entry in entries if "points" not in entry]),
        "pwl_cost": pd.DataFrame([entry for entry in entries if "points" in entry]),
    }


def _cost(row: Floats) -> dict[str, Any]:
    model = row[MODEL]
    count = row[COUNT]
    if model not in (PIECEWISE, POLYNOMIAL):
        raise InputError(f"has cost model {model:g}. Use 1 (piecewise) or 2 (polynomial).")
    size = count * (2 if model == PIECEWISE else 1)
    cells = row[FIRST_TERM:]
    fits = 0 <= size <= len(cells) and count % 1 == 0
    if not fits or not np.isfinite(cells[: int(size)]).all():
        raise InputError(f"has a cost that lacks some of its {count:g} terms. Correct gencost.")
    terms = cells[: int(size)]
    if model == PIECEWISE:
        return _piecewise(terms.reshape(-1, 2))
    if terms[:-3].any():
        degree = len(np.trim_zeros(terms, "f")) - 1
        raise InputError(f"has a cost of degree {degree}. Make it quadratic or piecewise.")
    square, linear, fixed = [0.0, 0.0, 0.0, *terms.tolist()][-3:]
    if square < 0:
        raise InputError("has a non-convex cost. Make its quadratic term zero or positive.")
    return {"cp0_eur": fixed, "cp1_eur_per_mw": linear, "cp2_eur_per_mw2": square}


def _piecewise(points: Floats) -> dict[str, Any]:
    """The convex curve through the points, without those that rounding has lifted off it."""
    differs_from_last = np.diff(points, axis=0, prepend=np.nan).any(axis=1)
    points = points[differs_from_last]
    if len(points) < 2 or (np.diff(points[:, 0]) <= 0).any():
        raise InputError("has a piecewise cost that needs two or more points, in rising MW.")
    power, cost = _lower_hull(points).T
    lift = points[:, 1] - np.interp(points[:, 0], power, cost)
    if lift.max() > COST_ROUNDING * np.abs(cost).max():
        raise InputError("has a non-convex piecewise cost. Make its slopes rise.")
    slopes = np.diff(cost) / np.diff(power)
    parts = np.column_stack([power[:-1], power[1:], slopes]).tolist()
    return {"points": parts, "offset": cost[0] - slopes[0] * power[0]}


def _lower_hull(points: Floats) -> Floats:
    """The corners of the lower convex hull of points in rising order, by the monotone chain."""
    hull: list[Floats] = []
    for point in points:
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    return np.array(hull)


def _slope(left: Floats, right: Floats) -> float:
    return float((right[1] - left[1]) / (right[0] - left[0]))
