"""From a Pyomo model to matrices. What is discrete, or not convex unawares, is refused by name."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Constraint, Suffix, Var, value
from pyomo.core.base.expression import ScalarExpression
from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.core.expr.visitor import polynomial_degree
from pyomo.repn import generate_standard_repn

from p2pgrid.arrays import Floats
from p2pgrid.errors import Faults, InputError
from p2pgrid.solvers.algebra import NONCONVEX
from p2pgrid.solvers.compiling.inputs import InputTable, InputValues, Numbers, is_number
from p2pgrid.solvers.compiling.pattern import MatrixPattern, Pattern, TermsPattern
from p2pgrid.solvers.program import Program, Solution
from p2pgrid.solvers.smooth import OPERATIONS

_UNDERSTOOD = {
    "Block", "Constraint", "Expression", "Objective", "Param", "RangeSet", "Set", "SetOf",
    "Suffix", "Var", "BuildAction", "BuildCheck",
}  # fmt: skip
_REMEDY = "Only linear and convex quadratic terms give prices; rewrite or remove it."
# Two columns and a weight. Any weight in this module may be a formula of the model's inputs.
Product = tuple[int, int, Any]


@dataclass(frozen=True)
class Compiled:
    pattern: Pattern
    variables: list[Any]
    constraints: list[Any]
    column: dict[int, int]  # by the id of a Pyomo variable
    row: dict[int, int]  # by the id of a Pyomo constraint
    row_sign: Floats  # -1 where a concave row was turned round

    @cached_property
    def program(self) -> Program:
        """Of a model without inputs."""
        return self.pattern.over({}, np.ones(1))

    def with_current_bounds(self) -> Program:
        low, high = np.array([list(map(value, _range(v))) for v in self.variables], dtype=float).T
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

    If the block has inputs, `values` are any that they could take.
    """
    faults = Faults()
    with PauseGC():
        variables, constraints = _contents(block, faults)
        compiler = _Compiler(variables, InputTable(block), values or {})
        for constraint in constraints:
            try:
                compiler.add_constraint(constraint)
            except (ValueError, ArithmeticError) as error:
                faults.add(f"the constraint {constraint.name} {error}")
        try:
            compiler.add_objective(objective)
        except (ValueError, ArithmeticError) as error:
            faults.add(f"the objective (see model.extra_cost) {error}")
        faults.raise_any()
        row = {id(constraint): index for index, constraint in enumerate(constraints)}
        signs = np.array(compiler.signs, dtype=float)
        return Compiled(compiler.pattern(), variables, constraints, compiler.column, row, signs)


def _contents(top: Any, faults: Faults) -> tuple[list[Any], list[Any]]:
    """All variables and the active constraints, in one walk over the blocks."""
    variables: dict[int, Any] = {}
    constraints: list[Any] = []

    def visit(block: Any, is_active: bool) -> None:
        inner: list[Any] = []
        for component in block.component_map().values():
            kind = component.ctype
            if kind is Var:
                variables.update((id(variable), variable) for variable in component.values())
            elif kind is Constraint and is_active:
                constraints.extend(row for row in component.values() if row.active)
            elif kind is Block:
                inner += component.values()
            elif is_active and kind.__name__ not in _UNDERSTOOD and component.active:
                faults.add(f"{component.name} is a {kind.__name__}. {_REMEDY}")
        for each in inner:
            visit(each, is_active and each.active)

    visit(top, True)
    for variable in variables.values():
        if not variable.is_continuous() and not variable.fixed:
            faults.add(f"the variable {variable.name} is discrete. {_REMEDY}")
    return list(variables.values()), constraints


def _range(variable: Any) -> tuple[Any, Any]:
    if variable.fixed:
        return variable.value, variable.value
    low = variable.lower
    high = variable.upper
    return -math.inf if low is None else low, math.inf if high is None else high


class _Rows:
    """A sparse matrix, filled row by row."""

    def __init__(self) -> None:
        self.columns: list[int] = []
        self.weights: list[Any] = []
        self.ends = [0]

    def add(self, columns: Iterable[int], weights: Iterable[Any]) -> None:
        self.columns += columns
        self.weights += weights
        self.ends.append(len(self.columns))

    def pattern(self, inputs: InputTable, width: int) -> MatrixPattern:
        columns = np.array(self.columns, dtype=np.int64)
        return MatrixPattern(Numbers(self.weights, inputs), columns, np.diff(self.ends), width)


@dataclass
class _Terms:
    constant: Any
    columns: list[int]
    weights: list[Any]
    products: list[Product]
    # The squares of whole sums, each as its weight, its columns and their weights.
    squared_sums: list[tuple[Any, list[int], list[Any]]] = field(default_factory=list)


