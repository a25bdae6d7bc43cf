"""The pieces that settings choose by name: grid models, asset types, policies, charges and solvers.

Each piece is one module that declares all that others need of it. This table is the only place
that knows their names. As with Python's entry points, a bundled piece is imported on first use.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pkgutil import resolve_name
from typing import Any

from p2pgrid.errors import InputError, suggest


class Registry(Mapping[str, Any]):
    """The pieces of one kind, by name."""

    def __init__(self, kind: str, package: str, **bundled: str) -> None:
        self.kind = kind
        self._pieces: dict[str, Any] = {
            name: f"p2pgrid.{package}.{place}" for name, place in bundled.items()
        }

    def add(self, name: str, piece: Any) -> None:
        """Offer a piece under a name, in place of any that had it."""
        self._pieces[name] = piece

    def remove(self, name: str) -> None:
        del self._pieces[name]

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise InputError(f"there is no {self.kind} {name!r}. {suggest(name, self)}")
        piece = self._pieces[name]
        return resolve_name(piece) if isinstance(piece, str) else piece

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._pieces

    def __iter__(self) -> Iterator[str]:
        return iter(self._pieces)

    def __len__(self) -> int:
        return len(self._pieces)


GRID_MODELS = Registry(
    "grid model",
    "grid.models",
    ptdf="ptdf:MODEL",
    linear_ac="linear_ac:MODEL",
    branch_flow="branch_flow:MODEL",
    ac="ac:MODEL",
)
ASSET_TYPES = Registry(
    "asset type",
    "market.assets",
    storage="storage:Storage",
    ramps="ramps:Ramps",
    budgets="budgets:Budgets",
)
POLICIES = Registry(
    "loss policy",
    "market.allocation",
    socialized="policies:SOCIALIZED",
    individual="policies:INDIVIDUAL",
    capacity="policies:CAPACITY",
    volume="policies:VOLUME",
)
CHARGE_RULES = Registry(
    "charge",
    "market",
    flat="charge_rules:FLAT",
    distance="charge_rules:DISTANCE",
    zonal="charge_rules:ZONAL",
)
SOLVERS = Registry(
    "solver",
    "solvers.adapters",
    clarabel="clarabel:SOLVER",
    highs="highs:SOLVER",
    ipopt="ipopt:SOLVER",
)
