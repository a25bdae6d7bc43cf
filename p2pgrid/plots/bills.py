"""Each customer's bill."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from p2pgrid.plots import style
from p2pgrid.plots.style import drawing, empty, plain
from p2pgrid.results.bills import ITEMS
from p2pgrid.results.result import Result
from p2pgrid.results.units import Units

COLOURS = (style.BLUE, style.GREEN, style.ORANGE, style.RED, style.PURPLE, style.SKY)
# Up to this many customers get a name each.
NAMED = 60


@drawing
def bills(result: Result, *, ax: Axes) -> Axes:
    """The items stacked from zero, with what is received below it. The lowest bill comes first."""
    if result.bills is None or "retail_bill" not in result.bills:
        return empty(ax, "This result has no itemised bills")
    rows = result.bills.sort_values("bill", kind="stable")
    units = Units.of(result.case)
    x = np.arange(len(rows))
    is_few = len(rows) <= NAMED
    ax.use_sticky_edges = False
    top, bottom = np.zeros((2, len(rows)))
    for item, colour in zip(ITEMS, COLOURS, strict=True):
        part = rows[item].to_numpy()
        if np.abs(part).max() > 1e-6 * rows.bill.abs().max():
            base = np.where(part >= 0, top, bottom)
            width = 0.75 if is_few else 1
            ax.bar(x, part, width, bottom=base, color=colour, label=item.capitalize())
        top = top + np.maximum(part, 0)
        bottom = bottom + np.minimum(part, 0)
    size = 5 if is_few else 2
    ax.plot(x, rows.bill, "o", color="black", markersize=size, label="Bill")
    ax.plot(x, rows.retail_bill, "_", color="black", markersize=3 * size, label="Retail bill")
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    span = f" over {units.duration}" if units.hours else ""
    ax.set_ylabel(f"Paid{span} ({plain(units.money)})")
    if is_few:
        style.name_bars(ax, x, list(rows.agent), 18)
    else:
        ax.set_xlabel(f"{units.noun.capitalize()}s, lowest bill first")
    ax.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), columnspacing=1)
    return ax
