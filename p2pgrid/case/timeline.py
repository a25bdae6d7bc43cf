"""A case over time: each period's numbers, what links the periods, and the horizons."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Frozen, Ints, Mask
from p2pgrid.case.market import ASSET_COLUMNS, Assets, Market
from p2pgrid.case.profiles import Profiles, parse_reference
from p2pgrid.errors import Faults, InputError

# Goals that look at a whole horizon.
LINKING_GOALS = ("peak_shaving", "autonomy")
# Without a grid, periods or days that do not depend on each other are quickest solved in batches.
BATCH = 96


@dataclass(frozen=True, eq=False)
class Storage(Frozen):
    asset: Ints  # positions among the market's assets
    energy: Floats
    power: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    initial: Floats

    def __len__(self) -> int:
        return len(self.asset)


class Series:
    """One column of the assets table, for any periods. Profiles are not copied per asset."""

    def __init__(self, cells: pd.Series, profiles: Profiles) -> None:
        values = cells.to_numpy()
        is_named = np.array([type(cell) is str for cell in values.tolist()], dtype=bool)
        named = [parse_reference(cell, profiles.table.columns) for cell in values[is_named]]
        self.fixed = np.where(is_named, np.nan, values).astype(float)
        self.rows, self.factor = np.flatnonzero(is_named), np.array([f for f, _ in named])
        self.columns = profiles.table.columns.get_indexer([name for _, name in named])
        self.values = profiles.table.to_numpy(dtype=float)

    def over(self, span: slice) -> Floats:
        """Periods × assets."""
        values = self.values[span]
        table = np.tile(self.fixed, (len(values), 1))
        table[:, self.rows] = self.factor * values[:, self.columns]
        return table

    def reduced(self, *, high: np.ufunc | None = None) -> Floats:
        """For each asset: the extreme over time that `high` picks, or else the mean."""
        column = self.fixed.copy()
        if high is None:
            column[self.rows] = self.factor * self.values.mean(axis=0)[self.columns]
        else:
            ends = np.array([self.values.min(axis=0), self.values.max(axis=0)])
            column[self.rows] = high.reduce(self.factor * ends[:, self.columns])
        return column


def asset_series(assets: pd.DataFrame, profiles: Profiles) -> dict[str, Series]:
    return {
        column: Series(assets[column], profiles)
        for column in (*ASSET_COLUMNS.values(), "daily_energy_mwh")
    }


def envelope(assets: pd.DataFrame, series: dict[str, Series]) -> pd.DataFrame:
    """The assets with their widest limits and their mean costs."""
    picks = {"min": np.minimum, "max": np.maximum}
    return assets.assign(
        **{name: s.reduced(high=picks.get(name[2:5])) for name, s in series.items()}
    )


@dataclass(frozen=True, eq=False)
class Timeline(Frozen):
    market: Market  # with the assets' envelope
    profiles: Profiles
    series: dict[str, Series]
    ramp: Floats  # per asset, MW per hour; infinite where there is no limit
    storage: Storage
    is_one_horizon: bool = False

    def __len__(self) -> int:
        return len(self.profiles.hours)

    @cached_property
    def tariff(self) -> Floats:
        """Periods × (import price, export price)."""
        own = self.market.settings.collective
        prices = (own.import_price_per_mwh, own.export_price_per_mwh) if own else (0.0, 0.0)
        try:
            return np.array([self.profiles.series(price) for price in prices]).T
        except InputError as error:
            raise InputError(f"a price in [collective]: {error}") from None

    @cached_property
    def has_budget(self) -> Mask:
        return ~np.isnan(self.series["daily_energy_mwh"].over(slice(0, 1))[0])

    @cached_property
    def is_linked(self) -> Mask:
        """For each asset, whether its periods depend on each other."""
        return self.has_budget | self.has_memory

    @cached_property
    def has_memory(self) -> Mask:
        """And whether that reaches from one horizon into the next."""
        return np.isfinite(self.ramp) | np.isin(np.arange(len(self.ramp)), self.storage.asset)

    @property
    def has_links(self) -> bool:
        own = self.market.collective
        return bool(self.is_linked.any() or (own and set(own.goals) & set(LINKING_GOALS)))

    @property
    def _goals_see_horizons(self) -> bool:
        """An l1 norm is a plain sum over the periods, wherever a horizon ends."""
        own = self.market.collective
        return own is not None and (
            "peak_shaving" in own.goals or ("autonomy" in own.goals and own.settings.norm != "l1")
        )

    @cached_property
    def days(self) -> tuple[Ints, Floats]:
        """Each period's day, and each day's length in hours."""
        labels, hours = self.profiles.table.index, self.profiles.hours
        if isinstance(labels, pd.DatetimeIndex):
            day, dates = pd.factorize(labels.tz_localize(None).normalize())
            lengths = np.bincount(day, hours)
            # The data may begin or end within a day.
            if labels[0].tz_localize(None) != dates[0]:
                lengths[0] = max(lengths[0], 24)
            end = (labels[-1] + pd.Timedelta(hours=hours[-1])).tz_localize(None)
            if end < dates[-1] + pd.Timedelta(days=1):
                lengths[-1] = max(lengths[-1], 24)
            return day, np.where(hours.max() > 24, 24.0, lengths)
        day = ((np.cumsum(hours) - hours + 1e-9) // 24).astype(np.int64)
        return day, np.full(day.max() + 1, 24.0)

    @cached_property
    def spans(self) -> list[slice]:
        """The periods that are cleared together."""
        own, length = self.market.settings.time, BATCH if self.market.collective else 1
        if self.is_one_horizon:
            length = len(self)
        elif self.has_links:
            length = (own and own.horizon) or len(self)
        elif self.market.operators:
            length = 1
        starts, day = np.arange(0, len(self), length), self.days[0]
        is_daily = self.has_links and not self.has_memory.any() and not self._goals_see_horizons
        if (
            is_daily
            and not self.market.operators
            and (day[starts[1:]] != day[starts[1:] - 1]).all()
        ):
            starts = starts[:: max(BATCH // length, 1)]
        return [slice(*ends) for ends in pairwise([*starts.tolist(), len(self)])]

    @property
    def notes(self) -> tuple[str, ...]:
        own, (day, lengths), notes = self.market.settings.time, self.days, []
        if self.has_budget.any():
            horizon = np.repeat(np.arange(len(self.spans)), [s.stop - s.start for s in self.spans])
            covered = pd.Series(self.profiles.hours).groupby([horizon, day]).transform("sum")
            if (covered < lengths[day] - 1e-6).any():
                notes.append("Some horizons hold only part of a day, and so of each daily budget.")
        if len(self.storage) and (own is None or max(s.stop - s.start for s in self.spans) == 1):
            notes.append("Batteries cannot shift energy in a horizon of one period. See [time].")
        if own and own.hours and not np.allclose(self.profiles.hours, own.hours):
            notes.append("The profiles give the periods' lengths, so time.hours has no effect.")
        return tuple(notes)

    def assets(self, span: slice) -> Assets:
        """With arrays of periods × assets."""
        columns: dict[str, Any] = {
            key: self.series[name].over(span) for key, name in ASSET_COLUMNS.items()
        }
        return replace(self.market.assets, **columns)

    def label(self, period: int) -> str:
        return f"period {self.profiles.table.index[period]}" if self.market.settings.time else ""

    def first_horizon(self) -> Horizon:
        return Horizon(self, 0, self.storage.initial, None)

    def check(self, origins: pd.Index) -> None:
        """What a table's checks cannot see: a profile that makes a period impossible."""
        faults, names = Faults(), self.market.assets.name
        for first in range(0, len(self), 1000):
            own = self.assets(slice(first, first + 1000))
            for wrong, fault in (
                (own.p_min > own.p_max, "p_min_mw is above p_max_mw. Consumption is negative."),
                (own.q_min > own.q_max, "q_min_mvar is above q_max_mvar. Swap them."),
                (own.quadratic_cost < 0, "its cost is not convex. Keep cost_per_mw2h above zero."),
            ):
                for k in np.flatnonzero(wrong.any(axis=0)):
                    when = self.label(first + int(wrong[:, k].argmax()))
                    faults.add(f"{origins[k]}: for asset '{names[k]}' in {when}, {fault}")
            faults.raise_any()
        if self.market.collective is not None:
            spread = (
                self.tariff[:, 0] - self.tariff[:, 1] + self.market.collective.fees.sum(0).min()
            )
            if spread.min() < 0:
                when = self.label(int(spread.argmin())) or "this case"
                raise InputError(
                    f"in {when}, exports earn more than imports cost, so members would do both "
                    "without limit. Keep export_price_per_mwh at or below import_price_per_mwh."
                )


