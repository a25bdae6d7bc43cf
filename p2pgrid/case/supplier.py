"""The market outside, from which agents import and to which they export."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from p2pgrid.arrays import Floats, Frozen, Ints, Mask
from p2pgrid.fingerprint import varying

# In partners.csv these names stand for the supplier.
SIDES = ("import", "export")


@dataclass(frozen=True, eq=False)
class Supplier(Frozen):
    """It stands at the reference bus, is nobody's partner, and bears no losses."""

    is_customer: Mask  # by agent
    account: Ints  # by agent: those on one account are metered together
    account_names: tuple[str, ...]
    fees: Floats  # sides × agents, per MWh
    prices: tuple[float | str, float | str] = field(
        metadata=varying()
    )  # by side: a number or a profile

    def customers(self, account: int) -> Ints:
        return np.flatnonzero(self.is_customer & (self.account == account))
