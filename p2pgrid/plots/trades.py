"""Who trades with whom."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, SymLogNorm
from matplotlib.ticker import FuncFormatter

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.case import market_of
from p2pgrid.experiments.trends import with_levels
from p2pgrid.plots import style
from p2pgrid.plots.ribbons import ribbons
from p2pgrid.plots.snapshot import Period, power_unit, table_at
from p2pgrid.plots.style import BLUE, GREY, ORANGE, drawing, empty, plain
from p2pgrid.results.result import Result, record_of

# The most agents that are named, rows of the matrix, and trades that are drawn one by one.
NAMED = 30
MOST_CELLS = 200
MOST_ARROWS = 24


def _trades(result: Result, period: Period, ax: Axes) -> tuple[pd.DataFrame, Ints, Ints, Floats]:
    """The agents, grouped by grid and community; and each trade's two rows there, and its size."""
    agents = table_at(result, "agents", period, ax)
    pairs = market_of(result.case).graph.trades
    # A manager at the top has no community, and is grouped with the one that it manages.
    managed = agents.agent.where(agents.agent.isin(agents.community), "")
    group = agents.community.where(agents.community != "", managed)
    order = np.lexsort((pd.factorize(group)[0], pd.factorize(agents.grid)[0]))
    place = np.argsort(order)
    size = table_at(result, "trades", period).p_mw.to_numpy()
    return agents.iloc[order], place[pairs.agent], place[pairs.partner], size


@drawing
def trade_matrix(result: Result, *, period: Period = None, ax: Axes) -> Axes:
    """What each row's agent sells to each column's. Very many agents are summed in blocks."""
    if not record_of(result).has_trades:
        return empty(ax, "The trades were not kept")
    agents, row, column, size = _trades(result, period, ax)
    block = math.ceil(len(agents) / MOST_CELLS)
    cells = math.ceil(len(agents) / block)
    key = row // block * cells + column // block
    table = np.where(np.bincount(key, minlength=cells**2), np.bincount(key, size, cells**2), np.nan)
    largest = np.nanmax(np.abs(table))
    unit, factor = power_unit(result.case, largest)
    usual = np.quantile(np.abs(table[np.abs(table) > 1e-9 * largest]), 0.1) if largest else 1
    # Kilowatts beside gigawatts need a logarithmic scale.
    least = 10 ** np.ceil(np.log10(max(usual, 1e-4 * largest) * factor))
    most = largest * factor
    is_wide = largest > 100 * usual
    norm = SymLogNorm(least, vmin=-most, vmax=most) if is_wide else CenteredNorm(0, most or 1)
    extent = (-0.5, len(agents) - 0.5, len(agents) - 0.5, -0.5)
    matrix = table.reshape(cells, cells) * factor
    image = ax.imshow(matrix, "RdBu", norm, extent=extent, interpolation="nearest")
    label = f"Sold by the row to the column ({unit})"
    if block > 1:
        label += f",\nsummed over blocks of {block} × {block} agents"
    bar = ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8)
    bar.ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.set_facecolor("#D9D9D9")
    ax.grid(visible=False)
    if len(agents) <= NAMED:
        names = [plain(name, 18) for name in agents.agent]
        small = 8 if len(agents) < 20 else 6.5
        ax.set_xticks(range(len(names)), names, rotation=90, fontsize=small)
        ax.set_yticks(range(len(names)), names, fontsize=small)
    ax.set(xlabel="Partner (grey: no link)", ylabel="Agent")
    return ax


def _arrows(segments: Floats, ax: Axes) -> None:
    """A head on each trade, from seller to buyer. Off the middle, where many cross."""
    for start, end in segments:
        tail, head = (tuple(start + share * (end - start)) for share in (0.69, 0.7))
        look = {"arrowstyle": "-|>", "color": "#505050", "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", head, tail, arrowprops=look | {"mutation_scale": 13})