class _Compiler:
    def __init__(self, variables: list[Any], inputs: InputTable, values: InputValues) -> None:
        self.inputs = inputs
        self.column = {id(variable): index for index, variable in enumerate(variables)}
        ranges = [_range(variable) for variable in variables]
        self.low, self.high = (Numbers([pair[k] for pair in ranges], inputs) for k in (0, 1))
        first_period = {name: np.atleast_2d(table)[0] for name, table in values.items()}
        self.is_positive = self.low.over(inputs.filled(first_period, 1))[0] > 0
        names = ("cost", "cost_squares", "matrix", "squares", "divisors")
        self.rows = {name: _Rows() for name in names}
        self.lower: list[Any] = []
        self.upper: list[Any] = []
        self.signs: list[int] = []
        self.square_row: list[int] = []
        # By shape, each smooth term's row, columns and numbers.
        self.smooth: dict[Any, list[tuple[int, list[int], list[Any]]]] = defaultdict(list)

    def pattern(self) -> Pattern:
        inputs = self.inputs
        width = len(self.column)
        smooth = []
        for shape, terms in self.smooth.items():
            rows, columns, numbers = zip(*terms, strict=True)
            flat = Numbers([number for of_term in numbers for number in of_term], inputs)
            smooth.append(TermsPattern(shape, np.array(rows), np.array(columns), flat))
        return Pattern(
            inputs,
            lower=Numbers(self.lower, inputs),
            upper=Numbers(self.upper, inputs),
            square_row=np.array(self.square_row, dtype=np.int64),
            low=self.low,
            high=self.high,
            smooth=smooth,
            **{name: rows.pattern(inputs, width) for name, rows in self.rows.items()},
        )

    def add_objective(self, objective: Any) -> None:
        terms = self._terms(objective)
        self.rows["cost"].add(terms.columns, terms.weights)
        for square in _squares(terms.products, 1, terms.squared_sums):
            self.rows["cost_squares"].add(*square)

    def add_constraint(self, constraint: Any) -> None:
        low, body, high = constraint.to_bounded_expression()
        is_nonconvex = constraint.parent_component().doc == NONCONVEX
        is_smooth = is_nonconvex and body.polynomial_degree() not in (1, 2)
        terms = self._with_smooth_terms(body) if is_smooth else self._terms(body)
        lower = self._bound(low, terms.constant, -math.inf)
        upper = self._bound(high, terms.constant, math.inf)
        sign = 1
        if terms.products or terms.squared_sums:
            has_lower, has_upper = (not is_number(b) or math.isfinite(b) for b in (lower, upper))
            if has_lower and has_upper and not is_nonconvex:
                raise InputError(
                    f"bounds a quadratic on both sides, which is not convex. {_REMEDY}"
                )
            if not has_upper and has_lower:
                sign, lower, upper = -1, -math.inf, -lower
            self._add_quadratic(terms, sign, upper)
        else:
            self.rows["matrix"].add(terms.columns, terms.weights)
        self.lower.append(lower)
        self.upper.append(upper)
        self.signs.append(sign)

    def _with_smooth_terms(self, body: Any) -> _Terms:
        """Record the terms of a sum that are not linear, and return the others."""
        linear = []
        for term in body.args if type(body) is SumExpression else [body]:
            if polynomial_degree(term) in (0, 1):
                linear.append(term)
            else:
                columns: list[int] = []
                numbers: list[Any] = []
                shape = self._shape(term, columns, numbers)
                self.smooth[shape].append((len(self.signs), columns, numbers))
        return self._terms(SumExpression(linear))

    def _shape(self, part: Any, columns: list[int], numbers: list[Any]) -> Any:
        if id(part) in self.column:
            columns.append(self.column[id(part)])
            return "variable"
        if is_number(part) or not part.is_potentially_variable():
            numbers.append(part)
            return "number"
        name = part.getname()
        if name not in OPERATIONS or (name == "pow" and not is_number(part.args[1])):
            raise InputError(f"takes {name}, whose derivatives we do not know. Rewrite it.")
        return name, *(self._shape(each, columns, numbers) for each in part.args)

    def _bound(self, bound: Any, constant: Any, default: float) -> Any:
        if bound is None:
            return default
        shifted = (bound if self.inputs.column else value(bound)) - constant
        if is_number(shifted) and math.isnan(shifted):
            raise InputError("has a bound that is not a number. Correct it.")
        return shifted

    def _add_quadratic(self, terms: _Terms, sign: int, upper: Any) -> None:
        is_homogeneous = not terms.columns and is_number(upper) and not upper
        cone = self._rotated_cone(terms.products, sign) if is_homogeneous else None
        if cone:
            squares = _squares([item for item in terms.products if item[0] == item[1]], sign)
            self.rows["matrix"].add([cone[0]], [-1.0])
        else:
            squares = _squares(terms.products, sign, terms.squared_sums)
            self.rows["matrix"].add(terms.columns, [sign * weight for weight in terms.weights])
        for square in squares:
            self.rows["squares"].add(*square)
            self.rows["divisors"].add(*(cone[1:] if cone else ((), ())))
            self.square_row.append(len(self.signs))

    def _rotated_cone(
        self, products: list[Product], sign: int
    ) -> tuple[int, list[int], list[float]] | None:
        """For squares ≤ u·(a weighted sum of positive variables): u, those, and the weights."""
        crossed = [
            (one, other, -sign * weight)
            if self.is_positive[other]
            else (other, one, -sign * weight)
            for one, other, weight in products
            if one != other
        ]
        if len({first for first, _, _ in crossed}) != 1 or len(crossed) == len(products):
            return None
        firsts, others, weights = map(list, zip(*crossed, strict=True))
        is_cone = self.is_positive[others].all() and all(is_number(w) and w > 0 for w in weights)
        return (firsts[0], others, weights) if is_cone else None

    def _terms(self, expression: Any) -> _Terms:
        if self._collect(expression, 1, terms := _Terms(0, [], [], [])):
            return terms
        form = generate_standard_repn(expression, compute_values=not self.inputs.column)
        if form.nonlinear_expr is not None:
            raise InputError(f"is neither linear nor quadratic. {_REMEDY}")
        weights = (form.constant, *form.linear_coefs, *form.quadratic_coefs)
        if not math.isfinite(sum(filter(is_number, weights))):
            raise InputError("has a coefficient that is not a finite number. Correct it.")
        try:
            columns = [self.column[id(variable)] for variable in form.linear_vars]
            products = [
                (self.column[id(one)], self.column[id(other)], weight)
                for (one, other), weight in zip(
                    form.quadratic_vars, form.quadratic_coefs, strict=True
                )
                if not is_number(weight) or weight
            ]
        except KeyError:
            raise InputError("uses a variable of another model. Use this model's own.") from None
        return _Terms(form.constant, columns, list(form.linear_coefs), products)

    def _collect(self, part: Any, weight: Any, terms: _Terms) -> bool:
        """Add `weight` times a sum of variables and their squares, as nearly all rows are.

        That is several times faster than Pyomo's general walk. False if `part` is anything else.
        """
        kind = type(part)
        if kind is MonomialTermExpression or kind is ProductExpression:
            factor, part = part.args
            if not self._is_given(factor):
                return False
            weight = _times(weight, factor)
            kind = type(part)
        if (column := self.column.get(id(part))) is not None and not part.fixed:
            terms.columns.append(column)
            terms.weights.append(weight)
        elif kind is LinearExpression or kind is SumExpression:
            for term in part.args:
                if not self._collect(term, weight, terms):
                    return False
        elif kind is NegationExpression:
            return self._collect(part.args[0], -weight, terms)
        elif kind is PowExpression and is_number(part.args[1]) and part.args[1] == 2:
            if (column := self.column.get(id(part.args[0]))) is None or part.args[0].fixed:
                return self._collect_squared_sum(part.args[0], weight, terms)
            if not is_number(weight) or weight:
                terms.products.append((column, column, weight))
            # Pyomo's walk decides whether squares of both signs are convex together.
            return not is_number(weight) or weight >= 0
        elif self._is_given(part):
            terms.constant += _times(weight, part)
        else:
            return kind is ScalarExpression and self._collect(part.expr, weight, terms)
        return True

    def _collect_squared_sum(self, part: Any, weight: Any, terms: _Terms) -> bool:
        """Multiplying such a square out, only to factorise it again, would be slow."""
        inner = _Terms(0, [], [], [])
        if not (is_number(weight) and weight > 0 and self._collect(part, 1, inner)):
            return False
        terms.squared_sums.append((weight, inner.columns, inner.weights))
        is_linear = not (inner.products or inner.squared_sums)
        return (
            is_linear and bool(inner.columns) and is_number(inner.constant) and not inner.constant
        )

    def _is_given(self, part: Any) -> bool:
        return math.isfinite(part) if type(part) in (float, int) else id(part) in self.inputs.column


