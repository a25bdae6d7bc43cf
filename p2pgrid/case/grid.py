"""One operator's network, as read-only arrays.

Impedances are per unit on 1 MVA, so `resistance * p_mw**2` is a loss in MW.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from p2pgrid.arrays import Floats, Frozen, Ints, Mask, components, sum_by
from p2pgrid.fingerprint import varying


@dataclass(frozen=True, eq=False)
class Buses(Frozen):
    number: Ints  # the user's own
    min_vm: Floats = field(metadata=varying())
    max_vm: Floats = field(metadata=varying())
    susceptance: Floats  # Mvar that shunts and line charging inject at 1 pu
    # What branches that are open at their far end draw at 1 pu, in MW, and the Mvar that they
    # inject beyond those in `susceptance`. Both count only with no-load losses.
    stub_conductance: Floats
    stub_susceptance: Floats
    load_conductance: Floats  # MW that shunts and wards draw at 1 pu, which they buy as agents
    voltage_kv: Floats
    coordinates: Floats  # buses × 2; NaN where the source has none
    # For a source under full AC: whether its voltage may move within its band, and the Mvar that
    # it supplies by itself. Where no ext_grid stands, it may move, and supplies none.
    is_controllable: Mask
    source_q_min: Floats
    source_q_max: Floats
    tariff_zone: Ints  # equal for the buses that the source puts in one zone
    listed: Mask  # False for points that only the model needs, such as a star point

    def __len__(self) -> int:
        return len(self.number)

    @cached_property
    def position(self) -> dict[int, int]:
        listed = np.flatnonzero(self.listed)
        return dict(zip(self.number[listed].tolist(), listed.tolist(), strict=True))

    def as_copies(self, is_copy: Mask) -> Buses:
        """Some of these stand for another grid's buses, whose shunts stay there."""
        shunts = ("susceptance", "stub_conductance", "stub_susceptance", "load_conductance")
        return replace(self, **{key: getattr(self, key) * ~is_copy for key in shunts})


@dataclass(frozen=True, eq=False)
class Lines(Frozen):
    """Everything that joins two buses: lines, transformers, closed switches and HVDC links."""

    name: tuple[str, ...]
    kind: tuple[str, ...]  # the pandapower table
    element: Ints  # the index in that table
    start: Ints  # bus positions
    end: Ints
    resistance: Floats  # may be negative, as in an equivalent of a larger network
    reactance: Floats
    tap: Floats
    shift: Floats  # radians
    rating: Floats = field(metadata=varying(np.isfinite))  # MVA; infinite where unlimited
    # The MW that iron or leakage draws at each end, at 1 pu of that end's bus.
    start_conductance: Floats
    end_conductance: Floats
    fixed_loss: Floats  # HVDC only, MW
    loss_share: Floats  # HVDC only, MW per MW sent
    # HVDC only: the range of the MW sent, within the rating. Negative is from `end` to `start`.
    min_flow: Floats = field(metadata=varying(np.sign))
    max_flow: Floats = field(metadata=varying(np.sign))
    # MATPOWER's branches only. The charging is in Mvar at 1 pu, half at each end, and the buses'
    # susceptance includes it. The angles are the limits on θ[start] − θ[end], in radians.
    charging: Floats
    min_angle: Floats
    max_angle: Floats
    # Only for pandapower's loading of its lines and two-winding transformers. At each end and 1 pu:
    # the Mvar that the branch itself gives, and the MVA of its rated current, or else infinity.
    start_susceptance: Floats = field(metadata=varying())
    end_susceptance: Floats = field(metadata=varying())
    start_nameplate: Floats = field(metadata=varying())
    end_nameplate: Floats = field(metadata=varying())

    def __len__(self) -> int:
        return len(self.name)

    @cached_property
    def is_hvdc(self) -> Mask:
        return np.array([kind == "dcline" for kind in self.kind], dtype=bool)

    @cached_property
    def is_ideal(self) -> Mask:
        """Whether a line's two ends are electrically one point, as a closed switch's are."""
        has_impedance = (self.resistance != 0) | (self.reactance != 0)
        return ~self.is_hvdc & ~has_impedance & (self.tap == 1) & (self.shift == 0)

    @cached_property
    def is_rated_by_power(self) -> Mask:
        """MATPOWER's ratings limit the apparent power. pandapower's limit the current."""
        return np.array([kind == "branch" for kind in self.kind], dtype=bool)

    @property
    def loss_resistance(self) -> Floats:
        """A negative resistance counts as zero for losses, which would not be convex with it."""
        return np.maximum(self.resistance, 0)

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
        ideal |= dict.fromkeys(("start_conductance", "end_conductance"), 0.0)
        ideal |= dict.fromkeys(("start_susceptance", "end_susceptance"), 0.0)
        unlimited = dict.fromkeys(("rating", "max_flow", "max_angle"), np.inf)
        unlimited |= dict.fromkeys(("start_nameplate", "end_nameplate"), np.inf)
        unlimited |= dict.fromkeys(("min_flow", "min_angle"), -np.inf)
        numbers = ideal | {"tap": 1.0, "charging": 0.0} | unlimited | given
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

    @cached_property
    def no_load_conductance(self) -> Floats:
        """By bus, the MW that branches lose there at 1 pu without carrying anything."""
        lines = self.lines
        count = len(self.buses)
        at_starts = sum_by(lines.start, lines.start_conductance, count)
        at_ends = sum_by(lines.end, lines.end_conductance, count)
        return self.buses.stub_conductance + at_starts + at_ends

    def references(self, part: Ints) -> Ints:
        """One bus for each part (island or area): its first source, else its lowest number."""
        ranked = np.concatenate([self.sources, np.argsort(self.buses.number, kind="stable")])
        return ranked[np.unique(part[ranked], return_index=True)[1]]

    @cached_property
    def busbar(self) -> Ints:
        """Each bus's busbar: buses that closed switches join have the same."""
        ideal = self.lines.is_ideal
        return components(self.lines.start[ideal], self.lines.end[ideal], len(self.buses))

    @cached_property
    def is_radial(self) -> bool:
        """Whether AC lines join each island's busbars in a tree, counting parallel ones as one."""
        ends = np.sort(self.busbar[[self.lines.start, self.lines.end]], axis=0)
        corridors = np.unique(ends[:, ends[0] != ends[1]], axis=1)
        tree_size = self.busbar.max() - self.island.max()
        return bool(not self.lines.is_hvdc.any() and corridors.shape[1] == tree_size)

    def describe_line(self, line: int) -> str:
        ends = self.buses.number[[self.lines.start[line], self.lines.end[line]]]
        return f"'{self.lines.name[line]}' ({ends[0]}-{ends[1]})"
