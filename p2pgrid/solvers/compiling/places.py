"""Where each named quantity sits: in a Pyomo model, and in the program compiled from it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, Ints
from p2pgrid.solvers.compiling.compile import Compiled


class Place(NamedTuple):
    """Where one named quantity sits in a program."""

    positions: Ints  # of the elements that have the quantity, such as the lines with a rating
    indices: Ints  # periods × those elements: their columns, or their rows


class Handles:
    """For each named quantity of one period, its variable or constraint at each position.

    Positions count the market's assets, agents, trades, buses, lines or boundaries.
    """

    def __init__(self) -> None:
        self.variables: dict[str, dict[int, Any]] = defaultdict(dict)
        self.constraints: dict[str, dict[int, Any]] = defaultdict(dict)
        # Inequalities that stand for an equation: of those at one position, one should bind.
        self.relaxed: dict[str, list[tuple[int, Any]]] = defaultdict(list)

    def add_variables(self, name: str, positions: Iterable[int], component: Any) -> None:
        self.variables[name].update(zip(positions, component.values(), strict=True))

    def add_constraints(self, name: str, positions: Iterable[int], component: Any) -> None:
        self.constraints[name].update(zip(positions, component.values(), strict=True))

    def add_relaxed(self, name: str, positions: Iterable[int], component: Any) -> None:
        self.relaxed[name] += zip(positions, component.values(), strict=True)


@dataclass(frozen=True)
class Places:
    """The same for a program of one or more periods, which all have the same quantities."""

    periods: int
    variables: dict[str, Place]
    constraints: dict[str, Place]
    relaxed: dict[str, Place]

    @classmethod
    def of(cls, handles: Sequence[Handles], compiled: Compiled) -> Places:
        """From each period's handles."""
        variables = [{name: at.items() for name, at in h.variables.items()} for h in handles]
        constraints = [{name: at.items() for name, at in h.constraints.items()} for h in handles]
        return cls(
            len(handles),
            _located(variables, compiled.column),
            _located(constraints, compiled.row),
            _located([period.relaxed for period in handles], compiled.row),
        )

    def moved(self, columns: Callable[[Ints], Ints], rows: Callable[[Ints], Ints]) -> Places:
        """With each array of columns, and of rows, passed through a function."""
        # The functions may change the number of periods, as when one period is repeated.
        periods = len(columns(self._nowhere.indices))
        return Places(
            periods,
            _moved(self.variables, columns),
            _moved(self.constraints, rows),
            _moved(self.relaxed, rows),
        )

    def __or__(self, other: Places) -> Places:
        return Places(
            self.periods,
            self.variables | other.variables,
            self.constraints | other.constraints,
            self.relaxed | other.relaxed,
        )

    def variable(self, name: str) -> Place:
        return self.variables.get(name) or self._nowhere

    def constraint(self, name: str) -> Place:
        return self.constraints.get(name) or self._nowhere

    @property
    def _nowhere(self) -> Place:
        """The place of a quantity that the model does not have."""
        return Place(np.zeros(0, dtype=np.int64), np.zeros((self.periods, 0), dtype=np.int64))

    def columns(self, *names: str) -> Ints:
        """All columns of these variables, period by period."""
        return np.hstack([self.variable(name).indices for name in names]).ravel()

    def rows(self, *names: str) -> Ints:
        """All rows of these constraints, period by period."""
        by_name = [self.constraint(name).indices for name in names]
        return np.hstack([self._nowhere.indices, *by_name]).ravel()

    def values(self, name: str, x: Floats, size: int, default: Any = 0.0) -> Floats:
        """Periods × `size`, with `default` at the positions that have no such variable."""
        return _spread(self.variable(name), x, size, default)

    def duals(self, name: str, duals: Floats, size: int, default: Any = 0.0) -> Floats:
        """As `values`, for the multipliers of a constraint."""
        return _spread(self.constraint(name), duals, size, default)


def _located(
    by_period: Sequence[Mapping[str, Collection[tuple[int, Any]]]], index: dict[int, int]
) -> dict[str, Place]:
    """Each period lists, by name, pairs of a position and a Pyomo object. `index` goes by id."""
    places = {}
    for name, first_pairs in by_period[0].items():
        if first_pairs:
            positions = [position for position, _ in first_pairs]
            indices = [[index[id(item)] for _, item in period[name]] for period in by_period]
            places[name] = Place(np.array(positions), np.array(indices))
    return places


def _moved(places: dict[str, Place], move: Callable[[Ints], Ints]) -> dict[str, Place]:
    return {name: Place(positions, move(indices)) for name, (positions, indices) in places.items()}


def _spread(place: Place, source: Floats, size: int, default: Any) -> Floats:
    spread = np.full((len(place.indices), size), default, dtype=float)
    spread[:, place.positions] = source[place.indices]
    return spread
