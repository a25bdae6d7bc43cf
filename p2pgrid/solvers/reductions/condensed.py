"""Solving a large program that has few real choices, in those choices alone.

On a feeder, a few batteries and solar plants settle every flow, voltage and loss. So each loss
curve is taken to bind and gives way to its tangent, and the equations are solved for all variables
that have no bounds. What is left is a small quadratic program, and a few of those in a row reach
the optimum. The answer counts only if it meets the whole program's optimality conditions.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Ints, Mask, components
from p2pgrid.fingerprint import fingerprint
from p2pgrid.solvers import reuse
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import Breakdown, Infeasible, Program, Solution, Unbounded
from p2pgrid.solvers.reductions.fixed_variables import FreePart
from p2pgrid.solvers.reductions.substitution import eliminate, factorised
from p2pgrid.solvers.refinement.active_set import polish
from p2pgrid.solvers.solve import AUTOMATIC, solve
from p2pgrid.solvers.tie_breaking import ZERO, TieBreaks

MOST_STEPS, EXACT = 12, 1e-10
# A step that leaves more than this share of the error calls for new slopes.
SLOW = 0.01
# The small program is dense among the choices that meet in one part, such as a period.
MOST_CHOICES = 64
# So many of Newton's steps on the small program take as long as a fresh solve.
FEW_STEPS = 4
# Beside the largest slope of its kind, one this small is what rounding left of a zero.
CANCELLED = 1e-15


class NotCondensed(Exception):
    """The program has too many choices, a curve need not bind, or the steps do not settle."""


def solve_condensed(program: Program, curves: Ints, ties: TieBreaks | None) -> Solution:
    """The optimum that `ties` chooses. `curves` are rows with squares that should all bind."""
    try:
        free = FreePart.of(program)
        is_curve = np.zeros(len(program.lower), dtype=bool)
        is_curve[curves] = True
        if ties is not None:
            of_columns, of_rows = (_selection(kept) for kept in (free.columns, free.rows))
            ties = TieBreaks(
                [goal.through(of_columns, free.origin) for goal in ties.of_point],
                ties.of_duals.through(of_rows, np.zeros(len(free.rows))),
            )
        return free.restored(_by_steps(free.program, is_curve[free.rows], ties))
    except (Breakdown, Infeasible, Unbounded):  # of tangents, which proves nothing
        raise NotCondensed from None


def _by_steps(program: Program, is_curve: Mask, ties: TieBreaks | None) -> Solution:
    basis = _Basis.of(program, is_curve)
    point = Solution(np.zeros(len(program.cost)), np.zeros(len(is_curve)))
    slopes, error = None, np.inf
    for step in range(MOST_STEPS):
        tangents = program.with_tangents(point, is_curve)
        slopes = slopes or _Slopes.of(tangents, basis)
        small = _Small(tangents, is_curve, slopes, point)
        answer = small.optimum(is_near=step > 1)
        point = small.restored(answer)
        if is_curve.any() and not step:  # which only finds out what losses cost
            continue
        before, state = error, Optimality(program, point)
        if state.error <= EXACT and ties is not None:
            chosen, is_complete = small.through(ties, answer).chosen(small.program, answer)
            if not is_complete:
                break
            if chosen is not answer:
                point = small.restored(chosen)
                state = Optimality(program, point)
        # Where losses cost nothing, the optima include points off the curves.
        if (state.sides.push[: len(is_curve)][is_curve] > -ZERO).any():
            break
        if (error := state.error) <= EXACT:
            return point
        if step == 1 or error > SLOW * before:
            slopes = None
    raise NotCondensed


@dataclass(frozen=True, eq=False)
class _Basis:
    """Each of `rows` gives one of `columns`. Pivots in different parts have nothing in common."""

    rows: Ints
    columns: Ints
    part: Ints

    @classmethod
    def of(cls, program: Program, is_curve: Mask) -> _Basis:
        """A run's horizons mostly have the same, whichever of their choices are fixed."""
        rows = np.flatnonzero(is_curve | ((program.lower == program.upper) & ~program.is_quadratic))
        can_go = np.isinf(program.low) & np.isinf(program.high)
        columns = np.flatnonzero(can_go)
        shape = program.matrix[rows][:, columns]
        key = fingerprint(shape.indptr, shape.indices, is_curve[rows])
        if (known := reuse.bases.recall(key)) is None:
            # Just off the origin, the curves have all their slopes, but none fit to be a pivot.
            equations = program.jacobian(1e-6 * program.typical)[rows]
            used, solved, _ = eliminate(equations, np.ones(len(rows), bool), can_go, wholly=True)
            pivots = equations[used][:, solved].tocoo()
            part = components(pivots.row, pivots.col, len(used))
            known = cls(used, np.searchsorted(columns, solved), part)
            reuse.bases.keep(key, known, equations.nnz)
        if not len(known.rows):
            raise NotCondensed
        return cls(rows[known.rows], columns[known.columns], known.part)

    def solved(self, factors: Any, right: sparse.csr_array, trans: str = "N") -> sparse.csr_array:
        """The solution for many sparse columns. One solve serves a column of every part."""
        entries, width = right.tocoo(), right.shape[1]
        pairs, pair = np.unique(self.part[entries.row] * width + entries.col, return_inverse=True)
        part, column = np.divmod(pairs, width)
        slot = np.arange(len(pairs)) - np.searchsorted(part, part)
        if (count := slot.max(initial=0) + 1) > MOST_CHOICES:
            raise NotCondensed
        column_in = np.zeros((self.part.max() + 1, count), dtype=np.int32)
        column_in[part, slot] = column
        dense = np.zeros((len(self.part), count), order="F")
        dense[entries.row, slot[pair]] = entries.data
        dense = np.ascontiguousarray(factors.solve(dense, trans))
        is_kept = np.abs(dense) > CANCELLED * np.abs(entries.data).max(initial=0)
        starts = np.append(0, np.cumsum(is_kept.sum(axis=1)))
        return sparse.csr_array(
            (dense[is_kept], column_in[self.part][is_kept], starts), right.shape
        )


