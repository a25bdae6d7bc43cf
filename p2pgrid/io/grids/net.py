"""A pandapower net's tables, read without trusting the file that they came from."""

from __future__ import annotations

import copy
import inspect
import json
import logging
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.errors import InputError, suggest
from p2pgrid.io.tables.text import read_text, refusing

Net = Mapping[str, Any]

# The tables that the import reads. What any other holds cannot keep a net from loading.
USED_TABLES = (
    "bus", "line", "trafo", "trafo3w", "impedance", "switch", "dcline",
    "ext_grid", "gen", "sgen", "load", "storage", "motor", "ward", "xward", "shunt",
    "asymmetric_load", "asymmetric_sgen", "poly_cost", "pwl_cost",
    "polynomial_cost", "piecewise_linear_cost",
    "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "source_dc", "load_dc",
)  # fmt: skip
# These only add a note or coordinates, or matter only if another table refers to them.
OPTIONAL_TABLES = ("controller", "characteristic", "trafo_characteristic_table", "bus_geodata")
# In seconds since 1970, a day in 1979. Smaller numbers are not taken for times.
FIRST_EPOCH_SECOND = 3e8

# We never import what a file names, but a file that names more than these is no plain grid.
# Each package has a pattern for its classes that hold data.
_TRUSTED = {
    "pandapower": r"pandapowerNet|[A-Z]\w*",
    "pandas": r"DataFrame|Series|\w*Index|Timestamp|Timedelta",
    "geopandas": r"GeoDataFrame|GeoSeries",
    "shapely": r"[A-Z]\w*",
    "geojson": r"[A-Z]\w*",
    "networkx": r"\w*Graph",
    "builtins": r"tuple|set|frozenset|complex",
    "numpy": r"array|bool_?|(float|u?int|complex)\d+|u?intc|u?longlong",
}
# Nets may hold any object from these modules, such as controllers. We pass over them.
_SKIPPED_MODULES = (
    "pandapower.control.",
    "pandapower.timeseries.",
    "pandapower.protection.",
    "shapely.",
)


def table(net: Net, name: str) -> pd.DataFrame:
    """A table in the order of its index; empty where the net has none."""
    rows = net.get(name)
    return rows.sort_index() if isinstance(rows, pd.DataFrame) else pd.DataFrame()


