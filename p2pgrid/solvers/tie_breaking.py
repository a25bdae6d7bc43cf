"""Lexicographic optimisation: choosing one optimum among many, whichever solver found the first.

The optima of a convex program form its *optimal face*. Given one optimum with its multipliers, a
step Δx leads to another exactly if it stays feasible and

- every row and variable with a nonzero multiplier stays at its bound (complementary slackness);
- every square in the cost, or in such a row, keeps its value, since a square is strictly convex.

Each goal is minimised over that face, and its own optimal face is then the room for the next goal.
The optimal duals form a polyhedron too, in which `choose_duals` picks likewise. Most faces are
single points, which is seen from their equations alone, without any solve.

Multipliers and slacks are relative, as in `optimality.py`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask, components
from p2pgrid.monitor import log
from p2pgrid.solvers.linear_system import SymmetricSystem
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import (
    Breakdown,
    Infeasible,
    Program,
    Solution,
    Unbounded,
    rows_times,
)
from p2pgrid.solvers.reductions.fixed_variables import FreePart
from p2pgrid.solvers.refinement.active_set import polish
from p2pgrid.solvers.refinement.refine import ACCEPTABLE, FEW_STEPS, NEAR
from p2pgrid.solvers.solve import solve

# A multiplier or a slack below this counts as zero.
ZERO = 1e-9
# For `_NullSpaceProbe`: the fewest variables for which it is quicker than a solve, the shift δ, and
# the length below which a vector that began at about 1 has vanished.
WORTH_PROBING = 100
SHIFT = 1e-11
VANISHED = 1e-7


@dataclass(frozen=True)
class Goal:
    """Make some values' weighted sum, or their weighted sum of squares, least.

    The values are `forms` times a program's variables, or its duals, plus `constant`.
    """

    forms: sparse.csr_array
    constant: Floats
    weights: Floats
    squared: bool = True

    @classmethod
    def of(
        cls, positions: Ints, size: int, weights: Floats | float = 1.0, *, squared: bool = True
    ) -> Goal:
        """On some of `size` variables, or duals, as they are."""
        count = len(positions)
        forms = sparse.csr_array((np.ones(count), positions, np.arange(count + 1)), (count, size))
        return cls(forms, np.zeros(count), weights * np.ones(count), squared)

    def substituted(self, matrix: sparse.csr_array, offset: Floats) -> Goal:
        """The same goal on new variables. The old ones are `matrix` times those, plus `offset`."""
        constant = self.constant + self.forms @ offset
        return replace(self, forms=self.forms @ matrix, constant=constant)

    def movable_part(self, face: Program) -> Goal | None:
        """The goal on those of its values that a step on the face can change, if there are any."""
        is_movable = abs(self.forms) @ (face.low < face.high) > 0
        if not is_movable.any():
            return None
        return Goal(
            self.forms[is_movable],
            self.constant[is_movable],
            self.weights[is_movable],
            self.squared,
        )

    def minimised_on(self, face: Program, start: Floats) -> Program:
        """The program that finds the best step from `start` on the face."""
        values = self.forms @ start + self.constant
        # The best step is often zero, and errors relative to it would mean nothing. So `least_size`
        # and `least_gradient` have them measured against the values, or 1 % of the largest start.
        size = float(np.abs(values).max(initial=1e-2 * np.abs(start).max()) or 1.0)
        if not self.squared:
            no_squares = self.forms[:0]
            cost = self.weights @ self.forms
            return replace(
                face, cost=cost, cost_squares=no_squares, least_size=size, least_gradient=0
            )
        # Σ w·(value + Δ)² is Σ 2·w·value·Δ + Σ w·Δ², and a constant.
        return replace(
            face,
            cost=(2 * self.weights * values) @ self.forms,
            cost_squares=rows_times(self.forms, np.sqrt(self.weights)),
            least_size=size,
            least_gradient=size,
        )


@dataclass(frozen=True)
class TieBreaks:
    """The goals that choose a point, each in turn, and the one that then chooses its duals."""

    of_point: Sequence[Goal]
    of_duals: Goal

    def chosen(
        self, program: Program, optimum: Solution, held: Mask | None = None
    ) -> tuple[Solution, bool]:
        """The chosen optimum, and whether every tie could be broken. See `choose_point`."""
        point = choose_point(program, optimum, self.of_point, held)
        priced = choose_duals(program, point or optimum, self.of_duals)
        is_complete = point is not None and priced is not None
        return priced or point or optimum, is_complete


def has_multiplier(state: Optimality) -> Mask:
    """For each row, and then each variable, whether its multiplier stands out from rounding."""
    return np.abs(state.sides.multiplier) > max(ZERO, 10 * state.error)


def choose_point(
    program: Program, optimum: Solution, goals: Sequence[Goal], held: Mask | None = None
) -> Solution | None:
    """The optimum that best meets each goal in turn; None if that could not be worked out.

    The caller may have met a goal of its own before these. `held` then marks the rows, and after
    them the variables, that must stay where they are for its sake.
    """
    x = optimum.x
    # The last program that was solved, its optimum, and its optimal face once that is needed.
    stage = program
    stage_optimum = optimum
    face: Program | None = None
    for number, goal in enumerate(goals, start=1):
        if not goal.forms.nnz:
            continue
        if face is None:
            face = _optimal_face(stage, stage_optimum, held if stage is program else None)
            if _has_squared_sums(stage) and goal.movable_part(face) is not None:
                face = _fix_rigid(face)
        movable = goal.movable_part(face)
        if movable is None:
            continue
        stage = movable.minimised_on(face, x)
        face = None
        try:
            stage_optimum = solve(stage).solution
        except (Breakdown, Infeasible, Unbounded) as failure:
            log("goal %d among equal optima was not met: %r", number, failure)
            return None
        x = x + stage_optimum.x
    chosen = Solution(np.clip(x, program.low, program.high), optimum.duals)
    return _if_optimal(program, optimum, chosen)


def choose_duals(program: Program, optimum: Solution, goal: Goal) -> Solution | None:
    """The optimal duals that best meet a goal; None if that could not be worked out."""
    if not goal.forms.nnz:
        return optimum
    face = _optimal_dual_face(program, optimum)
    movable = goal.movable_part(face)
    if movable is None or not _can_change(movable, face):
        return optimum
    try:
        step = _best_small_step(movable.minimised_on(face, optimum.duals))
    except (Breakdown, Infeasible, Unbounded) as failure:
        log("no choice was made among equally good prices: %r", failure)
        return None
    return _if_optimal(program, optimum, Solution(optimum.x, optimum.duals + step))


def _best_small_step(stage: Program) -> Floats:
    """Usually the duals at hand are the best or nearly so, and Newton's method alone finds it."""
    free = FreePart.of(stage)
    height, width = free.program.matrix.shape
    no_step = Optimality(free.program, Solution(np.zeros(width), np.zeros(height)))
    polished = polish(free.program, no_step, steps=2)
    if polished.error <= ZERO:
        return free.restored(polished.point).x
    return solve(stage).solution.x


