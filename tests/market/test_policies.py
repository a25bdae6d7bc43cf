"""The policy `volume`, users' own policies, the nearest trades, and the fairness figures."""

import numpy as np
import pandas as pd
import pytest
from cases import assert_same, by_agent, market, net, random_case
from pytest import approx
from scipy.optimize import linprog

import p2pgrid as pg
from p2pgrid.clearing import volume
from p2pgrid.experiments.fairness import gini

CHAIN = [(1, 2, 1e-3, 1e-3, None), (2, 3, 2e-3, 1e-3, None)]
AGENTS = {"plant": ("g", 1, 0, 99, 20), "near": ("g", 2, -30, -30), "far": ("g", 3, -10, -10)}


def chain(**settings):
    return market(AGENTS, {"g": net(CHAIN)}, {"grids.g.model": "ptdf"} | settings)


@pytest.mark.parametrize("fee", [0, 1])
@pytest.mark.parametrize("method", [pg.clear, pg.negotiate])
def test_volume_shares_each_line_by_the_trades_that_cross_it(fee, method):
    result = method(chain(**{"market.fee_per_mwh": fee}), policy="volume")
    assert result.summary["volume_converged"]
    trades, bus = result.trades, {name: row[1] for name, row in AGENTS.items()}
    expected = 0
    for line in result.lines.itertuples():
        crosses = (trades.agent.map(bus) <= line.from_bus) != (
            trades.partner.map(bus) <= line.from_bus
        )
        used = trades.p_mw.abs() * crosses
        expected += line.loss_mw * used / used.sum()
    tolerance = 1e-7 if method is pg.clear else 3e-3
    assert trades.loss_mw.tolist() == approx(expected.tolist(), abs=tolerance)


@pytest.mark.parametrize("seed", range(4))
def test_volume_converges_on_random_markets(seed):
    result = pg.clear(random_case(seed), policy="volume")
    assert result.summary["volume_converged"]
    assert result.allocation_matrix().sum().to_numpy() == approx(1)


def test_volume_says_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(volume, "MOST_ITERATIONS", 2)
    result = pg.clear(chain(), policy="volume")
    assert result.summary["volume_converged"] is False
    assert "did NOT converge" in " ".join(result.notes)
    with pytest.raises(pg.InputError, match="follows from the trades"):
        pg.allocation_matrix(result.case)


@pytest.mark.parametrize("form", ["compact", "literal"])
def test_a_built_in_policy_given_as_a_matrix(form):
    case = random_case(1, fees=True, settings={"grids.*.socialized_share": 0})
    matrix = pg.allocation_matrix(case.with_settings(policy="capacity"))
    blended = {"grids.*.socialized_share": 0.3}
    expected = pg.clear(case, policy="capacity", settings=blended)
    for policy in (matrix, matrix.to_numpy(), lambda _: matrix[::-1]):
        assert_same(expected, pg.clear(case, policy=policy, settings=blended, form=form))


def producers_pay(case):
    return pd.DataFrame({("g", "line_0"): {"plant": 1.0}})


def test_a_function_for_some_lines_by_agent(tmp_path):
    result = pg.clear(chain(), policy=producers_pay)
    first, second = result.lines.loss_mw
    expected = {"plant": first + second / 3, "near": second / 3, "far": second / 3}
    assert by_agent(result, "allocated_loss_mw") == approx(expected)
    negotiated = pg.negotiate(chain(), policy=producers_pay)
    assert by_agent(negotiated, "allocated_loss_mw") == approx(expected, abs=1e-3)
    result.save(tmp_path)
    assert pg.load_result(tmp_path).allocation_matrix().equals(result.allocation_matrix())
    both = pg.compare(chain(), policies={"flat": "socialized", "mine": producers_pay})
    assert both.overview.largest_allocated_loss_mw[1] == approx(expected["plant"])


