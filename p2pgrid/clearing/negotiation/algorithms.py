"""Consensus ADMM: how the next round's terms follow from this round's proposals.

With u₀ and u₁ for the proposals at a link's two ends, which should cancel, the plain update is

    quantity ← ±(u₀ − u₁)/2,    price ← price − ρ·(u₀ + u₁)/2.

This is a fixed-point iteration on the targets, quantity + price/ρ. Between convex blocks its
residual never grows, in the norm with the weights ρ·hours. `anderson.py` accelerates it in that
norm, and `penalties.py` adapts ρ.
"""

from __future__ import annotations

from typing import Protocol, runtime_checkable

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.clearing.negotiation.anderson import Anderson
from p2pgrid.clearing.negotiation.channel import Channel
from p2pgrid.clearing.negotiation.links import Links, Terms, terms_for
from p2pgrid.clearing.negotiation.penalties import ResidualBalancing

# ρ starts at this many times the typical price over the link's size, by kind of link.
STIFFNESS = {"trade": 1.0, "loss": 20.0, "copy": 1.0}
OTHER_STIFFNESS = 2.0
ANDERSON_DEPTH = 10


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
            # From a cold start, the typical price is a better guess for energy than zero.
            price = np.zeros(len(links))
            price[links.span["trade"]] = links.price
            price[links.span["loss"]] = links.price
        if self.channel is not None:
            self.channel.open(links)
        self.hours = links.hours
        self.last_quantity = quantity
        self.balancing = ResidualBalancing(rho)
        self.norm_weight = np.sqrt(rho * self.hours)
        self.anderson = Anderson(2 * len(links), ANDERSON_DEPTH) if self.accelerate else None
        # Each link's squared residual at the point from which a plain step was last taken.
        self.last_residual: Floats | None = None
        return Terms(np.array([quantity, -quantity]), price, rho)

    def update(self, terms: Terms, proposals: Floats) -> Terms:
        if self.channel is None:
            next_terms = self._synchronous_update(terms, proposals)
        else:
            next_terms = _asynchronous_update(terms, proposals, self.channel)
        # A supervisor who steps last changes the terms, so movement is measured from these.
        self.last_quantity = next_terms.quantity[0]
        return next_terms

    def _synchronous_update(self, terms: Terms, proposals: Floats) -> Terms:
        plain = averaged(terms, proposals)
        residual = (((plain.target - terms.target) * self.norm_weight) ** 2).sum(axis=0)
        residual_before = self.last_residual
        self.last_residual = residual
        if self.adapt:
            primal_squared = (proposals[0] + proposals[1]) ** 2 / 4
            dual_squared = (plain.quantity[0] - self.last_quantity) ** 2
            rho = self.balancing.next(terms.rho, primal_squared, dual_squared)
            was_mixed = self.anderson is not None and self.anderson.is_mixed
            if residual_before is not None and not was_mixed:
                rho = self.balancing.stiffened(rho, residual_before, residual)
            if rho is not terms.rho:
                self._restart_with(rho)
                return Terms(plain.quantity, plain.price, rho)
        if self.anderson is None:
            return plain

        point = (terms.target * self.norm_weight).ravel()
        image = (plain.target * self.norm_weight).ravel()
        mixed = self.anderson.next(point, image)
        if self.anderson.is_reset:  # It has gone back to the plain step from the point before.
            self.last_residual = residual_before
        return terms_for(mixed.reshape(2, -1) / self.norm_weight, terms.rho)

    def _restart_with(self, rho: Floats) -> None:
        """A new ρ makes a new iteration and a new norm, so earlier residuals mean nothing."""
        self.norm_weight = np.sqrt(rho * self.hours)
        self.last_residual = None
        if self.anderson is not None:
            self.anderson.reset()


def _asynchronous_update(terms: Terms, proposals: Floats, channel: Channel) -> Terms:
    """The plain update, end by end, for those ends that a message has reached.

    Each end sends its target less twice its proposal, and moves its target half way to what it
    hears. If every message arrives at once, that equals `averaged`.
    """
    target = terms.target
    heard, arrived = channel.carry((target - 2 * proposals)[::-1])
    return terms_for(np.where(arrived, (target + heard) / 2, target), terms.rho)
