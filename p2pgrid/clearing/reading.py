"""Reading an equilibrium out of a solved model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import Suffix

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.market import Market
from p2pgrid.market.trading import Literal, NettedPeers, PerAgent, Trading
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.solvers.compile import Compiled
from p2pgrid.solvers.handles import Handles
from p2pgrid.solvers.program import Program, Solution

NOWHERE = np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class Places:
    """For each named quantity: its positions in the market, and its columns or rows."""

    variables: dict[str, tuple[Ints, Ints]]
    constraints: dict[str, tuple[Ints, Ints]]
    relaxed: dict[str, tuple[Ints, Ints]]

    @classmethod
    def of(cls, handles: Handles, compiled: Compiled) -> Places:
        def find(items: Iterable[tuple[int, Any]], index: dict[int, int]) -> tuple[Ints, Ints]:
            pairs = [(position, index[id(item)]) for position, item in items]
            positions, places = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
            return positions, places

        return cls(
            {name: find(own.items(), compiled.column) for name, own in handles.variables.items()},
            {name: find(own.items(), compiled.row) for name, own in handles.constraints.items()},
            {name: find(own, compiled.row) for name, own in handles.relaxed.items()},
        )

    def moved(self, columns: int, rows: int) -> Places:
        """In a larger program, behind so many other columns and rows."""
        kinds = (self.variables, columns), (self.constraints, rows), (self.relaxed, rows)
        return Places(
            *({n: (own, at + shift) for n, (own, at) in kind.items()} for kind, shift in kinds)
        )

    def columns(self, *names: str) -> Ints:
        return np.concatenate([self.variables.get(name, NOWHERE)[1] for name in names])

    def rows(self, *names: str) -> Ints:
        return np.concatenate([self.constraints.get(name, NOWHERE)[1] for name in names])

    def values(self, name: str, x: Floats, size: int, default: Any = 0.0) -> Floats:
        return _spread(self.variables.get(name, NOWHERE), x, size, default)

    def duals(self, name: str, duals: Floats, size: int, default: Any = 0.0) -> Floats:
        return _spread(self.constraints.get(name, NOWHERE), duals, size, default)


def _spread(place: tuple[Ints, Ints], source: Floats, size: int, default: Any) -> Floats:
    values = np.full(size, default, dtype=float)
    values[place[0]] = source[place[1]]
    return values


def limit_prices(
    program: Program, solution: Solution, places: Sequence[Places], added: Sequence[int] = ()
) -> Floats:
    """What the limits charge for one more of each variable. `added` are a user's own rows.

    At an optimum, that offsets what the variable is worth in all the other constraints.
    """
    duals, jacobian = solution.duals.copy(), program.jacobian(solution.x)
    duals[np.concatenate([own.rows("rating", "angle_limit") for own in places])] = 0
    duals[list(added)] = 0
    price, size = jacobian.T @ duals, abs(jacobian).T @ np.abs(duals)
    return np.where(np.abs(price) > 1e-8 * size + 1e-10 * np.median(size), price, 0)


def read_grids(market: Market, parts: Iterable[tuple[Places, Solution, Floats]]) -> dict[str, Any]:
    """The grids' fields of an Equilibrium, from solutions with their `limit_prices`."""
    system = market.system
    by_line = ("flow", "reactive_flow", "loss", "series_loss", "flow_price", "reactive_flow_price")
    by_bus = ("voltage", "bus_grid_price", "bus_reactive_price", "angle_price", "voltage_price")
    found = {name: np.zeros(system.line_count) for name in by_line}
    found |= {name: np.zeros(len(system.buses) if system.operators else 0) for name in by_bus}
    found["voltage"][:] = np.nan
    for places, solution, prices in parts:
        for name, (positions, columns) in places.variables.items():
            for key, source in ((name, solution.x), (f"{name}_price", prices)):
                if key in found:
                    found[key][positions] = source[columns]
        for key, name in (("bus_grid_price", "bus"), ("bus_reactive_price", "reactive")):
            positions, rows = places.constraints.get(f"{name}_balance", NOWHERE)
            found[key][positions] = solution.duals[rows]
    found["reactive_loss"] = series = found.pop("series_loss")
    if system.operators and system.is_exact.any():
        lines, exact = system.lines, system.is_exact
        series *= np.sin(np.arctan2(lines.reactance, lines.resistance))
        found["voltage"][exact] = np.sqrt(found["voltage"][exact])
    return found


def read_equilibrium(
    market: Market,
    trading: Trading,
    places: Places,
    solution: Solution,
    prices: Floats,
    *,
    raw_trade_prices: bool = False,
) -> Equilibrium:
    x, duals, system = solution.x, solution.duals, market.system
    agents, assets = len(market.agents), len(market.assets)
    grids = read_grids(market, [(places, solution, prices)])
    at_bus = grids["bus_grid_price"][market.agents.bus] if system.operators else 0
    found = Equilibrium(
        output=places.values("output", x, assets),
        reactive=places.values("reactive", x, assets),
        price=places.duals("balance", duals, agents),
        grid_price=places.duals("injection", duals, agents, at_bus),
        reactive_price=places.duals("reactive", duals, agents),
        exchange=places.values("exchange", x, len(system.boundaries)),
        exchange_price=places.duals("exchange", duals, len(system.boundaries)),
        **grids,
    )
    if isinstance(trading, PerAgent):
        found = replace(found, trade=places.values("trade", x, len(trading.trades)))
    if isinstance(trading, NettedPeers):
        found = replace(found, peer_trade=places.values("peer_trade", x, agents))
    if isinstance(trading, Literal):
        found = replace(found, trade_loss=places.values("trade_loss", x, len(trading.trades)))
    if raw_trade_prices:
        found = replace(
            found,
            trade_price=_coupling_prices(market, trading, places, duals),
            has_fixed_trades=True,
        )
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
