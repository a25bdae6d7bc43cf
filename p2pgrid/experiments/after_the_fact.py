"""The two allocations that regulators make once the market has cleared. Rows are periods."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from p2pgrid.arrays import Floats, ratio
from p2pgrid.case.market import Market
from p2pgrid.case.system import Operator
from p2pgrid.grid.sensitivity import sensitivity

Columns = Mapping[str, Floats]


def pro_rata(market: Market, agents: Columns, lines: Columns) -> Floats:
    """Each operator's losses, in proportion to the power that its own agents make or use."""
    return sum(
        _losses(operator, lines) * _by_size(market, index, agents)
        for index, operator in enumerate(market.operators)
    ) + np.zeros(agents["p_mw"].shape)


def _losses(operator: Operator, lines: Columns) -> Floats:
    return lines["loss_mw"][:, operator.lines].sum(axis=1, keepdims=True)


def _by_size(market: Market, operator: int, agents: Columns) -> Floats:
    """If the operator's own agents are idle, all agents share; and equally if all are idle."""
    size = np.abs(agents["p_mw"])
    weight, noise = size + 1, 1e-9 * (size.sum(axis=1, keepdims=True) + 1e-9)
    for preferred in (size, size * (market.agents.operator == operator)):
        weight = np.where(preferred.sum(axis=1, keepdims=True) > noise, preferred, weight)
    return weight / weight.sum(axis=1, keepdims=True)


def marginal(market: Market, agents: Columns, lines: Columns) -> Floats:
    """Each agent's power times what 1 MW more of it adds to an operator's losses, scaled to them.

    An agent that relieves the grid gets a negative share.
    """
    system, allocated = market.system, np.zeros(agents["p_mw"].shape)
    square = lines["p_mw"] ** 2 + lines["q_mvar"] ** 2
    slope = ratio(2 * lines["loss_mw"], square, square > 1e-18, 0)
    none, at = np.zeros((len(slope), len(system.buses))), market.agents.bus
    for index, operator in enumerate(market.operators):
        on_grid, losses = slope * (system.operator_of_line == index), _losses(operator, lines)
        active, reactive = sensitivity(system).load_prices(
            on_grid * lines["p_mw"], on_grid * lines["q_mvar"], none, none
        )
        caused = -active[:, at] * agents["p_mw"] - reactive[:, at] * agents["q_mvar"]
        # Marginal losses come to twice the real ones, unless nobody's power causes them.
        total = caused.sum(axis=1, keepdims=True)
        is_caused = total > np.maximum(0.2 * losses, 0)
        allocated += losses * ratio(caused, total, is_caused, _by_size(market, index, agents))
    return allocated


RULES = {"pro_rata": pro_rata, "marginal": marginal}
