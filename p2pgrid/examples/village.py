"""The bundled case `village`: synthetic homes on one of Kerber's low-voltage grids."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.io.grids.net import quiet_pandapower
from p2pgrid.io.output import write_tables

NAME = "village"
FIRST_DAY = "2025-04-07"
DAYS = 7
# Households draw reactive power at a power factor of 0.97.
KVAR_PER_KW = 0.25
SETTINGS = """\
# 27 homes on a rural low-voltage grid, over a week. All but the grid is synthetic.
format = 1
currency = "EUR"

[market]
layout = "p2p"                   # p2p | pool | community | custom
fee_per_mwh = 0                  # each side of a peer trade

[supplier]
import_price_per_kwh = "retail"  # a number, or a column of profiles.csv
export_price_per_kwh = 0.08

[losses]
no_load = true                   # the transformer's iron losses

[grids.lv]
source = "grid.json"             # a pandapower net; agents.csv names its buses
import_agents = false            # the homes are in the tables, and not the net's own loads
model = "linear_ac"              # ptdf | linear_ac | branch_flow | ac
policy = "socialized"            # socialized | individual | capacity | volume

[time]
profiles = "profiles.csv"
timezone = "Europe/Berlin"
horizon = "day"                  # cleared together
lookahead = 12                   # periods solved beyond each day, and then dropped
"""


def write_village(folder: Path, seed: int = 0) -> None:
    with quiet_pandapower():
        import pandapower
        import pandapower.networks

        net = pandapower.networks.kb_extrem_landnetz_freileitung_trafo()
        net.bus["min_vm_pu"] = 0.9
        net.bus["max_vm_pu"] = 1.1
        net.std_types = {kind: {} for kind in net.std_types}
        buses = net.load.bus.tolist()
        net.load = net.load[:0]
        pandapower.to_json(net, str(folder / "grid.json"))
    random = np.random.default_rng(seed)
    homes = [f"home_{k + 1}" for k in range(len(buses))]
    tables = {"agents": pd.DataFrame({"agent": homes, "grid": "lv", "bus": buses})}
    tables |= {name: pd.DataFrame(rows) for name, rows in _equipment(homes, random).items()}
    write_tables(folder, tables | {"profiles": _profiles(homes, random)})
    (folder / "case.toml").write_text(SETTINGS, encoding="utf-8", newline="\n")


def _equipment(homes: list[str], random: np.random.Generator) -> dict[str, list[dict[str, Any]]]:
    """Two in three homes have solar panels; half of those a battery. Half have a car."""
    rows: dict[str, list[dict[str, Any]]] = {"assets": [], "storage": [], "vehicles": []}
    for k, home in enumerate(homes):
        # A spreadsheet would take a cell that begins with a minus for a formula.
        active = f"{home}*-1"
        reactive = f"{home}*-{KVAR_PER_KW}"
        rows["assets"].append(
            {"asset": f"{home}_load", "agent": home, "p_min_kw": active, "p_max_kw": active}
            | {"q_min_kvar": reactive, "q_max_kvar": reactive}
        )
        if k % 3:
            peak = f"{random.integers(6, 15)}*sun"
            rows["assets"].append(
                {"asset": f"{home}_solar", "agent": home, "p_min_kw": 0, "p_max_kw": peak}
            )
        if k % 3 == 1:
            rows["storage"].append(
                {"asset": f"{home}_battery", "agent": home, "energy_kwh": 10, "power_kw": 5}
                | {"charge_efficiency": 0.95, "discharge_efficiency": 0.95, "wear_per_kwh": 0.03}
            )
        if k % 4 == 3:
            rows["storage"].append(
                {"asset": f"{home}_heat_pump", "agent": home, "energy_kwh": 12, "power_kw": 3}
                | {"charge_efficiency": "cop", "max_discharge_kw": 0, "initial_kwh": 6}
                | {"drain_kw": f"{random.uniform(0.7, 1.3):.1f}*heat", "standing_loss_per_h": 0.01}
            )
        if k % 2 == 0:
            rows["vehicles"].append(
                {"vehicle": f"{home}_car", "agent": home}
                | {"arrival": f"{random.integers(16, 21)}:00", "departure": "07:00"}
                | {"energy_needed_kwh": random.integers(6, 17), "power_kw": 11}
                | {"charge_efficiency": 0.9}
            )
    return rows


def _profiles(homes: list[str], random: np.random.Generator) -> pd.DataFrame:
    """Loads and the demand for heat in kW, the tariff per kWh, and the sun's share of its peak."""
    stamps = pd.date_range(FIRST_DAY, periods=24 * DAYS, freq="h")
    hour = stamps.hour.to_numpy()

    def bump(centre: float, width: float) -> Floats:
        return np.exp(-(((hour + 0.5 - centre) / width) ** 2))

    def daily(low: float, high: float) -> Floats:
        return np.repeat(random.uniform(low, high, DAYS), 24)

    celsius = daily(2, 8) + 7 * bump(15, 5)
    series = {
        # A dynamic tariff, whose cheapest hour at night draws every car at once.
        "retail": daily(0.29, 0.33) - 0.09 * bump(3, 2) + 0.04 * bump(8, 2) + 0.1 * bump(19, 2),
        "sun": np.maximum(bump(13.3, 3.8) - 0.06, 0) * daily(0.15, 0.95),
        "heat": 0.22 * (18 - celsius),
        "cop": 3.0 + 0.08 * celsius,
    }
    for home in homes:
        morning = bump(random.normal(7.5, 0.7), 1.5)
        evening = bump(random.normal(19, 1), 2.5)
        habit = random.uniform(0.7, 1.4) * (0.22 + 0.35 * morning + 0.7 * evening)
        series[home] = habit * random.lognormal(0, 0.3, len(stamps))
    return pd.DataFrame({"time": stamps.strftime("%Y-%m-%d %H:%M"), **series}).round(3)
