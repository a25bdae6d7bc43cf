"""Smooth terms that are not convex, with their exact first and second derivatives.

The method is forward-mode automatic differentiation of second order. Each node of a term's
expression tree carries a *jet*, which is its value, gradient and Hessian. Jets combine by the
product rule and the chain rule:

    ∇(u·v) = v·∇u + u·∇v         ∇²(u·v) = v·∇²u + u·∇²v + ∇u·∇vᵀ + ∇v·∇uᵀ
    ∇f(u)  = f'(u)·∇u            ∇²f(u)  = f'(u)·∇²u + f''(u)·∇u·∇uᵀ

Terms with the same tree, or *shape*, such as one for each line, are evaluated together on arrays.
To allow a further function in models, add it to `FUNCTIONS`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask, sum_by

# Each function with its first and second derivative.
FUNCTIONS: dict[str, Callable[[Floats], tuple[Any, Any, Any]]] = {
    "neg": lambda u: (-u, -1.0, 0.0),
    "sqrt": lambda u: (u**0.5, 0.5 * u**-0.5, -0.25 * u**-1.5),
    "sin": lambda u: (np.sin(u), np.cos(u), -np.sin(u)),
    "cos": lambda u: (np.cos(u), -np.sin(u), -np.cos(u)),
    "asin": lambda u: (np.arcsin(u), (1 - u**2) ** -0.5, u * (1 - u**2) ** -1.5),
    "exp": lambda u: (np.exp(u), np.exp(u), np.exp(u)),
    "log": lambda u: (np.log(u), 1 / u, -(u**-2)),
}
# By Pyomo's names. A "mon" is a monomial: a coefficient times a variable.
OPERATIONS = ("sum", "prod", "mon", "div", "pow", *FUNCTIONS)


@dataclass(frozen=True)
class _Jet:
    """A value with its derivatives.

    Each appearance of a variable in a term is an argument of its own. So two jets never share an
    argument, and adding their derivatives is a union of dictionaries.
    """

    value: Any
    gradient: dict[int, Any] = field(default_factory=dict)  # by argument
    hessian: dict[tuple[int, int], Any] = field(default_factory=dict)  # both triangles

    def __add__(self, other: _Jet) -> _Jet:
        return _Jet(
            self.value + other.value, self.gradient | other.gradient, self.hessian | other.hessian
        )

    def __mul__(self, other: _Jet) -> _Jet:
        # The derivatives of each factor, with the other held constant.
        left = self.chain(0, other.value, 0)
        right = other.chain(0, self.value, 0)
        mixed = {
            (i, j): own_slope * other_slope
            for i, own_slope in self.gradient.items()
            for j, other_slope in other.gradient.items()
        }
        mixed |= {(j, i): product for (i, j), product in mixed.items()}
        hessian = left.hessian | right.hessian | mixed
        return _Jet(self.value * other.value, left.gradient | right.gradient, hessian)

    def chain(self, value: Any, slope: Any, curvature: Any) -> _Jet:
        """The jet of f(u), where u is this one, given f(u), f'(u) and f''(u)."""
        gradient = {i: slope * entry for i, entry in self.gradient.items()}
        hessian = {pair: slope * entry for pair, entry in self.hessian.items()}
        is_linear = np.isscalar(curvature) and not curvature
        if not is_linear:
            for i, slope_i in self.gradient.items():
                for j, slope_j in self.gradient.items():
                    hessian[i, j] = hessian.get((i, j), 0) + curvature * slope_i * slope_j
        return _Jet(value, gradient, hessian)

    def power(self, exponent: Any) -> _Jet:
        u = self.value
        slope = exponent * u ** (exponent - 1)
        curvature = exponent * (exponent - 1) * u ** (exponent - 2)
        return self.chain(u**exponent, slope, curvature)


def _evaluate(shape: Any, arguments: Iterator[_Jet], numbers: Iterator[Floats]) -> _Jet:
    """The jet of a tree, whose leaves take the `arguments` and `numbers` from left to right."""
    if shape == "variable":
        return next(arguments)
    if shape == "number":
        return _Jet(next(numbers))
    operation, *operands = shape
    first, *rest = [_evaluate(operand, arguments, numbers) for operand in operands]
    if operation == "sum":
        return sum(rest, first)
    if operation in ("prod", "mon"):
        return first * rest[0]
    if operation == "div":
        return first * rest[0].power(-1.0)
    if operation == "pow":
        return first.power(rest[0].value)
    return first.chain(*FUNCTIONS[operation](first.value))


