"""The types of settings, which pydantic validates, and the wording of their faults.

A validator does not know its setting's key, so it raises the rest of the sentence, such as
" must be true or false". Each table above it then puts its part of the dotted key in front.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields
from functools import cache
from numbers import Integral, Real
from typing import Annotated, Any, TypeVar

import numpy as np
import pydantic
from pydantic import PlainValidator, SkipValidation, TypeAdapter, ValidationError, WrapValidator

from p2pgrid.errors import InputError, suggest

FORMAT = 1
DAY = "day"

T = TypeVar("T")
# Pydantic's own validation of a value, as it hands it to a validator that wraps it.
Validate = Callable[[Any], Any]
# Building a validator takes far longer than using it, so each is built once, on first use.
_adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)


def choice(options: Collection[str], also: str | None = None) -> PlainValidator:
    """One of `options`. They are looked up at each validation, as a registry can grow."""

    def read(value: Any) -> str:
        if not isinstance(value, str) or (value not in options and value != also):
            raise InputError(f" cannot be {value!r}. {suggest(value, options)}")
        return value

    return PlainValidator(read)


def number(low: float = -math.inf, high: float = math.inf, *, whole: bool = False) -> Any:
    """A finite number. Pydantic's own types would either take `true` or refuse numpy's integers."""
    wanted = "a whole number" if whole else "a number"
    if high < math.inf:
        wanted += f" from {low:g} to {high:g}"
    elif low > -math.inf:
        wanted += f" of at least {low:g}"

    def read(value: Any) -> float:
        is_number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
        if not (is_number and math.isfinite(value) and low <= value <= high):
            raise InputError(f" must be {wanted}, not {value!r}.")
        return int(value) if whole else float(value)

    return PlainValidator(read)


def _flag(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f" must be true or false, not {value!r}.")
    return bool(value)


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f" must be text in quotes, not {value!r}.")
    return value.strip()


def _price(value: Any, as_number: Validate) -> float | str:
    return _text(value) if isinstance(value, str) else as_number(value)


def _moment(value: Any) -> str:
    """TOML has dates of its own, and a period may go by a number."""
    is_label = isinstance(value, datetime.date | Real) and not isinstance(value, bool)
    return str(value) if is_label else _text(value)


def _horizon(value: Any, as_count: Validate) -> int | str:
    if isinstance(value, str) and value != DAY:
        raise InputError(f' must be a whole number of at least 1 or "{DAY}", not {value!r}.')
    return value if isinstance(value, str) else as_count(value)


def _table(value: Any) -> dict[Any, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f" must be a table of settings, not {value!r}.")
    return dict(value)


def _by_name(value: Any, validate: Validate) -> Any:
    pairs = list(_table(value).items())
    return _reworded(validate, pairs, lambda position: f".{pairs[position][0]}")


def _one_or_more(value: Any, validate: Validate) -> Any:
    if isinstance(value, list | tuple):
        return _reworded(validate, value, lambda position: f"[{position + 1}]")
    return _reworded(validate, [value], lambda _: "")


def _voltages(value: Any, validate: Validate) -> tuple[float, ...]:
    listed = value if isinstance(value, list | tuple) else [value]
    return tuple(sorted(set(_reworded(validate, listed, lambda _: "")), reverse=True))


Flag = Annotated[bool, PlainValidator(_flag)]
Text = Annotated[str, PlainValidator(_text)]
Number = Annotated[float, number()]
NonNegative = Annotated[float, number(0)]
Whole = Annotated[int, number(whole=True)]
Count = Annotated[int, number(1, whole=True)]
# A number, or the name of a profile.
Price = Annotated[float | str, number(), WrapValidator(_price)]
# A date and time, or a period's label.
Moment = Annotated[str, PlainValidator(_moment)]
# A number of periods, or a day by the clock.
Length = Annotated[int | str, number(1, whole=True), WrapValidator(_horizon)]
# One voltage or several, kept from the highest down.
Voltages = Annotated[tuple[NonNegative, ...], WrapValidator(_voltages)]
# A table with names of the user's choosing, kept as pairs so that it can be hashed.
ByName = Annotated[tuple[tuple[SkipValidation[str], T], ...], WrapValidator(_by_name)]
OneOrMore = Annotated[tuple[T, ...], WrapValidator(_one_or_more)]


class Section:
    """The base of each dataclass of settings. `section` validates; the constructor does not."""

    __pydantic_config__ = pydantic.ConfigDict(extra="forbid")

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _from_table(cls: Any, value: Any, validate: Validate) -> Any:
        table = {str(name): raw for name, raw in _table(value).items()}
        return _reworded(validate, table, lambda name: f".{name}", cls)


def _reworded(validate: Validate, value: Any, key: Callable[[Any], str], kind: Any = None) -> Any:
    """Validate a list, or a table of the dataclass `kind`, and begin each fault with its `key`."""
    try:
        return validate(value)
    except ValidationError as error:
        faults = [key(f["loc"][0]) + text for f in error.errors() for text in _wording(f, kind)]
        raise InputError(*faults) from None


def _wording(fault: Any, kind: Any) -> tuple[str, ...]:
    """Our words for one of pydantic's faults: a missing key, an unknown key or a wrong value."""
    if fault["type"] == "missing":
        return (" is missing. Add it.",)
    if fault["type"] == "value_error":
        return fault["ctx"]["error"].faults
    name = fault["loc"][0]
    known = [setting.name for setting in fields(kind)]
    advice = suggest(name, known)
    if name.replace("_kwh", "_mwh") in known:
        advice += " Multiply a price per kWh by 1,000."
    return (f" is not a setting. {advice}",)


def section(kind: Any) -> Callable[[Any, str], Any]:
    """A function that reads a raw value as `kind`, given its dotted key ("" for a whole file)."""

    def read(value: Any, key: str) -> Any:
        try:
            return _adapter(kind).validate_python(value)
        except ValidationError as error:
            faults = _wording(error.errors()[0], kind)
            raise InputError(*((key + fault).removeprefix(".") for fault in faults)) from None

    return read


def format_version(value: Any, key: str) -> None:
    """A newer format explains every other fault, so callers check it first and alone."""
    if section(Count)(value, key) > FORMAT:
        raise InputError(
            f"this case has format {value}, and this p2pgrid reads up to {FORMAT}. Upgrade p2pgrid."
        )
