"""A MATPOWER case's matrices, as the tables of a net.

Buses keep their numbers. Generators, branches and DC lines are numbered by row, from 1.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.errors import Faults, InputError, listing
from p2pgrid.io.grids.matpower_costs import cost_tables
from p2pgrid.io.grids.net import Net

# Bus types.
PQ = 1
PV = 2
REFERENCE = 3
ISOLATED = 4
# Values of RATE_A that stand for "no limit".
PLACEHOLDER_RATINGS = (0, 9900, 9999, 99999)
# pandapower's to_mpc writes this for "no limit".
PLACEHOLDER_MW = 1e9
# In the second format: the columns of the gen table, and those of a branch's ANGMIN and ANGMAX.
GEN_COLUMN_COUNT = 21
ANGLE_COLUMNS = slice(11, 13)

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
        net |= cost_tables(costs, len(gen), running, net["ext_grid"].index)
    return net


def _has_content(value: Any) -> bool:
    """A matrix counts only if it is not all zero, and a cell array never does."""
    if isinstance(value, np.ndarray):
        return bool(value.any())
    return not isinstance(value, list)


def _matrix(fields: dict[str, Any], key: str) -> Floats:
    matrix = fields.get(key, np.zeros((0, 0)))
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2:
        raise InputError(f"{key} must hold numbers, in rows and columns.")
    return matrix


def _rows(fields: dict[str, Any], key: str) -> pd.DataFrame:
    """The columns of one matrix that `_COLUMNS` names, with its rows numbered from 1."""
    matrix = _matrix(fields, key)
    columns = _COLUMNS[key].split()
    if not matrix.size:
        matrix = np.zeros((0, len(columns)))
    if matrix.shape[1] < len(columns):
        raise InputError(f"{key} has {matrix.shape[1]} columns, and needs {len(columns)}.")
    rows = pd.DataFrame(matrix[:, : len(columns)], np.arange(len(matrix)) + 1, columns)
    rows = rows.drop(columns="-")
    is_limit = rows.columns.str.contains("max|min|rate")  # these may be infinite
    faults = [
        f"{key} row {row + 1} has no finite {rows.columns[column]}. Give it one."
        for row, column in np.argwhere(~np.isfinite(rows.to_numpy()) & ~is_limit)
    ]
    if faults:
        raise InputError(*faults)
    return rows


def _names(fields: dict[str, Any], key: str, plain: list[str]) -> list[str]:
    """The names in a cell array, or the `plain` ones if it is missing or does not fit."""
    rows = fields.get(key)
    if not isinstance(rows, list) or len(rows) != len(plain):
        return plain
    return [row[0] if isinstance(row, list) else "" for row in rows]


def _bus_tables(bus: pd.DataFrame, notes: list[str]) -> dict[str, pd.DataFrame]:
    wrong = (bus.number % 1 != 0) | ~bus.number.between(0, 2**53) | bus.number.duplicated()
    if wrong.any():
        raise InputError(f"bus rows {listing(bus.index[wrong])} need whole numbers of their own.")
    wrong = ~bus.type.isin((PQ, PV, REFERENCE, ISOLATED))
    if wrong.any():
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
    if version is None:
        is_first_format = _matrix(fields, "gen").shape[1] < GEN_COLUMN_COUNT
    else:
        is_first_format = "2" not in str(version)
    has_limits = count and branch.shape[1] >= ANGLE_COLUMNS.stop and not is_first_format
    degrees = branch[:, ANGLE_COLUMNS] if has_limits else np.zeros((count, 2))
    # A full turn or more is no limit on that side, and two zeros are none on either.
    is_open = ~(np.abs(degrees) < 360) | ~degrees.any(axis=1, keepdims=True)
    return np.where(is_open, [-np.inf, np.inf], np.radians(degrees))


def _branches(rows: pd.DataFrame, angles: Floats, base: float) -> pd.DataFrame:
    """Per unit on 1 MVA, where the case is on its own `base`."""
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
        slack = pd.concat([slack, _idle_ext_grids(bare, len(gen) + 1, has_costs)])
    if not has_costs:
        notes.append(
            "There is no gencost, so generators keep their PG, and the reference bus balances "
            "the grid without limit."
        )
        slack = slack.assign(
            min_p_mw=-np.inf, max_p_mw=np.inf, min_q_mvar=np.nan, max_q_mvar=np.nan
        )
    return {"gen": units, "ext_grid": slack}


def _idle_ext_grids(buses: pd.DataFrame, first_number: int, has_costs: bool) -> pd.DataFrame:
    """For reference buses without a generator: each holds its voltage, and has no power."""
    idle = pd.DataFrame({"bus": buses.number, "vm_pu": buses.vm, "controllable": has_costs})
    limits = ["min_p_mw", "max_p_mw"]
    if has_costs:
        limits += ["min_q_mvar", "max_q_mvar"]
    idle[limits] = 0
    return idle.set_index(first_number + np.arange(len(buses)))
