"""What trades pay in network charges. To an agent they are fees, but operators receive them."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, once_per
from p2pgrid.case.market import Market
from p2pgrid.case.timeline import Horizon
from p2pgrid.market.charge_rules import to_own_operators
from p2pgrid.registry import CHARGE_RULES

# Costs that differ by no more than this share of the largest are the same.
ROUNDING = 1e-12


@once_per
def measure_parts(market: Market) -> sparse.csr_array:
    """Directed trades × operators: each trade's measure, by who is paid for it."""
    assert market.settings.charges is not None
    if market.own_measures is not None:
        return to_own_operators(market, market.own_measures)
    return CHARGE_RULES[market.settings.charges.rule].parts(market)


@once_per
def measures(market: Market) -> Floats:
    """For each directed trade, the multiple of the rate that its two sides pay together."""
    return measure_parts(market).sum(axis=1)


def side_charges(horizon: Horizon) -> Floats:
    """Periods × directed trades: what the agent's side pays per MWh.

    Without charges it is a single zero, which broadcasts, so that the trades need not be listed.
    """
    if not horizon.market.charges_trades:
        return np.zeros((1, 1))
    return np.outer(horizon.trade_rate, measures(horizon.market) / 2)


def side_costs(horizon: Horizon) -> Floats:
    """The same with the fees, which are a single row if there is no charge."""
    return horizon.market.graph.trades.fee + side_charges(horizon)


def are_even(costs: Floats) -> bool:
    """Whether all are the same, but for rounding."""
    return not len(costs) or bool(np.ptp(costs) <= ROUNDING * np.max(costs))
