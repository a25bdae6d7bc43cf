"""The forms of problem (5). They have one solution, and differ in how they write down trades.

| The form            | Its variables for trade                | When `choose_form` takes it      |
|---------------------|----------------------------------------|----------------------------------|
| `WithoutTrades`     | an injection for each agent            | trade is free of all friction    |
| `NettedPeers`       | a net sale for each peer               | peers' costs allow it            |
| `PerAgent`          | every directed trade                   | otherwise, or on request         |
| `PerTrade`          | also a loss and an injection per trade | on request, as `literal`         |
| `SalesAndPurchases` | a sale and a purchase per partnership  | in a collective                  |

`problem.py` calls a form's `add_` methods while it writes a period, and `read` and `trade_prices`
turn a solution back into trades. Equation numbers are Moret et al.'s.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Var

from p2pgrid.arrays import Floats, Mask, positions_by
from p2pgrid.case.layouts import Trades
from p2pgrid.case.limits import FEWER_TRADES, check_size
from p2pgrid.case.market import Market
from p2pgrid.case.no_load import no_load_of
from p2pgrid.case.timeline import Horizon
from p2pgrid.choices import FORMS
from p2pgrid.errors import InputError, suggest
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.market.allocation.shares import shares_by_agent, shares_by_trade
from p2pgrid.market.charge_hubs import HubNetwork, hub_network
from p2pgrid.market.charges import measures
from p2pgrid.market.draft import Draft
from p2pgrid.market.supplier import add_pooled_supply
from p2pgrid.solvers.algebra import constraints, free_variables, total, variables, weighted_sum
from p2pgrid.solvers.compiling.places import Places


class Sales(NamedTuple):
    """What an agent's trades add to its balance and to its cost."""

    injections: dict[Any, list[Any]]  # by the key of its operator's `injection`, the terms of each
    fees: Any


def choose_form(name: str, market: Market, *, has_hubs: bool = True) -> Form:
    """Without `has_hubs`, peers have one price, or else one for each trade."""
    if name not in FORMS:
        raise InputError(f"form cannot be {name!r}. {suggest(name, FORMS)}")
    if market.collective:
        return SalesAndPurchases(market)
    if name == "literal":
        return PerTrade(market)
    if name == "per_agent":
        return PerAgent(market)
    if market.is_frictionless:
        return WithoutTrades(market)
    if can_net_peers(market, has_hubs=has_hubs):
        return NettedPeers(market)
    return PerAgent(market)


def can_net_peers(market: Market, *, has_hubs: bool) -> bool:
    """Whether the peers' net sales settle what they pay, if need be through a network of hubs."""
    network = hub_network(market)
    return network is not None and (has_hubs or not network.has_edges)


@dataclass(eq=False)
class Form(ABC):
    """What a form adds to each agent's block, and how it couples the agents."""

    market: Market
    # The couplings imply this balance, but an operator who negotiates does better for knowing it.
    balances_reference_bus: bool = False
    # Whether each trade has a loss and an injection of its own.
    is_literal = False
    # Whether the model holds the matrix A. If not, the loss policy cannot change its solution.
    has_allocation = True
    # Whether the market imports and exports as a whole, and not agent by agent.
    pools_supply = False

    def shares(self, allocations: Allocations) -> Any:
        """The matrix A, for `draft.shares`."""
        return None

    def inputs(self, horizon: Horizon, shares: Any) -> dict[str, Floats]:
        """The form's numbers that may change without a new compilation, for `draft.inputs`."""
        return {}

    def structure(self) -> Any:
        """What else the model is written from, beside the market."""
        return None

    def prepare(self, draft: Draft) -> None:  # noqa: B027
        """Add any variable that more than one agent's block needs."""

    @abstractmethod
    def add_trades(self, block: Any, agent: int, draft: Draft) -> Sales:
        """Add the agent's trades and the losses that it supplies."""

    @abstractmethod
    def add_reciprocity(self, draft: Draft) -> Any:
        """Add (5e), or what stands for it. Returns any charges that no agent's block holds."""

    def add_loss_allocation(self, draft: Draft) -> None:  # noqa: B027
        """Add (5g)."""

    def read(self, places: Places, x: Floats) -> dict[str, Any]:
        """What a solution says of the trades, as fields of an `Equilibrium`."""
        return {}

    def trade_prices(self, places: Places, duals: Floats) -> Floats:
        """Each directed trade's price, straight from the duals of (5e)."""
        island = self.market.agents.island
        by_island = places.duals("clearing", duals, island.max() + 1)
        return by_island[:, island[self.market.graph.trades.agent]]


