"""Meters as part of a case: a profile, an agent and a fixed asset for each."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.case.dates import find_zone, on_clock
from p2pgrid.case.profiles import Profiles, reference
from p2pgrid.case.schema import AGENTS, ASSETS
from p2pgrid.case.settings import TimeSettings
from p2pgrid.errors import InputError, listing
from p2pgrid.io.meters.read import read_meters
from p2pgrid.io.tables.joining import joined
from p2pgrid.io.tables.profiles import read_profiles

MW_PER_KW = 1e-3


def meter_profiles(meters: Any, time: TimeSettings, notes: list[str]) -> Profiles:
    """Net consumption in kW. `meters` is what `read_meters` takes, or what it gives."""
    if not isinstance(meters, pd.DataFrame):
        meters = read_meters(meters, timezone=time.timezone, date_order=time.date_order)
    if not isinstance(meters.index, pd.DatetimeIndex) or meters.empty:
        raise InputError(
            "meters must have the periods' starts as its index, and kW in a column for each "
            "meter. Get such a table from read_meters, or give the files' paths."
        )
    notes += meters.attrs.get("notes", ())
    if time.stamps is not None:
        notes.append("time.stamps has no effect on meters. read_meters has an option for them.")
    names = [str(name) for name in meters.columns]
    # A saved table of profiles gives these titles a meaning of their own.
    clashes = [name for name in names if name.lower() in ("hours", "period", "note", "notes")]
    if clashes := clashes + [name for k, name in enumerate(names) if name in names[:k]]:
        raise InputError(f"a meter cannot be called {listing(clashes)} here. Rename it.")
    kw = meters.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    for row, column in np.argwhere(~np.isfinite(kw))[:1]:
        raise InputError(
            f"meter '{names[column]}' has no number for {meters.index[row]}. Read all the files in "
            "one call of read_meters, with fill='zero' or 'linear' if they have gaps."
        )
    zone = None if time.timezone is None else find_zone(time.timezone)
    starts = on_clock(meters.index, zone, lambda row: f"meters, row {row}")
    # The reader of profiles checks the periods, and is spared the readings, which are many.
    periods = read_profiles(pd.DataFrame({"kw": 0.0}, starts), notes)
    hours = np.where(np.isnan(periods.hours), meters.attrs.get("hours", np.nan), periods.hours)
    if not periods.table.index.equals(starts):
        raise InputError("the rows of meters are out of order. Sort them by time.")
    return Profiles(pd.DataFrame(kw, periods.table.index, names), hours)


def zone_name(profiles: Profiles) -> str | None:
    zone = getattr(profiles.table.index, "tz", None)
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def with_other_profiles(
    meters: Profiles, others: Profiles | None, time: TimeSettings, notes: list[str]
) -> Profiles:
    """Prices and other series are brought to the meters' periods."""
    if others is None:
        return meters
    if clashes := [name for name in others.names if name in meters.table]:
        raise InputError(f"{listing(clashes)} names both a meter and a profile. Rename one.")
    return joined(meters, others, time, notes, whose="the meters'")


def meter_rows(
    meters: Collection[str], listed: Collection[str], nets: Mapping[str, Any]
) -> dict[str, pd.DataFrame]:
    """Rows of agents and assets. `listed` are the agents so far, and `nets` go by grid name."""
    agents: list[dict[str, Any]] = [{"agent": meter} for meter in meters if meter not in listed]
    places = _named_units(nets)
    unplaced = []
    for row in agents:
        if len(found := places.get(row["agent"], set())) == 1:
            [(row["grid"], row["bus"])] = found
        elif nets:
            unplaced.append(row["agent"])
    if unplaced:
        raise InputError(
            f"the meters {listing(unplaced, 12)} have no bus, as no load of the grid has their "
            "names. List them in agents, with a grid and a bus; `p2pgrid new` takes --buses, in "
            "the meters' order."
        )
    assets = []
    for meter in meters:
        power = reference(-MW_PER_KW, meter)
        assets.append({"asset": meter, "agent": meter, "p_min_mw": power, "p_max_mw": power})
    return {
        schema.name: schema.frame(rows, [f"meter '{row['agent']}'" for row in rows])
        for schema, rows in ((AGENTS, agents), (ASSETS, assets))
    }


def _named_units(nets: Mapping[str, Any]) -> dict[str, set[tuple[str, int]]]:
    """The grids and buses of the nets' loads and small generators, by their names."""
    places: dict[str, set[tuple[str, int]]] = {}
    for grid, net in nets.items():
        for table in (net.get("load"), net.get("sgen")):
            if table is not None and "name" in table:
                for name, bus in zip(table["name"], table["bus"], strict=True):
                    places.setdefault(str(name), set()).add((grid, int(bus)))
    return places
