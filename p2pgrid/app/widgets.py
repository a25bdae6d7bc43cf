"""The parts that pages are made of. Text goes in as children, which Dash never reads as markup."""

from __future__ import annotations

import functools
import html as markup
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from dash import dcc, html, no_update, set_props

import p2pgrid as pg

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
MOST_ROWS = 200


def card(title: str, *children: Any) -> Any:
    return html.Section([html.H2(title), *children], className="card")


def row(*children: Any) -> Any:
    return html.Div(list(children), className="row")


def _labelled(label: str, key: str, control: Any) -> Any:
    return html.Div([html.Label(label, htmlFor=key), control], className="field")


def entry(label: str, key: str, value: Any = "", hint: str = "") -> Any:
    """Numbers are typed as text too, so that a slip gets an error instead of passing for empty."""
    return _labelled(label, key, dcc.Input(id=key, type="text", value=str(value), placeholder=hint))


def choice(
    label: str, key: str, options: Sequence[Any] = (), value: Any = None, **more: Any
) -> Any:
    control = dcc.Dropdown(
        list(options), value, id=key, clearable=more.pop("clearable", False), **more
    )
    return _labelled(label, key, control)


def button(label: str, key: str, *, main: bool = False) -> Any:
    return html.Button(label, id=key, className="main" * main)


def hint(text: str = "", **more: Any) -> Any:
    return html.P(text, className="hint", **more)


def cell(value: Any) -> str:
    """A value as it is typed."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.12g}"
    return "" if value is None or str(value) == "<NA>" else str(value)


def parsed(text: Any) -> Any:
    """A number if it is one, None if empty, and else the text, for p2pgrid to judge."""
    text = str(text or "").strip()
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text or None


def table(titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> Any:
    def one(value: Any, among_numbers: bool) -> Any:
        if not isinstance(value, int | float):
            return html.Td(cell(value), className="number" * among_numbers)
        digits = 2 if abs(value) >= 100 else 7 if 1e-7 <= abs(value) < 0.01 else 4
        text = (
            ""
            if math.isnan(value)
            else f"{value:,}"
            if isinstance(value, int)
            else f"{round(value, digits) + 0:,.{digits}f}"
        )
        return html.Td(text, className="number")

    rows = list(rows)
    is_number = [any(isinstance(own[k], int | float) for own in rows) for k in range(len(titles))]
    head = html.Tr(
        [html.Th(t, className="number" * flag) for t, flag in zip(titles, is_number, strict=True)]
    )
    body = [html.Tr(list(map(one, own, is_number))) for own in rows[:MOST_ROWS]]
    rest = [hint(f"and {len(rows) - MOST_ROWS:,} more")] * (len(rows) > MOST_ROWS)
    return html.Div([html.Table([html.Thead(head), html.Tbody(body)]), *rest], className="scroll")


def money(case: pg.Case) -> str:
    """The unit of costs and revenues: a total over time, and else a rate."""
    return case.settings.currency + "/h" * (case.settings.time is None)


def label(text: str) -> str:
    """Plotly reads some tags in labels."""
    return markup.escape(text, quote=False)


def chart(
    traces: list[dict[str, Any]], x: dict[str, Any], y: dict[str, Any], empty: str
) -> dict[str, Any]:
    layout: dict[str, Any] = {
        "xaxis": x | {"automargin": True, "visible": bool(traces)},
        "yaxis": y | {"automargin": True, "visible": bool(traces), "exponentformat": "power"},
        "colorway": COLOURS,
        "margin": {"l": 60, "r": 10, "t": 10, "b": 40},
        "legend": {"orientation": "h", "y": 1.02, "yanchor": "bottom"},
        "showlegend": True,
        "annotations": [{"text": empty, "showarrow": False, "font": {"color": "#666"}}]
        * (not traces),
    }
    return {"data": traces, "layout": layout}


def plot(key: str) -> Any:
    return dcc.Graph(id=key, config={"displayModeBar": False}, style={"height": "300px"})


def say(text: str, kind: str = "done") -> None:
    set_props("message", {"children": text, "className": kind * bool(text)})


def guarded(action: Callable[..., Any]) -> Callable[..., Any]:
    """Show a fault as the command line words it, and change nothing."""

    @functools.wraps(action)
    def call(*arguments: Any) -> Any:
        try:
            return action(*arguments)
        except pg.P2PGridError as error:
            say(f"error: {error}", "error")
            return no_update

    return call
