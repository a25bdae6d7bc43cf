"""Compiling a Pyomo model: each variable becomes a column, and each active constraint a row.

Prices are the multipliers of a continuous, convex program. So an error names each discrete variable
that is not fixed, and each constraint that is not convex, unless `algebra.nonconvex_equations`
declared it.

A model's *inputs* are its mutable parameters, such as each period's loads. Compiling gives a
`Pattern`: a program with those left open, which can be filled in for any number of periods.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Constraint, Suffix, Var, value

from p2pgrid.arrays import Floats
from p2pgrid.errors import Faults
from p2pgrid.solvers.compiling.expressions import CONVEXITY_ADVICE
from p2pgrid.solvers.compiling.inputs import InputTable, InputValues
from p2pgrid.solvers.compiling.pattern import Pattern
from p2pgrid.solvers.compiling.rows import PatternBuilder, variable_bounds
from p2pgrid.solvers.program import Program, Solution

# Any other kind of active component, such as a disjunction, is refused, as no row stands for it.
_KNOWN_COMPONENTS = {
    "Block", "Constraint", "Expression", "Objective", "Param", "RangeSet", "Set", "SetOf",
    "Suffix", "Var", "BuildAction", "BuildCheck",
}  # fmt: skip


@dataclass(frozen=True)
class Compiled:
    """A compiled model, with the Pyomo objects that its columns and rows stand for."""

    pattern: Pattern
    variables: list[Any]
    constraints: list[Any]
    column: dict[int, int]  # by the id of a Pyomo variable
    row: dict[int, int]  # by the id of a Pyomo constraint
    row_sign: Floats  # -1 where a concave row was negated

    @cached_property
    def program(self) -> Program:
        """The program of a model that has no inputs, as one period with a weight of one."""
        return self.pattern.over({}, np.ones(1))

    def with_current_bounds(self) -> Program:
        """The same, with the bounds that the variables have been given since compiling."""
        bounds = [[value(bound) for bound in variable_bounds(each)] for each in self.variables]
        low, high = np.array(bounds, dtype=float).T
        return replace(self.program, low=low.copy(), high=high.copy())

    def store(self, model: Any, solution: Solution) -> None:
        """Leave values and duals in the model, as Pyomo's own solvers do."""
        for variable, number in zip(self.variables, solution.x.tolist(), strict=True):
            variable.set_value(number, skip_validation=True)
        if not isinstance(model.component("dual"), Suffix):
            model.dual = Suffix(direction=Suffix.IMPORT)
        model.dual.clear()
        duals = (solution.duals * self.row_sign).tolist()
        model.dual.update(zip(self.constraints, duals, strict=True))


def compile_model(block: Any, objective: Any, values: InputValues | None = None) -> Compiled:
    """The block's active constraints, with the expression `objective` to minimise.

    If the block has inputs, `values` are any that they could take. They show whether a variable
    whose bound is an input is positive, as a divisor must be.
    """
    faults = Faults()
    with PauseGC():
        variables, constraints = _variables_and_constraints(block, faults)
        builder = PatternBuilder(variables, InputTable(block), values or {})
        for constraint in constraints:
            try:
                builder.add_constraint(constraint)
            except (ValueError, ArithmeticError) as error:
                faults.add(f"the constraint {constraint.name} {error}")
        try:
            builder.add_objective(objective)
        except (ValueError, ArithmeticError) as error:
            faults.add(f"the objective (see model.extra_cost) {error}")
        faults.raise_any()
        return Compiled(
            pattern=builder.pattern(),
            variables=variables,
            constraints=constraints,
            column=builder.column,
            row={id(constraint): index for index, constraint in enumerate(constraints)},
            row_sign=np.array(builder.row_signs, dtype=float),
        )


def _variables_and_constraints(top: Any, faults: Faults) -> tuple[list[Any], list[Any]]:
    """All variables and the active constraints, in one walk over the blocks.

    They are gathered by id, since a `Reference` lists the same object under a second name.
    """
    variables: dict[int, Any] = {}
    constraints: dict[int, Any] = {}

    def visit(block: Any, is_active: bool) -> None:
        children: list[Any] = []
        for component in block.component_map().values():
            kind = component.ctype
            if kind is Var:
                variables.update((id(variable), variable) for variable in component.values())
            elif kind is Constraint and is_active:
                constraints.update((id(row), row) for row in component.values() if row.active)
            elif kind is Block:
                children += component.values()
            elif is_active and kind.__name__ not in _KNOWN_COMPONENTS and component.active:
                faults.add(f"{component.name} is a {kind.__name__}. {CONVEXITY_ADVICE}")
        for child in children:
            visit(child, is_active and child.active)

    visit(top, True)
    for variable in variables.values():
        if not variable.is_continuous() and not variable.fixed:
            faults.add(f"the variable {variable.name} is discrete. {CONVEXITY_ADVICE}")
    return list(variables.values()), list(constraints.values())
