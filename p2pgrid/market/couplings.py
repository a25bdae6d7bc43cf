"""The couplings with the grid: (5f), (5h) and (5i) of Moret et al."""

from __future__ import annotations

from typing import Any

import numpy as np

from p2pgrid.case.boundaries import Boundary
from p2pgrid.market.draft import Draft
from p2pgrid.solvers.algebra import constraints, total

# These quantities at a boundary are variables of its two buses. The others are its own.
AT_BUSES = ("angle", "voltage")


def add_injections(draft: Draft) -> None:
    """(5f). All of an agent's rows have the same dual, its grid price."""
    if not draft.operators:
        return
    operators = [draft.operators[index] for index in draft.market.agents.operator]
    rows = constraints(
        {
            key: total([*terms, -operator.injection[key]]) == 0
            for operator, injections in zip(operators, draft.injections, strict=True)
            for key, terms in injections.items()
        }
    )
    draft.block.coupling.injection = rows
    draft.handles.constraints["injection"] = {
        agent: rows[next(iter(keys))] for agent, keys in enumerate(draft.injections) if keys
    }


def add_exchanges(draft: Draft) -> None:
    """(5h). Some boundaries also pass reactive power, or have equal angles or voltages."""
    if not draft.operators:
        return
    boundaries = draft.market.system.boundaries
    for name, applies in (
        ("exchange", [True] * len(boundaries)),
        ("reactive_exchange", [boundary.passes_reactive for boundary in boundaries]),
        ("angle", [boundary.ties_angles for boundary in boundaries]),
        ("voltage", [boundary.ties_voltages for boundary in boundaries]),
    ):
        ends = {k: _ends(draft, name, boundaries[k]) for k in np.flatnonzero(applies).tolist()}
        if ends or name == "exchange":
            rows = constraints(
                {boundaries[k].name: upper - lower == 0 for k, (upper, lower) in ends.items()}
            )
            draft.block.coupling.add_component(name, rows)
            draft.handles.add_constraints(name, ends, rows)
        if name not in AT_BUSES:
            draft.handles.variables[name] = {k: upper for k, (upper, _) in ends.items()}


def _ends(draft: Draft, name: str, boundary: Boundary) -> list[Any]:
    """The upper and the lower operator's variable for a quantity at a boundary."""
    sides = (boundary.upper, boundary.upper_bus), (boundary.lower, boundary.lower_bus)
    if name in AT_BUSES:
        by_bus = draft.handles.variables[name]
        operators = draft.market.operators
        return [by_bus[operators[index].buses.start + bus] for index, bus in sides]
    return [draft.operators[index].component(name)[boundary.name] for index, _ in sides]


def add_reactive_power(draft: Draft) -> None:
    """(5i): an agent's reactive output is what its operator takes in from it."""
    if not draft.operators:
        return
    market = draft.market
    rows = {}
    agents = [agent for agent in range(len(market.agents)) if market.has_reactive(agent)]
    for agent in agents:
        name = market.agents.name[agent]
        operator = draft.operators[market.agents.operator[agent]]
        outputs = draft.agents[agent].reactive.values()
        rows[name] = total([*outputs, -operator.reactive_injection[name]]) == 0
    draft.block.coupling.reactive = constraints(rows)
    draft.handles.add_constraints("reactive", agents, draft.block.coupling.reactive)
