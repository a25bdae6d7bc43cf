"""The checks on pro rata trades that were settled without their table, from the agents' columns."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from p2pgrid.arrays import sum_by
from p2pgrid.gap import Gap
from p2pgrid.grid.usage import pro_rata_distances
from p2pgrid.results.checks.audit import Audit


def unlisted_trades(audit: Audit) -> Iterator[Gap]:
    if audit.trades or not audit.log.has_unlisted_trades:
        return
    agents, island, sold = audit.agents, audit.market.agents.island, audit.net_sales
    unmatched = np.abs(sum_by(island, sold, island.max() + 1))
    fault = "has {} MW of sales or purchases that nobody matches"
    yield Gap(unmatched, audit.power, lambda k: f"island {k + 1}", fault)
    yield audit.equal("agents", "traded_mw", np.abs(sold), audit.power)
    yield audit.equal("agents", "fees", 0, audit.money)

    # Any two agents of an island may trade for free, so they must value energy alike.
    _, first, group = np.unique(island, return_index=True, return_inverse=True)
    of_island = agents["loss_price_per_mwh"][:, first[group]]
    yield audit.equal("agents", "loss_price_per_mwh", of_island, audit.price)
    earned = sold * (of_island + agents["grid_price_per_mwh"])
    yield audit.equal("agents", "revenue", earned, audit.money + audit.price * np.abs(sold))

    distance = pro_rata_distances(audit.market, np.nan_to_num(sold))
    shown, longest = agents["electrical_distance_pu"], distance.max()
    # An agent that hardly trades may have no mean distance.
    is_open = np.isnan(shown) & (np.abs(sold) <= audit.power)
    expected = np.where(is_open, np.nan, distance)
    yield audit.equal("agents", "electrical_distance_pu", expected, 1e-9 * longest + 1e-12)
