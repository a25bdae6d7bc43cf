"""A prosumer's block: problem (1). A manager is a prosumer without assets."""

from __future__ import annotations

from typing import Any

from pyomo.core import Constraint, Expression

from p2pgrid.case.market import Market
from p2pgrid.market.trading import Trading
from p2pgrid.solvers.algebra import between, total, variables
from p2pgrid.solvers.handles import Handles


def add_prosumer(
    block: Any, market: Market, agent: int, trading: Trading, handles: Handles
) -> None:
    assets, own = market.assets, market.assets_of[agent]

    def bounds(low: Any, high: Any) -> dict[str, Any]:
        return {assets.name[a]: between(float(low[a]), float(high[a])) for a in own}

    block.output = variables(bounds(assets.p_min, assets.p_max))  # (1c)
    handles.add_variables("output", own, block.output)
    block.power = Expression(expr=total(block.output.values()))
    if market.has_reactive(agent):
        block.reactive = variables(bounds(assets.q_min, assets.q_max))  # (1d)
        handles.add_variables("reactive", own, block.reactive)

    injection, fees = trading.add_trades(block, agent, handles)
    block.balance = Constraint(expr=block.power - injection == 0)  # (1b)
    handles.add_constraints("balance", [agent], block.balance)

    cost = fees
    for asset, output in zip(own, block.output.values(), strict=True):
        cost += float(assets.fixed_cost[asset]) + float(assets.linear_cost[asset]) * output
        if assets.quadratic_cost[asset]:
            cost += float(assets.quadratic_cost[asset]) * output**2
    block.cost = Expression(expr=cost)
