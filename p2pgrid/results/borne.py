"""Who bears the losses in the end. A manager owns nothing, so its members pay for it."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, ratio, sum_by
from p2pgrid.case.market import Market
from p2pgrid.case.roles import agent_kinds, represented
from p2pgrid.results.books import Columns

# Members' losses below this share of their manager's count as none.
NEGLIGIBLE = 1e-9


def passed_down(market: Market, allocated: Floats, amounts: Floats) -> Floats:
    """`amounts`, with each manager's shared among its members by their `allocated` losses.

    Members without any losses share equally. Both arrays are periods × agents.
    """
    groups = represented(market)
    count = len(market.agents)
    if not groups:
        return amounts.copy()
    manager = np.repeat(list(groups), [len(members) for members in groups.values()])
    member = np.concatenate(list(groups.values()))
    size = np.abs(allocated)
    total = sum_by(manager, size[:, member], count)[:, manager]
    equal = 1 / np.bincount(manager)[manager]
    share = ratio(size[:, member], total, total > NEGLIGIBLE * size[:, manager], equal)
    borne = amounts + sum_by(member, share * amounts[:, manager], count)
    borne[:, list(groups)] = 0
    return borne


def bearer_columns(market: Market, allocated: Floats) -> Columns:
    """The agents' columns that tell people from managers."""
    return {"borne_loss_mw": passed_down(market, allocated, allocated), "kind": agent_kinds(market)}
