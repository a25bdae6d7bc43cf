"""What the driver asks of a way to clear a market."""

from __future__ import annotations

from typing import Protocol

from p2pgrid.case.timeline import Horizon
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.results.part import Log


class Mechanism(Protocol):
    @property
    def options(self) -> object:
        """All that its results depend on besides the case, by which a checkpoint is recognised."""

    @property
    def volume_tolerance(self) -> float:
        """The share of all losses that may still move when the policy `volume` has settled."""

    def find(self, horizon: Horizon, allocations: Allocations) -> tuple[Equilibrium, Log]:
        """The horizon's equilibrium. It is asked again if the matrix A changes."""
