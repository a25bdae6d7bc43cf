"""Bialek's flow tracing: each bus passes on what flows into it, in proportion to what leaves."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from p2pgrid.arrays import Floats, Ints, ratio

# Each bus keeps this share, so that flow which only circles has an answer too.
LEAK = 1e-12


def traced_losses(
    ends: Ints, flow: Floats, loss: Floats, generation: Floats, load: Floats
) -> tuple[Floats, Floats]:
    """The losses per MW of generation at each bus, and per MW of load. Each side bears them all.

    `ends` are 2 × lines, and `flow` is at a line's middle. The other arrays are by period too.
    """
    offset = generation.shape[1] * np.arange(len(flow))[:, None]
    sender, receiver = (offset + np.where(flow >= 0, *way) for way in (ends, ends[::-1]))
    sent = np.abs(flow) + loss / 2
    received = np.maximum(np.abs(flow) - loss / 2, 0)
    return (
        _per_mw(receiver, sender, received, loss, generation),
        _per_mw(sender, receiver, sent, loss, load),
    )


def _per_mw(giver: Ints, taker: Ints, power: Floats, loss: Floats, own: Floats) -> Floats:
    """Each line hands its taker its own loss, and its share of all that its giver has gathered."""
    giver = giver.ravel()
    taker = taker.ravel()
    power = power.ravel()
    size = own.size
    through = own.ravel() + np.bincount(giver, power, size)
    shares = (1 - LEAK) * ratio(power, through[giver], through[giver] > 0, 0)
    passing = sparse.eye_array(size) - sparse.csc_array((shares, (taker, giver)), (size, size))
    gathered = spsolve(sparse.csc_array(passing), np.bincount(taker, loss.ravel(), size))
    return ratio(np.maximum(gathered, 0), through, through > 0, 0).reshape(own.shape)
