"""The page on which cases are run over the values of a setting."""

from __future__ import annotations

from typing import Any

from dash import Dash, Input, Output, State, ctx, html

import p2pgrid as pg
from p2pgrid.app.forms import Form
from p2pgrid.app.labels import CHOICES
from p2pgrid.app.runs import Run
from p2pgrid.app.runs_page import METHODS, OPTIONS, typed_options
from p2pgrid.app.widgets import button, card, choice, entry, guarded, hint, parsed, row, say, table
from p2pgrid.app.workspace import Workspace
from p2pgrid.results.units import Units

# By key: its name, and an example if it takes numbers. A browser chooses among these, and so can
# name no setting that holds a path.
VARIED = {
    "grids.*.policy": ("Loss policy", ""),
    "grids.*.socialized_share": ("Share of losses that all bear equally", "0, 0.5, 1"),
    "grids.*.rating_percent": ("Lines' ratings, %", "80, 100, 120"),
    "losses.model": ("Loss model", ""),
    "market.layout": ("Who may trade", ""),
    "market.fee_per_mwh": ("Peer fee per MWh", "0, 5, 10"),
    "market.community_fee_per_mwh": ("Community fee per MWh", "0, 5, 10"),
    "supplier.import_price_per_kwh": ("Import price per kWh", "0.25, 0.3, 0.35"),
    "supplier.export_price_per_kwh": ("Export price per kWh", "0, 0.04, 0.08"),
    "charges.rate_per_mwh": ("Network charge on trades per MWh", "0, 10, 20"),
    "charges.rule": ("Rule of the network charge", ""),
    "collective.goal": ("Collective's goal", ""),
    "rho": ("ADMM's fixed penalty ρ", "0.1, 1, 10"),
    "tolerance": ("ADMM's tolerance", "0.001, 0.00001"),
    "dual_tolerance": ("ADMM's dual tolerance", "0.001, 0.00001"),
    "max_rounds": ("ADMM's round limit", "100, 1000"),
}
# By the first part of a key: the section of the settings without which it has no effect.
NEEDS = {"grids": "grids", "losses": "grids", "collective": "collective", "supplier": "supplier"}
ACTIONS = ("batch", "stop-batch", "forget")
FIELDS = ("scope", "method", "key", "values", "choices")


def _options(names: dict[str, str]) -> list[dict[str, str]]:
    return [{"label": name, "value": value} for value, name in names.items()]


def _as_shown(key: str, case: pg.Case | None) -> tuple[str, str, float]:
    """A key's name and example in the case's units, and the factor from those to the key's."""
    name, example = VARIED.get(key, ("", ""))
    if case is None or not key.endswith("_per_mwh") or not Units.of(case).is_household:
        return name, example, 1
    per_kwh = ", ".join(f"{float(number) / 1000:g}" for number in example.split(","))
    return name.replace("per MWh", "per kWh"), per_kwh, 1000


def _choices(key: str | None) -> dict[str, str]:
    return CHOICES.get(str(key).replace(".*", ""), {})


def layout() -> Any:
    scopes = _options({"current": "The current case", "all": "All open cases"})
    methods = _options({"central": "Centrally", "admm": "By ADMM"})
    keys = _options({key: name for key, (name, _) in VARIED.items()})
    starting = card(
        "Run a batch",
        row(
            choice("Cases", "batch-scope", scopes, "current"),
            choice("Method", "batch-method", methods, "central"),
            choice("Vary", "batch-key", keys, clearable=True, placeholder="Nothing"),
        ),
        html.Div(row(entry("Over these numbers", "batch-values")), id="batch-typed"),
        html.Div(row(choice("Over these", "batch-choices", multi=True)), id="batch-chosen"),
        row(
            button("Run batch", "batch", main=True),
            button("Stop", "stop-batch"),
            button("Forget all runs", "forget"),
        ),
        hint("ADMM takes its other options from the page Run."),
        html.Pre(id="batch-status"),
    )
    return html.Div([starting, card("All runs", html.Div(id="runs"))])