class WithoutTrades(Form):
    """With free trade, (5e) and (5g) only ask that an island's injections cover its losses."""

    has_allocation = False
    pools_supply = True

    def add_trades(self, block: Any, agent: int, draft: Draft) -> Sales:
        block.injection = Var()
        return Sales({self.market.agents.name[agent]: [block.injection]}, fees=0)

    def add_reciprocity(self, draft: Draft) -> None:
        system = self.market.system
        terms: dict[int, list[Any]] = {}
        for block, island in zip(draft.agents, self.market.agents.island.tolist(), strict=True):
            terms.setdefault(island, []).append(block.injection)
        for line, loss in draft.handles.variables["loss"].items():
            terms[system.island[system.lines.start[line]]].append(-loss)
        for pool, loss in draft.handles.variables.get("no_load_loss", {}).items():
            terms[no_load_of(self.market).island[pool]].append(-loss)
        if supply := add_pooled_supply(draft):
            terms[0] += supply  # a market with a supplier has one island
        _add_clearing(draft, terms)


class PerAgent(Form):
    """Every trade, but losses and injections summed for each agent."""

    @property
    def trades(self) -> Trades:
        """Those that have a variable each."""
        return self.market.graph.trades

    @cached_property
    def _trades_of(self) -> list[list[int]]:
        """For each agent, its positions in `trades`."""
        check_size("directed trades with a variable each", len(self.trades), FEWER_TRADES)
        return positions_by(self.trades.agent, len(self.market.agents))

    @cached_property
    def _has_barred_trades(self) -> bool:
        # Only a collective bars any, and `may_trade.all()` would visit every pair of peers.
        return bool(self.market.collective) and not self.market.may_trade.all()

    def shares(self, allocations: Allocations) -> Any:
        return shares_by_agent(allocations)

    @cached_property
    def _measures(self) -> Floats:
        """The network charge's measure of each of `trades`."""
        if not self.market.charges_trades:
            return np.zeros(len(self.trades))
        in_graph = self.market.graph.find(self.trades.agent, self.trades.partner)
        return measures(self.market)[in_graph]

    def _fees(self, horizon: Horizon) -> Floats:
        """What each side pays, with its half of the charge."""
        if not self.market.charges_trades:
            return self.trades.fee
        return self.trades.fee + np.outer(horizon.trade_rate, self._measures / 2)

    def structure(self) -> Any:
        return self._measures > 0  # a trade that is charged has a variable for its volume

    def inputs(self, horizon: Horizon, shares: Any) -> dict[str, Floats]:
        weights = {"loss_share": shares.parts.values, "loss_weight": shares.bundles.values}
        return {"fee": self._fees(horizon), **weights}

    def add_trades(self, block: Any, agent: int, draft: Draft) -> Sales:
        fees = self._add_bilateral(block, agent, draft)
        terms = [*block.trade.values(), *self._add_losses(block, agent, draft)]
        return Sales({self.market.agents.name[agent]: terms}, fees)

    def _add_bilateral(self, block: Any, agent: int, draft: Draft) -> Any:
        """Add a variable for each of the agent's trades. Returns the fees that it pays on them."""
        partner = {k: self._partner_name(k) for k in self._trades_of[agent]}
        block.trade = free_variables(partner.values())
        if self._has_barred_trades:
            for trade, name in partner.items():
                if not self.market.may_trade[trade]:
                    block.trade[name].bounds = (0, 0)
        draft.handles.add_variables("trade", partner, block.trade)
        charged = [k for k in partner if self.trades.fee[k] or self._measures[k]]
        if not charged:
            return 0
        # Fees are paid on |t|. The volume is at least that, and its cost keeps it no larger.
        block.volume = free_variables(partner[k] for k in charged)
        block.volume_covers = constraints(
            {
                (name, side): volume >= sign * block.trade[name]
                for name, volume in block.volume.items()
                for side, sign in (("sale", 1), ("purchase", -1))
            }
        )
        return weighted_sum((draft.inputs.fee[k] for k in charged), block.volume.values())

    def _add_losses(self, block: Any, agent: int, draft: Draft) -> list[Any]:
        """What the agent supplies to each operator. A bound of zero would blur the loss prices."""
        operators = draft.shares.operator[draft.shares.parts.columns_of(agent)]
        block.loss = free_variables(self.market.operators[index].name for index in operators)
        return list(block.loss.values())

    def _partner_name(self, trade: int) -> str:
        return self.market.agents.name[self.trades.partner[trade]]

    def _names(self, trade: int) -> tuple[str, str]:
        """The trade's key in the model: its agent and its partner."""
        names = self.market.agents.name
        return names[self.trades.agent[trade]], names[self.trades.partner[trade]]

    def add_reciprocity(self, draft: Draft) -> Any:
        trade = draft.handles.variables["trade"]
        reverse = self.trades.reverse
        once = np.flatnonzero(self.trades.agent < self.trades.partner).tolist()
        rows = constraints({self._names(k): trade[k] + trade[reverse[k]] == 0 for k in once})
        draft.block.coupling.reciprocity = rows
        draft.handles.add_constraints("reciprocity", once, rows)

    def add_loss_allocation(self, draft: Draft) -> None:
        """w_i = Σ_l A_il·w_l, where A_il is a share of a bundle times the line's weight in it."""
        shares = draft.shares
        inputs = draft.inputs
        bundle = _add_bundles(draft)
        rows = {}
        for agent, (name, block) in enumerate(draft.block.agent.items()):
            entries = shares.parts.entries(agent)
            for (grid, loss), entry in zip(block.loss.items(), entries, strict=True):
                owed = inputs.loss_share[entry] * bundle[shares.parts.columns[entry]]
                rows[name, grid] = loss - owed == 0
        coupling = draft.block.coupling
        coupling.allocation = constraints(rows)
        draft.handles.add_constraints("allocation", range(len(rows)), coupling.allocation)

    def read(self, places: Places, x: Floats) -> dict[str, Any]:
        return {"trade": places.values("trade", x, len(self.trades))}

    def trade_prices(self, places: Places, duals: Floats) -> Floats:
        prices = super().trade_prices(places, duals)
        trades = self.trades
        # A partnership has one row, under one of its two trades. The other's dual reads as zero.
        one_way = places.duals("reciprocity", duals, len(trades))
        in_graph = self.market.graph.find(trades.agent, trades.partner)
        prices[:, in_graph] = one_way + one_way[:, trades.reverse]
        return prices


