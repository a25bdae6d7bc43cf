"""The options of `read_meters`, checked, and as they apply to one file."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from p2pgrid.case.dates import ORDERS, find_zone
from p2pgrid.errors import InputError, listing, suggest
from p2pgrid.io.meters.vocabulary import UNITS

ROLES = ("import", "export", "ignore", "meter", "register", "time")


class Lookup:
    """An option that maps names to values. A name may hold `*`, and must match something."""

    def __init__(self, option: str, given: Any, valid: Collection[str] | None = None) -> None:
        if not isinstance(given, Mapping | None):
            raise InputError(f"{option} must be a dict, not {given!r:.60}.")
        self.option = option
        self._values = {str(name): value for name, value in (given or {}).items()}
        self._used = set[str]()
        self._asked = dict[str, None]()
        if valid is not None:
            for value in self._values.values():
                check_choice(option, value, valid)

    def get(self, *names: str) -> Any:
        """The value for any of a thing's `names`. An exact name comes before a pattern."""
        self._asked[names[0]] = None
        keys = [name for name in names if name in self._values]
        for key in self._values:
            pattern = key.replace("[", "[[]")
            if "*" in key and any(fnmatchcase(name, pattern) for name in names):
                keys.append(key)
        self._used.update(keys)
        return self._values[keys[0]] if keys else None

    def check_all_used(self) -> None:
        if unused := [key for key in self._values if key not in self._used]:
            hint = suggest(unused[0], self._asked)
            raise InputError(f"{self.option} names {listing(unused)}, which is not there. {hint}")


@dataclass(frozen=True)
class FileOptions:
    """None leaves a matter to the file."""

    path: Path
    columns: Lookup
    unit: str | None = None
    stamps: str | None = None
    timezone: str | None = None
    cumulative: bool | None = None
    date_order: str | None = None
    sheet: str | None = None
    # The options that were given once for several files.
    shared: Collection[str] = field(default_factory=tuple)

    def role(self, title: str) -> str | None:
        """What the user says of a column or a register, in every file or in this one."""
        role: str | None = self.columns.get(title, f"{self.path.name}:{title}")
        return role

    def overruling(self, option: str, stated: str) -> str:
        """Words for an option that contradicts the file, which it may do only for that file."""
        given = getattr(self, option)
        if option in self.shared:
            raise InputError(
                f"{self.path.name} says '{stated}', but {option} is '{given}' for all files. Give "
                f"it for the files that need it, as in {option}={{'FILE': '{given}'}}."
            )
        return f"as you say, though the file says '{stated}'"


def check_choice(option: str, value: Any, valid: Collection[str]) -> None:
    if value is not None and not (isinstance(value, str) and value in valid):
        raise InputError(f"{option} cannot be {value!r}. Choose from {listing(valid)}.")


def options_by_file(
    files: Sequence[Path], columns: Lookup, given: Mapping[str, Any]
) -> list[FileOptions]:
    """Each of the `given` options is one value, or a dict with values by the files' names."""
    lookups = {
        option: Lookup(option, value if isinstance(value, Mapping) else {"*": value})
        for option, value in given.items()
    }
    for_all = [option for option, value in given.items() if not isinstance(value, Mapping)]
    chosen = []
    for path in files:
        values = {option: by_file.get(path.name, str(path)) for option, by_file in lookups.items()}
        _check(values)
        chosen.append(FileOptions(path, columns, shared=for_all if files[1:] else (), **values))
    for lookup in lookups.values():
        lookup.check_all_used()
    return chosen


def _check(values: Mapping[str, Any]) -> None:
    if str(values["unit"]).lower() not in UNITS:
        check_choice("unit", values["unit"], [unit.name for unit in UNITS.values()])
    check_choice("stamps", values["stamps"], ("start", "end"))
    check_choice("date_order", values["date_order"], ORDERS)
    if values["timezone"] is not None:
        find_zone(values["timezone"])
    if not isinstance(values["cumulative"], bool | None):
        raise InputError(f"cumulative must be True or False, not {values['cumulative']!r}.")
