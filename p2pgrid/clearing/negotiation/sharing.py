"""ADMM on any program whose variables belong to parties: the form of Moret and Pinson, section IV.

A row that several parties share has one end for each. The parties step at once; then the
supervisor, who holds the variables of no party, steps against the sums and sets the prices. Each
end answers for 1/n of its row's residual. Without a supervisor and with two ends, this is the
negotiation of a single period.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask, sum_by
from p2pgrid.clearing.negotiation.operators import BlockStep
from p2pgrid.solvers.program import Program, Solution
from p2pgrid.solvers.stack import side_by_side


class Sharing:
    """The parties' problems are separate blocks of one matrix, so one call solves them all."""

    def __init__(self, program: Program, party: Ints) -> None:
        self.program, self.is_held = program, party >= 0
        entries = sparse.coo_array(program.matrix)
        owner = party[entries.col]
        low, high = np.full((2, len(program.lower)), [[party.max()], [-1]])
        np.minimum.at(low, entries.row, owner)
        np.maximum.at(high, entries.row, owner)
        squared = sparse.coo_array(program.squares)
        np.maximum.at(high, program.square_row[squared.row], party[squared.col])
        is_shared = low < high
        self.rows = np.flatnonzero(is_shared)
        self.inner = ~is_shared & (high >= 0), ~is_shared & (high < 0)

        on_ends = is_shared[entries.row] & (owner >= 0)
        keys = np.array([np.searchsorted(self.rows, entries.row[on_ends]), owner[on_ends]])
        (self.row, self.party), end = np.unique(keys, axis=1, return_inverse=True)
        self.heads = np.bincount(self.row, minlength=len(self.rows))
        ends = sparse.csr_array(
            (entries.data[on_ends], (end.ravel(), entries.col[on_ends])),
            shape=(len(self.row), len(party)),
        )
        zeros = np.zeros(len(self.row))
        self.parties = self._step(self.inner[0], self.is_held, -ends, zeros, zeros)
        bounds = program.lower[self.rows], program.upper[self.rows]
        self.supervisor = self._step(
            self.inner[1], ~self.is_held, program.matrix[self.rows], *bounds
        )

    def _step(
        self, rows: Mask, columns: Mask, others: sparse.csr_array, lower: Floats, upper: Floats
    ) -> BlockStep:
        """A side's own program, with one more variable u for each of: others·x + u in bounds."""
        own, count = self.program.restricted(rows, columns), len(lower)
        free = np.full(count, np.inf)
        added = Program.linear(sparse.eye_array(count, format="csr"), lower, upper, -free, free)
        both = side_by_side([own, added])
        linking = sparse.vstack([sparse.csr_array(own.matrix.shape), others[:, columns]], "csr")
        linking.resize(both.matrix.shape)
        new = len(own.cost) + np.arange(count)
        return BlockStep(replace(both, matrix=both.matrix + linking), new, new, np.ones(count))

    def supervise(self, offers: Floats, rho: Floats, *, exactly: bool) -> Floats:
        """Each row's multiplier, given each end's proposal plus its last multiplier over ρ."""
        total = sum_by(self.row, offers, len(self.rows))
        if self.is_held.all():
            accepted = np.clip(total, self.program.lower[self.rows], self.program.upper[self.rows])
        else:
            accepted = self.supervisor.step(total, rho / self.heads, exactly=exactly)
        return rho * (total - accepted) / self.heads

    def solution(self, multiplier: Floats) -> Solution:
        x, duals = np.zeros(len(self.is_held)), np.zeros(len(self.program.lower))
        sides = (self.parties, self.is_held), (self.supervisor, ~self.is_held)
        for (step, columns), rows in zip(sides, self.inner, strict=True):
            if columns.any():
                x[columns] = step.solution.x[: columns.sum()]
                duals[rows] = step.solution.duals[: rows.sum()]
        duals[self.rows] = -multiplier
        return Solution(x, duals)