class NettedPeers(PerAgent):
    """Peers who all trade at one fee pay it on their net sale, so that one number is enough.

    Only the partnerships outside cliques keep a variable for each trade. Charges that differ from
    pair to pair are paid on flows between hubs (`charge_hubs.py`).
    """

    @property
    def trades(self) -> Trades:
        return self.market.graph.partnerships

    @cached_property
    def _peers(self) -> set[int]:
        return {peer for clique in self.market.graph.cliques for peer in clique.tolist()}

    @cached_property
    def _hubs(self) -> HubNetwork:
        network = hub_network(self.market)
        assert network is not None
        return network

    def structure(self) -> Any:
        return super().structure(), self._hubs

    def inputs(self, horizon: Horizon, shares: Any) -> dict[str, Floats]:
        rate = horizon.trade_rate[:, None]
        peer_fee = self.market.graph.peer_fee + rate * self._hubs.base / 2
        return super().inputs(horizon, shares) | {"peer_fee": peer_fee, "charge_rate": rate}

    def add_trades(self, block: Any, agent: int, draft: Draft) -> Sales:
        injections, fees = super().add_trades(block, agent, draft)
        if agent not in self._peers:
            return Sales(injections, fees)
        block.peer_trade = Var()
        draft.handles.add_variables("peer_trade", [agent], block.peer_trade)
        injections[self.market.agents.name[agent]].append(block.peer_trade)
        if self.market.graph.peer_fee or self._hubs.base:
            block.peer_volume = Var()
            block.peer_volume_covers = constraints(
                {
                    "sale": block.peer_volume >= block.peer_trade,
                    "purchase": block.peer_volume >= -block.peer_trade,
                }
            )
            fees += draft.inputs.peer_fee[0] * block.peer_volume
        return Sales(injections, fees)

    def add_reciprocity(self, draft: Draft) -> Any:
        super().add_reciprocity(draft)
        net_sale = draft.handles.variables["peer_trade"]
        island = self.market.agents.island
        if self._hubs.has_edges:
            return self._add_hubs(draft)
        if cliques := self.market.graph.cliques:
            by_island = {int(island[peers[0]]): [net_sale[k] for k in peers] for peers in cliques}
            _add_clearing(draft, by_island)
        return None

    def _add_hubs(self, draft: Draft) -> Any:
        """Each hub's peers sell as much as flows out of it. Returns the charge on those flows."""
        network = self._hubs
        names = self.market.agents.name
        coupling = draft.block.coupling
        balances: dict[int, list[Any]] = {}
        for agent, net_sale in draft.handles.variables["peer_trade"].items():
            balances.setdefault(network.hub.item(agent), []).append(net_sale)

        # Each edge has a flow in either direction, so that both can be charged.
        arcs = np.hstack([network.ends, network.ends[::-1]]).T.tolist()
        arc_lengths = np.tile(network.lengths, 2).tolist()
        coupling.sent = variables({(names[start], names[end]): (0, None) for start, end in arcs})
        for (start, end), sent in zip(arcs, coupling.sent.values(), strict=True):
            balances[start].append(-sent)
            balances[end].append(sent)
        coupling.clearing = constraints(
            {names[hub]: total(terms) == 0 for hub, terms in balances.items()}
        )
        return draft.inputs.charge_rate[0] * weighted_sum(arc_lengths, coupling.sent.values())

    def read(self, places: Places, x: Floats) -> dict[str, Any]:
        peer_trade = places.values("peer_trade", x, len(self.market.agents))
        return super().read(places, x) | {"peer_trade": peer_trade}


