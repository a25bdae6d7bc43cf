"""A prosumer's block: problem (1) of Moret et al. A manager is a prosumer without assets."""

from __future__ import annotations

from typing import Any

from pyomo.core import Block, Constraint, Expression

from p2pgrid.market.draft import Draft
from p2pgrid.market.forms import Form
from p2pgrid.market.supplier import add_imports_and_exports
from p2pgrid.solvers.algebra import total, variables


def add_prosumers(draft: Draft, form: Form) -> None:
    draft.block.agent = Block(list(draft.market.agents.name))
    draft.agents.extend(draft.block.agent.values())
    form.prepare(draft)
    for agent, block in enumerate(draft.agents):
        add_prosumer(block, agent, draft, form)


def add_prosumer(block: Any, agent: int, draft: Draft, form: Form) -> None:
    market = draft.market
    inputs = draft.inputs
    handles = draft.handles
    assets = market.assets_of[agent]
    names = market.assets.name

    block.output = variables({names[k]: (inputs.p_min[k], inputs.p_max[k]) for k in assets})  # (1c)
    handles.add_variables("output", assets, block.output)
    block.power = Expression(expr=total(block.output.values()))
    if market.has_reactive(agent):
        ranges = {names[k]: (inputs.q_min[k], inputs.q_max[k]) for k in assets}
        block.reactive = variables(ranges)  # (1d)
        handles.add_variables("reactive", assets, block.reactive)

    injections, fees = form.add_trades(block, agent, draft)
    if not form.pools_supply:
        fees += add_imports_and_exports(block, agent, draft, injections)
    draft.injections.append(injections)
    sold = total(term for terms in injections.values() for term in terms)
    block.balance = Constraint(expr=block.power - sold == 0)  # (1b)
    handles.add_constraints("balance", [agent], block.balance)

    cost = sum(
        inputs.fixed_cost[k] + inputs.linear_cost[k] * p + inputs.quadratic_cost[k] * p**2
        for k, p in zip(assets, block.output.values(), strict=True)
    )
    block.cost = Expression(expr=cost + fees)
