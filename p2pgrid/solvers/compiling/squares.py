"""Writing a quadratic form as a sum of squares, which is how a `Program` holds it.

A convex form xᵀQx equals Σ (√λ·vᵀx)², over the eigenvalues λ ≥ 0 and eigenvectors v of Q. Only
variables that appear in a product with another need that decomposition; w·x² is just (√w·x)².

One form is not convex, and yet bounds a convex set: the rotated second-order cone
Σ squares ≤ u·d with d > 0, as in the branch flow model. It is held as Σ squares/d − u ≤ 0.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, Mask
from p2pgrid.errors import InputError
from p2pgrid.solvers.compiling.expressions import CONVEXITY_ADVICE, Product, Square
from p2pgrid.solvers.compiling.inputs import is_number

# An eigenvalue below this share of the largest, in absolute value, is rounding error.
NEGLIGIBLE_EIGENVALUE = 1e-12


class LinearForm(NamedTuple):
    """Σ weight·x[column]."""

    columns: Sequence[int]
    weights: Sequence[Any]


class RotatedCone(NamedTuple):
    """The right-hand side of Σ squares ≤ x[column]·divisor."""

    column: int
    divisor: LinearForm


def as_squares(
    products: list[Product], sign: int, squared_sums: Iterable[Square] = ()
) -> list[LinearForm]:
    """Linear forms whose squares add up to `sign` times the products and the squared sums."""
    squares = [Square(sign * weight, columns, parts) for weight, columns, parts in squared_sums]

    coupled = sorted({end for one, other, _ in products if one != other for end in (one, other)})
    position = {column: index for index, column in enumerate(coupled)}
    matrix = np.zeros((len(coupled), len(coupled))) if coupled else None
    for one, other, weight in products:
        if matrix is None or one not in position:
            squares.append(Square(sign * weight, [one], [1]))
        elif is_number(weight):
            matrix[position[one], position[other]] += sign * weight
        else:
            raise InputError(f"has an input in a product of two variables. {CONVEXITY_ADVICE}")
    if matrix is not None:
        squares += _eigen_squares(matrix, coupled)

    forms = []
    for weight, columns, coefficients in squares:
        if is_number(weight) and weight < 0:
            raise InputError(f"is not a convex quadratic. {CONVEXITY_ADVICE}")
        forms.append(LinearForm(columns, [weight**0.5 * each for each in coefficients]))
    return forms


def _eigen_squares(matrix: Floats, columns: list[int]) -> list[Square]:
    eigenvalues, eigenvectors = np.linalg.eigh((matrix + matrix.T) / 2)
    sizes = np.abs(eigenvalues)
    significant = np.flatnonzero(sizes > NEGLIGIBLE_EIGENVALUE * sizes.max())
    return [Square(eigenvalues.item(k), columns, eigenvectors[:, k].tolist()) for k in significant]


def rotated_cone(products: list[Product], sign: int, is_positive: Mask) -> RotatedCone | None:
    """The cone that `sign`·Σ products ≤ 0 describes, or None if it is no such cone.

    It needs some squares, and all other products must share one variable. Their second variables
    make up the divisor, so each must be positive by its bounds (`is_positive`, by column).
    """
    shared = set()
    columns = []
    weights = []
    for one, other, weight in products:
        if one == other:
            continue
        if not is_positive[other]:
            one, other = other, one
        shared.add(one)
        columns.append(other)
        weights.append(-sign * weight)
    has_squares = len(columns) < len(products)
    if len(shared) != 1 or not has_squares:
        return None
    if is_positive[columns].all() and all(is_number(w) and w > 0 for w in weights):
        return RotatedCone(shared.pop(), LinearForm(columns, weights))
    return None
