"""Reduced-space sequential quadratic programming (SQP), for a program with few real choices.

On a feeder, a few batteries and solar plants settle every flow, voltage and loss. So each loss
curve is taken to bind, and is replaced by its tangent at the current point. The variables then
fall into the *basic* ones, which have no bounds and follow from the equations, and the *choices*.
With B and N for the equations' columns of each, and r for what the equations still miss,

    Δx_basic = B⁻¹·(r − N·Δx_choices).

What is left is a small quadratic program in the choices, with the curves' curvature in its cost.
A few of those in a row converge as Newton's method does. The duals of the equations follow from the
stationarity of the basic variables.

The method applies where every loss has a positive price, so that the curves really bind. Its answer
counts only if the whole program's KKT residual, as in `optimality.py`, is below `EXACT`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Ints, Mask, components
from p2pgrid.fingerprint import fingerprint
from p2pgrid.monitor import log
from p2pgrid.solvers import reuse
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import Breakdown, Infeasible, Program, Solution, Unbounded
from p2pgrid.solvers.reductions.elimination import eliminate, factorised
from p2pgrid.solvers.reductions.fixed_variables import FreePart
from p2pgrid.solvers.refinement.active_set import polish
from p2pgrid.solvers.solve import DEFAULT, solve
from p2pgrid.solvers.tie_breaking import ZERO, TieBreaks

# The first step only prices the losses, and about four more are usual.
MOST_STEPS = 12
EXACT = 1e-10
# B is factorised again after a step that leaves more than this share of the KKT residual.
SLOW = 0.01
# The small program is dense among the choices that meet in one block, such as a period.
MOST_CHOICES = 64
# So many active-set steps on the small program take as long as a fresh solve.
FEW_STEPS = 4
# Beside the largest entry of a right-hand side, one this small is what rounding left of a zero.
CANCELLED = 1e-15


class NotCondensed(Exception):
    """The method does not apply, so the caller must solve the whole program. The text says why."""


def solve_condensed(program: Program, curves: Ints, ties: TieBreaks | None) -> Solution:
    """The optimum that `ties` chooses. `curves` are rows with squares that should all bind."""
    is_curve = np.zeros(len(program.lower), dtype=bool)
    is_curve[curves] = True
    try:
        free = FreePart.of(program)
        if ties is not None:
            of_columns = _selection(free.columns)
            ties = TieBreaks(
                [goal.substituted(of_columns, free.origin) for goal in ties.of_point],
                ties.of_duals.substituted(_selection(free.rows), np.zeros(len(free.rows))),
            )
        return free.restored(_iterate(free.program, is_curve[free.rows], ties))
    except (Breakdown, Infeasible, Unbounded) as failure:
        # That befell a program with tangents, and so proves nothing about the one with curves.
        raise NotCondensed(f"a step ended in {failure!r}") from None


def _iterate(program: Program, is_curve: Mask, ties: TieBreaks | None) -> Solution:
    basis = _Basis.of(program, is_curve)
    point = Solution(np.zeros(len(program.cost)), np.zeros(len(is_curve)))
    linearisation = None
    last_error = np.inf
    for step in range(MOST_STEPS):
        tangents = program.with_tangents(point, is_curve)
        linearisation = linearisation or _Linearisation.of(tangents, basis)
        subproblem = _Subproblem(tangents, is_curve, linearisation, point)
        answer = subproblem.optimum(is_near=step > 1)
        point = subproblem.restored(answer)
        # The first step has no multipliers, and so no curvature. It only finds what losses cost.
        if step == 0 and is_curve.any():
            continue

        state = Optimality(program, point)
        if state.error <= EXACT and ties is not None:
            point = subproblem.with_ties_broken(ties, answer, point)
            state = state if point is state.point else Optimality(program, point)
        # A curve is an upper bound on its row, so where it binds its multiplier is negative.
        row_multipliers = state.sides.multiplier[: len(is_curve)]
        if (row_multipliers[is_curve] > -ZERO).any():
            raise NotCondensed("some losses cost nothing, so that their curves need not bind")
        if state.error <= EXACT:
            log("solved in %d choices, by %d steps", len(answer.x), step + 1)
            return point
        # The first B has the tangents at no flow, and so is always replaced.
        if step == 1 or state.error > SLOW * last_error:
            linearisation = None
        last_error = state.error
    raise NotCondensed("its steps do not settle")


@dataclass(frozen=True, eq=False)
class _Basis:
    """Each of `rows` is solved for one of `columns`. B is block diagonal, by `block`."""

    rows: Ints
    columns: Ints
    block: Ints

    @classmethod
    def of(cls, program: Program, is_curve: Mask) -> _Basis:
        """It is remembered, as a long run solves many programs with the same equations."""
        is_linear_equation = (program.lower == program.upper) & ~program.is_quadratic
        rows = np.flatnonzero(is_curve | is_linear_equation)
        can_go = np.isinf(program.low) & np.isinf(program.high)
        columns = np.flatnonzero(can_go)
        pattern = program.matrix[rows][:, columns]
        key = fingerprint(pattern.indptr, pattern.indices, is_curve[rows])

        # What is kept counts among `rows` and `columns` only, so that it fits other horizons.
        known = reuse.bases.recall(key)
        if known is None:
            # Just off the origin, a curve's slopes in the flows are all there, but too small to
            # be a pivot. So each curve is solved for its loss.
            equations = program.jacobian(1e-6 * program.typical)[rows]
            pivots = eliminate(equations, np.ones(len(rows), bool), can_go, allows_fill=True)
            entries = equations[pivots.rows][:, pivots.columns].tocoo()
            block = components(entries.row, entries.col, len(pivots.rows))
            known = cls(pivots.rows, np.searchsorted(columns, pivots.columns), block)
            reuse.bases.keep(key, known, equations.nnz)
        if not len(known.rows):
            raise NotCondensed("no equation can be solved for a variable")
        return cls(rows[known.rows], columns[known.columns], known.block)

    def solved(self, factors: Any, right: sparse.csr_array, trans: str = "N") -> sparse.csr_array:
        """B⁻¹·right, or with "T" the same for Bᵀ, where `right` has many sparse columns.

        Columns that touch different blocks do not disturb each other, so they share a *slot*: one
        column of a narrow dense matrix. A day then needs as many solves as one period has choices.
        """
        entries = right.tocoo()
        width = right.shape[1]
        keys, key_of_entry = np.unique(
            self.block[entries.row] * width + entries.col, return_inverse=True
        )
        block, column = np.divmod(keys, width)
        slot = np.arange(len(keys)) - np.searchsorted(block, block)
        slots = slot.max(initial=0) + 1
        if slots > MOST_CHOICES:
            raise NotCondensed("too many choices meet in one period")
        column_in_slot = np.zeros((self.block.max() + 1, slots), dtype=np.int32)
        column_in_slot[block, slot] = column

        packed = np.zeros((len(self.block), slots), order="F")
        packed[entries.row, slot[key_of_entry]] = entries.data
        solution = np.ascontiguousarray(factors.solve(packed, trans))
        is_kept = np.abs(solution) > CANCELLED * np.abs(entries.data).max(initial=0)
        row_starts = np.append(0, np.cumsum(is_kept.sum(axis=1)))
        unpacked = solution[is_kept], column_in_slot[self.block][is_kept], row_starts
        return sparse.csr_array(unpacked, right.shape)


@dataclass(frozen=True, eq=False)
class _Linearisation:
    """The basis's equations at some point, factorised."""

    basis: _Basis
    choices: Ints
    equations: sparse.csr_array  # B and N together
    factors: Any  # of B
    null_space: sparse.csr_array  # all variables × choices: how each choice moves the others

    @classmethod
    def of(cls, tangents: Program, basis: _Basis) -> _Linearisation:
        equations = tangents.matrix[basis.rows]
        choices = np.delete(np.arange(len(tangents.cost)), basis.columns)
        factors = factorised(equations[:, basis.columns])
        if factors is None:
            raise NotCondensed("its equations are singular")
        of_basic = basis.solved(factors, -equations[:, choices])
        null_space = _with_identity(of_basic, basis.columns, choices)
        return cls(basis, choices, equations, factors, null_space)


