"""The couplings with the grid: (5f), (5h) and (5i). Their duals are prices."""

from __future__ import annotations

from typing import Any

from p2pgrid.case.market import Market
from p2pgrid.market.trading import Trading
from p2pgrid.solvers.algebra import constraints, total
from p2pgrid.solvers.handles import Handles


def couple_agents(
    coupling: Any,
    market: Market,
    agents: list[Any],
    operators: list[Any],
    trading: Trading,
    handles: Handles,
) -> None:
    active, reactive = {}, {}
    first_key: dict[int, Any] = {}
    for agent, (name, block) in enumerate(zip(market.agents.name, agents, strict=True)):
        operator = operators[market.agents.operator[agent]]
        for key, own in zip(
            trading.injection_keys(agent), trading.injections(block, agent), strict=True
        ):
            active[key] = own - operator.injection[key] == 0
            first_key.setdefault(agent, key)
        if market.has_reactive(agent):
            reactive[agent] = (
                total(block.reactive.values()) - operator.reactive_injection[name] == 0
            )
    coupling.injection = constraints(active)  # (5f)
    handles.constraints["injection"] = {a: coupling.injection[key] for a, key in first_key.items()}
    coupling.reactive = constraints(
        {market.agents.name[a]: row for a, row in reactive.items()}
    )  # (5i)
    handles.add_constraints("reactive", reactive, coupling.reactive)


def couple_operators(coupling: Any, market: Market, operators: list[Any], handles: Handles) -> None:
    exchange, angle = {}, {}
    for position, boundary in enumerate(market.system.boundaries):
        upper, lower = operators[boundary.upper], operators[boundary.lower]
        exchange[boundary.name] = upper.exchange[boundary.name] - lower.exchange[boundary.name] == 0
        handles.variables["exchange"][position] = upper.exchange[boundary.name]
        if boundary.ties_angles:
            above, below = list(upper.angle.values()), list(lower.angle.values())
            angle[boundary.name] = above[boundary.upper_bus] - below[boundary.lower_bus] == 0
    coupling.exchange = constraints(exchange)  # (5h)
    handles.add_constraints("exchange", range(len(exchange)), coupling.exchange)
    if angle:
        coupling.angle = constraints(angle)
