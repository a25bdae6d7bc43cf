"""Finding the fees on trades in a compiled program, so that the trades' ends can pay them.

The model writes a fee on |trade| as the cost of a variable `volume`, with the two rows
volume + trade ≥ 0 and volume − trade ≥ 0. The fast step knows no such rows, but it knows a fee.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, Ints, Mask, sum_by
from p2pgrid.clearing.negotiation.sharing import matrices_of
from p2pgrid.solvers.program import Program


class Fees(NamedTuple):
    """The rows and the variables that do nothing but carry a fee, and that fee."""

    rows: Ints
    is_volume: Mask  # by variable
    cost: Floats  # by variable: the cost of a unit of a trade's absolute value


class _VolumeRows(NamedTuple):
    """Rows of the form volume + sign·trade ≥ 0, and the columns of their two variables."""

    rows: Ints
    trade: Ints
    volume: Ints
    sign: Floats


def find_fees(program: Program, trade_columns: Ints) -> Fees:
    width = len(program.cost)
    is_trade = np.bincount(trade_columns, minlength=width) > 0
    rows, trade, volume, sign = _volume_rows(program, is_trade)

    matrices = matrices_of(program).values()
    uses = sum(np.bincount(matrix.indices, minlength=width) for matrix in matrices)
    is_in_two_alone = (uses == 2) & (np.bincount(volume, minlength=width) == 2)
    has_both_signs = sum_by(volume, sign, width) == 0
    has_one_trade = sum_by(volume, sign * trade, width) == 0
    # Then the optimum takes the volume down to |trade|, and no bound is in the way.
    can_settle = (program.cost >= 0) & (program.low <= 0) & np.isinf(program.high)
    is_volume = is_in_two_alone & has_both_signs & has_one_trade & can_settle

    # Each of a volume's two rows brings half of its cost.
    cost = sum_by(trade, (program.cost * is_volume)[volume] / 2, width)
    return Fees(rows[is_volume[volume]], is_volume, cost)


def _volume_rows(program: Program, is_trade: Mask) -> _VolumeRows:
    matrix = program.matrix
    is_at_least_zero = (program.lower == 0) & np.isinf(program.upper)
    is_at_most_zero = (program.upper == 0) & np.isinf(program.lower)
    has_two_terms = (np.diff(matrix.indptr) == 2) & ~program.is_quadratic
    rows = np.flatnonzero(has_two_terms & (is_at_least_zero | is_at_most_zero))

    first_entry = matrix.indptr[rows]
    starts_with_trade = is_trade[matrix.indices[first_entry]]
    trade_entry = np.where(starts_with_trade, first_entry, first_entry + 1)
    volume_entry = np.where(starts_with_trade, first_entry + 1, first_entry)
    trade = matrix.indices[trade_entry]
    volume = matrix.indices[volume_entry]
    orientation = np.where(is_at_least_zero[rows], 1, -1)
    sign = matrix.data[trade_entry] * orientation
    volume_weight = matrix.data[volume_entry] * orientation

    fits = is_trade[trade] & ~is_trade[volume] & (np.abs(sign) == 1) & (volume_weight == 1)
    return _VolumeRows(rows[fits], trade[fits], volume[fits], sign[fits])