class _Subproblem:
    """The quadratic program at a point, whose variables are the choices' new values.

    Factorising takes most of the time, so the linearisation may be that of an earlier point. The
    cost then gets the term yᵀ(old Jacobian − new Jacobian). With it, a point from which the step is
    zero still meets the true optimality conditions.
    """

    def __init__(
        self, tangents: Program, is_curve: Mask, linearisation: _Linearisation, point: Solution
    ) -> None:
        basis = linearisation.basis
        self.linearisation = linearisation
        self.point = point
        self.other_rows = np.delete(np.arange(len(is_curve)), basis.rows)

        duals = point.duals.copy()
        duals[self.other_rows] = 0
        correction = duals[basis.rows] @ linearisation.equations - duals @ tangents.matrix
        # The tangents without the basis's equations, and with every curve as an equation.
        self.remainder = replace(
            tangents,
            cost=tangents.cost + correction,
            matrix=tangents.matrix[self.other_rows],
            lower=np.where(is_curve, tangents.upper, tangents.lower)[self.other_rows],
            upper=tangents.upper[self.other_rows],
            square_row=np.searchsorted(self.other_rows, tangents.square_row),
        )

        # The step that takes every choice to zero, and meets the equations.
        self.base_step = -point.x
        self.base_step[basis.columns] = 0
        missing = tangents.upper[basis.rows] - linearisation.equations @ self.base_step
        self.base_step[basis.columns] = linearisation.factors.solve(missing)

        centred = self.remainder.centred(self.base_step)
        null_space = linearisation.null_space
        self.program = replace(
            centred,
            cost=centred.cost @ null_space,
            cost_squares=centred.cost_squares @ null_space,
            matrix=centred.matrix @ null_space,
            squares=centred.squares @ null_space,
            divisors=None if centred.divisors is None else centred.divisors @ null_space,
            low=centred.low[linearisation.choices],
            high=centred.high[linearisation.choices],
            typical=centred.typical[linearisation.choices],
        )

    def optimum(self, *, is_near: bool) -> Solution:
        """If the last step's answer `is_near`, its active set is tried first."""
        if is_near:
            choices = self.point.x[self.linearisation.choices]
            last = Solution(choices, self.point.duals[self.other_rows])
            # The small program's residual is measured against larger sizes than the whole one's.
            polished = polish(self.program, Optimality(self.program, last), FEW_STEPS, target=1e-13)
            if polished.error < EXACT:
                return polished.point
        return solve(self.program, DEFAULT).solution

    def restored(self, answer: Solution) -> Solution:
        """The whole program's point and duals."""
        linearisation = self.linearisation
        basis = linearisation.basis
        step = self.base_step + linearisation.null_space @ answer.x
        x = self.point.x + step
        x[linearisation.choices] = answer.x

        reduced_cost = self.remainder.gradient(step) - answer.duals @ self.remainder.jacobian(step)
        duals = np.zeros(len(self.point.duals))
        duals[self.other_rows] = answer.duals
        duals[basis.rows] = linearisation.factors.solve(reduced_cost[basis.columns], "T")
        return Solution(x, duals)

    def with_ties_broken(self, ties: TieBreaks, answer: Solution, restored: Solution) -> Solution:
        """Ties are broken in the small program, with the goals written in its terms."""
        linearisation = self.linearisation
        basis = linearisation.basis
        at_zero = self.point.x + self.base_step
        of_point = [goal.substituted(linearisation.null_space, at_zero) for goal in ties.of_point]

        # How each of the small program's duals moves those of the basis's equations.
        slopes = self.remainder.jacobian(restored.x - self.point.x)[:, basis.columns]
        of_basis = basis.solved(linearisation.factors, -sparse.csr_array(slopes.T), "T")
        all_duals = _with_identity(of_basis, basis.rows, self.other_rows)
        of_duals = ties.of_duals.substituted(all_duals, restored.duals - all_duals @ answer.duals)

        chosen, is_complete = TieBreaks(of_point, of_duals).chosen(self.program, answer)
        if not is_complete:
            raise NotCondensed("its ties could not be broken")
        return restored if chosen is answer else self.restored(chosen)


def _selection(kept: Mask) -> sparse.csr_array:
    """All × those kept: 1 where they are the same."""
    count = int(kept.sum())
    row_starts = np.append(0, np.cumsum(kept))
    return sparse.csr_array((np.ones(count), np.arange(count), row_starts), (len(kept), count))


def _with_identity(rows: sparse.csr_array, positions: Ints, others: Ints) -> sparse.csr_array:
    """A matrix that has these `rows` at `positions`, and those of the identity at the `others`."""
    both = sparse.vstack([rows, sparse.eye_array(len(others), format="csr")], format="csr")
    order = np.empty(both.shape[0], dtype=np.int64)
    order[np.append(positions, others)] = np.arange(len(order))
    return both[order]
