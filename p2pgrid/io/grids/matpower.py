"""A MATPOWER case's matrices, as the tables of a net.

Buses keep their numbers. Generators, branches and DC lines are numbered by row, from 1.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.errors import Faults, InputError, listing
from p2pgrid.io.grids.net import Net

REFERENCE = 3
ISOLATED = 4
PIECEWISE = 1
POLYNOMIAL = 2
PLACEHOLDER_RATINGS = (0, 9900, 9999, 99999)
# pandapower's to_mpc writes this for "no limit".
PLACEHOLDER_MW = 1e9
# How far a rounded point may lie above a convex cost, as a share of the largest cost.
COST_ROUNDING = 1e-6

# Each table's leading columns, with "-" for those that a market does not need.
_COLUMNS = {
    "bus": "number type pd qd gs bs - vm - base_kv zone vmax vmin",
    "gen": "bus pg - qmax qmin vg - status pmax pmin",
    "branch": "from_bus to_bus r x b rate_a - - tap shift status",
    "dcline": "from_bus to_bus status - - - - - - pmin pmax - - - - loss0 loss1",
}
# Extra constraints and costs, and devices that pandapower's to_mpc adds.
_REFUSED = (
    "A", "N", "dclinecost", "svc", "ssc", "tcsc", "vsc", "branch_dc", "busdc", "convdc",
    "branch_r_asym", "branch_x_asym",
)  # fmt: skip
_LEFT_OUT = ("reserves", "if", "softlims", "branch_g")


def case_net(fields: dict[str, Any], name: str, notes: list[str]) -> Net:
    """The net for the fields of a case's struct. Faults and notes begin with the file's `name`."""
    if missing := [key for key in ("baseMVA", "bus", "gen", "branch") if key not in fields]:
        raise InputError(
            f"{name} is not a whole MATPOWER case: it has no {listing(missing)}. "
            "Give a file as MATPOWER's savecase writes it."
        )
    faults = Faults()
    case_notes = list[str]()
    with faults.collect(f"{name}: "):
        net = _net(fields, case_notes)
    faults.raise_any()
    notes += [f"{name}: {note}" for note in case_notes]
    return net


def _net(fields: dict[str, Any], notes: list[str]) -> Net:
    base = _matrix(fields, "baseMVA")
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError("baseMVA must be one positive number.")
    present = {key.split(".")[0] for key, value in fields.items() if _has_content(value)}
    if refused := [key for key in _REFUSED if key in present]:
        raise InputError(f"the case has {listing(refused)}, which is not supported. Remove it.")
    if unread := [key for key in _LEFT_OUT if key in present]:
        notes.append(f"The case's {listing(unread)} data is left out.")
    bus, gen, branch, dcline = (_rows(fields, key) for key in _COLUMNS)
    gen["name"] = _names(fields, "gen_name", [f"gen_{row}" for row in gen.index])
    net = _bus_tables(bus, notes)
    live = net["bus"].index[net["bus"].in_service]
    net["branch"] = _branches(branch, _angle_limits(fields, len(branch)), base.item())
    net["dcline"] = _dc_lines(dcline, notes)
    costs = _matrix(fields, "gencost")
    net |= _generators(gen, bus, bool(costs.size), notes)
    if costs.size:
        running = gen.index[(gen.status > 0) & gen.bus.isin(live)]
        net |= _cost_tables(costs, len(gen), running, net["ext_grid"].index)
    return net


def _has_content(value: Any) -> bool:
    return bool(value.any()) if isinstance(value, np.ndarray) else not isinstance(value, list)


def _matrix(fields: dict[str, Any], key: str) -> Floats:
    matrix = fields.get(key, np.zeros((0, 0)))
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2:
        raise InputError(f"{key} must hold numbers, in rows and columns.")
    return matrix


def _rows(fields: dict[str, Any], key: str) -> pd.DataFrame:
    matrix = _matrix(fields, key)
    columns = _COLUMNS[key].split()
    if not matrix.size:
        matrix = np.zeros((0, len(columns)))
    if matrix.shape[1] < len(columns):
        raise InputError(f"{key} has {matrix.shape[1]} columns, and needs {len(columns)}.")
    rows = pd.DataFrame(matrix[:, : len(columns)], np.arange(len(matrix)) + 1, columns)
    rows = rows.drop(columns="-")
    may_be_open = rows.columns.str.contains("max|min|rate")
    broken = np.argwhere(~np.isfinite(rows.to_numpy()) & ~may_be_open)
    if len(broken):
        raise InputError(
            *(f"{key} row {r + 1} has no finite {rows.columns[c]}. Give it one." for r, c in broken)
        )
    return rows


def _names(fields: dict[str, Any], key: str, plain: list[str]) -> list[str]:
    rows = fields.get(key)
    if not isinstance(rows, list) or len(rows) != len(plain):
        return plain
    return [row[0] if isinstance(row, list) else "" for row in rows]


def _bus_tables(bus: pd.DataFrame, notes: list[str]) -> dict[str, pd.DataFrame]:
    wrong = (bus.number % 1 != 0) | ~bus.number.between(0, 2**53) | bus.number.duplicated()
    if wrong.any():
        raise InputError(f"bus rows {listing(bus.index[wrong])} need whole numbers of their own.")
    if (wrong := ~bus.type.isin((1, 2, REFERENCE, ISOLATED))).any():
        raise InputError(f"bus rows {listing(bus.index[wrong])} need a type from 1 to 4.")
    bus = bus.set_index(bus.number.to_numpy(dtype=np.int64))
    if unrated := int((bus.base_kv == 0).sum()):
        notes.append(f"{unrated} buses have no base kV and count as 1 kV, which changes no flow.")
    loads = bus[(bus.pd != 0) | (bus.qd != 0)]
    shunts = bus[(bus.gs != 0) | (bus.bs != 0)]
    return {
        "bus": pd.DataFrame(
            {
                "vn_kv": bus.base_kv.replace(0, 1),
                "zone": bus.zone,
                "min_vm_pu": bus.vmin,
                "max_vm_pu": bus.vmax,
                "in_service": bus.type != ISOLATED,
            }
        ),
        "load": pd.DataFrame({"bus": loads.index, "p_mw": loads.pd, "q_mvar": loads.qd}),
        "shunt": pd.DataFrame({"bus": shunts.index, "p_mw": shunts.gs, "q_mvar": -shunts.bs}),
    }


def _angle_limits(fields: dict[str, Any], count: int) -> Floats:
    """Branches × (lowest, highest), in radians."""
    branch = _matrix(fields, "branch")
    version = fields.get("version")
    # The first format keeps results in these columns. MATPOWER knows it by its short gen table.
    is_first = _matrix(fields, "gen").shape[1] < 21 if version is None else "2" not in str(version)
    has_limits = count and branch.shape[1] >= 13 and not is_first
    degrees = branch[:, 11:13] if has_limits else np.zeros((count, 2))
    is_open = ~(np.abs(degrees) < 360) | ~degrees.any(axis=1, keepdims=True)
    return np.where(is_open, [-np.inf, np.inf], np.radians(degrees))


def _branches(rows: pd.DataFrame, angles: Floats, base: float) -> pd.DataFrame:
    rating = rows.rate_a.mask(rows.rate_a.isin(PLACEHOLDER_RATINGS)).fillna(np.inf)
    return rows[["from_bus", "to_bus"]].assign(
        r_pu=rows.r / base,
        x_pu=rows.x / base,
        b_pu=rows.b * base,
        tap=rows.tap.replace(0, 1),
        shift_degree=rows["shift"],
        rating_mva=rating,
        min_angle_rad=angles[:, 0],
        max_angle_rad=angles[:, 1],
        in_service=rows.status != 0,
    )


def _dc_lines(rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    live = rows.status > 0
    if rows.loss1[live & (rows.pmin < 0)].any():
        notes.append("DC lines lose power in either direction; in MATPOWER a reverse flow gains.")
    return rows[["from_bus", "to_bus"]].assign(
        min_p_mw=rows.pmin,
        max_p_mw=rows.pmax,
        loss_mw=rows.loss0,
        loss_percent=100 * rows.loss1,
        in_service=live,
    )


def _generators(
    gen: pd.DataFrame, bus: pd.DataFrame, has_costs: bool, notes: list[str]
) -> dict[str, pd.DataFrame]:
    """The first generator at each reference bus is its ext_grid, as in pandapower."""
    limits = gen[["pmin", "pmax", "qmin", "qmax"]]
    limits = limits.mask(limits.abs() >= PLACEHOLDER_MW, limits * np.inf)
    is_load = (gen.pmin < 0) & (gen.pmax == 0)
    units = gen[["name", "bus"]].assign(
        p_mw=gen.pg,
        vm_pu=gen.vg,
        in_service=gen.status > 0,
        controllable=has_costs,
        min_p_mw=limits.pmin.fillna(-np.inf),
        max_p_mw=limits.pmax.fillna(np.inf),
        min_q_mvar=limits.qmin,
        max_q_mvar=limits.qmax,
    )
    if (is_load & units.in_service).any():
        notes.append("Dispatchable loads keep their ranges, but not a fixed power factor.")
    references = bus[bus.type == REFERENCE]
    slack = units[units.in_service & ~is_load & gen.bus.isin(references.number)]
    slack = slack.drop_duplicates("bus")
    units = units.drop(slack.index)
    bare = references[~references.number.isin(slack.bus)]
    if len(bare):
        note = f"Reference bus {listing(bare.number.astype(int))} has no generator in service"
        notes.append(f"{note}, so its ext_grid trades nothing." if has_costs else f"{note}.")
        idle = pd.DataFrame({"bus": bare.number, "vm_pu": bare.vm, "controllable": has_costs})
        idle[["min_p_mw", "max_p_mw", *(["min_q_mvar", "max_q_mvar"] if has_costs else [])]] = 0
        slack = pd.concat([slack, idle.set_index(len(gen) + 1 + np.arange(len(bare)))])
    if not has_costs:
        notes.append(
            "There is no gencost, so generators keep their PG, and the reference bus balances "
            "the grid without limit."
        )
        slack = slack.assign(
            min_p_mw=-np.inf, max_p_mw=np.inf, min_q_mvar=np.nan, max_q_mvar=np.nan
        )
    return {"gen": units, "ext_grid": slack}


def _cost_tables(
    costs: Floats, count: int, running: pd.Index, slack: pd.Index
) -> dict[str, pd.DataFrame]:
    if len(costs) not in (count, 2 * count) or costs.shape[1] < 4:
        raise InputError(
            f"gencost has {len(costs)} rows of {costs.shape[1]} cells, for {count} generators. "
            "Give each generator one whole row."
        )
    faults = Faults()
    entries = []
    for row in running:
        with faults.collect(f"gen {row} "):
            if len(costs) > count and costs[count + row - 1, 4:].any():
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
    model = row[0]
    count = row[3]
    if model not in (PIECEWISE, POLYNOMIAL):
        raise InputError(f"has cost model {model:g}. Use 1 (piecewise) or 2 (polynomial).")
    size = count * (2 if model == PIECEWISE else 1)
    if not 0 <= size <= len(row) - 4 or count % 1 or not np.isfinite(row[4 : 4 + int(size)]).all():
        raise InputError(f"has a cost that lacks some of its {count:g} terms. Correct gencost.")
    terms = row[4 : 4 + int(size)]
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
    points = points[np.diff(points, axis=0, prepend=np.nan).any(axis=1)]
    if len(points) < 2 or (np.diff(points[:, 0]) <= 0).any():
        raise InputError("has a piecewise cost that needs two or more points, in rising MW.")
    hull: list[Floats] = []
    for point in points:
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    power, cost = np.array(hull).T
    lift = points[:, 1] - np.interp(points[:, 0], power, cost)
    if lift.max() > COST_ROUNDING * np.abs(cost).max():
        raise InputError("has a non-convex piecewise cost. Make its slopes rise.")
    slopes = np.diff(cost) / np.diff(power)
    parts = np.column_stack([power[:-1], power[1:], slopes]).tolist()
    return {"points": parts, "offset": cost[0] - slopes[0] * power[0]}


def _slope(left: Floats, right: Floats) -> float:
    return float((right[1] - left[1]) / (right[0] - left[0]))
