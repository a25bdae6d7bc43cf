"""The mechanism that negotiates a case's horizons."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from p2pgrid.case.timeline import Horizon, Timeline
from p2pgrid.clearing.failures import explained
from p2pgrid.clearing.negotiation.algorithms import Algorithm
from p2pgrid.clearing.negotiation.links import Links, Start
from p2pgrid.clearing.negotiation.options import Options
from p2pgrid.clearing.negotiation.outcome import outcome
from p2pgrid.clearing.negotiation.parties import Parties
from p2pgrid.clearing.negotiation.rounds import Agreement, Round, Rounds
from p2pgrid.clearing.negotiation.split import Split
from p2pgrid.clearing.negotiation.starts import flat_start, from_agreement, from_result
from p2pgrid.clearing.negotiation.stopping import RULES, Automatic, Rule
from p2pgrid.clearing.negotiation.tie_breaking import (
    MOST_CLOSING_ROUNDS,
    MOST_TIE_ROUNDS,
    TIE_TOLERANCE,
    has_ties,
    tie_cost,
    with_tie_costs,
)
from p2pgrid.errors import InputError
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.market.building import ProblemBuilder
from p2pgrid.market.forms import NettedPeers, PerAgent, can_net_peers
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.results.part import Log
from p2pgrid.results.result import Result

IDLE_WORKERS = "No party needed a solver, so the workers had nothing to do."
OPEN_TIES = (
    "At a price of zero many dispatches cost the same. This is one of them, and a central "
    "clearing may report another, with lower losses."
)


@dataclass(eq=False)
class Negotiation:
    """The driver calls `find` for each horizon, and again for each new allocation of its losses."""

    timeline: Timeline
    choices: Options
    users_algorithm: Algorithm | None = None
    warm_start: Result | None = None
    callback: Callable[[Round], Any] | None = None
    progress: bool | None = False
    client: Any = None  # of the Dask workers that hold the blocks
    volume_tolerance = 1e-3

    def __post_init__(self) -> None:
        if not isinstance(self.warm_start, Result | None):
            kind = type(self.warm_start).__name__
            raise InputError(f"warm_start must be an earlier result, not a {kind}.")
        self.algorithm = self.choices.algorithm(self.users_algorithm)
        self.has_scaled_rho = self.choices.rho is None and self.users_algorithm is None
        self.builder = self._problem_builder()
        self._horizon: Horizon | None = None
        self._agreement: Agreement | None = None
        self._has_broken_ties: bool | None = None  # in this horizon; None until it has tried

    def _problem_builder(self) -> ProblemBuilder:
        market = self.timeline.market
        if market.collective:  # Its goal may bar single trades among peers, so none are netted.
            return ProblemBuilder(PerAgent(market))
        stops_together = self.choices.stop in ("auto", "global")
        # A supplier's injection is in no bus's balance.
        balances = self.has_scaled_rho and stops_together and not market.supplier
        form = NettedPeers if can_net_peers(market, has_hubs=False) else PerAgent
        return ProblemBuilder(form(market, balances_reference_bus=balances))

    @property
    def options(self) -> object:
        """What a checkpoint must share with this run to be of use to it."""
        import cloudpickle

        start = self.warm_start and self.warm_start.agents
        return "admm", self.choices, cloudpickle.dumps(self.users_algorithm), start

    @property
    def follows_on(self) -> bool:
        """Whether each horizon is one period, which starts from the agreement of the last."""
        timeline = self.timeline
        return not (timeline.is_intertemporal or timeline.market.supplier or self.warm_start)

    def find(self, horizon: Horizon, allocations: Allocations) -> tuple[Equilibrium, Log]:
        market = horizon.market
        choices = self.choices
        if horizon is self._horizon:
            # For the new matrix A, each agent has told each operator its volumes.
            self._rounds.coordination_messages += len(market.agents) * len(market.operators)
        else:
            self._begin(horizon)
        rounds = self._rounds
        last_round = len(rounds.rows) + choices.max_rounds
        problem = self.builder.build(horizon, allocations)
        with explained(horizon):
            split = Split(problem, sign_limits=choices.sign_limits)
            parties = Parties(split, supervisor_waits=choices.is_in_step, client=self.client)
            if self.has_scaled_rho and not rounds.rows:
                rounds.coordination_messages += _messages_to_scale(split.links)
            rule = RULES[choices.stop](split, choices.tolerance, choices.dual_tolerance)
            start = self._start(split, allocations)
            agreement = rounds.run(parties, rule, start, last_round)
            self._agreement = agreement
            if parties.prosumers:
                parties.prosumers.check_bounded(parties.plan)
            equilibrium, log = outcome(parties, agreement, rounds.history, choices)
            if not market.supplier and has_ties(parties):
                # Later passes start from this choice. Were it made anew in each, its roughness
                # would keep the volumes from settling.
                if self._has_broken_ties is None:
                    chosen = self._break_ties(parties, rule, agreement, last_round)
                    self._has_broken_ties = chosen is not None
                    if chosen is not None:
                        self._agreement = chosen
                        equilibrium, log = outcome(parties, chosen, rounds.history, choices)
                if not self._has_broken_ties:
                    log.notes.append(OPEN_TIES)
        if self.client is not None and not parties.blocks:
            log.notes.append(IDLE_WORKERS)
        return equilibrium, log

    def _begin(self, horizon: Horizon) -> None:
        self._horizon = horizon
        self._has_broken_ties = None
        self._rounds: Rounds = Rounds(self.algorithm, self.callback, self.progress)
        if not self.follows_on:
            self._agreement = None

    def _break_ties(
        self, parties: Parties, rule: Rule, agreement: Agreement, last_round: int
    ) -> Agreement | None:
        """Rounds with the tie costs, and then without.

        None if the options leave no room for them, or if they end in no better agreement.
        """
        choices = self.choices
        rounds = self._rounds
        last_tie_round = len(rounds.rows) + MOST_TIE_ROUNDS
        # Such small costs only tell under a ρ that is scaled down with them.
        can_scale = self.has_scaled_rho and choices.is_in_step and not choices.sign_limits
        if not can_scale or last_tie_round >= last_round:
            return None
        split = with_tie_costs(parties.split)
        choosing = Parties(split, supervisor_waits=True, client=self.client, earlier=parties.plan)
        rough = Automatic(split, TIE_TOLERANCE, None)
        cost_before = tie_cost(split, parties)
        start = Start(agreement.quantity, agreement.price)
        chosen = rounds.run(choosing, rough, start, last_tie_round, may_give_up=True)

        # The closing rounds keep the chosen quantities, and return to prices without tie costs.
        start = Start(chosen.quantity, agreement.price)
        last_round = min(last_round, len(rounds.rows) + MOST_CLOSING_ROUNDS)
        final = rounds.run(parties, rule, start, last_round, may_give_up=True)
        is_better = chosen.is_complete or tie_cost(split, parties) <= cost_before
        return final if final.is_complete and is_better else None

    def _start(self, split: Split, allocations: Allocations) -> Start:
        if self._agreement is not None:
            return from_agreement(split.links, self._agreement)
        if self.warm_start is not None:
            return from_result(split, allocations, self.warm_start)
        return flat_start(split)


def _messages_to_scale(links: Links) -> int:
    """A scaled ρ takes one round in which partners swap sizes and all agree on a typical price."""
    return 2 * int(links.starts_message.sum()) + 2 * links.party_count