def _if_optimal(program: Program, before: Solution, after: Solution) -> Solution | None:
    """The point `after`, unless rounding has carried it away from the optimum."""
    if np.array_equal(before.x, after.x) and np.array_equal(before.duals, after.duals):
        return before
    state = Optimality(program, after)
    if ACCEPTABLE < state.error < NEAR:
        state = polish(program, state, FEW_STEPS, is_cautious=False)
    if state.error > ACCEPTABLE:
        log("breaking ties left a KKT residual of %.0e, so it is undone", state.error)
        return None
    return Solution(np.clip(state.point.x, program.low, program.high), state.point.duals)


def _optimal_face(program: Program, optimum: Solution, held: Mask | None) -> Program:
    """The program whose feasible points are the steps from this optimum to any other."""
    stays = has_multiplier(Optimality(program, optimum))
    if held is not None:
        stays |= held
    is_held_row, is_fixed = np.split(stays, [len(program.lower)])
    is_held_row |= program.lower == program.upper
    is_fixed |= program.low == program.high
    is_fixed[program.smooth.columns] = True  # those in non-convex terms, under `ac`

    # Each square that must keep its value gives way to an equation on its linear form.
    steps = program.without_smooth.centred(optimum.x)
    is_held_square = is_held_row[program.square_row]
    forms = sparse.vstack([program.cost_squares, steps.squares[is_held_square]], format="csr")
    zeros = np.zeros(forms.shape[0])
    # Clipping the bounds at zero keeps "no step" feasible in spite of rounding.
    face = replace(
        steps.with_squares(~is_held_square),
        matrix=sparse.vstack([steps.matrix, forms], format="csr"),
        lower=np.append(np.where(is_held_row, 0, np.minimum(steps.lower, 0)), zeros),
        upper=np.append(np.where(is_held_row, 0, np.maximum(steps.upper, 0)), zeros),
        low=np.where(is_fixed, 0, np.minimum(steps.low, 0)),
        high=np.where(is_fixed, 0, np.maximum(steps.high, 0)),
    )
    return _fix_determined(face)


