"""The grid, coloured by nodal price."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.lines import Line2D

from p2pgrid.case.case import market_of
from p2pgrid.errors import InputError
from p2pgrid.plots.layout import bus_positions, system_positions
from p2pgrid.plots.snapshot import check_grid, price_unit, table_at
from p2pgrid.plots.style import CONGESTED_PERCENT, RED, drawing, empty
from p2pgrid.results.result import Result

PALE = "#B0B0B0"
# Up to so many buses are numbered, and up to so many are drawn with their feeders open.
NUMBERED, OPENED = 35, 120


@drawing
def price_map(
    result: Result,
    *,
    feeders: str | None = None,
    grid: str | None = None,
    against: Result | None = None,
    period: Any = None,
    ax: Axes,
) -> Axes:
    """`feeders` is "folded" or "open"; `grid` shows one grid alone.

    With `against`, the colours show the change in price from that result, as in Fig. 5.
    """
    system = market_of(result.case).system
    if not system.operators:
        return empty(ax, "This market has no grid")
    if feeders not in (None, "folded", "open"):
        raise InputError(f"feeders cannot be {feeders!r}. Choose 'folded' or 'open'.")
    check_grid(result, grid)
    buses, lines = table_at(result, "buses", period, ax), table_at(result, "lines", period)
    hangs = np.array([bool(own.connect) for _, own in market_of(result.case).settings.grids])
    is_open = feeders == "open" or (feeders is None and len(buses) <= OPENED)
    names = np.array([operator.name for operator in system.operators])
    drawn = names == grid if grid else ~hangs | is_open
    places = system_positions(system)
    upper, lower = system.boundary_buses
    if grid:
        own = system.operators[int(drawn.argmax())]
        places[own.buses] = bus_positions(own.grid)
    else:  # a tie ends at a copy of the other grid's bus
        is_tie = ~system.buses.listed[upper]
        places[upper[is_tie]] = places[lower[is_tie]]

    listed, shown = system.lines.listed, drawn[system.operator_of_line]
    flow, is_full = np.zeros(len(listed)), np.zeros(len(listed), dtype=bool)
    flow[listed], is_full[listed] = lines.p_mw.abs(), lines.loading_percent >= CONGESTED_PERCENT
    is_shown = drawn[system.operator_of_bus][system.buses.listed]
    size = float(np.clip(5000 / is_shown.sum(), 5, 200 if is_shown.sum() <= 12 else 70))
    widths = (0.6 + 3.4 * flow / (flow[shown].max(initial=0) or 1)) * min(1, 0.3 + size / 60)
    segments = np.stack([places[system.lines.start], places[system.lines.end]], axis=1)
    for chosen, colour in ((shown & ~is_full, PALE), (shown & is_full, RED)):
        thick = np.maximum(widths, 1.6 * (colour == RED))[chosen]
        layer = 4 if colour == RED and size < 20 else 2  # crowded buses would hide them
        ax.add_collection(
            LineCollection(list(segments[chosen]), colors=colour, linewidths=thick, zorder=layer)
        )
    is_joined, is_fed = drawn[system.operator_of_bus[upper]], drawn[system.operator_of_bus[lower]]
    joints = np.stack([places[upper], places[lower]], axis=1)[is_joined & is_fed]
    ax.add_collection(LineCollection(list(joints), colors=PALE, linestyles=":"))

    values, label = buses.price_per_mwh, f"Nodal price ({price_unit(result)})"
    middle, half = values[is_shown].median(), max(1e-3 * values.abs().max(), 1e-6)
    is_flat = not values[is_shown].max() - values[is_shown].min() > half
    scale: Any = {"cmap": "viridis", "norm": Normalize(middle - 1, middle + 1) if is_flat else None}
    if against is not None:
        other = table_at(against, "buses", period)
        if not other[["grid", "bus"]].equals(buses[["grid", "bus"]]):
            raise InputError("`against` has other buses. Give a result on the same grids.")
        before = other.price_per_mwh
        values, label = 100 * (values - before) / before.abs(), "Change in nodal price (%)"
        scale = {"cmap": "PuOr_r", "norm": CenteredNorm()}
    x, y = places[system.buses.listed][is_shown].T
    edge: Any = {"edgecolors": "#404040", "linewidths": 0.5 if size > 20 else 0}
    dots = ax.scatter(x, y, c=values[is_shown], s=size, zorder=3, **edge, **scale)
    for number, *point in zip(buses.bus[is_shown], x, y, strict=True) if len(x) <= NUMBERED else ():
        ax.annotate(str(number), tuple(point), (5, 6), textcoords="offset points", fontsize=8)
    ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.8)

    keys = [Line2D([], [], color=PALE, linewidth=2.5, label="Line, as wide as its flow")]
    if (shown & is_full).any():
        keys.append(Line2D([], [], color=RED, linewidth=2.5, label="Congested"))
    is_tight = np.isin(system.operator_of_bus[lower], system.operator_of_line[is_full])
    for chosen, colour, name in (
        (~is_tight, "black", "Feeder"),
        (is_tight, RED, "Congested feeder"),
    ):
        if len(folded := places[upper[is_joined & ~is_fed & chosen]]):
            look: Any = {"marker": "s", "facecolors": "none", "edgecolors": colour, "label": name}
            keys.append(ax.scatter(folded[:, 0], folded[:, 1], 2.6 * size, zorder=2, **look))  # type: ignore[arg-type]
    ax.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, columnspacing=1)
    ax.margins(0.06)
    ax.set_axis_off()
    return ax
