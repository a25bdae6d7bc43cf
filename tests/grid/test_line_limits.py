"""Ratings, angle limits and HVDC ranges, against power flows, finite differences and by hand."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import by_agent, market, net
from nets import CABLE
from pytest import approx

import p2pgrid as pg

EXACT = {"grids.*.model": "branch_flow"}


def assert_shadow_price(clear, line=0):
    """`clear` takes how many MVA are added to that line's rating."""
    result, step = clear(0), 1e-3
    saved = (clear(-step).total_cost - clear(step).total_cost) / (2 * step)
    assert saved > 1
    assert result.lines.shadow_price_per_mvah[line] == approx(saved, rel=1e-4)
    return result


def solar_feeder(solar_mw):
    grid = pp.create_empty_network()
    pp.create_buses(grid, 3, [110.0, 20.0, 20.0], min_vm_pu=0.8, max_vm_pu=1.2)
    pp.create_ext_grid(grid, 0)
    pp.create_poly_cost(grid, 0, "ext_grid", 40)
    pp.create_transformer(grid, 0, 1, "25 MVA 110/20 kV")
    grid.trafo[["pfe_kw", "i0_percent", "tap_pos"]] = 0.0, 0.0, -3
    pp.create_line(grid, 1, 2, 8, CABLE)
    pp.create_load(grid, 2, 1, q_mvar=2)
    pp.create_sgen(
        grid, 2, 0, controllable=True, min_p_mw=0, max_p_mw=solar_mw, min_q_mvar=0, max_q_mvar=0
    )
    return grid


@pytest.mark.parametrize("kind", ["line", "trafo"])
def test_a_full_line_carries_its_rated_current(kind):
    grid = solar_feeder(20)
    nameplate = {"line": np.sqrt(3) * 20 * grid.line.max_i_ka[0], "trafo": 25}[kind]

    def clear(more):
        grid[kind]["max_loading_percent"] = 100 * (8 + more) / nameplate
        return pg.clear(grid, settings=EXACT)

    grid.line["c_nf_per_km"] = 0.0  # pandapower's loading would include the charging current
    result = assert_shadow_price(clear, line=int(kind == "trafo"))
    grid.sgen["p_mw"] = by_agent(result, "p_mw")["sgen_0"]
    pp.runpp(grid, numba=False, tolerance_mva=1e-10)
    assert grid[f"res_{kind}"].loading_percent[0] == approx(100 * 8 / nameplate, rel=1e-7)
    check = result.check_ac()
    assert check.ok
    assert check.lines.loading_error_percent.to_numpy() == approx(0, abs=1e-5)
    assert not result.buses[["voltage_part_per_mwh", "shadow_price_per_pu"]].to_numpy().any()


def test_a_line_without_impedance_is_rated_by_its_current_too():
    def clear(more):
        grid = net([(1, 2, 0.01, 0.01, None), (2, 3, 0, 0, 2 + more)])
        agents = {"cheap": ("g", 1, 0, 9, 10), "dear": ("g", 3, 0, 9, 40), "load": ("g", 3, -5, -5)}
        return pg.clear(market(agents, {"g": grid}, EXACT))

    result = assert_shadow_price(clear, line=1)
    assert result.lines.p_mw[1] == approx(2 * result.buses.vm_pu[2])


def test_a_rating_and_a_band_at_the_same_bus_each_have_their_own_price():
    def clear(more, wider=0):
        grid = net([(1, 2, 0.01, 0.02, 3 + more)], band=(0.9, 1.01 + wider))
        agents = {"grid": ("g", 1, -9, 9, 40), "solar": ("g", 2, 0, 9, 0, 0, -9, 9)}
        return pg.clear(market(agents, {"g": grid}, EXACT))

    result = assert_shadow_price(clear)
    saved = (clear(0, -1e-5).total_cost - clear(0, 1e-5).total_cost) / 2e-5
    assert saved > 1
    assert result.buses.shadow_price_per_pu[1] == approx(saved, rel=1e-4)


def two_buses(tmp_path, branch, settings=None, dcline="", mvar=0):
    """Loads of 100 MW at both buses, and supply at 10 and at 40."""
    (tmp_path / "two.m").write_text(
        f"""function mpc = two
        mpc.version = '2';
        mpc.baseMVA = 100;
        mpc.bus = [1 3 100 0 0 0 1 1 0 220 1 1.2 0.8; 2 1 100 20 0 0 1 1 0 220 1 1.2 0.8];
        mpc.gen = [1 0 0 99 -99 1 100 1 300 0; 2 0 0 {mvar} {-mvar} 1 100 1 300 0];
        mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 40 0];
        mpc.branch = [{branch}];
        mpc.dcline = [{dcline}];
        """
    )
    return pg.load(tmp_path / "two.m", settings)


