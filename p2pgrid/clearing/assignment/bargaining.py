"""The bilateral negotiation of Raja and Grammatico's (8), for all matched pairs at once.

In a round, each side averages its proposal with the other's, and then moves towards the projection
of that on the payoffs that it finds favourable. The common fixed point meets both sides' claims.

An array of proposals has three axes: the pair, who proposes, and whose payoff is proposed. On the
last two, 0 is the buyer and 1 is the seller.
"""

from __future__ import annotations

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from p2pgrid.arrays import Floats
from p2pgrid.choices import BARGAINING
from p2pgrid.errors import InputError, suggest

# The share of the way to the projection that each operator goes. Any share between 0 and 2 makes
# a paracontraction, which is what the proof of convergence needs.
REACH = dict(zip(BARGAINING, (1.0, 0.5, 1.5), strict=True))
# In every round, each side draws from these the weight that it gives to the other's proposal.
WEIGHTS = (0.2, 0.4, 0.6, 0.8)
# Relative to a pair's value.
TOLERANCE = 1e-12


def bargain(
    value: Floats,
    claims: Floats,
    operator: str,
    start: ArrayLike | None,
    seed: int,
    max_rounds: int,
) -> tuple[Floats, bool]:
    """Every round's proposals from the start on, and whether all pairs came to agree."""
    if operator not in REACH:
        raise InputError(f"there is no operator {operator!r}. {suggest(operator, REACH)}")
    if not all(isinstance(given, Integral) and int(given) >= 0 for given in (seed, max_rounds)):
        raise InputError("seed and max_rounds must be whole numbers of zero or more.")
    random = np.random.default_rng(seed)
    rounds = [_opening_proposals(value, start)]
    while True:
        proposals = rounds[-1]
        to_other_side = proposals[:, ::-1] - proposals
        to_favourable = _nearest_favourable(proposals, value, claims) - proposals
        # A pair stops when the two agree, and each likes the proposal.
        gap = np.maximum(np.abs(to_other_side), np.abs(to_favourable)).max(axis=(1, 2))
        is_open = gap > TOLERANCE * value
        if not is_open.any() or len(rounds) > max_rounds:
            return np.array(rounds), not is_open.any()
        weights = random.choice(WEIGHTS, (len(value), 2, 1))
        mixed = proposals + weights * to_other_side
        moved = mixed + REACH[operator] * (_nearest_favourable(mixed, value, claims) - mixed)
        rounds.append(np.where(is_open[:, None, None], moved, proposals))


def _nearest_favourable(proposals: Floats, value: Floats, claims: Floats) -> Floats:
    """Project each side's proposal on its favourable payoffs, Raja and Grammatico's (4).

    These share out the pair's value, and meet that side's claim. It needs no other claim.
    """
    nearest = np.empty(proposals.shape)
    for side, other in ((0, 1), (1, 0)):
        share = (proposals[:, side, side] - proposals[:, side, other] + value) / 2
        nearest[:, side, side] = np.maximum(share, claims[side])
        nearest[:, side, other] = value - nearest[:, side, side]
    return nearest


def _opening_proposals(value: Floats, given: ArrayLike | None) -> Floats:
    if given is None:  # Each side then asks for everything.
        return value[:, None, None] * np.eye(2)
    try:
        start = np.broadcast_to(np.array(given, dtype=float), (len(value), 2, 2))
    except (TypeError, ValueError):
        start = np.array(np.nan)  # which gets the message below
    if not np.isfinite(start).all():
        raise InputError(
            "start must be two proposals, [[buyer, seller], [buyer, seller]], or such a pair for "
            f"each of the {len(value)} matches."
        )
    return start
