"""When to stop: all together, or agent by agent and trade by trade.

A rule tests ADMM's residuals. The primal one is each link's `gap`. The dual one is an end's
`change` in the papers' rules, and the link's `price_gap` in the automatic rule. Each rule says what
its tolerances are relative to.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from p2pgrid.arrays import Floats, Mask, sum_by
from p2pgrid.clearing.negotiation.links import Links, Terms
from p2pgrid.clearing.negotiation.split import Split

# A solver's steps take time and are good to fewer digits. So a grid, a supplier or a constraint
# across periods gets the looser default.
ACCURACY = 5e-6
FINE_ACCURACY = 1e-7
FREEZING_ACCURACY = 1e-5
# Rounds at a standstill after which a small gap is given up on.
PATIENCE = 10
# Under the automatic rule, nobody counts as smaller than this share of the largest agent.
LEAST_SIZE = 1e-3


@dataclass(frozen=True)
class Residuals:
    gap: Floats  # per link: the sum of its ends, which should be zero
    change: Floats  # per end: how far its proposal moved in this round
    price_gap: Floats  # per link: half the difference between its ends' marginal prices

    @classmethod
    def of_round(cls, terms: Terms, proposals: Floats, last_proposals: Floats) -> Residuals:
        price_over_rho = terms.target - proposals
        price_gap = terms.rho * (price_over_rho[0] - price_over_rho[1]) / 2
        return cls(proposals[0] + proposals[1], proposals - last_proposals, price_gap)

    @property
    def largest_gap(self) -> float:
        return float(np.abs(self.gap).max(initial=0))

    @property
    def largest_price_gap(self) -> float:
        return float(np.abs(self.price_gap).max(initial=0))

    def largest_share(self, links: Links) -> float:
        """The largest disagreement, as a share of its link's size or of the typical price."""
        shares = self.gap / links.size, self.price_gap / links.price
        return float(np.abs(shares).max(initial=0))


class Rule(ABC):
    """A stopping rule. One that `freezes` marks in `frozen` the ends that are to move no more."""

    freezes = False

    def __init__(self, split: Split, tolerance: float | None, dual_tolerance: float | None) -> None:
        self.timeline = split.problem.horizon.timeline
        self.market = split.market
        links = split.links
        self.links = links
        self.sizes = split.sizes[: len(self.market.agents)]
        self.primal = self.default_tolerance() if tolerance is None else tolerance
        self.dual = self.primal if dual_tolerance is None else dual_tolerance
        self.frozen: Mask = np.zeros((2, len(links)), dtype=bool)
        # Each end's agent's size. An operator's or a supervisor's end goes by the link's.
        is_agent = links.party < len(self.sizes)
        self.end_size = np.where(is_agent, self.sizes[links.party * is_agent], links.size)

    @abstractmethod
    def default_tolerance(self) -> float: ...

    @abstractmethod
    def is_done(self, residuals: Residuals) -> bool: ...


class Automatic(Rule):
    """Every link agrees on quantity and price, to a share of its size and of the typical price."""

    def default_tolerance(self) -> float:
        needs_solver = self.market.operators or self.market.supplier or self.timeline.asset_types
        return ACCURACY if needs_solver else FINE_ACCURACY

    def is_done(self, residuals: Residuals) -> bool:
        links = self.links
        if residuals.largest_price_gap > self.dual * links.price:
            return False
        least_size = LEAST_SIZE * self.sizes.max()
        smaller_end = np.maximum(self.end_size.min(axis=0), least_size)
        if (np.abs(residuals.gap) > self.primal * smaller_end).any():
            return False
        # Many small gaps of one sign would add up, so each agent's sum over its trades counts too.
        trades = links.span["trade"]
        periods = links.period_count
        holder = links.party_period[:, trades].ravel()
        net = sum_by(holder, np.tile(residuals.gap[trades], 2), links.party_count * periods)
        allowed = 2 * self.primal * np.maximum(self.sizes, least_size).repeat(periods)
        return bool((np.abs(net[: len(allowed)]) <= allowed).all())


class Global(Rule):
    """(3) of the paper on communication costs, in MW."""

    def default_tolerance(self) -> float:
        return ACCURACY * self.sizes.max()

    def is_done(self, residuals: Residuals) -> bool:
        return bool(
            2 * np.sum(residuals.gap**2) <= self.primal**2
            and np.sum(residuals.change**2) <= self.dual**2
        )


class Freezing(Rule):
    """(6) to (8) of that paper. Only trades freeze; the other links go on to the end.

    Tolerances are in MW or, if `relative`, shares of the size of an end's agent. With `per_agent`,
    an agent's trades freeze together, on the sum of their squared residuals.

    Over a horizon, a trade freezes in all periods at once, on the mean of its squared residuals.
    """

    freezes = True

    def __init__(
        self,
        split: Split,
        tolerance: float | None,
        dual_tolerance: float | None,
        *,
        per_agent: bool,
        relative: bool,
    ) -> None:
        self.relative = relative
        super().__init__(split, tolerance, dual_tolerance)
        self.still_for = np.zeros(self.frozen.shape, dtype=np.int64)  # in rounds
        # For each link, how many frozen trades can add to its gap: those of its two parties. Any
        # trade can reach an operator or a supervisor.
        of_agents = self.market.graph.partner_count
        of_others = np.full(self.links.party_count - len(of_agents), of_agents.sum())
        self.trades_nearby = np.append(of_agents, of_others)[self.links.party].sum(axis=0)
        # The ends of trades that freeze together have the same number here.
        trades = self.links.span["trade"]
        by_trade = 2 * self.links.message[trades] + np.arange(2)[:, None]
        self.group = self.links.party[:, trades] if per_agent else by_trade

    def default_tolerance(self) -> float:
        return FREEZING_ACCURACY * (1.0 if self.relative else float(np.median(self.sizes)))

    def is_done(self, residuals: Residuals) -> bool:
        party = self.links.party
        trades = self.links.span["trade"]
        unit = self.end_size if self.relative else np.ones((2, 1))
        gap = self._pooled((residuals.gap / unit) ** 2)
        change = self._pooled((residuals.change / unit) ** 2)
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

    def _pooled(self, squares: Floats) -> Floats:
        """In place, give each end of a trade its group's sum, as a mean over the periods."""
        trades = self.links.span["trade"]
        sums = np.bincount(self.group.ravel(), squares[:, trades].ravel())
        squares[:, trades] = sums[self.group] / self.links.period_count
        return squares


RULES: dict[str, Callable[..., Rule]] = {
    "auto": Automatic,
    "global": Global,
    "agent": partial(Freezing, per_agent=True, relative=False),
    "agent_relative": partial(Freezing, per_agent=True, relative=True),
    "trade": partial(Freezing, per_agent=False, relative=False),
    "trade_relative": partial(Freezing, per_agent=False, relative=True),
}
