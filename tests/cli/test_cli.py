"""The command, as users run it."""

import json
import subprocess
import sys

import pandas as pd
import pytest
from cases import REFERENCE, assert_same

import p2pgrid as pg
from p2pgrid.cli.main import main

CONTRACT = {
    "agents": "agent grid bus p_mw q_mvar price_per_mwh allocated_loss_mw revenue fees",
    "trades": (
        "agent partner p_mw loss_mw trade_price_per_mwh grid_price_per_mwh loss_price_per_mwh"
    ),
    "buses": "grid bus price_per_mwh vm_pu",
    "lines": "grid line from_bus to_bus p_mw q_mvar loss_mw loading_percent",
    "operators": "grid losses_mw import_mw surplus",
}


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from p2pgrid.cli.parser import make_parser; import p2pgrid.cli.main; "
        "make_parser().format_help(); print({'numpy', 'pandas', 'pyomo'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_clear_writes_the_documented_files(run, tmp_path):
    out = tmp_path / "deep" / "out"
    options = (
        "--policy individual --losses piecewise --solver highs --set market.fee_per_mwh=2 --set "
        "grids.south.policy=capacity"
    )
    code, printed = run("clear", REFERENCE / "p2p_socialized", "--out", out, *options.split())
    assert code == 0 and "verified" in printed
    for name, columns in CONTRACT.items():
        assert set(columns.split()) <= set(pd.read_csv(out / f"{name}.csv"))
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["status"], summary["solver"], summary["version"]) == (
        "optimal",
        "highs",
        pg.__version__,
    )
    assert [grid["policy"] for grid in summary["settings"]["grids"].values()] == [
        "individual",
        "individual",
        "capacity",
    ]
    again = pg.clear(REFERENCE / "p2p_socialized", settings=summary["settings"])
    assert summary["total_cost"] == pytest.approx(again.total_cost)
    assert pd.read_csv(out / "agents.csv").fees.sum() > 100


def test_compare_writes_tables_and_figures(run, folder, tmp_path):
    for name in ("agents.csv", "assets.csv"):
        (folder / name).write_text((folder / name).read_text().replace("city,", r"$\oops{$,"))
    code, printed = run("compare", folder, "--out", tmp_path / "out")
    assert code == 0 and "far_village" in printed
    policies = pd.read_csv(tmp_path / "out/policies.csv")
    assert list(policies)[:6] == [
        "policy",
        "agent",
        "allocated_loss_mw",
        "revenue",
        "payment_change",
        "payment_change_percent",
    ]
    assert policies.policy.value_counts().to_dict() == {
        "socialized": 4,
        "individual": 4,
        "capacity": 4,
        "volume": 4,
    }
    assert (tmp_path / "out/payment_changes.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "source", ["five-bus", "ieee33", "pandapower:case9", REFERENCE / "community_fees_mixed"]
)
def test_new_copies_a_case_that_clears_the_same(run, tmp_path, source):
    assert run("new", tmp_path / "mine", "--from", source)[0] == 0
    assert_same(pg.clear(source), pg.clear(tmp_path / "mine"))
    assert len(pd.read_csv(tmp_path / "mine/assets.csv")) == len(pg.load(source).assets)
    code, printed = run("new", tmp_path / "mine")
    assert code == 2 and "will not replace" in printed


