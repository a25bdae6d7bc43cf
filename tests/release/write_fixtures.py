"""Writes `interface.json` and `written.tar.xz` with the release, commit e83db72.

The tests beside this file hold today's code against those two. They allow additions, and refuse
anything that would break a program or a folder made for the release. So a failure is mended in the
code, never in the fixtures. Run this only to pin more, from `tests/`:

    git worktree add ../../released e83db72
    PYTHONPATH=../../released python -m release.write_fixtures

All the data are synthetic or bundled.
"""

import ast
import contextlib
import hashlib
import importlib
import inspect
import json
import re
import tarfile
import tempfile
from pathlib import Path

import pandapower as pp
import pandas as pd
from cases import market, net, no_grid, random_case, timed
from release import interface, runs

import p2pgrid as pg
from p2pgrid import choices

HERE = Path(__file__).resolve().parent
RELEASE = Path(pg.__file__).resolve().parents[1]
RELEASE_DIGEST = "efb779c7fddf1dd4"
CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


def source_digest():
    sources = sorted(RELEASE.glob("p2pgrid/**/*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def feeder_with_switches():
    """The closed bus switch becomes a line that the tables do not list."""
    feeder = pp.create_empty_network()
    pp.create_buses(feeder, 5, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(feeder, 0)
    pp.create_lines(feeder, [0, 1, 2, 0], [1, 2, 3, 3], 2, CABLE)
    pp.create_switch(feeder, 3, 3, "l", closed=False)
    pp.create_switch(feeder, 3, 4, "b")
    pp.create_loads(feeder, [2, 4], [1.0, 0.5], q_mvar=[0.2, 0.1])
    return feeder


def two_voltage_levels():
    grid = pp.create_empty_network()
    pp.create_buses(grid, 4, [110, 110, 20, 20])
    pp.create_ext_grid(grid, 0)
    pp.create_line(grid, 0, 1, 20, "149-AL1/24-ST1A 110.0")
    pp.create_transformer_from_parameters(grid, 1, 2, 25, 110, 20, 0.3, 12, 0, 0)
    pp.create_line(grid, 2, 3, 2, CABLE)
    pp.create_loads(grid, [1, 3], [10, 2], q_mvar=[0, 0.4])
    return grid


def tied_grids():
    """The far ends of the ties, and the transformer's star point, are buses in no table."""
    north = pp.create_empty_network()
    pp.create_buses(north, 4, [110, 110, 20, 10])
    pp.create_ext_grid(north, 0)
    pp.create_line(north, 0, 1, 20, "149-AL1/24-ST1A 110.0")
    pp.create_transformer3w(north, 1, 2, 3, "63/25/38 MVA 110/20/10 kV")
    north.trafo3w[["pfe_kw", "i0_percent"]] = 0.0
    south = pp.create_empty_network()
    pp.create_buses(south, 2, 110)
    pp.create_ext_grid(south, 0)
    pp.create_line(south, 0, 1, 30, "149-AL1/24-ST1A 110.0")
    tie = {"from_grid": "north", "to_grid": "south", "rating_mva": 10, "r_ohm": 2, "x_ohm": 12}
    return market(
        {
            "hydro": ("north", 0, 0, 60, 20, 0.1),
            "works": ("north", 2, -8, -8),
            "village": ("north", 3, -3, -3),
            "gas": ("south", 0, 0, 60, 45, 0.2),
            "city": ("south", 1, -30, -30),
        },
        {"north": north, "south": south},
        {
            "grids.*.model": "ptdf",
            "ties": [tie | {"from_bus": bus, "to_bus": bus} for bus in (0, 1)],
        },
    )


def flexible(low, high, cost, curvature):
    return {"p_min_mw": low, "p_max_mw": high, "cost_per_mwh": cost, "cost_per_mw2h": curvature}


def collective(settings, grids=None):
    homes = {
        "ann": flexible(0, "2*sun", 5, 4),
        "bob": flexible("-2*load", "-0.5*load", 150, 30),
        "cat": flexible("-load", "0.5*sun", 90, 40),
        "dan": flexible(-1.5, -0.2, 120, 25),
    }
    agents = pd.DataFrame({"agent": list(homes), "community": ["north", "north", "south", "south"]})
    return pg.make_case(
        agents=agents.assign(grid="lv", bus=[1, 2, 2, 1]) if grids else agents,
        assets=[{"asset": name, "agent": name, **row} for name, row in homes.items()],
        storage=[{"asset": "battery", "agent": "ann", "energy_mwh": 0.5, "power_mw": 0.3}],
        profiles={"sun": [0.1, 1.6, 1, 0], "load": [1, 0.5, 0.8, 1.4], "buy": [60, 50, 70, 100]},
        grids=grids,
        settings={
            "time.horizon": 2,
            "market.community_fee_per_mwh": 1,
            "collective.import_price_per_mwh": "buy",
            "collective.export_price_per_mwh": 30,
        }
        | settings,
    )


def make_cases():
    battery = {
        "energy_mwh": 2,
        "power_mw": 1,
        "charge_efficiency": 0.9,
        "discharge_efficiency": 0.95,
        "initial_mwh": 0.5,
    }
    agents = {
        "hydro": (0, 5, 20, 1),
        "gas": (0, 5, 35, 2),
        "mill": (-4, -1, 60, 3),
        "007": (-2, -2),  # a name that must stay text
    }
    return {
        "five_bus": pg.load("five-bus"),
        "switches": pg.load(feeder_with_switches()),
        "split": pg.make_case(
            grids={"grid": two_voltage_levels()}, settings={"grids.grid.split_below_kv": 110}
        ),
        "ties": tied_grids(),
        "no_grid": no_grid(agents, partners=[("mill", "gas", 2)]),
        "meshed": random_case(2, fees=False, settings={"market.layout": "p2p"}),
        "custom": next(
            case
            for case in (random_case(seed, fees=True) for seed in range(50))
            if case.settings.market.layout == "custom"
        ),
        "negative_price": market(
            {"wind": ("tso", 0, 0, 10, -20, 0.1), "town": ("tso", 1, -4, -4)},
            {"tso": net([(0, 1, 0.005, 0.02, 8)])},
            {"grids.tso.model": "ptdf"},
        ),
        "storage": timed(
            {
                "plant": flexible(0, 8, "price", 2) | {"ramp_mw_per_h": 1},
                "peaker": flexible(0, 8, 90, 3),
                "home": {"p_min_mw": "-load", "p_max_mw": "-load"},
                "pump": flexible(-2, 0, 0, 1) | {"daily_energy_mwh": -12},
            },
            pd.DataFrame(
                {"price": [20, 70, 10, 60, 15, 80], "load": [2, 4, 3, 5, 4, 3]},
                index=pd.date_range("2024-03-01 21:00", periods=6, freq="h"),
            ),
            {"time.horizon": 2},
            {"home": battery},
        ),
        "feeder_over_time": pg.make_case(
            agents=[{"agent": "farm", "grid": "mv", "bus": 3}],
            assets=[{"asset": "panels", "agent": "farm", **flexible(0, "sun", 5, 1)}],
            storage=[{"asset": "battery", "agent": "farm", **battery}],
            profiles={"sun": [0, 2, 1, 0], "price": [30, 60, 40, 90]},
            grids={"mv": feeder_with_switches()},
            settings={
                "time.hours": 0.5,
                "time.horizon": 2,
                "grids.mv.ext_grid_price_per_mwh": "price",
            },
        ),
        "collective": collective({}),
        "collective_on_grid": collective(
            {"grids.lv.import_agents": False, "collective.goal": "peak_shaving"},
            {"lv": net([(0, 1, 0.005, 0.004, 3), (1, 2, 0.006, 0.004, 1.5)], band=(0.9, 1.1))},
        ),
        "collective_one_period": no_grid(
            agents, {"collective.import_price_per_mwh": 32, "collective.export_price_per_mwh": 10}
        ),
    }


def write_folders(root):
    cases = root / "cases"
    for name, case in make_cases().items():
        pg.save_case(case, cases / name)
    for name, (case, clear) in runs.RUNS.items():
        clear(pg.load(cases / case)).save(root / "results" / name)
    for name, make in (runs.MATCHINGS | runs.COMPARISONS).items():
        make(cases).save(root / "results" / name)
    runs.clear_over_time(cases, root / "checkpoints" / "over_time")
    runs.sweep(cases, root / "checkpoints" / "sweep").to_csv(root / "sweep.csv", index=False)
    for name, (line, expected_code) in runs.COMMANDS.items():
        code, printed = interface.run_command(line, Path("commands", name))
        assert code == expected_code, printed


def script_imports():
    """What the released studies, and the script that makes the bundled cases, import."""
    imported = {}
    for path in [*sorted(RELEASE.glob("studies/*.py")), RELEASE / "networks" / "make.py"]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("p2pgrid."):
                for alias in node.names:
                    value = getattr(importlib.import_module(node.module), alias.name)
                    described = (
                        {"parameters": interface.parameters(value)} if callable(value) else {}
                    )
                    imported[f"{node.module}.{alias.name}"] = described
    return imported


def documented_components(cases):
    """Of each model's components, those whose name the release's docs give as code."""
    pages = [path.read_text(encoding="utf-8") for path in RELEASE.glob("docs/*.md")]
    code = " ".join(re.findall(r"`([^`]+)`", "".join(pages).replace("```", "`")))
    blocks = {"agent", "operator", "coupling", "links", "period"}
    whole_model = {"extra_cost", "dual"}

    def is_documented(path):
        names = path.split(".")
        if names[-1] in blocks or path in whole_model:
            return True
        return len(names) > 1 and re.search(rf"\b{names[-2]}\.{names[-1]}\b", code)

    return {
        name: {
            path: kind
            for path, kind in interface.components(pg.build(cases / case, **options)).items()
            if is_documented(path)
        }
        for name, (case, options) in interface.MODELS.items()
    }


def describe(root):
    offered = {name: getattr(pg, name) for name in pg.__all__}
    commands = ("", "clear", "check", "compare", "sweep", "match", "app", "new", "generate")
    with_signature = [name for name, value in offered.items() if inspect.isfunction(value)]
    with_signature += ["Terms", "InputError", "ConvergenceError", "VerificationError"]
    return {
        "names": list(offered),
        "functions": {name: interface.parameters(offered[name]) for name in with_signature},
        "errors": {
            name: [base.__name__ for base in value.__mro__]
            for name, value in offered.items()
            if name.endswith("Error")
        },
        "choices": {name: value for name, value in vars(choices).items() if name.isupper()},
        "bundled": pg.bundled(),
        "objects": {
            label: {
                name: interface.member(getattr(thing, name))
                for name in dir(thing)
                # `of` made a result from inner objects, which no public function hands out.
                if not name.startswith("_") and name != "of"
            }
            for label, thing in interface.public_objects(root / "cases").items()
        },
        "script_imports": script_imports(),
        "models": documented_components(root / "cases"),
        "flags": {command: interface.flags(command) for command in commands},
        "files": {name: interface.files(root / "commands" / name) for name in runs.COMMANDS},
        "checks": {
            name: [check.name for check in pg.load_result(root / "results" / name).verify().checks]
            for name in [*runs.RUNS, *runs.MATCHINGS]
        },
    }


def as_json(value, depth=0):
    """JSON with a line for each pinned thing."""
    if not isinstance(value, dict) or not value or depth == 3:
        return json.dumps(value)
    indent = "  " * depth
    lines = [f"{indent}  {json.dumps(key)}: {as_json(value[key], depth + 1)}" for key in value]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def main():
    if source_digest() != RELEASE_DIGEST:
        raise SystemExit(f"{RELEASE} is not commit e83db72. Put that commit on PYTHONPATH.")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        root = Path()
        write_folders(root)
        (HERE / "interface.json").write_text(as_json(describe(root)) + "\n", encoding="utf-8")
        with tarfile.open(HERE / "written.tar.xz", "w:xz") as archive:
            for path in sorted(root.rglob("*")):
                # The figures are large, and `interface.json` has their names.
                is_figure = path.suffix in (".png", ".pdf") or path.match("compare/report.html")
                if path.is_file() and not is_figure:
                    entry = tarfile.TarInfo(path.as_posix())
                    entry.size = path.stat().st_size
                    with path.open("rb") as file:
                        archive.addfile(entry, file)


if __name__ == "__main__":
    main()
