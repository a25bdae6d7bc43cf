"""Following the optimum of a convex program while its linear cost changes.

An interior-point solver starts afresh each time. From the last optimum, a few Newton steps do.
This is the proximal method of multipliers: each pass minimises a quadratic model of the cost plus a
steep penalty on the linearised constraints, and then moves the model to that minimum. Parts of the
program that share no variable, such as an operator's periods, each take their own step length.
"""

from __future__ import annotations

import numpy as np
import qdldl
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, sum_by
from p2pgrid.solvers.program import Breakdown, Program, Solution

# The pull towards the last point, and the give of a constraint, as shares of their usual sizes.
DAMPING = 1e-8
# The errors that an optimum may have in its balance of forces and in its rows, as shares.
FORCE_ERROR = 1e-10
ROW_ERROR = 1e-12
# So many steps take about as long as a fresh solve.
MOST_STEPS = 50


class Follower:
    """`size` is a typical change of a variable, and `price` a typical cost of a unit of one.

    Here the variables' bounds are rows too, after the program's. A multiplier is minus a dual.
    """

    def __init__(self, program: Program, size: float, price: float) -> None:
        from scipy.sparse.csgraph import connected_components

        self.program = program
        self.size = size
        self.price = price
        count = len(program.cost)
        self.bounded = np.flatnonzero(np.isfinite(program.low) | np.isfinite(program.high))
        self.lower = np.append(program.lower, program.low[self.bounded])
        self.upper = np.append(program.upper, program.high[self.bounded])
        self.is_equality = self.lower == self.upper

        # The Jacobian keeps its entries in these places, so that one ordering serves all steps.
        self.linear = program.matrix.tocoo()
        self.squares = program.squares.tocoo()
        none = sparse.coo_array(program.squares.shape)
        self.divisors = none if program.divisors is None else program.divisors.tocoo()
        self.square = np.append(self.squares.row, self.divisors.row).astype(np.int64)
        self.square_column = np.append(self.squares.col, self.divisors.col).astype(np.int64)
        bound_rows = np.arange(len(program.lower), len(self.lower))
        self.row = np.concatenate([self.linear.row, bound_rows, program.square_row[self.square]])
        self.column = np.concatenate([self.linear.col, self.bounded, self.square_column])

        # The unknowns are the variables, the multipliers, and one for each square in a row.
        self.curvature = sparse.triu(program.cost_hessian, format="coo")
        self.edges = [count, count + len(self.lower)]
        diagonal = np.arange(self.edges[1] + len(program.square_row))
        first = [self.curvature.row, self.column, self.square_column, diagonal]
        second = [self.curvature.col, count + self.row, self.edges[1] + self.square, diagonal]
        self.equations = _Equations(np.concatenate(first), np.concatenate(second))
        self.part_count, part = connected_components(self.equations.upper, directed=False)
        self.part = part.astype(np.int64)
        self.column_part, self.row_part, _ = np.split(self.part, self.edges)

    def solve(self, cost: Floats, last: Solution, last_gradient: Floats) -> Solution:
        """The optimum for `cost`, from an earlier one and the gradient of the cost that it had.

        Raises Breakdown if that is too far off.
        """
        program = self.program
        x = last.x
        self._linearise(x)
        multipliers = np.append(-last.duals, np.zeros(len(self.bounded)))
        left = last_gradient + self._forces(multipliers)
        multipliers[len(last.duals) :] = -left[self.bounded]

        x_size = np.abs(x) + self.size
        row_size = self._by_row(np.abs(self.slopes) * x_size[self.column])
        compliance = self._by_row(self.slopes**2 * x_size[self.column])
        self.pull = DAMPING * self.price / x_size
        self.give = DAMPING * np.where(compliance > 0, compliance, self.size) / self.price
        self.steps = 0
        while True:
            gradient = cost + program.cost_hessian @ x
            level = np.append(program.activity(x), x[self.bounded])
            over = level - self.upper
            under = level - self.lower
            pushes = self.slopes * multipliers[self.row]
            force_size = self.price + np.abs(cost) + self._by_column(np.abs(pushes))
            is_balanced = np.abs(gradient + self._by_column(pushes)) <= FORCE_ERROR * force_size
            # A row may be off its bound only if its multiplier is nothing.
            miss = np.clip(-self.size / self.price * multipliers, over, under)
            if is_balanced.all() and (np.abs(miss) <= ROW_ERROR * row_size).all():
                break
            step, multipliers = self._minimum(gradient, over, under, multipliers)
            x = x + step
            self._linearise(x)
        return Solution(np.clip(x, program.low, program.high), -multipliers[: len(last.duals)])

    def _linearise(self, x: Floats) -> None:
        """The Jacobian's entries, and those of each square's root of its curvature."""
        divisor = self.program.divisor(x)
        ratio = self.program.squares @ x / divisor
        tilt = -ratio[self.divisors.row] * self.divisors.data
        curved = ratio[self.square] * np.append(2 * self.squares.data, tilt)
        self.slopes = np.concatenate([self.linear.data, np.ones(len(self.bounded)), curved])
        self.bends = np.append(self.squares.data, tilt) * np.sqrt(2 / divisor)[self.square]

    def _minimum(
        self, gradient: Floats, over: Floats, under: Floats, multipliers: Floats
    ) -> tuple[Floats, Floats]:
        """The step to the penalised model's minimum, and the multipliers there.

        `over` and `under` are the rows' levels less their upper and their lower bounds.
        """
        squares = len(self.program.square_row)
        weight = np.sqrt(np.maximum(multipliers[self.program.square_row], 0))
        bends = self.bends * weight[self.square]
        shift = self.give * multipliers
        # The penalty is on these, where the first is above zero or the second below.
        excess = np.array([over + shift, under + shift])
        step = np.zeros(len(gradient))
        side = self._sides(excess)
        start = excess
        while self.steps < MOST_STEPS:
            self.steps += 1
            # Newton's step leads to the minimum, if the same rows bind there.
            binds = side != 0
            diagonal = [self.pull, -self.give, np.full(squares, -1.0)]
            self.equations.factorise(
                np.concatenate(
                    [self.curvature.data, self.slopes * binds[self.row], bends, *diagonal]
                )
            )
            gap = np.where(side > 0, over, np.where(side < 0, under, 0))
            right = [-gradient - self._forces(multipliers * binds), -gap, np.zeros(squares)]
            goal, change, _ = np.split(self.equations.solve(np.concatenate(right)), self.edges)
            rise = self._by_row(self.slopes * goal[self.column])
            end = start + rise
            # On a binding row the multiplier says this with less rounding.
            exact = shift + self.give * change
            end[0, side > 0] = exact[side > 0]
            end[1, side < 0] = exact[side < 0]
            end_side = self._sides(end)
            if np.array_equal(end_side, side):
                return goal, (multipliers + change) * binds

            move = goal - step
            bent = sum_by(self.square, bends * move[self.square_column], squares)
            travel = np.zeros(len(side))
            for k, rows in enumerate((side > 0, side < 0)):
                travel[rows] = end[k, rows] - excess[k, rows]
            on_columns = move * (self.program.cost_hessian @ move + self.pull * move)
            energy = np.concatenate([on_columns, travel**2 / self.give, bent**2])
            entering = np.flatnonzero((end_side != side) & (end_side != 0))
            at = (end_side[entering] < 0).astype(np.int64), entering
            span = end[at] - excess[at]
            crossing = -excess[at] / span
            length = self._lengths(energy, entering, crossing, span**2 / self.give[entering])
            step = step + length[self.column_part] * move
            with np.errstate(invalid="ignore"):
                moved = excess + length[self.row_part] * (end - excess)
            excess = np.where(np.isfinite(excess), moved, excess)
            side = self._sides(excess)
            # Rounding must not keep a row from binding once it has stopped a step.
            reached = entering[crossing <= length[self.row_part[entering]] * (1 + 1e-9)]
            side[reached] = end_side[reached]
        raise Breakdown("the optimum has moved too far")

    def _lengths(self, energy: Floats, rows: Ints, crossing: Floats, steepness: Floats) -> Floats:
        """For each part, the share of Newton's step at which its penalised cost is least.

        `energy` is the curvature along the step, by unknown. Each of `rows` adds its `steepness`
        to that from the share `crossing` onwards.
        """
        curvature = sum_by(self.part, energy, self.part_count) + 1e-300
        part = self.row_part[rows]
        length = np.ones(self.part_count)
        while True:
            added = steepness * (crossing <= length[part])
            ahead = curvature + sum_by(part, added * crossing, self.part_count)
            shorter = ahead / (curvature + sum_by(part, added, self.part_count))
            if not (shorter < length).any():
                return length
            length = np.minimum(length, shorter)

    def _sides(self, excess: Floats) -> Ints:
        """For each row: +1 if its upper bound binds, -1 if its lower does, or else 0."""
        return np.where(self.is_equality | (excess[0] > 0), 1, np.where(excess[1] < 0, -1, 0))

    def _forces(self, multipliers: Floats) -> Floats:
        return self._by_column(self.slopes * multipliers[self.row])

    def _by_row(self, entries: Floats) -> Floats:
        return sum_by(self.row, entries, len(self.lower))

    def _by_column(self, entries: Floats) -> Floats:
        return sum_by(self.column, entries, len(self.program.cost))


