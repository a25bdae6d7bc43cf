"""The page on which series over time are seen, edited and uploaded."""

from __future__ import annotations

import base64
import re
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd
from dash import Dash, Input, Output, State, ctx, dcc, html, no_update, set_props

import p2pgrid as pg
from p2pgrid.app import widgets
from p2pgrid.app.widgets import axis, button, card, cell, choice, entry, guarded, hint, row, say
from p2pgrid.app.workspace import Workspace


def layout() -> Any:
    editing = card(
        "A profile",
        row(
            choice("Choose one, or type a new name", "profile", clearable=True),
            entry("Name", "profile-name"),
        ),
        html.Label(
            "Its values, one for each period. Paste a column from a spreadsheet here.",
            htmlFor="profile-values",
        ),
        dcc.Textarea(id="profile-values", spellCheck=False),
        row(button("Save profile", "save-profile", main=True), button("Remove", "remove-profile")),
    )
    drop = html.Div("Drop a CSV or Excel file here, or click to choose", className="drop")
    replacing = card(
        "Replace all profiles",
        dcc.Upload(drop, id="profiles-upload"),
        hint("A column of times, and a column for each profile. Assets and prices name those."),
    )
    shown = card("Over time", widgets.plot("profile-chart"))
    return html.Div([editing, html.Div([shown, replacing])], className="columns")


def with_profile(case: pg.Case, name: str, text: str) -> pg.Case:
    values = [part for part in re.split(r"[\s;]+", text) if part]
    table = case.profiles
    if not name or not values:
        raise pg.InputError("a profile needs a name and values. Fill in both.")
    if table is not None and len(values) != len(table):
        raise pg.InputError(
            f"'{name}' has {len(values):,} values, and the case has {len(table):,} periods. Give "
            "one for each, or replace all profiles."
        )
    table = pd.DataFrame(index=range(len(values))) if table is None else table
    table[name] = values
    edited = pg.edit_case(case, profiles=table)
    if edited.profiles is None or name not in edited.profiles:
        raise pg.InputError(f"not every value of '{name}' is a number. Correct them.")
    return edited


def _without_profile(case: pg.Case, name: str) -> pg.Case:
    if case.profiles is None or name not in case.profiles:
        raise pg.InputError(f"there is no profile '{name}' to remove. Choose one from the list.")
    return pg.edit_case(case, profiles=case.profiles.drop(columns=name))


def _with_file(case: pg.Case, name: str, content: str) -> pg.Case:
    with tempfile.TemporaryDirectory() as scratch:
        path: Any = Path(
            scratch, "profiles.xlsx" if name.lower().endswith(".xlsx") else "profiles.csv"
        )
        path.write_bytes(base64.b64decode(content.partition(",")[2]))
        return pg.edit_case(case, profiles=path)


def register(app: Dash, space: Workspace) -> None:
    @app.callback(
        Output("profile", "options"),
        Output("profile", "value"),
        Output("profile-name", "value"),
        Output("profile-values", "value"),
        Output("profile-chart", "figure"),
        Input("shown", "data"),
        Input("profile", "value"),
        Input("pages", "value"),
    )
    def show(_: float, name: str | None, page: str) -> tuple[Any, ...]:
        if page != "profiles":
            return (no_update,) * 5
        table = space.case.profiles if space.cases else None
        names = [] if table is None else list(table)
        if name not in names and ctx.triggered_id != "profile":
            name = next(iter(names), None)
        if table is None or name not in names:
            return names, None, "", "", widgets.chart([], {}, {}, "No profile is chosen")
        periods = [widgets.label(str(period)) for period in table.index]
        trace = {"x": periods, "y": table[name].tolist(), "name": widgets.label(str(name))}
        figure = widgets.chart(
            [trace | {"line": {"shape": "hv", "width": 1}}], axis("Period"), {}, ""
        )
        return names, name, name, "\n".join(map(cell, table[name].tolist())), figure

    @app.callback(
        Output("edited", "data", allow_duplicate=True),
        Input("save-profile", "n_clicks"),
        Input("remove-profile", "n_clicks"),
        Input("profiles-upload", "contents"),
        State("profiles-upload", "filename"),
        State("profile-name", "value"),
        State("profile-values", "value"),
        prevent_initial_call=True,
    )
    @guarded
    def edit(_save: int, _remove: int, content: str, file: str, name: str, text: str) -> Any:
        name = (name or "").strip()
        if ctx.triggered_id == "save-profile":
            space.replace(with_profile(space.case, name, text or ""))
            set_props("profile", {"options": [name], "value": name})
            say("Saved the profile.")
        elif ctx.triggered_id == "remove-profile":
            space.replace(_without_profile(space.case, name))
            say("Removed the profile.")
        elif not content:  # Emptying the upload below calls this again.
            return no_update
        else:
            set_props("profiles-upload", {"contents": None})
            space.replace(_with_file(space.case, file, content))
            say("Replaced the profiles.")
        return time.time()
