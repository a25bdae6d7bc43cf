"""The rounds of a negotiation, and their history.

In a round the parties answer their terms, a rule tests the residuals, and the algorithm makes the
next terms. Solvers answer roughly at first, which is quicker. They answer exactly once the rule is
met or the rounds have stalled, and only an exact round can end in agreement.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.clearing.negotiation.algorithms import Algorithm
from p2pgrid.clearing.negotiation.links import Links, Start, Terms
from p2pgrid.clearing.negotiation.parties import Parties
from p2pgrid.clearing.negotiation.stopping import Residuals, Rule
from p2pgrid.errors import ConvergenceError, InputError
from p2pgrid.progress import progress_bar


@dataclass(frozen=True)
class Round:
    """One row of the history, as a callback gets it. Message counts are running totals."""

    round: int
    primal_residual_mw: float
    dual_residual_mw: float
    largest_residual_mw: float
    price_residual_per_mwh: float
    imbalance_mw: float
    total_cost: float
    messages: int
    coordination_messages: int
    frozen_trades: int
    proposals: Floats = field(repr=False, compare=False)  # (2, links); not kept in the history


COLUMNS = [item.name for item in fields(Round) if item.name != "proposals"]
# After this many rounds without progress within NEAR of agreement, the solvers' rounding may be
# what is left. NEAR is a share of a link's size, or of the typical price.
STALLED_ROUNDS = 60
NEAR = 1e-3
# Links that agree to this share of their size show that rounding is no hindrance.
SHARP = 3e-6


@dataclass(frozen=True)
class Agreement:
    """Each link's price, and the quantity of its first end."""

    links: Links
    quantity: Floats
    price: Floats
    residuals: Residuals
    frozen_in_round: Ints | None  # by end, under a rule that freezes
    is_complete: bool  # False if the rounds ran out first


class _StallDetector:
    """Progress is a halving of the largest disagreement, or a round whose gaps are all `SHARP`."""

    def __init__(self, links: Links) -> None:
        self.links = links
        self.least_disagreement = np.inf
        self.last_progress = 0

    def is_stalled_after(self, number: int, residuals: Residuals) -> bool:
        disagreement = residuals.largest_share(self.links)
        if disagreement < self.least_disagreement / 2:
            self.least_disagreement = disagreement
            self.last_progress = number
        elif (np.abs(residuals.gap) < SHARP * self.links.size).all():
            self.last_progress = number
        return number - self.last_progress > STALLED_ROUNDS and self.least_disagreement < NEAR


