"""The market graph, as Cytoscape draws it."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

import p2pgrid as pg

MOST_NODES = 1500
MOST_EDGES = 120
MOST_LABELS = 80
# So many letters fit around the ring. Beyond that, only every second or third name is written.
MOST_LETTERS = 270
STYLESHEET: list[dict[str, Any]] = [
    {
        "selector": "node",
        "style": {
            "label": "data(label)",
            "font-size": "data(font)",
            "width": "data(size)",
            "height": "data(size)",
            "text-margin-y": -3,
            "text-background-color": "white",
            "text-background-opacity": 0.8,
        },
    },
    {"selector": ".generator", "style": {"background-color": "#0072B2", "shape": "triangle"}},
    {"selector": ".consumer", "style": {"background-color": "#E69F00"}},
    {"selector": ".prosumer", "style": {"background-color": "#009E73", "shape": "diamond"}},
    {"selector": ".manager", "style": {"background-color": "#333333", "shape": "rectangle"}},
    {"selector": "edge", "style": {"width": "data(width)", "line-color": "#C8C8C8"}},
    {"selector": ".fee", "style": {"line-style": "dashed", "line-color": "#909090"}},
    {
        "selector": ":selected",
        "style": {"line-color": "#D55E00", "border-color": "#D55E00", "border-width": 4},
    },
]


def names(case: pg.Case) -> list[str]:
    """The listed agents, then the managers that the layout adds."""
    return list(dict.fromkeys([*case.agents.agent, *case.links.agent.unique()]))


def _on_ellipse(centre: tuple[float, float], radius: float, angle: float) -> tuple[float, float]:
    """Clockwise from the top. Rings are wider than high, as their frame is."""
    return centre[0] + 1.25 * radius * math.sin(angle), centre[1] - radius * math.cos(angle)


def _positions(case: pg.Case, everyone: list[str]) -> dict[str, dict[str, float]]:
    """Members on a ring around their manager; those groups and all other agents on one ring."""
    community = dict(zip(case.agents.agent, case.agents.community, strict=True))
    managers = set(community.values())
    groups = dict[str, list[str]]()
    for name in everyone:
        if name not in managers and community.get(name) in everyone:
            groups.setdefault(community[name], []).append(name)
    hubs = [name for name in everyone if name not in community and name not in groups]
    inside = {name for members in groups.values() for name in members}
    ring = [name for name in everyone if name not in inside and name not in hubs]
    spacing = 110 if len(everyone) <= 20 else 60 if len(everyone) <= MOST_LABELS else 30
    radii = {
        name: max(spacing * len(groups[name]) / 4.7, 1.2 * spacing) if name in groups else 0
        for name in ring
    }
    widths = [2 * radii[name] + spacing for name in ring]
    reach = max(sum(widths) / 5.2, 150)
    turned = 0.0
    places = dict.fromkeys(hubs, (0.0, 0.0))
    for name, width in zip(ring, widths, strict=True):
        angle = 2 * math.pi * (turned + width / 2) / sum(widths)
        places[name] = _on_ellipse((0, 0), reach, angle)
        for count, member in enumerate(groups.get(name, ())):
            # An arc that opens to the centre, where the links to other managers run.
            around = angle + 1.5 * math.pi * ((count + 0.5) / len(groups[name]) - 0.5)
            places[member] = _on_ellipse(places[name], radii[name], around)
        turned += width
    return {name: {"x": x, "y": y} for name, (x, y) in places.items()}


def elements(case: pg.Case, focus: str | None) -> tuple[list[dict[str, Any]], str]:
    """The nodes and edges, and a line on what is left out. `focus` gets all its links."""
    everyone = names(case)
    links = case.links
    kinds = case.kinds.to_dict()
    if len(everyone) > MOST_NODES:
        return [], f"{len(everyone):,} agents are too many to draw. Choose them from the lists."
    places = _positions(case, everyone)
    number = {name: k for k, name in enumerate(everyone)}
    # Fitting the graph to its frame shrinks the labels, so they start larger.
    heights = [place["y"] for place in places.values()]
    height = max(max(heights) - min(heights), 450)
    scale = min(height / 450, 2.2)
    prominent = {focus, *(name for name in everyone if kinds[name] == "manager")}
    is_crowded = len(everyone) > MOST_LABELS
    if not is_crowded:
        prominent.update(everyone[:: math.ceil(sum(map(len, everyone)) / MOST_LETTERS) or 1])
    # Names are users' text, so the ids are positions.
    nodes = [
        {
            "data": {
                "id": f"{number[name]}",
                "name": name,
                "size": 90 if kinds[name] == "manager" and is_crowded else 24 * scale**0.5,
                "font": 13 * (height / 450 if is_crowded else scale),
                "label": name if name in prominent else "",
            },
            "position": places[name],
            "classes": kinds[name],
        }
        for name in everyone
    ]
    ends = pd.DataFrame({"one": links.agent.map(number), "other": links.partner.map(number)})
    pairs = links.fee_per_mwh.groupby([ends.min(axis=1), ends.max(axis=1)]).sum()
    total = len(pairs)
    note = ""
    if total > MOST_EDGES:
        community = dict(zip(case.agents.agent, case.agents.community, strict=True))
        named = [(everyone[a], everyone[b]) for a, b in pairs.index]
        pairs = pairs[
            [focus in (one, other) or community.get(one) == other for one, other in named]
        ]
        note = (
            f"{len(pairs):,} of {total:,} links are drawn. Choose an agent to see all of its own."
        )
    edges = [
        {
            "data": {
                "id": f"{a}-{b}",
                "source": f"{a}",
                "target": f"{b}",
                "ends": [everyone[a], everyone[b]],
                "width": 1.5 if total >= 40 and len(everyone) <= MOST_LABELS else 4,
            },
            "classes": "fee" if fee else "",
        }
        for (a, b), fee in pairs.items()
    ]
    return nodes + edges, note
