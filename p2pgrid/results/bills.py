"""What each of a supplier's customers pays over the whole time, and what it would pay alone."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, ratio
from p2pgrid.case.supplier import SIDES
from p2pgrid.case.timeline import Timeline
from p2pgrid.results.books import Books
from p2pgrid.results.sharing import SHARING_RULES, shared_bills
from p2pgrid.results.stretches import Stretch, stretches, summed

# The columns that sum to `bill`.
ITEMS = ("supplier", "peers", "losses", "congestion", "fees", "charges")
TOTALS = (
    "import_mwh", "export_mwh", "bought_inside_mwh", "sold_inside_mwh", "bill", "goal_charges",
    "asset_cost", "total_cost",
)  # fmt: skip
# The tables that bills are made from.
SOURCES = ("agents", "assets", "buses")


class Costs(NamedTuple):
    """By agent, over the whole time."""

    bill: Floats
    total: Floats  # with its assets' own costs

    @classmethod
    def of(cls, books: Books) -> Costs:
        agents = books["agents"]
        bill = (agents["fees"] + agents["charges"] - agents["revenue"]).sum(axis=0)
        return cls(bill, bill + agents["cost"].sum(axis=0))

    @classmethod
    def over(cls, parts: Iterable[Books]) -> Costs:
        return cls(**summed(cls.of(books)._asdict() for books in parts))


def bills(timeline: Timeline, books: Books, retail: Costs, alone: Costs | None) -> pd.DataFrame:
    """`retail` is without grid or peers. `alone` is a collective's, on its grid but not sharing."""
    sums = summed(map(_sums, stretches(timeline, books, *SOURCES)))
    columns = {"agent": books["agents"]["agent"]} | {key: sums[key] for key in TOTALS}
    if alone is not None:
        columns |= {"cost_alone": alone.total, "saving": alone.total - sums["total_cost"]}
    columns |= {
        "retail_bill": retail.bill,
        "retail_asset_cost": retail.total - retail.bill,
        "saving_on_retail": retail.total - sums["total_cost"],
        **{name: sums[name] for name in (*ITEMS, "loss_mwh")},
        **own_use(timeline, sums),
        **{name: sums[name] for name in SHARING_RULES},
    }
    return pd.DataFrame(columns)[timeline.market.supplier.is_customer].reset_index(drop=True)


def _sums(stretch: Stretch) -> dict[str, Floats]:
    agents = stretch.books["agents"]
    hours = stretch.hours
    costs = Costs.of(stretch.books)
    return {
        "import_mwh": hours @ agents["import_mw"],
        "export_mwh": hours @ agents["export_mw"],
        "bought_inside_mwh": hours @ np.maximum(-agents["community_mw"], 0),
        "sold_inside_mwh": hours @ np.maximum(agents["community_mw"], 0),
        "bill": costs.bill,
        "goal_charges": _goal_charges(stretch),
        "asset_cost": agents["cost"].sum(axis=0),
        "total_cost": costs.total,
        "loss_mwh": hours @ agents["allocated_loss_mw"],
        **_items(stretch),
        **energy_at_home(stretch),
        **shared_bills(stretch),
    }


def _goal_charges(stretch: Stretch) -> Floats:
    agents = stretch.books["agents"]
    above_tariff = [
        agents[f"{side}_mw"] * (agents[f"{side}_price_per_mwh"] - tariff[:, None])
        for side, tariff in zip(SIDES, stretch.tariff.T, strict=True)
    ]
    return stretch.hours @ (above_tariff[0] - above_tariff[1]) + 0.0


def _items(stretch: Stretch) -> dict[str, Floats]:
    market = stretch.market
    agents = stretch.books["agents"]
    hours = stretch.hours
    imports = agents["import_mw"]
    exports = agents["export_mw"]
    lost = agents["allocated_loss_mw"]
    at_tariff = hours @ (imports * stretch.tariff[:, :1] - exports * stretch.tariff[:, 1:])
    goal_charges = _goal_charges(stretch)
    grid_price = agents["grid_price_per_mwh"]
    for_grid = hours @ (grid_price * (lost - agents["p_mw"]))
    to_peers = -agents["revenue"].sum(axis=0) - at_tariff - goal_charges - for_grid

    # An agent supplies its losses in kind, so their cost is part of what it buys or cannot sell.
    in_kind = lost * agents["loss_price_per_mwh"]
    inside = np.abs(agents["community_mw"])
    volume = inside + imports + exports
    from_peers = hours @ (in_kind * ratio(inside, volume, volume > 0, 0))
    # What the grid price does not owe to losses, it owes to ratings and voltage limits.
    limit_part = grid_price
    if market.operators:
        limit_part = grid_price - stretch.books["buses"]["loss_part_per_mwh"][:, market.agents.bus]
    congestion = -hours @ (limit_part * agents["p_mw"])
    return {
        "supplier": at_tariff - (hours @ in_kind - from_peers),
        "peers": to_peers - from_peers,
        "losses": hours @ in_kind + for_grid - congestion,
        "congestion": congestion,
        "fees": agents["fees"].sum(axis=0),
        "charges": goal_charges + agents["charges"].sum(axis=0),
    }


def energy_at_home(stretch: Stretch) -> dict[str, Floats]:
    """Each agent's MWh. Its generation serves its loads first, and then its stores."""
    market = stretch.market
    hours = stretch.hours
    output = stretch.books["assets"]["p_mw"]
    is_store = stretch.timeline.is_store
    generation, load = (market.per_agent(np.maximum(s * output, 0) * ~is_store) for s in (1, -1))
    from_stores = market.per_agent(output * is_store)
    direct = np.minimum(generation, load)
    charge = np.maximum(-from_stores, 0)
    return {
        "generated": hours @ generation,
        "used": hours @ (load - from_stores),
        "used_at_once": hours @ direct,
        "charged": hours @ charge,
        "charged_from_own": hours @ np.minimum(generation - direct, charge),
        "sent_from_stores": hours @ np.maximum(from_stores - (load - direct), 0),
    }


def own_use(timeline: Timeline, mwh: dict[str, Floats]) -> dict[str, Floats]:
    """The generation that stays behind the meter, as a share of the use and of the generation.

    `mwh` sums `energy_at_home`. What stores send out is their mix of own and bought energy.
    """
    generated = mwh["generated"]
    used = mwh["used"]
    charged = mwh["charged"]
    stays = np.maximum(1 - ratio(mwh["sent_from_stores"], charged, charged > 0, 1), 0)
    kept = mwh["used_at_once"] + mwh["charged_from_own"] * stays
    # A solver's rounding is neither use nor generation.
    noise = 1e-9 * timeline.profiles.hours.sum() * timeline.market.capacity
    return {
        "self_sufficiency": np.minimum(ratio(kept, used, used > noise), 1),
        "self_consumption": ratio(kept, generated, generated > noise),
    }
