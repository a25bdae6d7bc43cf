"""`read_meters`: files in, and a table of net consumption out."""

from __future__ import annotations

import datetime
import gc
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.case.dates import find_zone, read_stamps
from p2pgrid.choices import FILLS
from p2pgrid.errors import Faults, InputError, listing
from p2pgrid.io.meters.conclusions import Conclusions
from p2pgrid.io.meters.exports import find_export, open_sheets
from p2pgrid.io.meters.flows import Flow, read_flows
from p2pgrid.io.meters.nem12 import is_nem12, nem12_exports
from p2pgrid.io.meters.netting import common_periods, net_consumption
from p2pgrid.io.meters.options import (
    ROLES,
    FileOptions,
    Lookup,
    check_choice,
    options_by_file,
)
from p2pgrid.io.meters.stamps import as_index, as_seconds, shown
from p2pgrid.io.tables.resample import Paths, file_list, whole_minutes
from p2pgrid.io.tables.stamps import SECONDS_PER_HOUR
from p2pgrid.monitor import LOGGER


def read_meters(
    paths: Paths,
    *,
    unit: str | Mapping[str, str] | None = None,
    stamps: str | Mapping[str, str] | None = None,
    timezone: str | Mapping[str, str] | None = None,
    cumulative: bool | Mapping[str, bool] | None = None,
    hours: float | None = None,
    fill: str | None = None,
    start: str | datetime.date | None = None,
    end: str | datetime.date | None = None,
    date_order: str | Mapping[str, str] | None = None,
    sheet: str | Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
    names: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Read meter files as operators hand them out.

    An option that is left out is taken from the files. Where they do not settle it, InputError
    names the option. `unit`, `stamps`, `timezone`, `cumulative`, `date_order` and `sheet` may be
    dicts by file name, as in `unit={"shop.csv": "W"}`. The keys of every dict may hold `*`.

    Parameters
    ----------
    paths
        One CSV file or workbook, or several.
    unit
        "kWh", "Wh" or "MWh" in each period, or the mean "kW", "W" or "MW".
    stamps
        Whether a row's time is the "start" or the "end" of its period.
    timezone
        The clock of times without an offset, such as "Europe/Vienna". The result is on it too.
    cumulative
        Whether the values are running registers, whose rises are the energy.
    hours
        The length of the result's periods. By default the longest step among the meters.
    fill
        What a gap gets in place of an error: "zero", or "linear" between its neighbours. The
        energy that a running register counted in a gap is spread evenly under either.
    start, end
        The first period's start and the last one's end. By default all that any meter covers.
    date_order
        "day_first" or "month_first", for dates such as 01/02/2024.
    sheet
        The workbook's sheet, or "*" for all.
    columns
        What a column or a register is, by its title or by "FILE:TITLE": "import", "export" or
        "ignore"; or the column of each row's "meter", "register" or "time".
    names
        New names for meters. Those that get the same name are parts of one meter.

    Returns
    -------
    pandas.DataFrame
        Net consumption in kW, with a column for each meter and the periods' starts as its index.
        `attrs["notes"]` says what was concluded, as does the logger `p2pgrid` in a warning.
        `attrs["filled_share"]` has each meter's share of filled time, and `attrs["hours"]` the
        length of a period.

    Examples
    --------
    >>> from pathlib import Path
    >>> import p2pgrid as pg
    >>> rows = ["End;Import (kWh);Export (kWh)", "15.01.2025 12:15;0,5;0", "15.01.2025 12:30;0;1"]
    >>> _ = Path("home.csv").write_text("\\n".join(rows))
    >>> pg.read_meters("home.csv")["home"].tolist()
    [2.0, -4.0]
    """
    check_choice("fill", fill, FILLS)
    seconds = None if hours is None else 60 * whole_minutes(hours)
    roles = Lookup("columns", columns, ROLES)
    new_names = Lookup("names", names)
    by_file = {
        "unit": unit,
        "stamps": stamps,
        "timezone": timezone,
        "cumulative": cumulative,
        "date_order": date_order,
        "sheet": sheet,
    }
    files = options_by_file([path.expanduser() for path in file_list(paths)], roles, by_file)
    told = Conclusions()
    with _collector_paused():
        flows = _all_flows(files, told)
    roles.check_all_used()
    flows = [replace(flow, meter=str(new_names.get(flow.meter) or flow.meter)) for flow in flows]
    new_names.check_all_used()
    zone = _common_zone(flows, timezone)
    span = _bound("start", start, zone), _bound("end", end, zone)
    table = _net_table(flows, zone, seconds, span, fill, told)
    LOGGER.warning("%s", "\n".join(table.attrs["notes"]))
    return table


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Millions of rows form no cycles, and looking for some takes as long as reading them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _all_flows(files: Sequence[FileOptions], told: Conclusions) -> list[Flow]:
    """Every file's flows, each with the name of its meter."""
    faults = Faults()
    tables: list[tuple[Path, str, list[Flow]]] = []
    for options in files:
        with faults.collect():
            sheets = open_sheets(options, told.notes)
            for whole in sheets:
                if is_nem12(whole):
                    exports = nem12_exports(whole, told.notes)
                else:
                    exports = [find_export(whole, told.notes)]
                flows = [f for export in exports for f in read_flows(export, options, told)]
                if not flows:
                    raise InputError(
                        f"{whole.name} holds no readings of electricity. Leave it out, or name "
                        "them, as in columns={'TITLE': 'import'}."
                    )
                title = whole.name.removeprefix(f"{options.path.name}, sheet").strip(" '")
                name = f"{options.path.stem} {title}" if len(sheets) > 1 else options.path.stem
                tables.append((options.path, name, flows))
    faults.raise_any()
    return _with_meters_named(tables)


def _with_meters_named(tables: list[tuple[Path, str, list[Flow]]]) -> list[Flow]:
    """A file's only meter takes the file's name, unless it has an ID or a title of its own."""
    titled = Counter(meter for _, _, flows in tables for meter in {flow.meter for flow in flows})
    paths: dict[str, set[Path]] = {}
    for path, name, _ in tables:
        paths.setdefault(name, set()).add(path)
    named = []
    for path, name, flows in tables:
        is_alone = len({flow.meter for flow in flows}) == 1
        # Two households may each have saved an export.csv, in folders of their own.
        own = name if len(paths[name]) == 1 else f"{path.parent.name} {name}".strip()
        for flow in flows:
            is_common = is_alone and titled[flow.meter] > 1 and not flow.has_id
            named.append(replace(flow, meter=own) if is_common or not flow.meter else flow)
    return named


def _common_zone(flows: Sequence[Flow], timezone: Any) -> datetime.tzinfo | None:
    if isinstance(timezone, str):
        return find_zone(timezone)
    zones = [flow.zone for flow in flows if flow.zone is not None]
    if zones and (unzoned := {flow.file: None for flow in flows if flow.zone is None}):
        raise InputError(
            f"the times of {listing(unzoned, 3)} have no offset from UTC, and those of other files "
            "do. Give timezone, such as 'Europe/Brussels'."
        )
    # A clock with daylight saving keeps the times of day right all year, so it comes first.
    return min(zones, key=lambda zone: zone.utcoffset(None) is not None, default=None)


def _bound(option: str, time: Any, zone: datetime.tzinfo | None) -> int | None:
    if time is None:
        return None
    stamps = read_stamps([str(time)], lambda _: option, zone=zone, remedy="Write it as 2024-01-31.")
    if zone is None and stamps.tz is not None:
        raise InputError(f"{option} has an offset from UTC, but the files do not. Give timezone.")
    return int(as_seconds(stamps)[0])


def _net_table(
    flows: Sequence[Flow],
    zone: datetime.tzinfo | None,
    seconds: int | None,
    span: tuple[int | None, int | None],
    fill: str | None,
    told: Conclusions,
) -> pd.DataFrame:
    periods = common_periods(flows, zone, seconds, span, told)
    by_meter: dict[str, list[Flow]] = {}
    for flow in flows:
        by_meter.setdefault(flow.meter, []).append(flow)
    kw = np.empty((len(periods.edges) - 1, len(by_meter)), order="F")
    filled = {}
    faults = Faults()
    for k, (meter, own) in enumerate(by_meter.items()):
        with faults.collect():
            kw[:, k], filled[meter] = net_consumption(own, periods, fill)
    faults.raise_any()
    for meter, share in filled.items():
        if share:
            told.add(meter, f"{100 * share:.3g} % of the time is filled (fill='{fill}')")
    if fill is not None and not any(filled.values()):
        told.notes.append("There are no gaps, so nothing is filled.")
    table = pd.DataFrame(kw, as_index(periods.edges[:-1], zone).rename("period"), list(by_meter))
    hours = float(np.median(np.diff(periods.edges))) / SECONDS_PER_HOUR
    summary = (
        f"Read {listing(by_meter, 3)} in periods of {60 * hours:g} min, from "
        f"{shown(periods.edges[0], zone)} to {shown(periods.edges[-1], zone)}."
    )
    table.attrs = {"notes": [summary, *told.sentences()], "filled_share": filled, "hours": hours}
    return table