def test_the_bundled_flagship_is_what_its_recipe_makes(run, tmp_path, flagship):
    assert run("new", tmp_path / "more", "--from", "rts96-ieee33", "--feeders", 13)[0] == 0
    more = pg.load(tmp_path / "more")
    assert len(more.assets) == len(flagship.assets) + 32
    pd.testing.assert_frame_equal(more.assets[:-32], flagship.assets)


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("case.toml", "layout", "layuot", ["market.layuot", "'layout'"]),
        ("case.toml", '"quadratic"', '"quadratc"', ["losses.model", "'quadratic'"]),
        ("case.toml", '"quadratic"', "quadratic", ["not valid TOML", "line"]),
        ("case.toml", "format = 1", "format = 99", ["format 99", "Upgrade"]),
        ("case.toml", "[market]", "[market]\nfee_per_mwh = -1", ["fee_per_mwh", "at least 0"]),
        ("case.toml", "[market]", "[market]\nfee_per_mwh = nan", ["fee_per_mwh"]),
        ("case.toml", "bus = 3", "bus = 30", ["no bus 30"]),
        ("case.toml", 'grid = "tso"', 'grid = "dso"', ["loop"]),
        ("case.toml", "connect", "# connect", ["nothing joins"]),
        ("case.toml", "dso.json", "gone.json", ["gone.json"]),
        ("case.toml", '"p2p"', '"custom"', ["partners.csv"]),
        ("tso.json", "{", "[", ["tso.json", "not a readable"]),
        ("agents.csv", "city,tso,2", "city,tso,7", ["agents.csv, row 3", "no bus 7"]),
        ("agents.csv", "city,tso", "city,tsp", ["row 3", "'tso'"]),
        ("agents.csv", "city,", "generator,", ["repeats agents.csv, row 2"]),
        ("assets.csv", "cost_per_mwh", "cost_per_mhw", ["cost_per_mhw", "'cost_per_mwh'"]),
        ("assets.csv", "0,100", "200,100", ["row 2", "p_min_mw"]),
        ("assets.csv", "0,100", "0,lots", ["row 2", "p_max_mw", "'lots'"]),
        ("assets.csv", "0,100", "0,NaN", ["row 2", "p_max_mw"]),
        ("assets.csv", "0,100", "0,", ["row 2", "empty"]),
        ("assets.csv", "0.05", "0,05", ["row 2", "9 cells"]),
        ("assets.csv", "0.05", "-0.05", ["turbine", "non-convex"]),
        ("assets.csv", ",city,", ",citty,", ["row 3", "'city'"]),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(run, folder, tmp_path, file, old, new, words):
    edit(folder / file, old, new)
    code, printed = run("clear", folder, "--out", tmp_path / "out")
    assert code == 2
    assert [word for word in words if word not in printed] == []
    assert [path.name for path in tmp_path.iterdir()] == ["case"]


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ("clear rts69", "'rts96'"),
        ("clear five-bus --set market.fee=1", "fee_per_mwh"),
        ("clear five-bus --set grids.tsp.policy=individual", "'tso'"),
        ("clear five-bus --set nonsense", "KEY=VALUE"),
        ("clear five-bus --policy fair", "socialized"),
        ("clear five-bus --time-limit -1", "time limit"),
        ("compare five-bus --losses none", "'quadratic'"),
        ("new somewhere --from ieee33 --feeders 3", "rts96-ieee33"),
    ],
)
def test_bad_arguments_exit_2(run, arguments, word):
    code, printed = run(*arguments.split())
    assert code == 2 and word in printed


@pytest.mark.parametrize("command", ["clear", "compare"])
def test_an_infeasible_market_exits_3_and_keeps_earlier_output(run, folder, tmp_path, command):
    assert run("clear", folder, "--out", tmp_path / "out")[0] == 0
    before = contents(tmp_path / "out")
    edit(folder / "assets.csv", "0,100", "0,10")
    code, printed = run(command, folder, "--out", tmp_path / "out")
    assert code == 3 and "infeasible" in printed
    assert contents(tmp_path / "out") == before


def test_output_replaces_only_our_own_files(run, folder, tmp_path):
    before = contents(folder)
    code, printed = run("clear", folder, "--out", folder)
    assert code == 2 and "agents.csv" in printed and contents(folder) == before

    out = tmp_path / "out"
    out.mkdir()
    (out / "mine.txt").write_text("keep")
    pg.compare(folder, shares=()).save(out)
    assert run("clear", folder, "--out", out)[0] == 0
    assert (out / "mine.txt").read_text() == "keep"
    assert not (out / "policies.csv").exists()


def test_a_failed_write_leaves_the_folder_as_it_was(tmp_path, monkeypatch):
    import shutil

    pg.clear("five-bus").save(tmp_path / "out")
    before, move, moves = contents(tmp_path / "out"), shutil.move, []

    def fail_midway(source, destination):
        moves.append(source)
        if len(moves) == len(before) + 3:
            raise OSError(28, "No space left on device")
        move(source, destination)

    monkeypatch.setattr(shutil, "move", fail_midway)
    with pytest.raises(pg.InputError, match="No space"):
        pg.clear("ieee33").save(tmp_path / "out")
    assert contents(tmp_path / "out") == before
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.parametrize("depth", [400, 600])
@pytest.mark.parametrize("value", ["[{}]", "{{a={}}}"])
def test_deeply_nested_values_exit_2(capsys, depth, value):
    text = "1"
    for _ in range(depth):
        text = value.format(text)
    with pytest.raises(SystemExit, match="2"):
        main(["clear", "five-bus", "--set", f"market.fee_per_mwh={text}"])
    assert "nests brackets too deeply" in capsys.readouterr().err
