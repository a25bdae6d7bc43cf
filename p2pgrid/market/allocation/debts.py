"""The matrix A cut up by agent and operator: who owes losses to whom."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.market import Market
from p2pgrid.grid.losses import loss_curves
from p2pgrid.market.allocation.matrix import Allocation


class Debt(NamedTuple):
    """Its share of each line is `size` times that line's entry in `mix`, which sums to 1."""

    operator: int
    lines: tuple[int, ...]
    mix: tuple[float, ...]  # debts in the same proportions have the same tuple object
    size: float


def debts(allocation: Allocation) -> list[list[Debt]]:
    """For each agent, its shares of each operator's lossy lines."""
    market, is_lossy = allocation.market, loss_curves(allocation.market).is_lossy
    owed: list[list[Debt]] = [[] for _ in market.agents.name]
    if not is_lossy.any():
        return owed
    owner = market.system.operator_of_line
    for pool, agents, shares in allocation.pooled_shares():
        if lines := tuple(pool[is_lossy[pool]].tolist()):
            mix = (1 / len(lines),) * len(lines)
            for agent, share in zip(agents.tolist(), shares.tolist(), strict=True):
                owed[agent].append(Debt(int(owner[lines[0]]), lines, mix, share * len(lines)))
    if not allocation.is_pooled.all():
        known: dict[bytes, tuple[tuple[int, ...], tuple[float, ...]]] = {}
        for own, (row, shares) in zip(
            owed, lossy_rows(market, allocation.unpooled_shares()), strict=True
        ):
            cuts = np.flatnonzero(np.diff(owner[row])) + 1
            for part, share in (
                zip(np.split(row, cuts), np.split(shares, cuts), strict=True) if len(row) else ()
            ):
                key = part.tobytes() + np.round(share / share.sum(), 14).tobytes()
                pattern = known.setdefault(
                    key, (tuple(part.tolist()), tuple((share / share.sum()).tolist()))
                )
                own.append(Debt(int(owner[part[0]]), *pattern, float(share.sum())))
    return [sorted(own) for own in owed]


def lossy_rows(market: Market, matrix: sparse.csr_array) -> Iterator[tuple[Ints, Floats]]:
    """Each row's lines that can lose power, with its shares of them."""
    matrix = sparse.csr_array(matrix.multiply(loss_curves(market).is_lossy))
    matrix.eliminate_zeros()
    matrix.sort_indices()
    cuts = matrix.indptr[1:-1]
    return zip(np.split(matrix.indices, cuts), np.split(matrix.data, cuts), strict=True)
