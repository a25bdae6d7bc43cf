"""Transformers' taps: pandapower 2's way to state them, and those that have no effect."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Mask
from p2pgrid.errors import listing
from p2pgrid.io.grids.net import Net, flags, numbers, plain_value, table
from p2pgrid.io.tables.text import refusing

CURVE_MODULE = "pandapower.control.util.characteristic"
TAP_CHANGERS = ("tap", "tap2")


def with_taps_read(net: Net, kind: str, rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The transformers as pandapower 3 states them, with their impedances at the saved taps."""
    for tap in TAP_CHANGERS:
        if f"{tap}_pos" not in rows:
            continue
        if f"{tap}_phase_shifter" in rows:
            rows = _with_changer_type(kind, rows, tap, notes)
        if len(idle := rows.index[_is_ignored(rows, tap)]):
            notes.append(
                f"The tap of {kind} {listing(idle)} is off neutral but has no effect, as in "
                f"pandapower. To apply it, set {tap}_side and a {tap}_changer_type such as 'Ratio'."
            )
    if "tap_dependency_table" in rows and flags(rows, "tap_dependent_impedance", False).any():
        notes.append(
            f"tap_dependent_impedance is ignored, as in pandapower, since the {kind} table has "
            "the newer column tap_dependency_table."
        )
    return with_impedance_at_tap(net, kind, rows)


def _has_step(rows: pd.DataFrame, tap: str, unit: str) -> Mask:
    return numbers(rows, f"{tap}_step_{unit}", 0) != 0


def _with_changer_type(kind: str, rows: pd.DataFrame, tap: str, notes: list[str]) -> pd.DataFrame:
    flag = f"{tap}_phase_shifter"
    column = f"{tap}_changer_type"
    is_shifter = flags(rows, flag, False)
    if column in rows:
        reason = f"{column} overrides it, as in pandapower"
    else:
        reason = f"an ideal phase shifter cannot have both {tap}_step_percent and {tap}_step_degree"
        has_both = _has_step(rows, tap, "percent") & _has_step(rows, tap, "degree")
        rows = rows.assign(**{column: np.where(is_shifter & ~has_both, "Ideal", "Ratio")})
    if len(overruled := rows.index[is_shifter & ~rows[column].isin(["Ideal"]).to_numpy()]):
        notes.append(f"{flag} of {kind} {listing(overruled)} is ignored: {reason}.")
    return rows.drop(columns=flag)


def _is_ignored(rows: pd.DataFrame, tap: str) -> Mask:
    """Whether a tap is off neutral, yet pandapower leaves the ratio as it is."""
    neutral = numbers(rows, f"{tap}_neutral", 0)
    is_moved = numbers(rows, f"{tap}_pos", neutral) != neutral
    stated = rows.reindex(columns=[f"{tap}_changer_type", f"{tap}_side"])
    has_type = stated[f"{tap}_changer_type"].isin(["Ratio", "Symmetrical", "Ideal"]).to_numpy()
    has_side = stated[f"{tap}_side"].isin(["hv", "mv", "lv"]).to_numpy()
    is_applied = has_side & (has_type | flags(rows, f"{tap}_dependency_table", False))
    has_step = _has_step(rows, tap, "percent") | _has_step(rows, tap, "degree")
    return np.asarray(is_moved & has_step & ~is_applied)


def with_impedance_at_tap(net: Net, kind: str, rows: pd.DataFrame) -> pd.DataFrame:
    """The transformers with the short-circuit voltages that `net.characteristic` gives them."""
    is_dependent = flags(rows, "tap_dependent_impedance", False)
    if "tap_dependency_table" in rows or not is_dependent.any():
        return rows
    rows, positions = rows.assign(tap_dependent_impedance=False), numbers(rows, "tap_pos")
    curves = table(net, "characteristic")
    for column in rows.filter(regex=r"^vkr?_(\w\w_)?percent$"):
        indices = numbers(rows, f"{column}_characteristic")
        values = numbers(rows, column)
        for row in np.flatnonzero(is_dependent & ~np.isnan(indices)):
            fault = f"{kind} {rows.index[row]} has no readable characteristic for {column}"
            with refusing(fault, "Correct net.characteristic, or unset tap_dependent_impedance."):
                curve = _curve(curves.at[int(indices[row]), "object"])
                values[row] = np.asarray(curve(positions[row])).item()
        rows[column] = values
    return rows


def _curve(stored: Any) -> Callable[[float], Any]:
    """A characteristic as a function. One from a file is rebuilt from its points alone."""
    from scipy.interpolate import PchipInterpolator, interp1d

    if callable(stored):
        return stored
    stored = json.loads(stored) if isinstance(stored, str) else stored
    name = stored["_class"]
    fields = stored["_object"]
    fields = plain_value(json.loads(fields) if isinstance(fields, str) else fields)
    x, y = (np.array(fields.get(f"{a}_vals", fields.get(f"_{a}_vals")), float) for a in "xy")
    if name == "Characteristic":
        return lambda position: np.interp(position, x, y)
    # pandapower 2.10 and earlier store the spline's options beside its points.
    options = {key: fields[key] for key in ("kind", "fill_value") if key in fields}
    options |= fields.get("kwargs", {})
    if isinstance(options.get("fill_value"), list):
        options["fill_value"] = tuple(options["fill_value"])
    if fields.get("interpolator_kind") == "Pchip":
        spline = PchipInterpolator(x, y, **options)
    else:
        defaults = {"kind": "quadratic", "bounds_error": False, "fill_value": "extrapolate"}
        spline = interp1d(x, y, **defaults | options)
    if name == "LogSplineCharacteristic":
        return lambda position: 10 ** spline(np.log10(position))
    if name != "SplineCharacteristic":
        raise ValueError(f"{name} is no known kind of characteristic")
    return spline