class Rounds:
    """One horizon's negotiation. Each `run` counts on from the rounds and messages before it."""

    def __init__(
        self,
        algorithm: Algorithm,
        callback: Callable[[Round], Any] | None,
        progress: bool | None,
    ) -> None:
        self.algorithm = algorithm
        self.callback = callback
        self.progress = progress
        self.rows: list[list[Any]] = []
        self.link_messages = 0
        self.coordination_messages = 0

    @property
    def history(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows, columns=COLUMNS)

    def run(
        self,
        parties: Parties,
        rule: Rule,
        start: Start,
        last_round: int,
        *,
        may_give_up: bool = False,
    ) -> Agreement:
        """With `may_give_up`, the last round's figures are returned even without agreement."""
        self.parties = parties
        self.rule = rule
        links = parties.links
        terms = self._checked(self.algorithm.start(links, start.quantity, start.price))
        last_proposals = terms.quantity
        frozen_in_round = np.zeros(rule.frozen.shape, dtype=np.int64)
        stall = _StallDetector(links)
        exactly = not parties.blocks  # The fast step is always exact.
        # Parties who have stepped before have linearised their losses under other terms. One exact
        # step brings that up to date.
        is_resumed = bool(parties.proposals.any())
        with progress_bar(self.progress, desc="Negotiating", unit=" rounds") as bar:
            for number in range(len(self.rows) + 1, last_round + 1):
                frozen = rule.frozen.copy()
                terms = parties.step(terms, frozen, exactly=exactly or is_resumed)
                proposals = parties.proposals
                is_resumed = False

                residuals = Residuals.of_round(terms, proposals, last_proposals)
                self.residuals = residuals
                is_done = rule.is_done(residuals)
                frozen_in_round[rule.frozen & ~frozen] = number
                next_terms = self._checked(self.algorithm.update(terms, proposals))

                self._count_messages(frozen)
                report = self._record(number, proposals, residuals)
                bar.set_postfix_str(f"residual {report.largest_residual_mw:.1e} MW", refresh=False)
                bar.update()
                is_cancelled = self.callback is not None and self.callback(report) is False

                is_complete = is_done and exactly
                if is_complete or (may_give_up and number == last_round):
                    return Agreement(
                        links,
                        quantity=(proposals[0] - proposals[1]) / 2,
                        price=terms.rho * (terms.target - proposals).mean(axis=0),
                        residuals=residuals,
                        frozen_in_round=frozen_in_round if rule.freezes else None,
                        is_complete=is_complete,
                    )
                if is_cancelled:
                    raise ConvergenceError(
                        f"the negotiation was stopped after {number} rounds.", self.history
                    )
                is_stalled = stall.is_stalled_after(number, residuals)
                exactly = exactly or is_done or is_stalled
                terms = next_terms
                last_proposals = proposals
        raise ConvergenceError(self._explain_disagreement(self.residuals.gap), self.history)

    def _checked(self, terms: Terms) -> Terms:
        """The algorithm may be a user's, so its terms are not taken on trust."""
        shape = self.parties.proposals.shape
        if (
            not isinstance(terms, Terms)
            or np.shape(terms.quantity) != shape
            or np.shape(terms.rho) != shape[1:]
        ):
            raise InputError(
                f"an algorithm must return Terms with quantities of shape {shape}, and one rho "
                "per link."
            )
        if not (np.isfinite(terms.target.sum()) and terms.rho.min(initial=1) > 0):
            raise ConvergenceError(
                "the negotiation diverged: its terms are no longer finite.", self.history
            )
        return terms

    def _count_messages(self, frozen: Mask) -> None:
        links = self.parties.links
        channel = getattr(self.algorithm, "channel", None)
        is_sending = ~frozen
        if channel is not None:
            is_sending &= channel.sending[::-1]  # which is by the end that receives
        self.link_messages += int(np.count_nonzero(is_sending & links.starts_message))
        # Trades that freeze need no coordinator. Otherwise each party sends it a report, and gets
        # a reply.
        has_only_trades = len(links) == links.span["trade"].stop
        if not (self.rule.freezes and has_only_trades):
            self.coordination_messages += 2 * links.party_count

    def _record(self, number: int, proposals: Floats, residuals: Residuals) -> Round:
        report = Round(
            round=number,
            # The papers count each gap at both of its ends.
            primal_residual_mw=float(np.sqrt(2) * np.linalg.norm(residuals.gap)),
            dual_residual_mw=float(np.linalg.norm(residuals.change)),
            largest_residual_mw=residuals.largest_gap,
            price_residual_per_mwh=residuals.largest_price_gap,
            imbalance_mw=self.parties.imbalance(),
            total_cost=self.parties.cost(),
            messages=self.link_messages + self.coordination_messages,
            coordination_messages=self.coordination_messages,
            frozen_trades=int(
                np.count_nonzero(self.rule.frozen & self.parties.links.starts_message)
            ),
            proposals=proposals.copy(),
        )
        self.rows.append([getattr(report, name) for name in COLUMNS])
        return report

    def _explain_disagreement(self, gap: Floats) -> str:
        links = self.parties.links
        market = self.rule.market
        worst = int(np.argmax(np.abs(gap)))
        names = [
            *market.agents.name,
            *(operator.name for operator in market.operators),
            "supervisor",
        ]
        one, other = (names[party] for party in links.party[:, worst])
        kind = next(kind for kind, span in links.span.items() if worst < span.stop)
        if kind == "copy" and market.supplier:
            kind = "imports or exports"
        kind = kind.replace("_", " ")
        meaning = "means that the market is infeasible, which a central clearing explains"
        if not self.parties.split.program.is_convex:
            meaning = "proves nothing under exact AC power flow, so try a central clearing"
        return (
            f"no agreement after {len(self.rows)} rounds: '{one}' and '{other}' are still "
            f"{abs(gap[worst]):.3g} MW apart on their {kind}. Allow more rounds or a looser "
            f"tolerance; a gap that does not shrink {meaning}."
        )
