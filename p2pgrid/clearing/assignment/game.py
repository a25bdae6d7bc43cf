"""An assignment game: its optimal matching, Raja and Grammatico's (7), and its core.

The matching has the largest total value. Payoffs x for the buyers and y for the sellers are in the
core if none is negative and x[i] + y[j] ≥ value[i, j], with equality for the matched pairs. One end
of the core is best for all buyers at once, and the other for all sellers.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from p2pgrid.arrays import Floats, Ints
from p2pgrid.errors import SolverError

# An offer must beat a payoff by this share of the largest value, or it is only rounding.
ROUNDING = 1e-14


@dataclass(frozen=True)
class Core:
    """The range of payoffs with which no buyer and seller would do better by pairing off.

    Arrays run over the matched pairs. The unmatched get nothing anywhere in the core.
    """

    buyer: Ints
    seller: Ints
    value: Floats
    buyer_least: Floats
    buyer_most: Floats

    def payoffs(self, point: str) -> Floats:
        """The buyers' and the sellers' payoffs (2 × pairs) at an end of the core, or midway."""
        to_buyer = {
            "buyer_optimal": self.buyer_most,
            "seller_optimal": self.buyer_least,
            "tau": (self.buyer_least + self.buyer_most) / 2,
        }[point]
        return np.array([to_buyer, self.value - to_buyer])


def solve_game(values: Floats) -> Core:
    """`values` holds what each buyer (row) and seller (column) would gain by a contract."""
    buyer, seller = linear_sum_assignment(values, maximize=True)
    is_viable = values[buyer, seller] > 0
    buyer = buyer[is_viable]
    seller = seller[is_viable]
    value = values[buyer, seller]
    # Rounding must not put the core's ends beyond the value, or in the wrong order.
    buyer_least = np.minimum(_least_payoffs(values.T, seller, buyer), value)
    seller_least = _least_payoffs(values, buyer, seller)
    buyer_most = np.maximum(value - seller_least, buyer_least)
    return Core(buyer, seller, value, buyer_least, buyer_most)


def _least_payoffs(values: Floats, rows: Ints, columns: Ints) -> Floats:
    """The least that each matched column gets in the core: the best offer from another row.

    A row whose partner gets more has less to lose, and so offers more elsewhere. Raising the
    payoffs until no offer beats them finds longest paths, as Bellman and Ford do.
    """
    unmatched = np.setdiff1d(np.arange(len(values)), rows)
    payoff = values[np.ix_(unmatched, columns)].max(axis=0, initial=0)
    # Entry (i, k) is what row i can offer column k, beyond what its present partner gets.
    offers = values[np.ix_(rows, columns)] - values[rows, columns][:, None]
    noise = ROUNDING * values.max(initial=0)
    # The rows whose partner's payoff has risen since they last made their offers.
    raised = np.ones(len(rows), dtype=bool)
    for sweep in range(len(rows) + 2):
        if not raised.any():
            return payoff
        # Taking rows by their payoff, up and then down, carries a rise along a whole chain.
        order = np.argsort(payoff, kind="stable").tolist()
        if sweep % 2:
            order.reverse()
        for row in order:
            if raised[row]:
                offer = offers[row] + payoff[row]
                is_better = offer > payoff + noise
                payoff[is_better] = offer[is_better]
                raised |= is_better
                raised[row] = False
    raise SolverError("the core's payoffs did not settle. Look for values many orders apart.")
