"""A pandapower net's generators and loads, as agents' assets."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Mask
from p2pgrid.errors import Faults, InputError, listing
from p2pgrid.io.grids.branches import check_buses_exist
from p2pgrid.io.grids.net import Net, flags, labels, numbers, table

DEFAULT_PRICE_PER_MWH = 50.0
STORAGE_NOTE = "Storage units count as loads or generators; their charge is left out."

# +1 where the table counts production as positive, -1 where it counts consumption.
SIGN = dict.fromkeys(("ext_grid", "gen", "sgen", "asymmetric_sgen"), 1)
SIGN |= dict.fromkeys(("load", "asymmetric_load", "storage", "motor", "ward", "xward", "shunt"), -1)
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
_LIMITS = ("p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar")


@dataclass(frozen=True)
class Unit:
    """One generator or load. A piecewise cost makes it several assets."""

    name: str
    kind: str
    element: int
    bus: int
    assets: tuple[dict[str, Any], ...]
    store: dict[str, float] | None = None  # in place of assets, if the market schedules it
    home: str | None = None  # its agent, if it is not an agent by itself

    @property
    def must_consume(self) -> bool:
        return self.kind != "shunt" and sum(asset["p_max_mw"] for asset in self.assets) < 0

    @property
    def can_follow_load(self) -> bool:
        return any(a["p_max_mw"] > max(a["p_min_mw"], 0) for a in self.assets) or self.kind == "gen"


def read_units(net: Net, buses: pd.DataFrame, price: Any, notes: list[str]) -> list[Unit]:
    """The net's units in service. `price` is for an ext_grid that has no cost."""
    costs = _cost_entries(net)
    faults = Faults()
    units: list[Unit] = []
    costless = []
    switched_off = 0
    cost_notes: dict[str, list[str]] = {}
    has_piecewise = not table(net, "pwl_cost").empty
    for kind in SIGN:
        rows = live_units(net, kind, buses)
        switched_off += len(table(net, kind)) - len(rows)
        if rows.empty:
            continue
        if kind == "shunt":
            rows = rows[numbers(rows, "p_mw", 0) != 0]
        priced = np.array([(kind, element) in costs for element in rows.index], dtype=bool)
        limits = _limits(kind, rows, buses, priced, notes).tolist()
        names = rows.get("name", rows.index)
        slacks = rows.index[_is_bare_slack(kind, rows, priced)]
        is_dispatched = flags(rows, "controllable", False) | (kind in ("ext_grid", "gen"))
        fixed = rows.index[~is_dispatched]
        for element, name, bus, bounds in zip(rows.index, names, rows.bus, limits, strict=True):
            asset = dict(zip(_LIMITS, bounds, strict=True))
            entry = costs.get((kind, element))
            is_outside = kind == "ext_grid" or element in slacks
            if entry is None and is_outside and (price is not None or not costs):
                asset["cost_per_mwh"] = DEFAULT_PRICE_PER_MWH if price is None else price
                if kind == "gen":
                    notes.append(_slack_note(element, asset["cost_per_mwh"]))
            elif entry is None and bounds[0] < bounds[1]:
                costless.append(f"{kind}_{element}")
            with faults.collect(f"{kind} {element} "):
                if any(math.isnan(bound) for bound in bounds):
                    raise InputError("has no power set. Give it one, or take it out of service.")
                entry, note = _reading(entry, SIGN[kind], element in fixed, has_piecewise)
                if note:
                    cost_notes.setdefault(note, []).append(f"{kind}_{element}")
                assets = _with_cost(asset, entry, SIGN[kind])
                units.append(Unit(name, kind, element, int(bus), assets))
    known = {kind: table(net, kind).index for kind in {kind for kind, _ in costs}}
    for (kind, element), entry in costs.items():
        if element not in known[kind]:
            notes.append(f"The cost of {kind} {element} is left out, as there is no such element.")
        elif kind not in SIGN and ("points" in entry or any(entry.get(c) for c in _COEFFICIENTS)):
            faults.add(f"{kind} {element} has a cost, which is not supported. Remove its cost row.")
    faults.raise_any()

    if switched_off:
        notes.append(f"{switched_off} generators and loads are out of service, and left out.")
    if "branch" not in net:  # A MATPOWER case has no pandapower reading to differ from.
        notes += [note.format(listing(named, 3)) for note, named in cost_notes.items()]
    if costless:
        notes.append(f"{listing(costless, 3)} can vary but have no cost, so they bid zero.")
    names = labels([u.kind for u in units], [u.element for u in units], [u.name for u in units])
    return [replace(unit, name=name) for unit, name in zip(units, names, strict=True)]


