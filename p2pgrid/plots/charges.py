"""The figures of a comparison of network charges."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from p2pgrid.case.case import money_unit
from p2pgrid.errors import InputError, suggest
from p2pgrid.experiments.blind import grid_figures
from p2pgrid.experiments.charge_comparison import ChargeComparison
from p2pgrid.plots.style import GREY, MARKERS, drawing, figure, plain
from p2pgrid.results.units import Units

# Each column's title and unit. None stands for the case's money.
QUANTITIES = {
    "welfare_lost": ("Welfare lost against the optimum", None),
    "largest_excess_percent": ("How far the worst limit is broken", "% beyond it"),
    "real_losses_mw": ("Real losses", "MW"),
    "income": ("The operators' income", None),
    "mean_distance_pu": ("Mean distance of trades", "pu on 100 MVA"),
    "traded_mw": ("Amount traded", "MW"),
    "limits_broken": ("Limits broken", "lines and buses"),
}
DRAWN = list(QUANTITIES)[:6]


class ChargePlots:
    """The figures of a comparison of charges, as in `comparison.plot.rates()`."""

    def __init__(self, comparison: ChargeComparison) -> None:
        self._comparison = comparison

    def rates(self, what: str = "welfare_lost", *, ax: Axes | None = None) -> Axes:
        """Draw one figure against the rate, for each rule. Hollow markers break a limit.

        Parameters
        ----------
        what : str
            A column of `comparison.rates`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import p2pgrid as pg
        >>> ax = pg.compare_charges("five-bus", rules=["flat"], rates=[0, 1]).plot.rates("income")
        """
        if what not in QUANTITIES:
            raise InputError(f"there is no figure {what!r}. {suggest(what, QUANTITIES)}")
        return _against_rate(self._comparison, what, ax=ax)


@drawing
def _against_rate(comparison: ChargeComparison, what: str, *, ax: Axes) -> Axes:
    rates = comparison.rates
    optimum = comparison.optimum
    units = Units.of(comparison.case)
    (title, unit) = QUANTITIES[what]
    factor = 1.0
    if unit == "MW":
        largest = rates[what].abs().max() or 1.0
        shown, unit = units.quantities(largest)
        factor = shown / largest
    rates = rates.assign(rate=units.price_factor * rates.rate_per_mwh, value=factor * rates[what])
    for number, (rule, rows) in enumerate(rates.groupby("rule", sort=False)):
        marker = MARKERS[number % len(MARKERS)]
        safe = rows[rows.limits_broken == 0]
        style: dict[str, Any] = {"marker": marker, "markersize": 4}
        [line] = ax.plot(rows.rate, rows.value, mfc="white", label=plain(rule), **style)
        ax.plot(safe.rate, safe.value, color=line.get_color(), linestyle="", **style)
    levels = grid_figures(optimum) | {"welfare_lost": 0, "real_losses_mw": optimum.losses_mw}
    if what != "income":
        ax.axhline(factor * levels[what], color=GREY, linestyle="--", linewidth=1, label="optimum")
    elif comparison.recover is not None:
        ax.axhline(comparison.recover, color=GREY, linestyle="--", linewidth=1, label="to recover")
    if len(charged := rates.rate[rates.rate > 0]) > 1:
        ax.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(charged.min())), linscale=0.5)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set_xlim(left=0)
    ax.set(title=title, ylabel=plain(unit or money_unit(comparison.case)))
    ax.set_xlabel(f"Rate, {plain(units.per_energy)} (hollow: a limit is broken)")
    ax.legend()
    return ax


def save_figures(comparison: ChargeComparison, folder: Path) -> None:
    with figure(folder / "rates", columns=3, rows=2) as axes:
        for what, ax in zip(DRAWN, axes, strict=True):
            comparison.plot.rates(what, ax=ax)
