"""Who belongs to an energy collective, and under which goal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Frozen, Ints, Mask
from p2pgrid.case.settings import CollectiveSettings
from p2pgrid.errors import InputError, suggest

# In partners.csv these stand for the market outside.
OUTSIDE = ("import", "export")


@dataclass(frozen=True, eq=False)
class Collective(Frozen):
    """Arrays run over the market's agents. A group has one goal, and one account outside."""

    settings: CollectiveSettings
    is_member: Mask  # those with assets
    manager: Ints  # -1 at the top
    group: Ints
    names: tuple[str, ...]  # of the groups
    goals: tuple[str, ...]
    fees: Floats  # 2 × agents: on imports, and on exports
    tariff: tuple[float, float] = (0.0, 0.0)  # the import and export price of one period

    def members(self, group: int) -> Ints:
        return np.flatnonzero(self.is_member & (self.group == group))

    def may_trade(self, agent: Ints, partner: Ints) -> Mask:
        """Across groups they may not, or one could have the other do its importing."""
        return (self.group[agent] == self.group[partner]) & ~self.is_alone[agent]

    @property
    def is_alone(self) -> Mask:
        return np.equal(self.goals, "individual")[self.group]


def make_collective(
    settings: CollectiveSettings,
    names: tuple[str, ...],
    managers: dict[str, str],
    has_assets: Mask,
    preferences: pd.DataFrame,
) -> Collective:
    position = {name: index for index, name in enumerate(names)}
    manager = np.array([position.get(managers.get(name, ""), -1) for name in names])
    top = np.arange(len(names))
    while (manager[top] >= 0).any():
        top = np.where(manager[top] >= 0, manager[top], top)
    tops = [names[k] for k in np.unique(top)]
    group = np.zeros(len(names), dtype=np.int64)
    for count, (name, _) in enumerate(settings.goals, start=1):
        if name not in tops:
            raise InputError(
                f"collective.goals: '{name}' is no top-level community. {suggest(name, tops)}"
            )
        group[top == position[name]] = count
    fees = np.outer([settings.import_fee_per_mwh, settings.export_fee_per_mwh], np.ones(len(names)))
    for _, agent, side, fee in preferences.dropna().itertuples():
        fees[OUTSIDE.index(side), position[agent]] = fee
    every = {"": settings.goal} | dict(settings.goals)
    labels = tuple(name or "all" for name in every)
    return Collective(settings, has_assets, manager, group, labels, tuple(every.values()), fees)
