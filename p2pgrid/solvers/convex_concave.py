"""Making relaxed constraints hold with equality, where the optimum leaves them slack.

The exact problem is not convex. A penalty on each slack, linearised at the last point, keeps every
step convex and feasible (the convex-concave procedure). At its fixed point the linearisation is
exact, so the point and its duals meet the exact problem's optimality conditions.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from p2pgrid.arrays import Floats, Ints, Mask, sum_by
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import Breakdown, Program, Solution, Unbounded
from p2pgrid.solvers.refinement.active_set import polish
from p2pgrid.solvers.refinement.refine import ACCEPTABLE, LARGE

# A row is slack beyond SLACK. Newton's method is tried from an optimality error below NEAR, and has
# succeeded below EXACT. All three are relative to a row's size.
SLACK, NEAR, EXACT = 1e-8, 1e-2, 1e-9
MOST_SOLVES = 120
# A penalty this many times the largest cost that still leaves slack means that slack is needed.
HOPELESS = 1e5
# A penalty exceeds what would just close its slack by at least this share.
LEAST_MARGIN = 0.05
# Where many lines could burn power, a penalty on some only moves it to others. After so many
# solves in a row that end slack again, all penalties get a floor.
MOST_MISSES = 3
# For a `Tightener`: the most solves for one cost, and the slack that it lets pass in a rough and
# in an exact answer, as a share of the largest variable.
MOST_RETRIES, ROUGH_SLACK, FINE_SLACK = 12, 1e-5, 1e-8
# A row binds if its multiplier is this many times its slack, each as a share of its usual size.
LOAD_PER_SLACK = 100.0


@dataclass(frozen=True)
class Relaxed:
    """One-sided rows in groups, numbered from zero. In each group at least one row should bind."""

    rows: Ints
    group: Ints

    @property
    def count(self) -> int:
        return int(self.group.max(initial=-1)) + 1

    def restricted(self, rows: Mask) -> Relaxed:
        """The groups among some of a program's rows, numbered as in `Program.restricted`."""
        kept = rows[self.rows]
        _, group = np.unique(self.group[kept], return_inverse=True)
        return Relaxed((np.cumsum(rows) - 1)[self.rows[kept]], group)

    def slack(self, program: Program, point: Solution) -> Floats:
        sides = Optimality(program, point).sides
        return np.minimum(sides.above_lower, sides.below_upper)[self.rows]

    def loose(self, program: Program, point: Solution) -> Ints:
        """The groups in which no row binds, or in which one binds too far up its curve."""
        if not len(self.rows):
            return self.rows
        slack = self.slack(program, point)
        is_loose = slack[self.least(slack)] > SLACK
        is_loose[self._runaway(program, point.x)] = True
        return np.flatnonzero(is_loose)

    def _runaway(self, program: Program, x: Floats) -> Ints:
        """The groups so far up their curve that it rises faster than what drives it.

        Where slack pays, the relaxation can bind out there: a line that loses half its flow.
        """
        curved = program.is_quadratic[self.rows]
        if not curved.any() or program.cost.min() >= 0:
            return self.group[:0]
        slopes = (program.jacobian(x) - program.matrix)[self.rows[curved]]
        return self.group[curved][slopes.power(2) @ (abs(program.squares).sum(axis=0) > 0) > 1]

    def least(self, *keys: np.ndarray) -> Ints:
        """For each group, the position among `rows` with the least keys; the last key leads."""
        order = np.lexsort((*keys, self.group))
        return order[np.searchsorted(self.group[order], np.arange(self.count))]


@dataclass(frozen=True)
class Tight:
    """`solution` is optimal for the convex `program`; adding `shift` gives the exact duals."""

    program: Program
    solution: Solution
    shift: Floats


class StillSlack(Exception):
    """No penalty makes these groups bind. `point` is the last solution that was tried."""

    def __init__(self, groups: Ints, point: Solution) -> None:
        self.groups, self.point = groups, point


