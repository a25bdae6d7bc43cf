"""The collective of section V of Moret and Pinson, on metered or on synthetic homes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.case import Case
from p2pgrid.errors import InputError
from p2pgrid.io.load import make_case

NAME = "collective-15"
SPREAD_PER_MWH = 100
COMMUNITY_FEE_PER_MWH = 1
GENERATOR_MW = 0.001
# Bids as multiples of the mean price: three base-load generators, and three for the peaks, which
# cost about as much as imports do.
GENERATORS = (0.8, 0.8, 0.8, 3.0, 3.0, 3.0)


def synthetic_homes(days: int, seed: int = 0, count: int = 15) -> tuple[pd.DataFrame, pd.Series]:
    """Hourly series like those of `read_ausgrid` and `read_aemo`, from a southern summer on.

    Parameters
    ----------
    days : int
        The number of days, from 1 January 2013.
    seed : int
        The same seed gives the same series.
    count : int
        The number of homes.

    Returns
    -------
    homes : DataFrame
        Synthetic power in MW: load_K for each home K, and for most also solar_K and controlled_K,
        which heats water at night.
    price : Series
        A synthetic wholesale price per MWh.

    Examples
    --------
    >>> from p2pgrid.examples.homes import synthetic_homes
    >>> homes, price = synthetic_homes(days=2, count=1)
    >>> list(homes), len(price)
    (['load_1', 'solar_1', 'controlled_1'], 48)
    """
    random = np.random.default_rng(seed)
    stamps = pd.date_range("2013-01-01", periods=24 * days, freq="h")
    hour = stamps.hour.to_numpy()
    summer = np.cos(2 * np.pi * stamps.dayofyear.to_numpy() / 365)

    def bump(centre: float, width: float) -> Floats:
        return np.exp(-(((hour + 0.5 - centre) / width) ** 2))

    def daily(low: float, high: float) -> Floats:
        return np.repeat(random.uniform(low, high, days), 24)

    sun = np.maximum(bump(12, 3.6 + 0.6 * summer) - 0.08, 0) * np.sqrt(daily(0.05, 1))
    kilowatts = {}
    for home in range(1, count + 1):
        morning = bump(random.normal(7.5, 0.7), 1.5)
        evening = bump(random.normal(19, 1), 2.5)
        habit = 0.4 + 0.5 * morning + 1.1 * evening
        noise = random.lognormal(0, 0.35, len(stamps))
        kilowatts[f"load_{home}"] = random.uniform(0.5, 1.2) * habit * (1 - 0.15 * summer) * noise
        if home % 5 != 0:  # Every fifth home has no solar panels.
            kilowatts[f"solar_{home}"] = random.uniform(1, 4) * sun
        if home % 4 != 0:  # Every fourth home has no water heater.
            kilowatts[f"controlled_{home}"] = random.uniform(0.8, 2) * daily(0.6, 1.4) * (hour < 4)
    price = daily(40, 60) + 35 * bump(18.5, 2.5) + 10 * bump(8, 2) - 20 * sun
    price += random.normal(0, 5, len(stamps))
    return pd.DataFrame(kilowatts, stamps).round(3) / 1000, pd.Series(price, stamps).round(2)


def home_collective(
    homes: pd.DataFrame, price: pd.Series, *, seed: int = 0, name: str = NAME
) -> Case:
    """A collective of homes in three neighbourhoods, as in section V of Moret and Pinson.

    Parameters
    ----------
    homes : DataFrame
        Hourly power in MW, indexed by time: load_K for each home K, and perhaps solar_K and
        controlled_K, a water heater whose daily energy may be shifted.
    price : Series
        The price per MWh of exports, on the same index. Imports cost 100 more.
    seed : int
        Seeds the bids of the water heaters, and of six small generators that are added.
    name : str
        The name of the case.

    Returns
    -------
    Case
        A collective without a grid, which is cleared a day at a time.

    Examples
    --------
    >>> from p2pgrid.examples.homes import home_collective, synthetic_homes
    >>> case = home_collective(*synthetic_homes(days=1, count=3))
    >>> case.agents.agent.tolist()
    ['home_1', 'home_2', 'home_3']
    """
    random = np.random.default_rng(seed)
    stamps = homes.index
    labels = [column.removeprefix("load_") for column in homes if column.startswith("load_")]
    if not labels or not stamps.equals(price.index):
        raise InputError("the homes need columns load_K, on the same periods as the prices.")
    quarter = stamps.hour // 6
    mean, deviation = (price.groupby(quarter).agg(how).to_numpy() for how in ("mean", "std"))
    profiles = {"sell": price, "buy": price + SPREAD_PER_MWH}
    profiles |= dict(homes.filter(regex="^(load|solar)_"))
    assets: list[dict[str, Any]] = []

    def add(asset: str, home: str, low: float | str, high: float | str, **columns: str) -> None:
        limits = {"p_min_mw": low, "p_max_mw": high}
        assets.append({"asset": asset, "agent": f"home_{home}", **limits, **columns})

    def bid(asset: str, level: float, low: float | Floats, high: float) -> dict[str, str]:
        """Draw a marginal cost for each quarter of the day, and name its profiles.

        It is `middle` at the middle of the range of power, and `middle` ± `rise` at the ends.
        """
        middle = random.normal(level * mean, deviation / 3)[quarter]
        rise = np.abs(random.normal(0, deviation / 3))[quarter]
        width = np.broadcast_to(high - low, len(stamps))
        curvature = np.divide(rise, width, out=np.zeros(len(stamps)), where=width > 0)
        profiles[f"{asset}_c"] = curvature.round(0)
        profiles[f"{asset}_d"] = np.round(middle - curvature * (low + high), 2)
        return {"cost_per_mw2h": f"{asset}_c", "cost_per_mwh": f"{asset}_d"}

    for home in labels:
        add(f"load_{home}", home, f"-load_{home}", f"-load_{home}")
        if f"solar_{home}" in homes:
            add(f"solar_{home}", home, 0, f"solar_{home}")
        if f"controlled_{home}" in homes:
            # The day's hot water may be heated at any hour, at up to twice its mean power.
            tank = f"tank_{home}"
            usual = homes[f"controlled_{home}"].groupby(stamps.normalize()).transform("mean")
            profiles[tank] = usual = usual.round(7).to_numpy()
            costs = bid(tank, 1, -2 * usual, 0)
            add(tank, home, f"-2*{tank}", 0, daily_energy_mwh=f"-24*{tank}", **costs)
    for number, level in enumerate(GENERATORS):
        unit = f"generator_{number + 1}"
        owner = labels[2 * number % len(labels)]
        add(unit, owner, 0, GENERATOR_MW, **bid(unit, level, 0, GENERATOR_MW))
    agents = [
        {"agent": f"home_{home}", "community": f"neighbourhood_{3 * k // len(labels) + 1}"}
        for k, home in enumerate(labels)
    ]
    settings = {
        "currency": "AUD",
        "time.horizon": 24,
        "market.community_fee_per_mwh": COMMUNITY_FEE_PER_MWH,
        "collective": {"import_price_per_mwh": "buy", "export_price_per_mwh": "sell"},
    }
    table = pd.DataFrame(profiles, stamps).round(7)
    return make_case(agents=agents, assets=assets, profiles=table, settings=settings, name=name)
