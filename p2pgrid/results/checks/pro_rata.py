"""The checks on pro rata trades that were settled without their table, from the agents' columns."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.gap import Gap
from p2pgrid.grid.peer_usage import pro_rata_distances
from p2pgrid.results.checks.audit import Audit
from p2pgrid.results.checks.market import distance_tolerance, supplier_money


def unlisted_trades(audit: Audit) -> Iterator[Gap]:
    if audit.trades or not audit.log.has_unlisted_trades:
        return
    island = audit.market.agents.island
    sold = audit.sold_inside
    unmatched = np.abs(sum_by(island, sold, island.max() + 1))
    fault = "has {} MW of sales or purchases that nobody matches"
    yield Gap(unmatched, audit.power, lambda k: f"island {k + 1}", fault)
    traded = np.abs(sold) + audit.imports + audit.exports
    yield audit.equal("agents", "traded_mw", traded, audit.power)
    yield from _prices_and_money(audit, sold)

    distance = pro_rata_distances(audit.market, np.nan_to_num(sold))
    # An agent that hardly trades may have no mean distance.
    is_open = np.isnan(audit.agents["electrical_distance_pu"]) & (np.abs(sold) <= audit.power)
    expected = np.where(is_open, np.nan, distance)
    yield audit.equal(
        "agents", "electrical_distance_pu", expected, distance_tolerance(distance.max())
    )


def _prices_and_money(audit: Audit, sold: Floats) -> Iterator[Gap]:
    """Any two agents of an island may trade, and each of them pays the fee.

    So their energy prices differ by at most both fees, and a seller's and a buyer's by just that.
    """
    agents = audit.agents
    fee = audit.market.graph.peer_fee
    energy_price = agents["loss_price_per_mwh"]
    lowest = np.empty(energy_price.shape)
    highest = np.empty(energy_price.shape)
    for island in np.unique(audit.market.agents.island):
        members = audit.market.agents.island == island
        lowest[:, members] = energy_price[:, members].min(axis=1, keepdims=True)
        highest[:, members] = energy_price[:, members].max(axis=1, keepdims=True)
    expected = np.select(
        [sold > audit.power, sold < -audit.power],
        [highest - 2 * fee, lowest + 2 * fee],
        np.minimum(energy_price, lowest + 2 * fee),
    )
    yield audit.equal("agents", "loss_price_per_mwh", expected, 2 * audit.price)

    trade_price = energy_price + fee * np.sign(sold)
    from_supplier, supplier_fees = supplier_money(audit)
    revenue = sold * (trade_price + agents["grid_price_per_mwh"]) + from_supplier
    allowed = audit.money + audit.price * np.abs(sold)
    yield audit.equal("agents", "revenue", revenue, allowed)
    yield audit.equal("agents", "fees", fee * np.abs(sold) + supplier_fees, audit.money)
