"""The map: one page, drawn by Plotly, that needs no other file and no network."""

from __future__ import annotations

import os
from importlib.resources import files
from typing import Any

from markupsafe import Markup

from p2pgrid.case.case import Case
from p2pgrid.report import map_data
from p2pgrid.report.markup import to_html
from p2pgrid.report.page_file import write_page
from p2pgrid.results.result import Result


class Page(str):
    """A page's HTML. A notebook shows it in a frame of its own."""

    def _repr_html_(self) -> str:
        frame = '<iframe srcdoc="{}" sandbox="allow-scripts" style="{}"></iframe>'
        return Markup(frame).format(str(self), "width: 100%; height: 820px; border: 0")

    def __repr__(self) -> str:
        return f"<A map of {len(self) / 1e6:.1f} MB. Give explore a path, and open it in a browser>"


def explore(result: Result, path: str | os.PathLike[str] | None, against: Result | None) -> Page:
    layout = map_data.layout(result.case)
    if against is not None:
        map_data.check_alike(result, layout, against)
    page = _page(result.case, layout | map_data.figures(result, against))
    if path is not None:
        write_page(path, page)
    return page


def of_case(case: Case) -> Page:
    """The grid and where its agents are, before any market has cleared."""
    return _page(case, map_data.layout(case))


def _page(case: Case, content: dict[str, Any]) -> Page:
    from plotly.offline import get_plotlyjs

    script = files("p2pgrid.report").joinpath("templates/map.js").read_text(encoding="utf-8")
    scripts = [Markup(get_plotlyjs()), Markup(script)]
    return Page(to_html("map.html", case_name=case.name, content=content, scripts=scripts))
