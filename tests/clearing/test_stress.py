"""Random markets of every kind clear and verify, centrally and by negotiation."""

import pytest
from pytest import approx
from stress import make

import p2pgrid as pg

# Each kind of market, at usual, tied, zero and negative prices.
SEEDS = (0, 1, 2, 4, 8, 9, 10, 11, 14, 17, 22, 31, 40, 43, 50, 59)
# Fitted losses near a kink at a negative price, and ties under the policy 'volume'.
SEEDS += (91, 167)


@pytest.mark.parametrize("seed", SEEDS)
def test_both_methods_reach_the_same_cost(seed):
    case = pg.make_case(**make(seed)[0])
    central, negotiated = pg.clear(case), pg.negotiate(case)
    assert central.verify() and negotiated.verify()
    turnover = (central.agents.p_mw * central.agents.price_per_mwh).abs().sum()
    assert negotiated.total_cost == approx(central.total_cost, rel=1e-4, abs=1e-4 * turnover)
