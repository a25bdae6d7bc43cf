"""Making one `Program` out of several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Ints
from p2pgrid.solvers.program import Program
from p2pgrid.solvers.smooth import Smooth


def side_by_side(programs: Sequence[Program]) -> Program:
    """Their variables and rows one after another, and the sum of their costs."""
    if len(programs) == 1:
        return programs[0]

    def joined(name: str) -> Any:
        return np.concatenate([getattr(program, name) for program in programs])

    first_row = np.cumsum([0, *(len(program.lower) for program in programs)])
    first_column = np.cumsum([0, *(len(program.cost) for program in programs)])
    smooth = (
        p.smooth.renumbered(np.arange(*first_row[k : k + 2]), np.arange(*first_column[k : k + 2]))
        for k, p in enumerate(programs)
        if p.smooth
    )
    has_divisors = any(program.divisors is not None for program in programs)
    return Program(
        **{name: joined(name) for name in ("cost", "lower", "upper", "low", "high", "typical")},
        **{
            name: _diagonal([getattr(program, name) for program in programs])
            for name in ("cost_squares", "matrix", "squares")
        },
        square_row=np.concatenate([p.square_row + first_row[k] for k, p in enumerate(programs)]),
        smooth=Smooth([terms for part in smooth for terms in part.groups]),
        least_size=min(program.least_size for program in programs),
        divisors=_diagonal([_divisors(program) for program in programs]) if has_divisors else None,
        divisor_constant=np.concatenate(
            [np.broadcast_to(p.divisor_constant, len(p.square_row)) for p in programs]
        ),
    )


def _divisors(program: Program) -> sparse.csr_array:
    return sparse.csr_array(program.squares.shape) if program.divisors is None else program.divisors


def _diagonal(blocks: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """As scipy's block_diag, which takes far longer over many small blocks."""
    shapes = np.array([(0, 0), *(block.shape for block in blocks)]).cumsum(axis=0)
    counts = np.concatenate([np.diff(block.indptr) for block in blocks])
    parts = (
        np.concatenate([block.data for block in blocks]),
        np.concatenate([block.indices + shapes[k, 1] for k, block in enumerate(blocks)]),
        np.append(0, np.cumsum(counts)),
    )
    return sparse.csr_array(parts, shape=tuple(shapes[-1]))


def merged(program: Program, extra: Ints, same: Ints) -> tuple[Program, Ints]:
    """Without the variables `extra`, each of which only stood for the one in `same`.

    Also returns each old variable's new position.
    """
    count = len(program.cost)
    kept = ~np.isin(np.arange(count), extra)
    position = np.cumsum(kept) - 1
    position[extra] = position[same]
    into = sparse.csr_array((np.ones(count), position, np.arange(count + 1)), (count, kept.sum()))
    smaller = replace(
        program,
        cost=program.cost @ into,
        **{name: getattr(program, name) @ into for name in ("cost_squares", "matrix", "squares")},
        **{name: getattr(program, name)[kept] for name in ("low", "high", "typical")},
        divisors=None if program.divisors is None else program.divisors @ into,
        smooth=program.smooth.renumbered(np.arange(len(program.lower)), position),
    )
    return smaller, position
