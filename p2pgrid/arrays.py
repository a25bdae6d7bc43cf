"""Array types, and a base for records whose arrays must not change."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import wraps
from typing import Any, Self, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Record = TypeVar("Record", bound=Any)
Key = TypeVar("Key")
Value = TypeVar("Value")


class Frozen:
    """Makes a frozen dataclass's arrays read-only, so that it can be shared and never copied."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def once_per(function: Callable[[Key], Value]) -> Callable[[Key], Value]:
    """Keep a function's value for as long as its frozen argument lives."""
    known: WeakKeyDictionary[Key, Value] = WeakKeyDictionary()

    @wraps(function)
    def remembered(key: Key) -> Value:
        if key not in known:
            known[key] = function(key)
        return known[key]

    return remembered


def take(record: Record, rows: Ints) -> Record:
    """Some rows of a dataclass whose fields are parallel arrays and tuples."""
    columns = (getattr(record, item.name) for item in fields(record))
    return type(record)(
        *(tuple(c[row] for row in rows) if isinstance(c, tuple) else c[rows] for c in columns)
    )


def stack(records: Sequence[Record]) -> Record:
    """The rows of several such dataclasses, one after another."""
    columns = ([getattr(r, item.name) for r in records] for item in fields(records[0]))
    return type(records[0])(
        *(
            tuple(cell for part in c for cell in part)
            if isinstance(c[0], tuple)
            else np.concatenate(c)
            for c in columns
        )
    )


def sum_by(group: Ints, values: Floats | Mask, size: int) -> Floats:
    """Add up `values` for each of `size` groups; period by period, if it has a row for each."""
    if values.ndim == 1:
        return np.bincount(group, weights=values, minlength=size).astype(np.float64, copy=False)
    periods = len(values)
    if periods > 1:
        group = (np.arange(periods)[:, None] * size + group).ravel()
    return sum_by(group, values.ravel(), periods * size).reshape(periods, size)


def ratio(above: Floats, below: np.ndarray, where: Mask, default: Any = np.nan) -> Floats:
    """The quotient, or `default` wherever `where` is false."""
    shape = np.broadcast_shapes(np.shape(above), np.shape(below))
    return np.divide(above, below, out=np.full(shape, default, dtype=float), where=where)


def positions_by(group: Ints, size: int) -> list[list[int]]:
    """For each of `size` groups, the positions that belong to it."""
    positions: list[list[int]] = [[] for _ in range(size)]
    for position, index in enumerate(group.tolist()):
        positions[index].append(position)
    return positions


def components(first: Ints, second: Ints, size: int) -> Ints:
    """Label each of `size` nodes with its connected component, given the edges' two ends."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    edges = coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return connected_components(edges, directed=False)[1].astype(np.int64)
