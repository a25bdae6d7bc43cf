"""An unreliable network between the parties, from a seed."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, Mask


class Channel:
    """A message is lost with probability `loss`, or else is 0 to `delay` rounds late.

    Each end has one message under way at a time, so none overtakes another.
    """

    def __init__(self, loss: float, delay: int, seed: int) -> None:
        self.loss, self.delay, self.random = loss, delay, np.random.default_rng(seed)
        self.waiting: np.ndarray | None = None

    def carry(self, messages: Floats) -> tuple[Floats, Mask]:
        """Returns what each end hears in this round, and whether it hears anything."""
        if self.waiting is None:
            self.waiting, self.under_way = np.full(messages.shape, -1), messages.copy()
        self.sending = self.waiting < 0
        self.under_way[self.sending] = messages[self.sending]
        self.waiting[self.sending] = self.random.integers(0, self.delay + 1, self.sending.sum())
        arrived = (self.waiting == 0) & (self.random.random(messages.shape) >= self.loss)
        self.waiting -= 1
        return self.under_way, arrived
