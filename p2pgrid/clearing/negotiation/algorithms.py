"""How the next round's terms follow from this round's proposals."""

from __future__ import annotations

from typing import Protocol, runtime_checkable

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.clearing.negotiation.anderson import Anderson
from p2pgrid.clearing.negotiation.channel import Channel
from p2pgrid.clearing.negotiation.links import Links, Terms, terms_for
from p2pgrid.clearing.negotiation.penalties import Balancing

# ρ starts at this many times the typical price over the link's size, by kind of link.
STIFFNESS = {"trade": 1.0, "loss": 20.0, "copy": 1.0}
OTHER_STIFFNESS = 2.0
DEPTH = 10


@runtime_checkable
class Algorithm(Protocol):
    """What `negotiate(case, algorithm=...)` takes."""

    def start(self, links: Links, quantity: Floats, price: Floats) -> Terms:
        """The first terms, given each link's quantity and price: zeros, or a warm start's."""

    def update(self, terms: Terms, proposals: Floats) -> Terms:
        """The next terms, given what each end proposed under `terms`."""


def averaged(terms: Terms, proposals: Floats) -> Terms:
    """The papers' update: meet half way, and lower the price where too much is offered."""
    quantity = (proposals[0] - proposals[1]) / 2
    price = terms.price - terms.rho * (proposals[0] + proposals[1]) / 2
    return Terms(np.array([quantity, -quantity]), price, terms.rho)


def scaled_rho(links: Links) -> Floats:
    rho = links.price / links.size
    for kind, span in links.span.items():
        rho[span] *= STIFFNESS.get(kind, OTHER_STIFFNESS)
    return rho


class ADMM:
    """Consensus ADMM. With a fixed `rho` and nothing else, it is the papers' algorithm."""

    def __init__(
        self, rho: float | None, *, adapt: bool, accelerate: bool, channel: Channel | None
    ) -> None:
        self.rho = rho
        self.adapt = adapt
        self.accelerate = accelerate
        self.channel = channel

    def start(self, links: Links, quantity: Floats, price: Floats) -> Terms:
        rho = scaled_rho(links) if self.rho is None else np.full(len(links), float(self.rho))
        if self.rho is None and not price.any():
            price = np.zeros(len(links))
            price[links.span["trade"]] = price[links.span["loss"]] = links.price
        if self.channel is not None:
            self.channel.open(links)
        self.hours = links.hours
        self.asked = quantity
        self.penalty, self.weight = Balancing(rho), np.sqrt(rho * self.hours)
        self.anderson = Anderson(2 * len(links), DEPTH) if self.accelerate else None
        # Each link's squared residual at the point from which a plain step was last taken.
        self.residual: Floats | None = None
        return Terms(np.array([quantity, -quantity]), price, rho)

    def update(self, terms: Terms, proposals: Floats) -> Terms:
        following = self._following(terms, proposals)
        # A supervisor who steps last changes the terms, so movement is measured from these.
        self.asked = following.quantity[0]
        return following

    def _following(self, terms: Terms, proposals: Floats) -> Terms:
        if self.channel is not None:
            # Each end moves half way to the mirror image of what it last heard.
            target = terms.target
            heard, arrived = self.channel.carry((target - 2 * proposals)[::-1])
            return terms_for(np.where(arrived, (target + heard) / 2, target), terms.rho)
        plain = averaged(terms, proposals)
        residual = (((plain.target - terms.target) * self.weight) ** 2).sum(axis=0)
        before = self.residual
        self.residual = residual
        if self.adapt:
            apart = (proposals[0] + proposals[1]) ** 2 / 4
            rho = self.penalty.next(terms.rho, apart, (plain.quantity[0] - self.asked) ** 2)
            if before is not None and not (self.anderson and self.anderson.is_mixed):
                rho = self.penalty.stiffened(rho, before, residual)
            if rho is not terms.rho:
                self.weight = np.sqrt(rho * self.hours)
                self.residual = None
                if self.anderson is not None:
                    self.anderson.reset()
                return Terms(plain.quantity, plain.price, rho)
        if self.anderson is None:
            return plain
        mixed = self.anderson.next(
            (terms.target * self.weight).ravel(), (plain.target * self.weight).ravel()
        )
        if not self.anderson.count and self.anderson.last is None:  # the mix was taken back
            self.residual = before
        return terms_for(mixed.reshape(2, -1) / self.weight, terms.rho)
