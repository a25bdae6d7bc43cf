"""Many trades as ribbons, from the sellers on the left to the buyers on the right."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.case import Case
from p2pgrid.experiments.trends import levels
from p2pgrid.plots.style import COLOURS, GREY, empty, plain
from p2pgrid.results.units import Units

# So many agents on each side keep their names, if they have this share of all that is sold.
MOST_NAMED = 6
LEAST_SHARE = 0.02
# Between the bars, as a share of all that is sold.
GAP = 0.07


def ribbons(
    case: Case, agents: pd.DataFrame, seller: Ints, buyer: Ints, size: Floats, ax: Axes
) -> Axes:
    """`seller` and `buyer` are each trade's rows in `agents`. The supplier counts as one more."""
    if "import_mw" in agents:
        each = np.arange(len(agents))
        supplier = np.full(len(agents), len(agents))
        seller = np.r_[seller, supplier, each]
        buyer = np.r_[buyer, each, supplier]
        size = np.r_[size, agents.import_mw, agents.export_mw]
    is_real = size > 1e-9 * size.max(initial=0)
    if not is_real.any():
        return empty(ax, "Nobody trades")
    seller = seller[is_real]
    buyer = buyer[is_real]
    size = size[is_real]
    (left, left_names), (right, right_names) = (
        _bars(case, agents, s, size) for s in (seller, buyer)
    )
    flows = np.zeros((len(left_names), len(right_names)))
    np.add.at(flows, (left, right), size)
    shares = flows / size.sum()
    units = Units.of(case)

    tops = []
    for x, names, axis in ((0, left_names, 1), (1, right_names, 0)):
        heights = shares.sum(axis=axis)
        tops.append(np.cumsum(heights + GAP) - heights - GAP * (len(names) + 1) / 2)
        ax.bar(x, heights, 0.025, tops[-1], color="#404040", zorder=3)
        for name, middle, mw in zip(names, tops[-1] + heights / 2, flows.sum(axis), strict=True):
            # Beside a thin bar, there is room for one line only.
            text = name + ("\n" if mw > GAP * size.sum() else ", ") + units.power(mw)
            side = "left" if x else "right"
            ax.text(1.03 if x else -0.03, middle, text, ha=side, va="center", fontsize=7)
    starts = tops[0][:, None] + shares.cumsum(axis=1) - shares
    ends = tops[1] + shares.cumsum(axis=0) - shares
    along = np.linspace(0, 1, 30)
    for i, j in zip(*np.nonzero(shares), strict=True):
        edge = starts[i, j] + (ends[i, j] - starts[i, j]) * along**2 * (3 - 2 * along)
        colour = COLOURS[i] if i < len(COLOURS) - 1 else GREY
        ax.fill_between(along, edge, edge + shares[i, j], color=colour, alpha=0.45, linewidth=0)
    ax.set(xlim=(-0.6, 1.6), title="Sellers (left) and buyers (right)")
    ax.use_sticky_edges = False
    ax.margins(y=0.06)
    ax.invert_yaxis()
    ax.set_axis_off()
    return ax


def _bars(case: Case, agents: pd.DataFrame, rows: Ints, size: Floats) -> tuple[Ints, list[str]]:
    """Each trade's bar on one side, and the bars' names. Small agents share one for each level."""
    totals = pd.Series(size).groupby(rows).sum().sort_values(ascending=False, kind="stable")
    names = [*(plain(name, 20) for name in agents.agent), "The supplier"]
    is_named = (np.arange(len(totals)) < MOST_NAMED) & (totals >= LEAST_SHARE * size.sum())
    is_named |= totals.index == len(agents)
    if (~is_named).sum() == 1:  # a group of one is better named
        is_named[:] = True
    groups = [([row], names[row]) for row in totals.index[is_named]]
    level = agents.grid.map(levels(case)).fillna("").to_numpy()
    others = totals.index[~is_named]
    for name in sorted(set(level[others]), reverse=True):
        members = list(others[level[others] == name])
        where = f" in {name}" if len(set(level)) > 1 else ""
        groups.append((members, f"{len(members):,} {'more' if groups else 'agents'}{where}"))
    bar = np.zeros(len(names), dtype=np.int64)
    for number, (members, _) in enumerate(groups):
        bar[members] = number
    return bar[rows], [name for _, name in groups]
