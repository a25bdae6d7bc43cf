"""MATPOWER files, against hand calculation, pandapower and published costs."""

import importlib.util
import math
from pathlib import Path

import numpy as np
import pytest
from cases import outside_data
from scipy.io import savemat

import p2pgrid as pg
from p2pgrid.errors import InputError
from p2pgrid.io.grids import matpower_files
from p2pgrid.io.grids.matpower_script import read_variables

LOSSLESS = {"losses.model": "none"}

# A triangle of equal reactances. With 90 MW at bus 30, line 10-30 carries 30 + p/3 MW of bus 10's
# output p. Its 50 MW rating holds p to 60 MW, so the cost is 60*10 + 30*30 = 1500.
TRIANGLE = {
    "bus": [
        [10, 3, 0, 0, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9],
        [20, 2, 0, 0, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9],
        [30, 1, 90, 10, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9],
    ],
    "gen": [[10, 0, 0, 99, -99, 1, 100, 1, 200, 0], [20, 0, 0, 99, -99, 1, 100, 1, 200, 0]],
    "branch": [
        [10, 20, 0.01, 0.1, 0, 0, 0, 0, 0, 0, 1, -360, 360],
        [20, 30, 0.01, 0.1, 0, 9900, 0, 0, 0, 0, 1, 0, 0],
        [10, 30, 0.01, 0.1, 0, 50, 0, 0, 0, 0, 1, -360, 360],
    ],
    "gencost": [[2, 0, 0, 2, 10, 0, 0, 0, 0, 0], [2, 0, 0, 2, 30, 0, 0, 0, 0, 0]],
}
DC_LINE = "mpc.dcline = [10 30 1 0 0 0 0 1 1 {} 5 0 0 0 0 0 0];"


def triangle_text():
    tables = (
        f"mpc.{name} = [ % it's the {name} [table\n"
        + "".join("\t" + "\t".join(map(str, row)) + "\n" for row in rows)
        + "];\n"
        for name, rows in TRIANGLE.items()
    )
    return "function mpc = triangle\nmpc.version = '2';\nmpc.baseMVA = 100;\n" + "".join(tables)


def clear_text(tmp_path, text):
    (tmp_path / "case.m").write_text(text)
    return pg.clear(pg.load(tmp_path / "case.m", LOSSLESS))


def packaged(package, name):
    found = importlib.util.find_spec(package)
    if found is None:
        pytest.skip(f"{package} is not installed")
    return next(Path(found.submodule_search_locations[0]).rglob(name))


def test_buses_keep_their_numbers(tmp_path):
    result = clear_text(tmp_path, triangle_text() + "mpc.gen_name = {'a%''b' 'x'; 'c;]' 'y'};")
    assert result.buses.bus.tolist() == [10, 20, 30]
    assert result.lines.p_mw.tolist() == pytest.approx([10, 40, 50])
    assert set(result.agents.agent) == {"a%'b", "c;]", "load_30"}


