"""A pandapower net's polynomial and piecewise linear costs, as the costs of assets.

pandapower writes a cost as a function of the unit's p_mw, which for a consumer is the power that it
takes. An asset counts production as positive. So `sign` is +1 for a producer and -1 for a consumer.
An error's message here is the end of a sentence, which the caller begins with the unit's name.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.errors import InputError
from p2pgrid.io.grids.net import Net, numbers, table

# The cells of a row of poly_cost or pwl_cost that are not empty. Only the latter has "points".
CostRow = dict[str, Any]

# A slope may fall by this share of the steepest one, through rounding, and still count as convex.
SLOPE_ROUNDING = 1e-9
_REACTIVE = ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2")
_COEFFICIENTS = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2", *_REACTIVE)
# How `rundcopp` reads some costs otherwise. Each note takes the names of the units.
_FIXED = "The cost of {} counts in the total, though the power is fixed. rundcopp leaves it out."
_FIXED_CONCAVE = "The cost of {} is left out, as in rundcopp: it is not convex, and power is fixed."
_CONSUMER = (
    "The cost of {} is read as a function of p_mw, the power consumed. rundcopp negates a "
    "consumer's cp2 and cp0, and places piecewise points at -p_mw, so its result can differ."
)
_CONSUMER_CONCAVE = (
    "The cost of {} is not convex in p_mw, so it is read as rundcopp reads a consumer's: "
    "cp2 and cp0 are negated, and piecewise points lie at -p_mw."
)
_CONSTANT = "cp0_eur of {} counts in the total. rundcopp leaves it out beside piecewise costs."


def cost_rows(net: Net) -> dict[tuple[str, int], CostRow]:
    """By the table and the index of the element whose cost it is."""
    poly = table(net, "poly_cost")
    piecewise = table(net, "pwl_cost")
    poly = poly.assign(**{column: numbers(poly, column, 0) for column in _COEFFICIENTS})
    for name, rows in (("poly_cost", poly), ("pwl_cost", piecewise)):
        if len(rows) and ("et" not in rows or not np.isfinite(numbers(rows, "element")).all()):
            raise InputError(f"a row of {name} names no element. Set its et and element.")
    piecewise = piecewise.assign(points=piecewise.get("points", np.nan)).fillna({"points": ""})
    costs: dict[tuple[str, int], CostRow] = {}
    for row in poly.to_dict("records") + piecewise.to_dict("records"):
        kind = row["et"]
        element = int(row["element"])
        if (kind, element) in costs:
            raise InputError(f"{kind} {element} has two cost rows. Keep one, for active power.")
        costs[kind, element] = {column: cell for column, cell in row.items() if _is_filled(cell)}
    return costs


def _is_filled(cell: Any) -> bool:
    return isinstance(cell, list | tuple | np.ndarray) or pd.notna(cell)


def is_costly(entry: CostRow) -> bool:
    """False for a polynomial that is zero throughout."""
    return "points" in entry or any(entry.get(key) for key in _COEFFICIENTS)


def interpreted(
    entry: CostRow | None, sign: int, is_fixed: bool, has_piecewise: bool
) -> tuple[CostRow | None, str]:
    """The cost to use, and a note where it differs from what is written or from `rundcopp`.

    `has_piecewise` says whether any unit of the net has a piecewise cost.
    """
    if entry is None or entry.get("power_type") == "q":
        return entry, ""
    constant = entry.get("cp0_eur", 0)
    square = entry.get("cp2_eur_per_mw2", 0)
    is_piecewise = "points" in entry
    curvature = np.diff(_points(entry)[:, 2]) if is_piecewise else np.array([square])
    is_nonconvex = (curvature < 0).any()
    is_concave = is_nonconvex and (curvature <= 0).all()

    if is_fixed:
        if is_nonconvex:
            return None, _FIXED_CONCAVE
        return entry, (_FIXED if is_costly(entry) else "")
    if sign < 0 and is_concave:
        return _as_rundcopp_reads_a_consumer(entry), _CONSUMER_CONCAVE
    if sign < 0 and (is_piecewise or constant or square):
        return entry, _CONSUMER
    return entry, (_CONSTANT if constant and has_piecewise else "")


def _as_rundcopp_reads_a_consumer(entry: CostRow) -> CostRow:
    if "points" not in entry:
        return entry | {key: -entry.get(key, 0) for key in ("cp0_eur", "cp2_eur_per_mw2")}
    start, end, slope = _points(entry)[::-1].T
    # rundcopp's curve passes through the origin along the part that is written first.
    offset = -np.sum(np.diff(slope) * start[:-1])
    return entry | {"points": np.column_stack([-end, -start, slope]), "offset": offset}


def _points(entry: CostRow) -> Floats:
    """One row for each straight part: from, to and slope."""
    try:
        return np.array(entry["points"], dtype=float).reshape(len(entry["points"]), 3)
    except (TypeError, ValueError):
        raise InputError("has unreadable cost points. Write [[from, to, slope], ...].") from None


def with_cost(
    asset: dict[str, float], entry: CostRow | None, sign: int
) -> tuple[dict[str, float], ...]:
    """The asset with this cost, or several assets if the cost is piecewise."""
    if entry is None:
        return (asset,)
    if entry.get("power_type") == "q" or any(entry.get(key) for key in _REACTIVE):
        raise InputError("has a cost for reactive power, which is not supported. Remove that cost.")
    if "points" in entry:
        return _segments(asset, _points(entry), sign, entry)
    if entry.get("cp2_eur_per_mw2", 0) < 0:
        raise InputError("has a non-convex cost. Make cp2_eur_per_mw2 zero or positive.")
    cost = {
        "cost_fixed": entry.get("cp0_eur", 0.0),
        "cost_per_mwh": sign * entry.get("cp1_eur_per_mw", 0.0),
        "cost_per_mw2h": entry.get("cp2_eur_per_mw2", 0.0),
    }
    if not all(map(math.isfinite, cost.values())):
        raise InputError("has an infinite cost. Correct it.")
    return (asset | cost,)


def _segments(
    asset: dict[str, float], points: Floats, sign: int, entry: CostRow
) -> tuple[dict[str, float], ...]:
    """One asset per straight part. Convexity makes the market fill them in order."""
    if (
        not len(points)
        or not np.isfinite(points[:, 2]).all()
        or not np.allclose(points[1:, 0], points[:-1, 1])
    ):
        raise InputError("has a piecewise cost whose parts do not join. Correct its points.")
    knots = points[1:, 0]
    slopes = points[:, 2]
    if (np.diff(slopes) < -SLOPE_ROUNDING * np.abs(slopes).max()).any():
        raise InputError("has a non-convex piecewise cost. Make its slopes rise.")
    # Each part's straight line, at zero power.
    # As in pandapower, the first part passes through the origin unless the source says otherwise.
    offsets = entry.get("offset", 0.0) + np.append(0, np.cumsum(-np.diff(slopes) * knots))
    if sign < 0:
        knots = -knots[::-1]
        slopes = -slopes[::-1]
        offsets = offsets[::-1]
    low = asset["p_min_mw"]
    high = asset["p_max_mw"]
    first = int(np.searchsorted(knots, low, side="right"))  # the part on which `low` lies
    edges = [low, *knots[(knots > low) & (knots < high)].tolist(), high]
    # The first asset covers its part as the unit does. Each further one adds to that, from zero.
    parts = [asset | {"p_max_mw": edges[1], "cost_fixed": float(offsets[first])}]
    parts += [{"p_min_mw": 0.0, "p_max_mw": right - left} for left, right in pairwise(edges[1:])]
    return tuple(part | {"cost_per_mwh": float(slopes[first + k])} for k, part in enumerate(parts))
