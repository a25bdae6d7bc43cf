"""The penalty convex-concave procedure: making relaxed rows bind where burning power pays.

At a negative price, the convex optimum burns power in lines and batteries. A *group* is the
one-sided rows of one line or one battery in one period (`relaxation.py`). In the exact problem a
row of each group binds, and that is not convex. It is approached by convex steps:

    x[k+1] = argmin  f(x) + Σ p·(the slack of each group's chosen row, linearised at x[k])

If each penalty p exceeds what its slack would earn, x[k+1] has no slack, and its true cost is no
higher than that of x[k]. At a fixed point the linearisation is exact, so the point and its duals
meet the exact problem's KKT conditions: it is a local optimum.

A penalty that is larger than needed shortens the steps. So `_Weights` sets each to

    p = (1 + margin)·(what its group's slack would have earned in the last step),

with one margin for all groups. When slack comes back, the margin grows, and the loose groups get a
raise on top. The steps converge only linearly, so near the end Newton's method on the exact problem
takes over.

Penalties are relative to the largest cost, and residuals are as in `optimality.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from p2pgrid.arrays import Floats, Ints
from p2pgrid.monitor import log
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import Breakdown, Program, Solution, Unbounded
from p2pgrid.solvers.refinement.active_set import polish
from p2pgrid.solvers.relaxation import HOPELESS, SLACK, Relaxed, SlackPenalty

MOST_STEPS = 120
# Newton's method is tried from a KKT residual below the first, and has succeeded below the second.
NEAR = 1e-2
EXACT = 1e-9
NEWTON_STEPS = 8
# A step is a fixed point if anchoring it anew would change no variable's cost by more than this
# share of the largest marginal cost. It is a fifth of what `verify` allows a price. It is no
# smaller because, behind a full transformer, shifting reactive power between cables can save about
# that much at each of very many steps.
FIXED_POINT = 2e-7
# The range of the share by which a penalty exceeds what its slack would earn.
LEAST_MARGIN = 0.05
MOST_MARGIN = 3.0
# The factors on the margin after a step with slack, and after one without.
MARGIN_GROWTH = 3
MARGIN_DECAY = 0.7
# Times the margin and the largest cost: the raise of a loose group's penalty, and the small penalty
# that a row keeps if its multiplier is below that share of the largest cost.
RAISE_WHEN_LOOSE = 1e-2
BARELY_BINDING = 1e-3
# The factor on all penalties after a step whose cost falls without limit.
GROWTH_WHEN_UNBOUNDED = 30
# Where many lines could burn power, a penalty on some only moves it to others. After so many
# steps in a row that end slack again, all penalties get a floor. It starts at this share of the
# largest cost, and grows by this factor with each further such step.
MOST_RELAPSES = 3
FIRST_FLOOR = 1e-3
FLOOR_GROWTH = 4
# A penalty of this many times the largest cost has not closed its group from the present anchor.
STUBBORN = 100

# Solves a penalised program. Its second argument turns that program's duals into the true ones.
Solve = Callable[[Program, Floats], Solution]


@dataclass(frozen=True)
class Start:
    """The first step's penalty: a weight for each group, shared among that group's rows."""

    anchor: Floats
    shares: Floats
    weights: Floats
    is_tight: bool = True  # whether a row of each group binds at the anchor

    @classmethod
    def from_no_flow(
        cls, program: Program, relaxed: Relaxed, shares: Floats | None = None
    ) -> Start:
        """Slack is dear everywhere, so the outcome does not depend on where power was burnt."""
        weights = np.full(relaxed.count, 2 * _largest_cost(program))
        shares = relaxed.equal_shares() if shares is None else shares
        return cls(program.origin(), shares, weights, is_tight=False)


@dataclass(frozen=True)
class LocalOptimum:
    """`solution` is optimal for the convex `program`. Adding `dual_shift` gives the true duals."""

    program: Program
    solution: Solution
    dual_shift: Floats
    # From which a slightly different program finds the same local optimum.
    restart: Start | None = None
    steps: int = 1


class StillSlack(Exception):
    """No penalty makes these groups bind. `point` is the last solution that was tried."""

    def __init__(self, groups: Ints, point: Solution) -> None:
        self.groups = groups
        self.point = point


def close_slack(program: Program, relaxed: Relaxed, solve: Solve, start: Start) -> LocalOptimum:
    penalties = SlackPenalty(program, relaxed)
    weights = _Weights(start, _largest_cost(program))
    anchor = start.anchor
    shares = start.shares
    last_cost = np.inf
    for number in range(1, MOST_STEPS + 1):
        penalty = shares * weights.by_group[relaxed.group]
        try:
            point = solve(penalties.penalised(penalty, anchor), penalties.dual_shift(penalty))
        except Unbounded:
            if not relaxed.count or weights.by_group.max() > HOPELESS * weights.scale:
                raise
            weights.raise_all()
            continue
        step = _Step(penalties, penalty, anchor, point)
        cost = program.objective(point.x)
        log("convex-concave step %d: cost %.10g, %d groups loose", number, cost, len(step.loose))

        if len(step.loose):
            if weights.by_group[step.loose].min() > HOPELESS * weights.scale:
                raise StillSlack(step.loose, point)
            weights.after_slack(step.earnings, step.loose)
            if not weights.needs_new_anchor:
                continue
        else:
            has_stalled = abs(last_cost - cost) <= 1e-13 * abs(cost)
            last_cost = cost
            optimum = step.at_fixed_point(has_stalled) or step.finished_by_newton(has_stalled)
            if optimum is not None:
                return replace(optimum, steps=number)
            weights.after_no_slack(step.earnings, step.multipliers[step.chosen])
        anchor = point.x
        shares = step.chosen_shares
    raise Breakdown("the repair of its relaxed constraints did not settle")


def chosen_rows(relaxed: Relaxed, slack: Floats, multipliers: Floats) -> Ints:
    """For each group, the row that should bear its penalty: that with the least slack.

    Where two rows bind, as for an idle battery, it is the one with the larger multiplier. The other
    is then free to become slack.
    """
    return relaxed.least(np.maximum(slack, SLACK), -multipliers)


def _largest_cost(program: Program) -> float:
    return float(np.abs(program.cost).max(initial=0)) or 1.0


class _Weights:
    """Each group's penalty, and how it changes from step to step. `scale` is the largest cost."""

    def __init__(self, start: Start, scale: float) -> None:
        self.scale = scale
        self.by_group = start.weights
        self._margin = LEAST_MARGIN
        self._floor = 0.0
        self._relapses = 0
        self._has_been_tight = start.is_tight

    @property
    def needs_new_anchor(self) -> bool:
        """Whether higher penalties alone have failed to give a first point without slack."""
        return not self._has_been_tight and self.by_group.max() >= STUBBORN * self.scale

    def raise_all(self) -> None:
        self.by_group = np.maximum(GROWTH_WHEN_UNBOUNDED * self.by_group, self.scale)

    def after_slack(self, earnings: Floats, loose: Ints) -> None:
        """After a step in which the groups `loose` burnt power. No penalty falls."""
        if self._has_been_tight:
            self._margin = min(MARGIN_GROWTH * self._margin, MOST_MARGIN)
        else:  # there is no good point yet that short steps would keep us near
            self._margin = MOST_MARGIN
        self.by_group = np.maximum(self.by_group, earnings * (1 + self._margin))
        self.by_group[loose] += self._margin * RAISE_WHEN_LOOSE * self.scale
        self._relapses += self._has_been_tight
        if self._relapses > MOST_RELAPSES:
            self._floor = max(FLOOR_GROWTH * self._floor, FIRST_FLOOR * self.scale)
            self.by_group = np.maximum(self.by_group, self._floor)

    def after_no_slack(self, earnings: Floats, multipliers: Floats) -> None:
        """After a step that burnt no power. `multipliers` are those of the chosen rows."""
        self._has_been_tight = True
        self._margin = max(MARGIN_DECAY * self._margin, LEAST_MARGIN)
        self._relapses = 0
        self._floor /= 2
        self.by_group = np.maximum(earnings * (1 + self._margin), self._floor)
        # A row that barely binds by itself keeps a small penalty, so that it does not open again.
        barely = BARELY_BINDING * self.scale
        self.by_group[multipliers < barely] += self._margin * barely


