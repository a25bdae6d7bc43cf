"""Writing a case as a folder that stands alone."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from pathlib import Path

from p2pgrid.case.case import Case, contents_of, market_of, table_schemas
from p2pgrid.case.clock import window
from p2pgrid.case.settings import SIMBENCH, GridSettings
from p2pgrid.errors import InputError
from p2pgrid.io.assemble import PANDAPOWER
from p2pgrid.io.escaping import ESCAPED_FORMAT
from p2pgrid.io.grids.writing import as_json
from p2pgrid.io.load import SETTINGS_FILE, CaseSource, load
from p2pgrid.io.output import check_target, write_tables, writing
from p2pgrid.io.tables.profiles import write_profiles
from p2pgrid.io.toml import write_settings


def _table_names() -> list[str]:
    return [*(schema.name for schema in table_schemas()), "profiles"]


def save_case(case: CaseSource, folder: str | os.PathLike[str]) -> None:
    """Write a case folder that `load` opens again: all of it, or nothing.

    Parameters
    ----------
    case
        Anything that `load` takes.
    folder
        A new folder, or one that holds an unedited earlier save, which is replaced.

    Examples
    --------
    >>> import p2pgrid as pg
    >>> pg.save_case("five-bus", "my-case")
    """
    case = load(case)
    if contents_of(case).policy is not None:
        raise InputError("a case folder cannot hold your own policy. Save the case without it.")
    if market_of(case).own_measures is not None:
        raise InputError("a case folder cannot hold your own charge. Save the case without it.")
    # A table left over from another case would become part of this one.
    names = tuple(f"{name}.{suffix}" for name in _table_names() for suffix in ("csv", "xlsx"))
    check_target(folder, names, kind="case")
    with writing(folder, kind="case") as scratch:
        write_case(case, scratch, list_units=False)


def write_case(
    case: Case, folder: Path, *, list_units: bool, freeze: bool = False
) -> dict[str, str]:
    """Returns the file name of each grid's source.

    With `list_units`, agents that a grid brought are written out as if listed. With `freeze`,
    pandapower's own networks are copied too, as a later pandapower may change them.
    """
    models = {operator.name: operator.model for operator in market_of(case).operators}
    losses = case.settings.losses
    by_name = [PANDAPOWER]
    # A copy of a SimBench grid is a plain file, so a setting has to keep its no-load losses on.
    # That setting is for all grids; beside other grids, SimBench's therefore keep their codes.
    is_simbench = [options.is_simbench for _, options in case.settings.grids]
    if losses.no_load is None and any(is_simbench):
        if all(is_simbench):
            losses = replace(losses, no_load=True)
        else:
            by_name.append(SIMBENCH)
    files = _write_grids(case, folder, () if freeze else tuple(by_name))
    grids = tuple(
        (
            name,
            replace(
                options,
                source=files.get(options.source, options.source),
                model=models[name] if list_units or options.is_simbench else options.model,
                import_agents=options.import_agents and not list_units,
                ext_grid_price_per_mwh=None if list_units else options.ext_grid_price_per_mwh,
                profiles=None if list_units else _profiles_setting(options, files),
            ),
        )
        for name, options in case.settings.grids
    )
    time = case.settings.time
    is_escaped = False
    profiles = contents_of(case).profiles
    if time is not None and profiles is not None:
        if contents_of(
            case
        ).origin.profiles:  # Of a net's year, only the periods that the case clears.
            profiles = window(profiles, time)
            time = replace(time, start=None)
        is_escaped = write_profiles(folder, profiles)
        # The file holds the periods' starts. The order of dates still matters to vehicles' stays.
        time = replace(time, profiles="profiles.csv", stamps=None)
    tables = {
        "agents": case.agents[0 if list_units else contents_of(case).origin.agents :],
        "assets": case.assets[0 if list_units else contents_of(case).origin.assets :].dropna(
            axis=1, how="all"
        ),
        "partners": case.partners,
        **contents_of(case).asset_tables,
        "storage": case.storage[0 if list_units else contents_of(case).origin.stores :],
    }
    is_escaped |= write_tables(folder, {name: rows for name, rows in tables.items() if len(rows)})
    # A folder keeps the older format where it can, so that more releases open it.
    version = ESCAPED_FORMAT if is_escaped else case.settings.format
    settings = replace(case.settings, format=version, losses=losses, grids=grids, time=time)
    if market_of(case).own_measures is not None:  # which saved results keep by themselves
        settings = replace(settings, charges=None)
    write_settings(folder / SETTINGS_FILE, settings)
    return files


def _profiles_setting(options: GridSettings, files: dict[str, str]) -> bool | None:
    """A SimBench grid's default does not pass to its copy."""
    return True if options.uses_profiles and options.source in files else options.profiles


def _write_grids(case: Case, folder: Path, by_name: tuple[str, ...]) -> dict[str, str]:
    """Copy each source, unless it begins with one of `by_name`."""
    names: dict[str, str] = {}
    reserved = (*_table_names(), "summary", "state")
    for source, content in contents_of(case).origin.sources.items():
        if source.startswith(by_name):
            continue
        suffix, raw = content if isinstance(content, tuple) else (".json", as_json(content))
        is_code = source.startswith(SIMBENCH)
        stem = (
            source.removeprefix(SIMBENCH) if is_code else Path(source.removeprefix(PANDAPOWER)).stem
        )
        stem = re.sub(r"[^\w.-]", "_", stem)[:100]
        name = stem + suffix
        count = 1
        while name.lower() in map(str.lower, names.values()) or Path(name).stem.lower() in reserved:
            count += 1
            name = f"{stem}_{count}{suffix}"
        names[source] = name
        (folder / name).write_bytes(raw)
    return names
