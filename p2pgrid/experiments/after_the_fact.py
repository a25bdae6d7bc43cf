"""The two allocations that regulators make once the market has cleared."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.case.market import Market
from p2pgrid.grid.sensitivity import sensitivity

Columns = Mapping[str, Floats]


def pro_rata(market: Market, agents: Columns, lines: Columns) -> Floats:
    """Each operator's losses, in proportion to the power that its own agents make or use."""
    allocated = np.zeros(len(market.agents))
    for index, operator in enumerate(market.operators):
        allocated += lines["loss_mw"][operator.lines].sum() * _by_size(market, index, agents)
    return allocated


def _by_size(market: Market, operator: int, agents: Columns) -> Floats:
    size, own = np.abs(agents["p_mw"]), market.agents.operator == operator
    weight = next(w for w in (size * own, size, size + 1) if w.sum() > 1e-9 * (size.sum() + 1e-9))
    return weight / weight.sum()


def marginal(market: Market, agents: Columns, lines: Columns) -> Floats:
    """Each agent's power times what 1 MW more of it adds to an operator's losses, scaled to them.

    An agent that relieves the grid gets a negative share.
    """
    system, allocated = market.system, np.zeros(len(market.agents))
    square = lines["p_mw"] ** 2 + lines["q_mvar"] ** 2
    slope = np.divide(2 * lines["loss_mw"], square, out=np.zeros_like(square), where=square > 1e-18)
    none, at = np.zeros(len(system.buses)), market.agents.bus
    for index, operator in enumerate(market.operators):
        own, total = (
            slope * (system.operator_of_line == index),
            lines["loss_mw"][operator.lines].sum(),
        )
        active, reactive = sensitivity(system).load_prices(
            own * lines["p_mw"], own * lines["q_mvar"], none, none
        )
        caused = -active[at] * agents["p_mw"] - reactive[at] * agents["q_mvar"]
        # Marginal losses come to twice the real ones, unless nobody's power causes them.
        is_caused = caused.sum() > max(0.2 * total, 0)
        allocated += total * (
            caused / caused.sum() if is_caused else _by_size(market, index, agents)
        )
    return allocated


RULES = {"pro_rata": pro_rata, "marginal": marginal}
