"""The couplings as links. Each has two ends, held by two parties, whose values must cancel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from p2pgrid.arrays import Floats, Frozen, Ints, sum_by
from p2pgrid.case.market import Market
from p2pgrid.market.allocation.debts import Debt

KINDS = ("trade", "injection", "loss", "reactive", "exchange", "angle")


@dataclass(frozen=True, eq=False)
class Links(Frozen):
    """Arrays over the ends have the shape (2, links).

    Parties are numbered agents first, then operators. `span` gives each kind's links.
    """

    party: Ints
    size: Floats  # a rough size of each link's quantity, in MW
    price: float  # a rough size of the market's prices, per MWh
    span: dict[str, slice]
    subject: Ints  # the trade, the agent or the boundary that each link is about
    party_count: int

    def __len__(self) -> int:
        return len(self.size)


@dataclass(frozen=True)
class Terms:
    """What each end is asked: its party minimises cost − price·u + rho/2·(u − quantity)²."""

    quantity: Floats  # (2, links)
    price: Floats  # (links,)
    rho: Floats  # (links,)

    @cached_property
    def target(self) -> Floats:
        """The same as one number per end: minimise cost + rho/2·(u − target)²."""
        return self.quantity + self.price / self.rho


def make_links(market: Market, owed: list[list[Debt]]) -> Links:
    agents, trades, system = market.agents, market.graph.trades, market.system
    size, count = agent_sizes(market), len(agents)
    once = np.flatnonzero(trades.agent < trades.partner)
    per_partner = size / np.maximum(market.graph.partner_count, 1)
    one, other = trades.agent[once], trades.partner[once]

    on_grid = np.flatnonzero(agents.operator >= 0)
    reactive = np.array(
        [agent for agent in on_grid.tolist() if market.has_reactive(agent)], dtype=np.int64
    )
    pairs = [(agent, debt.operator) for agent, own in enumerate(owed) for debt in own]
    debtor, creditor = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    sides = np.array([(b.upper, b.lower) for b in system.boundaries], dtype=np.int64).reshape(-1, 2)
    tied = np.flatnonzero([b.ties_angles for b in system.boundaries])
    on_each = sum_by(agents.operator[on_grid], size[on_grid], len(system.operators))
    exchanged = np.where(on_each > 0, on_each, np.median(size))[sides].min(axis=1, initial=np.inf)

    parts = (
        (once, one, other, np.sqrt(per_partner[one] * per_partner[other])),
        (on_grid, on_grid, count + agents.operator[on_grid], size[on_grid]),
        (debtor, debtor, count + creditor, size[debtor]),
        (reactive, reactive, count + agents.operator[reactive], size[reactive]),
        (np.arange(len(sides)), count + sides[:, 0], count + sides[:, 1], exchanged),
        (tied, count + sides[tied, 0], count + sides[tied, 1], exchanged[tied]),
    )
    subject, first, second, sizes = (np.concatenate(column) for column in zip(*parts, strict=True))
    edges = np.cumsum([0, *(len(part[0]) for part in parts)]).tolist()
    return Links(
        party=np.array([first, second], dtype=np.int64),
        size=sizes,
        price=typical_price(market, size),
        span={kind: slice(*edges[k : k + 2]) for k, kind in enumerate(KINDS)},
        subject=subject.astype(np.int64),
        party_count=count + len(system.operators),
    )


def agent_sizes(market: Market) -> Floats:
    """Each agent's largest power, but no more than the others could take; a manager's members'."""
    low, high = market.assets.finite_bounds
    most = min(np.maximum(high, 0).sum(), np.maximum(-low, 0).sum()) or np.inf
    size = np.minimum(market.capacity, most)
    links = market.graph.links
    size = np.where(size > 0, size, sum_by(links.agent, size[links.partner], len(size)))
    return np.where(size > 0, size, np.median(size[size > 0]) if size.any() else 1.0)


def typical_price(market: Market, size: Floats) -> float:
    """The median marginal cost at mid-range of the assets that can move, by their agents' size."""
    assets = market.assets
    low, high = assets.finite_bounds
    cost = np.abs(assets.marginal_cost((low + high) / 2)) + assets.quadratic_cost * (high - low) / 2
    weight = np.minimum(high - low, size[assets.agent]) * (cost > 0)
    if not weight.any():
        return float(market.graph.trades.fee.max()) or 1.0
    return float(np.quantile(cost, 0.5, weights=weight, method="inverted_cdf"))
