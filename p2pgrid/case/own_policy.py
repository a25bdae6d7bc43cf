"""A user's own loss policy: a matrix A, checked against a market.

Its rows are directed trades or agents, and its columns are lines. An entry is the share of a line's
loss that the row bears, so each column sums to one. A DataFrame is matched by its labels, and may
leave out rows and lines. Any other matrix must be whole, and in the market's order.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from p2pgrid.arrays import Ints
from p2pgrid.case.market import Market, OwnShares
from p2pgrid.errors import Faults, InputError, listing

SHAPE_HINT = "p2pgrid.allocation_matrix(case) shows the rows and columns."
# Shares that sum to within this of one are accepted, and scaled to sum to exactly one.
SUM_TOLERANCE = 1e-6
# Of each kind of wrong share, this many are reported.
MOST_REPORTED = 5


def row_labels(market: Market, *, by_agent: bool) -> pd.Index:
    names = np.array(market.agents.name, dtype=object)
    if by_agent:
        return pd.Index(names, name="agent")
    trades = market.graph.trades
    return pd.MultiIndex.from_arrays(
        [names[trades.agent], names[trades.partner]], names=["agent", "partner"]
    )


def line_labels(market: Market) -> pd.MultiIndex:
    if not market.operators:
        raise InputError("this market has no grid, so there are no losses to allocate.")
    system = market.system
    names = np.array([operator.name for operator in market.operators], dtype=object)
    grids = names[system.operator_of_line]
    labels = pd.MultiIndex.from_arrays([grids, system.lines.name], names=["grid", "line"])
    return labels[system.lines.listed]


def own_shares(market: Market, given: Any) -> OwnShares:
    if isinstance(given, OwnShares):
        given = _as_table(market, given)
    labels = line_labels(market)
    try:
        values = sparse.coo_array(given if sparse.issparse(given) else np.array(given, dtype=float))
    except (TypeError, ValueError):
        raise InputError(
            "a policy must be a name, a matrix of numbers or a function that returns one. "
            f"{SHAPE_HINT}"
        ) from None
    if isinstance(given, pd.DataFrame):
        by_agent = given.index.nlevels == 1
        rows = _positions(row_labels(market, by_agent=by_agent), given.index, "row")
        columns = _positions(labels, given.columns, "column")
    else:
        by_agent = _has_agent_rows(market, values.shape, len(labels))
        rows = np.arange(values.shape[0])
        columns = np.arange(len(labels))
    given_lines = np.flatnonzero(market.system.lines.listed)[columns]
    column_sums = np.bincount(values.col, values.data, len(columns))

    # One entry for each share that is not zero.
    row = rows[values.row]
    line = given_lines[values.col]
    agent = row if by_agent else market.graph.trades.agent[row]
    sum_by_line = dict(zip(given_lines.tolist(), column_sums, strict=True))
    _check(market, agent, line, values.data, sum_by_line)
    share = values.data / column_sums[values.col]

    row_count = len(market.agents if by_agent else market.graph)
    line_count = market.system.line_count
    matrix = sparse.csr_array((share, (row, line)), shape=(row_count, line_count))
    return OwnShares(matrix, by_agent, lines=np.isin(np.arange(line_count), given_lines))


def _has_agent_rows(market: Market, shape: tuple[int, ...], line_count: int) -> bool:
    """Without labels, only the shape tells. Where both would fit, the rows are trades."""
    by_trade = (len(market.graph), line_count)
    by_agent = (len(market.agents), line_count)
    if shape not in (by_trade, by_agent):
        raise InputError(
            f"the policy's shape is {shape}. It must be {by_trade}, trades by lines, "
            f"or {by_agent}, agents by lines. {SHAPE_HINT}"
        )
    return shape != by_trade


def _as_table(market: Market, shares: OwnShares) -> pd.DataFrame:
    """Shares that were accepted before, with labels, so that they can be checked again."""
    rows = row_labels(market, by_agent=shares.by_agent)
    listed = market.system.lines.listed
    if shares.matrix.shape != (len(rows), len(listed)):
        raise InputError("the saved policy does not fit this layout. Give a policy again.")
    columns = line_labels(market)[shares.lines[listed]]
    return pd.DataFrame(shares.matrix[:, shares.lines].toarray(), rows, columns)


def _positions(known: pd.Index, given: pd.Index, what: str) -> Ints:
    found = known.get_indexer(given) if given.nlevels == known.nlevels else np.full(len(given), -1)
    is_wrong = (found < 0) | given.duplicated()
    if is_wrong.any():
        wrong = listing(given[is_wrong], 3)
        raise InputError(f"the policy's {what}s {wrong} are unknown or repeated. {SHAPE_HINT}")
    return found


def _check(
    market: Market, agent: Ints, line: Ints, share: np.ndarray, sums: dict[int, Any]
) -> None:
    """`agent`, `line` and `share` go by entry of the matrix, and `sums` by line."""
    system = market.system
    faults = Faults()
    is_elsewhere = market.agents.island[agent] != system.island[system.lines.start[line]]
    for wrong, fault in (
        (~(share >= 0), "Shares must be numbers of zero or more."),
        (is_elsewhere, "It is on another island, and cannot supply that loss."),
        (market.graph.partner_count[agent] == 0, "It has no trade to carry that."),
        (~market.bears_losses[agent], "A collective's manager supplies no losses."),
    ):
        for k in np.flatnonzero(wrong & (share != 0))[:MOST_REPORTED]:
            faults.add(
                f"the policy gives '{market.agents.name[agent[k]]}' a share of {share[k]:g} of "
                f"{system.describe_line(line[k])}. {fault}"
            )
    for position, total in sums.items():
        if not abs(total - 1) <= SUM_TOLERANCE:
            faults.add(
                f"the policy's shares of {system.describe_line(position)} sum to {total:.7g}. "
                "Make them sum to 1, or energy would appear or vanish."
            )
    faults.raise_any()