@pytest.mark.parametrize("mvar", [0, 50])
@pytest.mark.parametrize(("ends", "r"), [("1 2", 0.03), ("2 1", 0.03), ("1 2", 0.0001)])
def test_a_matpower_rating_holds_at_the_terminals(tmp_path, ends, r, mvar):
    def clear(more):
        branch = f"{ends} {r} 0.1 0.2 {60 + more} 0 0 0.98 0 1 -360 360"
        return pg.clear(two_buses(tmp_path, branch, EXACT, mvar=mvar))

    result = assert_shadow_price(clear)
    # MATPOWER's manual gives a branch's admittance matrix.
    voltage = (result.buses.vm_pu * np.exp(1j * np.radians(result.buses.va_degree))).to_numpy()
    voltage, series = voltage[:: 1 if ends == "1 2" else -1], 1 / (r + 0.1j)
    matrix = np.array(
        [[(series + 0.1j) / 0.98**2, -series / 0.98], [-series / 0.98, series + 0.1j]]
    )
    assert 100 * np.abs(voltage * (matrix @ voltage).conj()).max() == approx(60)
    assert result.check_ac().lines.ac_loading_percent[0] == approx(100)


@pytest.mark.parametrize("model", ["ptdf", "linear_ac", "branch_flow"])
@pytest.mark.parametrize(("ends", "limits"), [("1 2", "-30 3"), ("2 1", "-3 30")])
def test_an_angle_limit_holds_and_is_no_rating(tmp_path, model, ends, limits):
    branch = f"{ends} 0.01 0.1 0 90 0 0 1.02 1 1 {limits}"
    result = pg.clear(two_buses(tmp_path, branch, {"grids.*.model": model}))
    assert result.buses.va_degree[1] == approx(-3)
    assert result.lines[["rating_mva", "shadow_price_per_mvah"]].to_numpy().tolist() == [[90, 0]]
    assert result.buses.congestion_part_per_mwh[1] == approx(30, rel=0.05)
    assert not result.buses.voltage_part_per_mwh.any()


@pytest.mark.parametrize("model", ["branch_flow", "ac"])
@pytest.mark.parametrize(("ends", "limits"), [("1 2", "-30 3"), ("2 1", "-3 30")])
def test_an_angle_limit_holds_without_losses(tmp_path, model, ends, limits):
    if model == "ac":
        pytest.importorskip("cyipopt")
    case = two_buses(tmp_path, f"{ends} 0 0.1 0 90 0 0 0 0 1 {limits}", {"grids.*.model": model})
    result = pg.clear(case, losses="none")
    sent = 1000 * result.buses.vm_pu.prod() * np.sin(np.radians(3))
    assert abs(result.lines.p_mw[0]) == approx(sent)
    assert result.buses.price_per_mwh.tolist() == approx([10, 40])


def test_a_lower_rating_does_not_hide_an_angle_limit_from_the_next_clearing(tmp_path):
    case = two_buses(tmp_path, "1 2 0 0.1 0 40 0 0 0 0 1 -3 3", {"grids.*.model": "ptdf"})
    assert pg.clear(case).lines.p_mw[0] == approx(40)
    doubled = pg.clear(case, settings={"grids.*.rating_percent": 200})
    assert doubled.lines.p_mw[0] == approx(1000 * np.radians(3))


def test_an_infeasible_angle_limit_is_named(tmp_path):
    # The 100 MW that bus 2 can take at most put 0.1 rad across the line, which is 5.73 degrees.
    case = two_buses(tmp_path, "1 2 0 0.1 0 500 0 0 0 0 1 7 30", {"grids.*.model": "ptdf"})
    with pytest.raises(
        pg.InfeasibleError, match=r"angle limit 1.28 degrees wider.*ANGMIN"
    ) as error:
        pg.clear(case)
    assert "rating" not in str(error.value)


