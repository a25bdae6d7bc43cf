"""A horizon as one Pyomo model: the market's blocks for each period, and their links."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, ConcreteModel, Expression, Objective, quicksum

from p2pgrid.case.case import Case
from p2pgrid.case.timeline import Horizon, Timeline
from p2pgrid.errors import InputError
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.market.build import add_market, choose_form
from p2pgrid.market.links import add_links
from p2pgrid.market.trading import Trading
from p2pgrid.solvers.handles import Handles


@dataclass(frozen=True)
class BuiltPeriods:
    model: Any
    case: Case
    form: str
    horizon: Horizon
    tradings: list[Trading]
    handles: list[Handles]  # each period's, then the links'


def build_periods(case: Case, timeline: Timeline, form: str) -> BuiltPeriods:
    if timeline.has_links and len(timeline.spans) > 1:
        raise InputError(
            f"this case has {len(timeline.spans)} horizons, each a model that follows from the "
            f"last. Set time.horizon to {len(timeline)}, or keep fewer periods."
        )
    horizon = replace(timeline, is_one_horizon=True).first_horizon()
    model, handles = ConcreteModel(name=case.name), [Handles() for _ in range(len(horizon) + 1)]
    tradings = [choose_form(form, market, Allocation(market)) for market in horizon.markets]
    with PauseGC():
        model.period, model.links = Block(range(len(horizon))), Block()
        for period, (block, trading) in enumerate(
            zip(model.period.values(), tradings, strict=True)
        ):
            add_market(block, trading.market, trading, handles[period], literal=form == "literal")
        add_links(model.links, horizon, lambda n, t, k: handles[t].variables[n][k], handles[-1])
        model.extra_cost = Expression(expr=0)
        costs = (length * model.period[k].cost for k, length in enumerate(horizon.hours.tolist()))
        model.total_cost = Objective(expr=quicksum(costs) + model.links.cost + model.extra_cost)
    return BuiltPeriods(model, case, form, horizon, tradings, handles)
