"""A case over time: each period's numbers, and the horizons in which periods clear together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Frozen, Ints, Mask
from p2pgrid.case.clock import Clock
from p2pgrid.case.collective import Norm
from p2pgrid.case.market import ASSET_COLUMNS, Assets, Market
from p2pgrid.case.profiles import Profiles
from p2pgrid.case.series import Series
from p2pgrid.case.settings import ChargeSettings
from p2pgrid.case.supplier import Rate
from p2pgrid.errors import Faults, InputError

# Without a grid, periods or days that do not depend on each other are quickest solved in batches.
BATCH = 96


def asset_series(assets: pd.DataFrame, profiles: Profiles) -> dict[str, Series]:
    return {column: Series(assets[column], profiles) for column in ASSET_COLUMNS.values()}


def envelope(assets: pd.DataFrame, series: dict[str, Series]) -> pd.DataFrame:
    """The assets with their widest limits and their mean costs."""
    picks: dict[str, np.ufunc] = {"p_min_mw": np.minimum, "q_min_mvar": np.minimum}
    picks |= {"p_max_mw": np.maximum, "q_max_mvar": np.maximum}
    return assets.assign(**{name: s.reduced(pick=picks.get(name)) for name, s in series.items()})


@dataclass(frozen=True, eq=False)
class Timeline(Frozen):
    market: Market  # with the assets' envelope
    profiles: Profiles
    series: dict[str, Series]
    # By name, the case's types of asset that tie periods together, each an `AssetType`.
    asset_types: Mapping[str, Any]
    is_one_horizon: bool = False
    table_notes: tuple[str, ...] = ()  # on the tables of the assets and their types

    def __len__(self) -> int:
        return len(self.profiles.hours)

    @property
    def is_snapshot(self) -> bool:
        """A plain market of one period, whose result has no tables over time."""
        return not (self.market.settings.time or self.market.supplier or self.asset_types)

    @cached_property
    def tariff(self) -> Floats:
        """Periods × (import price, export price). Zero without a supplier."""
        if not self.market.supplier:
            return np.zeros((len(self), 2))
        return np.array([self._per_mwh(rate) for rate in self.market.supplier.rates]).T

    @cached_property
    def charge_rates(self) -> Floats:
        """Periods × (the rate on trades, the charge on imports)."""
        charges = self.market.settings.charges or ChargeSettings()
        rates = []
        for key in ("rate_per_mwh", "import_per_mwh"):
            rates.append(self._per_mwh(Rate(f"charges.{key}", getattr(charges, key))))
            if rates[-1].min() < 0:
                raise InputError(f"charges.{key} cannot be negative, as {rates[-1].min():g} is.")
        return np.array([rates[0], rates[1] * self.market.charges_imports]).T

    def _per_mwh(self, rate: Rate) -> Floats:
        try:
            return rate.factor * self.profiles.series(rate.given)
        except InputError as error:
            raise InputError(f"{rate.key}: {error}") from None

    @cached_property
    def type_count(self) -> Ints:
        """For each asset, how many of the `asset_types` tie its periods together."""
        count = np.zeros(len(self.market.assets), dtype=np.int64)
        for kind in self.asset_types.values():
            count[kind.assets] += 1
        return count

    @cached_property
    def is_store(self) -> Mask:
        """For each asset, whether it stores energy."""
        is_store = np.zeros(len(self.market.assets), dtype=bool)
        for kind in self.asset_types.values():
            is_store[kind.assets] |= kind.stores_energy
        return is_store

    @property
    def has_memory(self) -> bool:
        """Whether each horizon depends on how the one before it ended."""
        return any(kind.has_memory for kind in self.asset_types.values())

    @property
    def norms(self) -> list[Norm]:
        collective = self.market.collective
        return [norm for goal in collective.goals for norm in goal.norms] if collective else []

    @property
    def is_intertemporal(self) -> bool:
        """Whether any constraint or cost reaches across periods."""
        return bool(self.asset_types or self.norms)

    @cached_property
    def days(self) -> tuple[Ints, Floats]:
        """Each period's day, and each day's length in hours."""
        labels = self.profiles.table.index
        hours = self.profiles.hours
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
        """The periods of each horizon."""
        time = self.market.settings.time
        has_grid = bool(self.market.operators)
        day = self.days[0]
        if self.is_one_horizon:
            length: int | str = len(self)
        elif self.is_intertemporal:
            length = (time and time.horizon) or len(self)
        else:
            length = BATCH if self.market.supplier and not has_grid else 1
        if isinstance(length, str):
            starts = Clock(self.profiles).day_starts()
            length = len(self) // len(starts)
        else:
            starts = np.arange(0, len(self), length)
        # An l1 norm is a plain sum over the periods, wherever a horizon ends.
        is_daily = not self.has_memory and all(norm.kind == "l1" for norm in self.norms)
        are_whole_days = (day[starts[1:]] != day[starts[1:] - 1]).all()
        if self.is_intertemporal and is_daily and are_whole_days and not has_grid:
            starts = starts[:: max(BATCH // length, 1)]
        return [slice(*ends) for ends in pairwise([*starts.tolist(), len(self)])]

    @property
    def lookahead(self) -> int:
        """How many periods are solved beyond each horizon, where that can change it."""
        time = self.market.settings.time
        return ((time and time.lookahead) or 0) if self.has_memory and len(self.spans) > 1 else 0

    @property
    def notes(self) -> tuple[str, ...]:
        time = self.market.settings.time
        notes = [note for kind in self.asset_types.values() for note in kind.notes(self)]
        if time and time.lookahead and not self.lookahead:
            notes.append("time.lookahead has no effect, as no horizon hands anything to another.")
        if time and time.hours and not np.allclose(self.profiles.hours, time.hours):
            notes.append("The profiles give the periods' lengths, so time.hours has no effect.")
        return (*self.table_notes, *notes)

    def assets(self, span: slice) -> Assets:
        """With arrays of periods × assets."""
        columns: dict[str, Any] = {
            key: self.series[name].over(span) for key, name in ASSET_COLUMNS.items()
        }
        return replace(self.market.assets, **columns)

    def label(self, period: int) -> str:
        return f"period {self.profiles.table.index[period]}" if self.market.settings.time else ""

    def check(self, origins: pd.Index) -> None:
        """What a table's checks cannot see: a profile that makes a period impossible."""
        faults = Faults()
        names = self.market.assets.name
        for kind in self.asset_types.values():
            for fault in kind.faults(self):
                faults.add(fault)
        if self.lookahead and any(norm.kind != "l1" for norm in self.norms):
            faults.add(
                "the collective's goal is charged by horizon, so it cannot look beyond one. "
                "Remove time.lookahead, or choose another goal."
            )
        faults.raise_any()
        for first in range(0, len(self), 1000):
            assets = self.assets(slice(first, first + 1000))
            for wrong, fault in (
                (
                    assets.p_min > assets.p_max,
                    "p_min_mw is above p_max_mw. Consumption is negative.",
                ),
                (assets.q_min > assets.q_max, "q_min_mvar is above q_max_mvar. Swap them."),
                (
                    assets.quadratic_cost < 0,
                    "its cost is not convex. Keep cost_per_mw2h above zero.",
                ),
            ):
                for k in np.flatnonzero(wrong.any(axis=0)):
                    when = self.label(first + int(wrong[:, k].argmax()))
                    faults.add(f"{origins[k]}: for asset '{names[k]}' in {when}, {fault}")
            faults.raise_any()
        import_charge = self.charge_rates[:, 1]
        if supplier := self.market.supplier:
            spread = self.tariff[:, 0] - self.tariff[:, 1] + import_charge
            spread += supplier.fees.sum(axis=0).min()
            if spread.min() < 0:
                when = self.label(int(spread.argmin())) or "this case"
                raise InputError(
                    f"in {when}, exports earn more than imports cost, so agents would do both "
                    f"without limit. Keep {supplier.rates[1].key} at or below the import price."
                )


