"""ADMM: against the reference cases, the central clearing, and the papers' own equations."""

import json

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import REFERENCE, REFERENCE_CASES, assert_same, no_grid, random_case
from pytest import approx

import p2pgrid as pg
from p2pgrid.case.case import timeline_of
from p2pgrid.case.timeline import Horizon
from p2pgrid.clearing.negotiation.parties import Parties
from p2pgrid.clearing.negotiation.split import Split
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.market.building import ProblemBuilder
from p2pgrid.market.forms import NettedPeers
from p2pgrid.solvers.compiling.compile import compile_model
from p2pgrid.solvers.solve import solve

RULES = ("global", "agent", "agent_relative", "trade", "trade_relative")
LOSSES = ("quadratic", "none", "piecewise", "linear")


@pytest.fixture(scope="module")
def small():
    return pg.generate(12, seed=1)


@pytest.mark.parametrize("name", REFERENCE_CASES)
def test_reference_cases(name):
    result = pg.negotiate(REFERENCE / name)
    expected = pd.read_csv(REFERENCE / name / "expected/agents.csv")
    for column, tolerance in {
        "p_mw": 2e-3,
        "price_per_mwh": 0.01,
        "allocated_loss_mw": 2e-4,
    }.items():
        np.testing.assert_allclose(result.agents[column], expected[column], rtol=0, atol=tolerance)
    assert_same(pg.clear(REFERENCE / name), result, tolerance=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_defaults_match_the_central_clearing_at_any_scale(seed):
    size, price = 10.0 ** (seed % 5 - 3), 10.0 ** (seed % 3 - 1)
    case = random_case(seed, size=size, price=price, settings={"losses.model": LOSSES[seed % 4]})
    central, result = pg.clear(case), pg.negotiate(case)
    assert result.total_cost == approx(central.total_cost, rel=1e-4)
    np.testing.assert_allclose(result.trades.p_mw, central.trades.p_mw, atol=0.01 * size)
    trading = central.agents.traded_mw > 1e-6 * size
    np.testing.assert_allclose(
        result.agents.price_per_mwh[trading],
        central.agents.price_per_mwh[trading],
        atol=0.01 * price,
    )


@pytest.mark.parametrize("seed", range(8))
def test_agents_a_thousandfold_apart(seed):
    rng = np.random.default_rng(seed)
    agents = {}
    for k, (size, price) in enumerate(10 ** rng.uniform([-3, 0], [0, 3], (14, 2))):
        agents[f"a{k}"] = (
            *((0, size) if k % 2 else (-size, 0)),
            price,
            price / size * rng.uniform(0, 1) * (k % 3 > 0),
        )
    case = no_grid(agents, {"market.fee_per_mwh": seed % 2})
    central, result = pg.clear(case), pg.negotiate(case)
    assert result.total_cost == approx(central.total_cost, rel=1e-5)
    np.testing.assert_allclose(result.agents.p_mw, central.agents.p_mw, atol=1e-6)


def test_the_default_does_not_depend_on_the_unit(small):
    assets = small.assets
    assets[["p_min_mw", "p_max_mw"]] *= 1024
    assets["cost_per_mwh"] /= 1024
    assets["cost_per_mw2h"] /= 1024**2
    one, other = (
        pg.negotiate(small).history,
        pg.negotiate(pg.make_case(agents=small.agents, assets=assets)).history,
    )
    np.testing.assert_allclose(other.total_cost, one.total_cost, rtol=1e-9)


def test_the_flagship(flagship, flagship_result):
    result = pg.negotiate(flagship)
    assert result.total_cost == approx(flagship_result.total_cost, rel=1e-4)
    assert result.summary["largest_residual_mw"] < 0.01
    assert len(result.history) <= 300
    assert_same(flagship_result, result, tolerance=1e-3, tables=("trades", "buses", "operators"))


@pytest.mark.parametrize("seed", range(4))
def test_the_vectorised_step_solves_each_prosumers_pyomo_block(seed):
    case = (
        pg.load(REFERENCE / "community_fees_mixed")
        if seed == 0
        else random_case(seed, fees=True, linear=0.5)
    )
    horizon = Horizon(timeline_of(case))
    problem = ProblemBuilder(NettedPeers(horizon.market)).build(horizon, Allocations.of(horizon))
    parties = Parties(Split(problem), supervisor_waits=False)
    links, rng = parties.links, np.random.default_rng(seed)
    rho = rng.uniform(5, 50, len(links)) / links.size
    target, found = (
        rng.normal(size=(2, len(links))) * links.size + 30 / rho,
        np.zeros((2, len(links))),
    )
    parties.prosumers.step(target, rho, found, np.zeros(found.shape, dtype=bool))

    names = [*horizon.market.agents.name, *(operator.name for operator in horizon.market.operators)]
    for index, block in enumerate(pg.build(case, form="per_agent").agent.values()):
        ends = {}
        for kind, span in links.span.items():
            for side, link in np.argwhere(links.party[:, span] == index):
                other = names[links.party[1 - side, span.start + link]]
                if kind in ("trade", "loss"):
                    ends[side, span.start + link] = block.component(kind)[other]
                else:
                    ends[side, span.start + link] = (
                        block.power if kind == "injection" else sum(block.reactive.values())
                    )
        penalty = sum(rho[end[1]] / 2 * (value - target[end]) ** 2 for end, value in ends.items())
        compiled = compile_model(block, block.cost + penalty)
        for variable, value in zip(
            compiled.variables, solve(compiled.program).solution.x, strict=True
        ):
            variable.value = value
        assert [found[end] for end in ends] == approx(
            [pyo.value(value) for value in ends.values()], abs=1e-6
        )


def test_the_plain_algorithm_is_the_papers():
    """(3) of Baroche et al. for unbounded quadratic costs, where each step is a linear system."""
    linear, quadratic, rho = np.array([10.0, 30, 50]), np.array([0.5, 1, 2]), 1.5
    case = no_grid({f"a{i}": (-1e3, 1e3, linear[i], quadratic[i]) for i in range(3)})
    rounds = []
    result = pg.negotiate(case, rho=rho, stop="global", tolerance=1e-6, callback=rounds.append)
    trades, prices, upper = np.zeros((3, 3)), np.zeros((3, 3)), np.triu_indices(3, 1)
    for each in rounds:
        before, wish = trades.copy(), (trades - trades.T) / 2 + prices / rho
        for i in range(3):
            others = np.arange(3) != i
            trades[i, others] = np.linalg.solve(
                2 * quadratic[i] + rho * np.eye(2), rho * wish[i, others] - linear[i]
            )
        prices -= rho * (trades + trades.T) / 2
        np.testing.assert_allclose(each.proposals, [trades[upper], trades.T[upper]], atol=1e-9)
        residuals = np.linalg.norm(trades + trades.T), np.linalg.norm(trades - before)
        assert (max(residuals) <= 1e-6) == (each is rounds[-1])
    np.testing.assert_allclose(result.trades.trade_price_per_mwh, prices[~np.eye(3, dtype=bool)])
    assert result.summary["messages"] == len(rounds) * (6 + 2 * 3)


@pytest.mark.parametrize("stop", RULES)
@pytest.mark.parametrize("with_grid", [False, True])
def test_every_stopping_rule_ends_near_the_optimum(small, stop, with_grid):
    case = pg.load("five-bus") if with_grid else small
    result = pg.negotiate(case, stop=stop)
    assert result.total_cost == approx(pg.clear(case).total_cost, rel=2e-3)
    assert result.summary["imbalance_mw"] == approx(
        result.agents.p_mw.sum() - result.losses_mw, abs=1e-12
    )


@pytest.mark.parametrize("stop", RULES[1:])
def test_frozen_trades_hold_still_and_send_nothing(small, stop):
    rounds = []
    result = pg.negotiate(small, rho=5000, stop=stop, tolerance=1e-4, callback=rounds.append)
    assert (
        result.summary["messages"]
        == result.trades.frozen_in_round.sum()
        < len(rounds) * len(result.trades)
    )
    frozen = np.zeros((12, 12), dtype=int)
    frozen[~np.eye(12, dtype=bool)] = result.trades.frozen_in_round
    last_round = np.array([frozen[np.triu_indices(12, 1)], frozen.T[np.triu_indices(12, 1)]])
    for each in rounds:
        done = last_round <= each.round
        np.testing.assert_array_equal(each.proposals[done], rounds[-1].proposals[done])
    if stop.startswith("agent"):
        assert (result.trades.groupby("agent").frozen_in_round.nunique() == 1).all()


def test_sign_limits_stop_reselling():
    result = pg.negotiate(pg.generate({"consumer": 4, "producer": 4}), sign_limits=True)
    assert (result.trades.p_mw[result.trades.agent.str.startswith("producer")] >= -1e-8).all()


@pytest.mark.parametrize(
    "trouble", [{"message_loss": 0.4}, {"max_delay": 3}, {"message_loss": 0.2, "max_delay": 2}]
)
def test_lost_and_late_messages_slow_it_but_do_not_mislead_it(small, trouble):
    one, same, other = (pg.negotiate(small, seed=seed, **trouble) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(one.history, same.history)
    assert not one.history.equals(other.history)
    assert len(one.history) > len(pg.negotiate(small, adapt=False, accelerate=False).history)
    assert_same(pg.clear(small), one, tolerance=1e-4)


def test_a_warm_start_saves_rounds():
    case = pg.load(REFERENCE / "community_fees_mixed")
    cold = pg.negotiate(case)
    assert len(pg.negotiate(case, warm_start=cold).history) < len(cold.history) / 3
    changed = case.with_settings({"market.layout": "p2p"})
    assert pg.negotiate(changed, warm_start=cold).total_cost == approx(
        pg.clear(changed).total_cost, rel=1e-4
    )


def test_an_algorithm_of_ones_own(small):
    class Damped:
        def start(self, links, quantity, price):
            return pg.Terms(np.array([quantity, -quantity]), price, links.price / links.size)

        def update(self, terms, proposals):
            agreed = (proposals[0] - proposals[1]) / 2
            price = terms.price - 0.3 * terms.rho * proposals.sum(axis=0)
            return pg.Terms(np.array([agreed, -agreed]), price, terms.rho)

    assert_same(pg.clear(small), pg.negotiate(small, algorithm=Damped()), tolerance=1e-4)


def test_no_agreement_raises_with_the_history(small, capsys):
    with pytest.raises(pg.ConvergenceError, match="after 7 rounds") as caught:
        pg.negotiate(small, max_rounds=7, progress=True)
    assert caught.value.history["round"].tolist() == list(range(1, 8))
    assert "Negotiating" in capsys.readouterr().err
    with pytest.raises(pg.ConvergenceError, match="stopped after 3"):
        pg.negotiate(small, callback=lambda each: each.round < 3)


@pytest.mark.parametrize("stop", ["auto", "trade"])
def test_an_infeasible_market_never_agrees(stop):
    with pytest.raises(pg.ClearingError):
        pg.negotiate(no_grid({"plant": (0, 5, 10), "load": (-8, -8)}), stop=stop, max_rounds=300)


@pytest.mark.parametrize(
    "wrong",
    [
        {"rho": -1},
        {"stop": "trades"},
        {"message_loss": 1},
        {"max_rounds": 0},
        {"accelerate": True, "max_delay": 1},
        {"algorithm": "fast"},
        {"warm_start": 3},
    ],
)
def test_wrong_options_are_named(small, wrong):
    with pytest.raises(pg.InputError, match=next(iter(wrong))):
        pg.negotiate(small, **wrong)


def test_the_command(run, tmp_path):
    code, printed = run("clear", "five-bus", "--method", "admm", "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert code == 0 and "Negotiated" in printed
    assert summary["iterations"] == len(pd.read_csv(tmp_path / "history.csv")) < summary["messages"]

    code, printed = run(
        "clear", "five-bus", "--method", "admm", "--max-rounds", 4, "--out", tmp_path
    )
    assert code == 3 and len(pd.read_csv(tmp_path / "history.csv")) == 4
    assert not (tmp_path / "agents.csv").exists()
    assert run("clear", "five-bus", "--rho", 1)[0] == 2
