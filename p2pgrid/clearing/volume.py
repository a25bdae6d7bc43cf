"""The policy `volume`: A follows from the trades, and the trades from A."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from p2pgrid.allocation.matrix import Allocation
from p2pgrid.case.arrays import Floats
from p2pgrid.case.market import Market

MOST_ITERATIONS = 60
Outcome = TypeVar("Outcome")
# Clears the market under an allocation: the outcome, its trades, and its lines' losses.
Clearing = Callable[[Allocation], tuple[Outcome, Floats, Floats]]


def at_fixed_point(
    market: Market, clear: Clearing[Outcome], tolerance: float = 1e-8
) -> tuple[Allocation, Outcome, dict[str, Any], list[str]]:
    """The last allocation and its outcome, with what to report. Other policies take one pass.

    `tolerance` bounds how far the allocated losses may still move, as a share of all losses.
    """
    allocation, step, before = Allocation(market), 1.0, np.inf
    outcome, trades, losses = clear(allocation)
    if not allocation.needs_volumes:
        return allocation, outcome, {}, []
    volumes = np.abs(trades)
    for count in range(1, MOST_ITERATIONS + 1):
        implied = Allocation(market, np.abs(trades))
        moved = np.abs((implied.per_agent - allocation.per_agent) @ losses).sum()
        gap = float(moved / (np.abs(losses).sum() or 1))
        if (gap <= tolerance and count > 1) or count == MOST_ITERATIONS:
            break
        # Shorter steps calm an iteration that swings.
        step, before = max(step / 2, 0.1) if gap >= before else step, gap
        volumes = volumes + step * (np.abs(trades) - volumes)
        allocation = implied if step == 1 else Allocation(market, volumes)
        outcome, trades, losses = clear(allocation)
    is_settled = gap <= tolerance
    note = (
        f"The policy 'volume' converged in {count} iterations."
        if is_settled
        else f"The policy 'volume' did NOT converge in {count} iterations: {gap:.2g} of the losses "
        "would still move. This is an equilibrium under the last allocation, not its fixed point."
    )
    facts = {"volume_converged": is_settled, "volume_iterations": count, "volume_residual": gap}
    return allocation, outcome, facts, [note]
