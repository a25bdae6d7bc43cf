"""An agent's equipment: its rows in the tables of assets, stores and vehicles' stays."""

from __future__ import annotations

from typing import Any

import pandas as pd

import p2pgrid as pg
from p2pgrid.app.forms import Field, Form
from p2pgrid.app.labels import titled
from p2pgrid.results.units import Units

FORM = "equipment"
# By table: what one of its rows is, and a hint on filling it in.
TABLES = {
    "assets": ("generator or load", "Consumption is negative. 2*sun follows the profile sun."),
    "storage": (
        "battery or heat store",
        "It discharges at its charging power, unless you give another.",
    ),
    "vehicles": ("vehicle's stay", "A time such as 18:00 holds on every day."),
}
TEXTS = ("asset", "vehicle", "arrival", "departure")


def options(case: pg.Case, agent: str) -> dict[str, str]:
    """Each choice's name, by its value: a table and a row, or a table alone for a new row."""
    names = {}
    for table, (noun, _) in TABLES.items():
        rows = getattr(case, table)
        for position, name in rows[rows.agent == agent].iloc[:, 0].items():
            names[f"{table} {position}"] = f"{name} ({noun})"
    return names | {table: f"A new {noun}" for table, (noun, _) in TABLES.items()}


def _chosen(case: pg.Case, choice: str | None) -> tuple[str, list[dict[str, Any]], int | None]:
    """The table's name, its rows, and the chosen one's position unless it is new."""
    table, _, position = str(choice).partition(" ")
    rows = getattr(case, table).to_dict("records") if table in TABLES else []
    if table not in TABLES or position not in ("", *map(str, range(len(rows)))):
        raise pg.InputError("choose an agent, and then some of its equipment or a new piece.")
    return table, rows, int(position) if position else None


def form(case: pg.Case, choice: str | None) -> Form:
    (table, rows, position) = _chosen(case, choice)
    fields = []
    is_household = Units.of(case).is_household
    for key in getattr(case, table).columns.drop("agent"):
        title, factor = titled(key, is_household=is_household)
        value = None if position is None or pd.isna(rows[position][key]) else rows[position][key]
        fields.append(Field(key, title, value, factor, is_text=key in TEXTS))
    return Form(FORM, fields, case)


def saved(
    case: pg.Case, agent: str, choice: str | None, changes: dict[str, Any]
) -> tuple[pg.Case, str]:
    """The new case, and the choice that now stands for the row."""
    table, rows, position = _chosen(case, choice)
    if position is None:
        position = len(rows)
        rows.append({"agent": agent})
    rows[position] |= changes
    name = rows[position].get("asset")
    assets = case.assets
    owners = assets.agent[
        (assets.asset == name) & ((assets.index != position) | (table != "assets"))
    ]
    if len(owners):
        raise pg.InputError(
            f"'{owners.iloc[0]}' has an asset '{name}' already. Choose another name."
        )
    return _with_rows(case, table, rows), f"{table} {position}"


def removed(case: pg.Case, choice: str | None) -> pg.Case:
    table, rows, position = _chosen(case, choice)
    if position is None:
        raise pg.InputError("this is not saved yet, so there is nothing to remove.")
    return _with_rows(case, table, rows[:position] + rows[position + 1 :])


def _with_rows(case: pg.Case, table: str, rows: list[dict[str, Any]]) -> pg.Case:
    tables: dict[str, Any] = {table: pd.DataFrame(rows, columns=getattr(case, table).columns)}
    return pg.edit_case(case, **tables)
