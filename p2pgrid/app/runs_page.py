"""The page on which a market is run, and its result is read."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

from dash import Dash, Input, Output, State, ctx, dcc, html, no_update

import p2pgrid as pg
from p2pgrid.app import maps, widgets
from p2pgrid.app.cases_page import file_name
from p2pgrid.app.runs import Run, about
from p2pgrid.app.widgets import axis, button, card, choice, entry, guarded, hint, parsed, row
from p2pgrid.app.workspace import Workspace, zipped
from p2pgrid.results.units import Units

OPTIONS = {
    "rho": ("Fixed penalty ρ", "automatic"),
    "tolerance": ("Tolerance", "automatic"),
    "dual_tolerance": ("Dual tolerance", "the same"),
    "max_rounds": ("Round limit", "5000"),
}
METHODS = {"central": "centrally", "admm": "by ADMM"}
ACTIONS = ("central", "admm", "stop")


def typed_options(typed: Sequence[Any]) -> dict[str, Any]:
    values = zip(OPTIONS, map(parsed, typed), strict=True)
    return {name: value for name, value in values if value is not None}


def layout() -> Any:
    starting = card(
        "Run the current case",
        row(
            button("Run centrally", "central", main=True),
            button("Run by ADMM", "admm", main=True),
            button("Stop", "stop"),
        ),
        row(*(entry(title, key, hint=usual) for key, (title, usual) in OPTIONS.items())),
        hint(
            "A central run solves the whole market at once. By ADMM, the parties negotiate in "
            "rounds and reach the same result. The four fields are for ADMM, and may stay empty."
        ),
        html.Pre(id="status"),
    )
    report = html.Iframe(id="report", sandbox="allow-same-origin", title="Report")
    frame = html.Iframe(id="run-map", sandbox="allow-scripts", title="Map")
    result = card(
        "Result",
        row(
            choice("Run", "run-choice", placeholder="No run has cleared yet"),
            button("Download results", "save-result"),
        ),
        dcc.Loading(html.Div([report, frame], id="run-views"), color=widgets.COLOURS[0]),
        dcc.Download(id="result-file"),
    )
    convergence = card("Convergence", widgets.plot("convergence"))
    return html.Div([html.Div([starting, convergence], className="columns"), result])


def _status(run: Run | None, seconds_left: float | None) -> str:
    if run is None:
        return "Nothing has run yet."
    detail = f", round {len(run.rounds):,}" if run.rounds else ""
    if run.result is not None:
        detail += f", total cost {run.result.total_cost:,.2f} {Units.of(run.case).money}"
    if run.status != "running":
        return f"{run.label}: {run.status}{detail}.\n{run.reason}"
    step, done, total = run.step
    periods = f"{step}: {done:,} of {total:,} periods. " if total > 1 else ""
    left = (
        "no estimate of the time left yet"
        if seconds_left is None
        else f"{about(seconds_left)} left"
    )
    spent = time.monotonic() - run.started
    return f"{run.label}: running{detail}.\n{periods}{spent:.0f} s so far, and {left}."


def _convergence(run: Run | None) -> dict[str, Any]:
    rounds = list(run.rounds) if run else []
    traces = []
    units = Units.of(run.case) if run else None
    if units and rounds:
        # At most 1,000 rounds are sent to the browser, which redraws twice a second.
        numbers, primal, dual = zip(*rounds[:: len(rounds) // 1000 + 1], strict=True)
        traces = [
            {
                "x": numbers,
                "y": [units.per_mw * mw for mw in residuals],
                "name": name,
                "mode": "lines",
                "line": {"dash": dash},
            }
            for residuals, name, dash in (
                (primal, "Disagreement", "solid"),
                (dual, "Movement", "dash"),
            )
        ]
    empty = "Run by ADMM to see its rounds here"
    return widgets.chart(
        traces, axis("Round"), axis(units.watts if units else "", type="log"), empty
    )


def register(app: Dash, space: Workspace) -> None:
    @app.callback(
        [Input(key, "n_clicks") for key in ACTIONS],
        [State(key, "value") for key in OPTIONS],
        prevent_initial_call=True,
    )
    def act(*given: Any) -> None:
        widgets.say("")
        guarded(_act)(space, ctx.triggered_id, typed_options(given[len(ACTIONS) :]))

    @app.callback(
        Output("status", "children"),
        Output("batch-status", "children"),
        Output("convergence", "figure"),
        Output("seen", "data"),
        Output("finished", "data"),
        Input("clock", "n_intervals"),
        State("seen", "data"),
        State("finished", "data"),
    )
    def watch(_: int, seen: Any, finished: Any) -> tuple[Any, ...]:
        latest = next((run for run in reversed(space.runs) if run.started > 0), None)
        states = [run.status for run in space.runs]
        status = _status(latest, space.seconds_left())
        if (now := [states, status]) == seen:
            return (no_update,) * 5
        return (
            status,
            status,
            _convergence(latest),
            now,
            no_update if states == finished else states,
        )

    @app.callback(
        Output("run-choice", "options"),
        Output("run-choice", "value"),
        Input("finished", "data"),
    )
    def listed(_: Any) -> tuple[Any, ...]:
        cleared = list(space.cleared)
        return cleared, cleared[-1] if cleared else None

    @app.callback(
        Output("report", "srcDoc"),
        Output("run-map", "src"),
        Output("run-views", "hidden"),
        Input("run-choice", "value"),
        Input("pages", "value"),
    )
    def report(label: str, page: str) -> tuple[Any, ...]:
        if page != "run":
            return no_update, no_update, no_update
        if (run := space.cleared.get(label)) is None:
            return "", no_update, True
        return space.report(run), maps.address(space, label), False

    @app.callback(
        Output("result-file", "data"),
        Input("save-result", "n_clicks"),
        State("run-choice", "value"),
        prevent_initial_call=True,
    )
    @guarded
    def download(_: int, label: str) -> Any:
        if (run := space.cleared.get(label)) is None:
            raise pg.InputError("no run has cleared yet. Run the case first.")

        def write(folder: Any) -> None:
            assert run.result is not None
            run.result.save(folder)
            (folder / "report.html").write_text(space.report(run), encoding="utf-8")
            run.result.explore(folder / "map.html")

        return dcc.send_bytes(zipped(write), f"results_{file_name(run.label)}.zip")


def _act(space: Workspace, action: str, options: dict[str, Any]) -> None:
    if action == "stop":
        space.stop()
    else:
        label = f"{space.case.name}, {METHODS[action]}"
        space.start([Run(label, space.case, options | {"method": action})])
