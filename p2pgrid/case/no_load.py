"""No-load losses: what the grids' conductances to earth draw, whatever is traded."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Floats, Frozen, Ints, once_per, sum_by
from p2pgrid.case.market import Market


@dataclass(frozen=True, eq=False)
class NoLoad(Frozen):
    """A bus loses `conductance·v² − metered`. A pool is one operator's buses on one island."""

    # By bus, in MW at 1 pu. `metered` is the part that shunts already buy, as fixed loads.
    conductance: Floats
    metered: Floats
    # The buses that lose any, and the pool of each.
    buses: Ints
    pool: Ints
    # By pool.
    operator: Ints
    island: Ints

    def by_pool(self, by_bus: Floats) -> Floats:
        return sum_by(self.pool, by_bus[..., self.buses], len(self.operator))


@once_per
def no_load_of(market: Market) -> NoLoad:
    system = market.system
    if not system.operators:
        nothing = np.zeros(0, dtype=np.int64)
        return NoLoad(np.zeros(0), np.zeros(0), nothing, nothing, nothing, nothing)
    counts = np.array([o.has_no_load for o in system.operators])[system.operator_of_bus]
    # An island on which nobody trades is not energised.
    is_trading = (market.graph.partner_count > 0) & market.bears_losses
    counts &= np.isin(system.island, market.agents.island[is_trading])
    metered = system.buses.load_conductance * (counts & system.has_voltage)
    conductance = counts * np.concatenate([o.grid.no_load_conductance for o in system.operators])
    buses = np.flatnonzero((conductance != 0) | (metered != 0))
    islands = len(system.slack)
    keys = (system.operator_of_bus * islands + system.island)[buses]
    pools, pool = np.unique(keys, return_inverse=True)
    return NoLoad(conductance + metered, metered, buses, pool, *np.divmod(pools, islands))
