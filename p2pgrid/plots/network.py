"""The grid, coloured by nodal price."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm
from matplotlib.lines import Line2D

from p2pgrid.arrays import Floats
from p2pgrid.case.case import market_of
from p2pgrid.errors import InputError
from p2pgrid.plots.layout import bus_positions, system_positions
from p2pgrid.plots.snapshot import Period, check_grid, price_unit, table_at
from p2pgrid.plots.style import (
    CONGESTED_PERCENT,
    PALE,
    RED,
    drawing,
    empty,
    legend_under_map,
    price_scale,
)
from p2pgrid.results.result import Result

# Up to so many buses are numbered, and up to so many are drawn with their feeders open.
NUMBERED = 35
OPENED = 120


@drawing
def price_map(
    result: Result,
    *,
    feeders: str | None = None,
    grid: str | None = None,
    against: Result | None = None,
    period: Period = None,
    ax: Axes,
) -> Axes:
    """See `ResultPlots.grid`. A folded feeder is a square at the bus that it hangs from."""
    system = market_of(result.case).system
    if not system.operators:
        return empty(ax, "This market has no grid")
    if feeders not in (None, "folded", "open"):
        raise InputError(f"feeders cannot be {feeders!r}. Choose 'folded' or 'open'.")
    check_grid(result, grid)
    buses = table_at(result, "buses", period, ax)
    lines = table_at(result, "lines", period)
    is_feeder = np.array([bool(each.connect) for _, each in market_of(result.case).settings.grids])
    is_open = feeders == "open" or (feeders is None and len(buses) <= OPENED)
    names = np.array([operator.name for operator in system.operators])
    drawn = names == grid if grid else ~is_feeder | is_open
    places = system_positions(system)
    upper, lower = system.boundary_buses
    if grid:
        operator = system.operators[int(drawn.argmax())]
        places[operator.buses] = bus_positions(operator.grid)
    else:  # a tie ends at a copy of the other grid's bus
        is_tie = ~system.buses.listed[upper]
        places[upper[is_tie]] = places[lower[is_tie]]

    listed = system.lines.listed
    shown = drawn[system.operator_of_line]
    flow = np.zeros(len(listed))
    is_full = np.zeros(len(listed), dtype=bool)
    flow[listed] = lines.p_mw.abs()
    is_full[listed] = lines.loading_percent >= CONGESTED_PERCENT
    is_shown = drawn[system.operator_of_bus][system.buses.listed]
    size = float(np.clip(5000 / is_shown.sum(), 5, 200 if is_shown.sum() <= 12 else 70))
    widths = (0.6 + 3.4 * flow / (flow[shown].max(initial=0) or 1)) * min(1, 0.3 + size / 60)
    segments = np.stack([places[system.lines.start], places[system.lines.end]], axis=1)
    # Congested lines are never thin, and lie on top of crowded buses, which would hide them.
    for chosen, colour, least_width, layer in (
        (shown & ~is_full, PALE, 0, 2),
        (shown & is_full, RED, 1.6, 4 if size < 20 else 2),
    ):
        look: Any = {"linewidths": np.maximum(widths[chosen], least_width), "zorder": layer}
        ax.add_collection(LineCollection(list(segments[chosen]), colors=colour, **look))
    is_upper_drawn = drawn[system.operator_of_bus[upper]]
    is_lower_drawn = drawn[system.operator_of_bus[lower]]
    joints = np.stack([places[upper], places[lower]], axis=1)[is_upper_drawn & is_lower_drawn]
    ax.add_collection(LineCollection(list(joints), colors=PALE, linestyles=":"))

    unit, factor = price_unit(result.case)
    values = factor * buses.price_per_mwh
    label = f"Nodal price ({unit})"
    scale: Any = {"cmap": "viridis", "norm": price_scale(values[is_shown], factor)}
    if against is not None:
        other = table_at(against, "buses", period)
        if not other[["grid", "bus"]].equals(buses[["grid", "bus"]]):
            raise InputError("`against` has other buses. Give a result on the same grids.")
        before = factor * other.price_per_mwh
        values = 100 * (values - before) / before.abs()
        label = "Change in nodal price (%)"
        scale = {"cmap": "PuOr_r", "norm": CenteredNorm()}
    x, y = places[system.buses.listed][is_shown].T
    edge: Any = {"edgecolors": "#404040", "linewidths": 0.5 if size > 20 else 0}
    dots = ax.scatter(x, y, c=values[is_shown], s=size, zorder=3, **edge, **scale)
    if len(x) <= NUMBERED:
        _number_buses(buses.bus[is_shown].tolist(), np.column_stack([x, y]), ax)
    ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.8)

    keys: list[Any] = [Line2D([], [], color=PALE, linewidth=2.5, label="Line, as wide as its flow")]
    if (shown & is_full).any():
        keys.append(Line2D([], [], color=RED, linewidth=2.5, label="Congested"))
    is_congested_feeder = np.isin(system.operator_of_bus[lower], system.operator_of_line[is_full])
    for chosen, colour, name in (
        (~is_congested_feeder, "black", "Feeder"),
        (is_congested_feeder, RED, "Congested feeder"),
    ):
        if len(folded := places[upper[is_upper_drawn & ~is_lower_drawn & chosen]]):
            look = {"marker": "s", "facecolors": "none", "edgecolors": colour, "label": name}
            keys.append(ax.scatter(folded[:, 0], folded[:, 1], 2.6 * size, zorder=2, **look))
    legend_under_map(ax, handles=keys)
    ax.margins(0.06)
    ax.set_axis_off()
    return ax


def _number_buses(numbers: list[int], points: Floats, ax: Axes) -> None:
    """A bus that lies close to one with a number goes without."""
    shares = points / np.maximum(np.ptp(points, axis=0), 1e-12)
    numbered = list[int]()
    for k, number in enumerate(numbers):
        if (np.abs(shares[numbered] - shares[k]).max(axis=1) > 0.06).all():
            numbered.append(k)
            ax.annotate(
                str(number), tuple(points[k]), (5, 6), textcoords="offset points", fontsize=8
            )
