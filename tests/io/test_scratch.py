"""What a killed run leaves behind."""

import subprocess
import sys

import p2pgrid as pg
from p2pgrid.io.output import writing

KILLED = """
import os, sys
from p2pgrid.io.output import writing
with writing(sys.argv[1]) as folder:
    (folder / "half.csv").write_text("a")
    os._exit(9)
"""


def test_the_next_run_removes_a_killed_run_s_folder(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED, tmp_path / "out"], check=False)
    assert len(list(tmp_path.glob(".p2pgrid-*/new/half.csv"))) == 1
    pg.save_case("five-bus", tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_folders_in_use_and_other_people_s_stay(tmp_path):
    (tmp_path / ".p2pgrid-my_notes").mkdir()
    (tmp_path / ".p2pgrid-my_notes/a.txt").write_text("mine")
    with writing(tmp_path / "slow") as folder:
        (folder / "a.csv").write_text("a")
        pg.save_case("five-bus", tmp_path / "quick")
    assert (tmp_path / "slow/a.csv").read_text() == "a"
    assert (tmp_path / ".p2pgrid-my_notes/a.txt").exists()
