"""Putting the pages together, and serving them."""

from __future__ import annotations

import logging
import socket
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from dash import Dash, Input, Output, dcc, html
from flask import abort, request
from werkzeug.serving import make_server

import p2pgrid as pg
from p2pgrid.app import (
    batch_page,
    cases_page,
    compare_page,
    maps,
    market_page,
    profiles_page,
    runs_page,
    settings_page,
)
from p2pgrid.app.widgets import choice, say
from p2pgrid.app.workspace import Workspace

LOOPBACK = ("127.0.0.1", "localhost", "::1")
MOST_UPLOAD_BYTES = 200_000_000
PAGES = {
    "cases": ("Cases", cases_page.layout),
    "market": ("Market", market_page.layout),
    "profiles": ("Profiles", profiles_page.layout),
    "settings": ("Settings", settings_page.layout),
    "run": ("Run", runs_page.layout),
    "batch": ("Batch", batch_page.layout),
    "compare": ("Compare", compare_page.layout),
}


def make_app(*, is_local: bool = True) -> Dash:
    app = Dash(
        __name__,
        title="p2pgrid",
        update_title=None,
        assets_folder=str(Path(__file__).with_name("assets")),
        serve_locally=True,
        on_error=lambda error: say(f"error: unexpected {error!r}. Please report it.", "error"),
    )
    app.server.config["MAX_CONTENT_LENGTH"] = MOST_UPLOAD_BYTES
    tabs = [dcc.Tab(label=title, value=key, id=f"tab-{key}") for key, (title, _) in PAGES.items()]
    app.layout = html.Div(
        [
            html.Header(
                [
                    html.H1("p2pgrid"),
                    dcc.Tabs(tabs, id="pages", value="cases"),
                    choice("Current case", "current", placeholder="None is open"),
                ]
            ),
            html.Pre(id="message", role="status"),
            *(html.Main(make(), id=f"page-{key}") for key, (_, make) in PAGES.items()),
            *(dcc.Store(id=key) for key in ("edited", "shown", "seen", "finished")),
            dcc.Interval(id="clock", interval=500),
        ]
    )

    @app.callback([Output(f"page-{key}", "hidden") for key in PAGES], Input("pages", "value"))
    def turn(page: str) -> list[bool]:
        say("")
        return [key != page for key in PAGES]

    @app.server.before_request
    def only_this_machine() -> Any:
        # Another site could otherwise point its own name at this machine, and use the workbench.
        if is_local and urlsplit(f"//{request.host}").hostname not in LOOPBACK:
            abort(403)

    space = Workspace()
    editing = cases_page, market_page, profiles_page, settings_page
    for page in (*editing, runs_page, batch_page, compare_page, maps):
        page.register(app, space)
    return app


def serve(host: str, port: int) -> None:
    logging.getLogger("werkzeug").setLevel(logging.WARNING)
    host = host.removeprefix("[").removesuffix("]")
    if not 0 <= port <= 65535:
        raise pg.InputError(f"there is no port {port}. Choose another --port, up to 65535.")
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        raise pg.InputError(
            f"cannot listen on {host}, port {port} ({error}). Choose another --port."
        ) from None
    with listener:
        app = make_app(is_local=host in LOOPBACK)
        server = make_server(host, port, app.server, threaded=True, fd=listener.fileno())
        if host not in LOOPBACK:
            print(
                "Anyone who can reach this address shares your cases and runs: there is no login."
            )
        # A URL holds an IPv6 address in brackets, which set it apart from the port.
        shown = f"[{host}]" if ":" in host else host
        print(
            f"The workbench is at http://{shown}:{listener.getsockname()[1]}/ (Ctrl+C ends it)",
            flush=True,
        )
        server.serve_forever()