def tighten(
    program: Program,
    relaxed: Relaxed,
    solve: Callable[[Program], Solution],
    first: Floats | None = None,
) -> Tight:
    """Raise a penalty on each group's slack until one of its rows binds, and then polish.

    `first` says how each group's first penalty is shared among its rows; by default, equally.
    """
    search = _Search(program, relaxed)
    scale = float(np.abs(program.cost).max(initial=0)) or 1.0
    # Start from making slack dear everywhere, which does not depend on the relaxed optimum.
    weight = np.full(relaxed.count, 2 * scale)
    share, anchor = 1 / np.bincount(relaxed.group)[relaxed.group], program.origin()
    share = share if first is None else first
    margin, cost, was_tight = LEAST_MARGIN, np.inf, False
    misses, floor = 0, 0.0
    for _ in range(MOST_SOLVES):
        penalty = share * weight[relaxed.group]
        try:
            point = solve(search.penalised(penalty, anchor))
        except Unbounded:
            if weight.max() > HOPELESS * scale:
                raise
            weight = 30 * np.maximum(weight, scale / 30)
            continue
        force = search.force(point, penalty)
        needed = np.maximum(-sum_by(relaxed.group, force, relaxed.count), 0)
        loose = relaxed.loose(program, point)
        if len(loose):
            if weight[loose].min() > HOPELESS * scale:
                raise StillSlack(loose, point)
            margin = min(3 * margin, 3.0) if was_tight else 3.0
            weight = np.maximum(weight, needed * (1 + margin))
            weight[loose] += margin * 1e-2 * scale
            misses += was_tight
            if misses > MOST_MISSES:
                floor = max(4 * floor, 1e-3 * scale)
                weight = np.maximum(weight, floor)
            if was_tight or weight.max() < 100 * scale:
                continue
        # Where two rows bind, hold the one that resists, so that the other may open.
        chosen = relaxed.least(-force, np.maximum(relaxed.slack(program, point), SLACK))
        share, anchor = np.isin(np.arange(len(force)), chosen).astype(float), point.x
        if len(loose):
            continue
        before, cost, was_tight = cost, program.objective(anchor), True
        has_stalled = abs(before - cost) <= 1e-13 * abs(cost)
        if exact := search.finish(point, force, chosen, may_straddle=has_stalled):
            return exact
        margin = max(0.7 * margin, LEAST_MARGIN)
        misses, floor = 0, floor / 2
        weight = np.maximum(needed * (1 + margin), floor)
        # A row that barely binds by itself keeps a small penalty, so that it does not open again.
        weight[force[chosen] < 1e-3 * scale] += margin * 1e-3 * scale
    raise Breakdown("the repair of its relaxed constraints did not settle")


class Tightener:
    """Keeps the rows of one program binding while its linear cost changes from solve to solve.

    Each answer is one step of the procedure from the answer before, so it usually takes one solve.
    A group has no penalty until it has been slack. `scale` is a typical cost of a unit of slack.
    """

    def __init__(self, program: Program, relaxed: Relaxed, scale: float) -> None:
        self.search, self.scale = _Search(program, relaxed), scale
        self.anchor, self.weight = program.origin(), np.zeros(relaxed.count)
        self.margin = 0.5  # by which a penalty exceeds what slack would earn, as a share of `scale`
        self.chosen = relaxed.least(relaxed.rows)
        self.has_been_loose = np.zeros(relaxed.count, dtype=bool)

    def start_at(self, point: Solution) -> None:
        """Go on from an answer with the exact problem's duals, as if it had been the last."""
        search, relaxed = self.search, self.search.relaxed
        force = search.force(point, np.zeros(len(relaxed.rows)))
        self.anchor, self.chosen = point.x, relaxed.least(-np.abs(force))
        by_group = sum_by(relaxed.group, force, relaxed.count)
        self.has_been_loose = by_group < 0
        self._reweigh(by_group, np.zeros(relaxed.count, dtype=bool))

    def solve(self, solve: Callable[[Floats], Solution], cost: Floats, exactly: bool) -> Solution:
        """An answer with the exact problem's duals. `solve` answers for a given linear cost.

        With `exactly`, the steps go on until the answer stands still.
        """
        search, program, relaxed = self.search, self.search.program, self.search.relaxed
        if not relaxed.count:
            return solve(cost)
        bound = np.where(search.sign > 0, program.upper[relaxed.rows], program.lower[relaxed.rows])
        for _ in range(MOST_RETRIES):
            penalty = sum_by(self.chosen, self.weight, len(relaxed.rows))
            point = solve(cost - search.slope(penalty, self.anchor) if penalty.any() else cost)
            size = np.abs(point.x).max(initial=program.least_size)
            allowed = size * (FINE_SLACK if exactly else ROUGH_SLACK)
            slack = search.sign * (bound - program.activity(point.x)[relaxed.rows])
            force = search.force(point, penalty)
            # A row that is only near its bound, as the next piece of a curve is, bears no load.
            load = np.maximum(force + penalty, 0) / self.scale
            binds = slack <= np.minimum(allowed, size * load / LOAD_PER_SLACK)
            # Where two rows bind, hold the one that resists, so that the other may open.
            self.chosen = relaxed.least(-force, np.where(binds, 0, slack))
            is_loose = slack[self.chosen] > allowed
            self._reweigh(sum_by(relaxed.group, force, relaxed.count), is_loose)
            if is_loose.any():
                continue
            moved, self.anchor = np.abs(point.x - self.anchor).max(), point.x
            if not (exactly and penalty.any()) or moved <= 10 * allowed:
                break
        return Solution(point.x, point.duals + search.shift(penalty))

    def _reweigh(self, force: Floats, is_loose: Mask) -> None:
        """A penalty stays a margin above what slack would earn, since more would slow the steps."""
        self.has_been_loose |= is_loose
        enough = np.maximum(self.margin * self.scale - force - np.minimum(force, 0) / 2, 0)
        weight = np.where(self.has_been_loose, np.maximum(enough, self.weight / 2), 0)
        weight[weight < 1e-3 * self.scale] = 0
        weight[is_loose] = 4 * self.weight[is_loose] + self.scale
        self.weight = np.minimum(weight, HOPELESS * self.scale)