class Budget(NamedTuple):
    asset: int
    periods: Ints  # positions in the horizon
    energy: float


@dataclass(frozen=True, eq=False)
class Horizon(Frozen):
    """Periods that are cleared together, and the state in which the earlier ones left things."""

    timeline: Timeline
    number: int
    stored: Floats
    before: Floats | None  # each asset's last output

    @property
    def span(self) -> slice:
        return self.timeline.spans[self.number]

    @property
    def hours(self) -> Floats:
        return self.timeline.profiles.hours[self.span]

    def __len__(self) -> int:
        return len(self.hours)

    @cached_property
    def assets(self) -> Assets:
        return self.timeline.assets(self.span)

    @cached_property
    def markets(self) -> list[Market]:
        whole, markets = self.timeline.market, []
        for period, (buy, sell) in enumerate(self.timeline.tariff[self.span].tolist()):
            own = {key: getattr(self.assets, key)[period] for key in ASSET_COLUMNS}
            collective = whole.collective and replace(whole.collective, tariff=(buy, sell))
            markets.append(
                replace(whole, assets=replace(whole.assets, **own), collective=collective)
            )
        return markets

    @cached_property
    def budgets(self) -> list[Budget]:
        """A horizon with part of a day gets a part of its budget, by what its limits allow."""
        timeline, (day, lengths), budgets = self.timeline, self.timeline.days, []
        own = np.flatnonzero(timeline.has_budget)
        for label in np.unique(day[self.span]) if len(own) else ():
            whole = slice(*np.searchsorted(day, [label, label + 1]))
            hours, every = timeline.profiles.hours[whole], np.arange(whole.start, whole.stop)
            is_inside = (every >= self.span.start) & (every < self.span.stop)
            energy = (
                hours @ timeline.series["daily_energy_mwh"].over(whole)[:, own] / lengths[label]
            )
            if not is_inside.all():
                bounds = (
                    timeline.series[key].over(whole)[:, own] for key in ("p_min_mw", "p_max_mw")
                )
                far = 1e3 * np.abs(energy) / hours.min() + 1e-9
                least, most = (hours[:, None] * np.clip(bound, -far, far) for bound in bounds)
                level = (energy - least.sum(axis=0)) / np.maximum(
                    (most - least).sum(axis=0), 1e-300
                )
                energy = (least + level * (most - least))[is_inside].sum(axis=0)
            periods = every[is_inside] - self.span.start
            budgets += [
                Budget(k, periods, e) for k, e in zip(own.tolist(), energy.tolist(), strict=True)
            ]
        return budgets

    def label(self, period: int) -> str:
        return self.timeline.label(self.span.start + period)

    def following(self, stored: Floats, output: Floats) -> Horizon:
        kept = np.clip(stored, 0, self.timeline.storage.energy)
        return Horizon(self.timeline, self.number + 1, kept, output)


def make_storage(table: pd.DataFrame, first_asset: int) -> Storage:
    columns = ("energy_mwh", "power_mw", "charge_efficiency", "discharge_efficiency", "initial_mwh")
    numbers = (table[column].to_numpy(dtype=float, copy=True) for column in columns)
    return Storage(first_asset + np.arange(len(table)), *numbers)
