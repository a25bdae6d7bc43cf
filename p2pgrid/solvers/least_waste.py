"""Finding the optimum that wastes least, by perturbing the cost.

Behind a congested line, solar power is curtailed and its price is zero. Burning it in a line or in
a battery is then free, so the optima form a large curved face, on which Newton-type methods stall.
With w(x) for the power that is wasted, the program

    minimise  f(x) + ε·w(x)

has no such face. Its optimum x_ε lies within O(ε) of the point that wastes least among the true
optima, and nearly always has the same active set.

The cost on waste must be no part of the prices, so a second solve starts at x_ε without it. There,
a relaxed row whose waste is free gets the penalty of `relaxation.py`, anchored at x_ε. That keeps
the row binding and its flows in place, and vanishes from the duals at x_ε itself. This second solve
is the first step of `convex_concave.py`, and usually its last.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.solvers.convex_concave import Start, chosen_rows
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import Program, Solution
from p2pgrid.solvers.relaxation import SLACK, Relaxed, SlackPenalty

# The first three are shares of the largest marginal cost. A smaller ε would drown in the solver's
# tolerance. Waste is free where its row's multiplier is below the second, and such a row gets the
# third as its penalty.
WASTE_COST = 1e-4
FREE_BELOW = 1e-3
PENALTY = 0.1
# A point wastes as little as x_ε if it wastes no more than this share above it.
AS_LITTLE = 1e-3
# Less than this share of all waste is none.
ROUNDING = 1e-9


def with_cost_on_waste(program: Program, waste: Ints) -> Program:
    """`waste` are the variables whose sum is w(x)."""
    cost = program.cost.copy()
    cost[waste] += WASTE_COST * _largest_marginal_cost(program)
    return replace(program, cost=cost)


def has_free_waste(program: Program, relaxed: Relaxed, perturbed: Solution) -> Mask:
    """For each group, whether burning power there costs next to nothing, or even pays."""
    multipliers = SlackPenalty(program, relaxed).true_multipliers(perturbed, 0.0)
    return relaxed.by_group(multipliers) < FREE_BELOW * _largest_marginal_cost(program)


def start_without_waste_cost(program: Program, relaxed: Relaxed, perturbed: Optimality) -> Start:
    """From the optimum x_ε, at which every group has a binding row."""
    scale = _largest_marginal_cost(program)
    multipliers = SlackPenalty(program, relaxed).true_multipliers(perturbed.point, 0.0)
    slack = relaxed.slack(perturbed)
    is_free = has_free_waste(program, relaxed, perturbed.point)
    # An idle battery binds in both directions, and a penalty would bar one of them. It only gets
    # one if nothing but the cost on waste, ε on each direction, kept it from burning power.
    is_idle = relaxed.by_group(slack <= SLACK) > 1
    would_burn = relaxed.by_group(multipliers) < (2 - 1e-4) * WASTE_COST * scale
    shares = np.zeros(len(relaxed.rows))
    shares[chosen_rows(relaxed, slack, multipliers)] = 1
    return Start(
        perturbed.point.x, shares, np.where(is_free & (~is_idle | would_burn), PENALTY * scale, 0.0)
    )


def wastes_as_little(point: Solution, perturbed: Solution, waste: Ints) -> bool:
    least: Floats = perturbed.x[waste]
    extra: Floats = point.x[waste] - least
    total = np.abs(least).sum()
    # The sum alone would hide a trickle that is sent in a new circle, such as in and out again.
    was_none = np.abs(least) <= ROUNDING * total
    has_new_waste = (extra[was_none] > ROUNDING * total).any()
    return bool(extra.sum() <= AS_LITTLE * total and not has_new_waste)


def _largest_marginal_cost(program: Program) -> float:
    curvature = program.cost_squares.power(2).sum(axis=0)
    marginal_costs = np.abs(program.cost) + 2 * curvature * program.typical
    return float(marginal_costs[program.low < program.high].max(initial=0)) or 1.0
