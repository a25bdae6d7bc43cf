"""The forms of problem (5). They differ in how much of each trade they write down."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Constraint, Var

from p2pgrid.arrays import positions_by
from p2pgrid.case.limits import FEWER_TRADES, check_size
from p2pgrid.case.market import Market
from p2pgrid.grid.losses import loss_curves
from p2pgrid.market.allocation.debts import Debt, debts, lossy_rows
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.market.operator import allocation_rows
from p2pgrid.solvers.algebra import constraints, free_variables, total, weighted_sum
from p2pgrid.solvers.handles import Handles


class Trading(ABC):
    """What a form adds to each agent's block, and how it couples the agents."""

    def __init__(self, market: Market, allocation: Allocation) -> None:
        self.market, self.allocation = market, allocation
        self.names = market.agents.name
        self.has_losses = bool(loss_curves(market).is_lossy.any())

    def prepare(self, agents: list[Any], handles: Handles) -> None:  # noqa: B027
        """Add any variable that more than one agent's block needs."""

    @abstractmethod
    def add_trades(self, block: Any, agent: int, handles: Handles) -> tuple[Any, Any]:
        """Add the agent's variables. Returns what it injects in all, and the fees that it pays."""

    def injection_keys(self, agent: int) -> list[Any]:
        """The operator holds one injection z for each of these."""
        return [self.names[agent]]

    @abstractmethod
    def injections(self, block: Any, agent: int) -> list[Any]:
        """The agent's end of each of those."""

    @abstractmethod
    def couple(self, coupling: Any, agents: list[Any], handles: Handles) -> None:
        """Add (5e) and (5g), or what stands for them."""


class WithoutTrades(Trading):
    """With free trade, (5e) and (5g) only ask that an island's injections cover its losses."""

    def add_trades(self, block: Any, agent: int, handles: Handles) -> tuple[Any, Any]:
        block.injection = Var()
        return block.injection, 0

    def injections(self, block: Any, agent: int) -> list[Any]:
        return [block.injection]

    def couple(self, coupling: Any, agents: list[Any], handles: Handles) -> None:
        system = self.market.system
        terms: dict[int, list[Any]] = {}
        for block, island in zip(agents, self.market.agents.island.tolist(), strict=True):
            terms.setdefault(island, []).append(block.injection)
        for line, loss in handles.variables["loss"].items():
            terms[system.island[system.lines.start[line]]].append(-loss)
        coupling.clearing = constraints({island: total(terms[island]) == 0 for island in terms})
        handles.add_constraints("clearing", terms, coupling.clearing)


class PerAgent(Trading):
    """Every trade, but losses and injections summed for each agent."""

    def __init__(self, market: Market, allocation: Allocation) -> None:
        super().__init__(market, allocation)
        self.trades = self._written_trades()
        check_size("directed trades with a variable each", len(self.trades), FEWER_TRADES)
        self.trades_of = positions_by(self.trades.agent, len(self.names))

    def _written_trades(self) -> Any:
        return self.market.graph.trades

    def add_trades(self, block: Any, agent: int, handles: Handles) -> tuple[Any, Any]:
        fees = self._add_bilateral(block, agent, handles)
        self._add_losses(block, agent, handles)
        return total([*block.trade.values(), *block.loss.values()]), fees

    def _add_bilateral(self, block: Any, agent: int, handles: Handles) -> Any:
        own = self.trades_of[agent]
        partners = [self.names[partner] for partner in self.trades.partner[own]]
        block.trade = free_variables(partners)
        handles.add_variables("trade", own, block.trade)
        fees = {
            name: fee
            for name, fee in zip(partners, self.trades.fee[own].tolist(), strict=True)
            if fee
        }
        if not fees:
            return 0
        block.volume = free_variables(fees)
        handles.add_variables("volume", (k for k in own if self.trades.fee[k]), block.volume)
        block.volume_covers = constraints(
            {
                (name, side): block.volume[name] >= sign * block.trade[name]
                for name in fees
                for side, sign in (("sale", 1), ("purchase", -1))
            }
        )
        return weighted_sum(fees.values(), block.volume.values())

    def _add_losses(self, block: Any, agent: int, handles: Handles) -> None:
        # No bound of zero: (5g) implies it, and it would blur the loss prices.
        block.loss = free_variables(
            self.market.operators[debt.operator].name for debt in self._shares[agent]
        )

    @cached_property
    def _shares(self) -> list[list[Debt]]:
        return debts(self.allocation)

    def injections(self, block: Any, agent: int) -> list[Any]:
        return [total([*block.trade.values(), *block.loss.values()])]

    def couple(self, coupling: Any, agents: list[Any], handles: Handles) -> None:
        trade, trades = handles.variables["trade"], self.trades
        once = np.flatnonzero(trades.agent < trades.partner).tolist()
        coupling.reciprocity = constraints(  # (5e)
            {self._pair(k): trade[k] + trade[trades.reverse[k]] == 0 for k in once}
        )
        handles.add_constraints("reciprocity", once, coupling.reciprocity)
        coupling.allocation = constraints(self._allocation_rows(agents, handles))  # (5g)

    def _pair(self, trade: int) -> tuple[str, str]:
        return self.names[self.trades.agent[trade]], self.names[self.trades.partner[trade]]

    def _allocation_rows(self, agents: list[Any], handles: Handles) -> dict[Any, Any]:
        owed = (
            ((name, grid), variable, debt)
            for name, block, own in zip(self.names, agents, self._shares, strict=True)
            for (grid, variable), debt in zip(block.loss.items(), own, strict=True)
        )
        return allocation_rows(owed, handles.variables["loss"])


