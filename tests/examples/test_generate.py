"""Synthetic markets, and thinning their partnerships."""

import numpy as np
import pandas as pd
import pytest
from cases import assert_same

import p2pgrid as pg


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
