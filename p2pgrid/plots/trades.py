"""Who trades with whom."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, SymLogNorm
from matplotlib.ticker import FuncFormatter

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.case import market_of
from p2pgrid.experiments.trends import with_levels
from p2pgrid.plots.snapshot import power_unit, table_at
from p2pgrid.plots.style import BLUE, GREY, ORANGE, drawing, empty, legend_below, plain
from p2pgrid.results.result import Result

NAMED, MOST_CELLS, MOST_EDGES, MOST_ARROWS = 30, 200, 400, 60


def _trades(result: Result, period: Any, ax: Axes) -> tuple[pd.DataFrame, Ints, Ints, Floats]:
    """The agents, grouped by grid and community; and each trade's two rows there, and its size."""
    agents, pairs = table_at(result, "agents", period, ax), market_of(result.case).graph.trades
    group = agents.community.where(
        agents.community != "", agents.agent.where(agents.agent.isin(agents.community), "")
    )
    order = np.lexsort((pd.factorize(group)[0], pd.factorize(agents.grid)[0]))
    place = np.argsort(order)
    size = table_at(result, "trades", period).p_mw.to_numpy()
    return agents.assign(group=group).iloc[order], place[pairs.agent], place[pairs.partner], size


@drawing
def trade_matrix(result: Result, *, period: Any = None, ax: Axes) -> Axes:
    """What each row's agent sells to each column's. Very many agents are summed in blocks."""
    if "trades" not in result._books:
        return empty(ax, "The trades were not kept")
    agents, row, column, size = _trades(result, period, ax)
    block = -(-len(agents) // MOST_CELLS)
    cells = -(-len(agents) // block)
    key = row // block * cells + column // block
    table = np.where(np.bincount(key, minlength=cells**2), np.bincount(key, size, cells**2), np.nan)
    largest = np.nanmax(np.abs(table))
    unit, factor = power_unit(largest)
    usual = np.quantile(np.abs(table[np.abs(table) > 1e-9 * largest]), 0.1) if largest else 1
    # Kilowatts beside gigawatts need a logarithmic scale.
    least, most = 10 ** np.ceil(np.log10(max(usual, 1e-4 * largest) * factor)), largest * factor
    norm = (
        SymLogNorm(least, vmin=-most, vmax=most)
        if largest > 100 * usual
        else CenteredNorm(0, most or 1)
    )
    edge = len(agents) - 0.5
    image = ax.imshow(
        table.reshape(cells, cells) * factor,
        cmap="RdBu",
        norm=norm,
        extent=(-0.5, edge, edge, -0.5),
        interpolation="nearest",
    )
    summed = f",\nsummed over blocks of {block} × {block} agents" * (block > 1)
    label = f"Sold by the row to the column ({unit}){summed}"
    bar = ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8)
    bar.ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.set_facecolor("#D9D9D9")
    ax.grid(visible=False)
    if len(agents) <= NAMED:
        names, small = [plain(name, 18) for name in agents.agent], 8 if len(agents) < 20 else 6.5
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


@drawing
def trade_graph(result: Result, *, period: Any = None, ax: Axes) -> Axes:
    """Agents on a ring, and the largest trades between them. Managers sit inside."""
    if "trades" not in result._books:
        return empty(ax, "The trades were not kept")
    agents, row, column, size = _trades(result, period, ax)
    is_manager = ~agents.agent.isin(with_levels(agents, result.case).agent).to_numpy()
    angle = np.zeros(len(agents))
    angle[~is_manager] = np.linspace(0, 2 * np.pi, (~is_manager).sum(), endpoint=False)
    places = np.column_stack([np.sin(angle), np.cos(angle)])
    for k in np.flatnonzero(is_manager):
        members = places[(agents.community == agents.agent.iloc[k]).to_numpy() & ~is_manager]
        places[k] = 0.45 * members.mean(axis=0) if len(members) else 0

    sales = np.flatnonzero(size > 1e-9 * np.abs(size).max())
    # Each agent's largest trade comes first, so that small agents are not left bare.
    most = np.zeros(len(agents))
    np.maximum.at(most, row, np.abs(size))
    weight = size[sales] / np.minimum(most[row[sales]], most[column[sales]])
    shown = sales[np.lexsort((-size[sales], -weight.round(9)))][: max(MOST_EDGES, 2 * len(agents))]
    widths = 0.3 + 3.7 * np.sqrt(size[shown] / size.max(initial=1e-300))
    is_few, segments = (
        len(agents) <= NAMED,
        np.stack([places[row[shown]], places[column[shown]]], axis=1),
    )
    ax.add_collection(
        LineCollection(
            list(segments),
            colors=GREY,
            linewidths=widths * (1 if len(shown) <= MOST_ARROWS else 0.4),
            alpha=0.4 if len(shown) < 300 else 0.15,
        )
    )

    if 0 < len(shown) <= MOST_ARROWS:
        _arrows(segments, ax)

    power = agents.p_mw.to_numpy()
    noise = 1e-7 * np.abs(power).max()
    area = (0.15 + np.sqrt(np.abs(power) / (np.abs(power).max() or 1))) * np.clip(
        4000 / len(agents), 30, 200
    )
    for chosen, colour, marker, label in (
        (~is_manager & (power > noise), BLUE, "^", "Produces"),
        (~is_manager & (power < -noise), ORANGE, "v", "Consumes"),
        (~is_manager & (np.abs(power) <= noise), GREY, "o", "Idle"),
        (is_manager, "black", "s", "Manager"),
    ):
        if chosen.any():
            ax.scatter(
                places[chosen, 0],
                places[chosen, 1],
                s=np.maximum(area[chosen], 16 * (marker == "s")),
                c=colour,
                marker=marker,
                linewidths=0,
                zorder=3,
                label=label,
            )
    for name, (x, y), inside in (
        zip(agents.agent, places, is_manager, strict=True) if is_few else ()
    ):
        side = "center" if inside or abs(x) < 0.05 else "left" if x > 0 else "right"
        offset = (0, 9) if inside else (10 * x, (17 if side == "center" else 9) * y)
        ax.annotate(
            plain(name, 18),
            (x, y),
            offset,
            textcoords="offset points",
            ha=side,
            va="center",
            fontsize=7 if inside else 8,
        )
    unit, factor = power_unit(size.max())
    some = f"{len(shown):,} of {len(sales):,} trades" if len(shown) < len(sales) else "All trades"
    about = (
        f"{some}; the widest is {size.max() * factor:.3g} {unit}" if len(sales) else "Nobody trades"
    )
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, columnspacing=1, title=about)
    ax.set(aspect="equal", xlim=(-1.25, 1.25), ylim=(-1.2, 1.2))
    ax.set_axis_off()
    return ax