class NettedPeers(PerAgent):
    """Peers who all trade at one fee pay it on their net sale, so that one number is enough."""

    def _written_trades(self) -> Any:
        return self.market.graph.links

    @cached_property
    def _peers(self) -> set[int]:
        return {peer for clique in self.market.graph.cliques for peer in clique.tolist()}

    def add_trades(self, block: Any, agent: int, handles: Handles) -> tuple[Any, Any]:
        injection, fees = super().add_trades(block, agent, handles)
        if agent not in self._peers:
            return injection, fees
        block.peer_trade = Var()
        handles.add_variables("peer_trade", [agent], block.peer_trade)
        if self.market.graph.peer_fee:
            block.peer_volume = Var()
            handles.add_variables("peer_volume", [agent], block.peer_volume)
            block.peer_volume_covers = Constraint(
                ["sale", "purchase"],
                rule={
                    "sale": block.peer_volume >= block.peer_trade,
                    "purchase": block.peer_volume >= -block.peer_trade,
                },
            )
            fees = fees + self.market.graph.peer_fee * block.peer_volume
        return injection + block.peer_trade, fees

    def injections(self, block: Any, agent: int) -> list[Any]:
        [injection] = super().injections(block, agent)
        return [injection + block.peer_trade if agent in self._peers else injection]

    def couple(self, coupling: Any, agents: list[Any], handles: Handles) -> None:
        super().couple(coupling, agents, handles)
        net, graph = handles.variables["peer_trade"], self.market.graph
        rows = {
            int(self.market.agents.island[peers[0]]): total(net[peer] for peer in peers) == 0
            for peers in graph.cliques
        }
        coupling.clearing = constraints(rows)
        handles.add_constraints("clearing", rows, coupling.clearing)


class Literal(PerAgent):
    """(5) as printed: a loss w and an injection z for every directed trade."""

    def _add_losses(self, block: Any, agent: int, handles: Handles) -> None:
        block.loss = free_variables(block.trade)
        handles.add_variables("trade_loss", self.trades_of[agent], block.loss)

    def injection_keys(self, agent: int) -> list[Any]:
        return [self._pair(trade) for trade in self.trades_of[agent]]

    def injections(self, block: Any, agent: int) -> list[Any]:
        return [block.trade[partner] + block.loss[partner] for partner in block.trade]

    def _allocation_rows(self, agents: list[Any], handles: Handles) -> dict[Any, Any]:
        loss, own = handles.variables["loss"], handles.variables["trade_loss"]
        if not self.has_losses:
            return {self._pair(trade): own[trade] == 0 for trade in own}
        return {
            self._pair(trade): own[trade]
            - weighted_sum(shares.tolist(), map(loss.get, lines.tolist()))
            == 0
            for trade, (lines, shares) in enumerate(
                lossy_rows(self.market, self.allocation.per_trade())
            )
        }