def _times(weight: Any, factor: Any) -> Any:
    return factor if type(weight) is int and weight == 1 else weight * factor


def _squares(
    products: list[Product], sign: int, sums: Iterable[tuple[Any, list[int], list[Any]]] = ()
) -> list[tuple[list[int], list[Any]]]:
    """A quadratic form as linear forms whose squares add up to it."""
    crossed = sorted({end for one, other, _ in products if one != other for end in (one, other)})
    place = {column: index for index, column in enumerate(crossed)}
    squares: list[tuple[Any, list[int], list[Any]]] = [
        (sign * weight, columns, parts) for weight, columns, parts in sums
    ]
    dense = np.zeros((len(crossed), len(crossed))) if crossed else None
    for one, other, weight in products:
        if dense is None or one not in place:
            squares.append((sign * weight, [one], [1]))
        elif is_number(weight):
            dense[place[one], place[other]] += sign * weight
        else:
            raise InputError(f"has an input in a product of two variables. {_REMEDY}")
    if dense is not None:
        weights, directions = np.linalg.eigh((dense + dense.T) / 2)
        significant = np.flatnonzero(np.abs(weights) > 1e-12 * np.abs(weights).max())
        squares += [(weights.item(k), crossed, directions[:, k].tolist()) for k in significant]
    if any(is_number(weight) and weight < 0 for weight, _, _ in squares):
        raise InputError(f"is not a convex quadratic. {_REMEDY}")
    return [(columns, [weight**0.5 * part for part in parts]) for weight, columns, parts in squares]
