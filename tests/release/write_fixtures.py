"""Writes a release's `interface.json` and `written.tar.xz`, with that release on the path.

The tests beside this file hold today's code against those two. They allow additions, and refuse
anything that would break a program or a folder made for the release. So a failure is mended in the
code, never in the fixtures. Run this only to pin more, from `tests/`, with a commit that
`releases.py` lists:

    git worktree add ../../released ae91706
    PYTHONPATH=../../released python -m release.write_fixtures

All the data are synthetic or bundled.
"""

import ast
import contextlib
import hashlib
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
from release.releases import FIRST, RELEASES

import p2pgrid as pg
from p2pgrid import choices

TREE = Path(pg.__file__).resolve().parents[1]
CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


def source_digest():
    sources = sorted(TREE.glob("p2pgrid/**/*.py"))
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


def two_voltage_levels(iron_loss_kw=0, no_load_current_percent=0):
    grid = pp.create_empty_network()
    pp.create_buses(grid, 4, [110, 110, 20, 20])
    pp.create_ext_grid(grid, 0)
    pp.create_line(grid, 0, 1, 20, "149-AL1/24-ST1A 110.0")
    pp.create_transformer_from_parameters(
        grid, 1, 2, 25, 110, 20, 0.3, 12, iron_loss_kw, no_load_current_percent
    )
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


def low_voltage_feeder():
    """The transformer has iron losses, and the last cable is too thin for all the solar power."""
    feeder = pp.create_empty_network()
    pp.create_buses(feeder, 5, [20, 0.4, 0.4, 0.4, 0.4], min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(feeder, 0)
    pp.create_transformer_from_parameters(feeder, 0, 1, 0.1, 20, 0.4, 1.5, 4, 0.2, 0.3)
    pp.create_lines(feeder, [1, 2, 2], [2, 3, 4], [0.2, 0.15, 0.1], "NAYY 4x50 SE")
    feeder.line.loc[2, "max_i_ka"] = 0.01
    return feeder


def neighbourhood(grids=None):
    """Four homes with a supplier. Text that looks like a formula gives its folder format 2."""
    agents = pd.DataFrame({"agent": ["ann", "=1+1", "007", "dan"]})
    loads = dict(zip(agents.agent, ["-load", "-0.6*load", "-1.3*load", "-0.8*load"], strict=True))
    assets = [
        {"asset": f"{home} load", "agent": home, "p_min_kw": load, "p_max_kw": load}
        for home, load in loads.items()
    ]
    assets += [
        {"asset": "ann panels", "agent": "ann", "p_min_kw": 0, "p_max_kw": "4*sun"},
        {"asset": "dan panels", "agent": "dan", "p_min_kw": 0, "p_max_kw": "12*sun"},
    ]
    battery = {"energy_kwh": 4, "power_kw": 2, "charge_efficiency": 0.95, "wear_per_kwh": 0.02}
    pump = {"energy_kwh": 6, "power_kw": 2, "max_discharge_kw": 0, "initial_kwh": 3}
    pump |= {"drain_kw": "heat", "charge_efficiency": "cop", "standing_loss_per_h": 0.01}
    stay = {"arrival": "13:00", "departure": "17:00", "energy_needed_kwh": 9, "power_kw": 4}
    profiles = pd.DataFrame(
        {
            "retail": [0.27, 0.22, 0.2, 0.24, 0.29, 0.33, 0.41, 0.37],
            "sun": [0.3, 0.8, 1, 0.7, 0.35, 0.1, 0, 0],
            "load": [1.1, 0.8, 0.9, 1.2, 1, 1.5, 2.1, 1.8],
            "heat": [2.4, 2, 1.7, 1.6, 1.8, 2.1, 2.5, 2.7],
            "cop": [3, 3.2, 3.4, 3.5, 3.3, 3.1, 2.9, 2.8],
        },
        index=pd.date_range("2024-04-08 11:00", periods=8, freq="h", tz="Europe/Berlin"),
    )
    settings = {
        "supplier.import_price_per_kwh": "retail",
        "supplier.export_price_per_kwh": 0.08,
        "supplier.sharing_key": {"ann": 2, "=1+1": 1, "007": 1, "dan": 3},
        "time.horizon": 4,
        "time.lookahead": 2,
    }
    if grids:
        agents = agents.assign(grid="lv", bus=[2, 3, 3, 4])
        settings |= {"grids.lv.import_agents": False, "losses.no_load": True}
    return pg.make_case(
        agents=agents,
        assets=assets,
        storage=[
            {"asset": "battery", "agent": "ann", **battery},
            {"asset": "heat pump", "agent": "007", **pump},
        ],
        vehicles=[{"vehicle": "car", "agent": "=1+1", "charge_efficiency": 0.9, **stay}],
        profiles=profiles,
        grids=grids,
        settings=settings,
    )


def first_cases():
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


def second_cases():
    return first_cases() | {
        "street": neighbourhood({"lv": low_voltage_feeder()}),
        "homes": neighbourhood(),
        "split_with_iron": pg.make_case(
            grids={"grid": two_voltage_levels(iron_loss_kw=14, no_load_current_percent=0.07)},
            settings={"grids.grid.split_below_kv": 110},
        ),
    }


def write_folders(release, root):
    cases = root / "cases"
    for name, case in (first_cases() if release is FIRST else second_cases()).items():
        pg.save_case(case, cases / name)
    for name, (case, clear) in release.runs.items():
        clear(pg.load(cases / case)).save(root / "results" / name)
    for name, make in (
        release.matchings | release.comparisons | release.charge_comparisons
    ).items():
        make(cases).save(root / "results" / name)
    runs.clear_over_time(cases, root / "checkpoints" / "over_time")
    runs.sweep(cases, root / "checkpoints" / "sweep").to_csv(root / "sweep.csv", index=False)
    for name, (line, expected_code) in release.commands.items():
        code, printed = interface.run_command(line, Path("commands", name))
        assert code == expected_code, printed


def python_in(path):
    """A script's text, or all the Python examples of a page."""
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    return text


def script_imports(release):
    """What the released scripts import from p2pgrid, with the parameters of what can be called."""
    paths = []
    for pattern in release.scripts:
        for script in sorted(TREE.glob(pattern)):
            for node in ast.walk(ast.parse(python_in(script))):
                if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "p2pgrid":
                    paths += [f"{node.module}.{alias.name}" for alias in node.names]
    described = {}
    for path in paths:
        value = interface.imported(path)
        try:
            described[path] = {"parameters": interface.parameters(value)}
        except (TypeError, ValueError):  # no callable, or an error class without a signature
            described[path] = {}
    return described


def documented_components(release, cases):
    """Of each model's components, those whose name the release's docs give as code."""
    pages = [path.read_text(encoding="utf-8") for path in TREE.glob("docs/*.md")]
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
        for name, (case, options) in release.models.items()
    }


