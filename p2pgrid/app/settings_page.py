"""The page on which the tariff, the market's terms and all other settings are edited."""

from __future__ import annotations

import time
from typing import Any

from dash import Dash, Input, Output, State, ctx, html

from p2pgrid.app import sections
from p2pgrid.app.forms import Form
from p2pgrid.app.widgets import button, card, choice, guarded, hint, row, say
from p2pgrid.app.workspace import Workspace


def layout() -> Any:
    return card(
        "Settings of the current case",
        row(choice("What to edit", "section", placeholder="No case is open", searchable=False)),
        html.Div(id="section-form", className="form"),
        row(button("Apply", "save-section", main=True), button("Remove", "remove-section")),
        hint("A price may be a number, the name of a profile, or a multiple such as 1.2*retail."),
    )


def register(app: Dash, space: Workspace) -> None:
    @app.callback(
        Output("section", "options"),
        Output("section", "value"),
        Output("section-form", "children"),
        Output("remove-section", "hidden"),
        Input("shown", "data"),
        Input("section", "value"),
    )
    def show(_: float, name: str | None) -> tuple[Any, ...]:
        if not space.cases:
            return [], None, None, True
        known = sections.sections(space.case)
        if name not in known:
            name = "supplier" if space.case.settings.supplier else "market"
        options = [{"label": each.title, "value": key} for key, each in known.items()]
        return (
            options,
            name,
            sections.form(space.case, known[name]).drawn(),
            not known[name].removed,
        )

    @app.callback(
        Output("edited", "data", allow_duplicate=True),
        Input("save-section", "n_clicks"),
        Input("remove-section", "n_clicks"),
        State("section", "value"),
        *Form.state(sections.FORM),
        prevent_initial_call=True,
    )
    @guarded
    def edit(_save: int, _remove: int, name: str | None, ids: Any, values: Any) -> float:
        case = space.case
        chosen = sections.section(case, name)
        if ctx.triggered_id == "remove-section":
            space.replace(case.with_settings(chosen.removed))
            say("Removed these settings.")
        else:
            changes = sections.form(case, chosen).changes(ids, values)
            space.replace(sections.applied(case, chosen, changes))
            say("Applied the settings.")
        return time.time()
