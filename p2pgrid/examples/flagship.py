"""The flagship case with any number of feeders. Its prosumers are synthetic."""

from __future__ import annotations

import shutil
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import pandas as pd

from p2pgrid.case.case import Case
from p2pgrid.case.settings import Settings
from p2pgrid.io.bundled import bundled_cases
from p2pgrid.io.edit import edit_case
from p2pgrid.io.grids.net import read_json_net
from p2pgrid.io.load import load
from p2pgrid.io.output import write_tables
from p2pgrid.io.toml import write_settings

NAME = "rts96-ieee33"
SEED = 2020
FIRST_BUSES = (103, 111, 112, 120, 211, 212, 214, 220, 303, 311, 312, 314)
# At full ratings no transmission line binds.
RATING_PERCENT = 60
MARGINAL_COSTS = (10, 50)


def write_flagship(folder: Path, feeders: int) -> None:
    """Write the case with so many feeders, which go to the transmission buses in turn.

    Each feeder has a seed of its own, so adding feeders never changes the earlier ones.
    """
    for name in ("rts96", "ieee33"):
        shutil.copyfile(bundled_cases()[name] / f"{name}.json", folder / f"{name}.json")
    loads = read_json_net(folder / "ieee33.json", [])["load"]
    others = read_json_net(folder / "rts96.json", [])["bus"].index.difference(FIRST_BUSES)
    buses = [*FIRST_BUSES, *others.tolist()]

    grids = {"tso": {"source": "rts96.json", "model": "ptdf", "rating_percent": RATING_PERCENT}}
    agents = []
    assets = []
    for count, bus in enumerate(islice(cycle(buses), feeders)):
        turn = count // len(buses)
        label = f"{bus}_{turn + 1}" if turn else f"{bus}"
        grids[f"feeder_{label}"] = {
            "source": "ieee33.json",
            "model": "linear_ac",
            "import_agents": False,
            "connect": {"grid": "tso", "bus": bus},
        }
        names = [f"prosumer_{label}_{load_bus}" for load_bus in loads.bus]
        place = {"grid": f"feeder_{label}", "bus": loads.bus, "community": f"community_{label}"}
        agents.append(pd.DataFrame({"agent": names, **place}))
        assets.append(_prosumers(names, loads, np.random.default_rng([SEED, count])))
    settings = Settings.from_dict({"market": {"layout": "community"}, "grids": grids})
    write_settings(folder / "case.toml", settings)
    if feeders:
        write_tables(folder, {"agents": pd.concat(agents), "assets": pd.concat(assets)})


def _prosumers(names: list[str], loads: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """Each load may draw up to 1 MW less, at a marginal cost that rises from cheap to dear."""
    lowest = -loads.p_mw.to_numpy()
    span = np.maximum(random.uniform(0, 1, len(names)).round(3), 0.001)
    cheap, dear = np.sort(random.uniform(*MARGINAL_COSTS, (2, len(names))), axis=0)
    slope = (dear - cheap) / span
    table = {
        "asset": names,
        "agent": names,
        "p_min_mw": lowest,
        "p_max_mw": lowest + span,
        "q_min_mvar": -loads.q_mvar.to_numpy(),
        "q_max_mvar": -loads.q_mvar.to_numpy(),
        "cost_per_mwh": cheap - slope * lowest,
        "cost_per_mw2h": slope / 2,
    }
    return pd.DataFrame(table).round(4)


def flagship_day(*, storage: bool = True) -> Case:
    """24 hours of the flagship case under a synthetic load curve, with fifteen batteries.

    Parameters
    ----------
    storage : bool
        Whether the case has the batteries: one in each feeder, and three at large loads.

    Returns
    -------
    Case
        "rts96-ieee33" over 24 periods, in which the fixed loads follow the curve.

    Examples
    --------
    >>> from p2pgrid.examples.flagship import flagship_day
    >>> len(flagship_day().storage)
    15
    """
    case = load(NAME)
    hour = np.arange(24)
    morning = np.exp(-(((hour - 10) / 4) ** 2))
    evening = np.exp(-(((hour - 18) / 3) ** 2))
    load_curve = 0.62 + 0.22 * morning + 0.36 * evening
    assets = case.assets.astype({"p_min_mw": object, "p_max_mw": object})
    is_load = (case.assets.p_max_mw < 0) & (case.assets.p_min_mw == case.assets.p_max_mw)
    for column in ("p_min_mw", "p_max_mw"):
        assets.loc[is_load, column] = [f"{power}*load" for power in assets[column][is_load]]
    owners = [*(f"prosumer_{bus}_17" for bus in FIRST_BUSES), *assets.agent[is_load][::17]]
    power = np.where(np.arange(len(owners)) < len(FIRST_BUSES), 0.25, 50)
    batteries = {
        "asset": [f"battery_{owner}" for owner in owners],
        "agent": owners,
        "power_mw": power,
        "energy_mwh": 4 * power,
        "charge_efficiency": 0.95,
        "discharge_efficiency": 0.95,
    }
    return edit_case(
        case,
        assets=assets,
        profiles=pd.DataFrame({"load": load_curve.round(3)}),
        storage=batteries if storage else None,
        name=f"{NAME}, one day",
    )
