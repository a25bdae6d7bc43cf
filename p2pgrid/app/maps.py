"""Where the pages' frames load their maps, which are too large to send in a callback."""

from __future__ import annotations

from dash import Dash
from flask import Response, request

import p2pgrid as pg
from p2pgrid.app.workspace import Workspace
from p2pgrid.report.explore import of_case


def address(space: Workspace, label: str, against: str | None = None) -> str:
    """Runs go by their positions. The time tells a run from an earlier one in its place."""
    positions = {run.label: position for position, run in enumerate(space.runs)}
    other = "" if against is None else f"&against={positions[against]}"
    return f"maps/run/{positions[label]}?{space.runs[positions[label]].started}{other}"


def register(app: Dash, space: Workspace) -> None:
    def result(position: int) -> pg.Result:
        if not 0 <= position < len(space.runs) or (cleared := space.runs[position].result) is None:
            raise pg.InputError("this run is no longer kept.")
        return cleared

    def refusal(error: pg.InputError) -> Response:
        return Response(f"There is no map, as {error}", mimetype="text/plain")

    @app.server.get("/maps/case")
    def case_map() -> str | Response:
        try:
            return of_case(space.case)
        except pg.InputError as error:
            return refusal(error)

    @app.server.get("/maps/run/<int:position>")
    def run_map(position: int) -> str | Response:
        other = request.args.get("against", type=int)
        try:
            return result(position).explore(against=None if other is None else result(other))
        except pg.InputError as error:
            return refusal(error)
