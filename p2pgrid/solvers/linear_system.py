"""Sparse symmetric equations of the kind that Newton's method meets on optimality conditions.

    ⎡ H   Jᵀ ⎤ ⎡ Δx ⎤
    ⎣ J  −C  ⎦ ⎣ Δy ⎦  =  right-hand side

With H and C positive definite the matrix is quasi-definite, and has an LDLᵀ factorisation in any
order of its rows. So a small regularisation is added to the diagonal, the rows are ordered once for
sparsity, and QDLDL factorises without pivoting. Iterative refinement against the matrix without
the regularisation then wins back the digits that it cost.
"""

from __future__ import annotations

import numpy as np
import qdldl
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, sum_by
from p2pgrid.solvers.program import Breakdown

# Refinement ends at a residual of this share of the right-hand side, in the largest entry.
SMALL_RESIDUAL = 1e-12


class SymmetricSystem:
    """Equations in `size` unknowns, whose upper triangle has entries at (`first`, `second`)."""

    def __init__(self, first: Ints, second: Ints, size: int) -> None:
        diagonal = np.arange(size)
        keys = np.append(second, diagonal) * size + np.append(first, diagonal)
        places, self._place = np.unique(keys, return_inverse=True)
        column_starts = np.searchsorted(places, np.arange(size + 1) * size)
        entries = np.ones(len(places)), places % size, column_starts
        self.upper = sparse.csc_matrix(entries, shape=(size, size))
        self._lower = self.upper.T  # a view, which shares the entries
        self._factors: qdldl.Solver | None = None

    def factorise(self, entries: Floats, regularisation: Floats) -> None:
        """Entries at the same place add up. `regularisation` has one number for each unknown."""
        data = sum_by(self._place, np.append(entries, regularisation), self.upper.nnz)
        if self._factors is not None and np.array_equal(data, self.upper.data):
            return
        self.upper.data[:] = data
        self._lower.data[:] = data
        # The two triangles hold the diagonal twice, and the regularisation with it.
        self._surplus_diagonal = data[self.upper.indptr[1:] - 1] + regularisation
        try:
            if self._factors is None:
                self._factors = qdldl.Solver(self.upper, upper=True)
            else:
                self._factors.update(self.upper, upper=True)
        except (RuntimeError, ValueError):
            self._factors = None
            raise Breakdown("its equations are singular") from None

    def solve(self, right: Floats, refinements: int) -> Floats:
        assert self._factors is not None
        solution = self._factors.solve(right)
        enough = SMALL_RESIDUAL * np.abs(right).max()
        for _ in range(refinements):
            residual = right - self._times(solution)
            if np.abs(residual).max() <= enough:
                break
            solution += self._factors.solve(residual)
        if not np.isfinite(solution).all():
            raise Breakdown("its equations are singular")
        return solution

    def _times(self, vector: Floats) -> Floats:
        """The product with the matrix that has no regularisation."""
        return self.upper @ vector + self._lower @ vector - self._surplus_diagonal * vector
