"""The rounds of a negotiation, and their history."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.clearing.negotiation.algorithms import Algorithm
from p2pgrid.clearing.negotiation.links import Links, Terms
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


COLUMNS = [item.name for item in fields(Round)][:-1]
# After this many rounds without progress within NEAR of agreement,
# the solvers' rounding may be what is left.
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
        self.on_links = self.coordination = 0  # messages so far

    @property
    def history(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows, columns=COLUMNS)

    def run(
        self,
        parties: Parties,
        rule: Rule,
        start: tuple[Floats, Floats],
        last_round: int,
        *,
        may_give_up: bool = False,
    ) -> Agreement:
        """With `may_give_up`, the last round's figures are returned even without agreement."""
        self.parties = parties
        self.rule = rule
        terms = self._checked(self.algorithm.start(parties.links, *start))
        before = terms.quantity
        frozen_in_round = np.zeros(rule.frozen.shape, dtype=np.int64)
        # Solvers work out their plans to full precision only once agreement is in sight, or
        # once the rounds have stalled.
        exactly = not parties.blocks
        least = np.inf
        last_progress = 0
        # Parties who have stepped before first let their tangents catch up with the new terms.
        is_resumed = bool(parties.proposals.any())
        with progress_bar(self.progress, desc="Negotiating", unit=" rounds") as bar:
            for number in range(len(self.rows) + 1, last_round + 1):
                frozen = rule.frozen.copy()
                terms = parties.step(terms, frozen, exactly=exactly or is_resumed)
                proposals = parties.proposals
                is_resumed = False
                self.residuals = residuals = _residuals(terms, proposals, before)
                is_done = rule.is_done(residuals)
                frozen_in_round[rule.frozen & ~frozen] = number
                following = self._checked(self.algorithm.update(terms, proposals))
                self._count_messages(frozen)
                report = self._record(number, proposals, residuals)
                bar.set_postfix_str(f"residual {report.largest_residual_mw:.1e} MW", refresh=False)
                bar.update()
                stop = self.callback is not None and self.callback(report) is False
                is_complete = is_done and exactly
                if is_complete or (may_give_up and number == last_round):
                    quantity = (proposals[0] - proposals[1]) / 2
                    price = terms.rho * (terms.target - proposals).mean(axis=0)
                    frozen_or_none = frozen_in_round if rule.freezes else None
                    return Agreement(
                        parties.links, quantity, price, residuals, frozen_or_none, is_complete
                    )
                if (distance := _distance(parties.links, residuals)) < least / 2:
                    least = distance
                    last_progress = number
                elif (np.abs(residuals.gap) < SHARP * parties.links.size).all():
                    last_progress = number
                is_stalled = number - last_progress > STALLED_ROUNDS and least < NEAR
                exactly |= is_done or is_stalled
                if stop:
                    raise ConvergenceError(
                        f"the negotiation was stopped after {number} rounds.", self.history
                    )
                terms = following
                before = proposals
        raise ConvergenceError(self._why_not(self.residuals.gap), self.history)

    def _checked(self, terms: Terms) -> Terms:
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
        sending: Mask = ~frozen if channel is None else ~frozen & channel.sending[::-1]
        self.on_links += int(np.count_nonzero(sending & links.starts_message))
        if not self.rule.freezes or len(links) > links.span["trade"].stop:
            # One report from each party to a coordinator, and one reply.
            self.coordination += 2 * links.party_count

    def _record(self, number: int, proposals: Floats, residuals: Residuals) -> Round:
        row = [
            number,
            float(np.sqrt(2) * np.linalg.norm(residuals.gap)),
            float(np.linalg.norm(residuals.change)),
            float(np.abs(residuals.gap).max(initial=0)),
            float(np.abs(residuals.price_gap).max(initial=0)),
            self.parties.imbalance(),
            self.parties.cost(),
            self.on_links + self.coordination,
            self.coordination,
            int(np.count_nonzero(self.rule.frozen & self.parties.links.starts_message)),
        ]
        self.rows.append(row)
        return Round(*row, proposals.copy())  # type: ignore[call-arg,arg-type]

    def _why_not(self, gap: Floats) -> str:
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
        kind = "imports or exports" if kind == "copy" and market.supplier else kind
        kind = kind.replace("_", " ")
        meaning = "means that the market is infeasible, which a central clearing explains"
        if not self.parties.split.program.is_convex:
            meaning = "proves nothing under exact AC power flow, so try a central clearing"
        return (
            f"no agreement after {len(self.rows)} rounds: '{one}' and '{other}' are still "
            f"{abs(gap[worst]):.3g} MW apart on their {kind}. Allow more rounds or a looser "
            f"tolerance; a gap that does not shrink {meaning}."
        )


def _distance(links: Links, residuals: Residuals) -> float:
    """The largest disagreement, as a share of its link's size or of the typical price."""
    shares = residuals.gap / links.size, residuals.price_gap / links.price
    return float(np.abs(shares).max(initial=0))


def _residuals(terms: Terms, proposals: Floats, before: Floats) -> Residuals:
    implied = terms.target - proposals
    price_gap = terms.rho * (implied[0] - implied[1]) / 2
    return Residuals(proposals[0] + proposals[1], proposals - before, price_gap)