class PerTrade(PerAgent):
    """The form `literal`, which is (5) as printed: a loss w and an injection z for every trade."""

    is_literal = True

    def shares(self, allocations: Allocations) -> Any:
        return shares_by_trade(allocations)

    def inputs(self, horizon: Horizon, shares: Any) -> dict[str, Floats]:
        return {"fee": self._fees(horizon), "loss_share": shares.values}

    def add_trades(self, block: Any, agent: int, draft: Draft) -> Sales:
        fees = self._add_bilateral(block, agent, draft)
        name = self.market.agents.name[agent]
        block.loss = free_variables(block.trade)
        draft.handles.add_variables("trade_loss", self._trades_of[agent], block.loss)
        injections = {
            (name, partner): [trade, block.loss[partner]] for partner, trade in block.trade.items()
        }
        return Sales(injections, fees)

    def add_loss_allocation(self, draft: Draft) -> None:
        """w_ij = Σ_l A_(ij),l·w_l."""
        losses = _losses_by_column(draft)
        shares = draft.shares
        rows = {}
        for trade, loss in draft.handles.variables["trade_loss"].items():
            weights = [draft.inputs.loss_share[k] for k in shares.entries(trade)]
            shared = [losses[column] for column in shares.columns_of(trade)]
            rows[self._names(trade)] = loss - weighted_sum(weights, shared) == 0
        draft.block.coupling.allocation = constraints(rows)

    def read(self, places: Places, x: Floats) -> dict[str, Any]:
        trade_loss = places.values("trade_loss", x, len(self.trades))
        return super().read(places, x) | {"trade_loss": trade_loss}


