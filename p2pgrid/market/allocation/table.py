"""The matrix A as a labelled table."""

from __future__ import annotations

from typing import Literal

import pandas as pd

from p2pgrid.case.case import market_of
from p2pgrid.case.own_policy import line_labels, row_labels
from p2pgrid.errors import InputError
from p2pgrid.io.load import CaseSource, load
from p2pgrid.market.allocation.matrix import Allocation

# The table is dense, at 8 bytes a cell.
MOST_CELLS = 200_000_000


def allocation_matrix(case: CaseSource, by: Literal["trade", "agent"] = "trade") -> pd.DataFrame:
    """The matrix A: the share of each line's loss that each trade, or each agent, supplies.

    Parameters
    ----------
    case
        Anything that `load` takes.
    by
        "trade" gives a row for each (agent, partner), and "agent" the sum over an agent's trades.

    Returns
    -------
    pandas.DataFrame
        Its columns are (grid, line), and each sums to 1.

    Examples
    --------
    >>> import p2pgrid as pg
    >>> pg.allocation_matrix("five-bus", by="agent").sum().round(9).unique().tolist()
    [1.0]
    """
    return labelled(Allocation(market_of(load(case))), by)


def labelled(allocation: Allocation, by: str) -> pd.DataFrame:
    if by not in ("trade", "agent"):
        raise InputError(f"by cannot be {by!r}. Choose 'trade' or 'agent'.")
    market = allocation.market
    system = market.system
    columns = line_labels(market)
    if allocation.needs_volumes and allocation.traffic is None:
        raise InputError(
            "under the policy 'volume', A follows from the trades. Clear the case, and use "
            "result.allocation_matrix()."
        )
    if by == "trade" and len(market.graph) * system.line_count > MOST_CELLS:
        raise InputError(
            f"{len(market.graph):,} trades by {system.line_count:,} lines is too large a table. "
            "Use by='agent'."
        )
    matrix = allocation.per_agent if by == "agent" else allocation.per_trade()
    rows = row_labels(market, by_agent=by == "agent")
    return pd.DataFrame(matrix[:, system.lines.listed].toarray(), index=rows, columns=columns)
