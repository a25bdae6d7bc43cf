"""Array types, and a base for records whose arrays must not change."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Record = TypeVar("Record", bound=Any)


class Frozen:
    """Makes a frozen dataclass's arrays read-only, so that it can be shared and never copied."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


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
    """Add up `values` for each of `size` groups."""
    return np.bincount(group, weights=values, minlength=size).astype(np.float64)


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
