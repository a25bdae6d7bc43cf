"""Making one `Program` out of several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Ints
from p2pgrid.solvers.program import Program
from p2pgrid.solvers.smooth import Smooth, Terms


def side_by_side(programs: Sequence[Program]) -> Program:
    """Their variables and rows one after another, and the sum of their costs."""
    if len(programs) == 1:
        return programs[0]

    first_row = np.cumsum([0, *(len(program.lower) for program in programs)])
    first_column = np.cumsum([0, *(len(program.cost) for program in programs)])
    square_rows = []
    divisor_constants = []
    smooth_terms: list[Terms] = []
    for k, program in enumerate(programs):
        square_rows.append(program.square_row + first_row[k])
        divisor_constants.append(np.broadcast_to(program.divisor_constant, len(program.square_row)))
        if program.smooth:
            rows = np.arange(first_row[k], first_row[k + 1])
            columns = np.arange(first_column[k], first_column[k + 1])
            smooth_terms += program.smooth.renumbered(rows, columns).groups

    divisors = None
    if any(program.divisors is not None for program in programs):
        divisors = _diagonal([_divisors(program) for program in programs])
    return Program(
        cost=np.concatenate([program.cost for program in programs]),
        cost_squares=_diagonal([program.cost_squares for program in programs]),
        matrix=_diagonal([program.matrix for program in programs]),
        lower=np.concatenate([program.lower for program in programs]),
        upper=np.concatenate([program.upper for program in programs]),
        squares=_diagonal([program.squares for program in programs]),
        square_row=np.concatenate(square_rows),
        low=np.concatenate([program.low for program in programs]),
        high=np.concatenate([program.high for program in programs]),
        typical=np.concatenate([program.typical for program in programs]),
        least_size=min(program.least_size for program in programs),
        divisors=divisors,
        divisor_constant=np.concatenate(divisor_constants),
        smooth=Smooth(smooth_terms),
    )


def _divisors(program: Program) -> sparse.csr_array:
    return sparse.csr_array(program.squares.shape) if program.divisors is None else program.divisors


def _diagonal(blocks: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """As scipy's block_diag, which takes far longer over many small blocks."""
    # The row and column at which each block begins, and last the shape of the whole.
    corners = np.array([(0, 0), *(block.shape for block in blocks)]).cumsum(axis=0)
    entries = np.concatenate([block.data for block in blocks])
    columns = np.concatenate([block.indices + corners[k, 1] for k, block in enumerate(blocks)])
    row_lengths = np.concatenate([np.diff(block.indptr) for block in blocks])
    row_starts = np.append(0, np.cumsum(row_lengths))
    return sparse.csr_array((entries, columns, row_starts), shape=tuple(corners[-1]))


def merged(program: Program, extra: Ints, same: Ints) -> tuple[Program, Ints]:
    """Without the variables `extra`, each of which only stood for the one in `same`.

    Also returns each old variable's new position.
    """
    count = len(program.cost)
    kept = ~np.isin(np.arange(count), extra)
    position = np.cumsum(kept) - 1
    position[extra] = position[same]
    # The old variables are `into` times the new ones.
    into = sparse.csr_array((np.ones(count), position, np.arange(count + 1)), (count, kept.sum()))
    smaller = replace(
        program,
        cost=program.cost @ into,
        cost_squares=program.cost_squares @ into,
        matrix=program.matrix @ into,
        squares=program.squares @ into,
        low=program.low[kept],
        high=program.high[kept],
        typical=program.typical[kept],
        divisors=None if program.divisors is None else program.divisors @ into,
        smooth=program.smooth.renumbered(np.arange(len(program.lower)), position),
    )
    return smaller, position
