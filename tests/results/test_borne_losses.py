"""Managers' losses reach their members. Under `socialized`, each directed trade has one share."""

import pandas as pd
import pytest
from cases import by_agent, market, net

import p2pgrid as pg

GRIDS = {"lv": net([(0, 1, 0.01, 0.01, None)])}
PEOPLE = {"plant": ("lv", 0, 0, 10, 50), "ann": ("lv", 1, -1, -1), "bob": ("lv", 1, -2, -2)}
NOBODY, SHOP = ("lv", 0), ("lv", 0, -1, -1)


def case(layout, more=None, communities=None, pairs=(), settings=None):
    partners = [(*pair, None) for pair in pairs] or None
    settings = {"market.layout": layout} | (settings or {})
    return market(PEOPLE | (more or {}), GRIDS, settings, partners, communities)


def over_time(case):
    assets = case.assets.astype({"p_min_mw": object, "p_max_mw": object})
    assets.loc[assets.agent == "bob", ["p_min_mw", "p_max_mw"]] = "-use"
    return pg.edit_case(case, assets=assets, profiles={"use": [2, 4], "hours": [0.5, 2]})


NORTH = {"ann": "north", "bob": "north"}
# Each case, with the shares that its agents bear.
BY_HAND = {
    "peers": (case("p2p"), {"plant": 2, "ann": 2, "bob": 2}),
    "pool": (case("pool"), {"plant": 2, "ann": 2, "bob": 2, "pool": 0}),
    "community": (
        case("community", communities=NORTH),
        {"plant": 1, "ann": 1 + 3 / 2, "bob": 1 + 3 / 2, "north": 0},
    ),
    "listed manager": (
        case("community", {"north": NOBODY}, NORTH),
        {"plant": 1, "ann": 1 + 3 / 2, "bob": 1 + 3 / 2, "north": 0},
    ),
    "manager with assets": (
        case("community", {"north": SHOP}, NORTH),
        {"plant": 1, "ann": 1, "bob": 1, "north": 3},
    ),
    "nested": (
        case(
            "community", {"north": NOBODY, "shop": SHOP}, NORTH | {"north": "town", "shop": "town"}
        ),
        {"plant": 1, "ann": 3.5, "bob": 3.5, "north": 0, "shop": 1 + 3 / 3, "town": 0},
    ),
    "custom, with unequal members": (
        case(
            "custom",
            communities=NORTH,
            pairs=[("north", "ann"), ("north", "bob"), ("north", "plant"), ("ann", "plant")],
        ),
        {"plant": 2, "ann": 2 + 3 * 2 / 3, "bob": 1 + 3 / 3, "north": 0},
    ),
    "hub without members": (
        case("custom", {"hub": NOBODY}, pairs=[("hub", "plant"), ("hub", "ann"), ("ann", "bob")]),
        {"plant": 1 + 2 / 3, "ann": 2 + 2 * 2 / 3, "bob": 1, "hub": 0},
    ),
    "collective": (
        case("p2p", settings={"collective.import_price_per_mwh": 100}),
        {"plant": 1, "ann": 1, "bob": 1, "collective": 0},
    ),
}


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("name", BY_HAND)
def test_shares_by_hand(name, timed):
    given, shares = BY_HAND[name]
    result = pg.clear(over_time(given) if timed else given)
    assert result.losses_mw > 0.01
    expected = [
        loss * share / sum(shares.values())
        for loss in result.lines.loss_mw
        for share in shares.values()
    ]
    assert result.agents.agent[: len(shares)].tolist() == list(shares)
    assert result.agents.borne_loss_mw.tolist() == pytest.approx(expected)


def test_members_without_losses_share_equally():
    given = case("community", communities=NORTH)
    shares = pg.allocation_matrix(given, by="agent") * 0
    shares.loc["north"] = 1.0
    result = pg.clear(given, policy=shares)
    half = result.losses_mw / 2
    expected = {"plant": 0, "ann": half, "bob": half, "north": 0}
    assert by_agent(result, "borne_loss_mw") == pytest.approx(expected)


def test_verify_sees_losses_moved_between_members():
    result = pg.clear(case("pool"))
    result.agents.loc[[1, 2], "borne_loss_mw"] += [1e-4, -1e-4]
    with pytest.raises(pg.VerificationError, match="'ann' has its borne_loss_mw off"):
        result.verify()


def test_kinds_follow_what_assets_can_do_at_any_time():
    given = over_time(case("pool", {"roof": ("lv", 1, -1, -1), "store": ("lv", 1)}))
    solar = {"asset": "solar", "agent": "roof", "p_min_mw": 0, "p_max_mw": "sun"}
    given = pg.edit_case(
        given,
        assets=pd.concat([given.assets, pd.DataFrame([solar])]),
        storage=[{"asset": "cell", "agent": "store", "energy_mwh": 1, "power_mw": 1}],
        profiles={"use": [2, 4], "sun": [0, 0.5]},
    )
    kinds = ["generator", "consumer", "consumer", "prosumer", "prosumer", "manager"]
    assert pg.clear(given).agents.kind.tolist() == 2 * kinds


@pytest.mark.parametrize("fee", [0, 3])
def test_a_comparison_passes_down_the_cost_of_losses_and_no_fees(fee):
    given = over_time(case("pool", settings={"market.community_fee_per_mwh": fee}))
    comparison = pg.compare(given, policies=["socialized"], shares=[])
    result, totals = comparison.results["socialized"], comparison.totals.set_index("agent")
    # The pool supplies half of the losses at its own price, and each member a sixth.
    price = result.agents.pivot(index="period", columns="agent", values="price_per_mwh")
    lost_mwh = result.lines.loss_mw.to_numpy() * [0.5, 2]
    of_pool = lost_mwh @ price["pool"] / 2
    moved = totals.borne_payment_change - totals.payment_change
    assert moved.tolist() == pytest.approx([-of_pool / 3] * 3 + [of_pool])
    assert (totals.borne_revenue - totals.revenue).tolist() == pytest.approx(moved.tolist())
    of_ann = of_pool / 3 + lost_mwh @ price["ann"] / 6
    assert totals.borne_loss_cost_per_h["ann"] == pytest.approx(of_ann / 2.5)

    # Per MWh of net trade, Ann's cost is the highest of the three and the plant's the lowest.
    bought_mwh = 2.5 + lost_mwh.sum() / 6
    sold_mwh = 0.5 * 3 + 2 * 5 + lost_mwh.sum() * 5 / 6
    of_plant = of_pool / 3 + lost_mwh @ price["plant"] / 6
    spread = comparison.fairness.spread_per_mwh[0]
    assert spread == pytest.approx(of_ann / bought_mwh - of_plant / sold_mwh)
    assert comparison.overview.largest_borne_loss_mw[0] == pytest.approx(result.losses_mw / 3)


def test_a_comparison_over_time_saves_its_totals(tmp_path):
    comparison = pg.compare(over_time(case("pool")), shares=[])
    comparison.save(tmp_path / "out")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / "totals.csv"), comparison.totals)


@pytest.mark.parametrize(
    ("limit", "policy", "is_noted"),
    [(1000, "capacity", True), (4, "capacity", False), (1000, "individual", False)],
)
def test_a_note_names_the_idle_capacity_that_decides_the_shares(limit, policy, is_noted):
    result = pg.clear(case("p2p", {"plant": ("lv", 0, 0, limit, 50)}), policy=policy)
    assert any("that of 'plant' is over 5 times" in note for note in result.notes) == is_noted
