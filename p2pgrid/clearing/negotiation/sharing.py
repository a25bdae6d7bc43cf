"""Which parties' variables each row of a program holds, and copies for the rows that are shared."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Ints, Mask
from p2pgrid.solvers.compiling.stack import side_by_side
from p2pgrid.solvers.program import Program


class PartyRange(NamedTuple):
    """The lowest and the highest party among each row's variables.

    They differ on a shared row. An empty row's `highest` is -1, and its `lowest` above any party.
    """

    lowest: Ints
    highest: Ints

    @property
    def is_shared(self) -> Mask:
        return self.lowest < self.highest


def matrices_of(program: Program) -> dict[str, sparse.csr_array]:
    """All the matrices in which a program uses its variables, by their field's name."""
    names = ("matrix", "squares", "divisors", "cost_squares")
    return {name: matrix for name in names if (matrix := getattr(program, name)) is not None}


def party_range(program: Program, column_party: Ints) -> PartyRange:
    """For a program's rows, with their squares."""
    lowest, highest = _range_by_row(program.matrix, column_party)
    for matrix in (program.squares, program.divisors):
        if matrix is not None:
            of_squares = _range_by_row(matrix, column_party)
            np.minimum.at(lowest, program.square_row, of_squares.lowest)
            np.maximum.at(highest, program.square_row, of_squares.highest)
    return PartyRange(lowest, highest)


def _range_by_row(matrix: sparse.csr_array, column_party: Ints) -> PartyRange:
    height = matrix.shape[0]
    rows = np.repeat(np.arange(height), np.diff(matrix.indptr))
    lowest = np.full(height, column_party.max() + 1)
    highest = np.full(height, -1)
    np.minimum.at(lowest, rows, column_party[matrix.indices])
    np.maximum.at(highest, rows, column_party[matrix.indices])
    return PartyRange(lowest, highest)


def with_copies(
    program: Program, column_party: Ints, is_shared: Mask, supervisor: int
) -> tuple[Program, Ints]:
    """The program with its shared rows and cost terms written in the supervisor's variables.

    Each variable in them that is another party's gets a copy, without bounds or cost, after the
    program's own variables. Also returns the originals, which are in the order of their parties.
    """
    width = len(program.cost)
    # For each matrix, which of its rows go to the supervisor.
    is_moved = {
        "matrix": is_shared,
        "squares": is_shared[program.square_row],
        "divisors": is_shared[program.square_row],
        "cost_squares": _range_by_row(program.cost_squares, column_party).is_shared,
    }
    is_in_moved_row = np.zeros(width, dtype=bool)
    for name, matrix in matrices_of(program).items():
        is_in_moved_row[matrix[is_moved[name]].indices] = True
    originals = np.flatnonzero(is_in_moved_row & (column_party != supervisor))
    originals = originals[np.argsort(column_party[originals], kind="stable")]

    no_rows = sparse.csr_array((0, len(originals)))
    unbounded = np.full(len(originals), np.inf)
    copies = Program.linear(no_rows, np.zeros(0), np.zeros(0), -unbounded, unbounded)
    extended = side_by_side([program, replace(copies, typical=program.typical[originals])])

    copy_of = np.arange(width)
    copy_of[originals] = width + np.arange(len(originals))
    for name, matrix in matrices_of(extended).items():
        entries = np.repeat(is_moved[name], np.diff(matrix.indptr))
        matrix.indices[entries] = copy_of[matrix.indices[entries]]
        matrix.has_sorted_indices = False
    return extended, originals
