"""The bills that a market's dispatch would give under the sharing rules of energy communities.

In each period the members' surplus meets their needs as far as it goes, and the supplier takes the
rest. So every rule collects the same total, and they only differ in who gains from the sharing.
"""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, ratio
from p2pgrid.results.stretches import Stretch

# The rules' columns in the bills, and their names in sentences.
SHARING_RULES = {
    "fixed_key_bill": "a fixed key",
    "consumption_key_bill": "a key by consumption",
    "mid_market_bill": "the mid-market rate",
}


def shared_bills(stretch: Stretch) -> dict[str, Floats]:
    """By rule, each agent's bill. Its losses count as its consumption."""
    agents = stretch.books["agents"]
    supplier = stretch.market.supplier
    net_sales = agents["p_mw"] - agents["allocated_loss_mw"]
    need = np.maximum(-net_sales, 0)
    surplus = np.maximum(net_sales, 0)
    buy = stretch.tariff[:, :1] + stretch.import_charge[:, None]
    sell = stretch.tariff[:, 1:]
    shared = np.minimum(need.sum(axis=1), surplus.sum(axis=1))[:, None]
    received = _pro_rata(shared, need)
    given = _pro_rata(shared, surplus)
    # Each shared MWh saves the tariff's spread. Under a key, its receiver pays the export price.
    gains = {
        "fixed_key_bill": _by_fixed_key(shared, need, supplier.sharing_key),
        "consumption_key_bill": received,
        "mid_market_bill": (received + given) / 2,
    }
    alone = need * buy - surplus * sell
    hours = stretch.hours
    return {name: hours @ (alone - gain * (buy - sell)) for name, gain in gains.items()}


def _pro_rata(shared: Floats, weights: Floats) -> Floats:
    total = weights.sum(axis=1, keepdims=True)
    return shared * ratio(weights, total, total > 0, 0)


def _by_fixed_key(shared: Floats, need: Floats, key: Floats) -> Floats:
    """What a member cannot use passes on by the same key, and last to those without a share."""
    received = np.zeros(need.shape)
    # Each round either places all that is left, or meets at least one more member's whole need.
    for _ in range(need.shape[1]):
        room = need - received
        left = shared - received.sum(axis=1, keepdims=True)
        offered = _pro_rata(left, key * (room > 0))
        received = np.where(offered >= room, need, received + offered)
        if (offered <= room).all():
            break
    left = np.maximum(shared - received.sum(axis=1, keepdims=True), 0)
    return received + _pro_rata(left, need - received)
