"""The cheapest trades that give some net sales: a lexicographic minimum-cost flow.

With x ≥ 0 for each directed trade's sale, and N for the incidence matrix,

    minimise cᵀx subject to N·x = net sales, for each cost c in turn, and at last Σx².

After each cost, only the trades whose reduced cost is zero stay in the program. By complementary
slackness, the flows on those trades are exactly the optimal ones. Each period's net sales are
scaled by their largest, and each cost by its largest, so tolerances are relative to those.
"""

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
from p2pgrid.solvers.program import Breakdown, Infeasible, Limits, Program, Solution
from p2pgrid.solvers.tie_breaking import Goal, choose_point

# Periods are solved together up to this many variables, as a tiny program is mostly overhead.
BATCH = 4_000
# A reduced cost up to this share of the dearest trade's cost counts as zero.
ZERO_REDUCED_COST = 1e-9


def cheapest_trades(graph: TradeGraph, sold: Floats, costs: Sequence[Floats]) -> Floats:
    """The trades with the least of each cost in turn, and then the least Σt².

    `sold` is periods × agents, a cost is per MW of each directed trade's sale, and the result is
    periods × directed trades.
    """
    check_size("directed trades with a variable each", len(graph), FEWER_TRADES)
    trades = graph.trades
    balanced = np.setdiff1d(np.arange(graph.size), largest_traders(graph, sold))
    balances = incidence(trades.agent, trades.partner, graph.size)[balanced]
    unit = np.abs(sold).max(axis=1, keepdims=True)
    targets = sold[:, balanced] / np.where(unit > 0, unit, 1)
    step = max(1, BATCH // len(graph))
    batches = (targets[first : first + step] for first in range(0, len(sold), step))
    sales = unit * np.vstack([_cheapest_sales(balances, batch, costs) for batch in batches])
    return sales - sales[:, trades.reverse]


def largest_traders(graph: TradeGraph, sold: Floats) -> Ints:
    """The agent who trades most in each connected part of the graph.

    One balance in each part follows from the others, and is left out. That agent takes up the
    rounding error, which matters least to the largest.
    """
    by_size = np.argsort(-np.abs(sold).sum(axis=0), kind="stable")
    _, first_of_part = np.unique(graph.component[by_size], return_index=True)
    return by_size[first_of_part]


def incidence(seller: Ints, buyer: Ints, size: int) -> sparse.csr_array:
    """Nodes × sales: the matrix that adds sales up into net sales."""
    each = np.arange(len(seller))
    return sparse.csr_array(
        (np.repeat([1.0, -1.0], len(each)), (np.append(seller, buyer), np.tile(each, 2))),
        shape=(size, len(each)),
    )


def _cheapest_sales(balances: sparse.csr_array, targets: Floats, costs: Sequence[Floats]) -> Floats:
    """Periods × directed trades, from one program for all these periods. `costs` is not empty."""
    periods = len(targets)
    target = targets.ravel()
    matrix = sparse.csc_array(sparse.kron(sparse.eye_array(periods), balances))
    sales = np.zeros(matrix.shape[1])
    if not target.any():  # nobody trades, and no trade would be left after the first cost
        return sales.reshape(periods, -1)

    candidates = np.arange(matrix.shape[1])
    for cost in costs:
        in_program = candidates
        columns = sparse.csr_array(matrix[:, in_program])
        zeros = np.zeros(len(in_program))
        flows = Program.linear(columns, target, target, zeros, zeros + np.inf)
        scaled_cost = np.tile(cost / cost.max(), periods)[in_program]
        program = replace(flows, cost=scaled_cost, least_size=1.0)
        cheapest = _solve(program)
        reduced_cost = program.cost - columns.T @ cheapest.duals
        candidates = in_program[reduced_cost <= ZERO_REDUCED_COST]

    # Among the optima of the last program, take the one with the least Σx².
    least_squares = Goal.of(np.arange(len(in_program)), len(program.cost))
    chosen = choose_point(program, cheapest, [least_squares]) or cheapest
    sales[in_program] = chosen.x
    return sales.reshape(periods, -1)


def _solve(program: Program) -> Solution:
    """By the simplex method, which is not troubled by a few watts beside megawatts."""
    try:
        return highs.solve(program, Limits())
    except (Breakdown, Infeasible):
        raise SolverError(
            "the trades could not be worked out. Try another market.trade_rule."
        ) from None
