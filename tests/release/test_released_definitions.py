"""A released result is checked by its own definitions of the grid, and cleared again by today's."""

import tarfile
from pathlib import Path

import pytest
from pytest import approx

import p2pgrid as pg


@pytest.mark.parametrize(
    ("name", "column", "then", "now"),
    [
        ("coupler", "p_mw", -7.758, None),
        ("rating", "loading_percent", 100, 100),
        ("angle_limit", "rating_mva", 52.36, 90),
        ("dc_line", "p_mw", 50, 50 - 3.5 / 2),
    ],
)
def test_a_result_keeps_its_definitions(name, column, then, now, tmp_path):
    with tarfile.open(Path(__file__).with_name("definitions.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    result = pg.load_result(tmp_path / name)
    assert result.lines[column][0] == approx(then, rel=1e-4)
    assert result.verify().ok
    assert "<table" in result.report()
    result.save(tmp_path / "again")
    assert pg.load_result(tmp_path / "again").verify().ok

    today = pg.clear(result.case)
    if name == "coupler":
        assert (result.operators.model[0], today.operators.model[0]) == ("ptdf", "linear_ac")
    else:
        assert today.lines[column][0] == approx(now)
    if name != "angle_limit":
        assert today.total_cost > result.total_cost + 1

    result.lines.loc[0, "loss_mw"] += 0.01
    assert not result.verify(strict=False).ok
