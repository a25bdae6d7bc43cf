"""Long runs: in stretches, as Parquet, and in the digest that reports use."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from pytest import approx

import p2pgrid as pg
from p2pgrid.io.tables.long_csv import write_pieces
from p2pgrid.results import parquet, stretches
from p2pgrid.results.result import record_of

SETTINGS = {"time.periods": 30, "time.horizon": 4, "time.lookahead": 0}
TABLES = (
    "agents",
    "assets",
    "trades",
    "buses",
    "lines",
    "operators",
    "periods",
    "storage",
    "bills",
)


@pytest.fixture(scope="module")
def whole():
    return pg.clear("village", settings=SETTINGS)


@pytest.fixture
def short_stretches(monkeypatch):
    monkeypatch.setattr(stretches, "ROWS", 300)


def assert_same(result, expected, names=TABLES):
    for name in names:
        assert_frame_equal(getattr(result, name), getattr(expected, name), rtol=1e-9, atol=1e-12)


def test_parquet_gives_the_same_result_and_opens_again(whole, short_stretches, tmp_path):
    result = pg.clear("village", settings=SETTINGS, parquet=True)
    assert isinstance(record_of(result).books["agents"]["p_mw"], parquet._Column)
    result.save(tmp_path / "out")
    assert result.verify()
    lines = pd.read_parquet(tmp_path / "out/lines.parquet")
    assert lines.period.tolist() == whole.lines.period.tolist()
    assert_frame_equal(lines.iloc[:, 1:], whole.lines.iloc[:, 1:], atol=1e-12)
    assert not (tmp_path / "out/lines.csv").exists()

    again = pg.load_result(tmp_path / "out")
    assert again.verify()
    assert again.summary == result.summary
    assert "homes pay" in again.report(figures=False)
    assert not record_of(again).frames
    copied = pickle.loads(pickle.dumps(again))
    again.save(tmp_path / "out")
    for each in (result, again, copied):
        assert_same(each, whole)

    again.agents.loc[500, "revenue"] += 1
    again.save(tmp_path / "edited")
    assert not pg.load_result(tmp_path / "edited").verify(strict=False).ok


@pytest.mark.parametrize("periods", [None, 3])
def test_parquet_keeps_the_rows_that_users_never_see(run, tmp_path, periods):
    source, settings = "pandapower:example_multivoltage", {"market.grid_limits": "false"}
    settings |= {"time.periods": periods} if periods else {}
    flags = [part for pair in settings.items() for part in ("--set", "{}={}".format(*pair))]
    for name, more in (("csv", []), ("parquet", ["--parquet"])):
        assert run("clear", source, *flags, "--no-figures", "--out", tmp_path / name, *more)[0] == 0
    assert (tmp_path / "parquet/hidden_lines.parquet").exists()
    result = pg.load_result(tmp_path / "parquet")
    assert result.verify()
    assert_same(result, pg.load_result(tmp_path / "csv"), TABLES[:6])
    assert "--parquet needs --out" in run("clear", source, "--parquet")[1]


def test_a_damaged_parquet_file_is_refused(tmp_path):
    pg.clear("five-bus", parquet=True).save(tmp_path)
    (tmp_path / "agents.parquet").write_bytes(b"PAR1")
    with pytest.raises(pg.InputError, match="damaged"):
        pg.load_result(tmp_path)


def test_csv_files_and_bills_do_not_depend_on_the_stretches(whole, short_stretches, tmp_path):
    pg.clear("village", settings=SETTINGS).save(tmp_path)
    assert_same(pg.load_result(tmp_path), whole)


def test_the_quick_csv_writer_reads_back_as_that_of_pandas(tmp_path):
    numbers = np.random.default_rng(0).normal(size=6) * 10.0 ** np.arange(-20, 40, 10)
    columns = {
        "name": np.array(["a,b", 'say "x"', "two\nlines", "", "=1+1", "é"], dtype=object),
        "bus": np.arange(6),
        "wide": numbers,
        "odd": np.array([np.nan, np.inf, -np.inf, 0.0, 5e-324, 0.1]),
    }
    write_pieces(
        tmp_path / "ours.csv", [{k: c[s] for k, c in columns.items()} for s in np.s_[:2, 2:]]
    )
    expected = pd.DataFrame(columns).replace({"name": {"=1+1": "'=1+1"}})
    expected.to_csv(tmp_path / "theirs.csv", index=False)
    ours, theirs = (
        pd.read_csv(tmp_path / name, float_precision="round_trip")
        for name in ("ours.csv", "theirs.csv")
    )
    assert_frame_equal(ours, theirs, check_exact=True)


def test_the_digest_agrees_with_pandas(whole, short_stretches):
    agents, lines, digest = (
        whole.agents.groupby("agent", sort=False),
        whole.lines,
        record_of(whole).digest,
    )
    assert digest.mean["agents"].revenue.to_numpy() == approx(agents.revenue.sum().to_numpy())
    assert digest.mean["agents"].p_mw.to_numpy() == approx(agents.p_mw.mean().to_numpy())
    highest = lines.groupby("line", sort=False).loading_percent.max()
    assert digest.most["lines"].loading_percent.to_numpy() == approx(highest.to_numpy())
    periods = digest.by_period
    fed_in = periods.generation_mw + periods.discharge_mw + periods.import_mw
    used = periods.load_mw + periods.charge_mw + periods.export_mw + periods.losses_mw
    assert fed_in.to_numpy() == approx(used.to_numpy())


def test_looking_at_a_table_changes_nothing_and_no_edit_is_dropped(tmp_path):
    result = pg.clear("village", settings={"time.periods": 2}, parquet=True)
    buses = result.lines.from_bus
    result.save(tmp_path / "seen")
    assert pd.read_parquet(tmp_path / "seen/lines.parquet").from_bus.dtype == buses.dtype == int
    result.agents["mine"] = 1.0
    with pytest.raises(pg.InputError, match="'mine' of the agents table"):
        result.save(tmp_path / "added")
    assert not (tmp_path / "added").exists()


@pytest.mark.parametrize("is_parquet", [False, True])
def test_a_name_that_was_changed_in_a_later_period_is_noticed(tmp_path, is_parquet):
    pg.clear("village", settings={"time.periods": 2}, parquet=is_parquet).save(tmp_path)
    kind = "parquet" if is_parquet else "csv"
    agents = getattr(pd, f"read_{kind}")(tmp_path / f"agents.{kind}")
    agents.loc[len(agents) - 1, "agent"] = "someone else"
    getattr(agents, f"to_{kind}")(tmp_path / f"agents.{kind}", index=False)
    with pytest.raises(pg.InputError, match="damaged or were edited"):
        pg.load_result(tmp_path)
