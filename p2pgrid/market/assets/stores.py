"""The numbers of stores over time, and how much energy those let a store hold.

energy' = (1 − standing loss)^h · energy + h·(η_c·charge − discharge/η_d − drain)
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Mask
from p2pgrid.case.profiles import Profiles
from p2pgrid.case.schema import Column, Schema, name_column
from p2pgrid.case.series import Series

STORAGE = Schema(
    "storage",
    (
        name_column("asset"),
        name_column("agent"),
        Column("energy_mwh", required=True),
        Column("power_mw", required=True, may_vary=True),
        Column("charge_efficiency", default=1.0, may_vary=True),
        Column("discharge_efficiency", default=1.0),
        Column("initial_mwh", default=0.0),
        Column("max_discharge_mw", may_vary=True),
        Column("min_mwh", default=0.0, may_vary=True),
        Column("drain_mw", default=0.0, may_vary=True),
        Column("standing_loss_per_h", default=0.0, may_vary=True),
        Column("wear_per_mwh", default=0.0, may_vary=True),
    ),
)
# A column that only a vehicle's row has: the least with which it ends a horizon.
END = "end_mwh"
# No heat pump does better, so a larger efficiency was meant in per cent.
BEST_HEAT_PUMP = 15
# A shortfall is rounding up to this share of the store's size, plus so many MWh.
ROUNDING = 1e-9
ROUNDING_MWH = 1e-15


def discharge_limits(table: pd.DataFrame) -> pd.Series:
    """Where max_discharge_mw is empty, power_mw holds both ways."""
    return table.max_discharge_mw.astype(object).where(
        table.max_discharge_mw.notna(), table.power_mw
    )


@dataclass(frozen=True)
class Balance:
    """The terms of some periods' energy balances, each as periods × stores."""

    kept: Floats  # the share of the energy that outlasts the period
    gained: Floats  # MWh for each MW of charge
    spent: Floats  # MWh for each MW of discharge
    drained: Floats  # MWh
    most_charge: Floats
    most_discharge: Floats
    least_energy: Floats

    @property
    def most_rise(self) -> Floats:
        return self.gained * self.most_charge - self.drained


class Shortfall(NamedTuple):
    period: int
    store: int
    mwh: float


class Stores:
    """The table of stores as arrays. Columns that may vary are `series`, with their extremes."""

    def __init__(self, rows: pd.DataFrame, profiles: Profiles) -> None:
        self.origins = list(rows.index)
        self.names = list(rows.asset)
        self.hours = profiles.hours
        self.size = rows.energy_mwh.to_numpy(float)
        self.initial = rows.initial_mwh.to_numpy(float)
        self.discharge_efficiency = rows.discharge_efficiency.to_numpy(float)
        self.is_vehicle = rows[END].notna().to_numpy() if END in rows else np.zeros(len(rows), bool)
        # For any store but a vehicle, the initial energy stands in for the column END.
        ends = rows.initial_mwh.astype(object).mask(self.is_vehicle, rows.get(END))
        cells = rows.assign(max_discharge_mw=discharge_limits(rows), **{END: ends})
        names = [END, *(column.name for column in STORAGE.columns if column.may_vary)]
        self.series = {name: Series(cells[name], profiles) for name in names}
        self.lowest = {name: each.reduced(pick=np.minimum) for name, each in self.series.items()}
        self.highest = {name: each.reduced(pick=np.maximum) for name, each in self.series.items()}

    @property
    def can_discharge(self) -> Mask:
        return self.highest["max_discharge_mw"] > 0

    def varies(self, *columns: str) -> Mask:
        return np.any([self.lowest[name] != self.highest[name] for name in columns], axis=0)

    @cached_property
    def has_needs(self) -> Mask:
        """For each store, whether it may have to charge. A plain battery can always stand idle."""
        needs = "min_mwh", "drain_mw", "standing_loss_per_h"
        return np.any([self.highest[name] > 0 for name in needs], axis=0)

    def balance(self, span: slice) -> Balance:
        hours = self.hours[span, None]
        over = {name: series.over(span) for name, series in self.series.items()}
        return Balance(
            kept=(1 - over["standing_loss_per_h"]) ** hours,
            gained=hours * over["charge_efficiency"],
            spent=hours / self.discharge_efficiency,
            drained=hours * over["drain_mw"],
            most_charge=over["power_mw"],
            most_discharge=over["max_discharge_mw"],
            least_energy=over["min_mwh"],
        )

    def fullest(self, balance: Balance, first: Floats) -> Floats:
        """The energy at each period's end, if every store charges all that it can."""
        energy = np.empty(balance.kept.shape)
        rise = balance.most_rise
        level = first
        for period, kept in enumerate(balance.kept):
            level = np.minimum(kept * level + rise[period], self.size)
            energy[period] = level
        return energy

    @cached_property
    def reserve(self) -> Floats:
        """The least energy at each period's end with which a store can meet all later needs."""
        balance = self.balance(slice(None))
        least = balance.least_energy
        rise = balance.most_rise
        for period in range(len(least) - 1, 0, -1):
            needed = (least[period] - rise[period]) / balance.kept[period]
            least[period - 1] = np.maximum(least[period - 1], needed)
        return least

    @cached_property
    def first_shortfall(self) -> Shortfall | None:
        """The first period in which a store cannot hold what it must, however much it charges."""
        if not self.has_needs.any():
            return None
        balance = self.balance(slice(None))
        missing = balance.least_energy - self.fullest(balance, self.initial)
        short = np.argwhere(missing > ROUNDING * self.size + ROUNDING_MWH)
        if not len(short):
            return None
        period, store = short[0]
        return Shortfall(int(period), int(store), float(missing[period, store]))

    def faults(self) -> Iterator[str]:
        lowest = self.lowest
        highest = self.highest
        for k, origin in enumerate(self.origins):
            is_heat_pump = highest["max_discharge_mw"][k] == 0
            best = BEST_HEAT_PUMP if is_heat_pump else 1
            for efficiency in {lowest["charge_efficiency"][k], highest["charge_efficiency"][k]}:
                if not 0 < efficiency <= best:
                    yield (
                        f"{origin}, column charge_efficiency: {efficiency:g} is no share. Write "
                        "0.9 for 90 %. A heat pump may go above 1, with a max_discharge_mw of 0."
                    )
            if not 0 < self.discharge_efficiency[k] <= 1:
                yield (
                    f"{origin}, column discharge_efficiency: {self.discharge_efficiency[k]:g} is "
                    "no share. Write 0.9 for 90 %."
                )
            if highest["standing_loss_per_h"][k] >= 1:
                yield (
                    f"{origin}, column standing_loss_per_h: {highest['standing_loss_per_h'][k]:g} "
                    "is no share. Write 0.01 for 1 % an hour."
                )
            if self.size[k] < 0 or lowest["power_mw"][k] < 0:
                yield f"{origin}: energy_mwh and power_mw cannot be negative. Correct them."
                continue
            for name in lowest.keys() - {"charge_efficiency", END}:
                if lowest[name][k] < 0:
                    yield f"{origin}, column {name}: it cannot be negative. Correct its sign."
            for name, energy in (("initial_mwh", self.initial), ("min_mwh", highest["min_mwh"])):
                if not 0 <= energy[k] <= self.size[k]:
                    yield f"{origin}, column {name}: it must lie from 0 to {self.size[k]:g}."