def batch(
    cases: list[pg.Case],
    options: dict[str, Any],
    key: str | None,
    values: list[Any],
    current: pg.Case,
) -> list[Run]:
    """The `values` are in the units of the `current` case, which the page shows."""
    how = METHODS[options["method"]]
    if not key:
        return [Run(f"{case.name}, {how}", case, options) for case in cases]
    if key not in VARIED or not values:
        raise pg.InputError("choose what to vary, and give its values.")
    if key in OPTIONS and options["method"] != "admm":
        raise pg.InputError(f"{VARIED[key][0]} has no effect on a central run. Choose ADMM.")
    needed = "charges" if key == "charges.rule" else NEEDS.get(key.partition(".")[0])
    if needed and (bare := [case for case in cases if not getattr(case.settings, needed)]):
        raise pg.InputError(f"'{bare[0].name}' has no {needed}, so vary something else.")
    name, _, factor = _as_shown(key, current)
    scaled = Form("batch", [], current).scaled
    return [
        Run(
            f"{case.name}, {how}; {name}: {value}",
            case if key in OPTIONS else case.with_settings({key: scaled(value, factor)}),
            options | ({key: value} if key in OPTIONS else {}),
        )
        for case in cases
        for value in values
    ]


def _runs_table(runs: list[Run]) -> Any:
    rows = []
    for run in reversed(runs):
        totals = ["", ""]
        units = Units.of(run.case)
        if run.result is not None:
            cost = f"{run.result.total_cost:,.2f} {units.money}"
            totals = [cost, units.quantity(run.result.losses_mw)]
        rows.append([run.label, run.status, *totals, run.reason])
    return table(["Run", "Status", "Total cost", "Losses", "Reason"], rows)


def register(app: Dash, space: Workspace) -> None:
    @app.callback(Output("batch-key", "options"), Input("shown", "data"))
    def keys(_: float) -> list[dict[str, str]]:
        case = space.case if space.cases else None
        return _options({key: _as_shown(key, case)[0] for key in VARIED})

    @app.callback(
        Output("batch-typed", "hidden"),
        Output("batch-chosen", "hidden"),
        Output("batch-values", "placeholder"),
        Output("batch-choices", "options"),
        Output("batch-choices", "value"),
        Input("batch-key", "value"),
    )
    def ask(key: str | None) -> tuple[Any, ...]:
        names = _choices(key)
        _, example, _ = _as_shown(str(key), space.case if space.cases else None)
        return not example, not names, f"Such as {example}", _options(names), list(names)

    @app.callback(
        [Input(key, "n_clicks") for key in ACTIONS],
        [State(f"batch-{key}", "value") for key in FIELDS],
        [State(key, "value") for key in OPTIONS],
        prevent_initial_call=True,
    )
    def act(*given: Any) -> None:
        say("")
        guarded(_act)(space, ctx.triggered_id, *given[len(ACTIONS) :])

    @app.callback(Output("runs", "children"), Input("finished", "data"))
    def listed(_: Any) -> Any:
        return _runs_table(space.runs) if space.runs else hint("Nothing has run yet.")


def _act(
    space: Workspace,
    action: str,
    scope: str,
    method: str,
    key: Any,
    text: str,
    chosen: Any,
    *typed: Any,
) -> None:
    if action == "stop-batch":
        space.stop()
    elif action == "forget":
        space.forget()
    else:
        cases = list(space.cases.values()) if scope == "all" and space.cases else [space.case]
        options = typed_options(typed) | {"method": method if method in METHODS else "central"}
        numbers = [parsed(part) for part in (text or "").split(",") if part.strip()]
        values = list(chosen or ()) if _choices(key) else numbers
        space.start(batch(cases, options, key, values, space.case))
