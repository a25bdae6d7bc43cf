"""All the parties of a market, stepping at once."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from p2pgrid.arrays import Floats, Mask
from p2pgrid.case.market import Market
from p2pgrid.clearing.negotiation.links import Terms, make_links
from p2pgrid.clearing.negotiation.operators import operator_steps
from p2pgrid.clearing.negotiation.prosumers import Prosumers
from p2pgrid.clearing.negotiation.remote import placed
from p2pgrid.clearing.reading import limit_prices, read_grids
from p2pgrid.market.allocation.debts import debts
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.results.equilibrium import Equilibrium


class Parties:
    """With `balance_everywhere`, the top operator also balances its reference bus.

    The couplings imply that balance, but an operator that knows it needs far fewer rounds.
    """

    def __init__(
        self,
        market: Market,
        allocation: Allocation,
        *,
        sign_limits: bool,
        balance_everywhere: bool,
        client: Any = None,
    ) -> None:
        self.market, self.owed = market, debts(allocation)
        self.balance_everywhere = balance_everywhere
        self.links = make_links(market, self.owed)
        self.prosumers = Prosumers(market, self.links, sign_limits=sign_limits)
        self.operators = operator_steps(market, self.links, self.owed, balance_everywhere)
        self.begin = placed([own for own, _ in self.operators], client if self.operators else None)
        self.proposals = np.zeros((2, len(self.links)))

    def step(self, terms: Terms, frozen: Mask, *, exactly: bool = False) -> Floats:
        target, self.proposals = terms.target, self.proposals.copy()
        under_way = [
            begin(target.ravel()[own.ends], terms.rho[own.ends % len(self.links)], exactly)
            for begin, (own, _) in zip(self.begin, self.operators, strict=True)
        ]
        self.prosumers.step(target, terms.rho, self.proposals, frozen)
        for wait, (own, _) in zip(under_way, self.operators, strict=True):
            self.proposals.ravel()[own.ends], own.solution = wait()
        return self.proposals

    def cost_and_imbalance(self) -> tuple[float, float]:
        """Of the agents' own plans: their cost, and what they produce beyond the lines' losses."""
        output = self.prosumers.outputs()
        losses = sum(own.solution.x[places.columns("loss")].sum() for own, places in self.operators)
        cost = self.market.assets.cost(output).sum() + self.prosumers.fees(self.proposals)
        return float(cost), float(output.sum() - losses)

    def equilibrium(self, quantity: Floats, price: Floats) -> Equilibrium:
        """The parties' last plans, with each link's agreed quantity and price."""
        market, system, links = self.market, self.market.system, self.links

        def of_links(kind: str, values: Floats, size: int) -> Floats:
            spread = np.zeros(size)
            spread[links.subject[links.span[kind]]] = values[links.span[kind]]
            return spread

        grids = (
            (places, own.solution, limit_prices(own.program, own.solution, [places]))
            for own, places in self.operators
        )
        trades, agents = market.graph.trades, len(market.agents)
        sold, trade_price = (
            of_links("trade", quantity, len(trades)),
            of_links("trade", price, len(trades)),
        )
        found = Equilibrium(
            output=self.prosumers.outputs(),
            reactive=self.prosumers.reactive_outputs() * market.is_reactive,
            price=self.prosumers.price,
            grid_price=of_links("injection", price, agents),
            reactive_price=of_links("reactive", price, agents),
            **read_grids(market, grids),
            exchange=of_links("exchange", quantity, len(system.boundaries)),
            exchange_price=of_links("exchange", price, len(system.boundaries)),
            trade=sold - sold[trades.reverse],
            trade_price=trade_price + trade_price[trades.reverse],
        )
        return _referred_to_slack(market, found) if system.operators else found


def _referred_to_slack(market: Market, found: Equilibrium) -> Equilibrium:
    """Move the reference bus's grid price into the trade prices. No agent's own price changes."""
    assert found.trade_price is not None
    system = market.system
    shift = found.bus_grid_price[system.slack][system.island]
    of_agent = shift[market.agents.bus]
    return replace(
        found,
        grid_price=found.grid_price - of_agent,
        bus_grid_price=found.bus_grid_price - shift,
        exchange_price=found.exchange_price - shift[system.boundary_buses[0]],
        trade_price=found.trade_price + of_agent[market.graph.trades.agent],
    )
