"""Every option of a negotiation with storage and with a collective, and the two kinds of step."""

import functools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import need, no_grid, random_case, timed
from pytest import approx

import p2pgrid as pg
from p2pgrid.case.case import timeline_of
from p2pgrid.case.timeline import Horizon
from p2pgrid.clearing.negotiation import parties
from p2pgrid.clearing.negotiation.plain_agents import plain_agents
from p2pgrid.clearing.negotiation.split import Split
from p2pgrid.market import prosumer
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.market.building import ProblemBuilder
from p2pgrid.market.forms import NettedPeers
from p2pgrid.solvers import reuse

ASSETS = {
    "plant": {"p_min_mw": 0, "p_max_mw": 6, "cost_per_mwh": "fuel", "cost_per_mw2h": 4},
    "roof": {"p_min_mw": 0, "p_max_mw": "sun", "cost_per_mw2h": 1},
    "shop": {"p_min_mw": -4, "p_max_mw": -1, "cost_per_mwh": 90, "cost_per_mw2h": 8},
    "home": {"p_min_mw": -3, "p_max_mw": -2, "cost_per_mwh": 70, "cost_per_mw2h": 6},
}
PROFILES = {"fuel": [20, 60, 35], "sun": [3, 0.5, 1], "hours": [1, 0.5, 2]}
BATTERY = {"home": {"energy_mwh": 1, "power_mw": 1, "charge_efficiency": 0.9}}
TARIFF = {"import_price_per_mwh": 60, "export_price_per_mwh": 30, "goal": "peak_shaving"}
SETTINGS = {"storage": {}, "collective": {"collective": TARIFF, "market.community_fee_per_mwh": 1}}


def case_with(kind, storage=BATTERY, **settings):
    return timed(ASSETS, PROFILES, SETTINGS[kind] | settings, storage)


@pytest.fixture(scope="module", params=SETTINGS)
def case(request):
    return case_with(request.param)


@pytest.fixture(scope="module")
def negotiated(case):
    """Negotiates with some options, and holds the cost against the central one."""
    central = pg.clear(case)
    assert central.storage.charge_mw.max() > 0.1

    @functools.cache
    def with_options(**options):
        result = pg.negotiate(case, **options)
        assert result.total_cost == approx(central.total_cost, rel=1e-3)
        return result

    return with_options


@pytest.mark.parametrize(
    "options",
    [{"rho": 10}, {"adapt": False}, {"accelerate": False}, {"stop": "global"}, {"tolerance": 1e-6}],
    ids=str,
)
def test_an_option_changes_the_rounds_and_not_the_cost(negotiated, options):
    assert not negotiated(**options).history.equals(negotiated().history)


@pytest.mark.parametrize("stop", ["agent", "agent_relative", "trade", "trade_relative"])
def test_a_trade_freezes_in_all_periods_at_once(negotiated, stop):
    rounds = []
    result = negotiated(stop=stop, callback=lambda each: rounds.append(each))
    frozen = result.trades.groupby(["agent", "partner"]).frozen_in_round
    assert (frozen.nunique() == 1).all()
    assert 0 < frozen.first().min() < len(rounds)
    assert rounds[-1].frozen_trades == len(frozen)
    still = (rounds[-1].proposals == rounds[-2].proposals).sum()
    assert still >= 3 * rounds[-2].frozen_trades > 0


@pytest.mark.parametrize("trouble", [{"message_loss": 0.3}, {"max_delay": 2}], ids=str)
def test_unreliable_messages_slow_it(negotiated, trouble):
    reliable = negotiated(adapt=False, accelerate=False)
    assert len(negotiated(**trouble).history) > len(reliable.history)


def test_a_message_carries_the_whole_horizon():
    history = pg.negotiate(case_with("storage")).history
    assert set(np.diff(history.messages - history.coordination_messages)) == {4 * 3}


def test_sign_limits_hold_in_every_round(negotiated):
    def least_offer_of_the_plant(**options):
        offers = []

        class Watched(Damped):
            def start(self, links, quantity, price):
                self.ends = links.party == 0
                self.ends[:, links.span["trade"].stop :] = False
                return super().start(links, quantity, price)

            def update(self, terms, proposals):
                offers.append(proposals[self.ends].min())
                return super().update(terms, proposals)

        negotiated(algorithm=Watched(-100), **options)
        return min(offers)

    assert least_offer_of_the_plant() < -0.01
    assert least_offer_of_the_plant(sign_limits=True) > -1e-6


def test_a_warm_start_saves_rounds(case, negotiated):
    for earlier in (negotiated(), pg.clear(case)):
        assert len(negotiated(warm_start=earlier).history) < len(negotiated().history) / 2


def test_a_warm_start_of_unlinked_periods():
    case = case_with("storage", storage=None)
    cold = pg.negotiate(case)
    assert len(pg.negotiate(case, warm_start=cold).history) < len(cold.history) / 2