@dataclass(frozen=True, eq=False)
class _Slopes:
    """The basis's equations at some point. `spread` says how each choice moves every variable."""

    basis: _Basis
    choices: Ints
    equations: sparse.csr_array
    factors: Any
    spread: sparse.csr_array

    @classmethod
    def of(cls, tangents: Program, basis: _Basis) -> _Slopes:
        equations = tangents.matrix[basis.rows]
        choices = np.delete(np.arange(len(tangents.cost)), basis.columns)
        if (factors := factorised(equations[:, basis.columns])) is None:
            raise NotCondensed
        solved = basis.solved(factors, -equations[:, choices])
        return cls(basis, choices, equations, factors, _interleaved(solved, basis.columns, choices))


class _Small:
    """The program near a point, in its choices.

    The slopes may be those of an earlier point. Then the cost makes up for the difference, so that
    only the true optimum is left where it is.
    """

    def __init__(self, tangents: Program, is_curve: Mask, slopes: _Slopes, point: Solution) -> None:
        basis, spread = slopes.basis, slopes.spread
        self.slopes, self.point = slopes, point
        self.rows = rows = np.delete(np.arange(len(is_curve)), basis.rows)
        duals = point.duals.copy()
        duals[rows] = 0
        # The tangents without the basis's equations.
        self.others = replace(
            tangents,
            cost=tangents.cost + duals[basis.rows] @ slopes.equations - duals @ tangents.matrix,
            matrix=tangents.matrix[rows],
            lower=np.where(is_curve, tangents.upper, tangents.lower)[rows],
            upper=tangents.upper[rows],
            square_row=np.searchsorted(rows, tangents.square_row),
        )
        # The step that meets the equations with every choice at zero.
        self.first = -point.x
        self.first[basis.columns] = 0
        gaps = tangents.upper[basis.rows] - slopes.equations @ self.first
        self.first[basis.columns] = slopes.factors.solve(gaps)
        rest = self.others.centred(self.first)
        self.program = replace(
            rest,
            cost=rest.cost @ spread,
            cost_squares=rest.cost_squares @ spread,
            matrix=rest.matrix @ spread,
            squares=rest.squares @ spread,
            divisors=None if rest.divisors is None else rest.divisors @ spread,
            **{name: getattr(rest, name)[slopes.choices] for name in ("low", "high", "typical")},
        )

    def optimum(self, *, is_near: bool) -> Solution:
        if is_near:
            start = Solution(self.point.x[self.slopes.choices], self.point.duals[self.rows])
            answer, error = polish(self.program, start, FEW_STEPS)
            if error < EXACT:
                return answer
        return solve(self.program, AUTOMATIC[0])[0]

    def restored(self, answer: Solution) -> Solution:
        """The duals of the equations are those that balance the forces on their variables."""
        slopes, duals = self.slopes, np.zeros(len(self.point.duals))
        step = self.first + slopes.spread @ answer.x
        force = self.others.gradient(step) - answer.duals @ self.others.jacobian(step)
        duals[self.rows] = answer.duals
        duals[slopes.basis.rows] = slopes.factors.solve(force[slopes.basis.columns], "T")
        x = self.point.x + step
        x[slopes.choices] = answer.x
        return Solution(x, duals)

    def through(self, ties: TieBreaks, answer: Solution) -> TieBreaks:
        """The same goals, on the choices and on the small program's duals."""
        slopes, basis, point = self.slopes, self.slopes.basis, self.restored(answer)
        forces = self.others.jacobian(point.x - self.point.x)[:, basis.columns]
        solved = basis.solved(slopes.factors, -sparse.csr_array(forces.T), "T")
        of_duals = _interleaved(solved, basis.rows, self.rows)
        return TieBreaks(
            [goal.through(slopes.spread, self.point.x + self.first) for goal in ties.of_point],
            ties.of_duals.through(of_duals, point.duals - of_duals @ answer.duals),
        )


def _selection(kept: Mask) -> sparse.csr_array:
    """All × those kept: 1 where they are the same."""
    count = int(kept.sum())
    starts = np.append(0, np.cumsum(kept))
    return sparse.csr_array((np.ones(count), np.arange(count), starts), (len(kept), count))


def _interleaved(solved: sparse.csr_array, positions: Ints, others: Ints) -> sparse.csr_array:
    """The rows of `solved` at `positions`, and those of the identity at the `others`."""
    both = sparse.vstack([solved, sparse.eye_array(len(others), format="csr")], format="csr")
    order = np.empty(both.shape[0], dtype=np.int64)
    order[np.append(positions, others)] = np.arange(len(order))
    return both[order]
