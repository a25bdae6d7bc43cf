"""The pages on which markets are run, singly or in a batch."""

from __future__ import annotations

from typing import Any

from dash import Dash, Input, Output, State, ctx, dcc, html, no_update

import p2pgrid as pg
from p2pgrid.app import widgets
from p2pgrid.app.cases_page import file_name
from p2pgrid.app.widgets import axis, button, card, choice, entry, guarded, hint, money, parsed, row
from p2pgrid.app.workspace import Run, Workspace, zipped

OPTIONS = {
    "rho": ("Penalty ρ", "automatic"),
    "tolerance": ("Tolerance", "automatic"),
    "dual_tolerance": ("Dual tolerance", "the same"),
    "max_rounds": ("Round limit", "5000"),
}
# A browser chooses among these, and so can name no setting that holds a path.
VARIED = (
    "market.fee_per_mwh", "market.community_fee_per_mwh", "market.layout", "grids.*.policy",
    "grids.*.socialized_share", "grids.*.rating_percent", "losses.model", "collective.goal",
    *OPTIONS,
)  # fmt: skip
METHODS = {"central": "centrally", "admm": "by ADMM"}
ACTIONS = ("central", "admm", "batch", "stop", "stop-batch", "forget")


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
            "These four apply to ADMM. A fixed ρ, per MW² and hour, gives the papers' plain "
            "algorithm."
        ),
        html.Pre(id="status"),
    )
    report = html.Iframe(id="report", sandbox="allow-same-origin", title="Report")
    result = card(
        "Result",
        row(
            choice("Run", "run-choice", placeholder="No run has cleared yet"),
            button("Download results", "save-result"),
        ),
        dcc.Loading(report, color=widgets.COLOURS[0]),
        dcc.Download(id="result-file"),
    )
    convergence = card("Convergence", widgets.plot("convergence"))
    return html.Div([html.Div([starting, convergence], className="columns"), result])


def batch_layout() -> Any:
    scopes = [
        {"label": "The current case", "value": "current"},
        {"label": "All open cases", "value": "all"},
    ]
    methods = [{"label": "Centrally", "value": "central"}, {"label": "By ADMM", "value": "admm"}]
    starting = card(
        "Run a batch",
        row(
            choice("Cases", "batch-scope", scopes, "current"),
            choice("Method", "batch-method", methods, "central"),
            choice("Vary", "batch-key", VARIED, clearable=True, placeholder="Nothing"),
            entry("Over these values", "batch-values", hint="0, 1, 2"),
        ),
        row(
            button("Run batch", "batch", main=True),
            button("Stop", "stop-batch"),
            button("Forget all runs", "forget"),
        ),
        hint("ADMM takes its other options from the page Run."),
    )
    return html.Div([starting, card("All runs", html.Div(id="runs"))])


def _batch(
    space: Workspace, options: dict[str, Any], scope: str, key: str | None, values: str
) -> list[Run]:
    cases = list(space.cases.values()) if scope == "all" and space.cases else [space.case]
    how = METHODS[options["method"]]
    if not key:
        return [Run(f"{case.name}, {how}", case, options) for case in cases]
    chosen = [parsed(text) for text in (values or "").split(",") if text.strip()]
    if key not in VARIED or not chosen or (key in OPTIONS and options["method"] != "admm"):
        raise pg.InputError(
            "choose a key to vary and list its values, such as 0, 1, 2. ADMM's keys need ADMM."
        )
    section = key.partition(".")[0]
    needed = {"grids": "grids", "losses": "grids", "collective": "collective"}.get(section)
    if needed and (bare := [case for case in cases if not getattr(case.settings, needed)]):
        raise pg.InputError(f"'{bare[0].name}' has no {needed}, so vary another key.")
    return [
        Run(
            f"{case.name}, {how}, {key} = {value}",
            case if key in OPTIONS else case.with_settings({key: value}),
            options | ({key: value} if key in OPTIONS else {}),
        )
        for case in cases
        for value in chosen
    ]


