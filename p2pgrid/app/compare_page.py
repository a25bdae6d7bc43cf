"""The page on which runs stand side by side."""

from __future__ import annotations

from typing import Any

import pandas as pd
from dash import Dash, Input, Output, State, html

import p2pgrid as pg
from p2pgrid.app.widgets import axis, card, chart, choice, hint, label, money, plot, row, table
from p2pgrid.app.workspace import Workspace

MEASURES = {
    "price_per_mwh": "Price per MWh",
    "p_mw": "Power, MW",
    "revenue": "Revenue",
    "allocated_loss_mw": "Allocated loss, MW",
    "borne_loss_mw": "Borne loss, MW",
}
# Up to so many agents get bars, and so many runs are chosen at first.
FEW_AGENTS, FIRST_RUNS = 30, 4
NOTHING = "Run a case, then choose its runs here"


def layout() -> Any:
    measures = [{"label": title, "value": key} for key, title in MEASURES.items()]
    runs = choice("Runs", "compared", multi=True, placeholder="No run has cleared yet")
    agents = card(
        "Agent by agent",
        row(choice("Show", "measure", measures, "price_per_mwh")),
        hint("Over several periods, revenue is the total, and the others are means."),
        plot("by-agent"),
        html.Div(id="agents"),
    )
    return html.Div([card("Runs side by side", row(runs), html.Div(id="totals")), agents])


def _totals(result: pg.Result) -> dict[str, Any]:
    summary, prices = result.summary, result.agents.price_per_mwh
    return {
        "Money in": money(result.case),
        "Total cost": result.total_cost,
        "Losses, MW": result.losses_mw,
        "Lowest price per MWh": prices.min(),
        "Highest price per MWh": prices.max(),
        "Fees": result.agents.fees.sum(),
        "Operators' surplus": float(result.operators.surplus.sum()),
        "Rounds": summary.get("iterations", ""),
        "Messages": summary.get("messages", ""),
        "Seconds": result.seconds,
    }


def _by_agent(result: pg.Result, measure: str) -> pd.Series:
    """Over time, revenue is summed, and the others are means by the periods' lengths."""
    rows, weight = result.agents, 1.0
    if "period" in rows and measure != "revenue":
        hours = result.periods.hours
        weight = (hours / hours.sum()).repeat(len(rows) // len(hours)).to_numpy()
    return (rows[measure] * weight).groupby(rows.agent, sort=False).sum()


def register(app: Dash, space: Workspace) -> None:
    @app.callback(
        Output("compared", "options"),
        Output("compared", "value"),
        Input("finished", "data"),
        State("compared", "options"),
        State("compared", "value"),
    )
    def choices(
        _: Any, before: list[str] | None, chosen: list[str] | None
    ) -> tuple[list[str], list[str]]:
        cleared = list(space.cleared)
        # A run that has just cleared joins the chosen ones, and may push the oldest out.
        kept = [name for name in cleared if name in (chosen or ()) or name not in (before or ())]
        return cleared, kept[-max(FIRST_RUNS, len(chosen or ())) :]

    @app.callback(
        Output("totals", "children"),
        Output("by-agent", "figure"),
        Output("agents", "children"),
        Input("compared", "value"),
        Input("measure", "value"),
    )
    def compare(chosen: list[str] | None, measure: str) -> tuple[Any, ...]:
        chosen = chosen or []
        results: dict[str, Any] = {
            name: run.result for name, run in space.cleared.items() if name in chosen
        }
        if not results or measure not in MEASURES:
            return hint(f"{NOTHING}."), chart([], {}, {}, NOTHING), None
        totals = [_totals(result) for result in results.values()]
        agents = pd.concat({name: _by_agent(results[name], measure) for name in results}, axis=1)
        is_few, names = len(agents) <= FEW_AGENTS, [label(name) for name in agents.index]
        look = {"type": "bar"} if is_few else {"mode": "markers", "marker": {"size": 5}}
        traces = [
            {"x": names, "y": agents[run].tolist(), "name": label(run), **look} for run in agents
        ]
        x = {"type": "category", "showticklabels": is_few, "showgrid": False}
        return (
            table(["", *results], ([key, *(run[key] for run in totals)] for key in totals[0])),
            chart(traces, axis("Agents", **x), axis(MEASURES[measure]), NOTHING),
            table(["Agent", *results], agents.itertuples()),
        )
