"""[supplier] in every layout, and the bills."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import assert_same, market, net, no_grid, timed
from nets import ring

import p2pgrid as pg
from p2pgrid.examples.new import new_case

ITEMS = ["supplier", "peers", "losses", "congestion", "fees", "charges"]
TARIFF = {"supplier.import_price_per_mwh": 300, "supplier.export_price_per_mwh": 80}
# A roof with 3 kW to spare, and two homes that need 2 and 4 kW.
STREET = {"roof": (0, 0.003), "flat": (-0.002, -0.002), "house": (-0.004, -0.004)}


def bills(result, column):
    return result.bills[column].to_numpy()


def neighbourhood(seed, *, grid=True, fees=True, settings=None):
    """Five homes over six hours, on a feeder whose first line may congest."""
    rng = np.random.default_rng(seed)
    homes = [f"home{k}" for k in range(5)]
    profiles = {"sun": rng.uniform(-0.3, 1, 6).clip(0), "retail": rng.uniform(0.2, 0.4, 6)}
    profiles |= {home: rng.uniform(0.0003, 0.002, 6) for home in homes}
    assets = [
        {"asset": f"{h} load", "agent": h, "p_min_mw": f"-{h}", "p_max_mw": f"-{h}"} for h in homes
    ]
    assets += [
        {"asset": f"{h} roof", "agent": h, "p_min_mw": 0, "p_max_mw": f"{size}*sun"}
        for h, size in zip(homes[2:], rng.uniform(0.002, 0.012, 3), strict=True)
    ]
    layout = ["p2p", "pool", "community", "custom"][seed % 4]
    chosen = {
        "supplier.import_price_per_kwh": "retail",
        "supplier.export_price_per_kwh": 0.08,
        "market.layout": layout,
    }
    if fees and seed % 8 >= 4:
        chosen["market.fee_per_mwh"], chosen["market.community_fee_per_mwh"] = rng.uniform(1, 90, 2)
    lines = [(0, 1, 2, 1, 0.011), (1, 2, 3, 1, None), (1, 3, 2, 1, 0.004), (3, 4, 4, 1, None)]
    if grid:
        chosen |= {
            "grids.lv.import_agents": False,
            "grids.lv.policy": str(rng.choice(["socialized", "individual", "capacity", "volume"])),
            "grids.lv.model": str(rng.choice(["ptdf", "linear_ac", "branch_flow"])),
        }
    places = [{"grid": "lv", "bus": bus} if grid else {} for bus in (1, 2, 2, 3, 4)]
    return pg.make_case(
        agents=[
            {"agent": home, "community": "ab"[k % 2], **place}
            for k, (home, place) in enumerate(zip(homes, places, strict=True))
        ],
        assets=assets,
        storage=[{"asset": "battery", "agent": "home3", "energy_mwh": 0.005, "power_mw": 0.002}],
        partners=[{"agent": a, "partner": b} for a, b in pairwise(homes[:4])]
        if layout == "custom"
        else None,
        profiles=profiles,
        grids={"lv": net(lines)} if grid else None,
        settings=chosen | (settings or {}),
    )


@pytest.mark.parametrize("layout", ["p2p", "pool"])
@pytest.mark.parametrize("form", ["compact", "per_agent", "literal"])
def test_a_streets_bills_by_hand(layout, form):
    result = pg.clear(no_grid(STREET, TARIFF | {"market.layout": layout}), form=form)
    # The street is short, so the roof earns the import price; each buyer gets half its need there.
    assert bills(result, "import_mwh") == pytest.approx([0, 0.001, 0.002], abs=1e-10)
    assert bills(result, "supplier") == pytest.approx([0, 0.3, 0.6], abs=1e-7)
    assert bills(result, "peers") == pytest.approx([-0.9, 0.3, 0.6])
    assert bills(result, "bill") == pytest.approx([-0.9, 0.6, 1.2])
    assert bills(result, "retail_bill") == pytest.approx([-0.24, 0.6, 1.2])
    assert bills(result, "saving_on_retail") == pytest.approx([0.66, 0, 0], abs=1e-7)
    assert result.total_cost == pytest.approx(0.9)
    assert "supplier" not in {*result.agents.agent, *result.trades.partner}


@pytest.mark.parametrize(("fee", "sold", "roof"), [(10, 0.003, -0.84), (120, 0, -0.24)])
def test_a_fee_is_paid_until_the_supplier_is_the_better_partner(fee, sold, roof):
    result = pg.clear(no_grid(STREET, TARIFF | {"market.fee_per_mwh": fee}))
    assert bills(result, "sold_inside_mwh")[0] == pytest.approx(sold, abs=1e-10)
    assert bills(result, "fees") == pytest.approx(np.array([3, 1, 2]) / 3 * sold * fee, abs=1e-8)
    assert bills(result, "bill") == pytest.approx([roof, 0.6, 1.2])


def test_the_saving_counts_the_assets_costs_on_both_sides():
    case = no_grid({"engine": (0, 0.003, 200), "house": (-0.004, -0.004)}, TARIFF)
    engine = pg.clear(case).bills.iloc[0]
    # Alone it would not run for 80. Here it earns 300, and burns 200.
    assert engine.retail_bill == pytest.approx(0, abs=1e-7)
    assert (engine.bill, engine.saving_on_retail) == pytest.approx((-0.9, 0.3))


def test_own_use_by_hand():
    home = {"p_min_mw": -0.001, "p_max_mw": -0.001}
    case = pg.make_case(
        agents=[{"agent": "home"}],
        assets=[
            {"asset": "load", "agent": "home", **home},
            {"asset": "roof", "agent": "home", "p_min_mw": 0, "p_max_mw": "sun"},
        ],
        storage=[
            {"asset": "battery", "agent": "home", "energy_mwh": 0.001, "power_mw": 0.002}
            | {"initial_mwh": 0, "charge_efficiency": 1, "discharge_efficiency": 1}
        ],
        profiles={"sun": [0.005, 0, 0, 0]},
        settings=TARIFF,
    )
    # Of 5 kWh, the home uses one at once and one later. It needs 4.
    [bill] = pg.clear(case).bills.itertuples()
    assert (bill.self_consumption, bill.self_sufficiency) == pytest.approx((2 / 5, 2 / 4))
    assert (bill.bill, bill.retail_bill) == pytest.approx((0.6 - 0.24,) * 2)


def test_losses_and_congestion_by_hand():
    agents = {"house": ("lv", 1, -0.01, -0.01), "engine": ("lv", 1, 0, 0.01, 500)}
    ptdf = TARIFF | {"grids.lv.model": "ptdf"}
    full = pg.clear(market(agents, {"lv": net([(0, 1, 0, 1, 0.006)])}, ptdf))
    assert bills(full, "congestion") == pytest.approx([0.01 * 200, -0.004 * 200])
    assert bills(full, "saving_on_retail") == pytest.approx([-2, 0], abs=1e-6)
    assert full.operators.surplus.sum() == pytest.approx(0.006 * 200)
    assert "1 of 2 agents pays more than on retail: 'house'" in str(full._repr_html_()).replace(
        "&#39;", "'"
    )

    lossy = pg.clear(market({"house": agents["house"]}, {"lv": net([(0, 1, 2, 1, None)])}, ptdf))
    # P = 0.01 + r·P²/2 at the line's middle, and one more MW at its end takes (1 + rP)/(1 − rP).
    flow = (1 - np.sqrt(1 - 4 * 0.01)) / 2
    price, loss = 300 * (1 + 2 * flow) / (1 - 2 * flow), 2 * flow**2
    [bill] = lossy.bills.itertuples()
    assert (bill.supplier, bill.loss_mwh) == pytest.approx((3, loss))
    assert bill.losses == pytest.approx(loss * price + 0.01 * (price - 300))
    assert (bill.retail_bill, bill.saving_on_retail) == pytest.approx((3, -bill.losses))


def test_imports_use_the_lines_to_the_supplier():
    agents = {"near": ("lv", 1, -0.03, -0.03), "far": ("lv", 2, -0.01, -0.01)}
    grid = {"lv": net([(0, 1, 0.1, 1, None), (1, 2, 0.1, 1, None)])}
    result = pg.clear(market(agents, grid, TARIFF), policy="volume")
    shares, imports = result.allocation_matrix("agent"), result.agents.import_mw.to_numpy()
    assert shares.iloc[:, 0].to_numpy() == pytest.approx(imports / imports.sum())
    assert shares.iloc[:, 1].to_numpy() == pytest.approx([0, 1])
    # Their trade uses the far line once from each side, and the far home's import twice.
    equal = pg.allocation_matrix(result.case.with_settings(policy="individual"), by="agent")
    assert equal.to_numpy() == pytest.approx(np.array([[0.5, 0.25], [0.5, 0.75]]))


@pytest.mark.parametrize("seed", range(16))
def test_the_items_sum_and_all_money_balances(seed):
    result = pg.clear(neighbourhood(seed))
    table, periods = result.bills, result.periods
    assert result.verify().ok
    assert table[ITEMS].sum(axis=1).to_numpy() == pytest.approx(table.bill.to_numpy())
    invoiced = periods.import_mw @ periods.import_price_per_mwh - 80 * periods.export_mw.sum()
    received = invoiced + result.operators.surplus.sum() + result.agents.fees.sum()
    assert table.bill.sum() == pytest.approx(received, abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_without_frictions_nobody_pays_more_than_retail(seed):
    table = pg.clear(neighbourhood(seed, grid=False, fees=False)).bills
    assert table.saving_on_retail.min() > -1e-7 < 1e-3 < table.saving_on_retail.sum()
    assert np.abs(table[["losses", "congestion", "fees", "charges"]].to_numpy()).max() < 1e-9


@pytest.mark.parametrize("seed", [0, 4, 6])
def test_all_forms_give_the_same_bills(seed):
    case = neighbourhood(seed, settings={"grids.lv.policy": "individual"})
    for form in ("per_agent", "literal"):
        assert_same(pg.clear(case), pg.clear(case, form=form), tolerance=1e-5, tables=["agents"])


@pytest.mark.parametrize(("seed", "grid"), [(0, False), (6, False), (1, True)])
def test_a_negotiation_gives_the_central_bills(seed, grid):
    policy = {"grids.lv.policy": "socialized", "grids.lv.model": "ptdf"} if grid else {}
    case = neighbourhood(seed, grid=grid, settings=policy)
    assert bills(pg.negotiate(case), "bill") == pytest.approx(
        bills(pg.clear(case), "bill"), abs=5e-3
    )


def test_a_collective_has_the_same_bills_and_may_take_its_prices_from_the_supplier():
    case = neighbourhood(1, settings={"grids.lv.policy": "socialized"})
    pool, collective = pg.clear(case), pg.clear(case, settings={"collective.goal": "market"})
    columns = ["bill", "retail_bill", "losses", "congestion"]
    pd.testing.assert_frame_equal(pool.bills[columns], collective.bills[columns], atol=1e-6)
    assert "cost_alone" in collective.bills and "cost_alone" not in pool.bills


def test_the_supplier_takes_the_ext_grids_place(tmp_path):
    loaded, added = pg.load(ring(), TARIFF), pg.load(ring()).with_settings(TARIFF)
    assert len(loaded.agents) == len(pg.load(ring()).agents) - 1
    pd.testing.assert_frame_equal(loaded.assets, added.assets)
    assert loaded.notes == added.notes
    pg.clear(added).save(tmp_path)
    assert pg.load_result(tmp_path).verify().ok
    with pytest.raises(pg.InputError, match="there is a supplier"):
        loaded.with_settings({"supplier": None})


def test_a_limit_on_one_homes_imports_holds():
    model = pg.build(no_grid(STREET, TARIFF), form="per_agent")
    model.fuse = pyo.Constraint(expr=model.period[0].agent["house"].imports <= 0.0015)
    assert bills(pg.clear(model), "import_mwh")[2] <= 0.0015 + 1e-9


def test_a_limit_on_all_imports_raises_the_price():
    model = pg.build(no_grid(STREET | {"engine": (0, 0.01, 500)}, TARIFF))
    model.fuse = pyo.Constraint(expr=model.period[0].coupling.imports <= 0.001)
    result = pg.clear(model)
    assert result.periods.import_mw[0] == pytest.approx(0.001)
    assert result.agents.price_per_mwh.to_numpy() == pytest.approx(500)


@pytest.mark.parametrize("column", [*ITEMS, "loss_mwh", "self_sufficiency"])
def test_a_wrong_item_fails_the_check(column):
    result = pg.clear(no_grid(STREET, TARIFF))
    result.bills.loc[1, column] += 1.5
    assert not result.verify(strict=False).ok


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"supplier.export_price_per_mwh": 80}, "supplier.import_price_per_mwh is missing"),
        (TARIFF | {"collective.import_price_per_mwh": 9}, "are the same price"),
        (TARIFF | {"supplier.export_price_per_kwh": 0.5}, "Keep supplier.export_price_per_kwh"),
        ({"supplier.import_price_per_kwh": "tarif"}, "supplier.import_price_per_kwh: 'tarif'"),
    ],
)
def test_a_wrong_tariff_is_refused(settings, words):
    homes = {name: {"p_min_mw": -1, "p_max_mw": -1} for name in "ab"}
    with pytest.raises(pg.InputError, match=words):
        timed(homes, {"tariff": [1, 2]}, settings)


def test_on_a_congested_feeder_with_twenty_cars_the_report_names_who_pays_more():
    homes = [f"home{k}" for k in range(20)]
    stay = {"arrival": 0, "departure": 2, "energy_needed_kwh": 10, "power_kw": 11}
    case = pg.make_case(
        agents=[{"agent": home, "grid": "lv", "bus": 1} for home in homes],
        vehicles=[{"vehicle": f"{home} car", "agent": home, **stay} for home in homes],
        profiles={"retail": [0.2, 0.3]},
        grids={"lv": net([(0, 1, 0, 0.1, 0.12)])},
        settings={"supplier.import_price_per_kwh": "retail"},
    )
    result = pg.clear(case)
    # Only 120 of the 200 kWh fit into the cheap hour, so all of them cost the dear hour's price.
    assert bills(result, "saving_on_retail") == pytest.approx([-1] * 20)
    page = result.report(figures=False)
    assert "20 of 20 homes pay more than on retail" in page
    assert "12.00 stays with the grid" in page


def test_the_village_is_copied_in_kilowatts_and_congests_at_times(run, tmp_path):
    assert run("new", tmp_path / "street", "--from", "village")[0] == 0
    assert "p_max_kw" in (tmp_path / "street/assets.csv").read_text()
    result = pg.clear(tmp_path / "street", settings={"time.periods": 36})
    is_full = result.lines.groupby("period").loading_percent.max() > 99.99
    assert 0 < is_full.sum() < 12


def test_an_ext_grid_that_is_listed_as_an_agent_is_no_second_supplier(tmp_path):
    pg.save_case(pg.load(ring()), tmp_path / "source")
    new_case(tmp_path / "street", tmp_path / "source")
    with pytest.raises(pg.InputError, match=r"ext_grid.*second supplier.*remove its rows"):
        pg.load(tmp_path / "street", TARIFF)
    for name in ("agents.csv", "assets.csv"):
        table = pd.read_csv(tmp_path / "street" / name)
        table[~table.agent.str.contains("ext_grid")].to_csv(tmp_path / "street" / name, index=False)
    mended, direct = pg.load(tmp_path / "street", TARIFF), pg.load(ring(), TARIFF)
    assert pg.clear(mended).total_cost == pytest.approx(pg.clear(direct).total_cost)


def test_a_listed_ext_grid_with_limits_gets_a_note():
    agents = {"ext_grid_0": ("g", 0, -1, 1, 50), "house": ("g", 1, -0.004, -0.004)}
    case = market(agents, {"g": net([(0, 1, 0, 0.01, None)])}, TARIFF)
    assert any("'ext_grid_0' sells beside the supplier" in note for note in case.notes)


def test_islands_are_named_even_if_each_has_one_home():
    grid = net([(0, 1, 0, 0.01, None), (2, 3, 0, 0.01, None)], root=[0, 2])
    with pytest.raises(pg.InputError, match="has islands"):
        market({"flat": ("g", 1, -1, -1), "house": ("g", 3, -1, -1)}, {"g": grid}, TARIFF)
