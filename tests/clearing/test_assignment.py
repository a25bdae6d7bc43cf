"""The assignment market against brute force over coalitions, and by hand."""

import shutil
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from cases import net
from pandas.testing import assert_frame_equal
from pytest import approx

import p2pgrid as pg
from p2pgrid.choices import BARGAINING
from p2pgrid.io.bundled import bundled_cases


def tables(buyers, sellers):
    """Each row is (energy, price, [bus, parts])."""
    columns = ["price_per_kwh", "bus", "parts"]
    return {
        f"{side}s": [
            {side: name} | dict(zip([size, *columns], row, strict=False))
            for name, row in rows.items()
        ]
        for side, size, rows in (("buyer", "demand_kwh", buyers), ("seller", "rated_kw", sellers))
    }


def random_market(seed):
    """Round numbers make ties, and a third of the markets have few viable pairs or none."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(0, 7, 2)
    draw = (lambda *a: rng.integers(*a) * 1.0) if seed % 2 else rng.uniform
    demand, rated = draw(1, 4, shape[0]), draw(0, 4, shape[1])
    bid, offer = (
        draw(8, 12, shape[0]) / 100,
        (draw(5, 10, shape[1]) + rng.choice([0, 0, 5, 30])) / 100,
    )
    factor = 1 + draw(0, 3, shape) / 4 * (seed % 3 > 0)
    given = tables(
        {f"b{i}": row for i, row in enumerate(zip(demand, bid, strict=True))},
        {f"s{j}": row for j, row in enumerate(zip(rated, offer, strict=True))},
    )
    given["preferences"] = [
        {"buyer": f"b{i}", "seller": f"s{j}", "factor": factor[i, j]} for i, j in np.ndindex(*shape)
    ]
    return given, np.maximum(factor * bid[:, None] - offer, 0) * np.minimum.outer(demand, rated)


@pytest.mark.parametrize("seed", range(60))
def test_against_brute_force(seed):
    given, values = random_market(seed)
    buyers, sellers = (frozenset(range(size)) for size in values.shape)

    @cache
    def worth(some, others):
        if not some:
            return 0
        first = min(some)
        rest = some - {first}
        return max(
            [worth(rest, others), *(values[first, j] + worth(rest, others - {j}) for j in others)]
        )

    whole = worth(buyers, sellers)
    start = np.random.default_rng(seed).normal(0, 10.0 ** (seed % 5 - 2), (2, 2))
    result = pg.match(**given, operator=BARGAINING[seed % 3], start=start, seed=seed)
    rows, count = result.participants, len(buyers)
    assert result.contracts.value.sum() == approx(whole, abs=1e-12)
    assert rows.buyer_optimal[:count].tolist() == approx(
        [whole - worth(buyers - {i}, sellers) for i in buyers], abs=1e-12
    )
    assert rows.seller_optimal[count:].tolist() == approx(
        [whole - worth(buyers, sellers - {j}) for j in sellers], abs=1e-12
    )
    middle = (rows.buyer_optimal + rows.seller_optimal) / 2
    assert rows.payoff.tolist() == approx(middle.tolist(), abs=1e-10)
    payoffs = rows[["buyer_optimal", "seller_optimal", "payoff"]].to_numpy()
    assert payoffs.sum(axis=0) == approx([whole] * 3, abs=1e-10)
    for size in range(1, min(len(rows), 4) + 1):
        for some in combinations(range(len(rows)), size):
            alone = worth(buyers & set(some), frozenset(k - count for k in some if k >= count))
            assert payoffs[list(some)].sum(axis=0).min() >= alone - 1e-10


PAIR = tables({"flat": (2, 0.15)}, {"roof": (3, 0.07), "barn": (3, 0.11)})
GRID = {"grid_buys_per_kwh": 0.05, "grid_sells_per_kwh": 0.17}


@pytest.mark.parametrize(
    ("payoff", "price"), [("buyer_optimal", 0.07), ("tau", 0.09), ("seller_optimal", 0.11)]
)
def test_a_rival_caps_the_price(payoff, price):
    result = pg.match(**PAIR, payoff=payoff, settings=GRID)
    assert result.contracts.price_per_kwh.tolist() == approx([price])
    assert result.participants.gain.tolist() == approx([2 * (0.17 - price), 2 * (price - 0.05), 0])
    assert result.participants.grid_kwh.tolist() == approx([0, 1, 3])


def test_the_result_is_where_the_negotiation_ends():
    result = pg.match(**PAIR)
    history = result.history
    assert history.iloc[0, 4:8].tolist() == approx([0.16, 0, 0, 0.16])
    assert history.distance_to_tau.iloc[-1] < 1e-12 < history.distance_to_tau.iloc[5]
    assert result.contracts.buyer_payoff[0] == history.iloc[-1, [4, 6]].mean()
    with pytest.raises(pg.ConvergenceError) as caught:
        pg.match(**PAIR, max_rounds=2)
    assert caught.value.history["round"].max() == 2


def test_scenarios_set_the_energy_and_each_one_is_settled():
    rows = [("sun", 0.25, "roof", 3.0), ("rain", 0.75, "roof", 1.0)]
    scenarios = pd.DataFrame(rows, columns=["scenario", "probability", "seller", "energy_kwh"])
    result = pg.match(
        **tables({"flat": (2, 0.15)}, {"roof": (3, 0.07)}), scenarios=scenarios, settings=GRID
    )
    assert result.contracts.iloc[0, 2:6].tolist() == approx([1.5, 0.11, 0.06, 0.06])
    assert result.gains.gain.tolist() == approx([0.12, 0.12, 0.06, 0.06])
    assert result.participants.gain.tolist() == approx([0.075, 0.075])


def test_a_large_seller_enters_as_several():
    homes = dict.fromkeys("ab", (2, 0.15)) | {"c": (4, 0.12, None, 2)}
    result = pg.match(**tables(homes, {"farm": (8, 0.05, None, 4)}))
    assert result.contracts.energy_kwh.tolist() == approx([2, 2, 4])
    assert result.contracts.price_per_kwh.tolist() == approx([0.085] * 3)
    assert result.participants.participant.tolist() == ["a", "b", "c", "farm"]


def test_bids_outside_the_grids_prices_are_named():
    given = tables(
        {"keen": (1, 0.2), "fine": (1, 0.17), "mean": (1, 0.05)},
        {"gift": (1, 0.01), "dear": (1, 0.17)},
    )
    named = [note.rsplit(": ")[-1] for note in pg.match(**given, settings=GRID).notes]
    assert named == ["'mean'.", "'keen'.", "'gift'.", "'dear'."]


def test_a_payoff_outside_the_core_is_caught():
    result = pg.match(**PAIR)
    assert result.verify([0.08, 0.08, 0])
    with pytest.raises(pg.VerificationError, match=r"'flat' and 'barn' would gain 0\.02"):
        result.verify([0.06, 0.10, 0])
    assert not result.verify([0.1, 0.1, 0], strict=False)


@pytest.mark.parametrize(("rating", "is_fine"), [(0.2, True), (0.05, False)])
def test_on_a_feeder_losses_favour_the_near_seller(rating, is_fine):
    load = pd.DataFrame([{"bus": 1, "p_mw": 0.001}])
    feeder = net(
        [(0, 1, 0.1, 0.1, None), (1, 2, 0.2, 0.1, rating), (2, 3, 2, 0.1, None)], load=load
    )
    given = tables({"mill": (100, 0.15, 1)}, {"near": (100, 0.08, 2), "far": (100, 0.07, 3)})
    assert pg.match(**given).contracts.seller.tolist() == ["far"]
    result = pg.match(**given, feeder=feeder, settings=GRID)
    contract = result.contracts.iloc[0]
    # 0.2 ohm at 1 kV loses 2 kW of 100.
    assert [contract.seller, contract.loss_cost, contract.value] == [
        "near",
        approx(0.34),
        approx(6.66),
    ]
    assert contract.price_per_kwh * 100 - 8 - 0.34 == approx(contract.seller_payoff)
    assert result.summary["within_grid_limits"] is is_fine
    assert any("line_1" in note for note in result.notes) is not is_fine


def test_the_command_and_its_saved_result(run, tmp_path):
    code, printed = run("match", "three-by-three", "--out", tmp_path)
    assert (code, "3 contracts" in printed) == (0, True)
    again, result = pg.load_result(tmp_path), pg.match("three-by-three")
    for table in ("contracts", "participants", "gains", "history"):
        assert_frame_equal(getattr(again, table), getattr(result, table))
    assert again.verify()


def test_its_tables_are_read_like_any_other(run, tmp_path):
    folder = shutil.copytree(bundled_cases("match.toml")["three-by-three"], tmp_path / "market")
    text = (folder / "buyers.csv").read_text().replace(",", ";").replace(".", ",")
    (folder / "buyers.csv").write_text("Our bids\n" + text, encoding="utf-16")
    assert pg.match(folder).welfare == pg.match("three-by-three").welfare
    (folder / "preferences.csv").write_text(
        "buyer,seller,factor\nflat,batery,1\nflat,small_roof,x\n"
    )
    code, printed = run("match", folder, "--out", tmp_path / "out")
    assert (code, "Did you mean 'battery'" in printed, "row 3, column factor" in printed) == (
        2,
        True,
        True,
    )
    (folder / "preferences.csv").unlink()
    (folder / "buyers.csv").write_text("buyer,demand_kwh,price_per_kwh\n")
    assert run("match", folder, "--out", tmp_path / "out")[0] == 0
    assert pd.read_csv(tmp_path / "out/contracts.csv").empty


@pytest.mark.parametrize(
    "option",
    [{"operator": "halfway"}, {"start": [[1, 0], [0, 1]]}, {"seed": 3}, {"max_rounds": 900}],
)
def test_an_option_of_the_negotiation_says_when_there_is_none(option):
    def unused(**options):
        notes = pg.match("three-by-three", **options).notes
        return [note.split()[0] for note in notes if "no effect" in note]

    assert unused(payoff="buyer_optimal", **option) == list(option)
    assert unused(payoff="buyer_optimal") == unused(**option) == []
