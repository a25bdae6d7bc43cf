"""Presolve: solving linear equations for variables that have no bounds, and substituting them.

A model names many quantities only to be read: an agent's injection, say, or a bus's voltage where
no limit is near. Each costs a solver as much time as a real choice. With B for the chosen
equations' columns of the variables that go, and b for their right-hand sides,

    x = x₀ + Z·x′,    where x₀ is B⁻¹b on those variables, and Z spans the equations' null space.

The reduced program is in x′. Its answer gives the duals of the equations that went, by the
stationarity of the variables that went: Bᵀy = their reduced costs under all other rows.

Only pivots that add no entries are taken, so the reduced program is as sparse as the whole.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.solvers import reuse
from p2pgrid.solvers.program import Program, Solution
from p2pgrid.solvers.reductions.elimination import eliminate, factorised


@dataclass(frozen=True, eq=False)
class Substitution:
    """Each of `rows` is solved for one of `columns`."""

    rows: Ints
    columns: Ints
    null_space: sparse.csr_array  # Z
    factors: Any  # of B

    @classmethod
    def of(cls, program: Program) -> Substitution | None:
        """None if no variable can go. A run's horizons mostly have the same, so it is kept."""
        is_equation = (program.lower == program.upper) & ~program.is_quadratic
        is_equation[program.smooth.rows] = False
        can_go = np.isinf(program.low) & np.isinf(program.high)
        # Curved rows stay as they are, since the scaling of their cones counts on their shape.
        can_go[program.smooth.columns] = False
        for terms in (program.squares, program.divisors, program.matrix[program.is_quadratic]):
            if terms is not None:
                can_go[terms.indices] = False

        equations = program.matrix[is_equation]
        digest = hashlib.blake2b()
        for part in (is_equation, can_go, equations.indptr, equations.indices, equations.data):
            digest.update(part.tobytes())
        key = digest.digest()
        if (known := reuse.substitutions.recall(key)) is not None:
            return known

        all_rows = sparse.vstack([program.matrix, program.cost_squares], format="csr")
        rows, columns, null_space = eliminate(all_rows, is_equation, can_go)
        factors = factorised(program.matrix[rows][:, columns]) if len(rows) else None
        if factors is None:
            return None
        substitution = cls(rows, columns, null_space, factors)
        reuse.substitutions.keep(key, substitution, null_space.nnz)
        return substitution

    def reduced(self, program: Program) -> Program:
        steps = program.centred(self._particular_solution(program))
        rows, columns = self._kept(len(program.lower))
        return replace(
            steps.restricted(rows, columns),
            cost=self.null_space.T @ steps.cost,
            cost_squares=steps.cost_squares @ self.null_space,
            matrix=steps.matrix[rows] @ self.null_space,
        )

    def kept_part(self, point: Solution) -> Solution:
        """A point of the whole program, as one of the reduced."""
        rows, columns = self._kept(len(point.duals))
        return Solution(point.x[columns], point.duals[rows])

    def restored(self, program: Program, reduced: Solution) -> Solution:
        x = self._particular_solution(program) + self.null_space @ reduced.x
        kept_rows, _ = self._kept(len(program.lower))
        duals = np.zeros(len(program.lower))
        duals[kept_rows] = reduced.duals
        reduced_cost = program.gradient(x) - program.jacobian(x).T @ duals
        duals[self.rows] = self.factors.solve(reduced_cost[self.columns], trans="T")
        return Solution(x, duals)

    def _particular_solution(self, program: Program) -> Floats:
        """x₀: it meets the equations, with every variable that stays at zero."""
        x = np.zeros(len(program.cost))
        x[self.columns] = self.factors.solve(program.lower[self.rows])
        return x

    def _kept(self, height: int) -> tuple[Mask, Mask]:
        rows = np.ones(height, dtype=bool)
        rows[self.rows] = False
        columns = np.ones(self.null_space.shape[0], dtype=bool)
        columns[self.columns] = False
        return rows, columns
