"""The matrix A as a labelled table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from p2pgrid.allocation.matrix import Allocation
from p2pgrid.case.case import Case, market_of
from p2pgrid.errors import InputError

MOST_CELLS = 200_000_000


def allocation_matrix(case: Case, by: str = "trade") -> pd.DataFrame:
    """The share of each line's loss that each directed trade, or each agent, supplies.

    Columns are (grid, line), and each sums to 1. Rows are (agent, partner), or with
    `by="agent"` the sum over each agent's trades.
    """
    return labelled(Allocation(market_of(case)), by)


def labelled(allocation: Allocation, by: str) -> pd.DataFrame:
    if by not in ("trade", "agent"):
        raise InputError(f"by cannot be {by!r}. Choose 'trade' or 'agent'.")
    market, system = allocation.market, allocation.market.system
    if not market.operators:
        raise InputError("this market has no grid, so there are no losses to allocate.")
    names = np.array(market.agents.name, dtype=object)
    if by == "agent":
        matrix, index = allocation.per_agent, pd.Index(names, name="agent")
    elif len(market.graph) * system.line_count > MOST_CELLS:
        raise InputError(
            f"{len(market.graph):,} trades by {system.line_count:,} lines is too large a table. "
            "Use by='agent'."
        )
    else:
        trades = market.graph.trades
        matrix = allocation.per_trade()
        index = pd.MultiIndex.from_arrays(
            [names[trades.agent], names[trades.partner]], names=["agent", "partner"]
        )
    listed = np.flatnonzero(system.lines.listed)
    columns = pd.MultiIndex.from_tuples(
        [(market.operators[system.operator_of_line[k]].name, system.lines.name[k]) for k in listed],
        names=["grid", "line"],
    )
    return pd.DataFrame(matrix[:, listed].toarray(), index=index, columns=columns)
