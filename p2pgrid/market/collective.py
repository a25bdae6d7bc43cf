"""One period of an energy collective: problem (1) of Moret and Pinson."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core import Expression, Var

from p2pgrid.case.market import Market
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.market.goals import GOALS
from p2pgrid.market.trading import PerAgent
from p2pgrid.solvers.algebra import constraints, total, variables, weighted_sum
from p2pgrid.solvers.handles import Handles


class CollectiveTrading(PerAgent):
    """Each link is a sale and a purchase, held by the member. A manager's balance is (1c)."""

    def __init__(self, market: Market, allocation: Allocation) -> None:
        super().__init__(market, allocation)
        assert market.collective is not None
        self.collective = market.collective
        self.injected: dict[int, Any] = {}

    def prepare(self, agents: list[Any], handles: Handles) -> None:
        trades, manager = self.trades, self.collective.manager
        is_open = self.collective.may_trade(trades.agent, trades.partner)
        is_holder = (manager[trades.agent] == trades.partner) | (
            (manager[trades.partner] != trades.agent) & (trades.agent < trades.partner)
        )
        self.held = [[k for k in own if is_holder[k]] for own in self.trades_of]
        for block, own in zip(agents, self.held, strict=True):
            bounds = {self.names[trades.partner[k]]: (0, None if is_open[k] else 0) for k in own}
            block.sale, block.purchase = variables(bounds), variables(bounds)
            handles.add_variables("sale", own, block.sale)
            handles.add_variables("sale", trades.reverse[own].tolist(), block.purchase)

    def add_trades(self, block: Any, agent: int, handles: Handles) -> tuple[Any, Any]:
        sale, back, fee = handles.variables["sale"], self.trades.reverse, self.trades.fee
        self._add_losses(block, agent, handles)
        terms = [*block.loss.values()]
        for trade in self.trades_of[agent]:
            terms += [sale[trade], -sale[back[trade]]]
        fees = {
            k: float(fee[k] + fee[back[k]]) for own in self.held[agent] for k in (own, back[own])
        }
        cost = weighted_sum(fees.values(), map(sale.get, fees))
        if self.collective.is_member[agent]:
            block.imports, block.exports = Var(bounds=(0, None)), Var(bounds=(0, None))
            handles.add_variables("imports", [agent], block.imports)
            handles.add_variables("exports", [agent], block.exports)
            terms += [block.exports, -block.imports]
            own = self.collective.fees[:, agent].tolist()
            cost += weighted_sum(own, [block.imports, block.exports])
        self.injected[agent] = terms
        return total(terms), cost

    def injections(self, block: Any, agent: int) -> list[Any]:
        return [total(self.injected[agent])]

    def couple(self, coupling: Any, agents: list[Any], handles: Handles) -> None:
        coupling.allocation = constraints(self._allocation_rows(agents, handles))
        own, cost = self.collective, 0
        members = {name: own.members(g).tolist() for g, name in enumerate(own.names)}
        for side, price in (("import", own.tariff[0]), ("export", -own.tariff[1])):
            amounts, whole = handles.variables[f"{side}s"], Var(list(members))
            coupling.add_component(f"total_{side}", whole)
            rows = {
                name: whole[name] - total(amounts[j] for j in members[name]) == 0
                for name in members
            }
            coupling.add_component(f"{side}_sum", constraints(rows))  # (1d) and (1e)
            handles.add_variables(f"total_{side}", range(len(members)), whole)
            handles.add_constraints(
                f"{side}_sum", range(len(members)), coupling.component(f"{side}_sum")
            )
            cost += price * total(whole.values())
        self._add_meters(coupling, handles)
        coupling.cost = Expression(expr=cost + self._add_largest_import(coupling, handles))

    def _add_meters(self, coupling: Any, handles: Handles) -> None:
        """A goal over the horizon has its own sums, so that the import price stays the tariff."""
        own = self.collective
        for side in ("import", "export"):
            groups = [
                g for g, goal in enumerate(own.goals) if side in GOALS[goal].norms(own.settings)
            ]
            meter, amounts = Var([own.names[g] for g in groups]), handles.variables[f"{side}s"]
            coupling.add_component(f"metered_{side}", meter)
            rows = {
                own.names[g]: meter[own.names[g]] - total(amounts[j] for j in own.members(g)) == 0
                for g in groups
            }
            coupling.add_component(f"{side}_meter", constraints(rows))
            handles.add_variables(f"metered_{side}", groups, meter)
            handles.add_constraints(f"{side}_meter", groups, coupling.component(f"{side}_meter"))

    def _add_largest_import(self, coupling: Any, handles: Handles) -> Any:
        """(9)."""
        own = self.collective
        penalties = np.array([GOALS[goal].on_largest(own.settings) for goal in own.goals])
        members = np.flatnonzero(own.is_member & (penalties[own.group] > 0)).tolist()
        groups = np.unique(own.group[members]).tolist()
        coupling.largest_import = largest = Var([own.names[g] for g in groups])
        imports = handles.variables["imports"]
        coupling.import_cap = constraints(
            {self.names[j]: largest[own.names[own.group[j]]] - imports[j] >= 0 for j in members}
        )
        handles.add_constraints("import_cap", members, coupling.import_cap)
        return weighted_sum(penalties[groups].tolist(), largest.values())
