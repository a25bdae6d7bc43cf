"""Mehrotra's predictor-corrector interior-point method, started from a nearly optimal point.

A solver stops when the total cost is right to eight digits. A home's price beside a power plant
may then have three, and the answer does not yet show which constraints bind. This method needs no
such guess. It gives each inequality a slack s > 0 and a multiplier z > 0, and takes Newton steps on

    ∇f(x) − Jᵀy − (the bounds' multipliers) = 0      stationarity
    g(x) = bound                                     for each equation
    distance from the bound = s,   s·z = μ·w         for each inequality

while μ falls from 1 to 0. The weights w are the products s·z at the start, which puts the start on
the central path. With H for the Hessian of the Lagrangian, eliminating Δs and Δz leaves

    ⎡ H + D   Jᵀ ⎤ ⎡  Δx ⎤
    ⎣ J      −C  ⎦ ⎣ −Δy ⎦  =  the residuals,

where the diagonal D has z/s for a variable's bounds, and the *compliance* C has s/z for a row's.

It applies where the optimum fixes every variable that appears in a curved row. That includes a
local optimum of a program that is not convex. Tolerances are relative, as in `optimality.py`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.monitor import check_time
from p2pgrid.solvers.derivatives import Derivatives
from p2pgrid.solvers.linear_system import SymmetricSystem
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import Breakdown, Program, Solution

MOST_STEPS = 60
# The method ends at a residual below `EXACT`. It ends below `NEARLY_EXACT` too, once a step leaves
# more than the share `LITTLE_GAIN` of the residual.
EXACT = 1e-13
NEARLY_EXACT = 1e-9
LITTLE_GAIN = 0.2
# It gives up after so many steps that halved neither the residual nor μ. A μ below the least is
# zero.
MOST_IDLE_STEPS = 12
LEAST_MU = 1e-25
# A step goes at most this share of the way to where a slack or a multiplier would be zero.
FRACTION_TO_BOUNDARY = 0.995
# Regularisation of the scaled equations. The product of the two must stay above the rounding unit,
# or the factorisation breaks down. The primal one is the smaller because a short cable's losses
# curve the cost by as little as 1e-9, and steps crawl along any curve that is flatter than it.
PRIMAL_REGULARISATION = 1e-10
DUAL_REGULARISATION = 1e-5
REFINEMENTS = 3
# A start that is too near its bounds allows only tiny steps, so each relative product s·z gets a
# floor. That floor lies in this range, and reaches the square of this share of the KKT residual.
START_PRODUCTS = (1e-18, 1e-4)
START_MARGIN = 0.01
# Where the optima go on without end, as when imports and exports have one price, so would the path.
# So a variable with one bound gets the cost μ·w/S, which holds it at about the distance S from that
# bound and vanishes with μ. S is this many times its typical size.
FARTHEST = 10


def follow_central_path(program: Program, start: Optimality) -> Optimality:
    """The best point that was reached."""
    path = _Path(program, start)
    iterate = best = path.first_iterate()
    errors: list[float] = []
    mus: list[float] = []
    for _ in range(MOST_STEPS):
        check_time()
        residuals = path.residuals(iterate)
        if residuals.error < min(errors, default=np.inf):
            best = iterate
        errors.append(residuals.error)
        mus.append(path.mu(iterate))
        if _is_over(errors, mus):
            break
        try:
            iterate = path.stepped(iterate, residuals)
        except Breakdown:  # which the caller sees in the residual that is left
            break
    reached = Optimality(program, path.solution(best, snaps=True))
    if reached.error > NEARLY_EXACT:
        reached = Optimality(program, path.solution(best, snaps=False))
    return reached


def _is_over(errors: list[float], mus: list[float]) -> bool:
    """Whether to stop, given the residuals and the μ of all iterates so far."""
    *earlier, error = errors
    if error <= EXACT or not np.isfinite(error):
        return True
    if earlier and LITTLE_GAIN * earlier[-1] < error <= NEARLY_EXACT:
        return True
    if len(errors) <= MOST_IDLE_STEPS:
        return False
    error_has_fallen = error < errors[-1 - MOST_IDLE_STEPS] / 2
    mu_has_fallen = LEAST_MU < mus[-1] < mus[-1 - MOST_IDLE_STEPS] / 2
    return not (error_has_fallen or mu_has_fallen)


@dataclass(frozen=True)
class _Iterate:
    """A point, or a step between two. `y` matters for equations only: see `_Path.duals`."""

    x: Floats
    y: Floats
    s: Floats
    z: Floats

    def towards(self, step: _Iterate, fraction: float) -> tuple[_Iterate, float]:
        """The point after as much of a step as keeps s and z positive, and the share that was.

        The primal and the dual variables each go `fraction` of the way to their own boundary.
        """
        primal = min(fraction * _way_to_zero(self.s, step.s), 1.0)
        dual = min(fraction * _way_to_zero(self.z, step.z), 1.0)
        moved = _Iterate(
            x=self.x + primal * step.x,
            y=self.y + dual * step.y,
            s=self.s + primal * step.s,
            z=self.z + dual * step.z,
        )
        return moved, min(primal, dual)


def _way_to_zero(values: Floats, step: Floats) -> float:
    """The multiple of a step at which the first of some positive values reaches zero."""
    return 1 / (-step / values).max(initial=1e-9)


@dataclass(frozen=True)
class _Residuals:
    slopes: Floats  # the Jacobian's entries
    stationarity: Floats
    equations: Floats  # g(x) − bound, and zero for rows that are no equations
    slacks: Floats  # the distance from the bound, less s
    error: float  # the largest of all, and of complementarity, in relative terms


class _Path:
    """One program's inequalities, and the Newton equations for them.

    A *level* is a row's value or a variable's, with the rows first. Inequality k says that
    sign[k]·(levels[owner[k]] − bound[k]) ≥ 0. The program must have no fixed variables.
    """

    def __init__(self, program: Program, start: Optimality) -> None:
        self.program = program
        self.start = start
        self.height, self.width = program.matrix.shape
        self.is_equation = program.lower == program.upper

        lower = np.append(program.lower, program.low)
        upper = np.append(program.upper, program.high)
        floored = np.flatnonzero(np.isfinite(lower) & (lower < upper))
        capped = np.flatnonzero(np.isfinite(upper) & (lower < upper))
        self.owner = np.append(floored, capped)
        self.sign = np.repeat([1.0, -1.0], [len(floored), len(capped)])
        self.bound = np.append(lower[floored], upper[capped])
        self.s_size = start.level_size[self.owner]
        self.z_size = start.multiplier_size[self.owner]
        is_one_sided = np.isfinite(program.low) != np.isfinite(program.high)
        direction = np.where(np.isfinite(program.low), 1.0, -1.0)
        self.damping = is_one_sided * direction / (FARTHEST * program.typical)

        self.derivatives = Derivatives(program)
        self.rows, self.columns = self.derivatives.jacobian_places
        hessian_first, hessian_second = self.derivatives.hessian_places
        diagonal = np.arange(self.width + self.height)
        first = np.concatenate([hessian_first, self.columns, diagonal])
        second = np.concatenate([hessian_second, self.width + self.rows, diagonal])
        self.system = SymmetricSystem(first, second, len(diagonal))
        self.scale = start.newton_scale
        self.entry_scale = self.scale[first] * self.scale[second]
        self.regularisation = np.repeat(
            [PRIMAL_REGULARISATION, -DUAL_REGULARISATION], [self.width, self.height]
        )

    def first_iterate(self) -> _Iterate:
        """The start, with the smaller of each slack and multiplier moved away from zero."""
        start = self.start
        s = np.maximum(self._distances(start.activity, start.point.x) / self.s_size, 0)
        z = np.maximum(self.sign * start.sides.multiplier[self.owner], 0)
        # An interior-point solver leaves all products about equal, in the program's own units.
        sizes = self.s_size * self.z_size
        usual = np.median(s * z * sizes) if len(s) else 0.0
        least = np.maximum(usual / sizes, (START_MARGIN * start.error) ** 2)
        least = np.clip(least, *START_PRODUCTS)
        larger = np.maximum(np.maximum(s, z), np.sqrt(least))
        smaller = np.maximum(np.minimum(s, z), least / larger)
        is_inactive = s > z
        s = np.where(is_inactive, larger, smaller) * self.s_size
        z = np.where(is_inactive, smaller, larger) * self.z_size
        self.weights = s * z
        return _Iterate(start.point.x, start.point.duals, s, z)

    def mu(self, iterate: _Iterate) -> float:
        return float(np.mean(iterate.s * iterate.z / self.weights)) if len(iterate.s) else 1.0

    def duals(self, iterate: _Iterate) -> Floats:
        """The dual of an inequality row is the sum of its signed multipliers."""
        of_rows, _ = self._by_owner(self.sign * iterate.z)
        return np.where(self.is_equation, iterate.y, of_rows)

    def residuals(self, iterate: _Iterate) -> _Residuals:
        """This also resets some of the iterate's slacks, in place."""
        program = self.program
        start = self.start
        slopes = self.derivatives.jacobian(iterate.x)
        activity = program.activity(iterate.x)
        _, of_bounds = self._by_owner(self.sign * iterate.z)
        of_rows = sum_by(self.columns, slopes * self.duals(iterate)[self.rows], self.width)
        stationarity = program.gradient(iterate.x) - of_rows - of_bounds
        equations = np.where(self.is_equation, activity - program.lower, 0)
        distances = self._distances(activity, iterate.x)

        # Slack reset. A curved row that is far from binding strays from its linearised slack,
        # which is harmless. Taking the true distance spares the next step that correction.
        # A slack falls to a tenth at most in this way, so that it stays well above zero.
        is_inactive = self._is_inactive(iterate)
        np.copyto(iterate.s, distances, where=is_inactive & (distances > 0.1 * iterate.s))
        slacks = distances - iterate.s

        errors = (
            stationarity / start.reduced_cost_size,
            equations / start.row_size,
            slacks / self.s_size,
            np.minimum(iterate.s / self.s_size, iterate.z / self.z_size),
        )
        error = float(np.abs(np.concatenate(errors)).max(initial=0))
        return _Residuals(slopes, stationarity, equations, slacks, error)

    def stepped(self, iterate: _Iterate, residuals: _Residuals) -> _Iterate:
        row_barrier, bound_barrier = self._by_owner(iterate.z / iterate.s)
        compliance = np.where(self.is_equation, 0, 1 / np.maximum(row_barrier, 1e-200))
        curvature = self.derivatives.hessian(iterate.x, -self.duals(iterate))
        entries = np.concatenate([curvature, residuals.slopes, bound_barrier, -compliance])
        self.system.factorise(entries * self.entry_scale, self.regularisation)

        # The predictor aims straight at μ = 0. The further it gets, the lower the corrector aims.
        predictor = self._direction(iterate, residuals, compliance, np.zeros(len(iterate.s)))
        predicted, reach = iterate.towards(predictor, 1.0)
        mu = self.mu(iterate)
        centring = max((self.mu(predicted) / mu) ** 3, 1e-4)
        aim = centring * mu * self.weights
        products = aim - reach * predictor.s * predictor.z
        _, aim_by_variable = self._by_owner(aim)
        stationarity = residuals.stationarity + self.damping * aim_by_variable
        damped = replace(residuals, stationarity=stationarity)
        corrector = self._direction(iterate, damped, compliance, products)
        corrected, _ = iterate.towards(corrector, FRACTION_TO_BOUNDARY)
        return corrected

    def _direction(
        self, iterate: _Iterate, residuals: _Residuals, compliance: Floats, products: Floats
    ) -> _Iterate:
        """Newton's step to a point at which s·z = `products`. `compliance` is C's diagonal."""
        s = iterate.s
        z = iterate.z
        # How each multiplier would change if its row or variable stayed where it is.
        at_rest = (products - z * residuals.slacks) / s - z
        of_rows, of_bounds = self._by_owner(self.sign * at_rest)
        row_right = np.where(self.is_equation, -residuals.equations, of_rows * compliance)
        right = np.append(of_bounds - residuals.stationarity, row_right)
        step = self.scale * self.system.solve(self.scale * right, REFINEMENTS)
        dx = step[: self.width]
        dy = -step[self.width :]

        row_change = sum_by(self.rows, residuals.slopes * dx[self.columns], self.height)
        ds = self.sign * np.append(row_change, dx)[self.owner] + residuals.slacks
        dz = (products - z * ds) / s - z
        # On a binding row, dividing by its tiny slack would magnify rounding. There Δz is taken
        # from the row's Δy, and Δs from that.
        barrier = sum_by(self.owner, z / s, self.height + self.width)[self.owner]
        is_binding = (
            (self.owner < self.height) & ~self._is_inactive(iterate) & (z / s > barrier / 2)
        )
        of_other_side, _ = self._by_owner(self.sign * dz * ~is_binding)
        row = self.owner[is_binding]
        dz[is_binding] = self.sign[is_binding] * (dy - of_other_side)[row]
        ds[is_binding] = ((products - s * dz) / z - s)[is_binding]
        return _Iterate(dx, dy, ds, dz)

    def solution(self, iterate: _Iterate, *, snaps: bool) -> Solution:
        """With `snaps`, inactive multipliers are zero, and variables at a bound lie right on it."""
        if not snaps:
            return Solution(iterate.x, self.duals(iterate))
        is_inactive = self._is_inactive(iterate)
        at_bound = ~is_inactive & (self.owner >= self.height)
        x = iterate.x.copy()
        x[self.owner[at_bound] - self.height] = self.bound[at_bound]
        return Solution(x, self.duals(_Iterate(x, iterate.y, iterate.s, iterate.z * ~is_inactive)))

    def _is_inactive(self, iterate: _Iterate) -> np.ndarray:
        return iterate.s / self.s_size > iterate.z / self.z_size

    def _distances(self, activity: Floats, x: Floats) -> Floats:
        return self.sign * (np.append(activity, x)[self.owner] - self.bound)

    def _by_owner(self, by_inequality: Floats) -> tuple[Floats, Floats]:
        """The sums for each row, and for each variable."""
        sums = sum_by(self.owner, by_inequality, self.height + self.width)
        return sums[: self.height], sums[self.height :]
