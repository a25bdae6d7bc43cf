"""What each of a supplier's customers pays over the whole time, and what it would pay alone.

A bill is an agent's fees and charges, less its revenue. It is split into `ITEMS`:

    supplier    imports less exports, at the tariff
    peers       purchases less sales inside the market, at their trade prices
    losses      the losses that it supplies in kind, and the loss part of its grid price
    congestion  the rest of its grid price, which ratings and voltage limits cause
    fees        on its trades, imports and exports
    charges     network charges, and what a goal adds to the tariff

What it spends on losses in kind is taken out of the first two items, so that it counts once.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, ratio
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
# Energy below this share of what an agent's capacity allows is a solver's rounding.
NOISE = 1e-9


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
    """By agent, a stretch's part in every figure that adds up over time."""
    agents = stretch.books["agents"]
    hours = stretch.hours
    costs = Costs.of(stretch.books)
    goal_charges = _goal_charges(stretch)
    return {
        "import_mwh": hours @ agents["import_mw"],
        "export_mwh": hours @ agents["export_mw"],
        "bought_inside_mwh": hours @ np.maximum(-agents["community_mw"], 0),
        "sold_inside_mwh": hours @ np.maximum(agents["community_mw"], 0),
        "bill": costs.bill,
        "goal_charges": goal_charges,
        "asset_cost": agents["cost"].sum(axis=0),
        "total_cost": costs.total,
        "loss_mwh": hours @ agents["allocated_loss_mw"],
        **_items(stretch, goal_charges),
        **energy_at_home(stretch),
        **shared_bills(stretch),
    }


def _goal_charges(stretch: Stretch) -> Floats:
    """What goals add to the price of imports, and take off the price of exports."""
    agents = stretch.books["agents"]
    on_imports = agents["import_mw"] * (agents["import_price_per_mwh"] - stretch.tariff[:, :1])
    on_exports = agents["export_mw"] * (agents["export_price_per_mwh"] - stretch.tariff[:, 1:])
    return stretch.hours @ (on_imports - on_exports) + 0.0  # adding zero turns -0.0 into 0.0


def _items(stretch: Stretch, goal_charges: Floats) -> dict[str, Floats]:
    market = stretch.market
    agents = stretch.books["agents"]
    hours = stretch.hours
    imports = agents["import_mw"]
    exports = agents["export_mw"]
    lost = agents["allocated_loss_mw"]
    grid_price = agents["grid_price_per_mwh"]

    # First by who receives the money. The peers get what the others do not.
    to_supplier = hours @ (imports * stretch.tariff[:, :1] - exports * stretch.tariff[:, 1:])
    to_grid = hours @ (grid_price * (lost - agents["p_mw"]))
    to_peers = -agents["revenue"].sum(axis=0) - to_supplier - goal_charges - to_grid

    # An agent supplies its losses in kind, so their cost is part of what it buys or cannot sell.
    # That cost is split between its peers and the supplier by the volume that it has with each.
    in_kind_per_hour = lost * agents["loss_price_per_mwh"]
    inside = np.abs(agents["community_mw"])
    volume = inside + imports + exports
    in_kind = hours @ in_kind_per_hour
    in_kind_from_peers = hours @ (in_kind_per_hour * ratio(inside, volume, volume > 0, 0))

    # What the grid price does not owe to losses, it owes to ratings and voltage limits.
    limit_part = grid_price
    if market.operators:
        limit_part = grid_price - stretch.books["buses"]["loss_part_per_mwh"][:, market.agents.bus]
    congestion = -hours @ (limit_part * agents["p_mw"])
    return {
        "supplier": to_supplier - (in_kind - in_kind_from_peers),
        "peers": to_peers - in_kind_from_peers,
        "losses": in_kind + to_grid - congestion,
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
    generation = market.per_agent(np.maximum(output, 0) * ~is_store)
    load = market.per_agent(np.maximum(-output, 0) * ~is_store)
    from_stores = market.per_agent(output * is_store)
    charge = np.maximum(-from_stores, 0)
    used_at_once = np.minimum(generation, load)
    spare_generation = generation - used_at_once
    unmet_load = load - used_at_once
    return {
        "generated": hours @ generation,
        "used": hours @ (load - from_stores),
        "used_at_once": hours @ used_at_once,
        "charged": hours @ charge,
        "charged_from_own": hours @ np.minimum(spare_generation, charge),
        "sent_from_stores": hours @ np.maximum(from_stores - unmet_load, 0),
    }


def own_use(timeline: Timeline, mwh: dict[str, Floats]) -> dict[str, Floats]:
    """The generation that stays behind the meter, as a share of the use and of the generation.

    `mwh` sums `energy_at_home`. What stores send out is their mix of own and bought energy.
    """
    generated = mwh["generated"]
    used = mwh["used"]
    charged = mwh["charged"]
    share_sent = ratio(mwh["sent_from_stores"], charged, charged > 0, 1)
    kept = mwh["used_at_once"] + mwh["charged_from_own"] * np.maximum(1 - share_sent, 0)
    noise = NOISE * timeline.profiles.hours.sum() * timeline.market.capacity
    return {
        "self_sufficiency": np.minimum(ratio(kept, used, used > noise), 1),
        "self_consumption": ratio(kept, generated, generated > noise),
    }
