"""The trade rule `direct`: against linear programs, under `volume`, and without listing pairs."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from cases import assert_same, by_agent, market, net, no_grid, random_case
from pytest import approx
from scipy.optimize import linprog

import p2pgrid as pg
from p2pgrid.case import limits
from p2pgrid.case.case import market_of
from p2pgrid.clearing import driver
from p2pgrid.market.allocation import policies, weighting

FOUR = {"a": (3, 3), "b": (0, 9, 10), "c": (-4, -4), "d": (-1, -1)}
CHAIN = [(1, 2, 1e-3, 1e-3, None), (2, 3, 2e-3, 1e-3, None), (3, 4, 2e-3, 1e-3, None)]


def trades(result):
    return result.trades.set_index(["agent", "partner"]).p_mw


@pytest.mark.parametrize("fee", [0, 1])
@pytest.mark.parametrize("is_listed", [False, True])
def test_a_fully_connected_market_trades_pro_rata(fee, is_listed):
    partners = [(*pair, None) for pair in combinations(FOUR, 2)] if is_listed else None
    settings = {"market.fee_per_mwh": fee, "market.layout": "custom" if is_listed else "p2p"}
    case = no_grid(FOUR, settings, partners=partners)
    expected = [0, 3 * 4 / 5, 3 * 1 / 5, 2 * 4 / 5, 2 * 1 / 5, 0]
    results = [pg.clear(case, form=form) for form in ("compact", "per_agent", "literal")]
    for result in [*results, pg.clear(case, solver="highs")]:
        assert trades(result)[list(combinations(FOUR, 2))].tolist() == approx(expected, abs=1e-7)
    negotiated = trades(pg.negotiate(case))[list(combinations(FOUR, 2))]
    assert negotiated.tolist() == approx(expected, abs=1e-2)


def random_market(seed, layout, has_fees):
    rng = np.random.default_rng(seed)
    agents = {f"a{k}": (size, size) for k, size in enumerate(rng.uniform(-3, 2, 8))}
    agents["plant"], agents["idle"] = (-50, 50, 10), (0, 0)
    names, more = list(agents), {}
    if layout == "custom":
        pairs = {(int(rng.integers(k)), k) for k in range(1, len(names))}
        pairs |= {tuple(sorted(rng.choice(len(names), 2, replace=False))) for _ in names}
        fees = rng.integers(0, 3, len(pairs)) * has_fees
        more["partners"] = [
            (names[i], names[j], fee) for (i, j), fee in zip(sorted(pairs), fees, strict=True)
        ]
    if layout == "community":
        more["communities"] = {name: f"c{k % 3}" for k, name in enumerate(names[:7])}
    fee = {"market.fee_per_mwh": 2 * has_fees, "market.community_fee_per_mwh": 1 * has_fees}
    return no_grid(agents, {"market.layout": layout} | fee, **more)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("has_fees", [False, True])
@pytest.mark.parametrize("layout", ["p2p", "pool", "community", "custom"])
def test_direct_trades_have_the_least_fees_and_then_the_least_volume(layout, has_fees, seed):
    case = random_market(seed, layout, has_fees)
    result = pg.clear(case)
    table, names = result.trades, result.agents.agent.to_numpy()[:, None]
    net_sales = 1.0 * (names == table.agent.to_numpy()) - (names == table.partner.to_numpy())
    fee = table.set_index(["agent", "partner"]).fee_per_mwh
    both = fee.to_numpy() + fee[list(zip(table.partner, table.agent, strict=True))].to_numpy()
    balances = {"A_eq": net_sales, "b_eq": result.agents.p_mw}
    cheapest = linprog(both, **balances).fun
    least = linprog(np.ones(len(both)), [both], [cheapest + 1e-9], **balances).fun
    sales = table.p_mw.clip(lower=0)
    assert [both @ sales, sales.sum()] == approx([cheapest, least], abs=1e-6)
    assert_same(result, pg.clear(case, form="literal", solver="highs"), tables=["trades"])


def test_equally_short_routes_share_a_sale_in_every_period():
    ring = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "a")]
    case = pg.make_case(
        agents=[{"agent": name} for name in "abcd"],
        assets=[
            {"asset": "a", "agent": "a", "p_min_mw": 0, "p_max_mw": 9, "cost_per_mwh": 5},
            {"asset": "c", "agent": "c", "p_min_mw": "load", "p_max_mw": "load"},
        ],
        partners=pd.DataFrame(ring, columns=["agent", "partner"]),
        profiles={"load": [-4, 0, -1e-3]},
        settings={"market.layout": "custom"},
    )
    sold = pg.clear(case).trades.query("agent == 'a'").p_mw
    assert sold.tolist() == approx([2, 2, 0, 0, 5e-4, 5e-4], abs=1e-9)


@pytest.mark.parametrize("fee", [0, 1])
@pytest.mark.parametrize("layout", ["p2p", "pool"])
def test_an_empty_house_bears_nothing_under_volume(layout, fee):
    # No trade crosses the last line, on which a motor's reactive power causes a loss.
    agents = {
        "plant": ("g", 1, 0, 99, 20),
        "home": ("g", 3, -10, -10),
        "empty": ("g", 2, 0, 0),
        "motor": ("g", 4, 0, 1e-9, 0, 0, -2, -2),
    }
    fees = {"market.fee_per_mwh": fee, "market.community_fee_per_mwh": fee}
    case = market(agents, {"g": net(CHAIN)}, {"market.layout": layout} | fees)
    result = pg.clear(case, policy="volume")
    assert result.summary["volume_converged"]
    assert result.lines.loss_mw.min() > 1e-3
    for column in ("allocated_loss_mw", "borne_loss_mw", "traded_mw"):
        assert by_agent(result, column)["empty"] == approx(0, abs=1e-12)


def test_least_squares_makes_an_empty_house_resell_and_pay():
    agents = {"plant": ("g", 1, 0, 99, 20), "home": ("g", 4, -9, -9), "empty": ("g", 2, 0, 0)}
    case = market(agents, {"g": net(CHAIN)}, {"market.trade_rule": "least_squares"})
    result = pg.clear(case, policy="volume")
    assert by_agent(result, "traded_mw")["empty"] == approx(6, rel=0.1)
    assert by_agent(result, "allocated_loss_mw")["empty"] > 0.1 * result.losses_mw


def test_volume_settles_where_a_tiny_trade_would_take_on_a_whole_line():
    # With free power and a fee, `solar` only sells what others need to cover their losses.
    agents = {"idle": ("g", 1, 0, 1e-9), "solar": ("g", 4, 0, 9, 0, 0, -2, -2)}
    case = market(agents, {"g": net(CHAIN)}, {"market.fee_per_mwh": 5})
    result = pg.clear(case, policy="volume")
    assert result.summary["volume_converged"]
    assert result.allocation_matrix().sum().to_numpy() == approx(1)


def test_a_rule_or_form_without_effect_is_noted():
    model = pg.build(no_grid(FOUR), form="per_agent")
    model.agent["a"].trade["c"].setub(1)
    assert any("trade_rule 'direct' has no effect" in note for note in pg.clear(model).notes)
    case = pg.make_case(
        agents=[{"agent": "a"}, {"agent": "b"}],
        assets=[{"asset": k, "agent": k, "p_min_mw": -1, "p_max_mw": -1} for k in "ab"],
        settings={"collective.import_price_per_mwh": 90, "collective.export_price_per_mwh": 40},
    )
    assert not any("no effect" in note for note in pg.clear(case).notes)
    notes = pg.clear(case, form="literal", settings={"market.trade_rule": "least_distance"}).notes
    assert sum("no effect" in note for note in notes) == 2


@pytest.fixture
def without_pairs(monkeypatch):
    """Makes any market too large to keep its trades."""

    def shrink():
        for module in (limits, driver):
            monkeypatch.setattr(module, "MOST_TRADE_ROWS", 1)

    return shrink


def free_market(seed=0):
    return random_case(seed, fees=False, settings={"market.layout": "p2p"})


@pytest.mark.parametrize("policy", ["socialized", "individual", "capacity", "volume"])
def test_a_market_settles_alike_without_its_pairs(policy, without_pairs, tmp_path):
    listed = pg.clear(free_market(), policy=policy)
    without_pairs()
    result = pg.clear(free_market(), policy=policy)
    result.save(tmp_path)
    assert result.verify().ok
    assert "trades" not in vars(market_of(result.case).graph)
    assert not (tmp_path / "trades.csv").exists()
    assert_same(listed, result)
    assert_same(listed, pg.load_result(tmp_path))
    assert result.verify().ok


def test_a_policy_without_factors_gets_the_trades_listed(without_pairs, monkeypatch):
    agents = {"plant": ("g", 1, 0, 99, 20), "near": ("g", 2, -30, -30), "far": ("g", 4, -9, -9)}
    listed = pg.clear(market(agents, {"g": net(CHAIN)}), policy="volume")
    without_pairs()
    plain = replace(policies.VOLUME, factors=None)
    monkeypatch.setattr(weighting, "POLICIES", {**weighting.POLICIES, "volume": plain})
    assert_same(listed, pg.clear(market(agents, {"g": net(CHAIN)}), policy="volume"))


def test_each_island_and_period_settles_alike_without_pairs(without_pairs):
    grid = net([*CHAIN[:2], (4, 5, 1e-3, 1e-3, None)], root=[1, 4])
    limits_mw = [(0, 99), ("load", "load"), ("sun", "sun"), (0, 99), ("load", "load")]

    def cleared():
        case = pg.make_case(
            agents=[{"agent": f"a{bus}", "grid": "g", "bus": bus} for bus in range(1, 6)],
            assets=[
                {"asset": f"a{k}", "agent": f"a{k}", "p_min_mw": low, "p_max_mw": high}
                | {"cost_per_mwh": 10 * k}
                for k, (low, high) in enumerate(limits_mw, start=1)
            ],
            grids={"g": grid},
            profiles={"load": [-4, -2], "sun": [1, -3]},
        )
        return pg.clear(case, policy="individual", trades=True)

    listed = cleared()
    without_pairs()
    assert_same(listed, cleared())


@pytest.mark.parametrize(
    "column", ["traded_mw", "revenue", "fees", "electrical_distance_pu", "allocated_loss_mw"]
)
def test_agents_are_verified_without_pairs(column, without_pairs):
    without_pairs()
    result = pg.clear(free_market(), policy="individual")
    result.agents.loc[result.agents.traded_mw.idxmax(), column] += 1
    assert not result.verify(strict=False).ok


def test_too_many_trades_to_list_are_refused_only_on_request():
    case = no_grid({f"a{k}": (-1, -1) for k in range(5000)} | {"plant": (0, 9000, 10)})
    result = pg.clear(case)
    assert by_agent(result, "revenue")["plant"] == approx(50_000)
    for ask in (lambda: result.trades, lambda: pg.clear(case, trades=True)):
        with pytest.raises(pg.InputError, match=r"25,005,000 directed trades.*traded_mw"):
            ask()