class _Search:
    """The penalised and the exact program. `sign` is +1 for an upper bound, -1 for a lower."""

    def __init__(self, program: Program, relaxed: Relaxed) -> None:
        self.program, self.relaxed = program, relaxed
        self.sign = np.where(np.isfinite(program.upper[relaxed.rows]), 1.0, -1.0)

    def shift(self, penalty: Floats) -> Floats:
        return sum_by(self.relaxed.rows, self.sign * penalty, len(self.program.lower))

    def slope(self, penalty: Floats, anchor: Floats) -> Floats:
        """How fast each variable lowers the cost of the rows' slack, at `anchor`."""
        return self.program.jacobian(anchor).T @ self.shift(penalty)

    def penalised(self, penalty: Floats, anchor: Floats) -> Program:
        """The program with a cost on each row's slack, linearised at `anchor`."""
        return replace(self.program, cost=self.program.cost - self.slope(penalty, anchor))

    def force(self, point: Solution, penalty: Floats) -> Floats:
        """Each row's multiplier without its penalty. It is negative where slack would pay."""
        return -self.sign * point.duals[self.relaxed.rows] - penalty

    def finish(
        self, point: Solution, force: Floats, chosen: Ints, *, may_straddle: bool
    ) -> Tight | None:
        """Newton's method on the exact problem, if that leads to a minimum near the point.

        Unless `may_straddle`, a point at which one row of a group pulls and another pushes is
        refused, because moving on to the other row may still lower the cost.
        """
        program, (rows, group) = self.program, (self.relaxed.rows, self.relaxed.group)
        slack = self.relaxed.slack(program, point)
        # A slack row that was penalised passes its penalty on to the one that binds.
        spare = sum_by(group, np.where(slack > SLACK, force, 0), len(chosen))
        force = np.where(slack > SLACK, 0, force)
        force[chosen] += spare
        is_pulled = sum_by(group, np.minimum(force, 0), len(chosen)) < 0
        held = rows[self.relaxed.least(force, slack > SLACK)[is_pulled | (np.bincount(group) == 1)]]
        lower, upper, duals = program.lower.copy(), program.upper.copy(), point.duals.copy()
        lower[held] = upper[held] = np.where(np.isfinite(upper[held]), upper[held], lower[held])
        duals[rows] = -self.sign * force
        exact = replace(program, lower=lower, upper=upper)
        start = Solution(point.x, duals)
        if Optimality(exact, start).error > NEAR:
            return None
        polished, error = polish(exact, start)

        # Among very many rows that barely bind, Newton's method stalls short of the last digits.
        allowed = ACCEPTABLE if len(program.cost) > 5 * LARGE else EXACT
        push = -self.sign * Optimality(exact, polished).sides.push[rows]
        pulls, pushes = (sum_by(group, side * push > allowed, len(chosen)) > 0 for side in (-1, 1))
        cost = program.objective(point.x)
        if (
            error > allowed
            or len(self.relaxed.loose(program, polished))
            or program.objective(polished.x) > cost + 1e-9 * abs(cost)
            or ((pulls & pushes).any() and not may_straddle)
        ):
            return None
        penalty = 2 * np.maximum(self.sign * polished.duals[rows], 0)
        shift = self.shift(penalty)
        x = np.clip(polished.x, program.low, program.high)
        return Tight(self.penalised(penalty, x), Solution(x, polished.duals - shift), shift)
