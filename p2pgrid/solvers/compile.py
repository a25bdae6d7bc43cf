"""From a Pyomo model to a `Program`. Whatever is not convex and continuous is refused by name."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Constraint, Var, value
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.repn import generate_standard_repn
from scipy import sparse

from p2pgrid.errors import Faults, InputError
from p2pgrid.solvers.program import Program

_UNDERSTOOD = {
    "Block", "Constraint", "Expression", "Objective", "Param", "RangeSet", "Set", "SetOf",
    "Suffix", "Var", "BuildAction", "BuildCheck",
}  # fmt: skip
_REMEDY = "Only linear and convex quadratic terms give prices; rewrite or remove it."


@dataclass(frozen=True)
class Compiled:
    program: Program
    variables: list[Any]
    constraints: list[Any]
    column: dict[int, int]  # by the id of a Pyomo variable
    row: dict[int, int]  # by the id of a Pyomo constraint
    row_sign: np.ndarray  # -1 where a concave row was turned round


class _Rows:
    """A sparse matrix, filled row by row."""

    def __init__(self) -> None:
        self.columns: list[int] = []
        self.values: list[float] = []
        self.ends = [0]

    def add(self, columns: Iterable[int], values: Iterable[float]) -> None:
        self.columns += columns
        self.values += values
        self.ends.append(len(self.columns))

    def matrix(self, width: int) -> sparse.csr_array:
        parts = (
            np.array(self.values, dtype=float),
            np.array(self.columns, dtype=np.int64),
            self.ends,
        )
        matrix = sparse.csr_array(parts, shape=(len(self.ends) - 1, width))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix


def compile_model(
    block: Any, objective: Any, typical: Iterable[tuple[Any, float]] = ()
) -> Compiled:
    """The block's active constraints, with the expression `objective` to minimise."""
    faults = Faults()
    with PauseGC():
        variables = list({id(v): v for v in block.component_data_objects(Var)}.values())
        constraints = list(block.component_data_objects(Constraint, active=True))
        column = {id(variable): index for index, variable in enumerate(variables)}
        _refuse_unknown(block, variables, faults)

        low, high = np.array([_range(variable) for variable in variables]).reshape(-1, 2).T
        linear, squares, divisors, square_row = _Rows(), _Rows(), _Rows(), []
        bounds, signs = np.empty((len(constraints), 2)), np.ones(len(constraints))
        for index, constraint in enumerate(constraints):
            try:
                bounds[index], signs[index], terms = _add_row(
                    constraint, column, low, linear, squares, divisors
                )
                square_row += [index] * terms
            except (ValueError, ArithmeticError) as error:
                faults.add(f"the constraint {constraint.name} {error}")

        cost, cost_squares = _Rows(), _Rows()
        try:
            form = _terms(objective, column)
            cost.add(form.columns, form.values)
            for square in _squares(form.products, 1):
                cost_squares.add(*square)
        except (ValueError, ArithmeticError) as error:
            faults.add(f"the objective (see model.extra_cost) {error}")
        faults.raise_any()

    sizes = np.ones(len(variables))
    for variable, size in typical:
        sizes[column[id(variable)]] = size or 1.0
    program = Program(
        cost=cost.matrix(len(variables)).toarray()[0],
        cost_squares=cost_squares.matrix(len(variables)),
        matrix=linear.matrix(len(variables)),
        lower=bounds[:, 0].copy(),
        upper=bounds[:, 1].copy(),
        squares=squares.matrix(len(variables)),
        square_row=np.array(square_row, dtype=np.int64),
        low=low.copy(),
        high=high.copy(),
        typical=sizes,
        least_size=sizes.min(initial=1.0),
        divisors=divisors.matrix(len(variables)) if divisors.values else None,
        divisor_constant=(np.diff(divisors.ends) == 0).astype(float),
    )
    row = {id(constraint): index for index, constraint in enumerate(constraints)}
    return Compiled(program, variables, constraints, column, row, signs)


def with_current_bounds(compiled: Compiled) -> Program:
    low, high = np.array([_range(variable) for variable in compiled.variables]).reshape(-1, 2).T
    return replace(compiled.program, low=low.copy(), high=high.copy())


def _refuse_unknown(block: Any, variables: list[Any], faults: Faults) -> None:
    for kind in block.collect_ctypes(active=True):
        if kind.__name__ not in _UNDERSTOOD:
            for component in block.component_objects(kind, active=True):
                faults.add(f"{component.name} is a {kind.__name__}. {_REMEDY}")
    for variable in variables:
        if not variable.fixed and not variable.is_continuous():
            faults.add(f"the variable {variable.name} is discrete. {_REMEDY}")


def _range(variable: Any) -> tuple[float, float]:
    if variable.fixed:
        return variable.value, variable.value
    low, high = variable.bounds
    return -math.inf if low is None else low, math.inf if high is None else high


