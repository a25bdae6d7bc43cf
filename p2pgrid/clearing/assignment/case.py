"""An assignment market's data: bids, offers, preferences and generation scenarios."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Frozen, Ints
from p2pgrid.case.case import Case
from p2pgrid.case.fields import FORMAT, Count, NonNegative, Number, Section, Text, number
from p2pgrid.case.limits import check_size
from p2pgrid.case.schema import Column, Schema, check_known, check_unique, name_column
from p2pgrid.errors import Faults, listing

_PLACE = (Column("bus"), Column("parts", default=1.0))
_PRICE = Column("price_per_kwh", required=True)
BUYERS = Schema(
    "buyers", (name_column("buyer"), Column("demand_kwh", required=True), _PRICE, *_PLACE)
)
SELLERS = Schema(
    "sellers", (name_column("seller"), Column("rated_kw", required=True), _PRICE, *_PLACE)
)
PREFERENCES = Schema(
    "preferences", (name_column("buyer"), name_column("seller"), Column("factor", required=True))
)
SCENARIOS = Schema(
    "scenarios",
    (
        name_column("scenario"),
        Column("probability", required=True),
        name_column("seller"),
        Column("energy_kwh", required=True),
    ),
)
TABLES = (BUYERS, SELLERS, PREFERENCES, SCENARIOS)

# How far the probabilities' sum may be from 1, so that thirds may be written as 0.33.
PROBABILITY_TOLERANCE = 0.0101
# The share by which a scenario's energy may exceed the rated energy through rounding.
ENERGY_ROUNDING = 1e-9
# Prices are compared with the grid's to so many decimals.
PRICE_DECIMALS = 12


class Owners(NamedTuple):
    """The buyer of each buying part, and the seller of each selling part."""

    buyer: Ints
    seller: Ints


@dataclass(frozen=True)
class MatchSettings(Section):
    format: Count = FORMAT  # The version of the market's file format.
    currency: Text = "EUR"  # The label on sums of money; nothing is converted.
    hours: Annotated[float, number(1e-6)] = 1.0  # The length of the period that is traded.
    grid_buys_per_kwh: Number | None = None  # What the grid pays for energy left unsold.
    grid_sells_per_kwh: Number | None = None  # What the grid charges for demand left unmet.
    feeder: Text | None = None  # The case whose grid the contracts are checked on.
    loss_price_per_kwh: NonNegative | None = None  # The price of that grid's losses.


@dataclass(frozen=True, eq=False)
class Assignment(Frozen):
    """Arrays run over participants. The game is played by their `parts`."""

    name: str
    settings: MatchSettings
    buyers: pd.DataFrame
    sellers: pd.DataFrame
    preferences: pd.DataFrame
    scenarios: pd.DataFrame
    feeder: Case | None
    notes: tuple[str, ...]

    def __post_init__(self) -> None:
        faults = Faults()
        settings = self.settings
        for table, key, size in (
            (self.buyers, "buyer", "demand_kwh"),
            (self.sellers, "seller", "rated_kw"),
        ):
            check_unique(table, [key], faults)
            _check_not_negative(table, size, faults)
            for origin in table.index[(table.parts < 1) | (table.parts % 1 != 0)]:
                faults.add(f"{origin}, column parts: write a whole number of at least 1.")
            check_known(self.preferences, key, table[key].tolist(), faults, key)
        check_unique(self.preferences, ["buyer", "seller"], faults)
        _check_not_negative(self.preferences, "factor", faults)
        self._check_scenarios(faults)
        buys = settings.grid_buys_per_kwh
        sells = settings.grid_sells_per_kwh
        if (buys is None) != (sells is None) or (buys or 0) > (sells or 0):
            faults.add("give both grid_buys_per_kwh and grid_sells_per_kwh, the first no higher.")
        faults.raise_any()
        pairs = max(self.buyers.parts.sum(), 1) * max(self.sellers.parts.sum(), 1)
        check_size("pairs of a buyer and a seller", int(pairs), "Use fewer parts, or split it.")

    def _check_scenarios(self, faults: Faults) -> None:
        rows = self.scenarios
        check_unique(rows, ["scenario", "seller"], faults)
        check_known(rows, "seller", self.sellers.seller.tolist(), faults, "seller")
        for column in ("probability", "energy_kwh"):
            _check_not_negative(rows, column, faults)
        chances = rows.groupby("scenario", sort=False).probability
        distinct_counts = chances.nunique()
        for name in distinct_counts.index[distinct_counts > 1]:
            faults.add(f"scenario '{name}' has several probabilities. Give all its rows the same.")
        total = chances.first().sum()
        if len(rows) and abs(total - 1) > PROBABILITY_TOLERANCE:
            faults.add(f"the scenarios' probabilities sum to {total:g}. Make it 1.")
        for seller, listed in rows.groupby("seller").scenario:
            if missing := sorted(set(rows.scenario) - set(listed)):
                faults.add(
                    f"seller '{seller}' has no row for scenario {listing(missing)}. Add one."
                )
        rated_by_seller = dict(zip(self.sellers.seller, self.rated_energy, strict=True))
        most = rows.seller.map(rated_by_seller).to_numpy(float) * (1 + ENERGY_ROUNDING)
        for origin in rows.index[rows.energy_kwh.to_numpy() > most]:
            faults.add(
                f"{origin}: energy_kwh is more than rated_kw gives in the time. Lower it, or set "
                f"hours."
            )

    @property
    def rated_energy(self) -> Floats:
        return self.sellers.rated_kw.to_numpy() * self.settings.hours

    @cached_property
    def probability(self) -> pd.Series:
        """By scenario. Thirds written as 0.33 are scaled to sum to 1."""
        chances = self.scenarios.groupby("scenario", sort=False).probability.first()
        return chances / chances.sum() if len(chances) else pd.Series({"rated": 1.0})

    @cached_property
    def generation(self) -> Floats:
        """Scenarios × sellers, in kWh. A seller that no scenario names gives its rated power."""
        table = np.tile(self.rated_energy, (len(self.probability), 1))
        scenario = self.probability.index.get_indexer(self.scenarios.scenario)
        table[scenario, self._position("seller", self.scenarios)] = self.scenarios.energy_kwh
        return table

    @cached_property
    def bids(self) -> Floats:
        """Buyers × sellers: each buyer's price p, times its preference α for that seller."""
        factor = np.ones((len(self.buyers), len(self.sellers)))
        buyer = self._position("buyer", self.preferences)
        seller = self._position("seller", self.preferences)
        factor[buyer, seller] = self.preferences.factor
        return factor * self.buyers.price_per_kwh.to_numpy()[:, None]

    def _position(self, side: str, rows: pd.DataFrame) -> Ints:
        """The place of each row's "buyer" or "seller" in the table of that side."""
        return pd.Index(getattr(self, f"{side}s")[side]).get_indexer(rows[side])

    @cached_property
    def owners(self) -> Owners:
        return Owners(_owner_of_parts(self.buyers), _owner_of_parts(self.sellers))

    def irrational(self) -> list[str]:
        """Notes on bids outside (low, high] and offers outside [low, high), the grid's prices."""
        low = self.settings.grid_buys_per_kwh
        high = self.settings.grid_sells_per_kwh
        if low is None or high is None:
            return []
        bids = self.bids.round(PRICE_DECIMALS)
        offers = self.sellers.price_per_kwh.to_numpy().round(PRICE_DECIMALS)
        found = (
            (self.buyers.buyer[(bids <= low).any(axis=1)], f"bid no more than the grid's {low:g}"),
            (self.buyers.buyer[(bids > high).any(axis=1)], f"bid more than the grid's {high:g}"),
            (self.sellers.seller[offers < low], f"ask less than the grid's {low:g}"),
            (self.sellers.seller[offers >= high], f"ask no less than the grid's {high:g}"),
        )
        return [
            f"These {fault} per kWh, which is not rational: {listing(names, 50)}."
            for names, fault in found
            if len(names)
        ]


def _owner_of_parts(table: pd.DataFrame) -> Ints:
    return np.repeat(np.arange(len(table)), table.parts.astype(int))


def _check_not_negative(table: pd.DataFrame, column: str, faults: Faults) -> None:
    for origin, value in table[column][table[column] < 0].items():
        faults.add(f"{origin}, column {column}: {value:g} is negative. Write zero or more.")
