"""A pandapower net's tables, read without trusting the file that they came from."""

from __future__ import annotations

import inspect
import json
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.case.arrays import Floats, Mask
from p2pgrid.errors import InputError, suggest
from p2pgrid.io.text import read_text

Net = Mapping[str, Any]

# pandapower's reader imports whatever module a file names, so only these may appear.
_TRUSTED = {
    "pandapower.auxiliary": {"pandapowerNet"},
    "pandas": {"DataFrame", "Series", "Index"},
    "pandas.core.frame": {"DataFrame"},
    "pandas.core.series": {"Series"},
    "geopandas.geodataframe": {"GeoDataFrame"},
    "builtins": {"tuple", "set", "frozenset", "complex"},
    "numpy": {"array", "bool", "bool_", "float32", "float64", "int32", "int64", "uint32", "uint64"},
}


def table(net: Net, name: str) -> pd.DataFrame:
    """A table in the order of its index; empty where the net has none."""
    found = net.get(name)
    return found.sort_index() if isinstance(found, pd.DataFrame) else pd.DataFrame()


def numbers(rows: pd.DataFrame, column: str, default: Any = np.nan) -> Floats:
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


def labels(kinds: list[str], elements: list[Any], names: list[Any]) -> list[str]:
    """Each element's own name where that is text and no other has it; else `kind_index`."""
    plain = [f"{kind}_{element}" for kind, element in zip(kinds, elements, strict=True)]
    own = [name.strip() if isinstance(name, str) else "" for name in names]
    taken = pd.Series([*own, *plain]).duplicated(keep=False).to_numpy()[: len(own)]
    return [
        name if name and not clash else p for name, clash, p in zip(own, taken, plain, strict=True)
    ]


@contextmanager
def quiet_pandapower() -> Iterator[None]:
    """Its advice on numba and on old formats means nothing to our users."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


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
    text = read_text(path, notes)
    try:
        document = json.loads(text)
        _check_names(document, path)
        content = document.get("_object", document)
        if isinstance(content, dict) and str(content.get("format_version")).startswith("3."):
            return {key: _decoded(key, value) for key, value in content.items()}
        if "bus" not in content:
            raise ValueError("it has no bus table")
        with quiet_pandapower():
            import pandapower

            return pandapower.from_json_string(text, convert=True)
    except InputError:
        raise
    except Exception as error:  # pandapower raises every kind, UserWarning included
        raise InputError(
            f"{path.name} is not a readable pandapower net ({error}). "
            "Save it again with pandapower.to_json."
        ) from None


def _check_names(value: Any, path: Path) -> None:
    if isinstance(value, list):
        for item in value:
            if isinstance(item, list | dict | str):
                _check_names(item, path)
    elif isinstance(value, dict):
        if "_module" in value or "_class" in value:
            _check_object(value, path)
        _check_names(list(value.values()), path)
    elif (
        isinstance(value, str)
        and value.lstrip()[:1] in ("{", "[")
        and ("_" in value or "\\" in value)
    ):
        try:
            inner = json.loads(value)
        except ValueError:
            if "_module" in value or "\\u" in value:
                raise
        else:
            _check_names(inner, path)


def _check_object(value: dict[str, Any], path: Path) -> None:
    module, name = str(value.get("_module")), str(value.get("_class"))
    is_own = module.startswith(("pandapower.control.", "pandapower.timeseries.", "shapely"))
    if name not in _TRUSTED.get(module, ()) and not (is_own and name != "function"):
        raise InputError(
            f"{path.name} names {module}.{name}, which is no part of a grid, and opening it could "
            "run code. Remove that object, and save the net again."
        )
    if name in ("DataFrame", "Series") and not str(value.get("_object")).lstrip().startswith("{"):
        raise InputError(f"{path.name} has a table that points elsewhere. Save the net again.")


def _decoded(key: str, value: Any) -> Any:
    """Today's format is plain enough to read directly, which saves importing pandapower."""
    if not isinstance(value, dict) or key.startswith("res_"):
        return value
    if value.get("_module") == "numpy":
        return value["_object"] if value["_class"] == "array" else float(value["_object"])
    if value.get("_class") != "DataFrame" or value.get("orient") != "split":
        return value
    split = json.loads(value["_object"])
    if not split["data"]:
        return None
    rows = pd.DataFrame(split["data"], index=split["index"], columns=split["columns"])
    types = value.get("dtype") or {}
    return rows.astype({c: float for c in rows if str(types.get(c)).startswith("float")})
