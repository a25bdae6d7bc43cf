"""Series over time, and the cells that name one."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Frozen
from p2pgrid.errors import InputError, suggest

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


@dataclass(frozen=True, eq=False)
class Profiles(Frozen):
    """`table` has one row per period, under its label or the time at which it starts."""

    table: pd.DataFrame
    hours: Floats
    # The faults of each column that is left out of the table. They count once a case names it.
    unusable: Mapping[str, list[str]] = field(default_factory=dict)

    def __fingerprint__(self) -> tuple[Any, ...]:
        """All that decides results, for a fingerprint."""
        return self.table, self.hours

    @property
    def names(self) -> list[str]:
        return [*self.table, *self.unusable]

    def resolve(self, text: str) -> tuple[float, str]:
        """A reference as a factor and a column of the table."""
        factor, name = parse_reference(text, self.names if self.unusable else self.table.columns)
        if name in self.unusable:
            raise InputError(*self.unusable[name])
        return factor, name

    @classmethod
    def blank(cls, count: int, hours: float) -> Profiles:
        return cls(pd.DataFrame(index=pd.RangeIndex(count, name="period")), np.full(count, hours))

    def series(self, cell: float | str) -> Floats:
        """A number, or a reference, for every period."""
        if not isinstance(cell, str):
            return np.full(len(self.hours), cell, dtype=float)
        factor, name = self.resolve(cell)
        return factor * self.table[name].to_numpy()


def parse_reference(text: str, names: Collection[str]) -> tuple[float, str]:
    """`solar`, `-load`, `0.5*solar` or `solar*0.5`, as a factor and a profile's name."""
    if text in names:
        return 1.0, text
    plain = text.replace("−", "-").replace("×", "*")
    if match := re.fullmatch(rf"({_NUMBER})\s*\*\s*(.+)", plain):
        factor = float(match[1])
        name = match[2]
    elif match := re.fullmatch(rf"(-?)\s*(.+?)\s*\*\s*({_NUMBER})", plain):
        factor = float(match[3]) * (-1 if match[1] else 1)
        name = match[2]
    else:
        factor = -1.0 if plain.startswith("-") else 1.0
        name = plain.removeprefix("-").strip()
    if name in names:
        return factor, name
    alike = [known for known in names if known.lower() == name.lower()]
    if len(alike) != 1:
        hint = suggest(name, names) if len(names) else "Name a file of them in time.profiles."
        raise InputError(f"'{text}' is neither a number nor a profile. {hint}")
    return factor, alike[0]


def is_number(name: str) -> bool:
    """Such a profile, as a meter's column often is, can only be named with a factor."""
    return re.fullmatch(_NUMBER, name.replace(",", ".")) is not None


def negated(cell: float | str, profiles: Profiles) -> float | str:
    """A number or a reference with the other sign."""
    if not isinstance(cell, str):
        return -cell
    factor, name = profiles.resolve(cell)
    return f"{-factor!r}*{name}"


def reference(factor: float, name: str) -> str:
    """The text that `parse_reference` reads as this factor and name."""
    if abs(factor) != 1 or not any(letter.isalpha() for letter in name) or is_number(name):
        return f"{factor!r}*{name}"
    return name if factor > 0 else f"-{name}"
