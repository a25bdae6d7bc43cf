"""The cache of converted grids never serves a stale one."""

import subprocess
import sys

import numpy as np
import pandapower.networks
import pytest

import p2pgrid as pg
from p2pgrid.case.case import market_of
from p2pgrid.io import cache


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path))
    return tmp_path / "grids"


def lines_of(net):
    lines = market_of(pg.load(net)).system.lines
    return np.array([lines.resistance, lines.reactance, lines.tap, lines.start_conductance])


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("trafo", "vk_percent", 6 + 1e-13),
        ("trafo", "tap_pos", 1),
        ("trafo", "pfe_kw", 2),
        ("bus", "vn_kv", 10.5),
    ],
)
def test_any_change_to_a_transformer_is_seen(monkeypatch, table, column, value):
    net = pandapower.networks.simple_four_bus_system()
    net.trafo["vk_percent"] = 6.0
    before = lines_of(net)
    net[table].loc[0, column] = value
    cached = lines_of(net)
    monkeypatch.setenv(cache.VARIABLE, "off")
    assert np.array_equal(cached, lines_of(net))
    assert not np.array_equal(cached, before)


def test_another_version_of_a_package_or_a_damaged_file_is_not_served(folder, monkeypatch):
    def number(value):
        return cache.cached(lambda: {"a": np.array([value])}, "key", ["pandapower"])["a"][0]

    assert (number(1), number(2)) == (1, 1)
    [file] = folder.iterdir()
    file.write_bytes(file.read_bytes()[:-30])
    assert (number(3), number(4)) == (3, 3)
    monkeypatch.setattr(cache, "_version", lambda _: "99")
    assert number(5) == 5


def test_it_stays_small_and_spares_other_files(folder, monkeypatch):
    folder.mkdir()
    (folder / "mine.npz").write_text("mine")
    monkeypatch.setattr(cache, "MOST_FILES", 2)
    for key in range(4):
        cache.cached(lambda: {"a": np.zeros(1)}, key, [])
    assert len(list(folder.iterdir())) == 3
    assert (folder / "mine.npz").exists()


def test_a_repeated_command_imports_nothing_that_it_does_not_need(tmp_path):
    pg.load("rts96-ieee33")
    code = (
        "import sys; from p2pgrid.cli.main import main;"
        "assert not main(['clear', 'rts96-ieee33', '--no-figures', '--out', sys.argv[1]]);"
        "assert not {'pandapower', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "out"], check=True, capture_output=True)


def test_no_flipped_bit_gives_other_arrays(folder):
    def read():
        return cache.cached(lambda: {"a": np.arange(2), "b": np.ones(1)}, "key", [])

    read()
    [path] = folder.iterdir()
    whole = path.read_bytes()
    for position in range(len(whole) - 200, len(whole)):  # the zip file's list of names
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 64]) + whole[position + 1 :])
        assert {key: array.tolist() for key, array in read().items()} == {"a": [0, 1], "b": [1]}


def test_a_tilde_in_the_variable_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setenv("P2PGRID_CACHE", "~/x")
    cache.cached(lambda: {"a": np.ones(1)}, "inputs", [])
    assert len(list(tmp_path.glob("home/x/grids/*.npz"))) == 1
