"""Series over time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from p2pgrid.errors import InputError, listing, suggest
from p2pgrid.plots import style
from p2pgrid.plots.snapshot import power_unit, price_unit
from p2pgrid.plots.style import BLUE, COLOURS, GREY, drawing, empty, legend_below, plain
from p2pgrid.results.result import Result, record_of
from p2pgrid.results.stretches import stretches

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
# The energy balance, from zero outwards: each column's sign, label and colour.
BALANCE = {
    "generation_mw": (1, "Generation", style.ORANGE),
    "discharge_mw": (1, "From stores", style.GREEN),
    "import_mw": (1, "Import", BLUE),
    "load_mw": (-1, "Load", GREY),
    "charge_mw": (-1, "Into stores", "#7FCEB9"),
    "export_mw": (-1, "Export", style.SKY),
    "losses_mw": (-1, "Losses", style.RED),
}
DASHES = ("-", "--", "-.", ":")
# More periods than this are drawn in steps of several: of a day, if they have dates.
MOST_STEPS = 1000


class _Time:
    """The x axis. It merges the periods of a long run into steps that the eye can tell apart."""

    def __init__(self, result: Result, ax: Axes, shown: str = "means") -> None:
        """`shown` tells the reader what is drawn of each step, if that has several periods."""
        record = record_of(result)
        self.ax = ax
        self.hours = record.timeline.profiles.hours
        labels = record.labels
        count = len(self.hours)
        has_dates = isinstance(labels, pd.DatetimeIndex)
        self.step = np.arange(count)
        name = "Time" if has_dates else "Period"
        if count > MOST_STEPS:
            size = -(-count // MOST_STEPS)
            is_daily = has_dates and self.hours.sum() > 10 * 24
            self.step = record.timeline.days[0] if is_daily else self.step // size
            name += ", day by day" if is_daily else f", in steps of {size} periods"
            name += f": {shown}"
        self.is_merged = count > MOST_STEPS
        firsts = np.unique(self.step, return_index=True)[1]
        if has_dates:
            locator = AutoDateLocator(tz=labels.tz, maxticks=9)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=labels.tz))
            self.edges = labels[firsts].append(labels[-1:] + pd.Timedelta(hours=self.hours[-1]))
        else:
            candidates = MaxNLocator(8, integer=True).tick_values(0, count)
            ticks = [int(k) for k in candidates if 0 <= k < count]
            ax.set_xticks(np.add(ticks, 0.5), [plain(labels[k], 12) for k in ticks])
            self.edges = np.append(firsts, count)
        ax.set_xlabel(name)
        ax.margins(x=0)

    def merged(self, values: pd.Series | np.ndarray, how: str = "mean") -> np.ndarray:
        """Steps run from each one's start, so the last value is repeated at the very end."""
        values = np.asarray(values, dtype=float)
        if how == "mean":
            steps = np.bincount(self.step, values * self.hours) / np.bincount(self.step, self.hours)
        else:
            steps = pd.Series(values).groupby(self.step).agg(how).to_numpy()
        return np.append(steps, steps[-1])

    def line(self, values: np.ndarray, *look: str, **options: Any) -> None:
        self.ax.step(self.edges, values, *look, where="post", linewidth=1.3, **options)

    def area(self, low: np.ndarray, high: np.ndarray, **options: Any) -> None:
        self.ax.fill_between(self.edges, low, high, step="post", linewidth=0, **options)


