"""A case with other tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from p2pgrid.case.case import (
    Case,
    changed_settings,
    contents_of,
    revised,
    table_schemas,
    without_ext_grids,
)
from p2pgrid.case.profiles import Profiles
from p2pgrid.case.settings import Settings, TimeSettings
from p2pgrid.errors import Faults
from p2pgrid.io.assemble import check_table_names
from p2pgrid.io.load import CaseSource, Table, load
from p2pgrid.io.tables.joining import joined
from p2pgrid.io.tables.profiles import read_profiles
from p2pgrid.io.tables.reading import read_frame


def edit_case(
    case: CaseSource,
    *,
    agents: Table | None = None,
    assets: Table | None = None,
    partners: Table | None = None,
    storage: Table | None = None,
    profiles: Table | None = None,
    settings: Mapping[str, Any] | None = None,
    name: str | None = None,
    **asset_tables: Table,
) -> Case:
    """A copy of a case in which the given tables take the place of its own.

    Parameters
    ----------
    case
        Anything that `load` takes.
    agents, assets, partners, storage, profiles, **asset_tables
        As in `make_case`. Start from `case.agents`, `case.assets` and so on: those are copies,
        and include the units that came from a grid.
    settings
        Dotted keys of `case.toml`, with their new values.
    name
        By default the same as before.

    Returns
    -------
    Case

    Examples
    --------
    >>> import p2pgrid as pg
    >>> assets = pg.load("five-bus").assets
    >>> assets["cost_per_mwh"] *= 2
    >>> dearer = pg.edit_case("five-bus", assets=assets)
    """
    check_table_names(asset_tables)
    case = load(case)
    faults = Faults()
    notes = list[str]()
    changes: dict[str, Any] = {"name": case.name if name is None else str(name)}
    before = case.settings
    series = contents_of(case).profiles
    if profiles is not None:
        time = before.time or TimeSettings()
        series = read_profiles(
            profiles,
            notes,
            date_order=time.date_order,
            timezone=time.timezone,
            stamps=None if _holds_starts(profiles) else time.stamps,
            hours=time.hours,
        )
        series = _with_net_profiles(case, series, settings, notes)
        before = replace(before, time=time)
        changes["profiles"] = series
    names = [] if series is None else series.names
    frames = {"agents": agents, "assets": assets, "partners": partners, "storage": storage}
    tables: dict[str, Any] = {}
    for schema in table_schemas():
        if (frame := (frames | asset_tables).get(schema.name)) is not None:
            with faults.collect():
                tables[schema.name] = read_frame(frame, schema, faults, names, notes)
    with faults.collect():
        changes["settings"] = changed_settings(before, settings)
    faults.raise_any()
    changes |= {t: tables.pop(t) for t in ("agents", "assets", "partners") if t in tables}
    changes["asset_tables"] = {**contents_of(case).asset_tables, **tables}
    changes["notes"] = tuple(dict.fromkeys([*contents_of(case).notes, *notes]))
    if changes["settings"].has_supplier and agents is None and assets is None:
        without = without_ext_grids(contents_of(case))
        if without:
            case = revised(case, **without)
            changes["notes"] = tuple(dict.fromkeys([*contents_of(case).notes, *notes]))
    if (
        agents is not None
        or assets is not None
        or (storage is not None and contents_of(case).origin.stores)
    ):
        changes |= _with_units_listed(case, changes["settings"])
    is_like = agents is None and partners is None and not settings and before is case.settings
    return revised(case, **changes, has_same_parties=is_like)


def _holds_starts(profiles: Any) -> bool:
    """A table from `case.profiles` has its starts under `period`, and must not be shifted again."""
    return isinstance(profiles, pd.DataFrame) and "period" in (profiles.index.name, *profiles)


def _with_net_profiles(
    case: Case, given: Profiles, settings: Mapping[str, Any] | None, notes: list[str]
) -> Profiles:
    """The profiles that a net brought stay, unless the new table has its own by those names."""
    kept = [name for name in contents_of(case).origin.profiles if name not in given.names]
    profiles = contents_of(case).profiles
    if profiles is None or not kept:
        return given
    carried = Profiles(profiles.table[kept], profiles.hours)
    time = changed_settings(case.settings, settings).time or TimeSettings()
    return joined(carried, given, time, notes)


def _with_units_listed(case: Case, settings: Settings) -> dict[str, Any]:
    """From now on the tables hold a grid's units, and the grid brings none."""
    if not any(grid.import_agents for _, grid in settings.grids):
        return {}
    unimported = {"grids.*.import_agents": False, "grids.*.ext_grid_price_per_mwh": None}
    unimported["grids.*.profiles"] = None
    return {
        "settings": settings.changed(unimported),
        "grids": contents_of(case).origin.bare_grids,
        "origin": replace(contents_of(case).origin, agents=0, assets=0, stores=0, ext_grids=()),
    }
