"""Anderson acceleration of a fixed-point iteration x ← g(x), with a safeguard.

The residual is r = g(x) − x. With the last few changes of r and of g as the columns of ΔR and ΔG,

    γ minimises ‖r − ΔR·γ‖² + ridge·‖γ‖²,   and the next point is g(x) − ΔG·γ.

If the residual at such a mixed point is larger than the one before, the plain step is taken instead
and the memory is cleared. That is safe where plain steps never make the residual grow.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2pgrid.arrays import Floats

# The ridge has two parts. One is relative to ‖ΔR‖², for steps that are nearly parallel. The other
# is relative to ‖r‖², for a residual that hardly changes.
RIDGE = 1e-10
DRIFT = 1e-6


class _Iterate(NamedTuple):
    residual: Floats
    image: Floats
    squared_norm: float


class Anderson:
    """Mixes the last `depth` steps so that their residuals cancel as far as they can."""

    def __init__(self, size: int, depth: int) -> None:
        self.depth = depth
        # The newest change takes the row of the oldest.
        self.residual_changes = np.zeros((depth, size))
        self.image_changes = np.zeros((depth, size))
        self.gram = np.zeros((depth, depth))  # ΔRᵀ·ΔR
        self.reset()

    def reset(self) -> None:
        self.count = 0
        self.last: _Iterate | None = None
        self.is_mixed = False  # whether the point that was last returned is a mix

    @property
    def is_reset(self) -> bool:
        """Just after `next`, this means that the safeguard has rejected a mix."""
        return self.last is None

    def next(self, point: Floats, image: Floats) -> Floats:
        """`image` is where the plain iteration would go from `point`."""
        residual = image - point
        squared_norm = float(residual @ residual)
        before = self.last
        if before is not None and self.is_mixed and squared_norm > before.squared_norm:
            self.reset()
            return before.image
        self.last = _Iterate(residual, image, squared_norm)
        self.is_mixed = False
        if before is None:
            return image

        used = self._remember(before, self.last)
        gram = self.gram[:used, :used]
        ridge = RIDGE * np.trace(gram) + DRIFT * squared_norm
        if not ridge:  # The iteration is at its fixed point.
            return image
        right = self.residual_changes[:used] @ residual
        weights = np.linalg.solve(gram + ridge * np.eye(used), right)
        self.is_mixed = True
        return image - weights @ self.image_changes[:used]

    def _remember(self, before: _Iterate, after: _Iterate) -> int:
        """Store the change between two iterates. Returns how many changes are stored."""
        slot = self.count % self.depth
        self.count += 1
        used = min(self.count, self.depth)
        np.subtract(after.residual, before.residual, out=self.residual_changes[slot])
        np.subtract(after.image, before.image, out=self.image_changes[slot])
        products = self.residual_changes[:used] @ self.residual_changes[slot]
        self.gram[slot, :used] = products
        self.gram[:used, slot] = products
        return used
