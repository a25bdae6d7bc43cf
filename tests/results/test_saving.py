"""Cases and results come back whole, and saving never costs a user a file."""

import json

import openpyxl
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from cases import assert_same, by_agent, no_grid, random_case
from pandas.testing import assert_frame_equal
from pytest import approx

import p2pgrid as pg
from p2pgrid.case import limits
from p2pgrid.results.writing import TABLES

NAMES = ["007", "NA", 'Müller, "Söhne"', "=1+1"]


def awkward_names():
    rows = [(0, 9, 10, 0.1), (-2, -2), (-3, -3), (-1, 0, 50)]
    return no_grid(dict(zip(NAMES, rows, strict=True)))


def with_dead_island():
    grid = pn.case9()
    pp.create_line(grid, *pp.create_buses(grid, 2, 345), 1, "490-AL1/64-ST1A 380.0")
    return grid


CASES = {
    "random": lambda: random_case(3, fees=True),
    "names": awkward_names,
    "named net": lambda: pg.load("pandapower:case9"),
    "split, with switches": lambda: pg.load(
        pn.create_cigre_network_lv(), {"grids.grid.split_below_kv": 1, "market.grid_limits": False}
    ),
    "edited": lambda: pg.edit_case(
        case := pg.load(with_dead_island()), assets=case.assets.assign(cost_fixed=1)
    ),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return CASES[request.param]()


def test_a_case_comes_back_whole(case, tmp_path):
    pg.save_case(case, tmp_path)
    again = pg.load(tmp_path)
    for table in ("agents", "assets", "partners"):
        assert_frame_equal(getattr(again, table), getattr(case, table), rtol=1e-12)
    assert_same(pg.clear(case), pg.clear(again))


def test_a_result_comes_back_whole(case, tmp_path):
    method = pg.negotiate if case.settings.market.fee_per_mwh else pg.clear
    result = method(case)
    result.save(tmp_path / "first")
    pg.load_result(tmp_path / "first").save(tmp_path / "second")
    again = pg.load_result(tmp_path / "second")
    for table in (*TABLES, *["history"] * (method is pg.negotiate)):
        assert_frame_equal(getattr(again, table), getattr(result, table), check_exact=True)
    assert again.summary == result.summary
    assert again.verify()
    assert pg.clear(again.case).total_cost == approx(result.total_cost, rel=1e-4)


def test_newer_and_damaged_results_are_refused(tmp_path):
    pg.clear("five-bus").save(tmp_path)
    lines, summary = tmp_path / "lines.csv", tmp_path / "summary.json"
    lines.write_text("grid\ntso\n")
    with pytest.raises(pg.InputError, match="damaged or were edited"):
        pg.load_result(tmp_path)
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"format": 3}))
    with pytest.raises(pg.InputError, match=r"format 3.*Upgrade"):
        pg.load_result(tmp_path)
    with pytest.raises(pg.InputError, match=r"no summary\.json"):
        pg.load_result(tmp_path / "nothing")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_only_our_own_unedited_files_are_replaced(tmp_path):
    pg.save_case(random_case(0), tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    pg.save_case(awkward_names(), tmp_path)
    assert pg.load(tmp_path).agents.agent.tolist() == NAMES
    assert not (tmp_path / "tso.json").exists()
    with pytest.raises(pg.InputError, match=r"agents\.csv"):
        pg.clear("five-bus").save(tmp_path)
    with (tmp_path / "agents.csv").open("a") as file:
        file.write("newcomer,,,\n")
    before = contents(tmp_path)
    with pytest.raises(pg.InputError, match="edited"):
        pg.save_case("five-bus", tmp_path)
    assert contents(tmp_path) == before
    assert before["notes.txt"] == b"mine"


def test_editing_a_case_leaves_the_original():
    case = pg.load("ieee33", {"losses.model": "none"})
    agents = pd.concat([case.agents, pd.DataFrame([{"agent": "pv", "bus": 17}])])
    agents["grid"] = case.agents.grid[0]
    solar = {"asset": "pv", "agent": "pv", "p_min_mw": 0, "p_max_mw": 0.2}
    edited = pg.edit_case(
        case, agents=agents, assets=pd.concat([case.assets, pd.DataFrame([solar])])
    )
    assert by_agent(pg.clear(edited), "p_mw")["pv"] == approx(0.2)
    assert pg.clear(case).total_cost - pg.clear(edited).total_cost == approx(0.2 * 20)
    with pytest.raises(pg.InputError, match="no agent 'pv'"):
        pg.edit_case(edited, agents=case.agents)


def test_a_workbook_keeps_names_as_text(run, tmp_path):
    pg.save_case(awkward_names(), tmp_path / "case")
    for _ in range(2):
        assert run("clear", tmp_path / "case", "--out", tmp_path / "out", "--excel")[0] == 0
    book = openpyxl.load_workbook(tmp_path / "out/results.xlsx")
    assert [(c.value, c.data_type) for c in book["agents"]["A"][1:]] == [(n, "s") for n in NAMES]
    facts = dict(book["summary"].values)
    assert facts["total_cost"] == approx(6 * 10 + 0.1 * 36 - 50)
    assert facts["settings.market.layout"] == "p2p"


def test_a_case_past_the_limits_is_refused_before_it_is_built(monkeypatch):
    agents = {f"a{k}": (0, 1) for k in range(5001)}
    with pytest.raises(pg.InputError, match=r"25,005,000 directed trades.*'pool'"):
        no_grid(agents, {"market.fee_per_mwh": 1})
    monkeypatch.setitem(limits.MOST, "agents", 5000)
    with pytest.raises(pg.InputError, match="5,001 agents"):
        no_grid(agents, {"market.layout": "pool"})


def test_check_describes_a_case_or_lists_all_its_faults(run, folder):
    code, printed = run("check", folder)
    assert code == 0
    assert ["Demand", "56.00", "to", "56.00", "MW"] in [
        line.split() for line in printed.splitlines()
    ]
    (folder / "partners.csv").write_text("agent,partner\ncity,generater\nfar_village,far_village\n")
    code, printed = run("check", folder)
    assert (code, "2 faults" in printed, "'generator'?" in printed) == (2, True, True)
