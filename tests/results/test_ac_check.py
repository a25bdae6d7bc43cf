"""The AC check, against pandapower's own power flow on the nets as their users wrote them."""

import html
import json

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from cases import market, net, no_grid, random_case

import p2pgrid as pg
from p2pgrid.cli.main import main
from p2pgrid.cli.text import of_ac_check
from p2pgrid.results.units import Units

FREE = {"market.grid_limits": False}


def cleared(original, folder, settings):
    pp.to_json(original, str(folder / "net.json"))
    return pg.clear(pg.load(folder / "net.json", FREE | settings))


def windings():
    made = pp.create_empty_network()
    hv, mv, lv, bar, far = (pp.create_bus(made, kv) for kv in (110, 20, 10, 20, 0.4))
    pp.create_ext_grid(made, hv, vm_pu=1.02)
    pp.create_transformer3w(made, hv, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_switch(made, mv, bar, "b")
    pp.create_transformer(made, bar, far, "0.4 MVA 20/0.4 kV", tap_pos=-1)
    pp.create_loads(made, [lv, bar, far], [12, 8, 0.3], q_mvar=[4, 2, 0.1])
    pp.create_shunt(made, hv, -3)
    return made


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (pn.case33bw, {"grids.*.model": "ptdf"}),
        (pn.case33bw, {"grids.*.model": "linear_ac"}),
        (pn.create_cigre_network_mv, {}),
        (pn.create_cigre_network_mv, {"grids.*.split_below_kv": 50}),
        (pn.case14, {}),
        (pn.case118, {}),
        (windings, {}),
        (windings, {"grids.*.split_below_kv": [50, 1]}),
    ],
)
def test_it_gives_what_pandapower_gives_on_the_original_net(make, settings, tmp_path):
    original = make()
    original.gen["name"] = None
    # A magnetising branch brings shunt conductance, which counts only with no-load losses.
    for transformers in (original.trafo, original.trafo3w):
        transformers[["pfe_kw", "i0_percent"]] = 0.0
    result = cleared(original, tmp_path, settings)
    check, output = result.check_ac(), result.assets.set_index("asset").p_mw
    original.gen["p_mw"] = [output[f"gen_{index}"] for index in original.gen.index]
    pp.runpp(original, enforce_q_lims=True, numba=False)
    np.testing.assert_allclose(
        check.buses.ac_vm_pu, original.res_bus.vm_pu[check.buses.bus], atol=1e-6
    )
    losses = sum(original[f"res_{kind}"].pl_mw.sum() for kind in ("line", "trafo", "trafo3w"))
    assert check.summary["ac_losses_mw"] == pytest.approx(losses, rel=1e-4)
    assert check.summary["slack_mw"] == pytest.approx(-check.summary["losses_error_mw"], abs=1e-5)


def test_branch_flow_is_exact_on_the_33_bus_feeder():
    check = pg.clear(pg.load("pandapower:case33bw", {"grids.*.model": "branch_flow"})).check_ac()
    assert check.ok
    assert check.summary["ac_losses_mw"] == pytest.approx(0.20268, abs=5e-6)
    assert check.summary["min_ac_vm_pu"] == pytest.approx(0.91309, abs=5e-6)
    assert check.lines[["p_error_mw", "q_error_mvar"]].abs().max(axis=None) < 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_feeders_pass_their_real_power_up(seed):
    check = pg.clear(random_case(seed)).check_ac()
    grids = check.operators.set_index("grid")
    feeders = grids.drop("tso")
    np.testing.assert_allclose(feeders.import_error_mw, feeders.losses_error_mw, atol=1e-6)
    assert grids.slack_mw["tso"] == pytest.approx(-grids.losses_error_mw.sum(), abs=1e-6)


@pytest.mark.parametrize("tie", [{"r_ohm": 0.01, "x_ohm": 0.02}, {"hvdc": True, "loss_percent": 2}])
def test_ties_carry_the_trade(tie):
    grids = {name: net([(0, 1, 0.01, 0.02, None)]) for name in "ab"}
    ends = {"from_grid": "a", "from_bus": 1, "to_grid": "b", "to_bus": 0}
    agents = {"plant": ("a", 0, 0, 5, 10), "town": ("b", 1, -1, -1)}
    check = pg.clear(market(agents, grids, {"ties": [ends | tie]})).check_ac()
    assert check.operators.ac_import_mw[1] == pytest.approx(1.0102, abs=5e-4)
    assert check.summary["slack_mw"] == pytest.approx(-check.summary["losses_error_mw"], abs=1e-6)


def two_buses(load, rating=None):
    grids = {"g": net([(7, 9, 0.1, 0, rating)], band=(0.9, 1.1))}
    agents = {"plant": ("g", 7, 0, 50, 10), "town": ("g", 9, -load, -load)}
    return pg.clear(market(agents, grids, {"grids.g.model": "ptdf", "losses.model": "none"}))


def test_broken_limits_are_named():
    check, voltage = two_buses(1, rating=1.05).check_ac(), (1 + np.sqrt(0.6)) / 2
    assert not check.ok
    assert check.violations[["kind", "element"]].to_numpy().tolist() == [
        ["rating", "line_0"],
        ["min_voltage", 9],
    ]
    np.testing.assert_allclose(check.violations.ac_value, [100 / voltage / 1.05, voltage])


