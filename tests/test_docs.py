"""The docs describe this code: their examples run, and they name all that there is."""

import ast
import configparser
import re
import shlex
import shutil
from dataclasses import fields
from pathlib import Path

import networkx
import pytest
from cases import random_case
from pyomo.core import Constraint

import p2pgrid as pg
from p2pgrid.case import settings
from p2pgrid.choices import FORMS, GRID_MODELS
from p2pgrid.report.terms import TERMS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = [
    "solvers", "case", "io", "examples", "grid", "market", "results", "jobs", "clearing",
    "experiments", "plots", "report", "app", "cli",
]  # fmt: skip


def text(*names):
    return "".join((ROOT / "docs" / name).read_text(encoding="utf-8") for name in names)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def pages_with(language):
    found = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", found, ids=[page.name for page in found])


@pages_with("python")
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "docs", "docs")
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["pg"] is pg
    if page.name.startswith("tutorial"):
        printed = [line.rstrip() for line in capsys.readouterr().out.splitlines()]
        assert printed == "".join(blocks(page, "text")).splitlines()


def test_a_meter_file_gives_bills_in_under_twenty_lines():
    code = blocks(ROOT / "docs/tutorial-neighbourhood.md", "python")[0]
    assert "result.bills" in code
    assert len(code.splitlines()) < 20


def test_the_glossary_and_the_reference_are_whole():
    rows = [f"| {term} | {meaning} |" for term, (_, meaning) in TERMS.items()]
    assert [row for row in rows if row not in text("glossary.md")] == []
    listed = re.findall(r"^::: p2pgrid\.(\w+)$", text("api.md"), re.MULTILINE)
    assert set(listed) == set(pg.__all__) - {"__version__"}


@pages_with("sh")
def test_commands_run(page, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks(page, "sh")).splitlines():
        code, printed = run(*shlex.split(line, comments=True)[1:])
        assert code == 0, printed


def test_the_readme_shows_what_its_commands_print(run):
    printed = run("compare", "rts96-ieee33")[1] + run("clear", "village")[1]
    shown = blocks(PAGES[0], "console")[0].splitlines()
    expected = [line for line in shown if not line.startswith(("$", "Cleared", "..."))]
    assert len(expected) > 5
    assert set(expected) <= set(printed.splitlines())


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles
                ]
                assert anchor in slugs, (page.name, anchor)


def test_every_constraint_has_its_entry():
    names = set()
    for seed, form in enumerate(FORMS * 2):
        changes = {"grids.east.max_angle_degree": 5, "market.layout": "community"}
        case = random_case(seed, fees=seed < 3, settings=changes)
        for losses in ("quadratic", "linear"):
            names |= {
                f"{c.parent_block().parent_component().local_name}.{c.local_name}"
                for c in pg.build(case, form=form, losses=losses).component_objects(Constraint)
            }
    for grid_model in GRID_MODELS:
        model = pg.build("ieee33", grid_model=grid_model)
        own = next(iter(model.operator.values()))
        names |= {f"operator.{c.local_name}" for c in own.component_objects(Constraint)}
    for goal in ("peak_shaving", "min_max_import"):
        model = pg.build("collective-15", settings={"time.periods": 2, "collective.goal": goal})
        for block in (model.links, model.period[0].coupling):
            names |= {
                f"{block.local_name}.{c.local_name}" for c in block.component_objects(Constraint)
            }
    assert len(names) > 25
    assert [
        name for name in names if f"`{name}`" not in text("model.md", "time.md", "collectives.md")
    ] == []


def test_every_setting_and_column_is_documented(flagship_result):
    pages = text(*(page.name for page in PAGES[1:]))
    sections = (
        settings.MarketSettings,
        settings.LossSettings,
        settings.GridSettings,
        settings.TimeSettings,
        settings.CollectiveSettings,
        settings.SupplierSettings,
        settings.ChargeSettings,
    )
    names = [item.name for section in sections for item in fields(section)]
    for table in ("agents", "assets", "trades", "buses", "lines", "operators", "exchanges"):
        names += list(getattr(flagship_result, table))
    assert [name for name in names if f"{name}`" not in pages] == []


def imports():
    """From each module to those of the package that it imports, anywhere but for type hints."""
    paths = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.glob("p2pgrid/**/*.py")
    }
    graph = networkx.DiGraph()
    for name, path in paths.items():
        tree = ast.parse(path.read_text(encoding="utf-8"))
        tree.body = [n for n in tree.body if not ast.unparse(n).startswith("if TYPE_CHECKING")]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                named = {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
                graph.add_edges_from((name, other) for other in named & paths.keys())
    return graph


def test_imports_run_one_way_and_never_in_a_circle():
    graph = imports()
    assert len(graph) > 150
    assert list(networkx.simple_cycles(graph)) == []
    for edge in graph.edges:
        importer, imported = (name.split(".")[1] for name in edge)
        if imported in LAYERS and importer != "__main__":
            assert LAYERS.index(imported) <= LAYERS.index(importer), edge


def test_the_wheel_lists_every_package():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    found = {
        ".".join(p.parent.relative_to(ROOT).parts) for p in ROOT.glob("p2pgrid/**/__init__.py")
    }
    assert set(config["options"]["packages"].split()) == found | {"p2pgrid.networks"}