def _slack_note(element: int, price: float | str) -> str:
    rate = f"the prices of profile '{price}'" if isinstance(price, str) else f"{price:g} per MWh"
    return (
        f"Slack gen {element} has no range or cost, so it buys and sells at {rate}, "
        "as an ext_grid does."
    )


def live_units(net: Net, kind: str, buses: pd.DataFrame) -> pd.DataFrame:
    """The rows of a table that are in service, at one of `buses`."""
    rows = table(net, kind)
    if rows.empty:
        return rows
    check_buses_exist(net, kind, ("bus",))
    return rows[flags(rows, "in_service", True) & rows.bus.isin(buses.index).to_numpy()]


def has_costs(net: Net) -> bool:
    return not (table(net, "poly_cost").empty and table(net, "pwl_cost").empty)


def _is_bare_slack(kind: str, rows: pd.DataFrame, priced: Any) -> Mask:
    """A slack gen with neither a range nor a cost stands for the world outside."""
    is_slack = flags(rows, "slack", False) & (kind == "gen")
    return is_slack & ~priced & np.isnan(numbers(rows, "max_p_mw"))


def _limits(
    kind: str, rows: pd.DataFrame, buses: pd.DataFrame, priced: Any, notes: list[str]
) -> Floats:
    """Rows × (p_min, p_max, q_min, q_max), production positive."""
    p, q = _set_points(kind, rows, buses)
    free = np.zeros(len(rows), dtype=bool)
    slack = _is_bare_slack(kind, rows, priced)
    if kind in ("gen", "sgen", "load", "storage"):
        free = flags(rows, "controllable", kind == "gen")
        # A unit with neither a range nor a cost comes from a power-flow study, not a market.
        held = free & ~slack & ~priced & np.isnan(numbers(rows, "max_p_mw"))
        if held.any():
            notes.append(f"{held.sum()} {kind} units have no range or cost, and keep their p_mw.")
        free = (free & ~held) | slack
    if kind == "ext_grid":
        free[:] = True
    lowest = np.where(slack | (kind in ("ext_grid", "storage")), -np.inf, 0.0)
    p_range = np.where(free, _range(rows, "p_mw", lowest, np.inf), p)
    if kind == "gen":  # It regulates voltage, controllable or not.
        q_range = _range(rows, "q_mvar", -np.inf, np.inf)
    elif kind == "ext_grid":  # Its bus supplies reactive power freely.
        q_range = np.zeros((2, len(rows)))
    else:
        q_range = np.where(free, _range(rows, "q_mvar", q, q), q)
    if kind == "storage" and len(rows):
        notes.append(STORAGE_NOTE)
    if kind.startswith("asymmetric") and len(rows):
        notes.append(f"Each {kind} is summed over its phases, so unbalance is left out.")
    if kind == "xward" and len(rows):
        notes.append("Extended wards count as wards; their voltage source is left out.")
    if kind == "load" and any(numbers(rows, c, 0).any() for c in rows if c.startswith("const_")):
        notes.append("Voltage-dependent loads count as constant power.")
    ranges = (p_range, q_range) if SIGN[kind] > 0 else (-p_range[::-1], -q_range[::-1])
    # Adding zero turns -0.0 into 0.0.
    return np.vstack(ranges).T + 0.0


def _range(rows: pd.DataFrame, column: str, low: Any, high: Any) -> Floats:
    """The columns min_ and max_ as two rows, with these defaults."""
    return np.array([numbers(rows, f"min_{column}", low), numbers(rows, f"max_{column}", high)])


def shunt_scale(rows: pd.DataFrame, buses: pd.DataFrame) -> Floats:
    """From a shunt's rated power per step to its power at the bus's nominal voltage."""
    nominal = numbers(buses.loc[rows.bus], "vn_kv")
    return numbers(rows, "step", 1) * (nominal / numbers(rows, "vn_kv", nominal)) ** 2


def _set_points(kind: str, rows: pd.DataFrame, buses: pd.DataFrame) -> tuple[Floats, Floats]:
    if kind == "motor":
        p = numbers(rows, "pn_mech_mw") * numbers(rows, "loading_percent", 100)
        p /= numbers(rows, "efficiency_percent", 100)
        q = p * np.tan(np.arccos(numbers(rows, "cos_phi")))
    elif kind in ("ward", "xward"):
        p = numbers(rows, "ps_mw") + numbers(rows, "pz_mw")
        q = numbers(rows, "qs_mvar")
    elif kind == "shunt":
        p = numbers(rows, "p_mw") * shunt_scale(rows, buses)
        q = np.zeros(len(rows))
    elif kind.startswith("asymmetric"):
        p = np.sum([numbers(rows, f"p_{phase}_mw", 0) for phase in "abc"], axis=0)
        q = np.sum([numbers(rows, f"q_{phase}_mvar", 0) for phase in "abc"], axis=0)
    else:
        p = numbers(rows, "p_mw")
        q = numbers(rows, "q_mvar", 0)
    scaling = numbers(rows, "scaling", 1)
    return p * scaling, q * scaling


