"""A model while it is being written: what its parts are written from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from p2pgrid.case.market import Market
from p2pgrid.grid.losses import LossCurves
from p2pgrid.solvers.compiling.inputs import Inputs
from p2pgrid.solvers.compiling.places import Handles


@dataclass(frozen=True)
class Draft:
    """One period.

    Numbers that may change between clearings must come from `inputs`, and never from
    `market`, `curves` or `shares`, where their fields are declared `varying`.
    """

    block: Any  # holds `agent`, `operator` and `coupling`
    market: Market
    curves: LossCurves
    shares: Any  # the matrix A, in the shape that the form asked for
    inputs: Inputs
    handles: Handles = field(default_factory=Handles)
    # The blocks of the agents and of the operators, by position.
    agents: list[Any] = field(default_factory=list)
    operators: list[Any] = field(default_factory=list)
    # For each agent, what it puts into the grid, under the keys of its operator's `injection`.
    injections: list[dict[Any, list[Any]]] = field(default_factory=list)


@dataclass(frozen=True)
class HorizonDraft:
    """A horizon's intertemporal constraints.

    Of what differs between horizons, only `hours` and `day` may be used as plain numbers. All else
    must come from `inputs`.
    """

    block: Any
    market: Market
    hours: list[float]
    day: list[int]  # each period's, counted from the first
    inputs: Inputs
    handles: list[Handles]  # for each period. Positions count the market's assets
    # A variable of the periods' own models, by its handle's name, its period and its position.
    variable: Callable[[str, int, int], Any]

    @property
    def periods(self) -> range:
        return range(len(self.hours))
