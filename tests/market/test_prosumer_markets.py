"""P2PApp's files against the published figures, and the synthetic markets."""

import gzip
import os
import pickle

import numpy as np
import pandas as pd
import pytest
from cases import assert_same, outside_data
from pytest import approx

import p2pgrid as pg

CSV = "Prosumer_Centric_Market.csv"


def opened(name, layout=None, fee=0):
    settings = {"market.fee_per_mwh": fee} | ({"market.layout": layout} if layout else {})
    return pg.load(outside_data(f"p2papp/{name}"), settings)


@pytest.mark.parametrize("mechanism", [pg.clear, pg.negotiate])
@pytest.mark.parametrize(
    ("name", "layout", "fee", "welfare", "produced", "traded"),
    [
        ("Pool_model.pyp2p", None, 0, 125.407, 1440.25, 2620.3),
        ("P2P_model.pyp2p", None, 0, 125.407, 1440.25, None),
        ("Connected_community_model.pyp2p", None, 0, 125.407, 1440.25, None),
        (CSV, "pool", 0, 125.407, 1440.25, 2620.3),
        (CSV, "p2p", 0, 125.407, 1440.25, 2029.7),
        (CSV, "p2p", 10, 102.205, 1151.67, 1020.5),
        ("P2P_model.pyp2p", None, 10, 102.205, 1151.67, 1020.5),
        ("Connected_community_model.pyp2p", None, 10, 104.638, 1191.96, None),
        (CSV, "community", 10, 106.039, None, None),
    ],
)
def test_published_figures(mechanism, name, layout, fee, welfare, produced, traded):
    result = mechanism(opened(name, layout, fee))
    assert -result.total_cost == approx(welfare, abs=5e-4)
    assert not produced or 1000 * result.assets.p_mw.clip(lower=0).sum() == approx(
        produced, abs=0.005
    )
    assert not traded or 500 * result.trades.p_mw.abs().sum() == approx(traded, abs=0.05)
    assert fee or result.agents.price_per_mwh.to_numpy() == approx(152.23, abs=0.005)
    if name.startswith("Connected") and fee:
        assert 1000 * result.agents.groupby("community").p_mw.sum().to_numpy()[1:] == approx(
            [-908.4, 589.9, 318.5], abs=0.05
        )
        assert result.agents.price_per_mwh[-3:].tolist() == approx([165.0, 145.0, 145.0], abs=0.05)


@pytest.mark.parametrize(
    ("name", "layout", "rho", "rounds"),
    [
        (CSV, "pool", 500, 124),
        (CSV, "p2p", 10_000, 65),
        ("Connected_community_model.pyp2p", None, 500, 182),
    ],
)
def test_rounds_match_an_independent_run_of_the_plain_algorithm(name, layout, rho, rounds):
    assert (
        len(pg.negotiate(opened(name, layout), rho=rho, stop="global", tolerance=1e-7).history)
        == rounds
    )


def test_a_p2papp_table_by_hand(tmp_path):
    path = tmp_path / "market.csv"
    path.write_text(
        "Agent,Type,Name,Energy,Community,Pmin,Pmax,a,b\n0,Producer,Same,Gas,1,0,100,0.001,0.01\n1,Consumer,Same,Flats,1,-100,0,0.002,0.07\n"
    )
    result = pg.clear(path)
    assert result.agents.p_mw.tolist() == approx([0.02, -0.02])
    assert result.agents.price_per_mwh.tolist() == approx([30, 30])


def test_a_pickle_cannot_run_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    for content in (
        gzip.compress(pickle.dumps(Trap())),
        gzip.compress(pickle.dumps([1])),
        b"\x1f\x8bjunk",
        b"",
    ):
        (tmp_path / "market.pyp2p").write_bytes(content)
        with pytest.raises(pg.InputError, match="not a P2PApp market"):
            pg.load(tmp_path / "market.pyp2p")
    assert not (tmp_path / "ran").exists()


def test_the_generator_is_seeded_and_keeps_to_its_ranges():
    options = {
        "agents": {"producer": 5, "house": (3, 6)},
        "ranges": {"producer.power_kw": (50, 60), "producer.high_price": (300, 300)},
    }
    assets = pg.generate(seed=4, **options).assets
    pd.testing.assert_frame_equal(assets, pg.generate(seed=4, **options).assets)
    assert not assets.equals(pg.generate(seed=5, **options).assets)
    plants = assets[assets.agent.str.startswith("producer")]
    assert len(plants) == 5 and plants.p_max_mw.between(0.05, 0.06).all()
    np.testing.assert_allclose(
        plants.cost_per_mwh + 2 * plants.cost_per_mw2h * plants.p_max_mw, 300
    )
    assert 3 <= assets.asset.str.endswith("solar").sum() <= 6
    with pytest.raises(pg.InputError, match=r"producer\.power_kw"):
        pg.generate(ranges={"producer.power": (1, 2)})


@pytest.mark.parametrize("count", [2, 3, 7, 50])
def test_generated_markets_clear(count):
    assert len(pg.clear(pg.generate(count, seed=count)).agents) == count


def test_thinning_is_nested_and_keeps_fees():
    case = pg.generate(20, communities=4, settings={"market.fee_per_mwh": 2})
    half, fifth = (
        {*map(tuple, pg.thin(case, share, seed=3).links.to_numpy())} for share in (0.5, 0.8)
    )
    assert (len(half), len(fifth)) == (190, 76) and fifth < half
    grouped = case.with_settings({"market.layout": "community"})
    assert_same(pg.clear(grouped), pg.clear(pg.thin(grouped, 0)))


def test_the_generate_command(run, tmp_path):
    options = (
        "--count producer=4 --count shop=2,3 --range shop.solar_kw=1,2 --sparsity 0.1 --seed 7 "
        "--cases 2"
    )
    assert run("generate", tmp_path, *options.split())[0] == 0
    made = pg.generate({"producer": 4, "shop": (2, 3)}, seed=8, ranges={"shop.solar_kw": (1, 2)})
    assert_same(pg.clear(pg.thin(made, 0.1, seed=8)), pg.clear(tmp_path / "synthetic-8"))


@pytest.mark.parametrize("layout", ["p2p", "pool", "community"])
def test_thinning_keeps_each_fee(layout):
    fees = {"market.layout": layout, "market.fee_per_mwh": 2, "market.community_fee_per_mwh": 1}
    case = pg.generate(9, communities=2, settings=fees)
    case = pg.edit_case(case, partners=case.links[:1].assign(fee_per_mwh=7))
    assert pg.thin(case, 0).links.equals(case.links)


def test_a_thinned_market_still_follows_the_markets_fee():
    thinned = pg.thin(pg.generate(9), 0.3).with_settings({"market.fee_per_mwh": 5})
    assert set(thinned.links.fee_per_mwh) == {5}
