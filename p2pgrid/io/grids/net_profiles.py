"""The profiles that a net carries in SimBench's way, and the units and batteries that use them.

`net.profiles` holds tables of relative values, and each element names one in its column `profile`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.case.dates import find_zone, on_clock, read_stamps
from p2pgrid.case.profiles import Profiles, reference
from p2pgrid.errors import Faults, InputError
from p2pgrid.io.grids.net import Net, labels, numbers, table
from p2pgrid.io.grids.units import Unit

SIMBENCH_ZONE = "Europe/Berlin"
SIMBENCH_STAMP = "%d.%m.%Y %H:%M"
# For each kind of element, what follows its profile's name in the names of its series.
SUFFIXES = {"load": ("_pload", "_qload"), "sgen": ("",), "gen": ("",)}
# This follows a generator's profile in the name of the series of its negative values.
STANDBY = "_standby"
LOW_VOLTAGE_KV = 1.0


def _profile_names(net: Net, kind: str) -> dict[int, str]:
    cells = table(net, kind).get("profile", {})
    return {element: name for element, name in cells.items() if isinstance(name, str) and name}


def used_names(net: Net) -> list[str]:
    """The series that the net's loads and generators name."""
    names = (
        name + suffix
        for kind, suffixes in SUFFIXES.items()
        for name in _profile_names(net, kind).values()
        for suffix in suffixes
    )
    return list(dict.fromkeys(names))


def carried_profiles(net: Net, prefix: str, timezone: str | None) -> Profiles | None:
    """The series in `net.profiles` that its elements name, with `prefix` before each name."""
    carried = net.get("profiles")
    wanted = used_names(net)
    series = {}
    times = None
    for key, rows in carried.items() if isinstance(carried, Mapping) else ():
        names = [name for name in wanted if isinstance(rows, pd.DataFrame) and name in rows]
        if not names or rows.empty:
            continue
        stamps = pd.Index(rows.get("time", rows.index))
        if isinstance(stamps, pd.DatetimeIndex) and stamps.hasnans:
            raise InputError(
                f"net.profiles['{key}'] has lost its times, as pandapower.to_json loses those of "
                "the types datetime64[s] and [ms]. Convert them with as_unit('ns'), and save the "
                "net again."
            )
        if times is not None and not stamps.equals(times):
            raise InputError(f"net.profiles['{key}'] has other times than the rest. Make them one.")
        times = stamps
        for name in names:
            if rows[name].ndim > 1 or prefix + name in series:
                raise InputError(f"net.profiles has '{name}' twice. Give each its own name.")
            series[prefix + name] = values = numbers(rows, name)
            if len(gaps := np.flatnonzero(~np.isfinite(values))):
                raise InputError(
                    f"net.profiles['{key}'] has no value of '{name}' at {times[gaps[0]]}. "
                    "Fill it in."
                )
    if times is None:
        return None
    index, hours = _periods(times, timezone)
    return Profiles(pd.DataFrame(series, index.rename("period")), np.full(len(index), hours))


def _periods(times: pd.Index, timezone: str | None) -> tuple[pd.Index, float]:
    """The periods' labels, and their length in hours where the labels give it."""
    if pd.api.types.is_numeric_dtype(times):
        return pd.RangeIndex(len(times)), np.nan

    def where(row: int) -> str:
        return f"net.profiles, row {row}"

    zone = None if timezone is None else find_zone(timezone)
    if not isinstance(times, pd.DatetimeIndex):
        stamps = pd.to_datetime(times, format=SIMBENCH_STAMP, errors="coerce")
        if stamps.hasnans:
            stamps = read_stamps([str(time) for time in times], where, order=None, zone=zone)
        elif _is_german(stamps):
            stamps = on_clock(stamps, find_zone(SIMBENCH_ZONE), where)
        times = stamps
    times = pd.DatetimeIndex(on_clock(times, zone, where), freq=None).as_unit("ns")
    steps = np.diff(times.asi8) / 3.6e12
    if len(odd := np.flatnonzero((steps != steps[:1]) | (steps <= 0))):
        raise InputError(
            f"{where(odd[0] + 1)}: {times[odd[0] + 1]} follows {times[odd[0]]}. Give the rows "
            "equal steps; if the clocks change here, set time.timezone."
        )
    return times, steps[0] if len(steps) else np.nan


def _is_german(stamps: pd.DatetimeIndex) -> bool:
    """Stamps in SimBench's format are on its clock, unless they ignore a change of that clock."""
    local = stamps.tz_localize(SIMBENCH_ZONE, ambiguous="NaT", nonexistent="NaT")
    return not local.hasnans or len(set(np.diff(stamps.asi8))) > 1


def with_standby(profiles: Profiles, net: Net, prefix: str) -> Profiles:
    """An idle wind turbine draws power. That cannot be curtailed, so it is a series of its own."""
    names = [prefix + n for kind in ("sgen", "gen") for n in _profile_names(net, kind).values()]
    series = profiles.table
    drawn = {
        name + STANDBY: series[name].clip(upper=0)
        for name in dict.fromkeys(names)
        if name in series and series[name].min() < 0
    }
    return replace(profiles, table=series.assign(**drawn)) if drawn else profiles