def numbers(rows: pd.DataFrame, column: str, default: Any = np.nan) -> Floats:
    """A column as floats, with `default` where it or a cell is missing."""
    if column not in rows:
        return np.full(len(rows), default, dtype=float)
    values = pd.to_numeric(rows[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    unread = np.isnan(values) & rows[column].notna().to_numpy()
    if unread.any():
        raise InputError(
            f"'{rows[column][unread].iloc[0]}' in column {column}, at index "
            f"{rows.index[unread][0]}, is not a number. Correct it in the grid."
        )
    return np.where(np.isnan(values), default, values)


def flags(rows: pd.DataFrame, column: str, default: bool) -> Mask:
    return numbers(rows, column, float(default)) != 0


def frequency_hz(net: Net) -> float:
    stated = net.get("f_hz", 50)
    try:
        return float(stated)
    except (TypeError, ValueError):
        raise InputError(f"the net's f_hz is {stated!r}. Set it to a number, such as 50.") from None


def labels(kinds: list[str], elements: list[Any], names: list[Any]) -> list[str]:
    """Each element's own name where that is text and no other has it; else `kind_index`."""
    plain = [f"{kind}_{element}" for kind, element in zip(kinds, elements, strict=True)]
    given = [name.strip() if isinstance(name, str) else "" for name in names]
    uses = Counter(given + plain)
    return [name if name and uses[name] == 1 else plain[k] for k, name in enumerate(given)]


@contextmanager
def quiet_pandapower() -> Iterator[None]:
    """Its advice on numba and on old formats means nothing to our users."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def empty_net() -> Any:
    """A pandapower net on 1 MVA. Copying one is ten times as quick as making one."""
    return copy.deepcopy(_template())


@cache
def _template() -> Any:
    import pandapower

    return pandapower.create_empty_network(sn_mva=1.0, add_stdtypes=False)


def named_net(name: str) -> Net:
    """A net of `pandapower.networks`, by its function's name."""
    with quiet_pandapower():
        import pandapower.networks

        makers = {
            key: maker
            for key, maker in vars(pandapower.networks).items()
            if inspect.isfunction(maker)
            and maker.__module__.startswith("pandapower.networks")
            and not key.startswith("_")
        }
        if name not in makers:
            raise InputError(f"pandapower has no network '{name}'. {suggest(name, makers)}")
        try:
            net = makers[name]()
        except TypeError:
            net = None
    if not isinstance(net, Mapping) or "bus" not in net:
        raise InputError(
            f"pandapower.networks.{name} gives no net by itself. Build the net in Python, "
            "and save it with pandapower.to_json."
        )
    return net


def read_json_net(path: Path, notes: list[str]) -> Net:
    net = json_net(read_text(path, notes), path)
    profiles = net.get("profiles")
    tables = profiles.values() if isinstance(profiles, Mapping) else ()
    if any(isinstance(getattr(rows, "index", None), pd.DatetimeIndex) for rows in tables):
        notes.append(
            f"{path.name} keeps no time zone for the index of net.profiles. If that had one, its "
            "times are now those of UTC: save them in a column 'time', which keeps its zone."
        )
    return net


def json_net(text: str, path: Path) -> Net:
    """`path` is for the errors to name."""
    remedy = "Save it again with pandapower.to_json."
    with refusing(f"{path.name} is not a readable pandapower net", remedy):
        document = json.loads(text)
        _check_names(document, path)
        content = document.get("_object", document)
        content = json.loads(content) if isinstance(content, str) else content
        net = _decoded_net(content)
        if not isinstance(net.get("bus"), pd.DataFrame):
            raise ValueError("it has no buses")
        return in_current_format(net)


def _decoded_net(content: dict[str, Any]) -> dict[str, Any]:
    net = {}
    for key, value in content.items():
        try:
            net[key] = _decoded(key, value)
        except (ValueError, TypeError, KeyError):
            if key in USED_TABLES:
                raise
    # pandapower 1 keeps the version, frequency and base power in a table of their own.
    parameters = net.pop("parameters", None)
    if isinstance(parameters, dict | pd.DataFrame) and "parameter" in parameters:
        net = plain_value(dict(parameters["parameter"])) | net
    return net


def _check_names(value: Any, path: Path) -> None:
    """Refuse a document that names untrusted classes, however deeply they are nested."""
    if isinstance(value, list):
        for item in value:
            if isinstance(item, list | dict | str):
                _check_names(item, path)
    elif isinstance(value, dict):
        if "_module" in value or "_class" in value:
            _check_object(value, path)
        _check_names(list(value.values()), path)
    elif value.lstrip()[:1] in ("{", "[") and ("_" in value or "\\" in value):
        # Text may be JSON in turn. It cannot spell "_module" without an underscore or an escape.
        try:
            inner = json.loads(value)
        except ValueError:
            if "_module" in value or "\\u" in value:
                raise
        else:
            _check_names(inner, path)


def _check_object(value: dict[str, Any], path: Path) -> None:
    module = str(value.get("_module"))
    name = str(value.get("_class"))
    is_skipped = f"{module}.".startswith(_SKIPPED_MODULES)
    pattern = _TRUSTED.get(module.partition(".")[0])
    if not (pattern and re.fullmatch(pattern, name)) and not (is_skipped and name != "function"):
        raise InputError(
            f"{path.name} names {module}.{name}, which is no part of a grid, and opening it could "
            "run code. Remove that object, and save the net again."
        )
    if name in ("DataFrame", "Series") and not str(value.get("_object")).lstrip().startswith("{"):
        raise InputError(f"{path.name} has a table that points elsewhere. Save the net again.")


def in_current_format(old: Net) -> Net:
    """A net of any format, in today's names, signs and units."""
    is_current = str(old.get("format_version")).startswith("3.")
    transformers = table(old, "trafo")
    if is_current and (transformers.empty or "tap_phase_shifter" not in transformers):
        return old
    for name in ("polynomial_cost", "piecewise_linear_cost"):
        if len(table(old, name)):  # pandapower turns the powers' sign, but not the costs'
            raise InputError(
                f"the {name} table of pandapower 1 is not supported. Open the net in today's "
                "pandapower, check its costs' signs, and save it again."
            )
    with quiet_pandapower():
        import pandapower

        net = empty_net()
        for key, value in old.items():
            if key in ("name", "f_hz", "sn_kva", "sn_mva", "version") or (
                isinstance(value, pd.DataFrame) and key in (*USED_TABLES, "bus_geodata")
            ):
                net[key] = copy.copy(value)
        if "version" not in old:
            raise ValueError("it states no version")
        net["format_version"] = old.get("format_version", old["version"])
        _add_what_conversion_needs(net)
        pandapower.convert_format(net, drop_invalid_geodata=True)
    for kind in ("trafo", "trafo3w"):
        net[kind] = _with_old_taps(net[kind], table(old, kind))
    unchanged = {*OPTIONAL_TABLES, "user_pf_options", "profiles"} & set(old)
    return {**net, **{key: old[key] for key in unchanged}}


def _add_what_conversion_needs(net: Any) -> None:
    """Old files may leave out empty tables and columns that `convert_format` counts on."""
    for kind in ("trafo", "trafo3w"):
        for step in net[kind].filter(regex=r"^(tp_st|tap2?_step)_percent$"):
            angle = step.replace("percent", "degree")
            net[kind][angle] = numbers(net[kind], angle)
    if str(net["version"]).startswith(("0.", "1.")):
        for kind in ("gen", "sgen"):
            if net[kind].empty:
                net[kind] = pd.DataFrame(columns=["bus", "p_kw", "q_kvar", "type", "in_service"])


def _with_old_taps(converted: pd.DataFrame, old: pd.DataFrame) -> pd.DataFrame:
    """Undo pandapower's guess at each tap changer's type, which disregards the saved flag."""
    for tap, saved_as in (("tap", "tap"), ("tap", "tp"), ("tap2", "tap2")):
        flag = old.get(f"{saved_as}_phase_shifter", False if f"{saved_as}_mid" in old else None)
        if flag is not None and f"{tap}_changer_type" not in old:
            converted = converted.drop(columns=f"{tap}_changer_type", errors="ignore")
            converted[f"{tap}_phase_shifter"] = flag
    if "tap_dependent_impedance" in old and "tap_dependency_table" not in old:
        return converted.drop(columns="tap_dependency_table", errors="ignore")
    return converted


def plain_value(value: Any) -> Any:
    """A value without the wrappers in which pandapower saves tuples and numpy's types."""
    if isinstance(value, list):
        return [plain_value(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "_object" not in value:
        return {key: plain_value(item) for key, item in value.items()}
    name = str(value.get("_class"))
    inner = value["_object"]
    if name.startswith("bool"):
        return str(inner).lower() == "true"
    if name == "Series":
        cells = json.loads(inner)
        return cells["data"] if value.get("orient") == "split" else list(cells.values())
    return float(inner) if name.startswith(("float", "int", "uint")) else plain_value(inner)


def _decoded(key: str, value: Any) -> Any:
    """Tables are read as plain data, as pandapower's own reader builds what a file names."""
    if not isinstance(value, dict) or key.startswith("res_"):
        return value
    if value.get("_module") == "numpy" or key == "user_pf_options":
        return plain_value(value)
    if key == "profiles" and "_class" not in value:
        return {name: _with_saved_times(_decoded("", rows)) for name, rows in value.items()}
    if value.get("_class") == "DataFrame":
        cells = json.loads(value["_object"])
    elif key in (*USED_TABLES, "bus_geodata"):  # the oldest files hold bare columns
        cells = value
        value = {}
    else:
        return value
    if value.get("orient") == "split":
        rows = pd.DataFrame(cells["data"], index=cells["index"], columns=cells["columns"])
    else:
        rows = pd.DataFrame(cells).rename(index=int)
    types = value.get("dtype") or {}
    # Column by column, as pandas is slow to cast a table, and most are empty or right already.
    for column, kind in rows.dtypes.items() if len(rows) else ():
        if kind != np.float64 and str(types.get(column)).startswith("float"):
            rows[column] = rows[column].astype(float)
        elif column == "time" and kind == np.int64 and "datetime" in str(types.get(column)):
            zone = getattr(pd.api.types.pandas_dtype(types[column]), "tz", None)
            is_exact = zone is not None or "[ns" in types[column]
            counts = rows[column].to_numpy()
            stamps = pd.to_datetime(counts, unit="ms") if is_exact else _saved_times(counts)
            rows[column] = stamps.tz_localize("UTC").tz_convert(zone)
    return rows


def _with_saved_times(rows: Any) -> Any:
    """A file does not say that an index held times, so only its numbers can show that."""
    if not isinstance(rows, pd.DataFrame) or "time" in rows or rows.index.dtype != np.int64:
        return rows
    counts = rows.index.to_numpy()
    if rows.empty or counts.min() < FIRST_EPOCH_SECOND / 1e6:
        return rows
    # Times in seconds shrink to numbers that could count rows, but then they repeat.
    if counts.min() < FIRST_EPOCH_SECOND / 1e3 and rows.index.is_unique:
        return rows
    return rows.set_axis(_saved_times(counts))


def _saved_times(counts: Ints) -> pd.DatetimeIndex:
    """The times that `to_json` wrote as these numbers, or NaT if it has rounded them away.

    It should write milliseconds since 1970. pandas 2 divides by a million whatever the times' unit,
    so microseconds become seconds, and coarser units lose the time of day.
    """
    if counts.min() < FIRST_EPOCH_SECOND:
        return pd.DatetimeIndex([pd.NaT] * len(counts))
    return pd.to_datetime(counts, unit="s" if counts.max() < 100 * FIRST_EPOCH_SECOND else "ms")
