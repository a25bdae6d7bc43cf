"""P2PApp's files against the published figures."""

import gzip
import os
import pickle

import pytest
from cases import outside_data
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
    # Without a fee many volumes are optimal, and the figure is that of the least squares.
    result = mechanism(opened(name, layout, fee), settings={"market.trade_rule": "least_squares"})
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
