"""Figures of the grid under one or more results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm
from matplotlib.lines import Line2D

from p2pgrid.case.case import market_of
from p2pgrid.plots.layout import bus_positions
from p2pgrid.plots.style import GREY, RED, drawing, empty, plain
from p2pgrid.results.result import Result
from p2pgrid.results.trends import levels, with_levels

CONGESTED_PERCENT = 99.99


@drawing
def line_loading(results: Mapping[str, Result], *, level: str | None = None, ax: Axes) -> Axes:
    """Rated lines from the most to the least loaded, as in Fig. 4."""
    for label, result in results.items():
        lines = result.lines[np.isfinite(result.lines.rating_mva)]
        if level is not None:
            lines = lines[lines.grid.map(levels(result.case)) == level]
            ax.set_title(f"{level.capitalize()} lines")
        if lines.empty:
            return empty(ax, "No line has a rating")
        loading = np.sort(lines.loading_percent)[::-1]
        ax.step(np.arange(1, len(loading) + 1), loading, where="mid", label=plain(label))
    ax.axhline(100, color=GREY, linestyle="--", linewidth=1)
    ax.set(xlabel="Lines, most loaded first", ylabel="Loading (% of rating)", ylim=(0, None))
    ax.legend()
    return ax


@drawing
def trade_distances(results: Mapping[str, Result], *, level: str | None = None, ax: Axes) -> Axes:
    """The distribution of the agents' electrical distances (14), after Fig. 6."""
    tables = {label: with_levels(result.agents, result.case) for label, result in results.items()}
    distances = {
        label: rows.electrical_distance_pu[(rows.level == level) | (level is None)].dropna()
        for label, rows in tables.items()
    }
    edges = np.histogram_bin_edges(pd.concat(distances), 24).tolist()
    labels = [f"{plain(k)}: mean {v.mean():.3g}, s.d. {v.std():.2g}" for k, v in distances.items()]
    ax.hist(list(distances.values()), edges, label=labels)
    ax.set(xlabel="Electrical distance of trades (pu on 100 MVA)", ylabel="Agents")
    ax.set_title(f"{level.capitalize()} agents" if level else "")
    ax.margins(y=0.25)
    ax.legend(loc="upper left")
    return ax


@drawing
def price_map(result: Result, *, against: Result | None = None, ax: Axes) -> Axes:
    """The top grid coloured by nodal price, or by its change `against` another result (Fig. 5)."""
    market = market_of(result.case)
    operator = market.operators[market.system.rank[0]]
    grid, places = operator.grid, bus_positions(operator.grid)
    buses, lines = (table[table.grid == operator.name] for table in (result.buses, result.lines))

    listed = grid.lines.listed
    segments = np.stack([places[grid.lines.start[listed]], places[grid.lines.end[listed]]], axis=1)
    flow, congested = (
        lines.p_mw.abs().to_numpy(),
        lines.loading_percent.to_numpy() >= CONGESTED_PERCENT,
    )
    colours = [RED if flag else "#B0B0B0" for flag in congested]
    ax.add_collection(
        LineCollection(
            list(segments), colors=colours, linewidths=0.5 + 3.5 * flow / (flow.max() or 1)
        )
    )

    values, label = buses.price_per_mwh, f"Nodal price ({plain(result.case.settings.currency)}/MWh)"
    if against is not None:
        before = against.buses.price_per_mwh[buses.index]
        values, label = 100 * (values - before) / before.abs(), "Change in nodal price (%)"
    shown = places[grid.buses.listed]
    scale: Any = (
        {"cmap": "viridis"} if against is None else {"cmap": "PuOr_r", "norm": CenteredNorm()}
    )
    dots = ax.scatter(
        shown[:, 0],
        shown[:, 1],
        c=values,
        s=60,
        edgecolors="#404040",
        linewidths=0.5,
        zorder=3,
        **scale,
    )
    fed = [
        bus
        for boundary, bus, sign in market.system.boundaries_of[market.system.rank[0]]
        if sign < 0
    ]
    ax.scatter(
        places[fed, 0],
        places[fed, 1],
        s=170,
        marker="s",
        facecolors="none",
        edgecolors="black",
        zorder=2,
    )
    ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.8)
    keys = [
        Line2D([], [], color=RED, linewidth=2.5, label="Congested line"),
        Line2D([], [], color="#B0B0B0", linewidth=2.5, label="Width: flow"),
        Line2D(
            [],
            [],
            color="black",
            marker="s",
            fillstyle="none",
            linestyle="",
            markersize=9,
            label="Feeder",
        ),
    ]
    ax.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3)
    ax.set_axis_off()
    return ax
