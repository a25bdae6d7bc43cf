"""The page on which cases are opened, uploaded, generated and downloaded."""

from __future__ import annotations

import base64
import re
import time
from collections.abc import Sequence
from typing import Any

from dash import Dash, Input, Output, State, ctx, dcc, html, no_update, set_props

import p2pgrid as pg
from p2pgrid.app import meters_card
from p2pgrid.app.uploads import uploaded_case
from p2pgrid.app.widgets import button, card, choice, entry, guarded, hint, parsed, row, say
from p2pgrid.app.workspace import MOST_CASES, Workspace, zipped

MOST_AGENTS = 2000
NO_CASE = "No case is open yet. Open, upload or generate one."
UPLOADS = (
    "A case folder's files, a zip file of one, a pandapower or MATPOWER grid, or a P2PApp file."
)
RANGES = {
    "consumer.power_kw": ("Consumers, kW", "20, 200"),
    "producer.power_kw": ("Producers, kW", "100, 400"),
    "producer.low_price": ("Producers' first price", "60, 130"),
    "consumer.high_price": ("Consumers' top price", "160, 240"),
}
COUNTS = {
    "agents": ("Agents", 20),
    "communities": ("Communities", 0),
    "seed": ("First seed", 0),
    "cases": ("Cases", 1),
}


def layout() -> Any:
    drop = html.Div("Drop files here, or click to choose", className="drop")
    counts = [entry(title, f"generate-{key}", usual) for key, (title, usual) in COUNTS.items()]
    ranges = [
        entry(title, f"range-{k}", hint=usual) for k, (title, usual) in enumerate(RANGES.values())
    ]
    bundled = choice("Case", "bundled", pg.bundled(), "five-bus")
    generate = button("Generate", "generate")
    opening = [
        card("Open a bundled case", row(bundled, button("Open", "open", main=True))),
        card("Upload a case", dcc.Upload(drop, id="upload", multiple=True), hint(UPLOADS)),
        meters_card.layout(),
        card("Generate synthetic cases", row(*counts), row(*ranges), row(generate)),
    ]
    about = card(
        "The current case",
        html.Pre(id="about"),
        row(button("Download", "save-case"), button("Close", "close")),
        dcc.Download(id="case-file"),
    )
    return html.Div([html.Div(opening), about], className="columns")


def file_name(name: str) -> str:
    return re.sub(r"[^\w-]+", "_", name).strip("_")[:60] or "case"


def _generated(counts: Sequence[Any], ranges: Sequence[str]) -> list[pg.Case]:
    agents, communities, seed, cases = map(parsed, counts)
    for name, value, least, most in (
        ("agents", agents, 2, MOST_AGENTS),
        ("cases", cases, 1, MOST_CASES),
        ("the seed", seed, 0, 2**31),
    ):
        if not isinstance(value, int) or not least <= value <= most:
            raise pg.InputError(
                f"{name} must be a whole number from {least} to {most:,}, not {value!r}."
            )
    chosen = {
        key: tuple(map(parsed, text.split(",")))
        for key, text in zip(RANGES, ranges, strict=True)
        if text
    }
    options: dict[str, Any] = {"communities": communities or 0, "ranges": chosen}
    options["settings"] = {"market.layout": "community"} if communities else {}
    return [pg.generate(agents, seed=seed + k, **options) for k in range(cases)]


def register(app: Dash, space: Workspace) -> None:
    meters_card.register(app, space)

    @app.callback(
        Output("edited", "data", allow_duplicate=True),
        [Input(key, "n_clicks") for key in ("open", "generate", "close")],
        Input("upload", "contents"),
        State("upload", "filename"),
        State("bundled", "value"),
        [State(f"generate-{key}", "value") for key in COUNTS],
        [State(f"range-{k}", "value") for k in range(len(RANGES))],
        prevent_initial_call=True,
    )
    @guarded
    def change(
        _open: int,
        _generate: int,
        _close: int,
        contents: Any,
        names: Any,
        bundled: str,
        *typed: Any,
    ) -> Any:
        if ctx.triggered_id == "close":
            space.close()
        elif ctx.triggered_id == "generate":
            space.add(*_generated(typed[: len(COUNTS)], typed[len(COUNTS) :]))
        elif ctx.triggered_id == "open":
            if bundled not in pg.bundled():  # anything else could be a path on this machine
                raise pg.InputError("choose one of the bundled cases, or upload yours.")
            space.add(pg.load(bundled))
        elif not contents:
            # Emptying the upload below calls this again, which must leave any error on show.
            return no_update
        else:
            set_props("upload", {"contents": None})  # so that a mended file can be chosen again
            data = (base64.b64decode(content.partition(",")[2]) for content in contents)
            space.add(uploaded_case(list(zip(names, data, strict=True))))
        say("")
        return time.time()

    @app.callback(
        Output("current", "options"),
        Output("current", "value"),
        Output("about", "children"),
        Output("shown", "data"),
        Input("edited", "data"),
        Input("current", "value"),
    )
    def show(_: float, chosen: str) -> tuple[Any, ...]:
        if "edited.data" not in ctx.triggered_prop_ids and chosen in space.cases:
            space.current = chosen
        about = str(space.case) if space.cases else NO_CASE
        return list(space.cases), space.current or None, about, time.time()

    @app.callback(
        Output("case-file", "data"), Input("save-case", "n_clicks"), prevent_initial_call=True
    )
    @guarded
    def download(_: int) -> Any:
        packed = zipped(lambda folder: pg.save_case(space.case, folder))
        return dcc.send_bytes(packed, f"{file_name(space.current)}.zip")
