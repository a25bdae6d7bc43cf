"""The negotiated positions, as the trades that the central clearing would report for them."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.case.layouts import TradeGraph
from p2pgrid.market.trades import free_trades, netted_trades
from p2pgrid.solvers.program import Program
from p2pgrid.solvers.solve import solve
from p2pgrid.solvers.ties import Goal, choose_point


def least_trades(graph: TradeGraph, negotiated: Floats) -> Floats:
    """Trades with the same sum for each agent, the least fees, and then the least squares."""
    trades = graph.trades
    sold = sum_by(trades.agent, negotiated, graph.size)
    if not graph.has_fees:
        return free_trades(graph, sold[None])[0]
    if graph.cliques:
        listed = negotiated[graph.find(graph.partnerships.agent, graph.partnerships.partner)]
        return netted_trades(
            graph, listed, sold - sum_by(graph.partnerships.agent, listed, graph.size)
        )

    each, unit = np.arange(len(trades)), np.abs(sold).max() or 1.0
    sales = sparse.csr_array(
        (
            np.repeat([1.0, -1.0], len(each)),
            (np.append(trades.agent, trades.partner), np.tile(each, 2)),
        ),
        shape=(graph.size, len(each)),
    )
    program = Program.linear(
        sales, sold / unit, sold / unit, np.zeros(len(each)), np.full(len(each), np.inf)
    )
    program.cost[:] = trades.fee + trades.fee[trades.reverse]
    # The simplex method, as positions of a few watts beside megawatts do not trouble it.
    cheapest = solve(program, "highs")[0]
    best = choose_point(program, cheapest, [Goal(each)]) or cheapest
    return unit * (best.x - best.x[trades.reverse])
