"""Choosing among equal optima at a price of zero, where nothing else makes losses matter.

The parties negotiate on for a while with a small cost on waste and on uneven output. Each adds it
to its own block, and drops it again before the last rounds, so that it is in no price.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from p2pgrid.clearing.negotiation.parties import Parties
from p2pgrid.clearing.negotiation.split import Split
from p2pgrid.clearing.tie_rules import wasteful_names

# As shares of the typical price: what counts as zero, and the cost of a wasted MWh.
ZERO = 1e-4
WASTE_COST = 1e-3
# A usual marginal loss. Times the cost of waste, it is the size of the prices that decide a tie.
MARGINAL_LOSS = 0.05
# What evenness weighs beside losses, which come first.
EVENNESS = 3e-3
# The tolerance and the most rounds with these costs, and the most rounds after them.
TIE_TOLERANCE = 1e-4
MOST_TIE_ROUNDS = 80
MOST_CLOSING_ROUNDS = 150


def has_ties(parties: Parties) -> bool:
    """Whether power is worth nothing to several agents at once."""
    problem = parties.split.problem
    _, rows = problem.places.constraint("balance")
    threshold = ZERO * parties.links.price * problem.row_hours[rows]
    is_zero = np.abs(parties.plan.duals[rows]) < threshold
    return bool((is_zero.sum(axis=1) > 1).any())


def with_tie_costs(split: Split) -> Split:
    """The same links, between blocks that prefer least losses and then the most even dispatch."""
    problem = split.problem
    program = problem.program
    places = problem.places
    hours = problem.horizon.hours[:, None]
    market = split.market
    waste_cost = WASTE_COST * split.links.price
    cost = program.cost.copy()
    for name in wasteful_names(problem):
        _, columns = places.variable(name)
        cost[columns] += waste_cost * hours

    # Each output p also costs curvature/2·p² per hour, which is least where outputs are even.
    price = MARGINAL_LOSS * waste_cost
    weight = EVENNESS if len(places.columns("loss")) else 1.0
    curvature = weight * price / np.median(split.sizes[: len(market.agents)])
    _, outputs = places.variable("output")
    roots = np.broadcast_to(np.sqrt(curvature * hours / 2), outputs.shape).ravel()
    entries = roots, (np.arange(outputs.size), outputs.ravel())
    evenness = sparse.csr_array(entries, shape=(outputs.size, len(cost)))
    squares = sparse.vstack([program.cost_squares, evenness], format="csr")
    program = replace(program, cost=cost, cost_squares=squares)
    return Split(replace(problem, program=program), typical_price=price)


def tie_cost(with_costs: Split, parties: Parties) -> float:
    """What the tie costs add to the cost of the parties' plans."""
    x = parties.plan.x
    return with_costs.program.objective(x) - parties.split.program.objective(x)