@dataclass
class _Terms:
    constant: float
    columns: list[int]
    values: list[float]
    products: list[tuple[int, int, float]]


def _plain_sum(expression: Any, column: dict[int, int]) -> _Terms | None:
    """Most rows are flat sums of numbers times variables, which need no general walk."""
    if type(expression) is not LinearExpression:
        return None
    columns, values = [], []
    for term in expression.args:
        weight, variable = term.args if type(term) is MonomialTermExpression else (1, term)
        if type(weight) not in (int, float) or id(variable) not in column or variable.fixed:
            return None
        columns.append(column[id(variable)])
        values.append(weight)
    return _Terms(0.0, columns, values, []) if math.isfinite(sum(values)) else None


def _terms(expression: Any, column: dict[int, int]) -> _Terms:
    if plain := _plain_sum(expression, column):
        return plain
    form = generate_standard_repn(expression, quadratic=True)
    if form.nonlinear_expr is not None:
        raise InputError(f"is neither linear nor quadratic. {_REMEDY}")
    if not math.isfinite(form.constant + sum(form.linear_coefs) + sum(form.quadratic_coefs)):
        raise InputError("has a coefficient that is not a finite number. Correct it.")
    try:
        products = [
            (column[id(one)], column[id(other)], weight)
            for (one, other), weight in zip(form.quadratic_vars, form.quadratic_coefs, strict=True)
            if weight
        ]
        return _Terms(
            form.constant, [column[id(v)] for v in form.linear_vars], form.linear_coefs, products
        )
    except KeyError:
        raise InputError("uses a variable of another model. Use this model's own.") from None


def _add_row(
    constraint: Any,
    column: dict[int, int],
    least: np.ndarray,
    linear: _Rows,
    squares: _Rows,
    divisors: _Rows,
) -> tuple[tuple[float, float], int, int]:
    """Returns the row's bounds, its sign, and the number of its squares."""
    low, body, high = constraint.to_bounded_expression()
    form = _terms(body, column)
    lower = -math.inf if low is None else value(low) - form.constant
    upper = math.inf if high is None else value(high) - form.constant
    if math.isnan(lower) or math.isnan(upper):
        raise InputError("has a bound that is not a number. Correct it.")
    if not form.products:
        linear.add(form.columns, form.values)
        return (lower, upper), 1, 0
    if math.isfinite(lower) and math.isfinite(upper):
        raise InputError(f"bounds a quadratic on both sides, which is not convex. {_REMEDY}")
    sign = -1 if math.isfinite(lower) else 1
    bound = upper if sign > 0 else -lower
    cone = None if form.columns or bound else _rotated_cone(form.products, sign, least)
    if cone:
        terms = _squares([product for product in form.products if product[0] == product[1]], sign)
        linear.add([cone[0]], [-1.0])
    else:
        terms = _squares(form.products, sign)
        linear.add(form.columns, [sign * weight for weight in form.values])
    for square in terms:
        squares.add(*square)
        divisors.add(*(cone[1:] if cone else ((), ())))
    return (-math.inf, bound), sign, len(terms)


def _rotated_cone(
    products: list[tuple[int, int, float]], sign: int, least: np.ndarray
) -> tuple[int, list[int], list[float]] | None:
    """For squares ≤ u·(a weighted sum of positive variables): u, those variables, the weights."""
    crossed = [
        (a, b, -sign * w) if least[b] > 0 else (b, a, -sign * w) for a, b, w in products if a != b
    ]
    if (
        len({own for own, _, _ in crossed}) != 1
        or len(crossed) == len(products)
        or any(least[other] <= 0 or weight <= 0 for _, other, weight in crossed)
    ):
        return None
    return crossed[0][0], [other for _, other, _ in crossed], [weight for *_, weight in crossed]


def _squares(
    products: list[tuple[int, int, float]], sign: int
) -> list[tuple[list[int], list[float]]]:
    """A quadratic form as linear forms whose squares add up to it."""
    crossed = sorted({end for one, other, _ in products if one != other for end in (one, other)})
    place = {column: index for index, column in enumerate(crossed)}
    terms: list[tuple[float, list[int], list[float]]] = []
    dense = np.zeros((len(crossed), len(crossed))) if crossed else None
    for one, other, weight in products:
        if dense is not None and one in place:
            dense[place[one], place[other]] += sign * weight
        else:
            terms.append((sign * weight, [one], [1.0]))
    if dense is not None:
        weights, directions = np.linalg.eigh((dense + dense.T) / 2)
        significant = np.flatnonzero(np.abs(weights) > 1e-12 * np.abs(weights).max())
        terms += [(weights[k], crossed, directions[:, k].tolist()) for k in significant]
    if any(weight < 0 for weight, _, _ in terms):
        raise InputError(f"is not a convex quadratic. {_REMEDY}")
    return [(columns, [math.sqrt(weight) * v for v in values]) for weight, columns, values in terms]
