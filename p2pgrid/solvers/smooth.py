"""Smooth terms that are not convex, with their exact first and second derivatives.

All terms of one shape, such as one for each line, are worked out together on arrays.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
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
OPERATIONS = ("sum", "prod", "mon", "div", "pow", *FUNCTIONS)


@dataclass(frozen=True)
class _Jet:
    """A value with its derivatives by argument, and by pair of arguments in either order."""

    value: Any
    first: dict[int, Any] = field(default_factory=dict)
    second: dict[tuple[int, int], Any] = field(default_factory=dict)

    def __add__(self, other: _Jet) -> _Jet:
        # Each appearance of a variable is an argument of its own, so no two jets share one.
        return _Jet(self.value + other.value, self.first | other.first, self.second | other.second)

    def __mul__(self, other: _Jet) -> _Jet:
        left = self.through(0, other.value, 0)
        right = other.through(0, self.value, 0)
        crossed = {(i, j): a * b for i, a in self.first.items() for j, b in other.first.items()}
        crossed |= {(j, i): product for (i, j), product in crossed.items()}
        second = left.second | right.second | crossed
        return _Jet(self.value * other.value, left.first | right.first, second)

    def through(self, value: Any, slope: Any, curvature: Any) -> _Jet:
        """The chain rule, given a function's value and derivatives at this jet's value."""
        second = {pair: slope * entry for pair, entry in self.second.items()}
        if not np.isscalar(curvature) or curvature:
            for i, a in self.first.items():
                for j, b in self.first.items():
                    second[i, j] = second.get((i, j), 0) + curvature * a * b
        return _Jet(value, {i: slope * entry for i, entry in self.first.items()}, second)

    def power(self, exponent: Any) -> _Jet:
        u = self.value
        slope = exponent * u ** (exponent - 1)
        return self.through(u**exponent, slope, exponent * (exponent - 1) * u ** (exponent - 2))


def _worked_out(shape: Any, arguments: Iterator[_Jet], numbers: Iterator[Floats]) -> _Jet:
    if shape == "variable":
        return next(arguments)
    if shape == "number":
        return _Jet(next(numbers))
    operation = shape[0]
    (head, *rest) = [_worked_out(s, arguments, numbers) for s in shape[1:]]
    if operation == "sum":
        return sum(rest, head)
    if operation in ("prod", "mon"):
        return head * rest[0]
    if operation == "div":
        return head * rest[0].power(-1.0)
    if operation == "pow":
        return head.power(rest[0].value)
    return head.through(*FUNCTIONS[operation](head.value))


@dataclass(frozen=True, eq=False)
class Terms:
    """Terms of one shape. Each adds to a row; an argument is its offset plus a variable."""

    shape: Any  # nested tuples of operations, whose leaves are "variable" and "number"
    rows: Ints
    columns: Ints  # arguments × terms; -1 where the offset is all
    offsets: Floats
    numbers: Floats  # numbers × terms

    def at(self, x: Floats, *, with_derivatives: bool = True) -> _Jet:
        values = self.offsets + np.append(x, 0)[self.columns]
        seeds = ({k: 1.0} if with_derivatives else {} for k in count())
        with np.errstate(all="ignore"):  # a solver steps back from a point that gives NaN
            return _worked_out(self.shape, map(_Jet, values, seeds), iter(self.numbers))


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
        total = np.zeros(height)
        for terms in self.groups:
            total += sum_by(terms.rows, terms.at(x, with_derivatives=False).value, height)
        return total

    def jacobian(self, x: Floats, height: int) -> sparse.coo_array:
        """Like `hessian`, it lists the same entries at every point, zeros included."""
        entries = [
            (terms.rows, terms.columns[k], slope)
            for terms in self.groups
            for k, slope in terms.at(x).first.items()
        ]
        return _matrix(entries, (height, len(x)))

    def hessian(self, x: Floats, weights: Floats) -> sparse.coo_array:
        """Of the rows' sum with these weights."""
        entries = [
            (terms.columns[i], terms.columns[j], curvature * weights[terms.rows])
            for terms in self.groups
            for (i, j), curvature in terms.at(x).second.items()
        ]
        return _matrix(entries, (len(x), len(x)))

    def centred(self, x: Floats) -> Smooth:
        """The same terms in the step from `x`."""
        shifts = (np.append(x, 0)[terms.columns] for terms in self.groups)
        return Smooth(
            [replace(t, offsets=t.offsets + s) for t, s in zip(self.groups, shifts, strict=True)]
        )

    def renumbered(self, rows: Ints, columns: Ints) -> Smooth:
        """With rows and columns in new places. At -1 a row is dropped, and a variable is 0."""
        groups = []
        for terms in self.groups:
            kept: Mask = rows[terms.rows] >= 0
            moved = rows[terms.rows[kept]], np.append(columns, -1)[terms.columns[:, kept]]
            groups.append(
                Terms(terms.shape, *moved, terms.offsets[:, kept], terms.numbers[:, kept])
            )
        return Smooth(groups)


def _matrix(entries: list[tuple[Ints, Ints, Any]], shape: tuple[int, int]) -> sparse.coo_array:
    if not entries:
        return sparse.coo_array(shape)
    parts = (np.broadcast_arrays(*entry) for entry in entries)
    rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    kept = (rows >= 0) & (columns >= 0)
    return sparse.coo_array((values[kept], (rows[kept], columns[kept])), shape)