def following_profiles(
    net: Net, units: list[Unit], profiles: Profiles, prefix: str, notes: list[str]
) -> list[Unit]:
    """Loads follow their profiles, generators may give less, and storage is free to schedule."""
    rows = {kind: table(net, kind) for kind in (*SUFFIXES, "storage")}
    names = {kind: _profile_names(net, kind) for kind in SUFFIXES}
    rated = {
        (kind, column): dict(
            zip(
                elements.index,
                numbers(elements, column, 0) * numbers(elements, "scaling", 1),
                strict=True,
            )
        )
        for kind, elements in rows.items()
        for column in ("p_mw", "q_mvar")
    }
    stores = _stores(rows["storage"])
    homes = _homes(net)
    known = set(profiles.names)
    faults = Faults()
    changed = []
    for unit in units:
        with faults.collect(f"{unit.kind} {unit.element} "):
            if unit.kind == "storage":
                unit = _as_store(unit, stores[unit.element])
            elif name := names.get(unit.kind, {}).get(unit.element):
                p, q = (float(rated[unit.kind, c][unit.element]) for c in ("p_mw", "q_mvar"))
                unit = _with_profile(unit, prefix + name, p, q, known)
            changed.append(
                unit if unit.kind == "ext_grid" else replace(unit, home=homes.get(unit.bus))
            )
    faults.raise_any()
    if any(unit.store for unit in changed):
        notes.append(
            "The market schedules the net's storage. Its profiles, reactive power and "
            "self-discharge are left out."
        )
    return changed


def _with_profile(unit: Unit, name: str, p_mw: float, q_mvar: float, known: set[str]) -> Unit:
    if len(unit.assets) > 1:
        raise InputError("has both a profile and a piecewise cost. Remove one.")
    for suffix in SUFFIXES[unit.kind]:
        if name + suffix not in known:
            raise InputError(
                f"follows '{name + suffix}', which is neither in net.profiles nor in the case's "
                "profiles. Add it to either."
            )

    def scaled(factor: float, suffix: str = "") -> float | str:
        return reference(factor, name + suffix) if factor else 0.0

    if unit.kind == "load":
        p = scaled(-p_mw, "_pload")
        q = scaled(-q_mvar, "_qload")
        limits = {"p_min_mw": p, "p_max_mw": p, "q_min_mvar": q, "q_max_mvar": q}
    elif p_mw < 0:  # It consumes, so there is nothing to curtail.
        limits = {"p_min_mw": scaled(p_mw), "p_max_mw": scaled(p_mw)}
    else:
        least = scaled(p_mw, STANDBY) if name + STANDBY in known else 0.0
        limits = {"p_min_mw": least, "p_max_mw": scaled(p_mw)}
    return replace(unit, assets=(unit.assets[0] | limits,))


def _stores(rows: pd.DataFrame) -> dict[int, dict[str, Any]]:
    """For each storage element, the cells of its row in a case's table of stores."""
    stated = np.abs([numbers(rows, column, 0) for column in ("p_mw", "min_p_mw", "max_p_mw")])
    size = numbers(rows, "max_e_mwh")
    least = numbers(rows, "min_e_mwh", 0)
    # SimBench writes 0.95 in this column, in spite of its name.
    efficiency = numbers(rows, "efficiency_percent", 1)
    efficiency = np.where(efficiency > 1, efficiency / 100, efficiency)
    cells = {
        "energy_mwh": size,
        "power_mw": numbers(rows, "sn_mva", stated.max(axis=0)) * numbers(rows, "scaling", 1),
        "charge_efficiency": efficiency,
        "discharge_efficiency": efficiency,
        "initial_mwh": np.maximum(size * numbers(rows, "soc_percent", 0) / 100, least),
        "min_mwh": least,
    }
    return pd.DataFrame(cells, rows.index).to_dict("index")


def _as_store(unit: Unit, store: dict[str, float]) -> Unit:
    if not np.isfinite(store["energy_mwh"]):
        raise InputError("has no max_e_mwh. Give it one, or take it out of service.")
    if any(value for asset in unit.assets for key, value in asset.items() if "cost" in key):
        raise InputError("has a cost, which a scheduled battery cannot have. Remove its cost row.")
    return replace(unit, assets=(), store=store)


def _homes(net: Net) -> dict[int, str]:
    """For each low-voltage bus, the name of the one agent who has all that is connected there."""
    buses = table(net, "bus")
    names = labels(["bus"] * len(buses), list(buses.index), list(buses.get("name", buses.index)))
    is_low = numbers(buses, "vn_kv") <= LOW_VOLTAGE_KV
    return {bus: name for bus, name, low in zip(buses.index, names, is_low, strict=True) if low}
