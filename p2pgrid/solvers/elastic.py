"""What would make a `Program` feasible, and along which direction it is unbounded.

`elastic` is elastic programming. Chosen bounds may move outwards by slacks s ≥ 0, and the cost is
replaced by the weighted sum of those:

    minimise  Σ weight·s    subject to  lower − s ≤ g(x) ≤ upper + s.

Such a sum tends to be least with few slacks above zero, so the answer names a few limits.

`rays` searches the recession cone: the directions d that can be followed for ever without leaving
the feasible set. The program is unbounded if one of them has cost·d < 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints
from p2pgrid.solvers.program import Program

# A bound of this size or more stands for none.
INFINITE_BOUND = 1e19


@dataclass(frozen=True)
class Slack:
    """Permission to move one bound outwards, by up to `most`, at a cost of `weight` per unit.

    `place` is the position of a row or of a column. A quadratic row is taken to be a circle,
    |F·x|² ≤ S², and its slack adds to the radius S.
    """

    place: int
    is_row: bool
    is_upper: bool
    weight: float = 1.0
    most: float = np.inf


def elastic(program: Program, slacks: Sequence[Slack]) -> Program:
    """The program that finds the cheapest slacks with which `program` becomes feasible.

    Rows and columns keep their places, and the slacks are added as the last columns.
    """
    height, width = program.matrix.shape
    count = len(slacks)
    low = program.low.copy()
    high = program.high.copy()
    # A variable's bound can only take a slack once it is a row.
    bounded = sorted({slack.place for slack in slacks if not slack.is_row})
    row_of = {column: height + k for k, column in enumerate(bounded)}
    lower = np.append(program.lower, low[bounded])
    upper = np.append(program.upper, high[bounded])
    low[bounded] = -np.inf
    high[bounded] = np.inf

    square_count = len(program.square_row)
    constant = np.broadcast_to(program.divisor_constant, square_count).astype(float)
    row_slacks = sparse.lil_array((len(lower), count))
    divisor_slacks = sparse.lil_array((square_count, count))
    for k, slack in enumerate(slacks):
        row = slack.place if slack.is_row else row_of[slack.place]
        unit = 1.0
        if slack.is_row and program.is_quadratic[row]:
            # |F·x|² ≤ (S + s)² is the cone |F·x|²/(S + s) ≤ S + s. Both sides are multiplied by
            # S, unless that is zero, so that at s = 0 the row is the one it was.
            radius = np.sqrt(upper[row])
            unit = radius or 1.0
            in_row = np.flatnonzero(program.square_row == row)
            divisor_slacks[in_row, k] = 1 / unit
            constant[in_row] = radius / unit
            upper[row] = radius * unit
        row_slacks[row, k] = -unit if slack.is_upper else unit

    def widened(left: sparse.csr_array, right: sparse.lil_array | None = None) -> sparse.csr_array:
        """With the slacks' columns, which are empty unless given."""
        added = sparse.csr_array((left.shape[0], count) if right is None else right)
        return sparse.hstack([left, added], format="csr")

    bound_rows = sparse.eye_array(width, format="csr")[bounded]
    rows = sparse.vstack([program.matrix, bound_rows], "csr")
    divisors = (
        sparse.csr_array((square_count, width)) if program.divisors is None else program.divisors
    )
    return Program(
        cost=np.append(np.zeros(width), [slack.weight for slack in slacks]),
        cost_squares=sparse.csr_array((0, width + count)),
        matrix=widened(rows, row_slacks),
        lower=lower,
        upper=upper,
        squares=widened(program.squares),
        square_row=program.square_row,
        low=np.append(low, np.zeros(count)),
        high=np.append(high, [slack.most for slack in slacks]),
        typical=np.append(program.typical, np.ones(count)),
        least_size=program.least_size,
        least_gradient=1.0,
        divisors=widened(divisors, divisor_slacks) if divisor_slacks.nnz or divisors.nnz else None,
        divisor_constant=constant,
        smooth=program.smooth,
    )


def rays(program: Program, measured: Ints, fixed: Ints) -> Program:
    """The program whose optimum is the steepest ray, or zero if no ray lowers the cost.

    It minimises cost·d + |d|² over the recession cone, with the cost scaled to a largest entry of
    one. The length |d| is taken over the columns `measured`, and the columns `fixed` do not move.
    """

    def direction_bound(bound: Floats) -> Floats:
        """An endless move cannot go towards a finite bound, so that bound becomes zero."""
        return np.where(np.abs(bound) < INFINITE_BOUND, 0, np.copysign(np.inf, bound))

    # Every square would grow without limit, unless the direction leaves it unchanged.
    flat = sparse.vstack([program.squares, program.cost_squares], format="csr")
    zeros = np.zeros(flat.shape[0])
    low = direction_bound(program.low)
    high = direction_bound(program.high)
    low[fixed] = high[fixed] = 0
    cone = Program.linear(
        sparse.vstack([program.matrix, flat], format="csr"),
        np.append(direction_bound(program.lower), zeros),
        np.append(direction_bound(program.upper), zeros),
        low,
        high,
    )
    return replace(
        cone,
        cost=program.cost / (np.abs(program.cost).max() or 1.0),
        cost_squares=sparse.eye_array(len(low), format="csr")[measured],
        least_gradient=1.0,
    )
