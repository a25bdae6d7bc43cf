"""Agents' figures, added up by kind and by grid, and then by name."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import pandas as pd

from p2pgrid.case.case import Case
from p2pgrid.experiments.trends import levels
from p2pgrid.report.markup import (
    MOST_FOLDED,
    MOST_NAMED,
    MOST_ROWS,
    Block,
    Fold,
    Table,
    count,
    frame,
    long_table,
    more,
)
from p2pgrid.results.units import Units

KINDS = ("generator", "prosumer", "consumer", "manager")
# Of agents too many to name, so many at each end are.
EXTREMES = 5


def _summed(
    rows: pd.DataFrame, keys: dict[str, str], titles: dict[str, str], units: Units, caption: str
) -> Table:
    groups = rows.groupby(list(keys), sort=False)
    sums = groups[list(titles)].sum(min_count=1).assign(members=groups.size()).reset_index()
    return frame(sums, keys | {"members": f"{units.noun}s"} | titles, caption)


def by_kind(rows: pd.DataFrame, titles: dict[str, str], units: Units) -> Table:
    """`rows` has one for each agent, and `titles` names the columns to add up."""
    rows = rows.sort_values("kind", key=lambda kinds: kinds.map(KINDS.index), kind="stable")
    return _summed(rows.assign(kind=rows.kind + "s"), {"kind": "kind"}, titles, units, "By kind")


def by_grid(rows: pd.DataFrame, titles: dict[str, str], case: Case) -> list[Block]:
    """Nothing for a single grid. Many grids are first added up by their level."""
    units = Units.of(case)
    if rows.grid.nunique() < 2:
        return []
    each = _summed(rows, {"grid": "grid"}, titles, units, "By grid")
    if len(each.rows) <= 4:
        return [each]
    rows = rows.assign(level=rows.grid.map(levels(case)))
    together = _summed(rows, {"level": "grids"}, titles, units, "By level of the grid")
    return [together, *long_table(each, "grid", 0)]


def named(
    rows: pd.DataFrame, column: str, tabulate: Callable[[pd.DataFrame], Table], units: Units
) -> list[Block]:
    """Every agent, highest `column` first. Of many, only the two ends show at once."""
    rows = rows.sort_values(column, ascending=False, kind="stable")
    caption = f"By {units.noun}"
    if len(rows) <= MOST_ROWS:
        return [replace(tabulate(rows), caption=caption)]
    everyone = [tabulate(rows[:MOST_FOLDED]), *more(MOST_FOLDED, len(rows))]
    fold = Fold(f"All {count(len(rows), units.noun)}", everyone)
    if len(rows) <= MOST_NAMED:
        return [fold]
    ends = tabulate(pd.concat([rows.head(EXTREMES), rows.tail(EXTREMES)]))
    return [replace(ends, caption=f"The {EXTREMES} highest and the {EXTREMES} lowest"), fold]
