"""When to stop: all together, or agent by agent and trade by trade."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from p2pgrid.arrays import Floats, Mask, sum_by
from p2pgrid.clearing.negotiation.split import Split

# A solver's steps take time and are good to fewer digits. So a grid, a supplier or a constraint
# across periods gets the looser default.
ACCURACY = 5e-6
FINE_ACCURACY = 1e-7
FREEZING_ACCURACY = 1e-5
# Rounds at a standstill after which a small gap is given up on.
PATIENCE = 10


@dataclass(frozen=True)
class Residuals:
    gap: Floats  # per link: the sum of its ends, which should be zero
    change: Floats  # per end: how far its proposal moved in this round
    price_gap: Floats  # per link: half the difference between its ends' marginal prices


class Rule(ABC):
    freezes = False

    def __init__(self, split: Split, tolerance: float | None, dual_tolerance: float | None) -> None:
        self.timeline = split.problem.horizon.timeline
        self.market = split.problem.horizon.market
        links = self.links = split.links
        self.sizes = split.sizes[: len(self.market.agents)]
        self.primal = self.default() if tolerance is None else tolerance
        self.dual = self.primal if dual_tolerance is None else dual_tolerance
        self.frozen: Mask = np.zeros((2, len(links)), dtype=bool)
        # Each end's agent's size. An operator's or a supervisor's end goes by the link's.
        is_agent = links.party < len(self.sizes)
        self.end_size = np.where(is_agent, self.sizes[links.party * is_agent], links.size)

    @abstractmethod
    def default(self) -> float: ...

    @abstractmethod
    def is_done(self, residuals: Residuals) -> bool: ...


class Automatic(Rule):
    """Every link agrees on quantity and price, to a share of its size and of the typical price."""

    def default(self) -> float:
        needs_solver = self.market.operators or self.market.supplier or self.timeline.asset_types
        return ACCURACY if needs_solver else FINE_ACCURACY

    def is_done(self, residuals: Residuals) -> bool:
        if np.abs(residuals.price_gap).max(initial=0) > self.dual * self.links.price:
            return False
        floor = 1e-3 * self.sizes.max()
        trades = self.links.span["trade"]
        if (
            np.abs(residuals.gap) > self.primal * np.maximum(self.end_size.min(axis=0), floor)
        ).any():
            return False
        # Many small gaps of one sign would add up.
        periods = self.links.period_count
        holder = self.links.party_period[:, trades].ravel()
        net = sum_by(holder, np.tile(residuals.gap[trades], 2), self.links.party_count * periods)
        allowed = 2 * self.primal * np.maximum(self.sizes, floor).repeat(periods)
        return bool((np.abs(net[: len(allowed)]) <= allowed).all())


class Global(Rule):
    """(3) of the paper on communication costs, in MW."""

    def default(self) -> float:
        return ACCURACY * self.sizes.max()

    def is_done(self, residuals: Residuals) -> bool:
        return bool(
            2 * np.sum(residuals.gap**2) <= self.primal**2
            and np.sum(residuals.change**2) <= self.dual**2
        )


class Freezing(Rule):
    """(6) to (8) of that paper. Only trades freeze; the other links go on to the end.

    Over a horizon, a trade freezes in all periods at once, on the mean of its squared residuals.
    """

    freezes = True

    def __init__(self, *arguments: object, per_agent: bool, relative: bool) -> None:
        self.relative = relative
        super().__init__(*arguments)  # type: ignore[arg-type]
        self.still_for = np.zeros(self.frozen.shape, dtype=np.int64)
        counts = self.market.graph.partner_count
        most = np.append(counts, np.full(self.links.party_count - len(counts), counts.sum()))
        self.trades_nearby = most[self.links.party].sum(axis=0)
        # The ends of trades that freeze together have the same number here.
        trades = self.links.span["trade"]
        by_trade = 2 * self.links.message[trades] + np.arange(2)[:, None]
        self.group = self.links.party[:, trades] if per_agent else by_trade

    def default(self) -> float:
        return FREEZING_ACCURACY * (1.0 if self.relative else float(np.median(self.sizes)))

    def is_done(self, residuals: Residuals) -> bool:
        party = self.links.party
        trades = self.links.span["trade"]
        unit = self.end_size if self.relative else np.ones((2, 1))
        gap = (residuals.gap / unit) ** 2
        change = (residuals.change / unit) ** 2
        for squares in (gap, change):
            sums = np.bincount(self.group.ravel(), squares[:, trades].ravel())
            squares[:, trades] = sums[self.group] / self.links.period_count
        # Frozen trades can leave two parties a gap that neither can close. The paper lets those
        # run to its round limit; we give up on a gap no larger than freezing could have caused.
        is_still = change <= self.dual**2
        self.still_for = (self.still_for + 1) * is_still
        explained = self.primal * self.trades_nearby * unit.max() / unit
        is_stuck = (self.still_for >= PATIENCE) & (gap <= explained**2)
        settled = (is_still & (gap <= self.primal**2)) | is_stuck

        # An agent stays free to answer its other links for as long as it disagrees on them.
        others = slice(trades.stop, None)
        is_held = np.zeros(self.links.party_count, dtype=bool)
        is_held[party[:, others][~settled[:, others]]] = True
        self.frozen[:, trades] |= settled[:, trades] & ~is_held[party[:, trades]]
        return bool(self.frozen[:, trades].all() and not is_held.any())


RULES: dict[str, Callable[..., Rule]] = {
    "auto": Automatic,
    "global": Global,
    "agent": partial(Freezing, per_agent=True, relative=False),
    "agent_relative": partial(Freezing, per_agent=True, relative=True),
    "trade": partial(Freezing, per_agent=False, relative=False),
    "trade_relative": partial(Freezing, per_agent=False, relative=True),
}