@pytest.mark.parametrize(
    ("policy", "fault"),
    [
        (np.ones((2, 2)) / 2, r"shape is \(2, 2\).*\(6, 2\)"),
        ([[1, 1], [1, 0], [-1, 0]], "'far' a share of -1 of line 'line_0'"),
        ([[1, 1], [0, 0.1], [0, 0]], r"'line_1'.* sum to 1\.1"),
        ([[1, 1], [0, np.nan], [0, 0]], "share of nan"),
        (pd.DataFrame({("g", "line_0"): {"plan": 1.0}}), "'plan' are unknown"),
        (lambda case: "individual", "a matrix of numbers"),
        (lambda case: None, "matrix|shape"),
    ],
)
def test_a_faulty_policy_is_refused(policy, fault):
    with pytest.raises(pg.InputError, match=fault):
        pg.clear(chain(), policy=policy)


NEAREST = {"market.trade_rule": "least_distance"}


def mileage(result):
    return result.trades.p_mw.abs() @ result.trades.electrical_distance_pu


@pytest.mark.parametrize("seed", range(6))
def test_the_nearest_trades_equal_a_linear_program(seed):
    case = random_case(seed)
    usual, nearest = pg.clear(case), pg.clear(case, settings=NEAREST)
    trades, names = usual.trades, usual.agents.agent.to_numpy()[:, None]
    both = (
        trades.fee_per_mwh
        + trades.set_index(["partner", "agent"])
        .fee_per_mwh.sort_index()[list(zip(trades.agent, trades.partner, strict=True))]
        .to_numpy()
    )
    best = linprog(
        2 * trades.electrical_distance_pu,
        A_ub=[both],
        b_ub=[usual.agents.fees.sum() + 1e-9],
        A_eq=(names == trades.agent.to_numpy()) * 1.0 - (names == trades.partner.to_numpy()),
        b_eq=usual.agents.p_mw - usual.agents.allocated_loss_mw,
    )
    assert mileage(nearest) == approx(best.fun, rel=1e-5)
    assert nearest.total_cost == approx(usual.total_cost)
    assert_same(nearest, pg.clear(case, settings=NEAREST, solver="highs"), tolerance=1e-5)


def test_the_nearest_trades_on_the_flagship_and_by_negotiation(flagship, flagship_result):
    assert mileage(pg.clear(flagship, settings=NEAREST)) < mileage(flagship_result)
    case = chain(**NEAREST)
    assert mileage(pg.negotiate(case)) == approx(mileage(pg.clear(case)), rel=1e-4)


def test_gini_equals_its_definition():
    values = np.random.default_rng(0).uniform(0, 5, 9)
    assert gini(values) == approx(np.abs(values[:, None] - values).mean() / 2 / values.mean())
    assert (gini(np.ones(4)), gini(np.zeros(3)), gini(np.array([0, 0, 0, 2.0]))) == (0, 0, 0.75)


def test_after_the_fact_allocations_and_fairness_by_hand():
    comparison = pg.compare(chain(), shares=())
    result = comparison.results["socialized"]
    (first, second), total = result.lines.p_mw, result.losses_mw
    shares = comparison.after_the_fact.set_index(["policy", "agent"]).allocated_loss_mw / total
    assert shares["pro_rata"].tolist() == approx(np.array([40 + total, 30, 10]) / (80 + total))
    caused = np.array([0, 30 * 2e-3 * first, 10 * (2e-3 * first + 4e-3 * second)])
    assert shares["marginal"].tolist() == approx(caused / caused.sum())

    agents, row = result.agents, comparison.fairness.iloc[0]
    cost = total / 3 * agents.price_per_mwh / (agents.p_mw - total / 3).abs()
    assert (row.policy, row.grid, row.spread_per_mwh) == ("socialized", "g", approx(np.ptp(cost)))
    assert row.slope_per_mwh_pu == approx(np.polyfit(agents.electrical_distance_pu, cost, 1)[0])
    assert len(comparison.fairness) == 8
