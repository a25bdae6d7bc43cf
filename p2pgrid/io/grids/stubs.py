"""The admittance that a branch presents at one end, when its other ends are open.

Each branch is a π section: a series impedance z, with an admittance to earth at either end. Seen
from the near end, the far admittance is in series with z:

    y = y_near + y_far / (1 + z·y_far).

`arms` are rows as `conversion.py` gives them, whose taps are at their starts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Mask


class _PiSection(NamedTuple):
    impedance: np.ndarray
    at_start: np.ndarray  # the admittance at the start bus, which is outside the tap
    at_end: np.ndarray
    squared_tap: Floats

    @classmethod
    def of(cls, arms: pd.DataFrame) -> _PiSection:
        return cls(
            impedance=(arms.resistance + 1j * arms.reactance).to_numpy(),
            at_start=(arms.start_conductance + 1j * arms.at_start).to_numpy(),
            at_end=(arms.end_conductance + 1j * arms.at_end).to_numpy(),
            squared_tap=arms.tap.to_numpy() ** 2,
        )


def open_ended(impedance: np.ndarray, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """The admittance of a π section from its near end, if nothing else is at its far end."""
    return near + far / (1 + impedance * far)


def from_start(arms: pd.DataFrame, beyond: np.ndarray | float = 0) -> np.ndarray:
    """The arms' admittance from their starts, with only the admittance `beyond` at their ends."""
    pi = _PiSection.of(arms)
    inside_tap = open_ended(pi.impedance, pi.at_start * pi.squared_tap, pi.at_end + beyond)
    return inside_tap / pi.squared_tap


def from_end(arms: pd.DataFrame, beyond: np.ndarray | float = 0) -> np.ndarray:
    """The same from their ends."""
    pi = _PiSection.of(arms)
    return open_ended(pi.impedance, pi.at_end, (pi.at_start + beyond) * pi.squared_tap)


def from_each_winding(arms: list[pd.DataFrame], is_present: Mask) -> np.ndarray:
    """Windings × transformers: the admittance from each winding, with the other two open.

    The high arm ends at the star point, and the middle and low arms start there.
    """
    high, middle, low = arms
    at_star = np.array([from_end(high), from_start(middle), from_start(low)])
    at_star *= is_present
    of_the_others = at_star.sum(axis=0) - at_star
    return np.array(
        [
            from_start(high, of_the_others[0]),
            from_end(middle, of_the_others[1]),
            from_end(low, of_the_others[2]),
        ]
    )