class Damped:
    """Its first prices differ from link to link by up to `spread`."""

    def __init__(self, spread=0):
        self.spread = spread

    def start(self, links, quantity, price):
        price = price + np.linspace(self.spread, 0, len(price))
        return pg.Terms(np.array([quantity, -quantity]), price, links.price / links.size)

    def update(self, terms, proposals):
        agreed = (proposals[0] - proposals[1]) / 2
        price = terms.price - 0.4 * terms.rho * proposals.sum(axis=0)
        return pg.Terms(np.array([agreed, -agreed]), price, terms.rho)


def test_a_callback_stops_it(case):
    with pytest.raises(pg.ConvergenceError, match="stopped after 3"):
        pg.negotiate(case, callback=lambda each: each.round < 3)


def test_a_checkpoint_is_reused_by_the_same_negotiation_only(case, tmp_path):
    def rounds_run(**options):
        rounds = []
        result = pg.negotiate(case, checkpoint=tmp_path, callback=rounds.append, **options)
        return len(rounds), result

    (first, result), (second, again) = rounds_run(), rounds_run()
    assert (first, second) == (len(result.history), 0)
    pd.testing.assert_frame_equal(again.trades, result.trades)
    for other in ({"adapt": False}, {"warm_start": result}, {"algorithm": Damped()}):
        assert rounds_run(**other)[0] > 0


def test_workers_change_nothing(case, negotiated):
    need("distributed", "dask")
    from distributed import Client, LocalCluster

    local = {
        "processes": False,
        "protocol": "tcp://",
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    in_days = case_with("collective", storage=None, **{"time.horizon": 1})
    with LocalCluster(n_workers=1, **local) as cluster, Client(cluster) as client:
        pd.testing.assert_frame_equal(negotiated(workers=client).history, negotiated().history)
        spread = pg.negotiate(in_days, workers=client)
        assert "nothing to do" in pg.negotiate(pg.generate(4), workers=client).notes[-1]
    pd.testing.assert_frame_equal(spread.history, pg.negotiate(in_days).history)


def split_of(case):
    horizon = Horizon(timeline_of(case))
    return Split(
        ProblemBuilder(NettedPeers(horizon.market)).build(horizon, Allocations.of(horizon))
    )


@pytest.mark.parametrize("sign_limits", [False, True])
@pytest.mark.parametrize("name", ["grids", "storage"])
def test_the_fast_step_equals_the_general_one(name, sign_limits, monkeypatch):
    fee = {"market.fee_per_mwh": 2}
    case = random_case(1, fees=True) if name == "grids" else case_with("storage", **fee)
    assert plain_agents(split_of(case)).sum() >= 3

    def first_proposals():
        rounds = []
        with pytest.raises(pg.ConvergenceError):
            pg.negotiate(case, max_rounds=5, sign_limits=sign_limits, callback=rounds.append)
        return [np.append(each.proposals, each.total_cost / 1e3) for each in rounds]

    fast = first_proposals()
    monkeypatch.setattr(parties, "plain_agents", lambda split: plain_agents(split) & False)
    np.testing.assert_allclose(first_proposals(), fast, atol=1e-3)


def test_only_a_batterys_owner_takes_the_general_step():
    assert plain_agents(split_of(case_with("storage"))).tolist() == [True, True, True, False]


def dearer(block):
    block.cost.set_value(2 * block.cost.expr)


def capped(block):
    block.cap = pyo.Constraint(expr=block.power <= 2)


def with_a_levy(block):
    block.excess = pyo.Var(bounds=(0, None))
    block.excess_covers = pyo.Constraint(expr=block.excess >= block.power - 3)
    block.cost.set_value(block.cost.expr + 100 * block.excess)


def averse_to_trade(block):
    block.cost.set_value(block.cost.expr + block.peer_trade**2)


@pytest.mark.parametrize(
    ("change", "stays_plain", "output"),
    [
        (dearer, True, 3.75),
        (capped, False, 2),
        (with_a_levy, False, 3),
        (averse_to_trade, False, 5),
    ],
)
def test_a_changed_block_is_what_is_negotiated(change, stays_plain, output, monkeypatch, request):
    """Unchanged, the plant's marginal cost of 10 + 2·p meets the town's 50 − 4·p at 20/3 MW."""
    case = no_grid({"plant": (0, 20, 10, 1), "town": (-20, 0, 50, 2)})
    add_prosumer, rounds = prosumer.add_prosumer, []

    def changed(block, agent, *others):
        add_prosumer(block, agent, *others)
        if agent == 0:
            change(block)

    monkeypatch.setattr(prosumer, "add_prosumer", changed)
    reuse.forget()
    request.addfinalizer(reuse.forget)
    assert plain_agents(split_of(case)).tolist() == [stays_plain, True]
    # The checks know only the case, by which the plant would do better at another output.
    with pytest.raises(pg.VerificationError, match="plant"):
        pg.negotiate(case, callback=rounds.append)
    assert rounds[-1].proposals[:, 0] == approx([output, -output], abs=1e-4)