@drawing
def series(
    result: Result, what: str = "price", names: Sequence[str] | None = None, *, ax: Axes
) -> Axes:
    """See `ResultPlots.series`."""
    if what not in SERIES | OVERVIEWS:
        raise InputError(f"there is no series {what!r}. {suggest(what, SERIES | OVERVIEWS)}")
    if what in OVERVIEWS and names is not None:
        raise InputError(f"the series {what!r} is of the whole market. Leave out the names.")
    if not result.case.settings.time:
        return empty(ax, "This result has one period only")
    if what in OVERVIEWS:
        OVERVIEWS[what](result, record_of(result).digest.by_period, ax)
    else:
        _of_elements(result, what, names, ax)
    if ax.has_data():
        ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def _of_elements(result: Result, what: str, names: Sequence[str] | None, ax: Axes) -> None:
    """A line for each of a few agents, grids or batteries; for many, their median and range."""
    record = record_of(result)
    table, column, key, label = SERIES[what]
    books = record.current_books()
    columns = books.get(table, {})
    if column not in columns or not columns[column].shape[-1]:
        empty(ax, f"This result has no {label.lower()} over time")
        return
    known = pd.Index(columns[key] if key else [label])
    if names is not None:
        names = [names] if isinstance(names, str) else list(names)
        if unknown := [name for name in names if name not in known]:
            raise InputError(f"there is no {listing(unknown)}. {suggest(unknown[0], known)}")
    # Managers have no power of their own, and would pull the median to zero.
    everyone = known[columns["kind"] != "manager"] if key == "agent" else known
    chosen = known.get_indexer(everyone if names is None else names)
    is_few = len(chosen) <= len(COLOURS)
    parts = []
    for stretch in stretches(record.timeline, {table: {column: columns[column]}}):
        values = stretch.books[table][column][:, chosen]
        parts.append(values if is_few else np.quantile(values, [0, 0.5, 1], axis=1).T)
    values = np.vstack(parts)
    time = _Time(result, ax, "means" if is_few else "the range, and means of the median")
    unit, factor = power_unit(result.case, values)
    if column.endswith("_per_mwh"):
        unit, factor = price_unit(result.case)
    elif column.endswith("_mwh"):
        unit += "h"
    if is_few:
        for name, each, dashes in zip(known[chosen], factor * values.T, cycle(DASHES)):
            time.line(time.merged(each), dashes, label=plain(name, 20))
    else:
        low, median, high = factor * values.T
        span = f"Range of all {len(chosen):,}"
        ends = time.merged(low, "min"), time.merged(high, "max")
        time.area(*ends, color=BLUE, alpha=0.25, label=span)
        time.line(time.merged(median), color=BLUE, label="Median")
    ax.set_ylabel(f"{label} ({unit})")
    if key is not None:
        legend_below(ax)


def _balance(result: Result, periods: pd.DataFrame, ax: Axes) -> None:
    time = _Time(result, ax)
    powers = periods[list(BALANCE)]
    unit, factor = power_unit(result.case, powers)
    reached = {sign: np.zeros(len(time.edges)) for sign in (1, -1)}
    for column, (sign, label, colour) in BALANCE.items():
        if powers[column].max() > 1e-6 * powers.max(axis=None):
            before = reached[sign]
            reached[sign] = before + sign * factor * time.merged(powers[column])
            time.area(before, reached[sign], color=colour, label=label)
    ax.set_ylabel(f"Power ({unit})")
    if ax.has_data():
        legend_below(ax)


def _loading(result: Result, periods: pd.DataFrame, ax: Axes) -> None:
    if not periods.highest_loading.max() > 0:
        empty(ax, "No line has a rating")
        return
    time = _Time(result, ax, "peaks")
    time.line(time.merged(periods.highest_loading, "max"))
    ax.axhline(100, color=GREY, linestyle="--", linewidth=1)
    ax.set(ylabel="Highest loading (% of rating)", ylim=(0, None))


def _voltage(result: Result, periods: pd.DataFrame, ax: Axes) -> None:
    if periods.lowest_voltage.isna().all():
        empty(ax, "No voltages are modelled here")
        return
    time = _Time(result, ax, "extremes")
    time.line(time.merged(periods.highest_voltage, "max"), label="Highest")
    time.line(time.merged(periods.lowest_voltage, "min"), label="Lowest")
    ax.set_ylabel("Voltage (pu)")
    legend_below(ax)


def _stored(result: Result, periods: pd.DataFrame, ax: Axes) -> None:
    time = _Time(result, ax, "means and peaks")
    (unit, factor) = power_unit(result.case, periods.stored_mwh)
    stored = factor * time.merged(periods.stored_mwh)
    time.area(0 * stored, stored, color=style.GREEN, label="Mean")
    if time.is_merged:
        peak = factor * time.merged(periods.stored_mwh, "max")
        time.area(stored, peak, color=style.GREEN, alpha=0.3, label="Peak")
        legend_below(ax)
    ax.set(ylabel=f"Stored energy ({unit}h)", ylim=(0, None))


OVERVIEWS: dict[str, Callable[[Result, pd.DataFrame, Axes], None]] = {
    "balance": _balance,
    "loading": _loading,
    "voltage": _voltage,
    "stored": _stored,
}
