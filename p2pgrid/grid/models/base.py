"""What a grid model declares: its traits, its constraints, and the laws that results must obey."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.case.grid import Lines
from p2pgrid.case.traits import GridTraits
from p2pgrid.grid.network import Network


class LineState(NamedTuple):
    """Arrays of periods × lines. Flows are those at a line's middle, and voltages are in pu."""

    active: Floats
    reactive: Floats
    start_vm: Floats
    end_vm: Floats


class GridModel(GridTraits, ABC):
    """`add` states the model in Pyomo. The other methods state its laws again, on plain arrays,
    so that `verify` has a route to them that does not pass through the model or a solver.
    """

    @abstractmethod
    def add(self, block: Any, network: Network) -> None:
        """Add `block.flow` for every line, the law that it follows, and its limits."""

    def angle_drops(self, lines: Lines, state: LineState) -> Floats:
        """The angle across each AC line, in radians."""
        return np.zeros(state.active.shape)

    def voltage_errors(self, lines: Lines, state: LineState) -> Floats:
        """How far the voltage across each AC line is from what its flow causes, in pu."""
        return np.zeros(state.active.shape)

    def shunt_supply(self, susceptance: Floats, vm: Floats) -> Floats:
        """The Mvar that each bus gets from its shunts and its lines' charging."""
        return np.zeros(vm.shape)

    def squared_voltages(self, vm: Floats) -> Floats:
        """What stands for v² in a conductance's g·v². `add` gives the network the same."""
        return np.ones(vm.shape)

    def squared_currents(self, lines: Lines, state: LineState) -> Floats:
        """Only for a model that `has_currents`. A line loses r·I² MW and x·I² Mvar."""
        raise NotImplementedError
