"""Invariants, on seeded random cases."""

import numpy as np
import pytest
from cases import REFERENCE, assert_same, random_case

import p2pgrid as pg

LOSSES = ("quadratic", "none", "piecewise", "linear")


@pytest.mark.parametrize("seed", range(16))
def test_compact_equals_literal(seed):
    case = random_case(
        seed, linear=0.4 * (seed % 3 == 0), settings={"losses.model": LOSSES[seed % 4]}
    )
    literal = pg.clear(case, form="literal")
    assert_same(literal, pg.clear(case))
    assert_same(literal, pg.clear(case, form="per_agent"))


@pytest.mark.parametrize("seed", range(6))
def test_without_fees_the_policy_moves_only_money(seed):
    case = random_case(seed, fees=False, settings={"grids.*.socialized_share": 0})
    # The literal form does not know that A drops out.
    first, *others = (
        pg.clear(case, policy=name, form="literal")
        for name in ("socialized", "individual", "capacity")
    )
    for other in others:
        np.testing.assert_allclose(other.agents.p_mw, first.agents.p_mw, atol=1e-7)
        np.testing.assert_allclose(other.buses.price_per_mwh, first.buses.price_per_mwh, atol=1e-7)
        assert np.abs(other.agents.revenue - first.agents.revenue).max() > 0.01


def test_with_fees_the_policy_moves_dispatch():
    one, other = (
        pg.clear(REFERENCE / "community_fees_mixed", policy=name)
        for name in ("socialized", "individual")
    )
    assert np.abs(one.agents.p_mw - other.agents.p_mw).max() > 1e-3


@pytest.mark.parametrize("seed", range(8))
def test_solvers_agree_at_any_scale_and_on_ties(seed, solver):
    size, price = 10.0 ** (seed % 6 - 3), 10.0 ** (seed % 4 - 2)
    case = random_case(
        100 + seed,
        size=size,
        price=price,
        linear=seed % 2,
        settings={"losses.model": LOSSES[seed % 4]},
    )
    plain = pg.clear(
        random_case(100 + seed, linear=seed % 2, settings={"losses.model": LOSSES[seed % 4]})
    )
    result = pg.clear(case, solver=solver)
    np.testing.assert_allclose(result.trades.p_mw / size, plain.trades.p_mw, atol=1e-5)
    np.testing.assert_allclose(
        result.agents.price_per_mwh / price, plain.agents.price_per_mwh, atol=1e-5
    )


@pytest.mark.parametrize("fees", [False, True])
def test_compare_equals_clearing_each_policy(fees):
    case = random_case(3, fees=fees)
    comparison = pg.compare(case, shares=[0.5])
    lossless = pg.clear(case, losses="none").agents.revenue
    for policy, rows in comparison.policies.groupby("policy"):
        alone = pg.clear(case, policy=policy)
        assert_same(alone, comparison.results[policy])
        np.testing.assert_allclose(rows.payment_change, alone.agents.revenue - lossless, atol=1e-7)
    half = pg.clear(case, policy="capacity", settings={"grids.*.socialized_share": 0.5})
    np.testing.assert_allclose(
        comparison.blend.query("policy == 'capacity'").revenue, half.agents.revenue, atol=1e-7
    )