@dataclass(frozen=True, eq=False)
class Terms:
    """Terms of one shape. Each adds to a row; an argument is its offset plus a variable."""

    shape: Any  # nested tuples of operations, whose leaves are "variable" and "number"
    rows: Ints
    columns: Ints  # arguments × terms; -1 where an argument is only its offset
    offsets: Floats  # arguments × terms
    numbers: Floats  # numbers × terms

    def at(self, x: Floats, *, with_derivatives: bool = True) -> _Jet:
        values = self.offsets + self.variables_at(x)
        arguments = (
            _Jet(value, {k: 1.0} if with_derivatives else {}) for k, value in enumerate(values)
        )
        with np.errstate(all="ignore"):  # a solver steps back from a point that gives NaN
            return _evaluate(self.shape, arguments, iter(self.numbers))

    def variables_at(self, x: Floats) -> Floats:
        """Arguments × terms: the value of each one's variable. The column -1 reads as zero."""
        return np.append(x, 0)[self.columns]


@dataclass(frozen=True, eq=False)
class Smooth:
    """All of a program's smooth terms. It is false if there are none."""

    groups: Sequence[Terms] = ()

    def __bool__(self) -> bool:
        return any(len(terms.rows) for terms in self.groups)

    @property
    def rows(self) -> Ints:
        return np.concatenate([np.zeros(0, dtype=np.int64), *(t.rows for t in self.groups)])

    @property
    def columns(self) -> Ints:
        used = (terms.columns[terms.columns >= 0] for terms in self.groups)
        return np.concatenate([np.zeros(0, dtype=np.int64), *used])

    def activity(self, x: Floats, height: int) -> Floats:
        """What the terms add to each of a program's `height` rows."""
        total = np.zeros(height)
        for terms in self.groups:
            total += sum_by(terms.rows, terms.at(x, with_derivatives=False).value, height)
        return total

    def jacobian(self, x: Floats, height: int) -> sparse.coo_array:
        """Like `hessian`, it lists the same entries at every point, zeros included."""
        entries = [
            (terms.rows, terms.columns[k], slope)
            for terms in self.groups
            for k, slope in terms.at(x).gradient.items()
        ]
        return _matrix(entries, (height, len(x)))

    def hessian(self, x: Floats, weights: Floats) -> sparse.coo_array:
        """The Hessian of the weighted sum of the rows, as in a Lagrangian."""
        entries = [
            (terms.columns[i], terms.columns[j], curvature * weights[terms.rows])
            for terms in self.groups
            for (i, j), curvature in terms.at(x).hessian.items()
        ]
        return _matrix(entries, (len(x), len(x)))

    def centred(self, x: Floats) -> Smooth:
        """The same terms, as functions of the step from `x`."""
        return Smooth(
            [replace(terms, offsets=terms.offsets + terms.variables_at(x)) for terms in self.groups]
        )

    def renumbered(self, rows: Ints, columns: Ints) -> Smooth:
        """With rows and columns in new places. At -1 a row is dropped, and a variable is 0."""
        groups = []
        for terms in self.groups:
            kept: Mask = rows[terms.rows] >= 0
            moved = Terms(
                shape=terms.shape,
                rows=rows[terms.rows[kept]],
                columns=np.append(columns, -1)[terms.columns[:, kept]],
                offsets=terms.offsets[:, kept],
                numbers=terms.numbers[:, kept],
            )
            groups.append(moved)
        return Smooth(groups)


def _matrix(entries: list[tuple[Ints, Ints, Any]], shape: tuple[int, int]) -> sparse.coo_array:
    """From triplets of rows, columns and values. Entries at -1 belong to no variable."""
    if not entries:
        return sparse.coo_array(shape)
    parts = (np.broadcast_arrays(*entry) for entry in entries)
    rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    kept = (rows >= 0) & (columns >= 0)
    return sparse.coo_array((values[kept], (rows[kept], columns[kept])), shape)
