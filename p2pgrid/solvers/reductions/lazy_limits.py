"""Constraint generation: leaving limits out of a program until a solution reaches them.

Most of a grid's ratings and voltage bands are far from binding, yet each costs the solver a cone
or keeps a variable from being substituted. An optimum that meets the limits which were left out is
an optimum of the whole program, with zero for their duals. Otherwise those limits are enforced, and
the program is solved again.

A limit's *use* is the share of it that a point takes up: |S|/rating for a row that bounds a
square, and the distance from the middle over half the width for a variable's range.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from p2pgrid.arrays import Floats, Ints
from p2pgrid.monitor import log
from p2pgrid.solvers.program import Breakdown, Program, Unbounded
from p2pgrid.solvers.solve import Solved

# When one limit is reached, all with a use above this are enforced with it.
NEARLY_FULL = 0.8
# A start is rougher than an optimum, so it has the limits enforced from a lower use on.
NEAR_AT_START = 0.64
# A limit that is just reached may have a price, so it counts as broken.
FULL = 1 - 1e-9
# An implied row is broken by more than this share of its terms' typical sizes: in a refined
# answer, and in a rough one.
BROKEN = 1e-9
ROUGHLY_BROKEN = 0.1
# After so many solves, every limit is enforced.
MOST_SOLVES = 4


@dataclass(frozen=True)
class Candidates:
    """The constraints of one program that may be left out."""

    rows: Ints  # periods × limits: each bounds a square from above
    columns: Ints  # periods × limits: each has a range
    # Rows that hold by themselves unless power is burnt. They are all enforced together.
    implied: Ints

    @property
    def limit_count(self) -> int:
        return self.rows.shape[1] + self.columns.shape[1]


class LazyLimits:
    """A limit stays enforced, in all periods and in later programs of the same market."""

    def __init__(self) -> None:
        self._is_enforced = np.zeros(0, dtype=bool)
        self.enforces_implied = False

    def solve(
        self, program: Program, candidates: Candidates, solve: Callable[[Program], Solved]
    ) -> Solved:
        if len(self._is_enforced) != candidates.limit_count:
            self._is_enforced = np.zeros(candidates.limit_count, dtype=bool)
        if program.start is not None:
            self._is_enforced |= _use(program, program.start, candidates) > NEAR_AT_START

        for _ in range(MOST_SOLVES):
            leaves_implied = len(candidates.implied) > 0 and not self.enforces_implied
            if self._is_enforced.all() and not leaves_implied:
                break
            try:
                solved = solve(self._reduced(program, candidates))
            except (Unbounded, Breakdown) as failure:  # which the limits may well prevent
                log("without some limits there is no optimum (%r), so more are enforced", failure)
                if not leaves_implied:
                    break
                self.enforces_implied = True
                continue
            if not self._enforce_reached(program, candidates, solved):
                return solved
            if program.start is not None:
                program = replace(program, start=solved.solution.x)
        self._is_enforced[:] = True
        self.enforces_implied = True
        return solve(program)

    def _enforce_reached(self, program: Program, candidates: Candidates, solved: Solved) -> bool:
        """Returns whether the point reaches any constraint that was left out."""
        x = solved.solution.x
        allowed = ROUGHLY_BROKEN if solved.is_rough else BROKEN
        if not self.enforces_implied and _breaks(program, x, candidates.implied, allowed):
            log("power is burnt, so the rows that limit that are enforced")
            self.enforces_implied = True
            return True
        use = _use(program, x, candidates)
        if (use[~self._is_enforced] < FULL).all():
            return False
        self._is_enforced |= use > NEARLY_FULL
        log("limits were reached; %d of %d are now enforced", self._is_enforced.sum(), len(use))
        return True

    def _reduced(self, program: Program, candidates: Candidates) -> Program:
        of_rows, of_columns = np.split(~self._is_enforced, [candidates.rows.shape[1]])
        rows = candidates.rows[:, of_rows].ravel()
        if not self.enforces_implied:
            rows = np.append(rows, candidates.implied)
        lower = program.lower.copy()
        lower[rows] = -np.inf
        upper = program.upper.copy()
        upper[rows] = np.inf

        freed = candidates.columns[:, of_columns]
        freed = freed[program.low[freed] < program.high[freed]]  # a source's voltage stays fixed
        low = program.low.copy()
        low[freed] = -np.inf
        high = program.high.copy()
        high[freed] = np.inf
        return replace(program, lower=lower, upper=upper, low=low, high=high)


def _breaks(program: Program, x: Floats, rows: Ints, allowed: float) -> bool:
    """Whether some of these linear rows are broken."""
    matrix = program.matrix[rows]
    value = matrix @ x
    excess = np.maximum(program.lower[rows] - value, value - program.upper[rows])
    return bool((excess > allowed * (abs(matrix) @ program.typical)).any())


def _use(program: Program, x: Floats, candidates: Candidates) -> Floats:
    """For each limit, its largest use in any period."""
    rows = candidates.rows
    columns = candidates.columns
    low = program.low[columns]
    high = program.high[columns]
    value = x[columns]
    with np.errstate(divide="ignore", invalid="ignore"):
        of_rows = np.sqrt(np.maximum(program.activity(x)[rows], 0) / program.upper[rows])
        of_ranges = np.abs(2 * value - low - high) / (high - low)
    # A range with one end, or none, has no middle. It is either broken or not used at all.
    is_broken = (value < low) | (value > high)
    of_ranges = np.where(np.isfinite(of_ranges), of_ranges, 2.0 * is_broken)
    return np.nan_to_num(np.hstack([of_rows, of_ranges])).max(axis=0)
