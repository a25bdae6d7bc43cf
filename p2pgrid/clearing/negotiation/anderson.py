"""Anderson acceleration of a fixed-point iteration, with a safeguard."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats

# Damp the mix where the steps are nearly parallel, or where the residual hardly changes.
RIDGE = 1e-10
DRIFT = 1e-6


class Anderson:
    """Mixes the last few steps so that their residuals cancel as far as they can."""

    def __init__(self, size: int, depth: int) -> None:
        self.changes = np.zeros((depth, size))
        self.images = np.zeros((depth, size))
        self.products = np.zeros((depth, depth))
        self.reset()

    def reset(self) -> None:
        self.count = 0
        self.last: tuple[Floats, Floats, float] | None = None
        self.is_mixed = False

    def next(self, point: Floats, image: Floats) -> Floats:
        """`image` is where the plain iteration would go from `point`."""
        residual = image - point
        norm = float(residual @ residual)
        if self.last is not None and self.is_mixed and norm > self.last[2]:
            # The plain step never makes the residual grow, so go back to it.
            plain = self.last[1]
            self.reset()
            return plain
        before = self.last
        self.last = (residual, image, norm)
        self.is_mixed = False
        if before is None:
            return image
        slot = self.count % len(self.products)
        self.count += 1
        used = min(self.count, len(self.products))
        np.subtract(residual, before[0], out=self.changes[slot])
        np.subtract(image, before[1], out=self.images[slot])
        self.products[slot, :used] = self.products[:used, slot] = (
            self.changes[:used] @ self.changes[slot]
        )
        products = self.products[:used, :used]
        ridge = RIDGE * np.trace(products) + DRIFT * norm
        if not ridge:
            return image
        weights = np.linalg.solve(products + ridge * np.eye(used), self.changes[:used] @ residual)
        self.is_mixed = True
        return image - weights @ self.images[:used]