class _Equations:
    """Symmetric equations whose upper triangle always has its entries at (`first`, `second`)."""

    def __init__(self, first: Ints, second: Ints) -> None:
        count = int(second.max()) + 1
        places, self.place = np.unique(second * count + first, return_inverse=True)
        starts = np.searchsorted(places, np.arange(count + 1) * count)
        self.upper = sparse.csc_matrix((np.ones(len(places)), places % count, starts))
        self.lower = self.upper.T  # shares the entries
        self.factors: qdldl.Solver | None = None

    def factorise(self, entries: Floats) -> None:
        entries = sum_by(self.place, entries, len(self.upper.data))
        if self.factors is not None and np.array_equal(entries, self.upper.data):
            return
        self.upper.data[:] = self.lower.data[:] = entries
        self.diagonal = entries[self.upper.indptr[1:] - 1]
        try:
            if self.factors is None:
                self.factors = qdldl.Solver(self.upper, upper=True)
            else:
                self.factors.update(self.upper, upper=True)
        except (RuntimeError, ValueError):
            self.factors = None
            raise Breakdown("its equations are singular") from None

    def solve(self, right: Floats) -> Floats:
        """With one step of refinement, since so little damping costs digits."""
        assert self.factors is not None
        x = self.factors.solve(right)
        x += self.factors.solve(right - self.upper @ x - self.lower @ x + self.diagonal * x)
        if not np.isfinite(x).all():
            raise Breakdown("its equations are singular")
        return x
