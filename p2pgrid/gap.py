"""How far figures are from a condition that they should meet: the unit of every check."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Floats, Mask

MOST_NAMED = 4


@dataclass(frozen=True)
class Gap:
    """`size` runs over some elements, or over periods × elements. NaN never passes."""

    size: Floats
    allowed: Floats | float
    name: Callable[[int], str]  # of the element at a position
    fault: str  # with {} for the size

    def failures(self, during: Callable[[int], str] = lambda _: "") -> list[str]:
        """A sentence for each of the worst. `during` words a period, as in " in period 3"."""
        size = np.atleast_1d(self.size)
        failing = np.flatnonzero(~(size <= self.allowed))
        sentences = []
        for position in failing[np.argsort(-size.flat[failing])[:MOST_NAMED]].tolist():
            period, element = divmod(position, size.shape[-1])
            when = during(period) if size.ndim > 1 else ""
            fault = self.fault.format(f"{size.flat[position]:.4g}")
            sentences.append(f"{self.name(element)}{when} {fault}")
        if len(failing) > MOST_NAMED:
            sentences.append(f"and {len(failing) - MOST_NAMED} more like these")
        return sentences


def differs(figure: Floats, expected: Floats | float) -> Floats:
    """The distance between the two. Figures that are both empty, or both infinite, agree."""
    with np.errstate(invalid="ignore"):
        agree = (figure == expected) | (np.isnan(figure) & np.isnan(expected))
        return np.where(agree, 0, np.abs(figure - expected))


def outside(value: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """How far each value lies outside its range; negative inside it."""
    return np.maximum(low - value, value - high)


def gain(margin: Floats, can_fall: Mask, can_rise: Mask | bool) -> Floats:
    """What the better move earns per unit, if one more unit earns `margin`."""
    return np.maximum(margin * can_rise, -margin * can_fall)
