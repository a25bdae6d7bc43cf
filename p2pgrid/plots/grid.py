"""Figures of the grid under one or more results."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from p2pgrid.experiments.trends import levels, with_levels
from p2pgrid.plots import style
from p2pgrid.plots.snapshot import Period, at_level, table_at
from p2pgrid.plots.style import BLUE, CONGESTED_PERCENT, GREY, RED, drawing, empty, plain
from p2pgrid.results.result import Result

# Up to this many lines get a bar and a name each.
NAMED = 20


@drawing
def line_loading(
    results: Mapping[str, Result], *, level: str | None = None, period: Period = None, ax: Axes
) -> Axes:
    """Rated lines from the most to the least loaded, as in the loss-allocation paper's Fig. 4."""
    for label, result in results.items():
        lines = table_at(result, "lines", period, ax)
        lines = lines[np.isfinite(lines.rating_mva)]
        lines = lines.assign(level=lines.grid.map(levels(result.case)))
        lines = at_level(lines, level, ax, "lines").sort_values("loading_percent", ascending=False)
        if lines.empty:
            return empty(ax, "No line has a rating")
        x = np.arange(1, len(lines) + 1)
        loading = lines.loading_percent
        if len(results) == 1 and len(lines) <= NAMED:
            ax.bar(x, loading, 0.7, color=np.where(loading >= CONGESTED_PERCENT, RED, BLUE))
            names = lines.line if lines.line.is_unique else lines.grid + " " + lines.line
            style.name_bars(ax, x, names, 20)
        else:
            ax.step(x, loading, where="mid", label=plain(label))
    ax.axhline(100, color=GREY, linestyle="--", linewidth=1)
    ax.set(xlabel="Lines, most loaded first", ylabel="Loading (% of rating)", ylim=(0, None))
    if any(results):
        ax.legend()
    return ax


@drawing
def trade_distances(results: Mapping[str, Result], *, level: str | None = None, ax: Axes) -> Axes:
    """A histogram of the agents' electrical distances. Released study scripts import it."""
    tables = {label: with_levels(result.agents, result.case) for label, result in results.items()}
    distances = {
        label: rows.electrical_distance_pu[(rows.level == level) | (level is None)].dropna()
        for label, rows in tables.items()
    }
    edges = np.histogram_bin_edges(pd.concat(distances), 24).tolist()
    labels = [f"{plain(k)}: mean {v.mean():.3g}, s.d. {v.std():.2g}" for k, v in distances.items()]
    ax.hist(list(distances.values()), edges, label=labels)
    ax.set(xlabel=style.DISTANCE_LABEL, ylabel="Agents")
    ax.set_title(f"{level.capitalize()} agents" if level else "")
    ax.margins(y=0.25)
    ax.legend(loc="upper left")
    return ax
