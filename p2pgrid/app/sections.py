"""A case's settings, a section at a time, as forms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import MISSING, dataclass, fields
from typing import Any

import p2pgrid as pg
import p2pgrid.case.settings as kinds
from p2pgrid.app.forms import Field, Form
from p2pgrid.app.labels import CHOICES, titled
from p2pgrid.app.widgets import cell, parsed
from p2pgrid.results.units import Units

FORM = "setting"
# These say how files are read, so they are fixed once a case is open. None is a browser's to name.
FIXED = {
    "source", "import_agents", "ext_grid_price_per_mwh", "profiles", "timezone", "date_order", "at",
    "connect", "stamps",
}  # fmt: skip
FLAGS = ("grid_limits", "no_load", "hvdc")
BY_NAME = ("sharing_key", "goals")
TEXTS = ("currency", "start", "name", "grid", "from_grid", "to_grid", "split_below_kv", *BY_NAME)
TOP = {
    "supplier": ("Tariff of the supplier", kinds.SupplierSettings),
    "market": ("Market", kinds.MarketSettings),
    "losses": ("Losses", kinds.LossSettings),
    "charges": ("Network charges", kinds.ChargeSettings),
    "collective": ("Energy collective", kinds.CollectiveSettings),
    "time": ("Time", kinds.TimeSettings),
}
Changes = dict[str, Any]


@dataclass(frozen=True)
class Section:
    title: str
    group: str  # the first part of its keys
    defaults: dict[str, Any]  # by key; None where there is none
    values: dict[str, Any]
    # From new values by key, to the dotted keys that set them.
    changed: Callable[[Changes], Changes]
    removed: Changes | None = None  # the same for leaving it out, where it may be


def _defaults(kind: type) -> dict[str, Any]:
    listed = (item for item in fields(kind) if item.name not in FIXED)
    return {item.name: None if item.default in (MISSING, ()) else item.default for item in listed}


def _under(prefix: str) -> Callable[[Changes], Changes]:
    def dotted(changes: Changes) -> Changes:
        # A table is merged into the one that is there, so that is unset first.
        tables = {key: value for key, value in changes.items() if key in BY_NAME}
        unset = changes | dict.fromkeys(tables)
        keys = {f"{prefix}.{key}": value for key, value in unset.items()}
        return keys | ({prefix: tables} if tables else {})

    return dotted


def _as_item(key: str, items: list[Changes], position: int) -> Callable[[Changes], Changes]:
    def replaced(changes: Changes) -> Changes:
        item = [*items, {}][position] | changes
        kept = {name: value for name, value in item.items() if value is not None}
        return {key: [*items[:position], kept, *items[position + 1 :]]}

    return replaced


def sections(case: pg.Case) -> dict[str, Section]:
    """By a name that is no user's text."""
    raw = case.settings.to_dict()
    by_name = {}
    for name, (title, kind) in TOP.items():
        can_go = name in raw and name not in ("market", "losses")
        by_name[name] = Section(
            title if name in raw else f"{title} (none yet)",
            name,
            _defaults(kind),
            raw.get(name, {}),
            _under(name),
            {name: None} if can_go else None,
        )
    by_name["currency"] = Section("Currency", "", {"currency": "EUR"}, raw, dict)
    grids = raw.get("grids", {})
    defaults = _defaults(kinds.GridSettings)
    if len(grids) > 1:
        first, *others = grids.values()
        shared = {
            key: value for key, value in first.items() if all(g.get(key) == value for g in others)
        }
        by_name["grids"] = Section(
            "Every grid at once", "grids", defaults, shared, _under("grids.*")
        )
    for number, (name, grid) in enumerate(grids.items()):
        by_name[f"grid {number}"] = Section(
            f"Grid {name}", "grids", defaults, grid, _under(f"grids.{name}")
        )
        points = grid.get("connect", [])
        points = points if isinstance(points, list) else [points]
        for k, point in enumerate(points):
            by_name[f"connection {number} {k}"] = Section(
                f"Where grid {name} hangs from" + (f" ({k + 1})" if k else ""),
                "connect",
                _defaults(kinds.Connection),
                point,
                _as_item(f"grids.{name}.connect", points, k),
            )
    ties: list[Changes] = raw.get("ties", [])
    for k, tie in enumerate([*ties, Changes()] if len(grids) > 1 else []):
        by_name[f"tie {k}"] = Section(
            f"Tie line {tie.get('name', k + 1)}" if tie else "A new tie line between grids",
            "ties",
            _defaults(kinds.Tie),
            tie,
            _as_item("ties", ties, k),
            {"ties": ties[:k] + ties[k + 1 :]} if tie else None,
        )
    return by_name


def section(case: pg.Case, name: str | None) -> Section:
    if name not in (known := sections(case)):
        raise pg.InputError("choose which settings to edit.")
    return known[str(name)]


def form(case: pg.Case, chosen: Section) -> Form:
    is_household = Units.of(case).is_household
    values = dict(chosen.values)
    keys = list(chosen.defaults)
    if chosen.group == "supplier":  # whose prices may be in either unit, and are shown in one
        shown, other = ("_kwh", "_mwh") if is_household else ("_mwh", "_kwh")
        scaled = Form(FORM, [], case).scaled
        factor = 1e-3 if is_household else 1e3
        for key in [key for key in keys if key.endswith(other)]:
            keys.remove(key)
            values.setdefault(key.replace(other, shown), scaled(values.get(key), factor))
    listed = []
    for key in keys:
        title, factor = titled(key, is_household=is_household)
        value = values.get(key)
        choices = CHOICES.get(f"{chosen.group}.{key}", {})
        if isinstance(value, dict):
            value = "; ".join(f"{name} = {cell(each)}" for name, each in value.items())
        elif isinstance(value, list):
            value = "; ".join(map(cell, value))
        options: Any = {True: "Yes", False: "No"} if key in FLAGS else choices
        hint = "Each grid's own" if chosen.title.startswith("Every") else "The default"
        listed.append(Field(key, title, value, factor, options, key in TEXTS, hint))
    return Form(FORM, listed, case)


def applied(case: pg.Case, chosen: Section, changes: Changes) -> pg.Case:
    if not changes:
        raise pg.InputError("nothing has changed. Edit a field first.")
    values = {key: _read(key, value, chosen.defaults[key]) for key, value in changes.items()}
    return case.with_settings(chosen.changed(values))


def _read(key: str, value: Any, default: Any) -> Any:
    if key not in (*BY_NAME, "split_below_kv"):
        return default if value is None else value
    parts = [part for part in (value or "").split(";") if part.strip()]
    if key not in BY_NAME:
        return list(map(parsed, parts))
    return {name.strip(): parsed(each) for name, _, each in (p.rpartition("=") for p in parts)}
