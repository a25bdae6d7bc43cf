"""Typed fields for settings. Each reads a raw value, or says what is wrong with it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import MISSING, field, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from p2pgrid.errors import Faults, InputError, suggest

FORMAT = 1

# A reader takes a raw value and its dotted key, and returns the typed value or raises.
Reader = Callable[[Any, str], Any]


def setting(reader: Reader, default: Any = MISSING) -> Any:
    return field(default=default, metadata={"reader": reader})


def choice(options: tuple[str, ...]) -> Reader:
    def read(value: Any, key: str) -> str:
        if not isinstance(value, str) or value not in options:
            raise InputError(f"{key} cannot be {value!r}. {suggest(value, options)}")
        return value

    return read


def number(low: float = -math.inf, high: float = math.inf, *, whole: bool = False) -> Reader:
    wanted = "a whole number" if whole else "a number"
    if high < math.inf:
        wanted += f" from {low:g} to {high:g}"
    elif low > -math.inf:
        wanted += f" of at least {low:g}"

    def read(value: Any, key: str) -> float:
        is_number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
        if not (is_number and math.isfinite(value) and low <= value <= high):
            raise InputError(f"{key} must be {wanted}, not {value!r}.")
        return int(value) if whole else float(value)

    return read


def flag(value: Any, key: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{key} must be true or false, not {value!r}.")
    return bool(value)


def text(value: Any, key: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{key} must be text in quotes, not {value!r}.")
    return value.strip()


def format_version(value: Any, key: str) -> int:
    version = number(1, whole=True)(value, key)
    if version > FORMAT:
        raise InputError(
            f"this case has format {version}, and this p2pgrid reads up to {FORMAT}. "
            "Upgrade p2pgrid."
        )
    return version


def table(value: Any, key: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table of settings, not {value!r}.")
    return value


def section(kind: type) -> Reader:
    def read(value: Any, key: str) -> Any:
        known = {item.name: item for item in fields(kind)}
        prefix = f"{key}." if key else ""
        faults, values = Faults(), {}
        for name, raw in table(value, key).items():
            if name not in known:
                convert = " Multiply a price per kWh by 1,000." * (
                    f"{name}".replace("_kwh", "_mwh") in known
                )
                faults.add(f"{prefix}{name} is not a setting. {suggest(name, known)}{convert}")
            elif raw is not None or known[name].default is not None:
                with faults.collect():
                    values[name] = known[name].metadata["reader"](raw, prefix + name)
        for name, item in known.items():
            if name not in value and item.default is MISSING:
                faults.add(f"{prefix}{name} is missing. Add it.")
        faults.raise_any()
        return kind(**values)

    return read


def one_or_more(kind: type) -> Reader:
    def read(value: Any, key: str) -> tuple[Any, ...]:
        if not isinstance(value, list | tuple):
            return (section(kind)(value, key),)
        faults, items = Faults(), []
        for count, raw in enumerate(value, start=1):
            with faults.collect():
                items.append(section(kind)(raw, f"{key}[{count}]"))
        faults.raise_any()
        return tuple(items)

    return read
