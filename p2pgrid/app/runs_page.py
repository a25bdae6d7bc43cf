"""The pages on which markets are run, singly or in a batch."""

from __future__ import annotations

from typing import Any

from dash import Dash, Input, Output, State, ctx, dcc, html, no_update

import p2pgrid as pg
from p2pgrid.app.cases_page import file_name
from p2pgrid.app.widgets import (
    COLOURS,
    button,
    card,
    chart,
    choice,
    entry,
    guarded,
    hint,
    money,
    parsed,
    plot,
    row,
    say,
    table,
)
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
    result = card(
        "Result",
        row(
            choice("Run", "run-choice", placeholder="No run has cleared yet"),
            button("Download results", "save-result"),
        ),
        dcc.Loading(
            html.Iframe(id="report", sandbox="allow-same-origin", title="Report"), color=COLOURS[0]
        ),
        dcc.Download(id="result-file"),
    )
    return html.Div(
        [
            html.Div([starting, card("Convergence", plot("convergence"))], className="columns"),
            result,
        ]
    )


def batch_layout() -> Any:
    scopes = [
        {"label": "The current case", "value": "current"},
        {"label": "All open cases", "value": "all"},
    ]
    methods = [
        {"label": words[0].upper() + words[1:], "value": key} for key, words in METHODS.items()
    ]
    return html.Div(
        [
            card(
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
            ),
            card("All runs", html.Div(id="runs")),
        ]
    )


def _batch(
    space: Workspace, options: dict[str, Any], scope: str, key: str | None, values: str
) -> list[Run]:
    cases, how = (
        list(space.cases.values()) if scope == "all" and space.cases else [space.case],
        METHODS[options["method"]],
    )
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
    detail = f", round {len(run.rounds):,}" * bool(run.rounds)
    if run.result is not None:
        detail += f", total cost {run.result.total_cost:,.2f} {money(run.case)}"
    return f"{run.label}: {run.status}{detail}.\n{run.reason}"


def _convergence(run: Run | None) -> dict[str, Any]:
    rounds = list(run.rounds) if run else []
    rounds = rounds[:: len(rounds) // 1000 + 1]
    traces = [
        {
            "x": [own[0] for own in rounds],
            "y": [own[k] for own in rounds],
            "name": name,
            "mode": "lines",
            "line": {"dash": dash},
        }
        for k, name, dash in ((1, "Disagreement", "solid"), (2, "Movement", "dash"))
        if rounds
    ]
    return chart(
        traces,
        {"title": {"text": "Round"}},
        {"title": {"text": "MW"}, "type": "log"},
        "Run by ADMM to see its rounds here",
    )


def register(app: Dash, space: Workspace) -> None:
    @app.callback(
        [
            Input(key, "n_clicks")
            for key in ("central", "admm", "batch", "stop", "stop-batch", "forget")
        ],
        [State(f"batch-{key}", "value") for key in ("scope", "method", "key", "values")],
        [State(key, "value") for key in OPTIONS],
        prevent_initial_call=True,
    )
    def act(*given: Any) -> None:
        guarded(_act)(space, ctx.triggered_id, *given[6:])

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
        run = next((own for own in reversed(space.runs) if own.status != "waiting"), None)
        states = [own.status for own in space.runs]
        if (now := [states, len(run.rounds) if run else 0]) == seen:
            return (no_update,) * 4
        return _status(run), _convergence(run), now, no_update if states == finished else states

    @app.callback(
        Output("runs", "children"),
        Output("run-choice", "options"),
        Output("run-choice", "value"),
        Input("finished", "data"),
    )
    def listed(_: Any) -> tuple[Any, ...]:
        rows = [
            [
                run.label,
                run.status,
                *(
                    (run.result.total_cost, money(run.case), run.result.losses_mw)
                    if run.result
                    else ("", "", "")
                ),
                run.reason,
            ]
            for run in reversed(space.runs)
        ]
        cleared = [run.label for run in space.runs if run.result is not None]
        shown = (
            table(["Run", "Status", "Total cost", "", "Losses, MW", "Reason"], rows)
            if rows
            else hint("Nothing has run yet.")
        )
        return shown, cleared, cleared[-1] if cleared else None

    def chosen(label: str | None) -> Run | None:
        return next((run for run in space.runs if run.label == label and run.result), None)

    @app.callback(
        Output("report", "srcDoc"),
        Output("report", "hidden"),
        Input("run-choice", "value"),
        Input("pages", "value"),
    )
    def report(label: str | None, page: str) -> tuple[Any, ...]:
        if page != "run":
            return no_update, no_update
        return (space.report(run), False) if (run := chosen(label)) else ("", True)

    @app.callback(
        Output("result-file", "data"),
        Input("save-result", "n_clicks"),
        State("run-choice", "value"),
        prevent_initial_call=True,
    )
    @guarded
    def download(_: int, label: str | None) -> Any:
        if (run := chosen(label)) is None:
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
    say("")
    if action.startswith("stop"):
        space.stop()
    elif action == "forget":
        space.forget()
    elif action == "batch":
        space.start(
            _batch(
                space,
                options | {"method": method if method in METHODS else "central"},
                scope,
                key,
                values,
            )
        )
    else:
        space.start(_batch(space, options | {"method": action}, "current", None, ""))