def describe(release, root):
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
            for label, thing in release.objects(root / "cases").items()
        },
        "script_imports": script_imports(release),
        "models": documented_components(release, root / "cases"),
        "flags": {command: interface.flags(command) for command in commands},
        "files": {name: interface.files(root / "commands" / name) for name in release.commands},
        "checks": {
            name: [check.name for check in pg.load_result(root / "results" / name).verify().checks]
            for name in [*release.runs, *release.matchings]
        },
    }


def as_json(value, depth=0):
    """JSON with a line for each pinned thing."""
    if not isinstance(value, dict) or not value or depth == 3:
        return json.dumps(value)
    indent = "  " * depth
    lines = [f"{indent}  {json.dumps(key)}: {as_json(value[key], depth + 1)}" for key in value]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def is_figure(path):
    """The figures are large, and `interface.json` has their names."""
    if path.suffix == ".html":
        return path.name == "map.html" or "<img" in path.read_text(encoding="utf-8")
    return path.suffix in (".png", ".pdf")


def main():
    release = {release.source_digest: release for release in RELEASES}.get(source_digest())
    if release is None:
        commits = " or ".join(release.commit for release in RELEASES)
        raise SystemExit(f"{TREE} is not commit {commits}. Put one of them on PYTHONPATH.")
    release.folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        root = Path()
        write_folders(release, root)
        described = as_json(describe(release, root))
        (release.folder / "interface.json").write_text(described + "\n", encoding="utf-8")
        with tarfile.open(release.folder / "written.tar.xz", "w:xz") as archive:
            for path in sorted(root.rglob("*")):
                if path.is_file() and not is_figure(path):
                    entry = tarfile.TarInfo(path.as_posix())
                    entry.size = path.stat().st_size
                    with path.open("rb") as file:
                        archive.addfile(entry, file)


if __name__ == "__main__":
    main()
