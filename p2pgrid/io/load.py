"""Opening a case: a bundled name, a case folder, a grid file or a pandapower net."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from p2pgrid.case.case import Case
from p2pgrid.case.own_charge import split_own_rule
from p2pgrid.case.settings import GridSettings, Settings, TimeSettings
from p2pgrid.errors import InputError, suggest
from p2pgrid.io.archive import STATE, check_inside, unpacked
from p2pgrid.io.assemble import NAMED_NETS, assemble, check_table_names
from p2pgrid.io.bundled import bundled_cases
from p2pgrid.io.datasets import p2papp
from p2pgrid.io.output import written_before
from p2pgrid.io.settings_file import read_settings
from p2pgrid.io.tables.meter_signs import check_not_over_time
from p2pgrid.io.tables.resample import Paths
from p2pgrid.io.tables.sheets import Writing

CaseSource: TypeAlias = Case | str | os.PathLike[str] | Mapping[str, Any]
Table: TypeAlias = pd.DataFrame | Sequence[Mapping[str, Any]] | Mapping[str, Any]

SETTINGS_FILE = "case.toml"
MARKET_READERS = {".csv": p2papp.read_csv, ".pyp2p": p2papp.read_graph}


def load(source: CaseSource, settings: Mapping[str, Any] | None = None) -> Case:
    """Open a case.

    Parameters
    ----------
    source
        A name from `bundled()`; a case folder, or a zip file of one; a grid file (.json, .xlsx,
        .m or .mat); a P2PApp file; "pandapower:NAME"; "simbench:CODE"; a pandapower net; or
        a case.
    settings
        Dotted keys of `case.toml`, with the values that replace the case's own.

    Returns
    -------
    Case
        Validated, and never changed afterwards. InputError lists all faults at once.

    Examples
    --------
    >>> import p2pgrid as pg
    >>> case = pg.load("five-bus", {"market.fee_per_mwh": 2})
    >>> len(case.agents)
    4
    """
    if isinstance(source, Case):
        return source.with_settings(settings)
    if settings is not None and not isinstance(settings, Mapping):
        raise InputError("settings must be a dict, such as {'market.fee_per_mwh': 2}.")
    changes, own_rule = split_own_rule(settings or {})
    if own_rule is not None:  # which needs the loaded case
        others = {key: value for key, value in changes.items() if not key.startswith("charges")}
        return load(source, others).with_settings(settings)
    if isinstance(source, Mapping) and "bus" in source:
        chosen = _bare_settings("net").changed(changes)
        return assemble(str(source.get("name") or "net"), chosen, nets={"net": source})
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"cannot load a {type(source).__name__}. Give a bundled name, a case folder, "
            "a grid file or a pandapower net."
        )
    if str(source).startswith(tuple(NAMED_NETS)):
        chosen = _bare_settings(str(source)).changed(changes)
        return assemble(str(source).partition(":")[2], chosen)
    path = locate(source)
    if not path.is_file():
        return _load_folder(path.resolve().name, path, changes, is_archive=False)
    try:
        return _load_file(path, changes)
    except InputError:
        check_not_over_time(path)
        raise


def load_with(source: CaseSource, settings: Mapping[str, Any] | None, **shorthands: Any) -> Case:
    """A case with `settings`, even those that say how its files are read, and with the shorthands.

    The shorthands are those of `Case.with_settings`, and `settings` win over them.
    """
    if isinstance(source, Case) or not settings:
        return load(source).with_settings(settings, **shorthands)
    try:
        case = load(source, settings)
    except InputError:
        # Some settings are valid only together with a shorthand, such as another grid model.
        if any(value is not None for value in shorthands.values()):
            with suppress(InputError):
                return load(source).with_settings(settings, **shorthands)
        raise
    return case.with_settings(settings, **shorthands)


def _load_file(path: Path, changes: Mapping[str, Any]) -> Case:
    notes: list[str] = []
    if path.suffix.lower() in MARKET_READERS:
        frames, given = MARKET_READERS[path.suffix.lower()](path, notes)
        return assemble(
            path.stem, Settings().changed(given).changed(changes), frames=frames, notes=notes
        )
    if path.suffix.lower() == ".zip":
        with unpacked(path, SETTINGS_FILE) as folder:
            return _load_folder(path.stem, folder, changes, is_archive=True)
    return assemble(path.stem, _bare_settings(str(path)).changed(changes))


def _load_folder(name: str, folder: Path, changes: Mapping[str, Any], *, is_archive: bool) -> Case:
    notes: list[str] = []
    settings, is_escaped = read_settings(_settings_file(folder), notes)
    settings = settings.changed(changes)
    if is_archive:
        check_inside(settings, folder)
    ours = written_before(folder, "case")
    if is_archive and (folder / STATE).is_file():
        ours = {file.name for file in folder.iterdir()}
    return assemble(name, settings, folder=folder, notes=notes, writing=Writing(is_escaped, ours))


def make_case(
    *,
    agents: Table | None = None,
    assets: Table | None = None,
    partners: Table | None = None,
    storage: Table | None = None,
    profiles: Table | None = None,
    meters: pd.DataFrame | Paths | None = None,
    grids: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    name: str = "case",
    **asset_tables: Table,
) -> Case:
    """A case without files.

    Parameters
    ----------
    agents, assets, partners, storage, profiles
        Tables with the columns of a case folder's files: DataFrames, lists of rows, or dicts of
        columns.
    meters
        What `read_meters` gives, or the files for it to read. Each meter becomes an agent with a
        fixed asset of the same name, and `profiles` are brought to the meters' periods. On a grid,
        the meters take the place of the net's own units. A meter is at the bus that `agents` gives
        it, or else at that of the load with its name.
    grids
        For each grid's name: a pandapower net, a grid file, "pandapower:NAME" or "simbench:CODE".
    settings
        Dotted keys of `case.toml`, with their values.
    name
        What results and reports call the case.
    **asset_tables
        Further tables, such as `vehicles`.

    Returns
    -------
    Case

    Examples
    --------
    >>> import p2pgrid as pg
    >>> case = pg.make_case(
    ...     agents={"agent": ["farm", "shop"]},
    ...     assets=[
    ...         {"asset": "pv", "agent": "farm", "p_min_kw": 0, "p_max_kw": 9, "cost_per_mwh": 40},
    ...         {"asset": "load", "agent": "shop", "p_min_kw": -5, "p_max_kw": -5},
    ...     ],
    ... )
    >>> pg.clear(case).agents.price_per_mwh.round(2).tolist()
    [40.0, 40.0]
    """
    check_table_names(asset_tables)
    if not all(isinstance(given, Mapping | None) for given in (grids, settings)) or "bus" in (
        grids or ()
    ):
        raise InputError("grids and settings must be dicts, such as grids={'tso': net}.")
    nets: dict[str, Any] = {}
    sources = {}
    for grid, source in (grids or {}).items():
        if isinstance(source, Mapping):
            sources[str(grid)] = next(
                (key for key, net in nets.items() if net is source), str(grid)
            )
            nets[sources[str(grid)]] = source
        else:
            sources[str(grid)] = str(source)
    options = {
        grid: GridSettings(source=source, import_agents=meters is None)
        for grid, source in sources.items()
    }
    chosen = Settings(grids=tuple(options.items()))
    if profiles is not None or meters is not None:
        chosen = replace(chosen, time=TimeSettings())
    frames = {
        "agents": agents,
        "assets": assets,
        "partners": partners,
        "storage": storage,
        "profiles": profiles,
        **asset_tables,
    }
    return assemble(name, chosen.changed(settings or {}), nets=nets, frames=frames, meters=meters)


def locate(source: str | os.PathLike[str]) -> Path:
    """The case folder or grid file that a user means. Their own files win over bundled names."""
    path = Path(source).expanduser()
    bundled = bundled_cases()
    if path.name.lower() == SETTINGS_FILE and path.is_file():
        return path.parent
    if path.is_file() or _settings_file(path).is_file():
        return path
    if str(source) in bundled:
        return bundled[str(source)]
    if path.is_dir():
        raise InputError(f"{path} has no {SETTINGS_FILE}. `p2pgrid new DIR` makes a case folder.")
    raise InputError(f"'{source}' is no file, folder or bundled case. {suggest(source, bundled)}")


def _settings_file(folder: Path) -> Path:
    """The folder's case.toml, whose name may have capitals, as Windows does not mind them."""
    exact = folder / SETTINGS_FILE
    if exact.is_file() or not folder.is_dir():
        return exact
    alike = sorted(path for path in folder.glob("*") if path.name.lower() == SETTINGS_FILE)
    if len(alike) > 1:
        names = " and ".join(path.name for path in alike)
        raise InputError(f"{names} could each be the settings. Keep one, as {SETTINGS_FILE}.")
    return alike[0] if alike else exact


def _bare_settings(source: str) -> Settings:
    return Settings(grids=(("grid", GridSettings(source=source)),))
