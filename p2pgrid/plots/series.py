"""Series over time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from p2pgrid.errors import InputError, listing, suggest
from p2pgrid.experiments.trends import with_levels
from p2pgrid.plots.snapshot import power_unit, price_unit
from p2pgrid.plots.style import BLUE, COLOURS, drawing, empty, legend_below, plain
from p2pgrid.results.result import Result

# For each: its table, its column, the column that names a series, and its label.
SERIES = {
    "price": ("agents", "price_per_mwh", "agent", "Price"),
    "power": ("agents", "p_mw", "agent", "Power"),
    "allocated_loss": ("agents", "allocated_loss_mw", "agent", "Allocated loss"),
    "losses": ("operators", "losses_mw", "grid", "Losses"),
    "storage": ("storage", "energy_mwh", "asset", "Stored energy"),
    "import": ("periods", "import_mw", None, "Import"),
    "export": ("periods", "export_mw", None, "Export"),
}
STYLES = ("-", "--", "-.", ":")


@drawing
def series(
    result: Result, what: str = "price", names: Sequence[str] | None = None, *, ax: Axes
) -> Axes:
    """A line for each of a few agents, grids or batteries; for many, their median and range."""
    if what not in SERIES:
        raise InputError(f"there is no series {what!r}. {suggest(what, SERIES)}")
    table, column, key, label = SERIES[what]
    rows = getattr(result, table, pd.DataFrame())
    if "period" not in rows or rows.empty or column not in rows:
        return empty(ax, f"This result has no {label.lower()} over time")
    wide = rows[[column]].set_axis([label], axis=1)
    if key is not None:
        wide = pd.DataFrame(
            rows[column].to_numpy().reshape(result._count, -1), columns=rows[key].unique()
        )
    if names is not None:
        names = [names] if isinstance(names, str) else list(names)
        if unknown := [name for name in names if name not in wide]:
            raise InputError(f"there is no {listing(unknown)}. {suggest(unknown[0], wide)}")
        wide = wide[names]
    elif key == "agent":  # managers have no power of their own, and would pull the median to zero
        wide = wide[with_levels(rows.iloc[: len(wide.columns)], result.case).agent]
    unit, factor = (
        (price_unit(result), 1.0) if what == "price" else power_unit(wide.abs().max().max())
    )
    periods, values = result.periods, factor * pd.concat([wide, wide.iloc[-1:]])
    x = _edges(periods, ax)
    if len(wide.columns) <= len(COLOURS):
        for count, (name, own) in enumerate(values.items()):
            ax.step(
                x,
                own,
                STYLES[count % len(STYLES)],
                where="post",
                label=plain(name, 20),
                linewidth=1.3,
            )
    else:
        band = values.min(axis=1), values.max(axis=1)
        ax.fill_between(
            x,
            *band,
            step="post",
            color=BLUE,
            alpha=0.2,
            linewidth=0,
            label=f"Range of {len(wide.columns):,}",
        )
        ax.step(x, values.median(axis=1), where="post", color=BLUE, label="Median", linewidth=1.3)
    ax.set_ylabel(f"{label} ({unit}{'h' * (what == 'storage')})")
    ax.ticklabel_format(axis="y", useOffset=False)
    if key is not None:
        legend_below(ax)
    return ax


def _edges(periods: pd.DataFrame, ax: Axes) -> pd.Index:
    labels = pd.Index(periods.period)
    if isinstance(labels, pd.DatetimeIndex):
        locator = AutoDateLocator(tz=labels.tz, maxticks=9)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=labels.tz))
        ax.set_xlabel("Time")
        return labels.append(labels[-1:] + pd.Timedelta(hours=periods.hours.iloc[-1]))
    ticks = [
        int(k)
        for k in MaxNLocator(8, integer=True).tick_values(0, len(labels))
        if 0 <= k < len(labels)
    ]
    ax.set_xticks(np.add(ticks, 0.5), [plain(labels[k], 12) for k in ticks])
    ax.set_xlabel("Period")
    return pd.RangeIndex(len(labels) + 1)
