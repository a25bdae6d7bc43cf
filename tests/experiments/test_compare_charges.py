"""Network charges beside the optimum, and the allocations and sharing rules made after the fact."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from cases import market, net, no_grid, outside_data, random_case

import p2pgrid as pg
from p2pgrid.case.case import market_of
from p2pgrid.experiments.after_the_fact import tracing, z_bus
from p2pgrid.grid.tracing import traced_losses
from p2pgrid.grid.z_bus import bus_losses

SHARING = ["fixed_key_bill", "consumption_key_bill", "mid_market_bill"]


def two_towns(rating, resistance=0):
    """The far plant costs 20, and the near one 20 + 2p. The town needs 10 MW."""
    agents = {
        "far": ("g", 0, 0, 99, 20),
        "near": ("g", 1, 0, 99, 20, 1),
        "town": ("g", 1, -10, -10),
    }
    return market(agents, {"g": net([(0, 1, resistance, 0.01, rating)])}, {"grids.g.model": "ptdf"})


def test_the_rates_that_keep_a_limit_and_recover_a_cost_by_hand():
    comparison = pg.compare_charges(two_towns(6), rules=["flat", "distance"], recover=32)
    flat, distance = comparison.overview.itertuples()
    # At a rate r the line carries 10 − r/2, and earns r times that.
    assert distance.safe_rate_per_mwh == pytest.approx(8, rel=2e-3)
    assert distance.safe_welfare_lost == pytest.approx(0, abs=0.1)
    assert distance.recovering_rate_per_mwh == pytest.approx(4, rel=2e-3)
    assert flat.recovering_rate_per_mwh == pytest.approx(3.2, rel=2e-3)
    assert np.isnan(flat.safe_rate_per_mwh)
    assert "no rate up to" in " ".join(str(comparison).split())
    paid = comparison.agents.groupby(["rule", "rate_per_mwh"], sort=False).charges.sum()
    assert paid.to_numpy() == pytest.approx(comparison.rates.income.to_numpy())


def test_a_blind_market_pays_for_its_real_losses():
    rules = {"mine": lambda case: np.ones(len(case.links))}
    comparison = pg.compare_charges(two_towns(None, 0.005), rules=rules, rates=[0], recover=5)
    [blind] = comparison.rates.itertuples()
    assert blind.real_losses_mw == pytest.approx(0.005 * 10**2)
    assert blind.welfare_lost == pytest.approx(200 + 20 * 0.5 - comparison.optimum.total_cost)
    assert blind.welfare_lost > 0
    assert "No rate that was tried recovers" in comparison.report(figures=False)


def test_the_command_writes_tables_figures_and_a_report(run, tmp_path):
    code, printed = run("compare", "five-bus", "--charges", "--rates", 0, 1, "--out", tmp_path)
    assert code == 0, printed
    assert len(pd.read_csv(tmp_path / "rates.csv")) == 6
    assert {"rates.png", "report.html", "agents.csv"} <= {path.name for path in tmp_path.iterdir()}
    assert "Add --charges" in run("compare", "five-bus", "--recover", 5)[1]
    assert "at least 0" in run("compare", "five-bus", "--charges", "--rates", -1)[1]


def test_new_england():
    [path] = outside_data("new_england").glob("*.csv")
    rows = pd.read_csv(path, dtype={"agent": str})
    case = pg.make_case(
        agents=rows[["agent"]].assign(grid="ne", bus=rows.bus - 1),
        assets=rows.drop(columns="bus").assign(asset=rows.agent),
        grids={"ne": "pandapower:case39"},
        settings={"grids.ne.import_agents": False, "losses.model": "none"},
    )
    comparison = pg.compare_charges(case, rules=["distance"])
    free, rate = comparison.rates.iloc[0], comparison.overview.safe_rate_per_mwh[0]
    assert comparison.optimum.total_cost == pytest.approx(-92059.461, abs=0.01)
    assert free.welfare_lost == pytest.approx(-92547.875 + 92059.461, abs=0.01)
    assert (free.traded_mw, free.largest_excess_percent) == pytest.approx((3893.3, 30.5), abs=0.06)
    blind = {"market.grid_limits": False, "charges.rule": "distance", "charges.rate_per_mwh": rate}
    line = pg.clear(case, settings=blind).lines.query("from_bus == 15 and to_bus == 18")
    assert line.loading_percent.item() == pytest.approx(100, abs=0.05)


def test_tracing_gives_bialeks_figures():
    ends = np.array([[0, 0, 0, 1, 3], [1, 2, 3, 3, 2]])
    sent, received = np.array([[[60, 225, 115, 173, 83]], [[59, 218, 112, 171, 82]]])
    generation, load = np.array([[[400, 114, 0, 0]], [[0, 0, 300, 200]]], dtype=float)
    per_mw = traced_losses(ends, (sent + received) / 2, 1.0 * sent - received, generation, load)
    assert (per_mw[0] * generation)[0] == pytest.approx([12.28, 1.72, 0, 0], abs=0.005)
    assert (per_mw[1] * load)[0] == pytest.approx([0, 0, 9.76, 4.24], abs=0.005)


def test_z_bus_is_the_papers_formula_on_pandapowers_own_matrix():
    grid = pn.case14()
    pp.runpp(grid, numba=False)
    admittance = grid._ppc["internal"]["Ybus"].toarray()
    voltage = (grid.res_bus.vm_pu * np.exp(1j * np.radians(grid.res_bus.va_degree))).to_numpy()
    current = admittance @ voltage
    expected = (current.conj() * (np.linalg.inv(admittance).real @ current)).real * grid.sn_mva

    ours = market_of(pg.load(pn.case14())).operators[0].grid
    lines = ours.lines
    start, end = voltage[lines.start] / lines.tap, voltage[lines.end]
    series = np.conj((start - end) / (lines.resistance + 1j * lines.reactance))
    [losses] = bus_losses(ours, voltage[None], (start * series)[None], -(end * series)[None])
    assert losses == pytest.approx(expected, abs=1e-6)
    assert losses.sum() == pytest.approx(-grid.res_bus.p_mw.sum())


def test_on_a_feeder_with_a_supplier_the_homes_bear_it_all():
    agents = {"near": ("lv", 1, -0.03, -0.03), "far": ("lv", 2, -0.01, -0.01)}
    grid = {"lv": net([(0, 1, 0.01, 0.01, None), (1, 2, 0.01, 0.01, None)])}
    result = pg.clear(market(agents, grid, {"supplier.import_price_per_mwh": 300}))
    first, second = result.lines.loss_mw
    for rule in (tracing, z_bus):
        assert rule(result)[0] == pytest.approx([0.75 * first, 0.25 * first + second], rel=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_each_allocation_sums_to_the_losses(seed):
    result = pg.clear(random_case(seed))
    assert tracing(result).min() >= 0
    for rule in (tracing, z_bus):
        assert rule(result).sum() == pytest.approx(result.losses_mw)


@pytest.mark.parametrize(
    ("key", "fixed"),
    [({}, [-0.32, 0.08, 0.84]), ({"flat": 1, "house": 7}, [-0.32, 0.19, 0.73])],
)
def test_each_sharing_rule_by_hand(key, fixed):
    # A roof has 4 kW to spare, for needs of 1 and 5 kW. Each shared kWh saves 0.22.
    street = {"roof": (0, 0.004), "flat": (-0.001, -0.001), "house": (-0.005, -0.005)}
    prices = {"import_price_per_kwh": 0.3, "export_price_per_kwh": 0.08, "sharing_key": key}
    result = pg.clear(no_grid(street, {"supplier": prices}))
    bills, received = result.bills, np.array([0, 4 / 6, 20 / 6])
    alone = np.array([-0.32, 0.3, 1.5])
    assert bills.fixed_key_bill.to_numpy() == pytest.approx(fixed)
    assert bills.consumption_key_bill.to_numpy() == pytest.approx(alone - 0.22 * received)
    # The roof gets 0.19, and the buyers pay the mix of that and the import price.
    mix = (4 * 0.19 + 2 * 0.3) / 6
    assert bills.mid_market_bill.to_numpy() == pytest.approx([-4 * 0.19, mix, 5 * mix])
    assert bills[SHARING].sum().to_numpy() == pytest.approx(0.6)


def test_a_key_leaves_the_owner_of_an_engine_worse_off():
    street = {"engine": (0, 0.003, 200), "house": (-0.004, -0.004)}
    result = pg.clear(no_grid(street, {"supplier.import_price_per_mwh": 300}))
    rows = result.report(figures=False).split("<tr>")
    assert "engine" in next(row for row in rows if "a fixed key" in row)
    assert "nobody" in next(row for row in rows if "this market" in row)


def test_a_rate_that_stops_all_trade_has_no_mean_distance():
    agents = {"roof": ("g", 1, 0, 0.007), "flat": ("g", 2, -0.003, -0.003)}
    agents["house"] = ("g", 0, -0.0011, -0.0011)
    grid = net([(0, 1, 0.01, 0.01, None), (1, 2, 0.01, 0.01, None)])
    tariff = {"supplier.import_price_per_mwh": 300, "supplier.export_price_per_mwh": 80}
    case = market(agents, {"g": grid}, tariff)
    rates = pg.compare_charges(case, rules=["distance"], rates=[0, 300], recover=0.01).rates
    assert rates.mean_distance_pu.isna().tolist() == (rates.rate_per_mwh == 300).tolist()


def test_a_cost_that_the_charge_on_imports_covers_is_said_to_be():
    settings = {"supplier.import_price_per_mwh": 300, "charges.import_per_mwh": 50}
    case = market({"town": ("g", 1, -2, -2)}, {"g": net([(0, 1, 0, 0.01, None)])}, settings)
    text = " ".join(str(pg.compare_charges(case, rules=["flat"], rates=[0], recover=80)).split())
    assert "The charge on imports alone recovers 80.00 EUR/h, as it earns 100" in text
