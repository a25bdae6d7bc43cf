"""An unreliable network between the parties, from a seed."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, Mask
from p2pgrid.clearing.negotiation.links import Links


class Channel:
    """A message is lost with probability `loss`, or else is 0 to `delay` rounds late.

    Each end has one message under way at a time, so none overtakes another.
    """

    def __init__(self, loss: float, delay: int, seed: int) -> None:
        self.loss = loss
        self.delay = delay
        self.random = np.random.default_rng(seed)

    def open(self, links: Links) -> None:
        """Start with nothing under way."""
        self.message = links.message
        # For each message, the rounds until it is due. Below zero, none is under way.
        self.waiting = np.full((2, links.starts_message.sum()), -1)
        self.under_way = np.zeros((2, len(links)))

    def carry(self, figures: Floats) -> tuple[Floats, Mask]:
        """Returns what each end hears in this round, and whether it hears anything.

        `figures` and `sending` are arranged by the end that receives.
        """
        is_free = self.waiting < 0
        self.sending = is_free[:, self.message]
        self.under_way[self.sending] = figures[self.sending]
        self.waiting[is_free] = self.random.integers(0, self.delay + 1, is_free.sum())
        is_lost = self.random.random(is_free.shape) < self.loss
        arrived = (self.waiting == 0) & ~is_lost
        self.waiting -= 1
        return self.under_way, arrived[:, self.message]
