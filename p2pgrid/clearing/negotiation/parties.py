"""All the parties of a market, each answering its terms."""

from __future__ import annotations

from typing import Any

import numpy as np

from p2pgrid.arrays import Floats, Mask
from p2pgrid.clearing.negotiation.blocks import BlockStep
from p2pgrid.clearing.negotiation.links import Terms, terms_for
from p2pgrid.clearing.negotiation.prosumers import Prosumers, plain_agents
from p2pgrid.clearing.negotiation.remote import placed
from p2pgrid.clearing.negotiation.split import Split
from p2pgrid.solvers.program import Solution

# How each of the model's variables counts in the market's balance of power.
SUPPLY_SIGNS = {"output": 1, "imports": 1, "exports": -1, "loss": -1, "no_load_loss": -1}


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
        agents = len(split.problem.horizon.market.agents)
        self.prosumers = Prosumers(split, is_plain) if is_plain.any() else None
        groups = [np.flatnonzero(~is_plain).tolist()]
        groups += [[party] for party in range(agents, self.links.party_count)]
        self.blocks = [BlockStep(split, g) for g in groups if np.isin(split.column_party, g).any()]
        if earlier is not None:
            for block in self.blocks:
                block.start_at(earlier)
        self._steps = list(zip(self.blocks, placed(self.blocks, client), strict=True))
        self._last_steps = []
        if supervisor_waits and self.links.party_count > split.supervisor:
            self._last_steps.append(self._steps.pop())
        self.proposals = np.zeros((2, len(self.links)))
        self.plan = Solution(np.zeros(len(program.cost)), np.zeros(len(program.lower)))
        self._has_fees = split.fee.any()

    def step(self, terms: Terms, frozen: Mask, *, exactly: bool = False) -> Terms:
        """Renew `proposals` and `plan`. Returns the terms that they answer."""
        self.proposals = self.proposals.copy()
        under_way = self._begin(self._steps, terms, frozen, exactly)
        if self.prosumers:
            self.prosumers.step(terms.target, terms.rho, self.proposals, frozen)
            self.prosumers.write(self.plan)
        self._collect(under_way)
        if self._last_steps:
            # The supervisor is offered the others' proposals, at their marginal prices.
            mirrored = (terms.target - 2 * self.proposals)[::-1]
            is_waiting = self.links.party == self.split.supervisor
            terms = terms_for(np.where(is_waiting, mirrored, terms.target), terms.rho)
            self._collect(self._begin(self._last_steps, terms, frozen, exactly))
        return terms

    def _begin(self, steps: list[Any], terms: Terms, frozen: Mask, exactly: bool) -> list[Any]:
        target = terms.target.ravel()
        held = frozen.ravel()
        return [
            (block, begin(target[block.ends], terms.rho[block.link], held[block.ends], exactly))
            for block, begin in steps
        ]

    def _collect(self, under_way: list[Any]) -> None:
        for block, wait in under_way:
            self.proposals.ravel()[block.ends], plan = wait()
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
        x = self.plan.x
        by_kind = (sign * x[places.variable(name)[1]] for name, sign in SUPPLY_SIGNS.items())
        surplus: Floats = np.hstack(list(by_kind)).sum(axis=1)
        return float(surplus[np.abs(surplus).argmax()])
