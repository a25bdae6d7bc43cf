"""The optimal trades that cover the least electrical distance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.case.layouts import TradeGraph
from p2pgrid.case.limits import FEWER_TRADES, check_size
from p2pgrid.errors import SolverError
from p2pgrid.solvers import highs
from p2pgrid.solvers.program import Breakdown, Infeasible, Limits, Program
from p2pgrid.solvers.ties import Goal, choose_point


def nearest_trades(graph: TradeGraph, optimal: Floats, price: Floats, distance: Floats) -> Floats:
    """From any optimal trades and the agents' energy prices. Ties go to the least Σt²."""
    check_size("directed trades with a variable each", len(graph), FEWER_TRADES)
    trades, size = graph.trades, np.abs(optimal).max()
    if not size or not distance.any():
        return optimal
    # A sale may carry power only if the buyer's price covers both fees.
    shortfall = (
        trades.fee + trades.fee[trades.reverse] + price[trades.agent] - price[trades.partner]
    )
    noise = np.abs(shortfall[optimal > 1e-6 * size]).max() + 1e-9 * np.abs(price).max()
    sales = np.flatnonzero((shortfall <= noise) | (optimal > 0))
    columns = np.tile(np.arange(len(sales)), 2)
    rows = np.append(trades.agent[sales], trades.partner[sales])
    net = sparse.csr_array(
        (np.repeat([1.0, -1.0], len(sales)), (rows, columns)), shape=(graph.size, len(sales))
    )
    # One balance in each group follows from the others.
    kept = np.setdiff1d(np.arange(graph.size), np.unique(graph.component, return_index=True)[1])
    sold = (net @ np.maximum(optimal[sales], 0))[kept]
    flows = Program.linear(net[kept], sold, sold, np.zeros(len(sales)), np.full(len(sales), np.inf))
    program = replace(flows, cost=distance[sales] / distance.max(), least_size=size)
    try:
        shortest = highs.solve(program, Limits())
    except (Breakdown, Infeasible):
        raise SolverError(
            "the trades of least distance could not be worked out. Use the trade_rule "
            "'least_squares'."
        ) from None
    even = choose_point(program, shortest, [Goal(np.arange(len(sales)))]) or shortest
    volumes = sum_by(sales, even.x, len(trades))
    return volumes - volumes[trades.reverse]
