"""The page on which runs are held against each other."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd
from dash import Dash, Input, Output, State, html, no_update

import p2pgrid as pg
from p2pgrid.app import maps
from p2pgrid.app.widgets import axis, card, chart, choice, hint, label, plot, row, table
from p2pgrid.app.workspace import Workspace
from p2pgrid.results.units import Units

MEASURES = {
    "revenue": "Revenue",
    "price_per_mwh": "Price",
    "p_mw": "Net output",
    "borne_loss_mw": "Borne loss",
    "allocated_loss_mw": "Allocated loss",
}
# Up to so many agents get bars, and so many runs are chosen at first.
FEW_AGENTS = 45
FIRST_RUNS = 4
NOTHING = "Run a case, then choose its runs here"


def layout() -> Any:
    measures = [{"label": title, "value": key} for key, title in MEASURES.items()]
    runs = choice("Runs", "compared", multi=True, placeholder="No run has cleared yet")
    base = choice("Measured against", "baseline", placeholder="No run is chosen")
    agents = card(
        "Who gains and who pays",
        row(choice("Show", "measure", measures, "revenue")),
        hint(id="difference-note"),
        plot("by-agent"),
        html.Div(id="agents"),
    )
    frame = html.Iframe(id="difference-map", sandbox="allow-scripts", title="Map of differences")
    shown = html.Div(card("On the map: the last run less the baseline", frame), id="map-card")
    return html.Div(
        [card("Runs side by side", row(runs, base), html.Div(id="totals")), agents, shown]
    )


def _totals(result: pg.Result, units: Units) -> dict[str, float]:
    """All runs are shown in the baseline's `units`."""
    agents = result.agents
    money = Units.of(result.case).money
    prices = units.price_factor * agents.price_per_mwh[agents.kind != "manager"]
    totals = {f"Total cost, {money}": result.total_cost}
    if result.bills is not None:
        totals[f"All bills, {money}"] = result.bills.bill.sum()
        totals[f"Saving on retail, {money}"] = result.bills.saving_on_retail.sum()
    lost, unit = (result.losses_mwh, "h") if Units.of(result.case).hours else (result.losses_mw, "")
    return totals | {
        f"Losses, {units.watts}{unit}": units.per_mw * lost,
        f"Lowest price, {units.per_energy}": prices.min(),
        f"Highest price, {units.per_energy}": prices.max(),
        f"Fees, {money}": agents.fees.sum(),
        f"Operators' surplus, {money}": result.operators.surplus.sum(),
        "Rounds of negotiation": result.summary.get("iterations", math.nan),
    }


def differences(table: pd.DataFrame, base: str) -> pd.DataFrame:
    """Each other column less the baseline's, without what is only a solver's rounding."""
    change = table.drop(columns=base).sub(table[base], axis=0)
    return change.mask(change.abs().le(1e-7 * table[base].abs() + 1e-9, axis=0), 0.0)


def _with_differences(figures: pd.DataFrame, base: str, first: str) -> Any:
    change = differences(figures, base)
    titles = [first, f"{base} (baseline)", *(f"{name}: difference" for name in change)]
    return table(titles, pd.concat([figures[base], change], axis=1).itertuples())


def _by_agent(result: pg.Result, measure: str) -> pd.Series:
    """Over time, revenue is summed, and the others are means by the periods' lengths."""
    rows = result.agents
    weight = 1.0
    if "period" in rows and measure != "revenue":
        hours = result.periods.hours
        weight = (hours / hours.sum()).repeat(len(rows) // len(hours)).to_numpy()
    return (rows[measure] * weight).groupby(rows.agent, sort=False).sum()


def _agents(results: dict[str, pg.Result], base: str, measure: str) -> tuple[pd.DataFrame, str]:
    """Agents × runs, and the unit."""
    units = Units.of(results[base].case)
    agents = pd.concat({name: _by_agent(each, measure) for name, each in results.items()}, axis=1)
    if measure == "revenue":
        return agents, units.money
    if measure == "price_per_mwh":
        return units.price_factor * agents, units.per_energy
    return units.quantities(agents)


def _chart(agents: pd.DataFrame, base: str, title: str) -> tuple[dict[str, Any], str]:
    """The differences from the baseline, and a word on them. A single run shows its own figures."""
    change = differences(agents, base)
    note = "Each agent's difference from the baseline."
    if change.columns.empty:
        change = agents
        note = "Choose another run too, to see the differences."
    elif not change.fillna(0).to_numpy().any():
        return chart([], {}, {}, "No agent's figure differs from the baseline's"), ""
    else:
        title = f"Difference: {title[0].lower()}{title[1:]}"
    is_few = len(change) <= FEW_AGENTS
    if not is_few:
        change = change.sort_values(change.columns[-1])
    look = {"type": "bar"} if is_few else {"mode": "markers", "marker": {"size": 5}}
    names = [label(name) for name in change.index]
    traces = [{"x": names, "y": change[run].tolist(), "name": label(run), **look} for run in change]
    x = {"type": "category", "showticklabels": is_few, "showgrid": False}
    return chart(
        traces, axis("" if is_few else "Agents, in order", **x), axis(label(title)), ""
    ), note


def alike(space: Workspace, names: list[str]) -> list[str]:
    """Those of some runs that are of the same case as the last."""
    cases = [space.cleared[name].case.name for name in names]
    return [name for name, case in zip(names, cases, strict=True) if case == cases[-1]]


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
        # A run that has just cleared joins the chosen ones, and pushes out those of other cases.
        kept = [name for name in cleared if name in (chosen or ()) or name not in (before or ())]
        if set(cleared) - set(before or ()):
            kept = alike(space, kept)[-max(FIRST_RUNS, len(chosen or ())) :]
        return cleared, kept

    @app.callback(
        Output("baseline", "options"),
        Output("baseline", "value"),
        Output("totals", "children"),
        Output("by-agent", "figure"),
        Output("difference-note", "children"),
        Output("agents", "children"),
        Output("difference-map", "src"),
        Output("map-card", "hidden"),
        Input("compared", "value"),
        Input("baseline", "value"),
        Input("measure", "value"),
        Input("pages", "value"),
        State("difference-map", "src"),
    )
    def compare(chosen: Any, base: str, measure: str, page: str, before: str) -> tuple[Any, ...]:
        if page != "compare":
            return (no_update,) * 8
        runs = {name: run for name, run in space.cleared.items() if name in (chosen or ())}
        results: dict[str, Any] = {name: run.result for name, run in runs.items()}
        if not results or measure not in MEASURES:
            return (
                [],
                None,
                hint(f"{NOTHING}."),
                chart([], {}, {}, NOTHING),
                "",
                None,
                no_update,
                True,
            )
        base = base if base in results else next(iter(results))
        units = Units.of(runs[base].case)
        others = [name for name in results if name != base]
        totals = pd.DataFrame({name: _totals(each, units) for name, each in results.items()})
        agents, unit = _agents(results, base, measure)
        title = f"{MEASURES[measure]}, {unit}"
        address = maps.address(space, others[-1], base) if others else before
        return (
            list(results),
            base,
            _with_differences(totals.dropna(how="all").astype(float), base, ""),
            *_chart(agents, base, title),
            _with_differences(agents, base, title),
            no_update if address == before else address,
            not others,
        )
