"""The rounds of a negotiation, and their history."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Mask
from p2pgrid.clearing.negotiation.algorithms import Algorithm
from p2pgrid.clearing.negotiation.links import Terms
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


class Talks:
    def __init__(
        self, parties: Parties, algorithm: Algorithm, rule: Rule, *, is_scaled: bool
    ) -> None:
        self.parties, self.algorithm, self.rule = parties, algorithm, rule
        links = parties.links
        self.rows: list[list[Any]] = []
        self.frozen_at = np.zeros((2, len(links)), dtype=np.int64)
        # A scaled ρ takes one round in which partners swap sizes and all agree on a typical price.
        self.coordination = (2 * len(links) + 2 * links.party_count) * is_scaled
        self.on_links = 0

    @property
    def history(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows, columns=COLUMNS)

    def carry_on(self, history: pd.DataFrame) -> None:
        """Count on from earlier rounds, after each agent has told each operator its volumes."""
        self.rows = [list(row) for row in history.itertuples(index=False)]
        market, last = self.parties.market, history.iloc[-1]
        self.on_links = int(last.messages - last.coordination_messages)
        self.coordination = int(last.coordination_messages) + len(market.agents) * len(
            market.operators
        )

    def run(
        self,
        start: tuple[Floats, Floats],
        max_rounds: int,
        callback: Callable[[Round], Any] | None,
        progress: bool | None,
    ) -> None:
        parties, rule = self.parties, self.rule
        self.terms = self._checked(self.algorithm.start(parties.links, *start))
        before = self.terms.quantity
        # Operators work out their plans to full precision only once agreement is in sight.
        exactly = not parties.operators
        with progress_bar(progress, desc="Negotiating", unit=" rounds") as bar:
            for number in range(len(self.rows) + 1, len(self.rows) + max_rounds + 1):
                self.held = rule.frozen.copy()
                proposals = parties.step(self.terms, self.held, exactly=exactly)
                self.residuals = residuals = self._residuals(proposals, before)
                is_done = rule.is_done(residuals)
                self.frozen_at[rule.frozen & ~self.held] = number
                following = self._checked(self.algorithm.update(self.terms, proposals))
                report = self._record(number, proposals, residuals)
                bar.set_postfix_str(f"residual {report.largest_residual_mw:.1e} MW", refresh=False)
                bar.update()
                stop = callback is not None and callback(report) is False
                if is_done and exactly:
                    return
                exactly |= is_done
                if stop:
                    raise ConvergenceError(
                        f"the negotiation was stopped after {number} rounds.", self.history
                    )
                self.terms, before = following, proposals
        raise ConvergenceError(self._why_not(residuals.gap), self.history)

    def _residuals(self, proposals: Floats, before: Floats) -> Residuals:
        implied = self.terms.target - proposals
        return Residuals(
            proposals[0] + proposals[1],
            proposals - before,
            self.terms.rho * (implied[0] - implied[1]) / 2,
        )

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
        if not (np.isfinite(terms.target.sum()) and terms.rho.min() > 0):
            raise ConvergenceError(
                "the negotiation diverged: its terms are no longer finite.", self.history
            )
        return terms

    def _record(self, number: int, proposals: Floats, residuals: Residuals) -> Round:
        channel = getattr(self.algorithm, "channel", None)
        sending: Mask = ~self.held if channel is None else ~self.held & channel.sending[::-1]
        self.on_links += int(np.count_nonzero(sending))
        if not self.rule.freezes or self.parties.operators:
            # One report from each party to a coordinator, and one reply.
            self.coordination += 2 * self.parties.links.party_count
        cost, imbalance = self.parties.cost_and_imbalance()
        row = [
            number,
            float(np.sqrt(2) * np.linalg.norm(residuals.gap)),
            float(np.linalg.norm(residuals.change)),
            float(np.abs(residuals.gap).max()),
            float(np.abs(residuals.price_gap).max()),
            imbalance,
            cost,
            self.on_links + self.coordination,
            self.coordination,
            int(np.count_nonzero(self.rule.frozen)),
        ]
        self.rows.append(row)
        return Round(*row, proposals.copy())  # type: ignore[call-arg,arg-type]

    def _why_not(self, gap: Floats) -> str:
        links, market = self.parties.links, self.parties.market
        worst = int(np.argmax(np.abs(gap)))
        names = [*market.agents.name, *(operator.name for operator in market.operators)]
        one, other = (names[party] for party in links.party[:, worst])
        kind = next(kind for kind, span in links.span.items() if worst < span.stop)
        return (
            f"no agreement after {len(self.rows)} rounds: '{one}' and '{other}' are still "
            f"{abs(gap[worst]):.3g} MW apart on their {kind}. Allow more rounds or a looser "
            "tolerance; a gap that does not shrink means that the market is infeasible, which "
            "a central clearing explains."
        )
