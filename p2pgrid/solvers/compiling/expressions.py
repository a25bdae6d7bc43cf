"""Reading a Pyomo expression as a polynomial of degree two at most, over numbered columns.

    constant + Σ weight·x[column] + Σ weight·x[i]·x[j] + Σ weight·(a linear form)²

The constant and any weight may be a number, or a Pyomo formula of the model's inputs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo.core.base.expression import ScalarExpression
from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    NPV_SumExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.repn import generate_standard_repn

from p2pgrid.errors import InputError
from p2pgrid.solvers.compiling.inputs import InputTable, is_number

CONVEXITY_ADVICE = "Only linear and convex quadratic terms give prices; rewrite or remove it."


class Product(NamedTuple):
    """weight·x[one]·x[other]."""

    one: int
    other: int
    weight: Any


class Square(NamedTuple):
    """weight·(Σ coefficient·x[column])²."""

    weight: Any
    columns: list[int]
    coefficients: list[Any]


@dataclass
class Polynomial:
    constant: Any = 0
    # The linear part. A column may appear more than once.
    columns: list[int] = field(default_factory=list)
    weights: list[Any] = field(default_factory=list)
    products: list[Product] = field(default_factory=list)
    squared_sums: list[Square] = field(default_factory=list)


class ExpressionReader:
    """Reads the expressions of one model. `column` numbers its variables, by their ids."""

    def __init__(self, column: dict[int, int], inputs: InputTable) -> None:
        self.column = column
        self.inputs = inputs

    def read(self, expression: Any) -> Polynomial:
        """Nearly all rows are plain sums, which we read several times faster than Pyomo does."""
        polynomial = Polynomial(0, [], [], [], [])
        if self._collect(expression, 1, polynomial):
            return polynomial
        return self._read_with_pyomo(expression)

    def _read_with_pyomo(self, expression: Any) -> Polynomial:
        has_inputs = bool(self.inputs.column)
        form = generate_standard_repn(expression, compute_values=not has_inputs)
        if form.nonlinear_expr is not None:
            raise InputError(f"is neither linear nor quadratic. {CONVEXITY_ADVICE}")
        weights = (form.constant, *form.linear_coefs, *form.quadratic_coefs)
        if not math.isfinite(sum(filter(is_number, weights))):
            raise InputError("has a coefficient that is not a finite number. Correct it.")
        quadratic = zip(form.quadratic_vars, form.quadratic_coefs, strict=True)
        try:
            columns = [self.column[id(variable)] for variable in form.linear_vars]
            products = [
                Product(self.column[id(one)], self.column[id(other)], weight)
                for (one, other), weight in quadratic
                if not is_zero(weight)
            ]
        except KeyError:
            raise InputError("uses a variable of another model. Use this model's own.") from None
        return Polynomial(form.constant, columns, list(form.linear_coefs), products)

    def _collect(self, part: Any, weight: Any, polynomial: Polynomial) -> bool:
        """Add `weight` times `part`, if that is a weighted sum of variables and squares.

        Otherwise return False, and leave `polynomial` unfit for use. This runs once for each term
        of a model, so the commonest kinds come first and need no further call.
        """
        kind = type(part)
        if kind is MonomialTermExpression or kind is ProductExpression:
            factor, part = part.args
            if not self._is_number_or_input(factor):
                return False
            weight = _times(weight, factor)
            kind = type(part)

        column = self.column.get(id(part))
        if column is not None and not part.fixed:
            polynomial.columns.append(column)
            polynomial.weights.append(weight)
        elif kind is LinearExpression or kind is SumExpression:
            for term in part.args:
                if not self._collect(term, weight, polynomial):
                    return False
        elif kind is NegationExpression:
            return self._collect(part.args[0], -weight, polynomial)
        elif kind is PowExpression and is_number(part.args[1]) and part.args[1] == 2:
            return self._collect_square(part.args[0], weight, polynomial)
        elif self._is_number_or_input(part):
            polynomial.constant += _times(weight, part)
        else:
            return kind is ScalarExpression and self._collect(part.expr, weight, polynomial)
        return True

    def _collect_square(self, base: Any, weight: Any, polynomial: Polynomial) -> bool:
        column = self.column.get(id(base))
        if column is None or base.fixed:
            return self._collect_squared_sum(base, weight, polynomial)
        if not is_zero(weight):
            polynomial.products.append(Product(column, column, weight))
        # Squares of both signs may still be convex together. Pyomo's walk adds them up first.
        return not is_number(weight) or weight >= 0

    def _collect_squared_sum(self, base: Any, weight: Any, polynomial: Polynomial) -> bool:
        """Keep the square whole. Multiplying it out, only to factorise it again, would be slow."""
        if not (is_number(weight) and weight > 0):
            return False
        inner = Polynomial()
        if not self._collect(base, 1, inner):
            return False
        polynomial.squared_sums.append(Square(weight, inner.columns, inner.weights))
        is_linear = not (inner.products or inner.squared_sums)
        return is_linear and bool(inner.columns) and is_zero(inner.constant)

    def _is_number_or_input(self, part: Any) -> bool:
        if type(part) in (float, int):
            return math.isfinite(part)
        if type(part) is NPV_SumExpression:  # such as the fees of a trade's two sides
            return all(map(self._is_number_or_input, part.args))
        return id(part) in self.inputs.column


def is_zero(entry: Any) -> bool:
    """Whether it is zero whatever the inputs are."""
    return is_number(entry) and not entry


def _times(weight: Any, factor: Any) -> Any:
    """Their product. Most weights are 1, and Pyomo is slow to multiply an input by that."""
    return factor if type(weight) is int and weight == 1 else weight * factor
