"""The units in which a case is easiest to read. Tables and files keep MW."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p2pgrid.case.case import Case, market_of
from p2pgrid.report.markup import amount, number

# Where the usual agent has less power than this, the agents are homes and shops.
HOUSEHOLD_MW = 0.05


@dataclass(frozen=True)
class Units:
    prefix: str  # "k" or "M"
    per_mw: float
    currency: str

    @classmethod
    def of(cls, case: Case) -> Units:
        capacity = market_of(case).capacity
        is_small = capacity.any() and np.median(capacity[capacity > 0]) < HOUSEHOLD_MW
        return cls(*(("k", 1e3) if is_small else ("M", 1.0)), case.settings.currency)

    def power(self, mw: float) -> str:
        return f"{amount(mw * self.per_mw)} {self.prefix}W"

    def energy(self, mwh: float) -> str:
        return f"{amount(mwh * self.per_mw)} {self.prefix}Wh"

    def price(self, per_mwh: float) -> str:
        """Without its unit, which is `per_energy`."""
        return number(per_mwh / self.per_mw, 2 if self.per_mw == 1 else 4)

    @property
    def per_energy(self) -> str:
        return f"{self.currency}/{self.prefix}Wh"
