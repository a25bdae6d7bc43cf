"""Network charges: what trades pay, and who receives it."""

import json

import numpy as np
import pandas as pd
import pytest
from cases import REFERENCE, assert_same, by_agent, market, net, no_grid, random_case, timed

import p2pgrid as pg
from p2pgrid.case.case import market_of
from p2pgrid.market.charge_hubs import hub_network

RULES = ("flat", "distance", "zonal")


def charge(rule, rate):
    return {"charges.rule": rule, "charges.rate_per_mwh": rate}


def triangle_and_feeder(settings):
    """A plant on a triangle of equal lines sells 3 MW to a house two lines down a feeder."""
    tso = net([(0, 1, 0, 0.01, None), (1, 2, 0, 0.01, None), (0, 2, 0, 0.01, None)])
    tso["bus"]["zone"] = ["west", "north", "east"]
    grids = {"tso": tso, "dso": net([(0, 1, 0, 0.01, None), (1, 2, 0, 0.01, None)])}
    agents = {"plant": ("tso", 0, 0, 10, 20), "house": ("dso", 2, -3, -3)}
    return market(agents, grids, {"grids.dso.connect": {"grid": "tso", "bus": 2}} | settings)


@pytest.mark.parametrize(
    ("rule", "of_tso", "of_dso"), [("flat", 0.5, 0.5), ("distance", 4 / 3, 2), ("zonal", 2, 1)]
)
def test_each_rule_by_hand(rule, of_tso, of_dso):
    result = pg.clear(triangle_and_feeder(charge(rule, 6)))
    measure = of_tso + of_dso
    assert result.operators.charges.tolist() == pytest.approx([18 * of_tso, 18 * of_dso])
    assert result.agents.charges.tolist() == pytest.approx([9 * measure] * 2)
    assert by_agent(result, "price_per_mwh")["house"] == pytest.approx(20 + 6 * measure)
    assert result.total_cost == pytest.approx(60)


@pytest.mark.parametrize("method", [pg.clear, pg.negotiate])
def test_the_reference_under_a_distance_charge(method):
    folder = REFERENCE / "p2p_individual"
    expected = json.loads((folder / "expected_distance_charge/summary.json").read_text())
    agents = pd.read_csv(folder / "expected_distance_charge/agents.csv")
    result = method(folder, settings=charge("distance", 2))
    assert result.total_cost == pytest.approx(expected["total_cost"], abs=0.02)
    assert result.operators.charges.sum() == pytest.approx(expected["charges"], abs=0.02)
    for column, allowed in (("p_mw", 0.002), ("allocated_loss_mw", 0.002), ("price_per_mwh", 0.01)):
        assert result.agents[column].to_numpy() == pytest.approx(agents[column], abs=allowed)


@pytest.mark.parametrize("seed", range(12))
def test_charges_paid_are_charges_received_in_every_form(seed):
    case = random_case(seed, settings=charge(RULES[seed % 3], 1 + seed / 4))
    result = pg.clear(case)
    assert result.operators.charges.sum() == pytest.approx(result.agents.charges.sum())
    assert result.agents.charges.sum() > 1
    assert result.total_cost == pytest.approx((result.agents.cost + result.agents.fees).sum())
    assert_same(result, pg.clear(case, form="per_agent"), tolerance=1e-5, tables=["agents"])


def test_on_a_radial_grid_the_edges_are_its_lines():
    agents = {f"home{k}": ("lv", k, -1, 1) for k in range(6)}
    lines = [(start, end, 0, 0.01, None) for start, end in ((0, 1), (1, 2), (1, 3), (3, 4), (3, 5))]
    network = hub_network(market_of(market(agents, {"lv": net(lines)}, charge("distance", 1))))
    assert sorted(network.ends.T.tolist()) == [list(line[:2]) for line in lines]


@pytest.mark.parametrize("method", [pg.clear, pg.negotiate])
def test_a_rate_may_follow_a_profile(method):
    assets = {
        "plant": {"p_min_mw": 0, "p_max_mw": 5, "cost_per_mwh": 20},
        "mill": {"p_min_mw": -2, "p_max_mw": 0, "cost_per_mwh": 50},
    }
    result = method(timed(assets, {"rate": [0, 10, 40]}, {"charges.rate_per_mwh": "rate"}))
    mill = result.agents.query("agent == 'mill'")
    assert mill.p_mw.tolist() == pytest.approx([-2, -2, 0], abs=1e-3)
    assert mill.charges.tolist() == pytest.approx([0, 10, 0], abs=1e-2)


