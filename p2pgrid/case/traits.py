"""What a case must know of the pieces that it names. Their algebra comes in later folders."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.case.clock import Clock
from p2pgrid.case.grid import Grid
from p2pgrid.case.profiles import Profiles
from p2pgrid.case.schema import ASSETS, Schema
from p2pgrid.errors import Faults

if TYPE_CHECKING:
    from p2pgrid.case.timeline import Timeline


class GridTraits:
    """The first half of a grid model; `grid.models.base.GridModel` has the rest."""

    # Whether it has voltages and reactive power.
    has_voltages = False
    # Its variable for a voltage is that voltage to this power, and never below `least_vm`.
    voltage_power = 1
    least_vm = 0.0
    # Whether a line's losses follow from its current, in place of the case's loss curve.
    has_currents = False
    # Whether it is AC power flow itself, on any grid. Then sources keep to their own limits,
    # reactive power crosses boundaries, a resistance may be negative, and optima are local.
    is_full_ac = False

    def faults(self, grid: Grid, *, is_on_loop: bool, limits_angles: bool) -> Iterator[str]:
        """Why this model cannot describe a grid, each with its remedy."""
        yield from ()

    def widest_angles(self, grid: Grid) -> Floats:
        """The largest angle, less its shift, that each line can have within its rating."""
        return np.full(len(grid.lines), np.inf)


class WrittenOut(NamedTuple):
    table: pd.DataFrame
    profiles: Profiles  # with any series that the new rows name
    notes: tuple[str, ...] = ()


class AssetTraits:
    """The first half of an asset type; `market.assets.base.AssetType` has the rest.

    An instance stands for all of one case's assets of the type.
    """

    # The type's own table in a case. Without one, it reads columns of the table of assets.
    schema: ClassVar[Schema | None] = None
    # Further tables that are friendlier ways to write its rows.
    shorthands: ClassVar[tuple[Schema, ...]] = ()
    # Whether a horizon depends on how the one before it ended.
    has_memory: ClassVar[bool] = False
    # Whether what it gives out is energy that it took in before, and so no generation.
    stores_energy: ClassVar[bool] = False

    def __init__(self, assets: Ints, rows: pd.DataFrame, profiles: Profiles) -> None:
        self.assets = assets  # positions among the market's assets

    @classmethod
    def without_assets(cls, profiles: Profiles) -> Self:
        return cls(np.zeros(0, dtype=np.int64), (cls.schema or ASSETS).frame([], []), profiles)

    @classmethod
    def written_out(cls, tables: Mapping[str, pd.DataFrame], clock: Clock) -> WrittenOut:
        """For a type with a table of its own: that table, with the rows of its `shorthands`."""
        assert cls.schema is not None
        return WrittenOut(tables.get(cls.schema.name, cls.schema.frame([], [])), clock.profiles)

    @classmethod
    def selected(cls, table: pd.DataFrame) -> Mask:
        """The rows that are of this type."""
        return np.ones(len(table), dtype=bool)

    @classmethod
    def power_range(cls, table: pd.DataFrame, profiles: Profiles) -> tuple[pd.Series, pd.Series]:
        """For a type with a table of its own: each row's p_min_mw and p_max_mw."""
        return table.p_min_mw, table.p_max_mw

    @classmethod
    def check_table(cls, table: pd.DataFrame, faults: Faults) -> None:
        """Report rows that make no sense."""

    def faults(self, timeline: Timeline) -> Iterator[str]:
        """What else cannot work, given the case's periods and horizons."""
        yield from ()
