"""A program's first and second derivatives, as sparse entries that keep their places.

Newton-type methods need the Jacobian of the rows and the Hessian of the Lagrangian at many points.
If each entry stays in its place, a matrix is ordered for factorisation once, and only refilled.

A square in a row is u²/d, where u = F·x and the divisor d = D·x + d₀. With r = u/d,

    its gradient is  2·r·F − r²·D,    and its Hessian is  (2/d)·b·bᵀ,  where b = F − r·D.

Entries may repeat a place. Whoever uses them adds those up.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints
from p2pgrid.solvers.program import Program


class Derivatives:
    def __init__(self, program: Program) -> None:
        self.program = program
        self._linear = program.matrix.tocoo()
        self._forms = program.squares.tocoo()
        self._divisors = sparse.coo_array(program.squares.shape)
        if program.divisors is not None:
            self._divisors = program.divisors.tocoo()
        # For each entry of F, and then of D: its square and its variable.
        self.square = np.append(self._forms.row, self._divisors.row).astype(np.int64)
        self.square_column = np.append(self._forms.col, self._divisors.col).astype(np.int64)

    @cached_property
    def jacobian_places(self) -> tuple[Ints, Ints]:
        """The row and the variable of each entry that `jacobian` returns."""
        program = self.program
        smooth = program.smooth.jacobian(np.ones(len(program.cost)), len(program.lower))
        rows = np.concatenate([self._linear.row, program.square_row[self.square], smooth.row])
        columns = np.concatenate([self._linear.col, self.square_column, smooth.col])
        return rows.astype(np.int64), columns.astype(np.int64)

    def jacobian(self, x: Floats) -> Floats:
        program = self.program
        ratio = program.squares @ x / program.divisor(x)
        of_forms = 2 * ratio[self._forms.row] * self._forms.data
        of_divisors = -(ratio[self._divisors.row] ** 2) * self._divisors.data
        entries = [self._linear.data, of_forms, of_divisors]
        if program.smooth:
            entries.append(program.smooth.jacobian(x, len(program.lower)).data)
        return np.concatenate(entries)

    def hessian_factors(self, x: Floats) -> Floats:
        """The entries of √(2/d)·b, at (`square`, `square_column`)."""
        divisor = self.program.divisor(x)
        ratio = self.program.squares @ x / divisor
        of_divisors = -ratio[self._divisors.row] * self._divisors.data
        return np.append(self._forms.data, of_divisors) * np.sqrt(2 / divisor)[self.square]

    @cached_property
    def hessian_places(self) -> tuple[Ints, Ints]:
        """The two variables of each entry that `hessian` returns: the upper triangle."""
        program = self.program
        one, other = self._pairs
        smooth = program.smooth.hessian(np.ones(len(program.cost)), np.ones(len(program.lower)))
        is_upper = smooth.row <= smooth.col
        firsts = [self._of_cost.row, self.square_column[one], smooth.row[is_upper]]
        seconds = [self._of_cost.col, self.square_column[other], smooth.col[is_upper]]
        return np.concatenate(firsts).astype(np.int64), np.concatenate(seconds).astype(np.int64)

    def hessian(self, x: Floats, row_weights: Floats, cost_weight: float = 1.0) -> Floats:
        """Of the cost and the rows, summed with weights. A row's weight is minus its dual."""
        program = self.program
        one, other = self._pairs
        factors = self.hessian_factors(x)
        weight = row_weights[program.square_row[self.square[one]]]
        entries = [cost_weight * self._of_cost.data, weight * factors[one] * factors[other]]
        if program.smooth:
            smooth = program.smooth.hessian(x, row_weights)
            entries.append(smooth.data[smooth.row <= smooth.col])
        return np.concatenate(entries)

    @cached_property
    def _of_cost(self) -> sparse.coo_array:
        return sparse.triu(self.program.cost_hessian, format="coo")

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints]:
        """Every pair of entries of one square whose product lies in the upper triangle."""
        count = len(self.square)
        shape = count, len(self.program.square_row)
        membership = sparse.csr_array((np.ones(count), (np.arange(count), self.square)), shape)
        pairs = (membership @ membership.T).tocoo()
        is_upper = self.square_column[pairs.row] <= self.square_column[pairs.col]
        return pairs.row[is_upper], pairs.col[is_upper]
