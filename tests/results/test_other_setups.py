"""Saved results under other folders' names, limits on open files, and versions of packages."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from cases import timed
from pytest import approx

import p2pgrid as pg
from p2pgrid.io.datasets.simbench import simbench_net
from p2pgrid.io.scratch import remove_abandoned

KILLED = """
import os, pathlib
from p2pgrid.io.scratch import held_folder
folder = held_folder()
pathlib.Path(folder.name, "agents.parquet").write_text("a")
os._exit(9)
"""


def two_hours(price=20):
    assets = {
        "NA": {"p_min_mw": 0, "p_max_mw": 9, "cost_per_mwh": price},
        "=town": {"p_min_mw": "-1*use", "p_max_mw": "-1*use"},
    }
    return timed(assets, pd.DataFrame({"use": [1, 2]}))


def test_a_folder_with_a_colon_is_replaced_under_a_loaded_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pg.clear(two_hours(20), parquet=True).save("run-12:30")
    first = pg.load_result("run-12:30")
    second = pg.clear(two_hours(30), parquet=True)
    second.agents["p_mw"] *= 1.5  # An edited table is written anew, and not copied.
    second.save("run-12:30")
    first.save("copy")
    assert list(pg.load_result("copy").agents.price_per_mwh) == approx([20] * 4)
    assert list(pg.load_result("run-12:30").agents.price_per_mwh) == approx([30] * 4)


@pytest.mark.skipif(not Path("/dev/fd").is_dir(), reason="open files cannot be counted")
def test_loaded_results_keep_no_file_open(tmp_path):
    pg.clear(two_hours(), parquet=True).save(tmp_path)
    before = len(list(Path("/dev/fd").iterdir()))
    results = [pg.load_result(tmp_path) for _ in range(3)]
    assert [result.agents.p_mw.max() for result in results] == approx([2, 2, 2])
    assert len(list(Path("/dev/fd").iterdir())) <= before


@pytest.mark.skipif(sys.platform == "win32", reason="it has no locks on folders")
def test_a_killed_run_s_tables_are_removed(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", KILLED], env=environment, check=False)
    assert list(tmp_path.rglob("agents.parquet"))
    remove_abandoned(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("is_parquet", [False, True])
def test_results_open_where_text_has_the_type_str(tmp_path, is_parquet):
    with pd.option_context("future.infer_string", True):  # as in pandas 3
        pg.clear(two_hours(), parquet=is_parquet).save(tmp_path)
        assert pg.load_result(tmp_path).verify().ok
    assert list(pg.load_result(tmp_path).agents.agent) == ["NA", "=town"] * 2


def test_a_failed_import_shows_its_cause(tmp_path, monkeypatch):
    (tmp_path / "simbench.py").write_text("raise ImportError('no name compare_arrays')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "simbench", raising=False)
    with pytest.raises(pg.InputError, match=r"cannot be imported \(no name compare_arrays\)"):
        simbench_net("1-LV-rural1--0-sw")