@pytest.mark.parametrize("more", [{}, {"charges.rate_per_mwh": 20}, {"collective.goal": "market"}])
def test_a_charge_on_imports_is_in_the_bill_and_in_the_retail_bill(more):
    agents = {"roof": ("lv", 1, 0, 0.003), "house": ("lv", 1, -0.005, -0.005)}
    settings = {"supplier.import_price_per_mwh": 300, "charges.import_per_mwh": 70} | more
    result = pg.clear(market(agents, {"lv": net([(0, 1, 0, 0.1, None)])}, settings))
    house, on_trades = result.bills.iloc[1], 0.003 * more.get("charges.rate_per_mwh", 0)
    assert (house.bill, house.retail_bill) == pytest.approx((0.005 * 370,) * 2)
    assert house.charges == pytest.approx(0.002 * 70 + on_trades / 2)
    assert result.operators.charges.sum() == pytest.approx(0.002 * 70 + on_trades)
    assert result.total_cost == pytest.approx(0.6)


def test_your_own_rule_is_a_function(tmp_path):
    def by_name(case):
        """A detour by way of the shop is cheaper, so no network of hubs can stand for this."""
        return np.where((case.links.agent == "shop") | (case.links.partner == "shop"), 1, 5)

    case = no_grid({"plant": (0, 5, 20), "shop": (-1, -1), "mill": (-2, -2)})
    result = pg.clear(case, settings=charge(by_name, 3))
    assert result.agents.price_per_mwh.tolist() == pytest.approx([20, 23, 26])
    result.save(tmp_path)
    assert pg.load_result(tmp_path).verify().ok
    with pytest.raises(pg.InputError, match="for each of the 6 rows"):
        case.with_settings(charge(lambda case: [1], 3))
    with pytest.raises(pg.InputError, match="cannot hold your own charge"):
        pg.save_case(result.case, tmp_path / "case")


@pytest.mark.parametrize(
    ("table", "column"),
    [("agents", "charges"), ("operators", "charges"), ("trades", "charge_per_mwh")],
)
def test_a_wrong_charge_fails_the_check(table, column):
    result = pg.clear(triangle_and_feeder(charge("distance", 6)))
    getattr(result, table).loc[0, column] += 1
    assert not result.verify(strict=False).ok


def test_a_charge_that_cannot_work_says_so():
    pair = {"plant": (0, 5, 20), "mill": (-2, -2)}
    assert "no [supplier]" in " ".join(no_grid(pair, {"charges.import_per_mwh": 5}).notes)
    assert "is zero" in " ".join(triangle_and_feeder({"charges.rule": "zonal"}).notes)
    for settings, words in ((charge("distance", 1), "has none"), (charge("flat", -1), "negative")):
        with pytest.raises(pg.InputError, match=words):
            no_grid(pair, settings)


@pytest.mark.parametrize("mechanism", [pg.clear, pg.negotiate])
def test_nobody_imports_for_a_neighbour_whom_the_charge_cannot_tell_apart(mechanism):
    homes = {"flat": (1, -1), "house": (1, -4), "roof": (2, 2), "shed": (2, -1)}
    case = pg.make_case(
        agents=[{"agent": name, "grid": "g", "bus": bus} for name, (bus, _) in homes.items()],
        assets=[
            {"asset": name, "agent": name, "p_min_kw": kw, "p_max_kw": kw}
            for name, (_, kw) in homes.items()
        ],
        grids={"g": net([(0, 1, 0, 0.01, None), (1, 2, 0, 0.01, None)])},
        profiles={"rate": [10, 0]},
        settings=charge("distance", "rate") | {"supplier.import_price_per_mwh": 300},
    )
    imports = 1000 * mechanism(case).agents.import_mw.to_numpy().reshape(2, 4)
    # Under the charge the shed is served first, and the other bus shares the kW that is left.
    assert imports[0] == pytest.approx([0.8, 3.2, 0, 0], abs=1e-3)
    assert imports[1] == pytest.approx([4 / 6, 16 / 6, 0, 4 / 6], abs=1e-3)
