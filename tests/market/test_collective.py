"""Energy collectives: each goal by hand, the negotiation, and a collective on a feeder."""

import numpy as np
import pandas as pd
import pytest
from cases import net, outside_data, timed
from pandas.testing import assert_frame_equal
from pytest import approx

import p2pgrid as pg
from p2pgrid.case.case import contents_of
from p2pgrid.choices import GOALS
from p2pgrid.examples.homes import home_collective


def fixed(power):
    return {"p_min_mw": power, "p_max_mw": power}


def collective(assets, profiles=None, *, fee=0, more=None, storage=None, **own):
    communities, partners = own.pop("communities", None), own.pop("partners", None)
    prices = {"import_price_per_mwh": 100, "export_price_per_mwh": 40}
    settings = {"collective": prices | own, "market.community_fee_per_mwh": fee} | (more or {})
    return timed(assets, profiles, settings, storage, communities, partners=partners)


HOMES = {"roof": fixed(3), "flat": fixed(-1), "shop": fixed(-4)}


def members(result, column):
    return result.agents[result.agents.agent.isin(HOMES)][column].tolist()


def test_individual_trading_nets_nothing():
    result = pg.clear(collective(HOMES, goal="individual"))
    assert result.total_cost == approx(5 * 100 - 3 * 40)
    assert members(result, "price_per_mwh") == approx([40, 100, 100])
    assert result.summary["qos"] is None
    assert result.summary["qoe"] == approx(1 - np.std([40, 100, 100]) / 60)


def test_the_market_goal_with_a_fee(solver):
    result = pg.clear(collective(HOMES, fee=1), solver=solver)
    assert result.total_cost == approx(2 * 100 + 6 * 1)
    assert members(result, "price_per_mwh") == approx([98, 100, 100])
    assert result.periods.community_price_per_mwh[0] == approx(99)
    assert result.bills.bill.tolist() == approx([-294, 100, 400])
    assert result.bills.saving.tolist() == approx([174, 0, 0], abs=1e-7)
    assert members(result, "community_mw") == approx([3, -1, -2])
    assert result.summary["qos"] == approx(36 / (3 * 14))
    assert result.summary["mim"] == approx(0, abs=1e-9)


def test_a_members_own_preference():
    partners = [{"agent": "shop", "partner": "import", "fee_per_mwh": 5}]
    result = pg.clear(collective(HOMES, fee=1, partners=partners))
    # The others import for the shop, as two fees cost less than its reluctance.
    assert members(result, "import_mw")[2] == approx(0, abs=1e-9)
    assert members(result, "price_per_mwh")[2] == approx(102)


def test_min_max_import_evens_the_shares():
    result = pg.clear(collective(HOMES, goal="min_max_import", max_import_penalty_per_mwh=30))
    assert members(result, "import_mw") == approx([2 / 3] * 3)
    assert result.total_cost == approx(200 + 30 * 2 / 3)
    assert members(result, "price_per_mwh") == approx([110] * 3)
    assert result.summary["mim"] == approx(1)


HEATER = {"heater": {"p_min_mw": -4, "p_max_mw": 0, "daily_energy_mwh": -48}, "base": fixed(-1)}
TWO = {"more": {"time.hours": 12}, "import_price_per_mwh": "buy"}


@pytest.mark.parametrize(("penalty", "imports"), [(110, [5, 1]), (130, [3, 3])])
def test_peak_shaving_pays_where_the_penalty_beats_the_spread(penalty, imports, solver):
    case = collective(
        HEATER, {"buy": [50, 60]}, goal="peak_shaving", peak_penalty_per_mw=penalty, **TWO
    )
    result = pg.clear(case, solver=solver)
    assert result.periods.import_mw.tolist() == approx(imports)
    assert result.total_cost == approx(12 * np.dot(imports, [50, 60]) + penalty * imports[0])
    assert result.bills.goal_charges.sum() == approx(penalty * imports[0])


@pytest.mark.parametrize("norm", ["l1", "l2", "linf"])
def test_autonomy(norm, solver):
    case = collective(
        HEATER, {"buy": [50, 60]}, goal="autonomy", norm=norm, import_penalty=200, **TWO
    )
    first = np.linspace(1, 5, 400_001)
    size = {
        "l1": 72,
        "l2": np.sqrt(12 * (first**2 + (6 - first) ** 2)),
        "linf": np.maximum(first, 6 - first),
    }
    costs = 12 * (50 * first + 60 * (6 - first)) + 200 * size[norm]
    result = pg.clear(case, solver=solver)
    assert result.total_cost == approx(costs.min())
    assert result.periods.import_mw[0] == approx(first[costs.argmin()], abs=1e-4)


