"""An energy collective: a supplier, and its managers' goals. Equations are Moret and Pinson's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from p2pgrid.arrays import Frozen, Ints, Mask
from p2pgrid.case.settings import CollectiveSettings
from p2pgrid.case.supplier import SIDES, Supplier
from p2pgrid.errors import InputError, suggest


@dataclass(frozen=True)
class Norm:
    """A penalty on the size of a whole horizon's imports, or exports."""

    side: str
    kind: str  # "l1", "l2" or "linf"
    penalty: float


@dataclass(frozen=True)
class Goal:
    """What a manager adds to the supplier's prices."""

    allows_sharing: bool = True
    norms: tuple[Norm, ...] = ()
    largest_import_penalty: float = 0.0
    fee_between_communities: float | None = None

    def has_norm_on(self, side: str) -> bool:
        return any(norm.side == side for norm in self.norms)


def _autonomy(settings: CollectiveSettings) -> Goal:
    penalties = zip(SIDES, (settings.import_penalty, settings.export_penalty), strict=True)
    return Goal(norms=tuple(Norm(side, settings.norm, size) for side, size in penalties if size))


GOALS: dict[str, Callable[[CollectiveSettings], Goal]] = {
    "individual": lambda _: Goal(allows_sharing=False),
    "market": lambda _: Goal(),  # (4)
    "autonomy": _autonomy,  # (5)
    "min_max_import": lambda s: Goal(largest_import_penalty=s.max_import_penalty_per_mwh),  # (9)
    "peak_shaving": lambda s: Goal(norms=(Norm("import", "linf", s.peak_penalty_per_mw),)),  # (11)
    "geographic": lambda s: Goal(fee_between_communities=s.geographic_fee_per_mwh),  # (12)
}


@dataclass(frozen=True, eq=False)
class Collective(Frozen):
    """Its members are the supplier's customers, and each of their accounts has one goal.

    Any other market has `Collective.none`, which is false. It has no managers, and its one goal
    adds nothing to the supplier's prices and bars no trade.
    """

    supplier: Supplier
    manager: Ints  # by agent; -1 at the top
    goals: tuple[Goal, ...]  # by account
    exists: bool = True

    @classmethod
    def none(cls, supplier: Supplier) -> Collective:
        return cls(supplier, np.full(len(supplier.account), -1), (Goal(),), exists=False)

    def __bool__(self) -> bool:
        return self.exists

    @property
    def is_alone(self) -> Mask:
        """For each agent, whether its goal bars it from sharing."""
        return ~np.array([goal.allows_sharing for goal in self.goals])[self.supplier.account]

    @property
    def penalised_accounts(self) -> dict[int, Goal]:
        """The goals that add a penalty to the market's cost, by account."""
        return {
            account: goal
            for account, goal in enumerate(self.goals)
            if goal.norms or goal.largest_import_penalty
        }

    def is_managed_by(self, agent: Ints, partner: Ints) -> Mask:
        return self.manager[agent] == partner

    def may_trade(self, agent: Ints, partner: Ints) -> Mask:
        """Across accounts they may not, or one could have the other do its importing."""
        account = self.supplier.account
        return (account[agent] == account[partner]) & ~self.is_alone[agent]


def make_collective(
    settings: CollectiveSettings,
    names: tuple[str, ...],
    managers: dict[str, str],
    supplier: Supplier,
    preferences: pd.DataFrame,
) -> Collective:
    """`preferences` are the rows of partners.csv that name the supplier."""
    position = {name: index for index, name in enumerate(names)}
    manager = np.array([position.get(managers.get(name, ""), -1) for name in names])
    top = _top_managers(manager)
    top_names = [names[k] for k in np.unique(top)]

    # A top-level community with a goal of its own has its own account. All others share the first.
    account = np.zeros(len(names), dtype=np.int64)
    account_names = ["all"]
    goal_names = [settings.goal]
    for name, goal in settings.goals:
        if name not in top_names:
            raise InputError(
                f"collective.goals: '{name}' is no top-level community. {suggest(name, top_names)}"
            )
        account[top == position[name]] = len(account_names)
        account_names.append(name)
        goal_names.append(goal)

    fees = np.outer([settings.import_fee_per_mwh, settings.export_fee_per_mwh], np.ones(len(names)))
    for _, agent, side, fee in preferences.dropna().itertuples():
        fees[SIDES.index(side), position[agent]] = fee
    supplier = replace(supplier, account=account, account_names=tuple(account_names), fees=fees)
    return Collective(supplier, manager, tuple(GOALS[goal](settings) for goal in goal_names))


def _top_managers(manager: Ints) -> Ints:
    """For each agent, the one at the top of its chain of managers, which may be itself."""
    top = np.arange(len(manager))
    while (manager[top] >= 0).any():
        top = np.where(manager[top] >= 0, manager[top], top)
    return top