class _Step:
    """The optimum `point` of the program with a `penalty` that is linearised at `anchor`."""

    def __init__(
        self, penalties: SlackPenalty, penalty: Floats, anchor: Floats, point: Solution
    ) -> None:
        self.penalties = penalties
        self.program = penalties.program
        self.relaxed = penalties.relaxed
        self.penalty = penalty
        self.anchor = anchor
        self.point = point

        state = Optimality(self.program, point)
        self.slack = self.relaxed.slack(state)
        self.loose = self.relaxed.loose(self.program, state)
        self.multipliers = penalties.true_multipliers(point, penalty)
        self.chosen = chosen_rows(self.relaxed, self.slack, self.multipliers)
        self.chosen_shares = np.zeros(len(self.relaxed.rows))
        self.chosen_shares[self.chosen] = 1
        # What a unit of slack would earn in each group.
        self.earnings = np.maximum(-self.relaxed.by_group(self.multipliers), 0)

    def at_fixed_point(self, has_stalled: bool) -> LocalOptimum | None:
        """The point itself, if linearising there instead would change no cost that matters."""
        penalties = self.penalties
        program = self.program
        x = self.point.x
        scale = np.abs([program.cost, program.gradient(x)]).max() or 1.0
        change = penalties.cost(self.penalty, x) - penalties.cost(self.penalty, self.anchor)
        if np.abs(change).max() > FIXED_POINT * scale:
            return None
        if self._is_at_kink(self.multipliers / scale, FIXED_POINT) and not has_stalled:
            return None
        # A linear row keeps only the penalty that it needs. More would hide equally good optima,
        # such as a battery that goes the other way, from the tie-breaking that follows.
        needed = np.minimum(self.penalty, 2 * np.maximum(-self.multipliers, 0))
        penalty = np.where(program.is_quadratic[self.relaxed.rows], self.penalty, needed)
        true_duals = self.point.duals + penalties.dual_shift(self.penalty)
        return self._local_optimum(penalty, self.anchor, Solution(x, true_duals))

    def finished_by_newton(self, has_stalled: bool) -> LocalOptimum | None:
        """Newton's method on the exact problem. None unless it ends at a minimum near the point."""
        program = self.program
        relaxed = self.relaxed
        exact, start = self._exact_problem()
        state = Optimality(exact, start)
        if state.error > NEAR:
            return None
        state = polish(exact, state, NEWTON_STEPS)
        optimum = state.point

        cost = program.objective(self.point.x)
        is_dearer = program.objective(optimum.x) > cost + 1e-9 * abs(cost)
        if state.error > EXACT or is_dearer:
            return None
        if len(relaxed.loose(program, Optimality(program, optimum))):
            return None
        multipliers = -self.penalties.sign * state.sides.multiplier[relaxed.rows]
        if self._is_at_kink(multipliers, EXACT) and not has_stalled:
            return None
        # Under twice the penalty that it needs, the point is the optimum of a convex program.
        penalty = 2 * np.maximum(self.penalties.sign * optimum.duals[relaxed.rows], 0)
        x = np.clip(optimum.x, program.low, program.high)
        return self._local_optimum(penalty, x, Solution(x, optimum.duals))

    def _is_at_kink(self, multipliers: Floats, zero: float) -> bool:
        """Whether some group has a row with a negative multiplier, and one with a positive.

        Going on along the second row could lower the cost, so the steps continue while they gain.
        """
        has_negative = self.relaxed.by_group(multipliers < -zero) > 0
        has_positive = self.relaxed.by_group(multipliers > zero) > 0
        return bool((has_negative & has_positive).any())

    def _local_optimum(self, penalty: Floats, anchor: Floats, optimum: Solution) -> LocalOptimum:
        shift = self.penalties.dual_shift(penalty)
        penalised = self.penalties.penalised(penalty, anchor)
        restart = Start(anchor, self.chosen_shares, self.relaxed.by_group(self.penalty))
        return LocalOptimum(penalised, Solution(optimum.x, optimum.duals - shift), shift, restart)

    def _exact_problem(self) -> tuple[Program, Solution]:
        """The program with one row as an equation wherever a group needs that, and a start."""
        program = self.program
        relaxed = self.relaxed

        # A slack row has no multiplier, so any penalty that it had passes to the chosen row.
        is_slack = self.slack > SLACK
        multipliers = np.where(is_slack, 0, self.multipliers)
        multipliers[self.chosen] += relaxed.by_group(np.where(is_slack, self.multipliers, 0))

        # A group of one row is an equation anyway. In the others, a row becomes one only if slack
        # would pay: the binding row with the lowest multiplier.
        would_open = relaxed.by_group(np.minimum(multipliers, 0)) < 0
        is_single = np.bincount(relaxed.group) == 1
        lowest = relaxed.least(is_slack, multipliers)
        equations = relaxed.rows[lowest[would_open | is_single]]

        bound = np.where(np.isfinite(program.upper), program.upper, program.lower)[equations]
        lower = program.lower.copy()
        upper = program.upper.copy()
        lower[equations] = upper[equations] = bound
        duals = self.point.duals.copy()
        duals[relaxed.rows] = -self.penalties.sign * multipliers
        return replace(program, lower=lower, upper=upper), Solution(self.point.x, duals)
