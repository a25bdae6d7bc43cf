"""A case with other tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from p2pgrid.case.case import Case, changed_settings
from p2pgrid.case.schema import TABLES
from p2pgrid.case.settings import Settings, TimeSettings
from p2pgrid.errors import Faults
from p2pgrid.io.load import load
from p2pgrid.io.tables.profiles import read_profiles
from p2pgrid.io.tables.reading import read_frame


def edit_case(
    case: Any,
    *,
    agents: Any = None,
    assets: Any = None,
    partners: Any = None,
    storage: Any = None,
    profiles: Any = None,
    settings: Mapping[str, Any] | None = None,
    name: str | None = None,
) -> Case:
    """A copy of a case in which the given tables take the place of its own.

    Start from `case.agents`, `case.assets` and so on: those are copies, and include the units
    that came from a grid.
    """
    case, faults = load(case), Faults()
    changes: dict[str, Any] = {"name": case.name if name is None else str(name)}
    own, series = case.settings, case._profiles
    if profiles is not None:
        time = own.time or TimeSettings()
        series = read_profiles(profiles, [], date_order=time.date_order, timezone=time.timezone)
        own, changes["_profiles"] = replace(own, time=time), series
    names = [] if series is None else list(series.table)
    for schema, frame in zip(TABLES, (agents, assets, partners, storage), strict=True):
        if frame is not None:
            with faults.collect():
                changes[f"_{schema.name}"] = read_frame(frame, schema, faults, names)
    with faults.collect():
        changes["settings"] = changed_settings(own, settings)
    faults.raise_any()
    if agents is not None or assets is not None:
        changes |= _with_units_listed(case, changes["settings"])
    is_like = agents is None and partners is None and not settings and own is case.settings
    return replace(case, **changes, _like=case if is_like else None)


def _with_units_listed(case: Case, settings: Settings) -> dict[str, Any]:
    """From now on the tables hold a grid's units, and the grid brings none."""
    if not any(own.import_agents for _, own in settings.grids):
        return {}
    unimported = {"grids.*.import_agents": False, "grids.*.ext_grid_price_per_mwh": None}
    return {
        "settings": settings.changed(unimported),
        "_grids": case._origin.bare_grids,
        "_origin": replace(case._origin, agents=0, assets=0),
    }
