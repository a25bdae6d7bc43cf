"""The cheapest ways to pass given net sales along partnerships: a minimum-cost flow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.layouts import TradeGraph
from p2pgrid.case.limits import FEWER_TRADES, check_size
from p2pgrid.errors import SolverError
from p2pgrid.solvers.adapters import highs
from p2pgrid.solvers.program import Breakdown, Infeasible, Limits, Program
from p2pgrid.solvers.tie_breaking import Goal, choose_point

# Periods are solved together up to this many variables, as a tiny program is mostly overhead.
BATCH = 4_000
# A route that costs no more than this share of the dearest trade above the best is as good.
TIE = 1e-9


def cheapest_trades(graph: TradeGraph, sold: Floats, costs: Sequence[Floats]) -> Floats:
    """The trades with the least of each cost in turn, and then the least Σt².

    `sold` is periods × agents, a cost is per MW of each directed trade's sale, and the result is
    periods × directed trades.
    """
    check_size("directed trades with a variable each", len(graph), FEWER_TRADES)
    trades = graph.trades
    step = max(1, BATCH // len(graph))
    balanced = np.setdiff1d(np.arange(graph.size), largest_traders(graph, sold))
    net_sales = incidence(trades.agent, trades.partner, graph.size)[balanced]
    unit = np.abs(sold).max(axis=1, keepdims=True)
    targets = sold[:, balanced] / np.where(unit > 0, unit, 1)
    batches = (targets[first : first + step] for first in range(0, len(sold), step))
    sales = unit * np.vstack([_sales(net_sales, batch, costs) for batch in batches])
    return sales - sales[:, trades.reverse]


def largest_traders(graph: TradeGraph, sold: Floats) -> Ints:
    """One agent of each group. Its balance follows from the others', so it takes the rounding."""
    by_size = np.argsort(-np.abs(sold).sum(axis=0), kind="stable")
    return by_size[np.unique(graph.component[by_size], return_index=True)[1]]


def incidence(seller: Ints, buyer: Ints, size: int) -> sparse.csr_array:
    """Nodes × sales: the matrix that adds sales up into net sales."""
    each = np.arange(len(seller))
    return sparse.csr_array(
        (np.repeat([1.0, -1.0], len(each)), (np.append(seller, buyer), np.tile(each, 2))),
        shape=(size, len(each)),
    )


def _sales(net_sales: sparse.csr_array, targets: Floats, costs: Sequence[Floats]) -> Floats:
    periods = len(targets)
    target = targets.ravel()
    matrix = sparse.csc_array(sparse.kron(sparse.eye_array(periods), net_sales))
    sales = np.zeros(matrix.shape[1])
    allowed = np.arange(matrix.shape[1])
    if not target.any():  # nobody trades, and no route would be left after the first cost
        return sales.reshape(periods, -1)
    for cost in costs:
        columns = sparse.csr_array(matrix[:, allowed])
        zeros = np.zeros(len(allowed))
        flows = Program.linear(columns, target, target, zeros, zeros + np.inf)
        program = replace(flows, cost=np.tile(cost / cost.max(), periods)[allowed], least_size=1.0)
        try:
            # The simplex method, as positions of a few watts beside megawatts do not trouble it.
            best = highs.solve(program, Limits())
        except (Breakdown, Infeasible):
            raise SolverError(
                "the trades could not be worked out. Try another market.trade_rule."
            ) from None
        used = allowed
        allowed = allowed[program.cost - columns.T @ best.duals <= TIE]
    even = choose_point(program, best, [Goal.of(np.arange(len(used)), len(program.cost))]) or best
    sales[used] = even.x
    return sales.reshape(periods, -1)
