"""The page on which a market is edited: its agents, their equipment and their links."""

from __future__ import annotations

import time
from typing import Any

import dash_cytoscape
from dash import Dash, Input, Output, State, ctx, html, no_update, set_props

import p2pgrid as pg
from p2pgrid.app import edits, equipment, graph
from p2pgrid.app.forms import Form
from p2pgrid.app.widgets import button, card, cell, choice, entry, guarded, hint, parsed, row, say
from p2pgrid.app.workspace import Workspace
from p2pgrid.results.units import Units

AGENT = {"agent": "Name", "community": "Its manager", "grid": "Grid", "bus": "Bus"}
LINK = ("link-from", "link-to", "link-fee", "link-back")
ACTIONS = [f"{verb}-{noun}" for noun in ("agent", "link") for verb in ("save", "remove")]
KEY = "▲ produces   ● consumes   ◆ does both   ■ manager   ┄ link with a fee"
# Cytoscape's own `responsive` divides by the frame's size, which is zero on a hidden page.
FOLLOW_FRAME = """() => {
    const graph = document.getElementById("graph")._cyreg.cy;
    graph.follows ??= graph.on("resize", () => graph.width() && graph.fit(40));
    graph.resize();
}"""


def _buttons(noun: str) -> list[Any]:
    return [button(f"Save {noun}", f"save-{noun}", main=True), button("Remove", f"remove-{noun}")]


def layout() -> Any:
    drawing = dash_cytoscape.Cytoscape(
        id="graph",
        layout={"name": "preset", "padding": 40},
        stylesheet=graph.STYLESHEET,
        elements=[],
        style={"height": "430px", "width": "100%"},
        maxZoom=1.6,
    )
    choose = "Choose one, or type a new name below"
    forms = [
        card(
            "Agent or manager",
            row(choice(choose, "agent-choice", clearable=True)),
            row(*(entry(title, f"agent-{key}") for key, title in AGENT.items())),
            row(*_buttons("agent")),
        ),
        card(
            "Its equipment",
            row(
                choice(
                    "Choose some, or add a new piece",
                    "equipment-choice",
                    placeholder="Choose an agent first",
                )
            ),
            html.Div(id="equipment-form", className="form"),
            row(*_buttons("equipment"), hint(id="equipment-hint")),
        ),
        card(
            "Link",
            row(choice("Between", "link-from"), choice("And", "link-to")),
            row(
                entry("The first's fee", "link-fee"),
                entry("The second's fee", "link-back"),
            ),
            row(*_buttons("link"), hint(id="link-unit")),
        ),
    ]
    frame = html.Iframe(id="case-map", sandbox="allow-scripts", title="The grid")
    grid = html.Div(
        card("The grid", frame, hint("Click a dot to edit who is there.")), id="grid-card"
    )
    links = card("Who may trade", hint(id="graph-note"), drawing, hint(KEY))
    return html.Div([html.Div([grid, links]), html.Div(forms)], className="columns")


def _edited(case: pg.Case, action: str, form: dict[str, Any]) -> pg.Case:
    agent = (form["agent-agent"] or "").strip()
    link = [form[key] for key in LINK]
    if action == "save-agent":
        typed = {key: form[f"agent-{key}"] for key in AGENT}
        return edits.set_agent(case, typed | {"agent": agent})
    if action == "remove-agent":
        return edits.remove_agent(case, agent)
    if action == "save-link":
        factor = 1 / Units.of(case).price_factor
        fees = [Form("link", [], case).scaled(parsed(text), factor) for text in link[2:]]
        return edits.set_link(case, link[0], link[1], fees[0], fees[1])
    return edits.remove_link(case, *link[:2])


