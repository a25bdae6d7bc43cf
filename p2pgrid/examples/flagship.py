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
    """Further feeders go to the other transmission buses in turn; earlier ones never change."""
    for name in ("rts96", "ieee33"):
        shutil.copyfile(bundled_cases()[name] / f"{name}.json", folder / f"{name}.json")
    loads = read_json_net(folder / "ieee33.json", [])["load"]
    others = read_json_net(folder / "rts96.json", [])["bus"].index.difference(FIRST_BUSES)
    buses = [*FIRST_BUSES, *others.tolist()]

    grids = {"tso": {"source": "rts96.json", "model": "ptdf", "rating_percent": RATING_PERCENT}}
    agents, assets = [], []
    for count, bus in enumerate(islice(cycle(buses), feeders)):
        turn = count // len(buses)
        label = f"{bus}_{turn + 1}" if turn else f"{bus}"
        grids[f"feeder_{label}"] = {
            "source": "ieee33.json",
            "model": "linear_ac",
            "import_agents": False,
            "connect": {"grid": "tso", "bus": bus},
        }
        names = [f"prosumer_{label}_{own}" for own in loads.bus]
        agents.append(
            pd.DataFrame(
                {
                    "agent": names,
                    "grid": f"feeder_{label}",
                    "bus": loads.bus,
                    "community": f"community_{label}",
                }
            )
        )
        assets.append(_prosumers(names, loads, np.random.default_rng([SEED, count])))
    write_settings(
        folder / "case.toml",
        Settings.from_dict({"market": {"layout": "community"}, "grids": grids}),
    )
    if feeders:
        write_tables(folder, {"agents": pd.concat(agents), "assets": pd.concat(assets)})


def _prosumers(names: list[str], loads: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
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
    """24 hours of the flagship case under a synthetic load curve, with fifteen batteries."""
    case, hour = load(NAME), np.arange(24)
    shape = (
        0.62 + 0.22 * np.exp(-(((hour - 10) / 4) ** 2)) + 0.36 * np.exp(-(((hour - 18) / 3) ** 2))
    )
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
    profiles = pd.DataFrame({"load": shape.round(3)})
    return edit_case(
        case,
        assets=assets,
        profiles=profiles,
        storage=batteries if storage else None,
        name=f"{NAME}, one day",
    )