def _optimal_dual_face(program: Program, optimum: Solution) -> Program:
    """The program whose feasible points are the steps from these duals to any other optimal ones.

    Its variables are the rows' duals. A step Δy changes the variables' multipliers by −JᵀΔy, which
    gives its rows.
    """
    state = Optimality(program, optimum)
    at_lower = state.sides.above_lower < ZERO
    at_upper = state.sides.below_upper < ZERO
    # A multiplier may rise without limit at a lower bound, and fall without limit at an upper one.
    # The other way it may go as far as zero.
    multiplier = np.append(optimum.duals, state.reduced_cost)
    may_fall = np.select([at_upper, at_lower], [np.inf, np.maximum(multiplier, 0)], 0)
    may_rise = np.select([at_lower, at_upper], [np.inf, np.maximum(-multiplier, 0)], 0)
    dual_falls, reduced_cost_falls = np.split(may_fall, [len(program.lower)])
    dual_rises, reduced_cost_rises = np.split(may_rise, [len(program.lower)])
    face = Program.linear(
        sparse.csr_array(state.jacobian.T),
        lower=-reduced_cost_rises,
        upper=reduced_cost_falls,
        low=-dual_falls,
        high=dual_rises,
    )
    return _fix_determined(replace(face, typical=state.dual_size))


def _has_squared_sums(program: Program) -> bool:
    """Such a square holds several variables together, which `_fix_determined` cannot see.

    So does a square that is divided by a variable, as a current is in P²/v.
    """
    return program.divisors is not None or bool((np.diff(program.cost_squares.indptr) > 1).any())


def _fix_determined(face: Program) -> Program:
    """Fix each variable that is the last free one in an equation, again and again.

    A face's equations all have zero on the right, so such a variable must be zero.
    """
    equations = face.matrix[face.lower == face.upper]
    equations.data = (equations.data != 0).astype(float)
    is_free = face.low < face.high
    while (has_one_left := equations @ is_free == 1).any():
        is_free &= equations.T @ has_one_left == 0
    return _fixed_at_zero(face, ~is_free)


def _can_change(goal: Goal, face: Program) -> bool:
    """Whether the face's equations leave the goal's values any freedom.

    An idle battery's own duals are free, say, but no agent's price moves with them.
    """
    probe = _NullSpaceProbe.of(face)
    if probe is None:
        return True
    forms = goal.forms[:, probe.free]
    sizes = face.typical[probe.free]
    return bool((np.abs(forms @ (sizes * probe.vector)) > VANISHED * (abs(forms) @ sizes)).any())


def _fix_rigid(face: Program) -> Program:
    """Fix each group of free variables that their equations, taken together, determine."""
    probe = _NullSpaceProbe.of(face)
    if probe is None:
        return face
    is_rigid = np.zeros(len(face.cost), dtype=bool)
    is_rigid[probe.free] = np.bincount(probe.group, probe.vector**2)[probe.group] < VANISHED**2
    return _fixed_at_zero(face, is_rigid)


@dataclass(frozen=True)
class _NullSpaceProbe:
    """A random step that keeps a face's equations E·Δx = 0, found by inverse iteration.

    Multiplying a random vector by δ·(EᵀE + δ·I)⁻¹ keeps its part in the null space of E, and all
    but removes the rest. Whatever is zero in what is left can be moved by no step on the face.
    """

    free: Ints  # the variables that are not fixed
    vector: Floats  # the step of each, as a share of its typical size
    group: Ints  # the same for variables that equations connect

    @classmethod
    def of(cls, face: Program) -> _NullSpaceProbe | None:
        """None where a solve would find out the same as quickly, or where this method fails."""
        free = np.flatnonzero(face.low < face.high)
        equations = face.matrix[face.lower == face.upper][:, free]
        if len(free) < WORTH_PROBING or not equations.nnz:
            return None
        equations.data *= face.typical[free][equations.indices]
        length = np.sqrt(equations.power(2).sum(axis=1))
        equations = rows_times(equations, 1 / np.where(length > 0, length, 1))

        gram = sparse.triu(equations.T @ equations, format="coo")
        first = gram.row.astype(np.int64)
        second = gram.col.astype(np.int64)
        system = SymmetricSystem(first, second, len(free))
        vector = np.random.default_rng(0).standard_normal(len(free))
        try:
            system.factorise(gram.data, np.full(len(free), SHIFT))
            for _ in range(3):
                vector = SHIFT * system.solve(vector, refinements=0)
        except Breakdown as failure:
            log("the face's null space was not probed, as %s", failure)
            return None
        return cls(free, vector, components(first, second, len(free)))


def _fixed_at_zero(face: Program, variables: Mask) -> Program:
    low = np.where(variables, 0, face.low)
    high = np.where(variables, 0, face.high)
    return replace(face, low=low, high=high)
