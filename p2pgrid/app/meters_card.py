"""The card on which meter files become a case."""

from __future__ import annotations

import base64
import time
from typing import Any

from dash import Dash, Input, Output, State, dcc, html, no_update, set_props

import p2pgrid as pg
from p2pgrid.app.uploads import metered_case
from p2pgrid.app.widgets import card, choice, entry, guarded, hint, row, say
from p2pgrid.app.workspace import Workspace
from p2pgrid.case.settings import EXAMPLE_TARIFF_NOTE

FROM_FILES = "As the files say"
# For each option of `read_meters`: its label, and its choices.
CHOICES: dict[str, tuple[str, list[Any]]] = {
    "unit": ("Unit", ["kWh", "Wh", "kW", "W"]),
    "stamps": ("Stamps", ["start", "end"]),
    "cumulative": ("Cumulative", ["True", "False"]),
    "date_order": ("Date order", ["day_first", "month_first"]),
}
OPTIONS = (*CHOICES, "fill", "timezone")
ABOUT = (
    "Each meter becomes an agent. Set what the files do not say before you choose them. A grid "
    "file may come with them, if its loads have the meters' names."
)


def layout() -> Any:
    drop = html.Div("Drop meter files here, or click to choose", className="drop")
    fields = [
        choice(label, f"meters-{key}", options, clearable=True, placeholder=FROM_FILES)
        for key, (label, options) in CHOICES.items()
    ]
    fields.append(
        choice("Fill", "meters-fill", pg.choices.FILLS, clearable=True, placeholder="Refuse gaps")
    )
    fields.append(entry("Timezone", "meters-timezone", hint="Europe/Vienna"))
    upload = dcc.Upload(drop, id="meters-upload", multiple=True)
    return card("Upload meter files", row(*fields), upload, hint(ABOUT))


def register(app: Dash, space: Workspace) -> None:
    @app.callback(
        Output("edited", "data", allow_duplicate=True),
        Input("meters-upload", "contents"),
        State("meters-upload", "filename"),
        [State(f"meters-{key}", "value") for key in OPTIONS],
        prevent_initial_call=True,
    )
    @guarded
    def upload(contents: Any, names: Any, *values: Any) -> Any:
        if not contents:  # Emptying the upload below calls this again.
            return no_update
        set_props("meters-upload", {"contents": None})
        options = {key: value.strip() for key, value in zip(OPTIONS, values, strict=True) if value}
        if "cumulative" in options:
            options["cumulative"] = options["cumulative"] == "True"
        data = (base64.b64decode(content.partition(",")[2]) for content in contents)
        case, notes = metered_case(list(zip(names, data, strict=True)), options)
        space.add(case)
        say(" ".join([*notes, EXAMPLE_TARIFF_NOTE]))
        return time.time()
