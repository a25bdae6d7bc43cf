"""Reading an equilibrium out of a solved model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import Suffix

from p2pgrid.case.arrays import Floats, Ints
from p2pgrid.case.market import Market
from p2pgrid.model.handles import Handles
from p2pgrid.model.trading import Literal, NettedPeers, PerAgent, Trading
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.solvers.compile import Compiled
from p2pgrid.solvers.program import Solution

_NOWHERE = np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class Places:
    """For each named quantity: its positions in the market, and its columns or rows."""

    variables: dict[str, tuple[Ints, Ints]]
    constraints: dict[str, tuple[Ints, Ints]]

    @classmethod
    def of(cls, handles: Handles, compiled: Compiled) -> Places:
        def find(
            named: dict[str, dict[int, Any]], index: dict[int, int]
        ) -> dict[str, tuple[Ints, Ints]]:
            return {
                name: (
                    np.fromiter(items, np.int64),
                    np.fromiter((index[id(item)] for item in items.values()), np.int64),
                )
                for name, items in named.items()
            }

        return cls(
            find(handles.variables, compiled.column), find(handles.constraints, compiled.row)
        )

    def columns(self, *names: str) -> Ints:
        return np.concatenate([self.variables.get(name, _NOWHERE)[1] for name in names])

    def rows(self, *names: str) -> Ints:
        return np.concatenate([self.constraints.get(name, _NOWHERE)[1] for name in names])

    def values(self, name: str, x: Floats, size: int, default: Any = 0.0) -> Floats:
        return _spread(self.variables.get(name, _NOWHERE), x, size, default)

    def duals(self, name: str, duals: Floats, size: int, default: Any = 0.0) -> Floats:
        return _spread(self.constraints.get(name, _NOWHERE), duals, size, default)


def _spread(place: tuple[Ints, Ints], source: Floats, size: int, default: Any) -> Floats:
    values = np.full(size, default, dtype=float)
    values[place[0]] = source[place[1]]
    return values


def read_equilibrium(
    market: Market,
    trading: Trading,
    places: Places,
    solution: Solution,
    *,
    raw_trade_prices: bool = False,
) -> Equilibrium:
    x, duals, system = solution.x, solution.duals, market.system
    agents, assets, lines = len(market.agents), len(market.assets), system.line_count
    buses = len(system.buses) if system.operators else 0
    bus_grid_price = places.duals("bus_balance", duals, buses)
    found = Equilibrium(
        output=places.values("output", x, assets),
        reactive=places.values("reactive", x, assets),
        price=places.duals("balance", duals, agents),
        grid_price=places.duals(
            "injection", duals, agents, bus_grid_price[market.agents.bus] if buses else 0
        ),
        reactive_price=places.duals("reactive", duals, agents),
        flow=places.values("flow", x, lines),
        reactive_flow=places.values("reactive_flow", x, lines),
        loss=places.values("loss", x, lines),
        voltage=places.values("voltage", x, buses, np.nan),
        bus_grid_price=bus_grid_price,
        bus_reactive_price=places.duals("reactive_balance", duals, buses),
        exchange=places.values("exchange", x, len(system.boundaries)),
        exchange_price=places.duals("exchange", duals, len(system.boundaries)),
    )
    if isinstance(trading, PerAgent):
        found = replace(found, trade=places.values("trade", x, len(trading.trades)))
    if isinstance(trading, NettedPeers):
        found = replace(found, peer_trade=places.values("peer_trade", x, agents))
    if isinstance(trading, Literal):
        found = replace(found, trade_loss=places.values("trade_loss", x, len(trading.trades)))
    if raw_trade_prices:
        found = replace(found, trade_price=_coupling_prices(market, trading, places, duals))
    return found


def _coupling_prices(market: Market, trading: Trading, places: Places, duals: Floats) -> Floats:
    """τT straight from (5e), for when a user's constraint parts it from the agents' prices."""
    trades, island = market.graph.trades, market.agents.island
    prices = places.duals("clearing", duals, island.max() + 1)[island[trades.agent]]
    if isinstance(trading, PerAgent):
        once = places.duals("reciprocity", duals, len(trading.trades))
        prices[market.graph.find(trading.trades.agent, trading.trades.partner)] = (
            once + once[trading.trades.reverse]
        )
    return prices


def store_solution(model: Any, compiled: Compiled, solution: Solution) -> None:
    """Leave values and duals in a user's model, as Pyomo's own solvers do."""
    for variable, value in zip(compiled.variables, solution.x.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    if not isinstance(model.component("dual"), Suffix):
        model.dual = Suffix(direction=Suffix.IMPORT)
    model.dual.clear()
    model.dual.update(
        zip(compiled.constraints, (solution.duals * compiled.row_sign).tolist(), strict=True)
    )
