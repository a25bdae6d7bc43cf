"""The couplings with the grid: (5f), (5h) and (5i) of Moret et al."""

from __future__ import annotations

from p2pgrid.market.draft import Draft
from p2pgrid.solvers.algebra import constraints, total


def add_injections(draft: Draft) -> None:
    """(5f). All of an agent's rows have the same dual, its grid price."""
    if not draft.operators:
        return
    operators = [draft.operators[index] for index in draft.market.agents.operator]
    rows = draft.block.coupling.injection = constraints(
        {
            key: total([*terms, -operator.injection[key]]) == 0
            for operator, injections in zip(operators, draft.injections, strict=True)
            for key, terms in injections.items()
        }
    )
    draft.handles.constraints["injection"] = {
        agent: rows[next(iter(keys))] for agent, keys in enumerate(draft.injections) if keys
    }


def add_exchanges(draft: Draft) -> None:
    """(5h). Two operators on a common loop agree on their angle too."""
    if not draft.operators:
        return
    coupling, exchange, angle = draft.block.coupling, {}, {}
    for position, boundary in enumerate(draft.market.system.boundaries):
        upper, lower = draft.operators[boundary.upper], draft.operators[boundary.lower]
        exchange[boundary.name] = upper.exchange[boundary.name] - lower.exchange[boundary.name] == 0
        draft.handles.variables["exchange"][position] = upper.exchange[boundary.name]
        if boundary.ties_angles:
            above, below = list(upper.angle.values()), list(lower.angle.values())
            angle[position] = above[boundary.upper_bus] - below[boundary.lower_bus] == 0
    coupling.exchange = constraints(exchange)
    draft.handles.add_constraints("exchange", range(len(exchange)), coupling.exchange)
    if angle:
        names = list(exchange)
        coupling.angle = constraints({names[position]: row for position, row in angle.items()})
        draft.handles.add_constraints("angle", angle, coupling.angle)


def add_reactive_power(draft: Draft) -> None:
    """(5i)."""
    if not draft.operators:
        return
    market, rows = draft.market, {}
    agents = [agent for agent in range(len(market.agents)) if market.has_reactive(agent)]
    for agent in agents:
        name, operator = market.agents.name[agent], draft.operators[market.agents.operator[agent]]
        outputs = draft.agents[agent].reactive.values()
        rows[name] = total([*outputs, -operator.reactive_injection[name]]) == 0
    draft.block.coupling.reactive = constraints(rows)
    draft.handles.add_constraints("reactive", agents, draft.block.coupling.reactive)