@pytest.mark.parametrize(
    ("ends", "flows", "fixed", "sent"),
    [
        ("1 2", "-50 50", 0, 50),
        ("2 1", "-50 50", 0, 50),
        ("1 2", "0 50", 0, 50),
        ("1 2", "0 50", 2, 50),
        ("2 1", "-20 50", 2, 20),
        ("2 1", "0 50", 0, 0),
        ("2 1", "-50 0", 2, 50),
    ],
)
def test_a_dc_line_loses_a_share_of_what_it_is_sent(tmp_path, ends, flows, fixed, sent):
    dcline = f"{ends} 1 0 0 0 0 1 1 {flows} 0 0 0 0 {fixed} 0.05"
    off = "1 2 0 0.1 0 0 0 0 0 0 0 0 0"
    result = pg.clear(two_buses(tmp_path, off, dcline=dcline))
    assert result.total_cost == approx(10 * (100 + sent) + 40 * (100 - 0.95 * sent + fixed))
    assert result.lines.loading_percent[0] == approx(2 * sent, abs=1e-6)
    assert result.check_ac().lines.ac_loading_percent[0] == approx(2 * sent, abs=1e-6)
    if sent:
        assert result.lines.shadow_price_per_mvah[0] == approx(0.95 * 40 - 10)


def test_an_idle_one_way_line_draws_its_fixed_loss_where_matpower_does(tmp_path):
    dcline = "2 1 1 0 0 0 0 1 1 0 50 0 0 0 0 2 0.05"
    result = pg.clear(two_buses(tmp_path, "1 2 0 0.1 0 0 0 0 0 0 0 0 0", dcline=dcline))
    assert result.total_cost == approx(10 * 102 + 40 * 100)


def test_a_dc_line_carries_its_minimum_against_the_prices(tmp_path):
    dcline = "2 1 1 0 0 0 0 1 1 {} 500 0 0 0 0 0 0.05"
    off = "1 2 0 0.1 0 0 0 0 0 0 0 0 0"
    result = pg.clear(two_buses(tmp_path, off, dcline=dcline.format(20)))
    assert result.total_cost == approx(40 * 120 + 10 * (100 - 19))
    with pytest.raises(pg.InfeasibleError, match=r"minimum flow 94.8 MW lower"):
        pg.clear(two_buses(tmp_path, off, dcline=dcline.format(200)))


TWO_AREAS = {
    "cheap": ("a", 1, 0, 300, 10),
    "near": ("a", 1, -100, -100),
    "dear": ("b", 3, 0, 300, 40),
    "far": ("b", 3, -100, -100),
}


def test_an_hvdc_tie_is_sent_its_rating():
    tie = {"from_grid": "a", "from_bus": 1, "to_grid": "b", "to_bus": 3, "hvdc": True}
    grids = {"a": net([(1, 2, 0, 1e-3, None)]), "b": net([(3, 4, 0, 1e-3, None)])}
    case = market(TWO_AREAS, grids, {"ties": [tie | {"rating_mva": 50, "loss_percent": 5}]})
    assert pg.clear(case).total_cost == approx(3600)
    assert pg.negotiate(case).total_cost == approx(3600, rel=1e-4)


@pytest.mark.parametrize(("ends", "cost"), [((1, 3), 3600), ((3, 1), 5000)])
def test_min_p_mw_makes_a_pandapower_dc_line_one_way(ends, cost):
    link = {
        "from_bus": ends[0],
        "to_bus": ends[1],
        "min_p_mw": 0,
        "max_p_mw": 50,
        "loss_percent": 5,
    }
    grid = net([(1, 2, 0, 1e-3, None), (3, 4, 0, 1e-3, None)], dcline=pd.DataFrame([link]))
    agents = {name: ("g", *row[1:]) for name, row in TWO_AREAS.items()}
    assert pg.clear(market(agents, {"g": grid})).total_cost == approx(cost)


def test_the_rating_that_an_exact_model_asks_for_is_enough():
    def clear(rating):
        grid = net([(1, 2, 0.02, 0.02, rating)])
        return pg.clear(
            market({"s": ("g", 1, 0, 9, 10), "b": ("g", 2, -3, -3)}, {"g": grid}, EXACT)
        )

    needed = 3 / clear(None).buses.vm_pu[1] - 3
    with pytest.raises(pg.InfeasibleError, match=f"needs {np.ceil(1e3 * needed) / 1e3:g} MVA more"):
        clear(3)


def test_output_beyond_all_possible_losses_is_refused_without_a_repair():
    def clear(least):
        grid = net([(1, 2, 0.01, 0.01, None), (2, 3, 0.02, 0.01, None)], band=(0.9, 1.1))
        agents = {"plant": ("g", 1, least, 9, 10), "load": ("g", 3, -1.8, -1.8)}
        return pg.clear(market(agents, {"g": grid}, EXACT))

    # At 0.9 pu the load draws a current of 2, which loses 0.03 × 2² MW.
    with pytest.raises(pg.InfeasibleError, match=r"by 3.2 MW.*lose 0.12 MW at most.*'plant'"):
        clear(5)
    assert clear(1.9).losses_mw > 0.1