def register(app: Dash, space: Workspace) -> None:
    fields = [*(f"agent-{key}" for key in AGENT), *LINK]
    app.clientside_callback(FOLLOW_FRAME, Input("graph", "layout"), prevent_initial_call=True)

    @app.callback(
        Output("edited", "data", allow_duplicate=True),
        [Input(key, "n_clicks") for key in ACTIONS],
        [State(key, "value") for key in fields],
        prevent_initial_call=True,
    )
    @guarded
    def edit(*given: Any) -> float:
        before = space.case.settings.market.layout
        form = dict(zip(fields, given[len(ACTIONS) :], strict=True))
        space.replace(_edited(space.case, ctx.triggered_id, form))
        verb, noun = ctx.triggered_id.split("-")
        if ctx.triggered_id == "save-agent":  # so that the forms stay with it
            name = form["agent-agent"].strip()
            set_props("agent-choice", {"options": [name], "value": name})
        message = f"{verb.capitalize()}d the {noun}."
        if noun == "link" and space.case.settings.market.layout != before:
            message += " The layout is now custom."
        say(message)
        return time.time()

    @app.callback(
        [Output(key, "options") for key in ("agent-choice", *LINK[:2])],
        Input("shown", "data"),
    )
    def lists(_: float) -> list[Any]:
        return [graph.names(space.case) if space.cases else []] * 3

    @app.callback(
        Output("case-map", "src"),
        Output("grid-card", "hidden"),
        Input("shown", "data"),
        Input("pages", "value"),
        State("case-map", "src"),
    )
    def draw_grid(_: float, page: str, before: str | None) -> tuple[Any, bool]:
        if not space.cases or not space.case.settings.grids:
            return no_update, True
        # The address changes with all that the map shows, so that only then it loads again.
        shown = space.current, space.case.settings, space.case.agents.to_csv(), *space.case.kinds
        address = f"maps/case?{hash(shown)}"
        return no_update if page != "market" or address == before else address, False

    @app.callback(
        Output("graph", "elements"),
        Output("graph", "layout"),
        Output("graph-note", "children"),
        Input("shown", "data"),
        Input("agent-choice", "value"),
        Input("pages", "value"),
    )
    def draw(_: float, focus: str | None, page: str) -> tuple[Any, ...]:
        if page != "market":
            return no_update, no_update, no_update
        elements = list[dict[str, Any]]()
        note = "No case is open. Open one under Cases."
        if space.cases:
            elements, note = graph.elements(space.case, focus)
        places = {node["data"]["id"]: node["position"] for node in elements if "position" in node}
        # A layout that differs from the last is run again, and the graph fitted to its frame.
        fitted = {"name": "preset", "padding": 40, "positions": places, "time": time.time()}
        is_refocus = list(ctx.triggered_prop_ids) == ["agent-choice.value"]
        note = note or "Click an agent or a link to edit it. Scroll to zoom."
        return elements, no_update if is_refocus else fitted, note

    @app.callback(
        Output("agent-choice", "value"), Input("graph", "tapNodeData"), prevent_initial_call=True
    )
    def pick_agent(node: dict[str, Any]) -> str:
        return node["name"]

    @app.callback(
        [Output(key, "value") for key in LINK[:2]],
        Input("graph", "tapEdgeData"),
        prevent_initial_call=True,
    )
    def pick_link(edge: dict[str, Any]) -> list[str]:
        return edge["ends"]

    @app.callback(
        [Output(f"agent-{key}", "value") for key in AGENT],
        Input("agent-choice", "value"),
        Input("shown", "data"),
    )
    def agent_form(name: str | None, _: float) -> list[Any]:
        if not space.cases or name not in graph.names(space.case):
            return [""] * len(AGENT)
        agents = space.case.agents
        agent = next(iter(agents[agents.agent == name].to_dict("records")), {"agent": name})
        return [cell(agent.get(key)) for key in AGENT]

    @app.callback(
        Output("equipment-choice", "options"),
        Output("equipment-choice", "value"),
        Output("equipment-form", "children"),
        Output("equipment-hint", "children"),
        Input("agent-choice", "value"),
        Input("equipment-choice", "value"),
        Input("shown", "data"),
    )
    def equipment_form(agent: str | None, chosen: str | None, _: float) -> tuple[Any, ...]:
        if not space.cases or agent not in graph.names(space.case):
            return [], None, None, ""
        names = equipment.options(space.case, str(agent))
        if chosen not in names or "agent-choice.value" in ctx.triggered_prop_ids:
            chosen = next(iter(names))
        options = [{"label": name, "value": value} for value, name in names.items()]
        _noun, advice = equipment.TABLES[chosen.split()[0]]
        return options, chosen, equipment.form(space.case, chosen).drawn(), advice

    @app.callback(
        Output("edited", "data", allow_duplicate=True),
        [Input(f"{verb}-equipment", "n_clicks") for verb in ("save", "remove")],
        [State(f"{noun}-choice", "value") for noun in ("agent", "equipment")],
        *Form.state(equipment.FORM),
        prevent_initial_call=True,
    )
    @guarded
    def edit_equipment(_save: int, _remove: int, agent: str, chosen: str, *typed: Any) -> float:
        if ctx.triggered_id == "remove-equipment":
            space.replace(equipment.removed(space.case, chosen))
            say("Removed the equipment.")
        else:
            changes = equipment.form(space.case, chosen).changes(*typed)
            case, chosen = equipment.saved(space.case, agent, chosen, changes)
            space.replace(case)
            set_props("equipment-choice", {"options": [chosen], "value": chosen})
            say("Saved the equipment.")
        return time.time()

    @app.callback(
        [Output(key, "value") for key in LINK[2:]],
        [Input(key, "value") for key in LINK[:2]],
        Input("shown", "data"),
    )
    def link_form(one: str | None, other: str | None, _: float) -> list[str]:
        if not space.cases or not one or not other:
            return ["", ""]
        fees = space.case.links.set_index(["agent", "partner"]).fee_per_mwh
        factor = Units.of(space.case).price_factor
        scaled = Form("link", [], space.case).scaled
        return [cell(scaled(fees.get(ends), factor)) for ends in ((one, other), (other, one))]

    @app.callback(Output("link-unit", "children"), Input("shown", "data"))
    def link_unit(_: float) -> str:
        return f"Fees are in {Units.of(space.case).per_energy}." if space.cases else ""
