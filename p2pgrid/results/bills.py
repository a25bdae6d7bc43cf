"""What each of a supplier's customers pays over the whole time, and what it would pay alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, ratio
from p2pgrid.case.supplier import SIDES
from p2pgrid.case.timeline import Timeline
from p2pgrid.results.books import Books, Columns
from p2pgrid.results.sharing import shared_bills

# The columns that sum to `bill`.
ITEMS = ("supplier", "peers", "losses", "congestion", "fees", "charges")


class Costs(NamedTuple):
    """By agent, over the whole time."""

    bill: Floats
    total: Floats  # with its assets' own costs

    @classmethod
    def of(cls, books: Books) -> Costs:
        agents = books["agents"]
        bill = (agents["fees"] + agents["charges"] - agents["revenue"]).sum(axis=0)
        return cls(bill, bill + agents["cost"].sum(axis=0))


def bills(timeline: Timeline, books: Books, retail: Costs, alone: Costs | None) -> pd.DataFrame:
    """`retail` is without grid or peers. `alone` is a collective's, on its grid but not sharing."""
    assert timeline.market.supplier is not None
    agents, hours, costs = books["agents"], timeline.profiles.hours, Costs.of(books)
    items = _items(timeline, books)
    columns = {
        "agent": agents["agent"],
        "import_mwh": hours @ agents["import_mw"],
        "export_mwh": hours @ agents["export_mw"],
        "bought_inside_mwh": hours @ np.maximum(-agents["community_mw"], 0),
        "sold_inside_mwh": hours @ np.maximum(agents["community_mw"], 0),
        "bill": costs.bill,
        "goal_charges": _goal_charges(timeline, agents),
        "asset_cost": agents["cost"].sum(axis=0),
        "total_cost": costs.total,
    }
    if alone is not None:
        columns |= {"cost_alone": alone.total, "saving": alone.total - costs.total}
    columns |= {
        "retail_bill": retail.bill,
        "retail_asset_cost": retail.total - retail.bill,
        "saving_on_retail": retail.total - costs.total,
        **{name: items[name] + 0.0 for name in ITEMS},
        "loss_mwh": hours @ agents["allocated_loss_mw"],
        **own_use(timeline, books),
        **shared_bills(timeline, agents),
    }
    return pd.DataFrame(columns)[timeline.market.supplier.is_customer].reset_index(drop=True)


def _goal_charges(timeline: Timeline, agents: Columns) -> Floats:
    above_tariff = [
        agents[f"{side}_mw"] * (agents[f"{side}_price_per_mwh"] - tariff[:, None])
        for side, tariff in zip(SIDES, timeline.tariff.T, strict=True)
    ]
    return timeline.profiles.hours @ (above_tariff[0] - above_tariff[1]) + 0.0


def _items(timeline: Timeline, books: Books) -> dict[str, Floats]:
    market, agents, hours = timeline.market, books["agents"], timeline.profiles.hours
    imports, exports, lost = agents["import_mw"], agents["export_mw"], agents["allocated_loss_mw"]
    at_tariff = hours @ (imports * timeline.tariff[:, :1] - exports * timeline.tariff[:, 1:])
    goal_charges, grid_price = _goal_charges(timeline, agents), agents["grid_price_per_mwh"]
    for_grid = hours @ (grid_price * (lost - agents["p_mw"]))
    to_peers = -agents["revenue"].sum(axis=0) - at_tariff - goal_charges - for_grid

    # An agent supplies its losses in kind, so their cost is part of what it buys or cannot sell.
    in_kind, inside = lost * agents["loss_price_per_mwh"], np.abs(agents["community_mw"])
    volume = inside + imports + exports
    from_peers = hours @ (in_kind * ratio(inside, volume, volume > 0, 0))
    # What the grid price does not owe to losses, it owes to ratings and voltage limits.
    limit_part = grid_price
    if market.operators:
        limit_part = grid_price - books["buses"]["loss_part_per_mwh"][:, market.agents.bus]
    congestion = -hours @ (limit_part * agents["p_mw"])
    return {
        "supplier": at_tariff - (hours @ in_kind - from_peers),
        "peers": to_peers - from_peers,
        "losses": hours @ in_kind + for_grid - congestion,
        "congestion": congestion,
        "fees": agents["fees"].sum(axis=0),
        "charges": goal_charges + agents["charges"].sum(axis=0),
    }


def own_use(timeline: Timeline, books: Books) -> dict[str, Floats]:
    """The generation that stays behind the meter, as a share of the use and of the generation.

    It serves the loads first, and then the stores. What those send out is their mix of own and
    bought energy.
    """
    market, hours, output = timeline.market, timeline.profiles.hours, books["assets"]["p_mw"]
    is_store = np.zeros(len(market.assets), dtype=bool)
    for kind in timeline.asset_types.values():
        is_store[kind.assets] |= kind.stores_energy
    generation, load = (market.per_agent(np.maximum(s * output, 0) * ~is_store) for s in (1, -1))
    from_stores, direct = market.per_agent(output * is_store), np.minimum(generation, load)
    charge = np.maximum(-from_stores, 0)
    charged, own = hours @ charge, hours @ np.minimum(generation - direct, charge)
    sent_out = hours @ np.maximum(from_stores - (load - direct), 0)
    kept = hours @ direct + own * np.maximum(1 - ratio(sent_out, charged, charged > 0, 1), 0)
    generated, used = hours @ generation, hours @ (load - from_stores)
    # A solver's rounding is neither use nor generation.
    noise = 1e-9 * hours.sum() * market.capacity
    return {
        "self_sufficiency": np.minimum(ratio(kept, used, used > noise), 1),
        "self_consumption": ratio(kept, generated, generated > noise),
    }
