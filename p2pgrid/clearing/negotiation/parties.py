"""All the parties of a market, each answering its terms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, Mask
from p2pgrid.clearing.negotiation.blocks import BlockStep
from p2pgrid.clearing.negotiation.links import Terms, terms_for
from p2pgrid.clearing.negotiation.plain_agents import plain_agents
from p2pgrid.clearing.negotiation.prosumers import Prosumers
from p2pgrid.clearing.negotiation.remote import Begin, placed
from p2pgrid.clearing.negotiation.split import Split
from p2pgrid.solvers.program import Solution

# How each of the model's variables counts in the market's balance of power.
SUPPLY_SIGNS = {"output": 1, "imports": 1, "exports": -1, "loss": -1, "no_load_loss": -1}


class _PlacedBlock(NamedTuple):
    block: BlockStep
    begin: Begin


class _PendingStep(NamedTuple):
    block: BlockStep
    wait: Callable[[], tuple[Floats, Solution]]


class Parties:
    """They step at once. If `supervisor_waits`, it steps last and answers this round's proposals.

    `plan` is what each has last chosen, in the places of the split program. They may go on from
    an `earlier` one.
    """

    def __init__(
        self,
        split: Split,
        *,
        supervisor_waits: bool,
        client: Any = None,
        earlier: Solution | None = None,
    ) -> None:
        self.split = split
        self.links = split.links
        program = split.program
        is_plain = plain_agents(split)
        self.prosumers = Prosumers(split, is_plain) if is_plain.any() else None
        # The other agents share one solver. Each operator has its own, and so has the supervisor.
        groups = [np.flatnonzero(~is_plain).tolist()]
        groups += [[party] for party in range(len(split.market.agents), self.links.party_count)]
        self.blocks = [
            BlockStep(split, group) for group in groups if np.isin(split.column_party, group).any()
        ]
        if earlier is not None:
            for block in self.blocks:
                block.start_at(earlier)
        homes = zip(self.blocks, placed(self.blocks, client), strict=True)
        self._first_blocks = [_PlacedBlock(block, begin) for block, begin in homes]
        self._waiting_blocks = []
        has_supervisor = self.links.party_count > split.supervisor
        if supervisor_waits and has_supervisor:
            self._waiting_blocks.append(self._first_blocks.pop())
        self.proposals = np.zeros((2, len(self.links)))
        self.plan = Solution(np.zeros(len(program.cost)), np.zeros(len(program.lower)))
        self._has_fees = split.fee.any()

    def step(self, terms: Terms, frozen: Mask, *, exactly: bool = False) -> Terms:
        """Renew `proposals` and `plan`. Returns the terms that they answer."""
        self.proposals = self.proposals.copy()  # The caller still holds the last round's.
        pending = self._begin(self._first_blocks, terms, frozen, exactly)
        if self.prosumers:
            self.prosumers.step(terms.target, terms.rho, self.proposals, frozen)
            self.prosumers.write(self.plan)
        self._collect(pending)
        if self._waiting_blocks:
            # The supervisor is offered the others' proposals, at their marginal prices.
            mirrored = (terms.target - 2 * self.proposals)[::-1]
            is_waiting = self.links.party == self.split.supervisor
            terms = terms_for(np.where(is_waiting, mirrored, terms.target), terms.rho)
            self._collect(self._begin(self._waiting_blocks, terms, frozen, exactly))
        return terms

    def _begin(
        self, blocks: list[_PlacedBlock], terms: Terms, frozen: Mask, exactly: bool
    ) -> list[_PendingStep]:
        target = terms.target.ravel()
        is_frozen = frozen.ravel()
        pending = []
        for block, begin in blocks:
            wait = begin(target[block.ends], terms.rho[block.link], is_frozen[block.ends], exactly)
            pending.append(_PendingStep(block, wait))
        return pending

    def _collect(self, pending: list[_PendingStep]) -> None:
        for block, wait in pending:
            proposals, plan = wait()
            self.proposals.ravel()[block.ends] = proposals
            self.plan.x[block.columns] = plan.x
            self.plan.duals[block.rows] = plan.duals

    def cost(self) -> float:
        """Of the parties' plans, with the fixed costs that a compiled program leaves out."""
        horizon = self.split.problem.horizon
        span = self.links.span["trade"]
        cost = self.split.program.objective(self.plan.x)
        if self._has_fees:
            cost += np.vdot(self.split.fee * self.links.hours[span], abs(self.proposals[:, span]))
        return float(cost + horizon.hours @ horizon.assets.fixed_cost.sum(axis=1))

    def imbalance(self) -> float:
        """What the plans produce beyond the grids' losses, in the period where that is largest."""
        places = self.split.problem.places
        by_kind = []
        for name, sign in SUPPLY_SIGNS.items():
            _, columns = places.variable(name)
            by_kind.append(sign * self.plan.x[columns])
        surplus: Floats = np.hstack(by_kind).sum(axis=1)
        return float(surplus[np.abs(surplus).argmax()])