@pytest.mark.parametrize("norm", ["l1", "l2", "linf"])
def test_autonomy_runs_the_dear_generator(norm):
    assets = {"diesel": {"p_min_mw": 0, "p_max_mw": 5, "cost_per_mwh": 150}, "flat": fixed(-1)}
    result = pg.clear(collective(assets, goal="autonomy", norm=norm))
    assert result.total_cost == approx(150, rel=1e-4)
    assert result.bills.saving.sum() == approx(-50, rel=1e-3)


@pytest.mark.parametrize(("fee", "cost"), [(10, 200 + 10 * 2), (70, 400 - 80)])
def test_geographic_fees_between_neighbourhoods(fee, cost):
    places = {"roof": "hill", "flat": "hill", "shop": "town"}
    case = collective(HOMES, goal="geographic", geographic_fee_per_mwh=fee, communities=places)
    assert pg.clear(case).total_cost == approx(cost)


def test_collectives_nest_trade_and_have_goals_of_their_own():
    assets = HOMES | {"street": None, "farm": fixed(1), "mill": fixed(-2)}
    places = {
        "roof": "street",
        "flat": "street",
        "street": "town",
        "shop": "town",
        "farm": "valley",
    }
    case = collective(
        assets,
        fee=1,
        more={"market.fee_per_mwh": 3},
        communities=places,
        goals={"collective": "individual"},
    )
    result = pg.clear(case)
    trades = result.trades.set_index(["agent", "partner"]).p_mw
    assert [trades["street", "town"], trades["valley", "town"]] == approx([2, 1])
    # The mill trades alone. Fees: roof 3, flat 1, street 2, farm 1, shop 3, and 6 between towns.
    assert result.total_cost == approx(100 * (1 + 2) + 10 + 6)


def test_exports_that_pay_more_than_imports_cost_are_refused():
    with pytest.raises(pg.InputError, match="in period 1, exports earn more"):
        collective(HOMES, {"buy": [50, 30]}, import_price_per_mwh="buy")
    assert pg.clear(collective(HOMES, export_price_per_mwh=100)).summary["export_mwh"] == approx(
        0, abs=1e-7
    )


def on_feeder(rating, **settings):
    return pg.make_case(
        grids={"lv": net([(0, 1, 0.01, 0.01, rating), (1, 2, 0.02, 0.01, None)])},
        agents={"agent": ["near", "far"], "grid": "lv", "bus": [1, 2]},
        assets=[
            {"asset": "load", "agent": "near", **fixed(-3)},
            {
                "asset": "engine",
                "agent": "far",
                "p_min_mw": 0,
                "p_max_mw": 4,
                "cost_per_mwh": "fuel",
            },
        ],
        profiles={"fuel": [150, 80]},
        settings={"collective.import_price_per_mwh": 100} | settings,
    )


@pytest.mark.parametrize("policy", ["socialized", "individual", "volume"])
def test_on_a_feeder_it_is_the_market_with_an_outside_supplier(policy):
    case = on_feeder(2, **{"grids.lv.policy": policy})
    outside = [
        {"asset": "buy", "agent": "outside", "p_min_mw": 0, "p_max_mw": 99, "cost_per_mwh": 100},
        {"asset": "sell", "agent": "outside", "p_min_mw": -99, "p_max_mw": 0},
    ]
    plain = pg.make_case(
        grids={"lv": contents_of(case).origin.sources["lv"]},
        agents=pd.concat(
            [case.agents, pd.DataFrame([{"agent": "outside", "grid": "lv", "bus": 0}])]
        ),
        assets=pd.concat([case.assets, pd.DataFrame(outside)]),
        profiles=case.profiles,
        settings={"grids.lv.import_agents": False},
    )
    result, expected = pg.clear(case), pg.clear(plain)
    assert result.total_cost == approx(expected.total_cost)
    assert result.lines.loading_percent[0] == approx(100)
    np.testing.assert_allclose(result.buses.price_per_mwh, expected.buses.price_per_mwh)
    shares = result.agents.pivot(index="period", columns="agent", values="allocated_loss_mw")
    assert (shares.near + shares.far).tolist() == approx(result.periods.losses_mw.tolist())
    if policy == "individual":
        assert shares.near[0] == approx(result.lines.loss_mw[0] / 2)
    assert pg.negotiate(case).total_cost == approx(result.total_cost, rel=1e-3)


