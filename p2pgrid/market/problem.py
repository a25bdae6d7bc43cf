"""The market of one period: problem (5) of Moret, Tosatto, Baroche and Pinson.

This is the only statement of the economics. Every mechanism solves what is compiled from it.
"""

from __future__ import annotations

from pyomo.core import Block, Expression, quicksum

from p2pgrid.market import couplings, goals, operator, prosumer, supplier
from p2pgrid.market.draft import Draft
from p2pgrid.market.forms import Form


def add_market(draft: Draft, form: Form) -> None:
    """One block for each party, and the couplings between them, whose duals are the prices."""
    prosumer.add_prosumers(draft, form)  # (5b)
    operator.add_operators(draft, form)  # (5c) and (5d)

    draft.block.coupling = Block()
    charges = form.add_reciprocity(draft)  # (5e): t_ij + t_ji = 0, at the trade price
    couplings.add_injections(draft)  # (5f): z = t + w, at the grid price
    form.add_loss_allocation(draft)  # (5g): w = A·(the lines' losses), at the loss price
    couplings.add_exchanges(draft)  # (5h): operators agree on e, at the exchange price
    couplings.add_reactive_power(draft)  # (5i): agents and operators agree on q, at its price

    # The costs that no single agent's block holds.
    joint_cost = supplier.add_accounts(draft) + goals.add_period_goals(draft)
    if charges is not None:
        joint_cost = joint_cost + charges
    draft.block.coupling.cost = Expression(expr=joint_cost)
    own_costs = quicksum(agent.cost for agent in draft.agents)
    draft.block.cost = Expression(expr=own_costs + draft.block.coupling.cost)  # (5a), per hour
