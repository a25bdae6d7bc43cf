"""The page on which a market is edited: its graph, agents, assets, links and terms."""

from __future__ import annotations

import time
from typing import Any

import dash_cytoscape
from dash import Dash, Input, Output, State, ctx, html, no_update, set_props

import p2pgrid as pg
from p2pgrid.app import edits, graph
from p2pgrid.app.widgets import button, card, cell, choice, entry, guarded, hint, parsed, row, say
from p2pgrid.app.workspace import Workspace
from p2pgrid.choices import GOALS, GRID_MODELS, LAYOUTS, LOSS_MODELS, POLICIES

AGENT = {"agent": "Name", "community": "Its manager", "grid": "Grid", "bus": "Bus"}
ASSET = {
    "asset": "Name",
    "p_min_mw": "Least MW",
    "p_max_mw": "Most MW",
    "cost_per_mwh": "Cost per MWh",
    "cost_per_mw2h": "Cost per MW²h",
}
LINK = ("link-from", "link-to", "link-fee", "link-back")
TERMS = ("layout", "fee", "community-fee", "policy", "losses", "grid-model", "goal")
ACTIONS = [f"{verb}-{noun}" for noun in ("agent", "asset", "link") for verb in ("save", "remove")]
ACTIONS.append("save-terms")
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
    terms = card(
        "Terms",
        row(
            choice("Layout", "layout", LAYOUTS),
            entry("Peer fee per MWh", "fee"),
            entry("Community fee per MWh", "community-fee"),
            choice("Every grid's model", "grid-model", GRID_MODELS, placeholder="Each grid's own"),
        ),
        row(
            choice("Loss policy", "policy", POLICIES, placeholder="Each grid's own"),
            choice("Loss model", "losses", LOSS_MODELS),
            choice("Collective's goal", "goal", GOALS, placeholder="No collective"),
            button("Apply", "save-terms", main=True),
        ),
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
            "Its assets",
            row(choice(choose, "asset-choice", clearable=True)),
            row(*(entry(title, f"asset-{key}") for key, title in ASSET.items())),
            row(*_buttons("asset"), hint("Consumption is negative.")),
        ),
        card(
            "Link",
            row(choice("Between", "link-from"), choice("And", "link-to")),
            row(
                entry("The first's fee per MWh", "link-fee"),
                entry("The second's fee per MWh", "link-back"),
            ),
            row(*_buttons("link")),
        ),
    ]
    shown = card("Market graph", hint(id="graph-note"), drawing, hint(KEY))
    return html.Div([html.Div([shown, terms]), html.Div(forms)], className="columns")


def _edited(case: pg.Case, action: str, form: dict[str, Any]) -> pg.Case:
    agent, link = (form["agent-agent"] or "").strip(), [form[key] for key in LINK]
    if action == "save-agent":
        return edits.set_agent(
            case, {key: form[f"agent-{key}"] for key in AGENT} | {"agent": agent}
        )
    if action == "remove-agent":
        return edits.remove_agent(case, agent)
    if action == "save-asset":
        typed = {key: (form[f"asset-{key}"] or "").strip() for key in ASSET}
        return edits.set_asset(case, typed | {"agent": agent})
    if action == "remove-asset":
        return edits.remove_asset(case, form["asset-asset"])
    if action == "save-link":
        return edits.set_link(case, *link)
    if action == "remove-link":
        return edits.remove_link(case, *link[:2])
    settings = {
        "market.layout": form["layout"],
        "market.fee_per_mwh": parsed(form["fee"]) or 0,
        "market.community_fee_per_mwh": parsed(form["community-fee"]) or 0,
    }
    if case.settings.collective is not None:
        settings["collective.goal"] = form["goal"]
    model = None if form["grid-model"] == _grid_model(case) else form["grid-model"]
    if model is not None:
        settings["grids.*.model"] = model
    policy = form["policy"] and str(form["policy"])
    return case.with_settings(
        settings, policy=policy, losses=form["losses"], grid_model=model and str(model)
    )


def _grid_model(case: pg.Case) -> str | None:
    """The model that all grids name, if they do."""
    grids = [grid for _, grid in case.settings.grids]
    models = {grid.model for grid in grids}
    models |= {grid.distribution_model for grid in grids if grid.split_below_kv}
    return models.pop() if len(models) == 1 else None


def _terms(case: pg.Case) -> list[Any]:
    """The case's values for the fields in TERMS. Grids of different policies show none."""
    market, policies = case.settings.market, {grid.policy for _, grid in case.settings.grids}
    fees = map(cell, (market.fee_per_mwh, market.community_fee_per_mwh))
    policy = policies.pop() if len(policies) == 1 else None
    goal = case.settings.collective and case.settings.collective.goal
    return [market.layout, *fees, policy, case.settings.losses.model, _grid_model(case), goal]


def register(app: Dash, space: Workspace) -> None:
    fields = [*(f"agent-{key}" for key in AGENT), *(f"asset-{key}" for key in ASSET), *LINK, *TERMS]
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
        if verb == "save" and noun in ("agent", "asset"):  # so that the forms stay with it
            name = form[f"{noun}-{noun}"].strip()
            set_props(f"{noun}-choice", {"options": [name], "value": name})
        message = f"{verb.capitalize()}d the {noun}."
        if noun == "link" and space.case.settings.market.layout != before:
            message += " The layout is now custom."
        say(message)
        return time.time()

    @app.callback(
        [Output(key, "options") for key in ("agent-choice", *LINK[:2])],
        [Output(key, "value") for key in TERMS],
        Output("goal", "disabled"),
        Input("shown", "data"),
    )
    def lists(_: float) -> list[Any]:
        if not space.cases:
            return [[], [], [], None, "", "", None, None, None, None, True]
        names = graph.names(space.case)
        return [names, names, names, *_terms(space.case), not space.case.settings.collective]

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
        elements, note = list[dict[str, Any]](), "No case is open. Open one under Cases."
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
        Output("asset-choice", "options"),
        Output("asset-choice", "value"),
        Input("agent-choice", "value"),
        Input("shown", "data"),
        State("asset-choice", "value"),
    )
    def agent_form(name: str | None, _: float, asset: str | None) -> list[Any]:
        if not space.cases or name not in graph.names(space.case):
            return [*[""] * len(AGENT), [], None]
        agents, assets = space.case.agents, space.case.assets
        agent = next(iter(agents[agents.agent == name].to_dict("records")), {"agent": name})
        its_assets = assets.asset[assets.agent == name].tolist()
        asset = asset if asset in its_assets else next(iter(its_assets), None)
        return [*(cell(agent.get(key)) for key in AGENT), its_assets, asset]

    @app.callback(
        [Output(f"asset-{key}", "value") for key in ASSET], Input("asset-choice", "value")
    )
    def asset_form(name: str | None) -> list[str]:
        assets = space.case.assets.to_dict("records") if space.cases else []
        chosen: Any = next((asset for asset in assets if asset["asset"] == name), {})
        return [cell(chosen.get(key)) for key in ASSET]

    @app.callback(
        [Output(key, "value") for key in LINK[2:]],
        [Input(key, "value") for key in LINK[:2]],
        Input("shown", "data"),
    )
    def link_form(one: str | None, other: str | None, _: float) -> list[str]:
        if not space.cases or not one or not other:
            return ["", ""]
        fees = space.case.links.set_index(["agent", "partner"]).fee_per_mwh
        return [cell(fees.get(ends)) for ends in ((one, other), (other, one))]