class Periods:
    """Some periods in a row, and their share of a timeline's figures. A subclass gives `span`."""

    timeline: Timeline

    if TYPE_CHECKING:  # At run time, a property here would keep `span` from being a field.

        @property
        def span(self) -> slice: ...

    @property
    def market(self) -> Market:
        return self.timeline.market

    @property
    def hours(self) -> Floats:
        return self.timeline.profiles.hours[self.span]

    @property
    def tariff(self) -> Floats:
        return self.timeline.tariff[self.span]

    @property
    def import_charge(self) -> Floats:
        return self.timeline.charge_rates[self.span, 1]


@dataclass(frozen=True, eq=False)
class Horizon(Periods, Frozen):
    """Periods that are cleared together. A single period is a horizon of one."""

    timeline: Timeline
    number: int = 0
    # For each asset type with a memory, how the horizon before left it; empty in the first.
    state: Mapping[str, Floats] = field(default_factory=dict)
    # Whether it goes on over the periods that are solved beyond it, and then dropped.
    looks_ahead: bool = False

    @property
    def span(self) -> slice:
        span = self.timeline.spans[self.number]
        beyond = self.timeline.lookahead if self.looks_ahead else 0
        return slice(span.start, min(span.stop + beyond, len(self.timeline)))

    @property
    def start_state(self) -> Floats:
        """All of `state` in one array."""
        return np.concatenate([np.zeros(0), *self.state.values()], axis=None)

    @property
    def is_cut(self) -> bool:
        """Whether it was solved with later periods. Then it is only optimal given how it ends."""
        is_last = self.span.stop == len(self.timeline)
        return bool(self.timeline.lookahead) and not self.looks_ahead and not is_last

    @property
    def trade_rate(self) -> Floats:
        return self.timeline.charge_rates[self.span, 0]

    @property
    def day(self) -> Ints:
        """Each period's day, counting those of this horizon from zero."""
        return np.unique(self.timeline.days[0][self.span], return_inverse=True)[1]

    def __len__(self) -> int:
        return len(self.hours)

    @cached_property
    def assets(self) -> Assets:
        return self.timeline.assets(self.span)

    def market_in(self, period: int) -> Market:
        """The market with one period's assets."""
        if len(self.timeline) == 1:
            return self.market
        numbers = {key: getattr(self.assets, key)[period] for key in ASSET_COLUMNS}
        return replace(self.market, assets=replace(self.market.assets, **numbers))

    def label(self, period: int) -> str:
        return self.timeline.label(self.span.start + period)

    def during(self, period: int) -> str:
        """Words to put after a subject, such as " in period 3". None in a case without time."""
        return f" in {self.label(period)}" if self.market.settings.time else ""
