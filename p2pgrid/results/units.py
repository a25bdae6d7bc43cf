"""The units in which a case is easiest to read, and numbers as people read them.

Only summaries, reports and figures use these. Tables and files keep MW.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from p2pgrid.case.case import Case, market_of, money_unit, period_hours
from p2pgrid.case.market import Market

# Where the usual agent has less power than this, the agents are homes and shops.
HOUSEHOLD_MW = 0.05
# An agent with this much power is no home, but perhaps a school or a farm.
LARGEST_HOME_MW = 0.03
# Figures that all stay below this are in kW, whatever the case.
SMALL_MW = 0.5


def number(value: float, digits: int = 2, *, sign: bool = False) -> str:
    if math.isnan(value):
        return "-"
    value = round(value, digits) + 0.0
    return f"{value:{'+' if sign and value else ''},.{digits}f}"


def digits_for(values: Iterable[float], figures: int = 4, least: int = 2) -> int:
    """Enough decimals for the largest value to show so many figures."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0)
    if largest <= 1e-9:
        return least
    return min(max(least, figures - 1 - math.floor(math.log10(largest))), 9)


def amount(value: float, figures: int = 4) -> str:
    return number(value, digits_for([value], figures))


def _are_all_homes(market: Market) -> bool:
    """Whether every agent is small, and none is a plant, which never consumes."""
    consumes = market.per_agent(np.minimum(market.assets.p_min, 0)) < 0
    is_plant = (market.capacity > 0) & ~consumes
    return bool(market.capacity.max() < LARGEST_HOME_MW and not is_plant.any())


@dataclass(frozen=True)
class Units:
    """A *quantity* is a mean power in MW. A run of many periods shows it as the whole energy."""

    is_household: bool
    prefix: str  # of powers and energies: "k" or "M"
    currency: str
    money: str  # per hour in a market of one period
    hours: float | None  # of a run of many periods
    noun: str  # what the agents are called

    @classmethod
    def of(cls, case: Case) -> Units:
        market = market_of(case)
        capacity = market.capacity
        hours = period_hours(case)
        is_household = bool(capacity.any() and np.median(capacity[capacity > 0]) < HOUSEHOLD_MW)
        length = float(hours.sum()) if len(hours) > 1 else None
        prefix = "k" if is_household else "M"
        noun = "home" if is_household and _are_all_homes(market) else "agent"
        return cls(is_household, prefix, case.settings.currency, money_unit(case), length, noun)

    def fitting(self, mw: Any) -> Units:
        """For some powers or energies that are shown together, such as a large grid's losses."""
        largest = np.fmax.reduce(np.abs(np.asarray(mw, dtype=float)), axis=None, initial=0)
        return replace(self, prefix="k") if 0 < largest < SMALL_MW else self

    @property
    def per_mw(self) -> float:
        return 1e3 if self.prefix == "k" else 1.0

    @property
    def watts(self) -> str:
        return f"{self.prefix}W"

    def power(self, mw: float) -> str:
        units = self.fitting(mw)
        return f"{amount(mw * units.per_mw)} {units.watts}"

    def energy(self, mwh: float) -> str:
        return f"{self.power(mwh)}h"

    def quantity(self, mw: float) -> str:
        return self.energy(mw * self.hours) if self.hours else self.power(mw)

    def quantities(self, mw: Any) -> tuple[Any, str]:
        """Some quantities in a unit that suits them all, and that unit."""
        whole = mw * (self.hours or 1)
        units = self.fitting(whole)
        return whole * units.per_mw, f"{units.watts}h" if self.hours else units.watts

    @property
    def price_factor(self) -> float:
        """From a price per MWh."""
        return 1e-3 if self.is_household else 1.0

    @property
    def per_energy(self) -> str:
        return f"{self.currency}/{'kWh' if self.is_household else 'MWh'}"

    def price(self, per_mwh: float) -> str:
        """Without its unit, which is `per_energy`."""
        return number(per_mwh * self.price_factor, 4 if self.is_household else 2)

    @property
    def duration(self) -> str:
        """Such as "7 days"."""
        hours = self.hours or 1
        return f"{hours / 24:,.4g} days" if hours >= 48 else f"{hours:.4g} hours"
