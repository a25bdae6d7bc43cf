"""How much trades use lines."""

import numpy as np
import pytest

import p2pgrid as pg
from p2pgrid.case.case import market_of
from p2pgrid.grid import usage as module
from p2pgrid.grid.flows import transfer_flow


@pytest.mark.parametrize("chunk", [module.CHUNK, 50])
@pytest.mark.parametrize("lowest", [0, -1])
def test_weights_of_many_periods_give_each_periods_sum_over_lines(monkeypatch, chunk, lowest):
    monkeypatch.setattr(module, "CHUNK", chunk)
    market = market_of(pg.load("rts96-ieee33"))
    weights = np.random.default_rng(0).uniform(lowest, 1, (3, len(market.system.lines)))
    weights[1] = 0
    assert module.usages(market)
    for usage in module.usages(market):
        factors = transfer_flow(usage.zone.grid).transfer_factors(usage.buses)
        one, other = usage.ends[:, usage.route]
        by_line = np.abs(factors[:, one] - factors[:, other])[: len(usage.zone.lines)]
        expected = weights[:, usage.zone.lines] @ by_line
        np.testing.assert_allclose(usage.weighted(weights), expected, atol=1e-9)
        np.testing.assert_allclose(usage.weighted(weights[0]), expected[0], atol=1e-9)
