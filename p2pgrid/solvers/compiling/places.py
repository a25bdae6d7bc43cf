"""Where each named quantity sits: in a Pyomo model, and in the program compiled from it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from p2pgrid.arrays import Floats, Ints
from p2pgrid.solvers.compiling.compile import Compiled

# Some elements' positions, and for each period their columns or rows.
Place = tuple[Ints, Ints]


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

        def located(kind: str, index: dict[int, int]) -> dict[str, Place]:
            places = {}
            for name in [name for name, items in getattr(handles[0], kind).items() if items]:
                by_period = (getattr(period, kind)[name] for period in handles)
                pairs = [items if kind == "relaxed" else items.items() for items in by_period]
                positions = np.array([position for position, _ in pairs[0]])
                places[name] = positions, np.array([[index[id(i)] for _, i in p] for p in pairs])
            return places

        return cls(
            len(handles),
            located("variables", compiled.column),
            located("constraints", compiled.row),
            located("relaxed", compiled.row),
        )

    def moved(self, columns: Callable[[Ints], Ints], rows: Callable[[Ints], Ints]) -> Places:
        """With each array of columns, and of rows, passed through a function."""
        kinds = (self.variables, columns), (self.constraints, rows), (self.relaxed, rows)
        return Places(
            len(columns(np.zeros((self.periods, 0), dtype=np.int64))),
            *({name: (at, move(to)) for name, (at, to) in kind.items()} for kind, move in kinds),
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
        return np.zeros(0, dtype=np.int64), np.zeros((self.periods, 0), dtype=np.int64)

    def columns(self, *names: str) -> Ints:
        return np.hstack([self.variable(name)[1] for name in names]).ravel()

    def rows(self, *names: str) -> Ints:
        return np.hstack([self._nowhere[1], *(self.constraint(name)[1] for name in names)]).ravel()

    def values(self, name: str, x: Floats, size: int, default: Any = 0.0) -> Floats:
        """Periods × `size`, with `default` at the positions that have no such variable."""
        return _spread(self.variable(name), x, size, default)

    def duals(self, name: str, duals: Floats, size: int, default: Any = 0.0) -> Floats:
        return _spread(self.constraint(name), duals, size, default)


def _spread(place: Place, source: Floats, size: int, default: Any) -> Floats:
    positions, entries = place
    spread = np.full((len(entries), size), default, dtype=float)
    spread[:, positions] = source[entries]
    return spread
