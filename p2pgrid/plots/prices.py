"""What prices are made of, and how they run along a feeder."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.case import market_of
from p2pgrid.case.grid import Grid
from p2pgrid.plots.layout import tree
from p2pgrid.plots.snapshot import Period, check_grid, price_unit, table_at
from p2pgrid.plots.style import (
    BLUE,
    GREEN,
    GREY,
    PALE,
    PURPLE,
    RED,
    drawing,
    empty,
    plain,
    price_scale,
)
from p2pgrid.results.result import Result

PARTS = {"congestion": RED, "loss": BLUE, "voltage": GREEN}
# Up to this many buses get a bar and a name each.
LABELLED = 35


@drawing
def price_components(
    result: Result, *, grid: str | None = None, period: Period = None, ax: Axes
) -> Axes:
    """Each bus's price, as its parts stacked on the energy price."""
    check_grid(result, grid)
    buses = table_at(result, "buses", period, ax)
    buses = (buses[buses.grid == grid] if grid else buses).dropna(subset="price_per_mwh")
    if buses.empty:
        return empty(ax, "This market has no grid")
    unit, factor = price_unit(result.case)
    buses = buses.assign(**factor * buses.filter(like="_per_mwh"))
    is_few = len(buses) <= LABELLED
    ax.use_sticky_edges = False
    buses = buses if is_few else buses.sort_values("price_per_mwh")
    x = np.arange(len(buses))
    energy = buses.energy_part_per_mwh.to_numpy()
    top = energy.copy()
    bottom = energy.copy()
    edges = np.arange(len(buses) + 1) - 0.5
    for name, colour in PARTS.items():
        part = buses[f"{name}_part_per_mwh"].to_numpy()
        base = np.where(part >= 0, top, bottom)
        look: Any = {"color": colour, "label": name.capitalize()}
        if np.abs(part).max() > 1e-7 * np.abs(energy).max():
            if is_few:
                ax.bar(x, part, 0.7, bottom=base, **look)
            else:
                ax.stairs(base + part, edges, baseline=base, fill=True, **look)
        top = top + np.maximum(part, 0)
        bottom = bottom + np.minimum(part, 0)
    ax.stairs(energy, edges, baseline=None, color=GREY, linestyle="--", label="Energy")
    marks = "o" if is_few else "-"
    ax.plot(x, buses.price_per_mwh, marks, color="black", markersize=4, label="Price")
    ax.set(xlabel="Buses, cheapest first", ylabel=f"Price ({unit})")
    if is_few:
        names = buses.bus.map(str)
        if buses.grid.nunique() > 1:
            names = buses.grid.map(lambda name: plain(name, 10)) + " " + names
        ax.set_xticks(x, names, rotation=90 if names.str.len().sum() > 40 else 0)
        ax.set_xlabel("Bus")
    ax.grid(axis="x", visible=False)
    ax.legend(ncols=5, loc="lower center", bbox_to_anchor=(0.5, 1.04), columnspacing=1)
    return ax


def _ohms_from_root(feeder: Grid, order: Ints, parent: Ints) -> Floats:
    lines = feeder.lines
    distance = np.zeros(len(parent))
    ohms = np.hypot(lines.resistance, lines.reactance) * feeder.buses.voltage_kv[lines.end] ** 2
    length = {frozenset(ends): ohm for *ends, ohm in zip(lines.start, lines.end, ohms, strict=True)}
    for bus in order:
        distance[bus] = distance[parent[bus]] + length.get(frozenset((bus, parent[bus])), 0)
    return distance


@drawing
def feeder_profile(
    result: Result, grid: str | None = None, *, period: Period = None, ax: Axes
) -> Axes:
    """Voltage from the root outwards, with each bus in the colour of its price.

    The default is the feeder whose voltages spread most.
    """
    check_grid(result, grid)
    buses = table_at(result, "buses", period, ax)
    market = market_of(result.case)
    spread = buses.dropna(subset="vm_pu").groupby("grid").vm_pu.agg(np.ptp)
    if spread.empty or (grid is not None and grid not in spread):
        return empty(ax, "No voltages are modelled here")
    operator = next(o for o in market.operators if o.name == (grid or spread.idxmax()))
    feeder = operator.grid
    (order, parent) = tree(operator.grid)
    distance = _ohms_from_root(feeder, order, parent)

    rows = buses[buses.grid == operator.name]
    (unit, factor) = price_unit(result.case)
    voltage = np.full(len(parent), np.nan)
    listed = feeder.buses.listed
    voltage[listed] = rows.vm_pu
    for bus in order[~listed[order]]:
        voltage[bus] = voltage[parent[bus]]
    points = np.column_stack([distance, voltage])
    segments = np.stack([points, points[parent]], axis=1)
    ax.add_collection(LineCollection(list(segments), colors=PALE, linewidths=1))
    ax.plot(distance, voltage, linestyle="")
    prices = factor * rows.price_per_mwh
    look: Any = {"norm": price_scale(prices, factor), "edgecolors": "#404040", "linewidths": 0.4}
    dots = ax.scatter(distance[listed], voltage[listed], 28, prices, zorder=3, **look)
    ax.figure.colorbar(dots, ax=ax, label=f"Nodal price ({unit})", shrink=0.8)
    ax.ticklabel_format(axis="y", useOffset=False)
    # The tightest limits beyond the root are drawn if a voltage comes near them.
    lowest = feeder.buses.min_vm[1:]
    highest = feeder.buses.max_vm[1:]
    for limit in (lowest.max(initial=-np.inf), highest.min(initial=np.inf)):
        if market.settings.market.grid_limits and (rows.vm_pu - limit).abs().min() < 0.02:
            ax.axhline(limit, color=PURPLE, linestyle="--", linewidth=1)
            place = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
            ax.annotate("Limit", (0.01, limit), (0, 3), color=PURPLE, **place)  # type: ignore[arg-type]
    ax.set(title=f"Voltage along '{plain(operator.name)}'", ylabel="Voltage (pu)")
    ax.set_xlabel("Way from the grid's root, as impedance (Ω)")
    return ax