class SalesAndPurchases(PerAgent):
    """A collective's form. The member holds each trade with its manager, as a sale and a purchase.

    So (5e) holds by construction, and a manager's balance is Moret and Pinson's (1c).
    """

    @cached_property
    def _is_holder(self) -> Mask:
        """For each trade, whether its agent holds the variables: the member, or else the first."""
        agent = self.trades.agent
        partner = self.trades.partner
        collective = self.market.collective
        is_member = collective.is_managed_by(agent, partner)
        is_manager = collective.is_managed_by(partner, agent)
        return is_member | (~is_manager & (agent < partner))

    def prepare(self, draft: Draft) -> None:
        may_trade = self.market.may_trade
        for block, trades in zip(draft.agents, self._trades_of, strict=True):
            held = [k for k in trades if self._is_holder[k]]
            bounds = {self._partner_name(k): (0, None if may_trade[k] else 0) for k in held}
            block.sale = variables(bounds)
            block.purchase = variables(bounds)
            draft.handles.add_variables("sale", held, block.sale)
            # The holder's purchase is its partner's sale.
            draft.handles.add_variables("sale", self.trades.reverse[held].tolist(), block.purchase)

    def add_trades(self, block: Any, agent: int, draft: Draft) -> Sales:
        sale = draft.handles.variables["sale"]
        fee = draft.inputs.fee
        terms = self._add_losses(block, agent, draft)
        fees = 0
        for trade in self._trades_of[agent]:
            back = int(self.trades.reverse[trade])
            terms += [sale[trade], -sale[back]]
            if self._is_holder[trade]:
                fees += (fee[trade] + fee[back]) * (sale[trade] + sale[back])
        return Sales({self.market.agents.name[agent]: terms}, fees)

    def add_reciprocity(self, draft: Draft) -> None:
        """Both sides of a trade use the same variables, so there is nothing to add."""

    def read(self, places: Places, x: Floats) -> dict[str, Any]:
        sale = places.values("sale", x, len(self.trades))
        return {"trade": sale - sale[:, self.trades.reverse], "has_fixed_trades": True}

    def trade_prices(self, places: Places, duals: Floats) -> Any:
        """There is no (5e), so they follow from the agents' prices."""
        return None


def _add_clearing(draft: Draft, terms: dict[int, list[Any]]) -> None:
    """On each island, some net sales cancel."""
    rows = constraints({island: total(sales) == 0 for island, sales in terms.items()})
    draft.block.coupling.clearing = rows
    draft.handles.add_constraints("clearing", terms, rows)


def _losses_by_column(draft: Draft) -> dict[int, Any]:
    """The variable for each column of A: the lines' losses, and then the pools' no-load losses."""
    by_name = draft.handles.variables
    first = draft.market.system.line_count
    pools = {first + pool: loss for pool, loss in by_name.get("no_load_loss", {}).items()}
    return by_name.get("loss", {}) | pools


def _add_bundles(draft: Draft) -> dict[int, Any]:
    """Each operator adds up its lines' losses into the bundles of which agents owe shares."""
    bundles = draft.shares.bundles
    by_column = _losses_by_column(draft)
    variable: dict[int, Any] = {}
    by_operator = positions_by(draft.shares.operator, len(draft.operators))
    for block, numbers in zip(draft.operators, by_operator, strict=True):
        block.bundle = free_variables(numbers)
        rows = {}
        for number in numbers:
            weights = [draft.inputs.loss_weight[k] for k in bundles.entries(number)]
            losses = [by_column[column] for column in bundles.columns_of(number)]
            rows[number] = weighted_sum([-1, *weights], [block.bundle[number], *losses]) == 0
        block.bundle_sum = constraints(rows)
        variable |= dict(block.bundle.items())
    return variable
