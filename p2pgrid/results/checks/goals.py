"""The checks on a supplier's prices: each is the tariff, plus what its goal costs at the margin."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.case.collective import Norm
from p2pgrid.case.supplier import SIDES
from p2pgrid.gap import Gap
from p2pgrid.results.checks.audit import Audit


def surcharges(audit: Audit) -> Iterator[Gap]:
    """No surcharge exceeds what its penalty allows. The cash check shows that they reach it."""
    if not audit.is_free.all():
        return
    supplier = audit.market.supplier
    # An account without members trades nothing, so nothing sets its surcharge.
    is_priced = np.isin(supplier.account, supplier.account[supplier.is_customer])
    for side, sign, tariff in zip(SIDES, (1, -1), audit.horizon.tariff.T, strict=True):
        column = f"{side}_price_per_mwh"
        surcharge = sign * (audit.agents[column] - tariff[:, None])
        expected = np.zeros(surcharge.shape)
        for account, goal in enumerate(audit.market.collective.goals):
            members = supplier.customers(account)
            if not len(members):
                continue
            name = partial(_goal_name, supplier.account_names[account])
            # A norm is on the account's total, so all its agents face the same surcharge.
            for norm in goal.norms:
                if norm.side == side:
                    common = np.median(surcharge[:, members], axis=1)
                    expected[:, supplier.account == account] = common[:, None]
                    excess = _beyond_penalty(norm, common, audit.horizon.hours)
                    yield Gap(excess, 2 * audit.price, name, "charges {} per MWh amiss")
            # A penalty on the largest import is split among the members, in any way.
            if side == "import" and goal.largest_import_penalty:
                shares = np.maximum(surcharge[:, members], 0)
                expected[:, members] = shares
                off = np.abs(shares.sum(axis=1, keepdims=True) - goal.largest_import_penalty)
                yield Gap(off, audit.price * len(members), name, "charges {} per MWh amiss")
        expected = np.where(is_priced, expected, surcharge)
        yield audit.equal("agents", column, tariff[:, None] + sign * expected, 2 * audit.price)


def _goal_name(account: str, _: int) -> str:
    return f"the goal of '{account}'"


def _beyond_penalty(norm: Norm, surcharge: Floats, hours: Floats) -> Floats:
    """How far each period's surcharge lies outside the norm's subgradients, per MWh."""
    if norm.kind == "l1":
        excess = np.abs(surcharge - norm.penalty)
    elif norm.kind == "l2":
        dual_norm = np.sqrt(hours @ surcharge**2)
        excess = np.full(len(hours), (dual_norm - norm.penalty) / np.sqrt(hours.sum()))
    else:
        excess = np.maximum(-surcharge, abs(hours @ surcharge - norm.penalty) / hours.sum())
    return excess[:, None]