def test_a_collapse_is_reported():
    check = two_buses(3).check_ac()
    assert not check.ok
    assert "does not converge" in repr(check)
    assert check.buses.ac_vm_pu.isna().all()


def test_a_market_without_a_grid_is_refused():
    with pytest.raises(pg.InputError, match="has no grid"):
        pg.clear(no_grid({"plant": (0, 2, 10), "town": (-1, -1)})).check_ac()


def test_the_command_writes_its_findings(tmp_path, capsys):
    band = ["--set", "grids.*.min_vm_pu=0.914", "--grid-model", "ptdf"]
    assert not main(["clear", "pandapower:case33bw", *band, "--check-ac", "--out", str(tmp_path)])
    assert "2 limits broken" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "ac_violations.csv").element.tolist() == [17, 16]
    summary = json.loads((tmp_path / "summary.json").read_text())["ac"]
    assert pg.load_result(tmp_path).check_ac().summary["ac_losses_mw"] == pytest.approx(
        summary["ac_losses_mw"]
    )


def town_over_time(loads, labels=None):
    """A town behind a resistance of 0.1 pu, which can carry 2.5 MW at most."""
    grids = {"g": net([(7, 9, 0.1, 0, None)], band=(0.9, 1.1))}
    agents = {"plant": ("g", 7, 0, 50, 10), "town": ("g", 9, "-1*load", "-1*load")}
    profiles = pd.DataFrame({"load": loads}, index=labels)
    assets = [
        {"asset": name, "agent": name, "p_min_mw": row[2], "p_max_mw": row[3], "cost_per_mwh": 10}
        for name, row in agents.items()
    ]
    return pg.make_case(
        agents=[{"agent": name, "grid": "g", "bus": row[1]} for name, row in agents.items()],
        assets=assets,
        grids=grids,
        profiles=profiles,
        settings={"grids.g.import_agents": False, "grids.g.model": "ptdf", "losses.model": "none"},
    )


def test_all_periods_against_a_hand_calculation():
    loads = np.array([0.5, 1, 2])
    check = pg.clear(town_over_time(loads)).check_ac("all")
    voltage = (1 + np.sqrt(1 - 0.4 * loads)) / 2
    for table in (check.buses, check.lines, check.operators, check.violations):
        assert table.columns[0] == "period"
    np.testing.assert_allclose(check.buses.ac_vm_pu[1::2], voltage)
    assert check.violations.period.tolist() == [1, 2]
    assert check.summary["ac_losses_mw"] == pytest.approx(np.mean(0.1 * (loads / voltage) ** 2))
    assert check.summary["min_ac_vm_pu"] == pytest.approx(voltage[2])
    assert (check.ok, check.summary["periods"], check.summary["ok_periods"]) == (False, 3, 1)


def test_a_period_called_all_is_that_period():
    check = pg.clear(town_over_time([0.5, 1], ["all", "other"])).check_ac("all")
    assert check.buses.ac_vm_pu.tolist() == pytest.approx([1, (1 + np.sqrt(0.8)) / 2])


def test_a_collapse_in_one_period_spoils_no_other():
    result = pg.clear(town_over_time([0.5, 3, 1]))
    check = result.check_ac("all")
    assert "does not converge in 1 of 3 periods, first in 1" in repr(check)
    assert "The other periods have 1 limit broken" in of_ac_check(check, Units.of(result.case))
    last = check.buses[check.buses.period == 2].drop(columns="period").reset_index(drop=True)
    pd.testing.assert_frame_equal(last, result.check_ac(2).buses)


def test_the_command_checks_all_periods(tmp_path, run):
    pg.clear(town_over_time([0.5, 1, 2])).save(tmp_path / "first")
    code, printed = run("clear", tmp_path / "first/case.zip", "--check-ac", "--no-figures",
                        "--out", tmp_path / "out")  # fmt: skip
    assert code == 0
    assert "2 limits broken in 2 of 3 periods" in printed
    assert pd.read_csv(tmp_path / "out/ac_violations.csv").period.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"grid_model": "linear_ac"}, "clears on 'linear_ac'"),
        ({"grid_model": "branch_flow", "losses": "none"}, "leaves out losses"),
        ({"grid_model": "branch_flow"}, None),
    ],
)
def test_an_approximate_model_says_so(options, reason):
    result = pg.clear("ieee33", **options)
    assert "optimum" not in result.summary
    for shown in (str(result), html.unescape(result.report(figures=False))):
        words = " ".join(shown.split())
        assert ("--check-ac" in words) == (reason is not None)
        assert reason is None or reason in words


def test_a_comparison_of_approximate_models_says_so():
    comparison = pg.compare("five-bus", policies=["socialized"], shares=())
    for shown in (str(comparison), comparison.report(figures=False)):
        assert "approximates AC power flow" in " ".join(shown.split())


def test_a_supplier_is_an_import_and_no_error():
    result = pg.clear("village", settings={"time.periods": 1})
    rows = result.check_ac().operators
    drawn = -result.agents.p_mw.sum()
    assert rows.ac_import_mw[0] == pytest.approx(drawn + rows.ac_losses_mw[0], abs=1e-8)
    assert rows.slack_mw[0] == pytest.approx(rows.ac_losses_mw[0] - rows.losses_mw[0], abs=1e-8)
