"""The policy `volume`: A follows from the trades, and the trades from A."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.market.allocation.matrix import Allocation

MOST_ITERATIONS = 60
# How far the allocated losses may still move, as a share of all losses. Negotiated trades are only
# good to a few digits, and so is the allocation that follows them.
TOLERANCE, NEGOTIATED_TOLERANCE = 1e-8, 1e-3
Outcome = TypeVar("Outcome")
# Clears under each period's allocation: the outcome, and each period's trades and line losses.
Clearing = Callable[[Sequence[Allocation]], tuple[Outcome, Floats, Floats]]


def at_fixed_point(
    allocations: Sequence[Allocation], clear: Clearing[Outcome], tolerance: float = TOLERANCE
) -> tuple[Sequence[Allocation], Outcome, dict[str, Any], list[str]]:
    """The last allocations and their outcome, with what to report. Other policies take one pass."""
    outcome, trades, losses = clear(allocations)
    if not allocations[0].needs_volumes:
        return allocations, outcome, {}, []

    def following(volumes: Floats) -> list[Allocation]:
        return [Allocation(a.market, own) for a, own in zip(allocations, volumes, strict=True)]

    volumes, step, before = np.abs(trades), 1.0, np.inf
    for count in range(1, MOST_ITERATIONS + 1):
        implied = following(np.abs(trades))
        moved = sum(
            np.abs(new.agent_losses(own) - old.agent_losses(own)).sum()
            for new, old, own in zip(implied, allocations, losses, strict=True)
        )
        gap = float(moved / (np.abs(losses).sum() or 1))
        if (gap <= tolerance and count > 1) or count == MOST_ITERATIONS:
            break
        # Shorter steps calm an iteration that swings.
        step, before = max(step / 2, 0.1) if gap >= before else step, gap
        volumes = volumes + step * (np.abs(trades) - volumes)
        allocations = implied if step == 1 else following(volumes)
        outcome, trades, losses = clear(allocations)
    is_settled = gap <= tolerance
    note = (
        f"The policy 'volume' converged in {count} iterations."
        if is_settled
        else f"The policy 'volume' did NOT converge in {count} iterations: {gap:.2g} of the losses "
        "would still move. This is an equilibrium under the last allocation, not its fixed point."
    )
    facts = {"volume_converged": is_settled, "volume_iterations": count, "volume_residual": gap}
    return allocations, outcome, facts, [note]
