"""The market outside, from which agents import and to which they export."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, Frozen, Ints, Mask
from p2pgrid.case.settings import Settings
from p2pgrid.errors import InputError, suggest
from p2pgrid.fingerprint import varying

# In partners.csv these names stand for the supplier.
SIDES = ("import", "export")
KWH_PER_MWH = 1000.0


class Rate(NamedTuple):
    """A price as the settings give it."""

    key: str  # the setting's dotted name
    given: float | str  # a number or a profile
    factor: float = 1.0  # which makes it a price per MWh


@dataclass(frozen=True, eq=False)
class Supplier(Frozen):
    """It stands at the reference bus, is nobody's partner, and bears no losses.

    A market without one has `Supplier.none`, which is false, and has no customers and no accounts.
    So sums and loops over those need no test.
    """

    is_customer: Mask  # by agent
    account: Ints  # by agent: those on one account are metered together
    account_names: tuple[str, ...]
    fees: Floats  # sides × agents, per MWh
    rates: tuple[Rate, ...] = field(metadata=varying())  # by side
    sharing_key: Floats = field(metadata=varying())  # by agent

    @classmethod
    def none(cls, agent_count: int) -> Supplier:
        return cls(
            is_customer=np.zeros(agent_count, dtype=bool),
            account=np.zeros(agent_count, dtype=np.int64),
            account_names=(),
            fees=np.zeros((len(SIDES), agent_count)),
            rates=tuple(Rate(f"supplier.{side}_price_per_mwh", 0.0) for side in SIDES),
            sharing_key=np.zeros(agent_count),
        )

    def __bool__(self) -> bool:
        return bool(self.account_names)

    def customers(self, account: int) -> Ints:
        return np.flatnonzero(self.is_customer & (self.account == account))


def make_supplier(
    settings: Settings, names: Sequence[str], has_assets: Mask, island: Ints
) -> Supplier:
    """Every agent with assets is a customer, on one account and without a fee."""
    if island.any():
        raise InputError(
            "the supplier has one connection to the grid, but that grid has islands. Join them."
        )
    count = len(names)
    given = dict(settings.supplier.sharing_key if settings.supplier else ())
    if unknown := given.keys() - set(names):
        name = next(iter(unknown))
        raise InputError(
            f"supplier.sharing_key: there is no agent '{name}'. {suggest(name, names)}"
        )
    # Without a key all agents count alike. With one, those that it leaves out get nothing.
    default = 0.0 if given else 1.0
    key = np.array([given.get(name, default) for name in names])
    account = np.zeros(count, dtype=np.int64)
    fees = np.zeros((len(SIDES), count))
    rates = tuple(_rate(settings, side) for side in SIDES)
    return Supplier(has_assets, account, ("all",), fees, rates, key)


def _rate(settings: Settings, side: str) -> Rate:
    """One side's price, which either section may give, per MWh or per kWh, but only once."""
    given = []
    for section in ("supplier", "collective"):
        for unit, factor in (("mwh", 1.0), ("kwh", KWH_PER_MWH)):
            key = f"{side}_price_per_{unit}"
            price = getattr(getattr(settings, section), key, None)
            if price is not None:
                given.append(Rate(f"{section}.{key}", price, factor))

    # A collective's export price is zero unless it is set, so that zero contradicts nothing.
    if len(given) > 1 and given[-1] == Rate("collective.export_price_per_mwh", 0):
        given.pop()
    if len(given) > 1:
        raise InputError(f"{given[0].key} and {given[1].key} are the same price. Keep one.")
    if given:
        return given[0]
    if side == "import":
        section = "supplier" if settings.supplier else "collective"
        raise InputError(f"{section}.import_price_per_mwh is missing. Add it.")
    return Rate(f"supplier.{side}_price_per_mwh", 0.0)
