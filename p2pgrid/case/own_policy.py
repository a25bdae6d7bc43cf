"""A user's own loss policy: a matrix A, checked against a market."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from p2pgrid.arrays import Ints
from p2pgrid.case.market import Market, OwnShares
from p2pgrid.errors import Faults, InputError, listing

LIKE = "p2pgrid.allocation_matrix(case) shows the rows and columns."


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
    grids = np.array([o.name for o in market.operators], dtype=object)[system.operator_of_line]
    labels = pd.MultiIndex.from_arrays([grids, system.lines.name], names=["grid", "line"])
    return labels[system.lines.listed]


def own_shares(market: Market, given: Any) -> OwnShares:
    if isinstance(given, OwnShares):
        given = _as_table(market, given)
    labels = line_labels(market)
    listed = np.flatnonzero(market.system.lines.listed)
    try:
        values = sparse.coo_array(given if sparse.issparse(given) else np.array(given, dtype=float))
    except (TypeError, ValueError):
        raise InputError(
            f"a policy must be a name, a matrix of numbers or a function that returns one. {LIKE}"
        ) from None
    if isinstance(given, pd.DataFrame):
        by_agent = given.index.nlevels == 1
        rows = _positions(row_labels(market, by_agent=by_agent), given.index, "row")
        columns = _positions(labels, given.columns, "column")
    else:
        shapes = [(len(market.graph), len(labels)), (len(market.agents), len(labels))]
        if values.shape not in shapes:
            raise InputError(
                f"the policy's shape is {values.shape}. It must be {shapes[0]}, trades by lines, "
                f"or {shapes[1]}, agents by lines. {LIKE}"
            )
        by_agent = values.shape != shapes[0]
        rows = np.arange(values.shape[0])
        columns = np.arange(len(labels))

    row = rows[values.row]
    line = listed[columns[values.col]]
    agent = row if by_agent else market.graph.trades.agent[row]
    sums = np.bincount(values.col, values.data, len(columns))
    _check(market, agent, line, values.data, dict(zip(listed[columns].tolist(), sums, strict=True)))
    shape = len(market.agents if by_agent else market.graph), market.system.line_count
    matrix = sparse.csr_array((values.data / sums[values.col], (row, line)), shape=shape)
    return OwnShares(matrix, by_agent, np.isin(np.arange(shape[1]), listed[columns]))


def _as_table(market: Market, shares: OwnShares) -> pd.DataFrame:
    rows = row_labels(market, by_agent=shares.by_agent)
    listed = market.system.lines.listed
    if shares.matrix.shape != (len(rows), len(listed)):
        raise InputError("the saved policy does not fit this layout. Give a policy again.")
    columns = line_labels(market)[shares.lines[listed]]
    return pd.DataFrame(shares.matrix[:, shares.lines].toarray(), rows, columns)


def _positions(known: pd.Index, given: pd.Index, what: str) -> Ints:
    found = known.get_indexer(given) if given.nlevels == known.nlevels else np.full(len(given), -1)
    if (odd := (found < 0) | given.duplicated()).any():
        raise InputError(
            f"the policy's {what}s {listing(given[odd], 3)} are unknown or repeated. {LIKE}"
        )
    return found


def _check(
    market: Market, agent: Ints, line: Ints, share: np.ndarray, sums: dict[int, Any]
) -> None:
    system = market.system
    faults = Faults()
    is_elsewhere = market.agents.island[agent] != system.island[system.lines.start[line]]
    for wrong, fault in (
        (~(share >= 0), "Shares must be numbers of zero or more."),
        (is_elsewhere, "It is on another island, and cannot supply that loss."),
        (market.graph.partner_count[agent] == 0, "It has no trade to carry that."),
        (~market.bears_losses[agent], "A collective's manager supplies no losses."),
    ):
        for k in np.flatnonzero(wrong & (share != 0))[:5]:
            faults.add(
                f"the policy gives '{market.agents.name[agent[k]]}' a share of {share[k]:g} of "
                f"{system.describe_line(line[k])}. {fault}"
            )
    for position, total in sums.items():
        if not abs(total - 1) <= 1e-6:
            faults.add(
                f"the policy's shares of {system.describe_line(position)} sum to {total:.7g}. "
                "Make them sum to 1, or energy would appear or vanish."
            )
    faults.raise_any()
