"""One operator's network, as read-only arrays.

Impedances are per unit on 1 MVA, so `resistance * p_mw**2` is a loss in MW.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from p2pgrid.arrays import Floats, Frozen, Ints, Mask, components
from p2pgrid.fingerprint import varying


@dataclass(frozen=True, eq=False)
class Buses(Frozen):
    number: Ints  # the user's own
    min_vm: Floats = field(metadata=varying())
    max_vm: Floats = field(metadata=varying())
    susceptance: Floats  # Mvar that shunts and line charging inject at 1 pu
    voltage_kv: Floats
    coordinates: Floats  # buses × 2; NaN where the source has none
    listed: Mask  # False for points that only the model needs, such as a star point

    def __len__(self) -> int:
        return len(self.number)

    @cached_property
    def position(self) -> dict[int, int]:
        listed = np.flatnonzero(self.listed)
        return dict(zip(self.number[listed].tolist(), listed.tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class Lines(Frozen):
    """Everything that joins two buses: lines, transformers, closed switches and HVDC links."""

    name: tuple[str, ...]
    kind: tuple[str, ...]  # the pandapower table
    element: Ints  # the index in that table
    start: Ints  # bus positions
    end: Ints
    resistance: Floats
    reactance: Floats
    tap: Floats
    shift: Floats  # radians
    rating: Floats = field(metadata=varying(np.isfinite))  # MVA; infinite where unlimited
    fixed_loss: Floats  # HVDC only, MW
    loss_share: Floats  # HVDC only, MW per MW carried

    def __len__(self) -> int:
        return len(self.name)

    @cached_property
    def is_hvdc(self) -> Mask:
        return np.array([kind == "dcline" for kind in self.kind], dtype=bool)

    @cached_property
    def listed(self) -> Mask:
        """False for closed switches, whose flows depend on how a busbar happens to be drawn."""
        return np.array([kind != "switch" for kind in self.kind], dtype=bool)

    @classmethod
    def of(
        cls, kind: str, element: ArrayLike, start: ArrayLike, end: ArrayLike, **given: Any
    ) -> Lines:
        """Lines of one kind; ideal and unlimited in all that is not `given`."""
        element = np.asarray(element, dtype=np.int64)
        names = given.pop("name", [f"{kind}_{index}" for index in element])
        ideal = dict.fromkeys(("resistance", "reactance", "shift", "fixed_loss", "loss_share"), 0.0)
        numbers = ideal | {"tap": 1.0, "rating": np.inf} | given
        return cls(
            name=tuple(names),
            kind=(kind,) * len(element),
            element=element,
            start=np.asarray(start, dtype=np.int64),
            end=np.asarray(end, dtype=np.int64),
            **{key: np.full(len(element), value, dtype=float) for key, value in numbers.items()},
        )

    def moved(self, position: Ints) -> Lines:
        """The same lines, after the buses have moved to new positions."""
        return replace(self, start=position[self.start], end=position[self.end])


@dataclass(frozen=True, eq=False)
class Grid(Frozen):
    buses: Buses
    lines: Lines
    sources: Ints  # buses that hold their voltage, as an `ext_grid` does; the root comes first
    source_vm: Floats

    @property
    def root(self) -> int:
        return int(self.sources[0])

    @cached_property
    def island(self) -> Ints:
        return components(self.lines.start, self.lines.end, len(self.buses))

    @cached_property
    def area(self) -> Ints:
        """Each bus's synchronous area: only HVDC joins one area to another."""
        ac = ~self.lines.is_hvdc
        return components(self.lines.start[ac], self.lines.end[ac], len(self.buses))

    def references(self, part: Ints) -> Ints:
        """One bus for each part (island or area): its first source, else its lowest number."""
        ranked = np.concatenate([self.sources, np.argsort(self.buses.number, kind="stable")])
        return ranked[np.unique(part[ranked], return_index=True)[1]]

    @cached_property
    def is_radial(self) -> bool:
        """Whether AC lines alone form a tree on each island, counting parallel ones as one."""
        corridors = np.unique(np.sort([self.lines.start, self.lines.end], axis=0), axis=1)
        tree_size = len(self.buses) - self.island.max() - 1
        return bool(not self.lines.is_hvdc.any() and corridors.shape[1] == tree_size)

    def describe_line(self, line: int) -> str:
        ends = self.buses.number[[self.lines.start[line], self.lines.end[line]]]
        return f"'{self.lines.name[line]}' ({ends[0]}-{ends[1]})"
