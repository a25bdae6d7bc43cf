"""Series over time."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle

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
DASHES = ("-", "--", "-.", ":")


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
        by_period = rows[column].to_numpy().reshape(len(result.periods), -1)
        wide = pd.DataFrame(by_period, columns=rows[key].unique())
    if names is not None:
        names = [names] if isinstance(names, str) else list(names)
        if unknown := [name for name in names if name not in wide]:
            raise InputError(f"there is no {listing(unknown)}. {suggest(unknown[0], wide)}")
        wide = wide[names]
    elif key == "agent":  # managers have no power of their own, and would pull the median to zero
        wide = wide[with_levels(rows.iloc[: len(wide.columns)], result.case).agent]
    unit, factor = power_unit(wide.abs().max().max())
    if column.endswith("_per_mwh"):
        unit, factor = price_unit(result), 1
    elif column.endswith("_mwh"):
        unit += "h"
    # Steps run from each period's start, so the last value is repeated at the last period's end.
    x, values = _time_axis(result.periods, ax), factor * pd.concat([wide, wide.iloc[-1:]])
    if len(wide.columns) <= len(COLOURS):
        for name, dashes in zip(values, cycle(DASHES)):
            ax.step(x, values[name], dashes, where="post", label=plain(name, 20), linewidth=1.3)
    else:
        low, high, span = values.min(axis=1), values.max(axis=1), f"Range of {len(wide.columns):,}"
        ax.fill_between(x, low, high, step="post", color=BLUE, alpha=0.2, linewidth=0, label=span)
        ax.step(x, values.median(axis=1), where="post", color=BLUE, label="Median", linewidth=1.3)
    ax.set_ylabel(f"{label} ({unit})")
    ax.ticklabel_format(axis="y", useOffset=False)
    if key is not None:
        legend_below(ax)
    return ax


def _time_axis(periods: pd.DataFrame, ax: Axes) -> pd.Index:
    """Label the x axis, and return where on it the periods start and the last one ends."""
    labels = pd.Index(periods.period)
    if isinstance(labels, pd.DatetimeIndex):
        locator = AutoDateLocator(tz=labels.tz, maxticks=9)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=labels.tz))
        ax.set_xlabel("Time")
        return labels.append(labels[-1:] + pd.Timedelta(hours=periods.hours.iloc[-1]))
    candidates = MaxNLocator(8, integer=True).tick_values(0, len(labels))
    ticks = [int(k) for k in candidates if 0 <= k < len(labels)]
    ax.set_xticks(np.add(ticks, 0.5), [plain(labels[k], 12) for k in ticks])
    ax.set_xlabel("Period")
    return pd.RangeIndex(len(labels) + 1)