def _mark_agents(power: Floats, places: Floats, is_manager: np.ndarray, ax: Axes) -> None:
    """A marker for each agent, which grows with its power and shrinks in a crowd."""
    noise = 1e-7 * np.abs(power).max()
    largest = np.abs(power).max() or 1
    area = (0.15 + np.sqrt(np.abs(power) / largest)) * np.clip(4000 / len(power), 30, 200)
    area[is_manager] = np.maximum(area[is_manager], 16)
    for chosen, colour, marker, label in (
        (~is_manager & (power > noise), BLUE, "^", "Produces"),
        (~is_manager & (power < -noise), ORANGE, "v", "Consumes"),
        (~is_manager & (np.abs(power) <= noise), GREY, "o", "Idle"),
        (is_manager, "black", "s", "Manager"),
    ):
        if chosen.any():
            x, y = places[chosen].T
            ax.scatter(x, y, area[chosen], colour, marker=marker, lw=0, zorder=3, label=label)


def _name_agents(names: pd.Series, places: Floats, is_manager: np.ndarray, ax: Axes) -> None:
    """Names go outside the ring, and above the managers inside it."""
    for name, (x, y), is_inside in zip(names, places, is_manager, strict=True):
        side = "center" if is_inside or abs(x) < 0.05 else "left" if x > 0 else "right"
        offset = (0, 9) if is_inside else (10 * x, (17 if side == "center" else 9) * y)
        text = ax.annotate(plain(name, 18), (x, y), offset, textcoords="offset points")
        text.set(ha=side, va="center", fontsize=7 if is_inside else 8)


@drawing
def trade_graph(result: Result, *, period: Period = None, ax: Axes) -> Axes:
    """Agents on a ring, with managers inside, and the trades. Many are drawn as ribbons."""
    if not record_of(result).has_trades:
        return empty(ax, "The trades were not kept")
    agents, row, column, size = _trades(result, period, ax)
    sales = np.flatnonzero(size > 1e-9 * np.abs(size).max())
    if len(sales) > MOST_ARROWS or len(agents) > NAMED or "import_mw" in agents:
        return ribbons(result.case, agents, row[sales], column[sales], size[sales], ax)
    is_manager = (agents.kind == "manager").to_numpy()
    angle = np.zeros(len(agents))
    angle[~is_manager] = np.linspace(0, 2 * np.pi, (~is_manager).sum(), endpoint=False)
    places = np.column_stack([np.sin(angle), np.cos(angle)])
    for k in np.flatnonzero(is_manager):
        members = places[(agents.community == agents.agent.iloc[k]).to_numpy() & ~is_manager]
        places[k] = 0.45 * members.mean(axis=0) if len(members) else 0

    widths = 0.3 + 3.7 * np.sqrt(size[sales] / size.max(initial=1e-300))
    segments = np.stack([places[row[sales]], places[column[sales]]], axis=1)
    _arrows(segments, ax)
    ax.add_collection(LineCollection(list(segments), colors=GREY, linewidths=widths, alpha=0.4))
    _mark_agents(agents.p_mw.to_numpy(), places, is_manager, ax)
    _name_agents(agents.agent, places, is_manager, ax)

    unit, factor = power_unit(result.case, size)
    title = f"The widest trade is {size.max() * factor:.3g} {unit}"
    style.legend_under_map(ax, title=title if len(sales) else "Nobody trades")
    ax.set(aspect="equal", xlim=(-1.25, 1.25), ylim=(-1.2, 1.2))
    ax.set_axis_off()
    return ax


@drawing
def losses_against_distance(result: Result, *, period: Period = None, ax: Axes) -> Axes:
    """Each agent's borne loss against the mean distance of its trades."""
    rows = with_levels(table_at(result, "agents", period, ax), result.case)
    rows = rows.dropna(subset="electrical_distance_pu")
    if rows.empty or not rows.borne_loss_mw.any():
        return empty(ax, "No losses are allocated")
    unit, factor = power_unit(result.case, rows.borne_loss_mw)
    size = 36 if len(rows) <= NAMED else 10
    for (level, agents), marker in zip(rows.groupby("level"), style.MARKERS, strict=False):
        x = agents.electrical_distance_pu
        y = factor * agents.borne_loss_mw
        ax.scatter(x, y, size, marker=marker, alpha=0.7, lw=0, label=f"{level.capitalize()} agents")
    for column, scale in (
        ("electrical_distance_pu", ax.set_xscale),
        ("borne_loss_mw", ax.set_yscale),
    ):
        if rows[column].min() > 0 and rows[column].max() > 100 * rows[column].min():
            scale("log")
    ax.set(xlabel=style.DISTANCE_LABEL, ylabel=f"Borne loss ({unit})")
    style.legend_below(ax)
    return ax