def _cost_entries(net: Net) -> dict[tuple[str, int], dict[str, Any]]:
    entries: dict[tuple[str, int], dict[str, Any]] = {}
    poly = table(net, "poly_cost")
    piecewise = table(net, "pwl_cost")
    poly = poly.assign(**{column: numbers(poly, column, 0) for column in _COEFFICIENTS})
    for name, rows in (("poly_cost", poly), ("pwl_cost", piecewise)):
        if len(rows) and ("et" not in rows or not np.isfinite(numbers(rows, "element")).all()):
            raise InputError(f"a row of {name} names no element. Set its et and element.")
    piecewise = piecewise.assign(points=piecewise.get("points", np.nan)).fillna({"points": ""})
    for row in poly.to_dict("records") + piecewise.to_dict("records"):
        key = row["et"], int(row["element"])
        if key in entries:
            raise InputError(f"{key[0]} {key[1]} has two cost rows. Keep one, for active power.")
        entries[key] = {
            k: v for k, v in row.items() if isinstance(v, list | tuple | np.ndarray) or pd.notna(v)
        }
    return entries


def _reading(
    entry: dict[str, Any] | None, sign: int, is_fixed: bool, has_piecewise: bool
) -> tuple[dict[str, Any] | None, str]:
    """The cost to use, and a note where it differs from what is written or from `rundcopp`."""
    if entry is None or entry.get("power_type") == "q":
        return entry, ""
    constant = entry.get("cp0_eur", 0)
    square = entry.get("cp2_eur_per_mw2", 0)
    is_piecewise = "points" in entry
    bends = np.diff(_points(entry)[:, 2]) if is_piecewise else np.array([square])
    is_concave = (bends < 0).any() and (bends <= 0).all()
    if is_fixed:
        if (bends < 0).any():
            return None, _FIXED_CONCAVE
        is_free_of_cost = not (is_piecewise or any(entry.get(key) for key in _COEFFICIENTS))
        return entry, "" if is_free_of_cost else _FIXED
    if sign < 0 and is_concave:
        if is_piecewise:
            start, end, slope = _points(entry)[::-1].T
            # rundcopp's curve passes through the origin along the part that is written first.
            offset = -np.sum(np.diff(slope) * start[:-1])
            mirrored = {"points": np.column_stack([-end, -start, slope]), "offset": offset}
            return entry | mirrored, _CONSUMER_CONCAVE
        return entry | {"cp0_eur": -constant, "cp2_eur_per_mw2": -square}, _CONSUMER_CONCAVE
    if sign < 0 and (is_piecewise or constant or square):
        return entry, _CONSUMER
    return entry, _CONSTANT if constant and has_piecewise else ""


def _points(entry: dict[str, Any]) -> Floats:
    try:
        return np.array(entry["points"], dtype=float).reshape(len(entry["points"]), 3)
    except (TypeError, ValueError):
        raise InputError("has unreadable cost points. Write [[from, to, slope], ...].") from None


def _with_cost(
    asset: dict[str, float], entry: dict[str, Any] | None, sign: int
) -> tuple[dict[str, float], ...]:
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
    asset: dict[str, float], points: Floats, sign: int, entry: dict[str, Any]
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
    if (np.diff(slopes) < -1e-9 * np.abs(slopes).max()).any():
        raise InputError("has a non-convex piecewise cost. Make its slopes rise.")
    # As in pandapower, the first part passes through the origin unless the source says otherwise.
    offsets = entry.get("offset", 0.0) + np.append(0, np.cumsum(-np.diff(slopes) * knots))
    if sign < 0:
        knots = -knots[::-1]
        slopes = -slopes[::-1]
        offsets = offsets[::-1]
    low = asset["p_min_mw"]
    high = asset["p_max_mw"]
    first = int(np.searchsorted(knots, low, side="right"))
    edges = [low, *knots[(knots > low) & (knots < high)].tolist(), high]
    parts = [{"p_min_mw": 0.0, "p_max_mw": right - left} for left, right in pairwise(edges)]
    parts[0] = asset | {"p_max_mw": edges[1], "cost_fixed": float(offsets[first])}
    return tuple(part | {"cost_per_mwh": float(slopes[first + k])} for k, part in enumerate(parts))
