"""A policy that follows the trades, such as `volume`: A follows from them, and they from A."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from p2pgrid.case.timeline import Horizon
from p2pgrid.clearing.mechanism import Mechanism
from p2pgrid.market.allocation.periods import Allocations, policy_volumes
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.results.part import Log
from p2pgrid.results.settlement import chosen_trades

MOST_ITERATIONS = 60


def at_fixed_point(horizon: Horizon, mechanism: Mechanism) -> tuple[Allocations, Equilibrium, Log]:
    """The last matrix A, and the equilibrium under it. Other policies take one pass."""
    market, allocations = horizon.market, Allocations.of(horizon)
    equilibrium, log = mechanism.find(horizon, allocations)
    if not allocations.needs_volumes:
        return allocations, equilibrium, log

    volumes, step, before = None, 1.0, np.inf
    for count in range(1, MOST_ITERATIONS + 1):
        allocated = allocations.agent_losses(equilibrium.loss)
        net_sales = market.per_agent(equilibrium.output) - allocated
        traded = policy_volumes(market, net_sales, chosen_trades(market, equilibrium, allocated))
        implied = Allocations.of(horizon, traded)
        moved = np.abs(implied.agent_losses(equilibrium.loss) - allocated).sum()
        gap = float(moved / (np.abs(equilibrium.loss).sum() or 1))
        is_settled = gap <= mechanism.volume_tolerance
        if (is_settled and count > 1) or count == MOST_ITERATIONS:
            break
        # Shorter steps calm an iteration that swings.
        step, before = max(step / 2, 0.1) if gap >= before else step, gap
        volumes = traded if volumes is None else volumes + step * (traded - volumes)
        allocations = implied if step == 1 else Allocations.of(horizon, volumes)
        equilibrium, log = mechanism.find(horizon, allocations)

    notes = list(log.notes)
    if not is_settled:
        notes.append(
            f"The policy 'volume' did NOT converge in {count} iterations: {gap:.2g} of the losses "
            "would still move. This is an equilibrium under the last allocation, not its fixed "
            "point."
        )
    elif horizon.timeline.is_snapshot:
        notes.append(f"The policy 'volume' converged in {count} iterations.")
    facts = {"volume_converged": is_settled, "volume_iterations": count, "volume_residual": gap}
    log = replace(log, tolerance=replace(log.tolerance, unsettled_share=gap))
    return allocations, equilibrium, replace(log, facts=log.facts | facts, notes=notes)
