"""The bilateral negotiation (8), for all matched pairs at once.

Proposals are pairs × (the buyer's, the seller's) × (the buyer's payoff, the seller's payoff).
"""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.choices import BARGAINING
from p2pgrid.errors import InputError, suggest

# How far each operator goes towards the projection. Any share between 0 and 2 is a paracontraction.
REACH = dict(zip(BARGAINING, (1.0, 0.5, 1.5), strict=True))
# The finite family from which each side draws, every round, its weight on the other's proposal.
WEIGHTS = (0.2, 0.4, 0.6, 0.8)
TOLERANCE = 1e-12


def favourable(side: int, value: Floats, least: Floats) -> Callable[[Floats], Floats]:
    """The projection on one side's set (4). It knows the pair's value, and its own claim alone."""

    def project(proposal: Floats) -> Floats:
        own = np.maximum((proposal[:, side] - proposal[:, 1 - side] + value) / 2, least)
        return np.column_stack([own, value - own][:: -1 if side else 1])

    return project


def bargain(
    value: Floats, claims: Floats, operator: str, start: Any, seed: int, max_rounds: int
) -> tuple[Floats, bool]:
    """Every round's proposals from the start on, and whether all pairs came to agree."""
    if operator not in REACH:
        raise InputError(f"there is no operator {operator!r}. {suggest(operator, REACH)}")
    if not all(isinstance(given, Integral) and int(given) >= 0 for given in (seed, max_rounds)):
        raise InputError("seed and max_rounds must be whole numbers of zero or more.")
    random, sets = np.random.default_rng(seed), [favourable(k, value, claims[k]) for k in (0, 1)]
    rounds = [_start(value, start)]

    def projected(proposals: Floats) -> Floats:
        return np.stack([own(proposals[:, k]) for k, own in enumerate(sets)], axis=1)

    while True:
        now = rounds[-1]
        # A pair stops when the two agree, and each likes the proposal.
        off = np.maximum(np.abs(now - now[:, ::-1]), np.abs(now - projected(now))).max(axis=(1, 2))
        is_open = off > TOLERANCE * value
        if not is_open.any() or len(rounds) > max_rounds:
            return np.array(rounds), not is_open.any()
        mixed = now + random.choice(WEIGHTS, (len(value), 2, 1)) * (now[:, ::-1] - now)
        moved = mixed + REACH[operator] * (projected(mixed) - mixed)
        rounds.append(np.where(is_open[:, None, None], moved, now))


def _start(value: Floats, given: Any) -> Floats:
    if given is None:  # each asks for everything
        return value[:, None, None] * np.eye(2)
    try:
        start = np.broadcast_to(np.array(given, dtype=float), (len(value), 2, 2))
    except (TypeError, ValueError):
        start = np.array(np.nan)
    if not np.isfinite(start).all():
        raise InputError(
            "start must be two proposals, [[buyer, seller], [buyer, seller]], or such a pair for "
            f"each of the {len(value)} matches."
        )
    return start
