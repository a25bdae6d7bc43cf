"""A horizon's Pyomo models: its periods, and the intertemporal constraints between them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, ConcreteModel, Expression, Objective, quicksum

from p2pgrid.arrays import Floats
from p2pgrid.case.case import Case
from p2pgrid.case.market import ASSET_COLUMNS
from p2pgrid.case.timeline import Horizon
from p2pgrid.grid.losses import horizon_curves, hvdc_flow_range, loss_curves
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.market.draft import Draft, HorizonDraft
from p2pgrid.market.forms import Form
from p2pgrid.market.goals import add_horizon_goals
from p2pgrid.market.problem import add_market
from p2pgrid.registry import ASSET_TYPES
from p2pgrid.solvers.compiling.inputs import Inputs, as_numbers
from p2pgrid.solvers.compiling.places import Handles


def period_inputs(horizon: Horizon, form: Form, shares: Any) -> dict[str, Floats]:
    """Every number of a period's model that may change without a new compilation."""
    system = horizon.market.system
    curves = horizon_curves(horizon)
    inputs = {name: getattr(horizon.assets, name) for name in ASSET_COLUMNS}
    inputs |= {"tariff": horizon.tariff, "import_charge": horizon.import_charge[:, None]}
    if system.operators:
        inputs |= {"rating": system.lines.rating}
        inputs["min_flow"], inputs["max_flow"] = hvdc_flow_range(system.lines, curves)
        inputs |= {"min_vm": system.buses.min_vm, "max_vm": system.buses.max_vm}
        for name, fits in (("loss_slope", curves.slopes), ("loss_intercept", curves.intercepts)):
            inputs[name] = fits.reshape(*fits.shape[:-2], -1)  # line by line over the segments
    return inputs | form.inputs(horizon, shares)


def horizon_inputs(horizon: Horizon) -> dict[str, Floats]:
    """The same for the intertemporal constraints."""
    kinds = horizon.timeline.asset_types.values()
    return {name: values for kind in kinds for name, values in kind.inputs(horizon).items()}


def add_period(block: Any, form: Form, shares: Any, inputs: Inputs) -> Draft:
    draft = Draft(block, form.market, loss_curves(form.market), shares, inputs)
    add_market(draft, form)
    return draft


def add_intertemporal(
    block: Any,
    horizon: Horizon,
    inputs: Inputs,
    handles: list[Handles],
    variable: Callable[[str, int, int], Any],
) -> None:
    hours = horizon.hours.tolist()
    day = horizon.day.tolist()
    draft = HorizonDraft(block, horizon.market, hours, day, inputs, handles, variable)
    costs = [kind.add(draft) for kind in horizon.timeline.asset_types.values()]
    cost = sum(cost for cost in costs if cost is not None)
    block.cost = Expression(expr=cost + add_horizon_goals(draft))


@dataclass(frozen=True)
class WholeModel:
    """A horizon as one model with plain numbers, for users to read and extend."""

    model: Any
    case: Case
    form_name: str
    horizon: Horizon
    form: Form
    handles: list[Handles]  # for each period

    @property
    def periods(self) -> list[Any]:
        if self.horizon.timeline.is_snapshot:
            return [self.model]
        return list(self.model.period.values())


def _with_every_type(horizon: Horizon) -> Horizon:
    """Users find each asset type's constraints in their model, if only as empty ones."""
    timeline = horizon.timeline
    kinds = {name: kind.without_assets(timeline.profiles) for name, kind in ASSET_TYPES.items()}
    return Horizon(replace(timeline, asset_types=kinds | dict(timeline.asset_types)))


def whole_model(case: Case, horizon: Horizon, form_name: str, form: Form) -> WholeModel:
    model = ConcreteModel(name=case.name)
    shares = form.shares(Allocations.of(horizon))
    handles: list[Handles] = []
    whole = WholeModel(model, case, form_name, horizon, form, handles)

    def variable(name: str, period: int, position: int) -> Any:
        return handles[period].variables[name][position]

    values = period_inputs(horizon, form, shares)
    with PauseGC():  # collecting among so many new objects would double the time
        if not horizon.timeline.is_snapshot:
            model.period = Block(range(len(horizon)))
            model.links = Block()
        for period, block in enumerate(whole.periods):
            draft = add_period(block, form, shares, as_numbers(values, period))
            handles.append(draft.handles)
        weighted = zip(horizon.hours.tolist(), whole.periods, strict=True)
        cost = quicksum(hours * block.cost for hours, block in weighted)
        if not horizon.timeline.is_snapshot:
            every_type = _with_every_type(horizon)
            inputs = as_numbers(horizon_inputs(every_type))
            add_intertemporal(model.links, every_type, inputs, handles, variable)
            cost += model.links.cost
        model.extra_cost = Expression(expr=0)
        model.total_cost = Objective(expr=cost + model.extra_cost)
    return whole
