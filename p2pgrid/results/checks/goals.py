"""The checks on a supplier's prices: each is the tariff, plus what its goal costs at the margin."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.case.collective import Goal, Norm
from p2pgrid.case.supplier import SIDES
from p2pgrid.gap import Gap
from p2pgrid.results.checks.audit import Audit


def surcharges(audit: Audit) -> Iterator[Gap]:
    """No surcharge exceeds what its penalty allows. The cash check shows that they reach it."""
    supplier = audit.market.supplier
    collective = audit.market.collective
    if not supplier or not audit.is_free.all():
        return
    for side, sign, tariff in zip(SIDES, (1, -1), audit.horizon.tariff.T, strict=True):
        column = f"{side}_price_per_mwh"
        surcharge = sign * (audit.agents[column] - tariff[:, None])
        expected = np.zeros(surcharge.shape)
        for account, goal in enumerate(collective.goals if collective else [Goal()]):
            agents = supplier.account == account
            members = supplier.customers(account)
            name = partial(_named, supplier.account_names[account])
            for norm in goal.norms if len(members) else ():
                if norm.side == side:
                    common = np.median(surcharge[:, members], axis=1)
                    expected[:, agents] = common[:, None]
                    excess = _beyond_penalty(norm, common, audit.horizon.hours)
                    yield Gap(excess, 2 * audit.price, name, "charges {} per MWh amiss")
            if side == "import" and goal.largest_import_penalty and len(members):
                expected[:, members] = shares = np.maximum(surcharge[:, members], 0)
                off = np.abs(shares.sum(axis=1, keepdims=True) - goal.largest_import_penalty)
                yield Gap(off, audit.price * len(members), name, "charges {} per MWh amiss")
        # An account without members trades nothing, so nothing sets its surcharge.
        is_priced = np.isin(supplier.account, supplier.account[supplier.is_customer])
        expected = np.where(is_priced, expected, surcharge)
        yield audit.equal("agents", column, tariff[:, None] + sign * expected, 2 * audit.price)


def _named(account: str, _: int) -> str:
    return f"the goal of '{account}'"


def _beyond_penalty(norm: Norm, surcharge: Floats, hours: Floats) -> Floats:
    """How far each period's surcharge lies outside the norm's slopes, per MWh."""
    if norm.kind == "l1":
        excess = np.abs(surcharge - norm.penalty)
    elif norm.kind == "l2":
        excess = np.full(
            len(hours), (np.sqrt(hours @ surcharge**2) - norm.penalty) / np.sqrt(hours.sum())
        )
    else:
        excess = np.maximum(-surcharge, abs(hours @ surcharge - norm.penalty) / hours.sum())
    return excess[:, None]
