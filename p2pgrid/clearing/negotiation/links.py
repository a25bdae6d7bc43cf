"""Links: the quantities on which two parties must agree, and the terms that they are offered."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, Frozen, Ints, Mask


@dataclass(frozen=True, eq=False)
class Links(Frozen):
    """Each link has two ends, held by two parties, whose values must cancel.

    Arrays over the ends have the shape (2, links). Parties are numbered agents first, then
    operators, then any supervisor. `span` gives each kind's links. Over a horizon, a link is
    there once for each period, and these follow each other.
    """

    party: Ints
    size: Floats  # a rough size of each link's quantity, in MW
    price: float  # a rough size of the market's prices, per MWh
    span: dict[str, slice]
    subject: Ints  # the trade, the agent, the boundary or the copied variable that it is about
    party_count: int
    period: Ints  # counted from the horizon's first
    hours: Floats  # that period's length
    starts_message: Mask  # a link travels in one message with those after it, up to the next start

    def __len__(self) -> int:
        return len(self.size)

    @cached_property
    def message(self) -> Ints:
        """For each link, the number of the message that carries it."""
        return np.cumsum(self.starts_message) - 1

    @cached_property
    def period_count(self) -> int:
        return int(self.period.max(initial=0)) + 1

    @cached_property
    def party_period(self) -> Ints:
        """For each end, one number for its party and its period."""
        return self.party * self.period_count + self.period


class Start(NamedTuple):
    """Where a negotiation begins: the quantity of each link's first end, and its price."""

    quantity: Floats
    price: Floats


@dataclass(frozen=True)
class Terms:
    """What the parties are asked in one round of a negotiation.

    Each party minimises its cost − price·u + rho/2·(u − quantity)², summed over its ends u. Over
    a horizon, each period's terms count for that period's hours.

    Parameters
    ----------
    quantity
        What each end is drawn towards, in MW, with the shape (2, links).
    price
        What each link pays per MWh, to both of its ends.
    rho
        Each link's penalty, per MW² and hour. It must be above zero.

    Examples
    --------
    >>> import numpy as np
    >>> import p2pgrid as pg
    >>> terms = pg.Terms(np.array([[1.0], [-1.0]]), np.array([30.0]), np.array([10.0]))
    >>> terms.target.tolist()
    [[4.0], [2.0]]
    """

    quantity: Floats
    price: Floats
    rho: Floats

    @cached_property
    def target(self) -> Floats:
        """The same as one number per end: minimise cost + rho/2·(u − target)²."""
        return self.quantity + self.price / self.rho


def terms_for(target: Floats, rho: Floats) -> Terms:
    """The terms that have this target, with quantities that cancel."""
    quantity = (target[0] - target[1]) / 2
    price = rho * (target[0] + target[1]) / 2
    return Terms(np.array([quantity, -quantity]), price, rho)
