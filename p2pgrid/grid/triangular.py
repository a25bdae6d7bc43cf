"""Solving one factorised system for many right-hand sides, several times faster than SuperLU."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from p2pgrid.arrays import Floats, Ints, positions_by


class BlockSolver:
    """Rows that do not depend on each other are substituted together, in one matrix product."""

    def __init__(self, factors: SuperLU) -> None:
        self.row_order = factors.perm_r
        self.column_order = factors.perm_c
        self.pivots = factors.U.diagonal()[:, None]
        upper = sparse.triu(factors.U, 1) @ sparse.diags_array(1 / self.pivots[:, 0])
        order = np.arange(len(self.pivots))
        self.steps = _levels(sparse.tril(factors.L, -1), order) + _levels(upper, order[::-1])

    def solve(self, right: Floats) -> Floats:
        x = np.empty(right.shape)
        x[self.row_order] = right
        for rows, part in self.steps:
            x[rows] -= part @ x
        x /= self.pivots
        return x[self.column_order]


def _levels(triangle: sparse.sparray, order: Ints) -> list[tuple[Ints, sparse.csr_array]]:
    """Group the rows so that each group depends only on earlier ones.

    Rows that depend on no other need no substitution, and are left out.
    """
    matrix = sparse.csr_array(triangle)
    starts = matrix.indptr.tolist()
    columns = matrix.indices.tolist()
    level = [0] * len(order)
    for row in order.tolist():
        level[row] = 1 + max((level[k] for k in columns[starts[row] : starts[row + 1]]), default=-1)
    groups = map(np.array, positions_by(np.array(level), max(level) + 1)[1:])
    return [(rows, matrix[rows]) for rows in groups]
