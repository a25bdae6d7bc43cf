"""Users copy the studies, notebooks and docs, so these must stand on public names alone."""

import ast
import json
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import p2pgrid as pg
from p2pgrid import choices, examples

ROOT = Path(__file__).parents[1]
STUDIES = sorted(ROOT.glob("studies/*.py"))
PUBLIC = {
    "p2pgrid": {*pg.__all__, "choices", "examples"},
    "p2pgrid.choices": {name for name in vars(choices) if name.isupper()},
    "p2pgrid.examples": set(examples.__all__),
}


def code_in(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
        return "\n".join("".join(cell["source"]) for cell in cells)
    if path.suffix == ".md":
        # Whoever adds a piece to the package itself works with its inner names.
        text = text.partition("## A new piece of p2pgrid")[0]
        return "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    return text


def inner_names(code):
    """What the code takes from p2pgrid that is not public."""
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names if alias.name.startswith("p2pgrid")]
            yield from (module for module in modules if module not in PUBLIC)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("p2pgrid"):
            public = PUBLIC.get(node.module, ())
            yield from (alias.name for alias in node.names if alias.name not in public)
        elif isinstance(node, ast.Attribute):
            is_of_package = ast.unparse(node.value) in ("pg", "p2pgrid")
            if re.match("_[^_]", node.attr) or (
                is_of_package and node.attr not in PUBLIC["p2pgrid"]
            ):
                yield node.attr


@pytest.mark.parametrize("pattern", ["studies/*.py", "notebooks/*.ipynb", "docs/*.md", "README.md"])
def test_only_public_names_are_used(pattern):
    paths = list(ROOT.glob(pattern))
    assert paths
    assert [(path.name, name) for path in paths for name in inner_names(code_in(path))] == []


def test_inner_names_are_noticed():
    code = "import p2pgrid.io\nfrom p2pgrid.plots.style import figure\npg.case, result._books"
    assert sorted(inner_names(code)) == ["_books", "case", "figure", "p2pgrid.io"]


def study(name, *arguments):
    command = [sys.executable, ROOT / "studies" / name, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("name", [path.name for path in STUDIES if "workers=True" in code_in(path)])
def test_no_workers_is_a_usage_error(name):
    ended = study(name, "--workers", "0")
    assert ended.returncode == 2
    assert "--workers: '0' is not a whole number of 1 or more" in ended.stderr


def test_a_study_writes_again_into_its_folder_and_into_no_other(tmp_path):
    for _ in range(2):
        assert study("assignment.py", "--out", tmp_path / "out").returncode == 0
    sides = pd.read_csv(tmp_path / "out/sides.csv")
    assert sides.groupby("core").welfare_percent.sum().tolist() == pytest.approx([100] * 3)
    assert (tmp_path / "out/welfare.png").exists()
    (tmp_path / "out/sides.csv").write_text("edited")
    assert "was edited" in study("assignment.py", "--out", tmp_path / "out").stderr
    (tmp_path / "sides.csv").write_text("mine")
    assert "is not a study's" in study("assignment.py", "--out", tmp_path).stderr
    assert (tmp_path / "sides.csv").read_text() == "mine"