def _status(run: Run | None) -> str:
    if run is None:
        return "Nothing has run yet."
    detail = f", round {len(run.rounds):,}" if run.rounds else ""
    if run.result is not None:
        detail += f", total cost {run.result.total_cost:,.2f} {money(run.case)}"
    return f"{run.label}: {run.status}{detail}.\n{run.reason}"


def _convergence(run: Run | None) -> dict[str, Any]:
    rounds = list(run.rounds) if run else []
    traces = []
    if rounds:
        # At most 1,000 rounds are sent to the browser, which redraws twice a second.
        numbers, primal, dual = zip(*rounds[:: len(rounds) // 1000 + 1], strict=True)
        traces = [
            {"x": numbers, "y": residuals, "name": name, "mode": "lines", "line": {"dash": dash}}
            for residuals, name, dash in (
                (primal, "Disagreement", "solid"),
                (dual, "Movement", "dash"),
            )
        ]
    empty = "Run by ADMM to see its rounds here"
    return widgets.chart(traces, axis("Round"), axis("MW", type="log"), empty)


def _runs_table(runs: list[Run]) -> Any:
    rows = []
    for run in reversed(runs):
        totals: tuple[Any, ...] = ("", "", "")
        if run.result is not None:
            totals = run.result.total_cost, money(run.case), run.result.losses_mw
        rows.append([run.label, run.status, *totals, run.reason])
    return widgets.table(["Run", "Status", "Total cost", "", "Losses, MW", "Reason"], rows)


def register(app: Dash, space: Workspace) -> None:
    @app.callback(
        [Input(key, "n_clicks") for key in ACTIONS],
        [State(f"batch-{key}", "value") for key in ("scope", "method", "key", "values")],
        [State(key, "value") for key in OPTIONS],
        prevent_initial_call=True,
    )
    def act(*given: Any) -> None:
        guarded(_act)(space, ctx.triggered_id, *given[len(ACTIONS) :])

    @app.callback(
        Output("status", "children"),
        Output("convergence", "figure"),
        Output("seen", "data"),
        Output("finished", "data"),
        Input("clock", "n_intervals"),
        State("seen", "data"),
        State("finished", "data"),
    )
    def watch(_: int, seen: Any, finished: Any) -> tuple[Any, ...]:
        latest = next((run for run in reversed(space.runs) if run.status != "waiting"), None)
        states = [run.status for run in space.runs]
        if (now := [states, len(latest.rounds) if latest else 0]) == seen:
            return (no_update,) * 4
        return (
            _status(latest),
            _convergence(latest),
            now,
            no_update if states == finished else states,
        )

    @app.callback(
        Output("runs", "children"),
        Output("run-choice", "options"),
        Output("run-choice", "value"),
        Input("finished", "data"),
    )
    def listed(_: Any) -> tuple[Any, ...]:
        shown = _runs_table(space.runs) if space.runs else hint("Nothing has run yet.")
        cleared = list(space.cleared)
        return shown, cleared, cleared[-1] if cleared else None

    @app.callback(
        Output("report", "srcDoc"),
        Output("report", "hidden"),
        Input("run-choice", "value"),
        Input("pages", "value"),
    )
    def report(label: str, page: str) -> tuple[Any, ...]:
        if page != "run":
            return no_update, no_update
        return (space.report(run), False) if (run := space.cleared.get(label)) else ("", True)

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

        return dcc.send_bytes(zipped(write), f"results_{file_name(run.label)}.zip")


def _act(
    space: Workspace, action: str, scope: str, method: str, key: Any, values: str, *typed: Any
) -> None:
    options = {
        name: value
        for name, text in zip(OPTIONS, typed, strict=True)
        if (value := parsed(text)) is not None
    }
    widgets.say("")
    if action.startswith("stop"):
        space.stop()
    elif action == "forget":
        space.forget()
    elif action == "batch":
        options["method"] = method if method in METHODS else "central"
        space.start(_batch(space, options, scope, key, values))
    else:
        space.start(_batch(space, options | {"method": action}, "current", None, ""))
