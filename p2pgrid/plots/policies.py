"""Figures of a comparison. Figure and equation numbers are the loss-allocation paper's."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from p2pgrid.case.case import money_unit
from p2pgrid.experiments.comparison import Comparison, totals_over_time
from p2pgrid.experiments.trends import against_socialized, fences, with_levels
from p2pgrid.plots import style
from p2pgrid.plots.snapshot import at_level
from p2pgrid.plots.style import COLOURS, DISTANCE_LABEL, GREY, MARKERS, drawing, empty, plain
from p2pgrid.results.units import Units

# Up to so many agents are drawn one by one; of both levels together, up to so many.
NAMED = 45
FEW_AGENTS = 16
# A line through the medians takes at least so many agents for each of its corners.
PER_MEDIAN = 20


def _look(comparison: Comparison, policy: str) -> tuple[str, str]:
    """A policy has the same colour and marker in every figure."""
    index = list(comparison.results).index(policy) % len(COLOURS)
    return COLOURS[index], MARKERS[index]


def _one_level(rows: pd.DataFrame, level: str | None, ax: Axes) -> pd.DataFrame:
    """The levels differ a thousandfold in size, so many agents of both share no axes."""
    if level is None and rows.level.nunique() > 1 and rows.agent.nunique() > FEW_AGENTS:
        level = str(rows.level.mode()[0])
    return at_level(rows, level, ax)


def _money(comparison: Comparison) -> str:
    return plain(money_unit(comparison.case))


@drawing
def payment_changes(
    comparison: Comparison, *, percent: bool = False, level: str | None = None, ax: Axes
) -> Axes:
    """What losses do to each agent's revenue: (12) and (13), as in Fig. 3."""
    rows = _one_level(with_levels(comparison.totals, comparison.case), level, ax)
    column = "borne_payment_change_percent" if percent else "borne_payment_change"
    ax.set_ylabel(f"Revenue change from losses ({'%' if percent else _money(comparison)})")
    groups = {policy: agents[column] for policy, agents in rows.groupby("policy", sort=False)}
    if not rows[column].count():
        return empty(ax, "No agent has a revenue")
    ax.use_sticky_edges = False
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.grid(axis="x", visible=False)
    names = rows.agent.unique()
    if len(names) <= NAMED:
        width = 0.8 / len(groups)
        for count, (policy, values) in enumerate(groups.items()):
            shifted = np.arange(len(names)) - 0.4 + (count + 0.5) * width
            ax.bar(shifted, values, width, label=plain(policy), color=_look(comparison, policy)[0])
        style.name_bars(ax, range(len(names)), names, 18)
        ax.legend(
            ncols=4, loc="lower right", bbox_to_anchor=(1, 1), columnspacing=1, handlelength=1
        )
        ax.set_title(ax.get_title("left"), pad=24)
        return ax
    boxes = ax.boxplot(
        [values.dropna() for values in groups.values()],
        tick_labels=list(map(plain, groups)),
        whis=(5, 95),
        showfliers=False,
        patch_artist=True,
        widths=0.5,
        medianprops={"color": "black"},
    )
    for box, policy in zip(boxes["boxes"], groups, strict=True):
        box.set_facecolor(_look(comparison, policy)[0])
    ax.set_xlabel("Boxes: quartiles of agents; whiskers: 5 % to 95 %")
    return ax


