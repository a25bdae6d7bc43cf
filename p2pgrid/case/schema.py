"""The columns of a case's tables, and the checks on their contents.

A table's index says where each row came from ("assets.csv, row 4"), for the messages.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.case.grid import Grid
from p2pgrid.case.limits import MOST
from p2pgrid.errors import Faults, suggest

EMPTY_CELL = "the cell is empty. Fill it in, or remove the row."


@dataclass(frozen=True)
class Column:
    name: str
    is_text: bool = False
    required: bool = False
    default: Any = math.nan
    may_be_infinite: bool = False
    may_vary: bool = False  # a cell may name a profile
    remedy: str = ""  # for a cell that is no number, where the usual advice would mislead

    def array(self, cells: list[Any]) -> np.ndarray:
        has_text = self.is_text or (self.may_vary and any(isinstance(c, str) for c in cells))
        return np.array(cells, dtype=object if has_text else float)


@dataclass(frozen=True)
class Schema:
    name: str
    columns: tuple[Column, ...]

    @property
    def most_rows(self) -> int:
        """Reading stops here. Most tables list assets, or things that are no more numerous."""
        if self.name in ("partners", "preferences"):
            return MOST["directed trades"]
        return MOST.get(self.name, MOST["assets"])

    def frame(self, rows: list[dict[str, Any]], origins: list[str]) -> pd.DataFrame:
        """A table with every column, and defaults where a row gives no value."""
        return pd.DataFrame(
            {
                column.name: column.array([row.get(column.name, column.default) for row in rows])
                for column in self.columns
            },
            index=pd.Index(origins, dtype=object),
        )


def name_column(name: str, *, required: bool = True) -> Column:
    return Column(name, is_text=True, required=required, default="")


AGENTS = Schema(
    "agents",
    (
        name_column("agent"),
        name_column("grid", required=False),
        Column("bus", remedy="Give the bus's index in its grid, not its name."),
        name_column("community", required=False),
    ),
)
ASSETS = Schema(
    "assets",
    (
        name_column("asset"),
        name_column("agent"),
        Column("p_min_mw", required=True, may_be_infinite=True, may_vary=True),
        Column("p_max_mw", required=True, may_be_infinite=True, may_vary=True),
        Column("q_min_mvar", default=0.0, may_be_infinite=True, may_vary=True),
        Column("q_max_mvar", default=0.0, may_be_infinite=True, may_vary=True),
        Column("cost_per_mwh", default=0.0, may_vary=True),
        Column("cost_per_mw2h", default=0.0, may_vary=True),
        Column("cost_fixed", default=0.0, may_vary=True),
        Column("ramp_mw_per_h", may_be_infinite=True),
        Column("daily_energy_mwh", may_vary=True),
    ),
)
PARTNERS = Schema("partners", (name_column("agent"), name_column("partner"), Column("fee_per_mwh")))


def check_agents(agents: pd.DataFrame, grids: Mapping[str, Grid], faults: Faults) -> None:
    check_unique(agents, ["agent"], faults)
    if not grids:
        return
    for origin, name, grid, bus, _ in agents.itertuples():
        if not grid:
            faults.add(f"{origin}: agent '{name}' has no grid. {suggest('', grids)}")
        elif grid not in grids:
            faults.add(f"{origin}, column grid: there is no grid '{grid}'. {suggest(grid, grids)}")
        elif math.isnan(bus):
            faults.add(f"{origin}: agent '{name}' has no bus. Give a bus of grid '{grid}'.")
        elif bus not in grids[grid].buses.position:
            faults.add(f"{origin}, column bus: {no_such_bus(grid, grids[grid], bus)}")


def no_such_bus(name: str, grid: Grid, bus: float) -> str:
    numbers = grid.buses.number[grid.buses.listed]
    nearest = numbers[np.argmin(np.abs(numbers - bus))]
    return (
        f"grid '{name}' has no bus {bus:.15g} in service. Its buses run from {numbers.min()} "
        f"to {numbers.max()}; the nearest is {nearest}."
    )


def check_assets(assets: pd.DataFrame, agents: pd.DataFrame, faults: Faults) -> None:
    check_unique(assets, ["asset"], faults)
    check_known(assets, "agent", agents.agent.tolist(), faults)
    for low, high in (("p_min_mw", "p_max_mw"), ("q_min_mvar", "q_max_mvar")):
        empty = (assets[low] > assets[high]) | (assets[low] == np.inf) | (assets[high] == -np.inf)
        for origin, row in assets[empty].iterrows():
            faults.add(
                f"{origin}: asset '{row.asset}' has no value between {low} ({row[low]:g}) and "
                f"{high} ({row[high]:g}). Put the lower one first; consumption is negative."
            )
    for origin, row in assets[assets.cost_per_mw2h < 0].iterrows():
        faults.add(
            f"{origin}: asset '{row.asset}' has a non-convex cost (cost_per_mw2h is "
            f"{row.cost_per_mw2h:g}). Make it zero or positive, for consumers too."
        )


def check_partners(
    partners: pd.DataFrame, agents: pd.DataFrame, faults: Faults, implied: Sequence[str] = ("pool",)
) -> None:
    """`implied` are the names that the layout brings."""
    check_unique(partners, ["agent", "partner"], faults)
    known = [*agents.agent, *agents.community[agents.community != ""].unique(), *implied]
    check_known(partners, "agent", known, faults)
    check_known(partners, "partner", known, faults)
    for origin, name in partners.agent[partners.agent == partners.partner].items():
        faults.add(f"{origin}: '{name}' cannot trade with itself. Remove the row.")
    for origin, fee in partners.fee_per_mwh[partners.fee_per_mwh < 0].items():
        faults.add(
            f"{origin}, column fee_per_mwh: a negative fee ({fee:g}) is not convex. To express "
            "a preference, put a positive fee on the other partners."
        )


def check_unique(table: pd.DataFrame, key: list[str], faults: Faults) -> None:
    first: dict[tuple[str, ...], str] = {}
    for origin, *names in table.loc[table.duplicated(key, keep=False), key].itertuples():
        if tuple(names) in first:
            what = " with ".join(f"{c} '{name}'" for c, name in zip(key, names, strict=True))
            faults.add(f"{origin}: {what} repeats {first[tuple(names)]}. Rename or remove one.")
        first.setdefault(tuple(names), origin)


def check_known(
    table: pd.DataFrame, column: str, agents: list[str], faults: Faults, kind: str = "agent"
) -> None:
    for origin in table.index[table[column] == ""]:
        faults.add(f"{origin}, column {column}: {EMPTY_CELL}")
    unknown = table.loc[~table[column].isin(agents) & (table[column] != ""), column]
    for count, (origin, name) in enumerate(unknown.items()):
        # Looking for near names is slow, and only the first faults are shown.
        hint = suggest(name, agents) if count < 25 else ""
        faults.add(f"{origin}, column {column}: there is no {kind} '{name}'. {hint}".rstrip())
