"""Problem (5) as a Pyomo model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, ConcreteModel, Expression, Objective, quicksum

from p2pgrid.arrays import Floats
from p2pgrid.case.case import Case, market_of
from p2pgrid.case.market import Market
from p2pgrid.choices import FORMS
from p2pgrid.errors import InputError, suggest
from p2pgrid.grid.losses import loss_curves
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.market.collective import CollectiveTrading
from p2pgrid.market.couplings import couple_agents, couple_operators
from p2pgrid.market.operator import add_operator
from p2pgrid.market.prosumer import add_prosumer
from p2pgrid.market.trading import Literal, NettedPeers, PerAgent, Trading, WithoutTrades
from p2pgrid.solvers.handles import Handles


@dataclass(frozen=True)
class Built:
    """A model, with what is needed to read its solution."""

    model: Any
    case: Case
    form: str
    trading: Trading
    handles: Handles


def typical_by_name(market: Market) -> dict[str, Floats]:
    """Rough magnitudes of the variables that get squared, for the solvers' scaling."""
    flow = loss_curves(market).typical_flow
    output = np.abs(market.assets.finite_bounds).max(axis=0)
    return {"flow": flow, "reactive_flow": flow, "output": output, "series_loss": flow / 100}


def typical_sizes(market: Market, handles: Handles) -> list[tuple[Any, float]]:
    sizes = typical_by_name(market)
    return [
        (variable, size[position])
        for name, size in sizes.items()
        for position, variable in handles.variables[name].items()
    ]


def choose_form(form: str, market: Market, allocation: Allocation) -> Trading:
    if form not in FORMS:
        raise InputError(f"form cannot be {form!r}. {suggest(form, FORMS)}")
    if market.collective is not None:
        return CollectiveTrading(market, allocation)
    if form == "literal":
        return Literal(market, allocation)
    if form == "compact" and market.is_frictionless:
        return WithoutTrades(market, allocation)
    if form == "compact" and market.graph.cliques:
        return NettedPeers(market, allocation)
    return PerAgent(market, allocation)


def build_model(case: Case, form: str, allocation: Allocation | None = None) -> Built:
    market = market_of(case)
    model, trading, handles = market_model(market, form, allocation or Allocation(market))
    model.name = case.name
    return Built(model, case, form, trading, handles)


def market_model(market: Market, form: str, allocation: Allocation) -> tuple[Any, Trading, Handles]:
    trading, model, handles = choose_form(form, market, allocation), ConcreteModel(), Handles()
    with PauseGC():  # collecting among so many new objects would double the time
        add_market(model, market, trading, handles, literal=form == "literal")
        model.extra_cost = Expression(expr=0)
        model.total_cost = Objective(expr=model.cost + model.extra_cost)  # (5a)
    return model, trading, handles


def add_market(
    parent: Any, market: Market, trading: Trading, handles: Handles, *, literal: bool
) -> None:
    """Every party's block, and the couplings between them."""
    parent.agent = Block(list(market.agents.name))
    agents = list(parent.agent.values())
    trading.prepare(agents, handles)
    for agent, block in enumerate(agents):
        add_prosumer(block, market, agent, trading, handles)

    parent.operator = Block([operator.name for operator in market.operators])
    operators = list(parent.operator.values())
    for index, block in enumerate(operators):
        add_operator(block, market, index, trading.injection_keys, handles, literal=literal)

    parent.coupling = Block()
    trading.couple(parent.coupling, agents, handles)
    if operators:
        couple_agents(parent.coupling, market, agents, operators, trading, handles)
        couple_operators(parent.coupling, market, operators, handles)
    outside = parent.coupling.cost if market.collective else 0
    parent.cost = Expression(expr=quicksum(block.cost for block in agents) + outside)