def _scatter(comparison: Comparison, rows: pd.DataFrame, x: str, y: str, ax: Axes) -> Axes:
    """Points, with each policy's running median. Far outliers are counted, not drawn."""
    rows = rows.dropna(subset=[x, y])
    if rows.empty:
        return empty(ax, "No agent trades here")
    bounds = np.array([fences(agents[y]) for _, agents in rows.groupby("policy")])
    shown = rows[y].between(bounds[:, 0].min(), bounds[:, 1].max())
    for policy, agents in rows.groupby("policy", sort=False):
        colour, marker = _look(comparison, policy)
        seen = agents[shown[agents.index]]
        size = 36 if len(agents) <= FEW_AGENTS else 10
        dots = ax.scatter(seen[x], seen[y], size, colour, marker=marker, alpha=0.65, linewidths=0)
        dots.set_label(plain(policy))
        if (corners := min(len(agents) // PER_MEDIAN, 7)) >= 3:
            ranks = agents[x].rank(method="first") - 1
            medians = agents[[x, y]].groupby(ranks * corners // len(agents)).median()
            ax.plot(medians[x], medians[y], color=colour, linewidth=1.6)
    if not shown.all():
        style.corner_note(ax, f"{(~shown).sum()} outliers not shown")
    style.legend_below(ax, markerscale=1.4)
    return ax


@drawing
def loss_against_distance(comparison: Comparison, *, level: str | None = None, ax: Axes) -> Axes:
    """Each agent's borne loss against the distance of its trades, as in Fig. 8."""
    rows = _one_level(with_levels(comparison.totals, comparison.case), level, ax)
    losses, unit = Units.of(comparison.case).quantities(rows.borne_loss_mw)
    ax.set(xlabel=DISTANCE_LABEL, ylabel=f"Borne loss ({unit})")
    rows = rows.assign(loss=losses)
    return _scatter(comparison, rows, "electrical_distance_pu", "loss", ax)


@drawing
def cost_against_distance(comparison: Comparison, *, level: str | None = None, ax: Axes) -> Axes:
    """The extra cost over `socialized` against the distance of trades, as in Fig. 7."""
    rows = _one_level(against_socialized(comparison), level, ax)
    ax.set(xlabel=DISTANCE_LABEL, ylabel="Extra cost against socialized (%)")
    return _scatter(comparison, rows, "electrical_distance_pu", "extra_cost_percent", ax)


@drawing
def cost_against_volume(
    comparison: Comparison, *, percent: bool = True, level: str | None = None, ax: Axes
) -> Axes:
    """The extra cost over `socialized` against the power traded, as in Fig. 9."""
    rows = _one_level(against_socialized(comparison), level, ax)
    column, unit = ("extra_cost_percent", "%") if percent else ("extra_cost", _money(comparison))
    traded, of_traded = Units.of(comparison.case).quantities(rows.net_traded_mw)
    ax.set(xlabel=f"Net trade ({of_traded})", ylabel=f"Extra cost against socialized ({unit})")
    return _scatter(comparison, rows.assign(traded=traded), "traded", column, ax)


@drawing
def blend(comparison: Comparison, *, level: str | None = None, ax: Axes) -> Axes:
    """How the agents' borne losses draw together as χ of (11) rises."""
    totals = totals_over_time(comparison.blend, comparison.case)
    rows = _one_level(with_levels(totals, comparison.case), level, ax)
    if rows.empty:
        return empty(ax, "No agent is here" if len(comparison.blend) else "No blend was cleared")
    borne, unit = Units.of(comparison.case).quantities(rows.borne_loss_mw)
    for policy, agents in rows.groupby("policy", sort=False):
        colour, marker = _look(comparison, policy)
        losses = borne[agents.index].groupby(agents.socialized_share)
        low, median, high = (losses.quantile(share) for share in (0.05, 0.5, 0.95))
        ax.fill_between(median.index, low, high, color=colour, alpha=0.2, linewidth=0)
        ax.plot(median, color=colour, marker=marker, markersize=4, label=plain(policy))
    ax.set(
        xlabel="Socialized share: the part of the losses that all share equally",
        ylabel=f"Borne loss ({unit})",
    )
    ax.legend(title="Median, and 5 % to 95 % of agents", title_fontsize=8)
    return ax


def save_figures(comparison: Comparison, folder: Path) -> None:
    """Every figure above, with a column of panels for each grid level that has agents."""
    present = set(with_levels(comparison.totals, comparison.case).level)
    levels = [level for level in ("transmission", "distribution") if level in present]
    for name, draw, rows in (
        ("payment_changes", payment_changes, ({"percent": False}, {"percent": True})),
        ("cost_against_distance", cost_against_distance, ({},)),
        ("loss_against_distance", loss_against_distance, ({},)),
        ("cost_against_volume", cost_against_volume, ({"percent": True}, {"percent": False})),
        ("blend", blend, ({},)),
    ):
        with style.figure(folder / name, len(levels), len(rows)) as axes:
            panels = [(level, options) for options in rows for level in levels]
            for ax, (level, options) in zip(axes, panels, strict=True):
                draw(comparison, level=level, ax=ax, **options)
