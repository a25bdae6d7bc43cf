"""Gathering a model's constraints and objective, one at a time, into a `Pattern`.

Each constraint becomes one row, lower ≤ g(x) ≤ upper, in the form that `program.py` describes.
An error's message here is the end of a sentence, which the caller begins with the row's name.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import value
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.visitor import polynomial_degree

from p2pgrid.errors import InputError
from p2pgrid.solvers.algebra import NONCONVEX
from p2pgrid.solvers.compiling.expressions import (
    CONVEXITY_ADVICE,
    ExpressionReader,
    Polynomial,
    is_zero,
)
from p2pgrid.solvers.compiling.inputs import InputTable, InputValues, Numbers, is_number
from p2pgrid.solvers.compiling.pattern import MatrixPattern, Pattern, TermsPattern
from p2pgrid.solvers.compiling.squares import LinearForm, as_squares, rotated_cone
from p2pgrid.solvers.smooth import OPERATIONS

_NO_DIVISOR = LinearForm((), ())


class _SparseRows:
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


class _SmoothTerm(NamedTuple):
    """The leaves of one term's expression tree, from left to right, and the row that it adds to."""

    row: int
    columns: list[int]
    numbers: list[Any]


class PatternBuilder:
    """Its matrices and bounds are named as in `Program`."""

    def __init__(self, variables: list[Any], inputs: InputTable, values: InputValues) -> None:
        self.inputs = inputs
        self.column = {id(variable): index for index, variable in enumerate(variables)}
        self.reader = ExpressionReader(self.column, inputs)

        bounds = [variable_bounds(variable) for variable in variables]
        self.low = Numbers([low for low, _ in bounds], inputs)
        self.high = Numbers([high for _, high in bounds], inputs)
        # A cone's divisor must be positive. Bounds that are inputs are judged by the first period.
        first_period = {name: np.atleast_2d(table)[0] for name, table in values.items()}
        self.is_positive = self.low.over(inputs.filled(first_period, 1))[0] > 0

        self.cost = _SparseRows()
        self.cost_squares = _SparseRows()
        self.matrix = _SparseRows()
        self.squares = _SparseRows()
        self.divisors = _SparseRows()
        self.lower: list[Any] = []
        self.upper: list[Any] = []
        self.row_signs: list[int] = []  # -1 where a concave row was negated
        self.square_row: list[int] = []
        self.smooth_by_shape: dict[Any, list[_SmoothTerm]] = defaultdict(list)

    def pattern(self) -> Pattern:
        inputs = self.inputs
        width = len(self.column)
        smooth = []
        for shape, terms in self.smooth_by_shape.items():
            rows = np.array([term.row for term in terms])
            columns = np.array([term.columns for term in terms])
            numbers = Numbers([number for term in terms for number in term.numbers], inputs)
            smooth.append(TermsPattern(shape, rows, columns, numbers))
        return Pattern(
            inputs,
            lower=Numbers(self.lower, inputs),
            upper=Numbers(self.upper, inputs),
            square_row=np.array(self.square_row, dtype=np.int64),
            low=self.low,
            high=self.high,
            smooth=smooth,
            cost=self.cost.pattern(inputs, width),
            cost_squares=self.cost_squares.pattern(inputs, width),
            matrix=self.matrix.pattern(inputs, width),
            squares=self.squares.pattern(inputs, width),
            divisors=self.divisors.pattern(inputs, width),
        )

    def add_objective(self, objective: Any) -> None:
        polynomial = self.reader.read(objective)
        self.cost.add(polynomial.columns, polynomial.weights)
        for form in as_squares(polynomial.products, 1, polynomial.squared_sums):
            self.cost_squares.add(form.columns, form.weights)

    def add_constraint(self, constraint: Any) -> None:
        low, body, high = constraint.to_bounded_expression()
        may_be_nonconvex = constraint.parent_component().doc == NONCONVEX
        if may_be_nonconvex and body.polynomial_degree() not in (1, 2):
            body = self._take_smooth_terms(body)
        polynomial = self.reader.read(body)
        lower = self._shifted_bound(low, polynomial.constant, -math.inf)
        upper = self._shifted_bound(high, polynomial.constant, math.inf)

        sign = 1
        if polynomial.products or polynomial.squared_sums:
            has_lower = _may_be_finite(lower)
            has_upper = _may_be_finite(upper)
            if has_lower and has_upper and not may_be_nonconvex:
                raise InputError(
                    f"bounds a quadratic on both sides, which is not convex. {CONVEXITY_ADVICE}"
                )
            if has_lower and not has_upper:
                # A concave g(x) ≥ lower is held as the convex −g(x) ≤ −lower.
                sign = -1
                lower, upper = -math.inf, -lower
            self._add_quadratic(polynomial, sign, upper)
        else:
            self.matrix.add(polynomial.columns, polynomial.weights)
        self.lower.append(lower)
        self.upper.append(upper)
        self.row_signs.append(sign)

    @property
    def _current_row(self) -> int:
        return len(self.row_signs)

    def _shifted_bound(self, bound: Any, constant: Any, default: float) -> Any:
        """The bound, once the body's constant has been moved to its side."""
        if bound is None:
            return default
        if not self.inputs.column:
            bound = value(bound)
        shifted = bound - constant
        if is_number(shifted) and math.isnan(shifted):
            raise InputError("has a bound that is not a number. Correct it.")
        return shifted

    def _add_quadratic(self, polynomial: Polynomial, sign: int, upper: Any) -> None:
        cone = None
        if not polynomial.columns and is_zero(upper):
            cone = rotated_cone(polynomial.products, sign, self.is_positive)
        if cone:
            own_squares = [term for term in polynomial.products if term.one == term.other]
            forms = as_squares(own_squares, sign)
            divisor = cone.divisor
            self.matrix.add([cone.column], [-1.0])
        else:
            forms = as_squares(polynomial.products, sign, polynomial.squared_sums)
            divisor = _NO_DIVISOR
            self.matrix.add(polynomial.columns, [sign * weight for weight in polynomial.weights])
        row = self._current_row
        for form in forms:
            self.squares.add(form.columns, form.weights)
            self.divisors.add(divisor.columns, divisor.weights)
            self.square_row.append(row)

    def _take_smooth_terms(self, body: Any) -> Any:
        """Record the terms of a sum that are not linear, and return the sum of the others."""
        terms = body.args if type(body) is SumExpression else [body]
        linear = []
        for term in terms:
            if polynomial_degree(term) in (0, 1):
                linear.append(term)
            else:
                leaves = _SmoothTerm(self._current_row, [], [])
                shape = self._shape(term, leaves)
                self.smooth_by_shape[shape].append(leaves)
        return SumExpression(linear)

    def _shape(self, part: Any, leaves: _SmoothTerm) -> Any:
        """The operations of `part` as nested tuples. Its variables and numbers go into `leaves`."""
        if id(part) in self.column:
            leaves.columns.append(self.column[id(part)])
            return "variable"
        if is_number(part) or not part.is_potentially_variable():
            leaves.numbers.append(part)
            return "number"
        name = part.getname()
        if name not in OPERATIONS or (name == "pow" and not is_number(part.args[1])):
            raise InputError(f"takes {name}, whose derivatives we do not know. Rewrite it.")
        return name, *(self._shape(argument, leaves) for argument in part.args)


def variable_bounds(variable: Any) -> tuple[Any, Any]:
    """Its lower and upper bound, as numbers or formulas. A fixed variable has its value as both."""
    if variable.fixed:
        return variable.value, variable.value
    low = variable.lower
    high = variable.upper
    return -math.inf if low is None else low, math.inf if high is None else high


def _may_be_finite(bound: Any) -> bool:
    return not is_number(bound) or math.isfinite(bound)
