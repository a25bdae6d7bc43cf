"""What a collective's goals add to its cost: section III of Moret and Pinson."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core import ConstraintList, Var, VarList

from p2pgrid.arrays import Floats
from p2pgrid.case.supplier import SIDES
from p2pgrid.case.timeline import Horizon
from p2pgrid.market.draft import Draft, HorizonDraft
from p2pgrid.market.supplier import add_totals
from p2pgrid.solvers.algebra import constraints, weighted_sum

# The l2 norm has no slope at zero. It is rounded off within this share of the members' size.
ROUNDING = 1e-5
# Periods within this share of the peak share its penalty. A negotiation's residuals are smaller.
NEAR_PEAK = 1e-3


def add_period_goals(draft: Draft) -> Any:
    """The meters that norms read, and (9)'s largest import. Returns the penalty on that."""
    collective = draft.market.collective
    if not collective:
        return 0
    # A norm has sums of its own, so that the dual of the account's sum stays the tariff.
    for side in SIDES:
        metered = [k for k, goal in enumerate(collective.goals) if goal.has_norm_on(side)]
        add_totals(draft, side, metered, f"metered_{side}", f"{side}_meter")
    return _add_largest_imports(draft)


def _add_largest_imports(draft: Draft) -> Any:
    """For each account that penalises it, a variable that is at least every member's import."""
    collective = draft.market.collective
    coupling = draft.block.coupling
    supplier = collective.supplier
    imports = draft.handles.variables["imports"]
    penalties = np.array([goal.largest_import_penalty for goal in collective.goals])
    members = np.flatnonzero(supplier.is_customer & (penalties[supplier.account] > 0)).tolist()
    accounts = np.unique(supplier.account[members])
    names = supplier.account_names
    largest = Var([names[account] for account in accounts])
    coupling.largest_import = largest
    coupling.import_cap = constraints(
        {
            draft.market.agents.name[j]: largest[names[supplier.account[j]]] - imports[j] >= 0
            for j in members
        }
    )
    draft.handles.add_constraints("import_cap", members, coupling.import_cap)
    return weighted_sum(penalties[accounts].tolist(), largest.values())


def add_horizon_goals(draft: HorizonDraft) -> Any:
    """The norms of (5) and (11). Returns their penalty."""
    block = draft.block
    block.norm = VarList()
    block.norm_covers = ConstraintList()
    cost = 0
    for account, goal in draft.market.collective.penalised_accounts.items():
        for norm in goal.norms:
            power = [draft.variable(f"metered_{norm.side}", t, account) for t in draft.periods]
            cost += norm.penalty * _add_norm(draft, norm.kind, power)
    return cost


def _add_norm(draft: HorizonDraft, kind: str, power: list[Any]) -> Any:
    """Σ h·p, or a variable that is at least the largest p or √(Σ h·p²). No p is negative."""
    block = draft.block
    if kind == "l1":
        return weighted_sum(draft.hours, power)
    size = block.norm.add()
    if kind == "linf":
        for each in power:
            block.norm_covers.add(size >= each)
        return size

    # The cone Σ h·p² + floor² ≤ size² needs its bound as the product of two variables, one of
    # them positive. So `size` has a twin.
    twin = block.norm.add()
    floor = block.norm.add()
    least = ROUNDING * float(draft.market.capacity.sum() or 1)
    floor.bounds = (least, least)
    twin.bounds = (least / 2, None)
    squares = sum(hours * each**2 for hours, each in zip(draft.hours, power, strict=True))
    block.norm_covers.add(squares + floor**2 - size * twin <= 0)
    block.norm_covers.add(size == twin)
    return size


def goal_costs(horizon: Horizon, imports: Floats, exports: Floats) -> Floats:
    """The same penalties, worked out from periods × agents, and booked to the periods."""
    collective = horizon.market.collective
    cost = np.zeros(len(horizon))
    for account, goal in collective.penalised_accounts.items():
        members = collective.supplier.customers(account)
        amounts = {"import": imports[:, members], "export": exports[:, members]}
        largest = amounts["import"].max(axis=1, initial=0)
        cost += goal.largest_import_penalty * horizon.hours * largest
        for norm in goal.norms:
            power = amounts[norm.side].sum(axis=1)
            cost += norm.penalty * _norm_by_period(norm.kind, power, horizon.hours)
    return cost


def _norm_by_period(kind: str, power: Floats, hours: Floats) -> Floats:
    """Each period's part of a norm: Σ h·p, √(Σ h·p²) or the largest p."""
    if kind == "l1" or not power.any():
        return hours * power
    if kind == "l2":
        return hours * power**2 / np.sqrt(hours @ power**2)
    is_peak = power >= power.max() * (1 - NEAR_PEAK)
    return power.max() * is_peak / is_peak.sum()