@drawing
def losses_against_distance(result: Result, *, period: Any = None, ax: Axes) -> Axes:
    """Each agent's allocated loss against the mean distance of its trades."""
    rows = with_levels(table_at(result, "agents", period, ax), result.case)
    rows = rows.dropna(subset="electrical_distance_pu")
    if rows.empty or not rows.allocated_loss_mw.any():
        return empty(ax, "No losses are allocated")
    unit, factor = power_unit(rows.allocated_loss_mw.max())
    for (level, own), marker in zip(rows.groupby("level"), "os", strict=False):
        size, label = 36 if len(rows) <= NAMED else 10, f"{level.capitalize()} agents"
        ax.scatter(
            own.electrical_distance_pu,
            factor * own.allocated_loss_mw,
            size,
            marker=marker,
            alpha=0.7,
            linewidths=0,
            label=label,
        )
    for column, scale in (
        ("electrical_distance_pu", ax.set_xscale),
        ("allocated_loss_mw", ax.set_yscale),
    ):
        if rows[column].min() > 0 and rows[column].max() > 100 * rows[column].min():
            scale("log")
    ax.set(
        xlabel="Electrical distance of trades (pu on 100 MVA)", ylabel=f"Allocated loss ({unit})"
    )
    legend_below(ax)
    return ax
