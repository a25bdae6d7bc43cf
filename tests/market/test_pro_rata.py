"""Beside a supplier, direct trades are settled without their pairs, and give the same books."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from stress_homes import feeder

import p2pgrid as pg
from p2pgrid.case import limits
from p2pgrid.case.layouts import TradeGraph

HOMES = 7


def street(seed, *, has_ring=False, **settings):
    """Synthetic homes over six hours. The last house is empty."""
    random = np.random.default_rng(seed)
    net = feeder(random, [4] * HOMES, tight=False)
    if has_ring:
        net.line.loc[len(net.line)] = net.line.iloc[0]
        net.line.loc[len(net.line) - 1, ["from_bus", "to_bus"]] = 3, HOMES + 1
    names = [f"h{k}" for k in range(HOMES)]
    meters = pd.DataFrame(random.uniform(-3, 3, (6, HOMES)), columns=names)
    return pg.make_case(
        agents={"agent": names, "grid": "lv", "bus": range(2, HOMES + 2)},
        assets=[{"asset": n, "agent": n, "p_min_kw": n, "p_max_kw": n} for n in names[:-1]],
        profiles=meters,
        grids={"lv": net},
        settings={
            "grids.lv.model": "linear_ac",
            "grids.lv.import_agents": False,
            "supplier.import_price_per_mwh": 300,
            "supplier.export_price_per_mwh": 80,
        }
        | settings,
    )


@pytest.fixture
def without_pairs(monkeypatch):
    def clear(case, **options):
        with monkeypatch.context() as patch:
            patch.setattr(limits, "MOST_PAIRS_WITH_SUPPLIER", 0)
            result = pg.clear(case, **options)
            assert result.verify()
        return result

    return clear


@pytest.mark.parametrize("policy", ["socialized", "individual", "capacity", "volume"])
@pytest.mark.parametrize(("fee", "has_ring"), [(0, False), (0, True), (15, False)])
def test_the_books_are_those_of_listed_trades(policy, fee, has_ring, without_pairs):
    settings = {"grids.lv.policy": policy, "market.fee_per_mwh": fee}
    listed = pg.clear(street(fee, has_ring=has_ring, **settings))
    unlisted = without_pairs(street(fee, has_ring=has_ring, **settings), trades=False)
    assert unlisted.summary["unlisted_trades"] and "unlisted_trades" not in listed.summary
    for table in ("agents", "buses", "operators", "bills"):
        assert_frame_equal(getattr(unlisted, table), getattr(listed, table), rtol=1e-6, atol=1e-9)
    asked_for = without_pairs(street(fee, has_ring=has_ring, **settings), trades=True)
    assert_frame_equal(asked_for.trades, listed.trades, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("policy", ["socialized", "individual", "capacity", "volume"])
def test_no_pair_is_ever_listed(policy, without_pairs, monkeypatch):
    case = street(0, **{"grids.lv.policy": policy})
    case = pg.edit_case(case, agents=case.agents[:-1])
    real = TradeGraph.trades.func
    # The homes' retail bills are cleared with a manager, who has one trade with each of them.
    unless_among_peers = property(lambda graph: 1 / 0 if graph.cliques else real(graph))
    monkeypatch.setattr(TradeGraph, "trades", unless_among_peers)
    assert without_pairs(case, trades=False).bills.bill.notna().all()


@pytest.mark.parametrize(
    ("column", "change"),
    [("revenue", 1e-3), ("fees", 1e-3), ("traded_mw", 1e-5), ("loss_price_per_mwh", 1.0)],
)
def test_a_wrong_figure_is_found_without_the_trades(column, change, without_pairs):
    result = without_pairs(street(0, **{"market.fee_per_mwh": 15}), trades=False)
    result.agents.loc[0, column] += change
    report = result.verify(strict=False)
    assert column in str(next(check for check in report.checks if check.name == "reciprocity"))


@pytest.mark.parametrize("seed", range(3))
def test_nobody_has_a_distance_in_an_hour_when_all_import(seed):
    """Their trades with each other are then rounding noise."""
    case = street(seed, **{"charges.rule": "distance", "charges.rate_per_mwh": 5})
    case = pg.edit_case(case, profiles=-case.profiles.abs())
    assert pg.clear(case).agents.electrical_distance_pu.isna().all()