@pytest.mark.parametrize(
    ("change", "cost", "note"),
    [
        ("", 1500, "no base kV"),
        ("%{\nmpc.bus(3, 3) = 0;\n%}\nend", 1500, ""),
        ("mpc.branch(3, 6) = 0;", 900, ""),
        ("mpc.branch(3, 11) = 0;", 900, "branches are left out"),
        ("mpc.bus(2, 2) = 4; mpc.bus(3, 3) = 40;", 400, "buses are left out"),
        ("mpc.bus(3, 5) = 5;", 55 * 10 + 40 * 30, ""),
        ("mpc.gen(1, 8) = 0;", 2700, "Reference bus 10 has no generator"),
        ("mpc.branch(3, [6 9]) = [40 2];", 70 * 10 + 20 * 30, ""),
        ("mpc.branch(3, 10) = 0.01 * 180/pi;", 70 * 10 + 20 * 30, ""),
        ("a = 0.045*180/pi; mpc.branch(3, [12 13]) = [-a, a];", 45 * 10 + 45 * 30, ""),
        ("mpc.branch(3, [12 13]) = [-1, 0.04*180/pi];", 30 * 10 + 60 * 30, ""),
        ("mpc.branch(3, [1 2 12 13]) = [30, 10, -0.04*180/pi, 1];", 30 * 10 + 60 * 30, ""),
        ("mpc.branch(3, [12 13]) = [-1 20];", 1500, ""),
        ("mpc.gencost(1, :) = [1 0 0 3 10 150 40 450 50 650];", 850 + 900, ""),
        ("mpc.gencost(1, :) = [1 0 0 3 0 0 30 300.00001 90 900];", 1500, ""),
        ("mpc.gencost(2, :) = [2 0 0 4 0 0.1 30 7 0 0];", 1597, ""),
        ("mpc.bus(3, 3) = 0; mpc.gen(2, [9 10]) = [0 -20];", 200 - 600, "Dispatchable"),
        ("mpc.gencost = []; mpc.gen(2, 2) = 40;", 50 * 50, "no gencost"),
        (DC_LINE.format(-5), 70 * 10 + 20 * 30, "HVDC"),
        (DC_LINE.format(0), 70 * 10 + 20 * 30, "within its range"),
    ],
)
def test_cost_by_hand(tmp_path, change, cost, note):
    result = clear_text(tmp_path, triangle_text() + change)
    assert result.total_cost == pytest.approx(cost)
    assert note in " ".join(result.notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("mpc = scale_load(2, mpc);", "line 22.*scale_load"),
        ("x = 1 + ...\n 2;\nif x\nend", "line 24.*if x"),
        ("mpc.bus = mpc.bus';", "line 22"),
        ("mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);", "line 22"),
        ("mpc.bus(4, 3) = 1;", "outside the table"),
        ("x = 2^3^2;", "line 22"),
        ("x = 1/0;", "line 22"),
        ("x = [1 - 2];", "not a number"),
        ("x = [1 2; 3];", "row 2 has 1 cells"),
        ("mpc.bus(3, 3) = NaN;", "bus row 3 has no finite pd"),
        ("mpc.bus(3, 1) = 10;", "bus rows 3"),
        ("mpc.branch(2, 2) = 7;", "branch 2 is at bus 7"),
        ("mpc.gencost(2, :) = [2 0 0 4 1 0 30 0 0 0];", "gen 2 has a cost of degree 3"),
        ("mpc.gencost(1, :) = [1 0 0 3 0 0 30 301 90 900];", "gen 1 has a non-convex"),
        ("mpc.gencost(1, 4) = 9;", "gen 1 has a cost that lacks"),
        ("mpc.gencost = [2 0 0 2 1 0];", "gencost has 1 rows"),
        ("mpc.A = [1 0 0];", "'A', which is not supported"),
        (DC_LINE.format(6), "dcline 1 has a missing or impossible"),
    ],
)
def test_refusals(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        clear_text(tmp_path, triangle_text() + change)


def test_a_file_cut_before_its_costs_is_refused(tmp_path):
    text = triangle_text()
    for length in range(0, text.index("mpc.gencost") - 3, 7):
        with pytest.raises(InputError):
            clear_text(tmp_path, text[:length])


def test_arithmetic_is_matlabs():
    text = """[~, PV, ...
        REF] = idx_bus; pf = 0.8;
    mpc.t = [135/sqrt(3), -2^2, 1e1; 1 2 3];
    mpc.copy = mpc.t;
    mpc.t(:, [PV REF]) = mpc.t(:, [PV, REF]) .* sin(acos(pf)) / (2^2 / 8);
    """
    fields = read_variables(text, "case.m")
    assert fields["t"] == pytest.approx(np.array([[135 / math.sqrt(3), -4.8, 12], [1, 2.4, 3.6]]))
    assert fields["copy"][1].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("formula", "row"),
    [
        ("[150 -50] * 2", [300, -100]),
        ("2 * [150 +50]", [300, 100]),
        ("[150 - 50] * 2", [200]),
        ("[150-50, 1] * 2", [200, 2]),
        ("[1.5 .5 -1e-1 -a] / 2", [0.75, 0.25, -0.05, -1.5]),
        ("[a (1) (a -1) -sqrt(4)] * 1", [3, 1, 2, -2]),
        ("[1 -2] .* [3 -4]", [3, 8]),
        ("+[a - 1 a * 2 -a]", [2, 6, -3]),
    ],
)
def test_spaces_part_cells_as_in_matlab(formula, row):
    assert read_variables(f"a = 3; mpc.t = {formula};", "case.m")["t"].tolist() == [row]


def test_the_first_format(tmp_path):
    text = triangle_text().replace("mpc.version = '2';", "").replace("mpc.", "")
    text = text.replace("mpc =", "[baseMVA, bus, gen, branch, areas, gencost] =")
    results = "branch(3, [12 13]) = [-1 1];"
    assert clear_text(tmp_path, text + results).total_cost == pytest.approx(1500)


@pytest.mark.parametrize("loose", [False, True])
def test_mat_files(tmp_path, monkeypatch, loose):
    path, fields = tmp_path / "case.mat", TRIANGLE | {"baseMVA": 100, "version": "2"}
    savemat(path, fields if loose else {"mpc": fields}, do_compression=True)
    assert pg.clear(pg.load(path, LOSSLESS)).total_cost == pytest.approx(1500)
    whole = path.read_bytes()
    for content, message in [(whole[:200], "cut short"), (b"MATLAB 7.3 MAT-file", "v7.3")]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            pg.load(path)
    path.write_bytes(whole)
    monkeypatch.setattr(matpower_files, "MOST_BYTES", 100)
    with pytest.raises(InputError, match="unpacks to"):
        pg.load(path)


def test_mat_file_from_pandapower(tmp_path):
    import pandapower.networks
    from pandapower.converter.matpower import to_mpc

    net = pandapower.networks.case9()
    to_mpc(net, str(tmp_path / "case.mat"), init="flat", mode="opf")
    pandapower.rundcopp(net)
    result = pg.clear(pg.load(tmp_path / "case.mat", LOSSLESS))
    assert result.total_cost == pytest.approx(net.res_cost, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("pglib/pglib_opf_case5_pjm.m", 17479.897),
        ("pglib/pglib_opf_case24_ieee_rts__api.m", 148857.401),
        ("pglib/pglib_opf_case73_ieee_rts.m", 183003.721),
        ("pglib/pglib_opf_case73_ieee_rts__api.m", 472174.081),
        ("pglib/pglib_opf_case118_ieee.m", 93132.679),
        ("rts_gmlc/RTS_GMLC.m", 225806.07),
    ],
)
def test_known_costs(name, cost):
    result = pg.clear(pg.load(outside_data(name), LOSSLESS))
    assert result.total_cost == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize("model", ["ptdf", "linear_ac"])
def test_a_feeder_in_ohms_equals_pandapowers(model):
    ours, theirs = (
        pg.clear(pg.load(source, {"grids.grid.model": model}))
        for source in (packaged("matpower", "case33bw.m"), "pandapower:case33bw")
    )
    assert ours.total_cost == pytest.approx(theirs.total_cost, rel=1e-6)
    assert ours.lines.p_mw.tolist() == pytest.approx(theirs.lines.p_mw.tolist(), abs=1e-6)
    assert ours.lines.loss_mw.tolist() == pytest.approx(theirs.lines.loss_mw.tolist(), abs=1e-6)
