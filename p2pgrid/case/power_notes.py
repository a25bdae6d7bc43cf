"""Notes on profiles that assets use as power, but that look like a meter's energy."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.profiles import Profiles
from p2pgrid.errors import listing

MWH_PER_UNIT = {"wh": 1e-6, "kwh": 1e-3, "mwh": 1.0}
_ENERGY_UNIT = re.compile(r"(?:(?<![a-z])|(?=[kM]Wh))([kKmM]?[wW][hH])(?![a-z])")
_PER_UNIT = re.compile(r"(/|per)[\s_]*[km]?wh|wh[\s_]*(/|per)[\s_]*h", re.IGNORECASE)
# A register's reading is the sum of at least so many periods' use.
PERIODS_IN_A_REGISTER = 24


def power_notes(assets: pd.DataFrame, profiles: Profiles) -> tuple[str, ...]:
    """`assets` is the table whose limits may name the `profiles`."""
    if profiles.table.empty:
        return ()
    cells = dict.fromkeys([*assets.p_min_mw.unique(), *assets.p_max_mw.unique()])
    registers = set()
    energies = set()
    for factor, name in (profiles.resolve(cell) for cell in cells if isinstance(cell, str)):
        if _is_register(profiles.table[name].to_numpy()):
            registers.add(name)
        elif _is_energy_as_power(name, factor, profiles.hours):
            energies.add(name)
    notes = []
    if registers:
        notes.append(
            "Used as power, but never falling, like a meter's running register: "
            f"{listing(sorted(registers))}. read_meters turns a register into power."
        )
    if energies:
        notes.append(
            f"Used as power, but titled as energy: {listing(sorted(energies))}. In periods of "
            f"{profiles.hours[0]:g} h, the power is {1 / profiles.hours[0]:g} times such a value. "
            "Write that factor before the name, or read the file with read_meters."
        )
    return tuple(notes)


def _is_register(values: Floats) -> bool:
    """It never falls, and either stands far above its steps or has risen many times."""
    steps = np.diff(values)
    rises = steps[steps > 0]
    if not len(rises) or (steps < 0).any():
        return False
    is_far_above = values[0] > PERIODS_IN_A_REGISTER * rises.max()
    return bool(is_far_above and len(rises) > 1) or len(rises) >= PERIODS_IN_A_REGISTER


def _is_energy_as_power(name: str, factor: float, hours: Floats) -> bool:
    """Whether a column of kWh is taken as so many kW, in periods where the two differ."""
    unit = _ENERGY_UNIT.search(name)
    if unit is None or _PER_UNIT.search(name) or np.allclose(hours, 1):
        return False
    return bool(np.isclose(abs(factor), MWH_PER_UNIT[unit[1].lower()], atol=0))
