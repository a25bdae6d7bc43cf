"""A model in a user's hands: what they added to it, and whether that can be honoured."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pyomo.core import Constraint, Expression, Objective, Var, is_constant, minimize, value
from pyomo.core.expr import RangedExpression
from pyomo.core.expr.visitor import identify_variables, polynomial_degree

from p2pgrid.errors import Faults, InputError
from p2pgrid.market.models import WholeModel

INFINITY = float("inf")


@dataclass
class Extensions:
    """Agents under a user's own constraints or costs need not be at their best at market prices."""

    names: list[str] = field(default_factory=list)
    agents: set[str] = field(default_factory=set)
    touches_trading: bool = False
    touches_grids: bool = False
    # Whether more than bounds changed, so that the model must be compiled again.
    changes_algebra: bool = False
    constraints: list[Any] = field(default_factory=list)


class _Use(NamedTuple):
    """A variable on which something of the user's acts."""

    by: str  # that constraint, cost or bound, as messages name it
    variable: Any


class Original:
    """The model as it was handed out. It travels with the model, through `clone()` too."""

    def __init__(self, built: WholeModel) -> None:
        model = built.model
        self.built = built
        self.compiled: Any = None
        self.components = len(list(model.component_objects()))
        self.bounds = [(v, _bounds(v)) for v in model.component_data_objects(Var)]
        self.formulas = [
            (item, item.expr)
            for item in model.component_data_objects((Constraint, Expression, Objective))
            if item is not model.extra_cost
        ]
        # A named expression lives on in the objective, even if it is deleted from its block.
        self.expressions = [
            (item.parent_block(), item) for item in model.component_objects(Expression)
        ]
        self.names = [item.local_name for _, item in self.expressions]

    def __getstate__(self) -> dict[str, Any]:
        """What was compiled knows the model's parts by their ids, which no copy shares."""
        return vars(self) | {"compiled": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> Original:
        twin = copy.copy(self)
        twin.bounds, twin.formulas, twin.expressions, model, handles = copy.deepcopy(
            (self.bounds, self.formulas, self.expressions, self.built.model, self.built.handles),
            memo,
        )
        twin.built = replace(self.built, model=model, handles=handles)
        return twin


def hand_out(built: WholeModel) -> Any:
    built.model._p2pgrid = Original(built)
    return built.model


def take_back(model: Any) -> tuple[WholeModel, Extensions]:
    """Constraints and costs may be added and bounds tightened; the market's own must stay."""
    original = getattr(model, "_p2pgrid", None)
    if original is None:
        raise InputError("this Pyomo model is not a market. Start from p2pgrid.build(case).")
    faults = Faults()
    _check_expressions(model, original, faults)
    faults.raise_any()
    added = _added_rows(model, original, faults)

    uses = []
    for row in added:
        if row.ctype is Objective:
            faults.add(f"{row.name} is a second objective. Add its terms to model.extra_cost.")
        uses += [_Use(row.name, variable) for variable in identify_variables(row.expr)]
    uses += [_Use("extra_cost", variable) for variable in identify_variables(model.extra_cost.expr)]
    uses += _tightened_bounds(original, faults)
    extensions = _classify(uses, original, faults)
    extensions.constraints = added

    # `dual` is not the user's: a clearing leaves it in the model.
    components = len(list(model.component_objects())) - (model.component("dual") is not None)
    has_new_parts = bool(added) or components != original.components
    has_cost = any(use.by == "extra_cost" for use in uses)
    has_discrete = any(not variable.is_continuous() for variable, _ in original.bounds)
    extensions.changes_algebra = has_new_parts or has_cost or has_discrete
    faults.raise_any()
    return original.built, extensions


def _check_expressions(model: Any, original: Original, faults: Faults) -> None:
    for name, (block, item) in zip(original.names, original.expressions, strict=True):
        if block.component(name) is not item or item.expr is None:
            where = name if block is model else f"{block.name}.{name}"
            faults.add(
                f"{where} was deleted, replaced or emptied, so the objective no longer follows it. "
                "Build the model again, and put your own cost in with model.extra_cost.set_value."
            )


def _added_rows(model: Any, original: Original, faults: Faults) -> list[Any]:
    """The user's active constraints and objectives. A change to the market's own is a fault."""
    active = {
        id(item): item
        for item in model.component_data_objects((Constraint, Objective), active=True)
    }
    for item, formula in original.formulas:
        is_active = active.pop(id(item), None) is not None or item.ctype is Expression
        is_maximised = getattr(item, "sense", minimize) != minimize
        if not is_active or _is_changed(item.expr, formula) or is_maximised:
            faults.add(
                f"{item.name} is part of the market, and was changed or switched off. Change the "
                "case instead; a cost of your own goes in model.extra_cost."
            )
    return list(active.values())


def _tightened_bounds(original: Original, faults: Faults) -> list[_Use]:
    """A bound that was widened is a fault."""
    uses = []
    for variable, (low, high) in original.bounds:
        new_low, new_high = _bounds(variable)
        if new_low < low or new_high > high:
            faults.add(
                f"{variable.name} may now leave its limits of {low:g} to {high:g}. "
                "Widen them in the case instead."
            )
        elif (new_low, new_high) != (low, high):
            uses.append(_Use(f"the bounds of {variable.name}", variable))
    return uses


@contextmanager
def fixed_as_bounds(model: Any, added: Extensions) -> Iterator[None]:
    """Meanwhile the market's fixed variables are free, so that they compile as equal bounds do.

    One that is a factor in a user's own product stays a number, or the product would be refused.
    """
    fixed = [variable for variable, _ in model._p2pgrid.bounds if variable.fixed]
    try:
        for variable in fixed:
            variable.unfix()
        were_fixed = set(map(id, fixed))
        for formula in (model.extra_cost.expr, *(row.expr for row in added.constraints)):
            if isinstance(formula, RangedExpression) or polynomial_degree(formula) not in (0, 1):
                for variable in identify_variables(formula):
                    variable.fixed |= id(variable) in were_fixed
        yield
    finally:
        for variable in fixed:
            variable.fixed = True


def _is_changed(now: Any, before: Any) -> bool:
    """A clone shares its formulas with `Original`'s copy, but not its plain numbers."""
    return now is not before and not (
        is_constant(now) and is_constant(before) and value(now) == value(before)
    )


def _classify(uses: list[_Use], original: Original, faults: Faults) -> Extensions:
    """Whose choices the user has constrained, from the blocks that hold the variables."""
    extensions = Extensions(names=list(dict.fromkeys(use.by for use in uses)))
    if not uses:
        return extensions
    model = original.built.model
    market = original.built.horizon.market
    of_market = {id(variable) for variable, _ in original.bounds}
    # An intertemporal variable's position in its handle is its asset.
    position = {
        id(variable): k
        for handles in original.built.handles
        for by_position in handles.variables.values()
        for k, variable in by_position.items()
    }
    for name, variable in uses:
        if id(variable) not in of_market:
            continue
        block = variable.parent_block()
        kind = variable.parent_component().local_name
        is_agent = (
            block.parent_block() is not None and block.parent_component().local_name == "agent"
        )
        is_per_trade = original.built.form.is_literal and kind == "injection"
        if is_per_trade or (is_agent and kind == "loss"):
            faults.add(
                f"{name} acts on {variable.name}, which would leave its agent without a single "
                "price. Use the agent's power or trades, or the operator's flows or losses."
            )
        elif not is_agent and kind in ("injection", "reactive_injection"):
            extensions.agents.add(variable.index())
        elif block is model.component("links") and id(variable) in position:
            owner = market.assets.agent[position[id(variable)]]
            extensions.agents.add(market.agents.name[owner])
        elif is_agent:
            extensions.agents.add(block.index())
            extensions.touches_trading |= kind not in ("output", "reactive")
        elif block.parent_component().local_name == "operator":
            extensions.touches_grids = True
        else:  # a supplier's account or a goal, which every customer's prices depend on
            extensions.agents.update(market.agents.name)
            extensions.touches_trading = True
    return extensions


def _bounds(variable: Any) -> tuple[float, float]:
    if variable.fixed:
        if variable.value is None:
            raise InputError(f"{variable.name} is fixed without a value. Give it one.")
        return value(variable), value(variable)
    low, high = variable.bounds
    return -INFINITY if low is None else low, INFINITY if high is None else high
