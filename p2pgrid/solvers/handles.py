"""Where each quantity and each price sits in a built model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any


class Handles:
    """For each named quantity, its variable or constraint at each position that has one.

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
