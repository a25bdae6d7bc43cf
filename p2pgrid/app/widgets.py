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
    label: str, key: str, options: Sequence[Any] = (), value: Any = None, **props: Any
) -> Any:
    props.setdefault("clearable", False)
    return _labelled(label, key, dcc.Dropdown(list(options), value, id=key, **props))


def button(label: str, key: str, *, main: bool = False) -> Any:
    return html.Button(label, id=key, className="main" if main else "")


def hint(text: str = "", **props: Any) -> Any:
    return html.P(text, className="hint", **props)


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


def _shown(value: Any) -> str:
    """A value as a table shows it: the smaller a number, the more decimals."""
    if isinstance(value, int):
        return f"{value:,}"
    if not isinstance(value, float) or math.isnan(value):
        return cell(value)
    digits = 7 if 1e-7 <= abs(value) < 0.01 else 4
    if abs(value) >= 100:
        digits = 2
    return f"{value:z,.{digits}f}"


def table(titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> Any:
    rows = list(rows)
    classes = [
        "number" if any(isinstance(values[k], int | float) for values in rows) else ""
        for k in range(len(titles))
    ]

    def line(tag: Any, values: Sequence[Any]) -> Any:
        return html.Tr([tag(_shown(value), className=classes[k]) for k, value in enumerate(values)])

    body = html.Tbody([line(html.Td, values) for values in rows[:MOST_ROWS]])
    parts = [html.Table([html.Thead(line(html.Th, titles)), body])]
    rest = [hint(f"and {len(rows) - MOST_ROWS:,} more")] if len(rows) > MOST_ROWS else []
    return html.Div(parts + rest, className="scroll")


def label(text: str) -> str:
    """Plotly reads some tags in labels."""
    return markup.escape(text, quote=False)


def axis(title: str, **settings: Any) -> dict[str, Any]:
    return {"title": {"text": title}, **settings}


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
    }
    if not traces:
        layout["annotations"] = [{"text": empty, "showarrow": False, "font": {"color": "#666"}}]
    return {"data": traces, "layout": layout}


def plot(key: str) -> Any:
    return dcc.Graph(id=key, config={"displayModeBar": False}, style={"height": "300px"})


def say(text: str, kind: str = "done") -> None:
    """Show a message above the page. An empty one clears it."""
    set_props("message", {"children": text, "className": kind if text else ""})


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
