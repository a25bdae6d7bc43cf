"""The matrix A cut up by agent and operator: who owes losses to whom."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from p2pgrid.allocation.matrix import Allocation
from p2pgrid.case.arrays import Floats, Ints
from p2pgrid.case.market import Market
from p2pgrid.physics.losses import loss_curves


class Debt(NamedTuple):
    operator: int
    lines: list[int]
    shares: list[float]


def debts(allocation: Allocation) -> list[list[Debt]]:
    """For each agent, its shares of each operator's lossy lines."""
    market = allocation.market
    if not loss_curves(market).is_lossy.any():
        return [[] for _ in market.agents.name]
    owner, owed = market.system.operator_of_line, []
    for lines, shares in lossy_rows(market, allocation.per_agent):
        cuts = np.flatnonzero(np.diff(owner[lines])) + 1
        parts = zip(np.split(lines, cuts), np.split(shares, cuts), strict=True)
        owed.append([Debt(int(owner[k[0]]), k.tolist(), v.tolist()) for k, v in parts if len(k)])
    return owed


def lossy_rows(market: Market, matrix: sparse.csr_array) -> Iterator[tuple[Ints, Floats]]:
    """Each row's lines that can lose power, with its shares of them."""
    matrix = sparse.csr_array(matrix.multiply(loss_curves(market).is_lossy))
    matrix.eliminate_zeros()
    matrix.sort_indices()
    cuts = matrix.indptr[1:-1]
    return zip(np.split(matrix.indices, cuts), np.split(matrix.data, cuts), strict=True)
