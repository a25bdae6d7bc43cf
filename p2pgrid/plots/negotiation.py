"""Figures of negotiations, and of many runs at once."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from p2pgrid.plots.style import drawing, empty, legend_below, plain
from p2pgrid.results.units import Units


@drawing
def convergence(history: pd.DataFrame | None, units: Units, *, ax: Axes) -> Axes:
    """Residuals and imbalance, round by round."""
    if history is None or history.empty:
        return empty(ax, "This market was not negotiated")
    for column, label, style in (
        ("primal_residual_mw", "Disagreement (primal residual)", "-"),
        ("dual_residual_mw", "Movement (dual residual)", "--"),
        ("imbalance_mw", "Imbalance", ":"),
    ):
        size = units.per_mw * history[column].abs()
        ax.plot(range(1, len(size) + 1), size.where(size > 0), style, label=label)
    ax.set(xlabel="Round", ylabel=units.watts, yscale="log")
    if len(starts := np.flatnonzero(history["round"] == 1)) > 1:
        ax.set_xlabel(f"Rounds of {len(starts):,} negotiations, one after another")
        legend_below(ax, fontsize=7)
    else:
        ax.legend()
    return ax


@drawing
def band(
    runs: pd.DataFrame,
    x: str,
    y: str,
    *,
    label: str | None = None,
    quantiles: bool = False,
    ax: Axes,
) -> Axes:
    """At each `x`, the mean and standard deviation of `y`; or median, quartiles and deciles.

    Released study scripts import it.
    """
    groups = runs.dropna(subset=y).groupby(x)[y]
    middle = groups.median() if quantiles else groups.mean()
    [line] = ax.plot(middle.index, middle, label=label and plain(label))
    if quantiles:
        edges = [(groups.quantile(q), groups.quantile(1 - q)) for q in (0.1, 0.25)]
    else:
        edges = [(middle - groups.std(), middle + groups.std())]
    for low, high in edges:
        ax.fill_between(middle.index, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
    return ax