def random_collective(seed, goal, fee=1):
    rng, count = np.random.default_rng(seed), 8
    profiles = {"sell": rng.uniform(-20, 80, count), "sun": rng.uniform(0, 1, count)}
    profiles["buy"] = profiles["sell"] + 100
    assets = {
        "roof": {"p_min_mw": 0, "p_max_mw": "0.008*sun"},
        "engine": {"p_min_mw": 0, "p_max_mw": 0.002, "cost_per_mwh": 70, "cost_per_mw2h": 2e4},
        **{
            f"home{k}": {
                "p_min_mw": -0.006,
                "p_max_mw": -0.001,
                "cost_per_mwh": rng.uniform(50, 90),
                "cost_per_mw2h": 4e3,
                "daily_energy_mwh": -0.06,
            }
            for k in range(3)
        },
    }
    battery = {"energy_mwh": 0.005, "power_mw": 0.002, "charge_efficiency": 0.9}
    places = dict(zip(assets, ["a", "b", "a", "b", "c"], strict=True))
    prices = {"import_price_per_mwh": "buy", "export_price_per_mwh": "sell"}
    norm = ("l2", "linf", "l1")[seed % 3]
    return collective(
        assets,
        profiles,
        fee=fee,
        more={"time.hours": 3},
        storage={"roof": battery},
        communities=places,
        goal=goal,
        norm=norm,
        **prices,
    )


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("seed", range(2))
def test_a_negotiation_reaches_the_central_cost(goal, seed):
    case = random_collective(seed, goal)
    assert pg.negotiate(case).total_cost == approx(pg.clear(case).total_cost, rel=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_without_fees_no_member_is_worse_off_than_alone(seed):
    result = pg.clear(random_collective(seed, "market", fee=0))
    assert result.bills.saving.min() > -1e-9
    assert result.bills.saving.sum() > 0.1
    assert result.bills.bill.sum() == approx(result.summary["outside_cost"])
    assert result.bills.total_cost.sum() == approx(result.total_cost)


def test_its_model_and_its_saved_result(run, tmp_path):
    case = random_collective(1, "peak_shaving")
    result = pg.clear(case)
    assert pg.clear(pg.build(case)).total_cost == approx(result.total_cost)
    pg.save_case(case, tmp_path / "case")
    code, printed = run("clear", tmp_path / "case", "--out", tmp_path / "out", "--excel")
    assert (code, "saving" in printed) == (0, True)
    again = pg.load_result(tmp_path / "out")
    assert_frame_equal(again.bills, result.bills)
    again.agents.loc[0, "import_mw"] += 0.001
    with pytest.raises(pg.VerificationError, match="'roof' in period 0"):
        again.verify()


def test_the_goals_do_their_work_on_the_bundled_homes():
    case = pg.load("collective-15", {"time.periods": 48})
    found = {goal: pg.clear(case, settings={"collective.goal": goal}).summary for goal in GOALS}
    assert found["min_max_import"]["mim"] == approx(1)
    assert found["market"]["mim"] < 0.1
    assert found["peak_shaving"]["peak_import_mw"] < 0.99 * found["market"]["peak_import_mw"]
    assert found["autonomy"]["import_mwh"] < found["market"]["import_mwh"]
    assert (
        found["market"]["total_cost"]
        < found["geographic"]["total_cost"]
        < found["individual"]["total_cost"]
    )


def test_a_metered_home_under_a_real_month_of_prices():
    price = pg.read_aemo(sorted(outside_data("aemo").glob("*.csv")))
    home = pg.read_ausgrid(sorted(outside_data("ausgrid").glob("*.csv")))
    home = home[home.index.month == price.index[0].month][: len(price)].set_axis(price.index)
    case = home_collective(home, price)
    cell = {"asset": "cell", "agent": case.agents.agent[0], "energy_kwh": 5, "power_kw": 3}
    result = pg.clear(pg.edit_case(case, storage=[cell | {"charge_efficiency": 0.9}]))
    assert result.periods.export_price_per_mwh.min() < 0
    assert result.storage.charge_mw.max() == approx(0.003)
    assert result.total_cost < pg.clear(case).total_cost
