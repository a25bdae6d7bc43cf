"""Rows of totals, empty cells, names that look like formulas, and tables beyond the limits."""

import csv
import json
import zipfile

import pandas as pd
import pytest

import p2pgrid as pg

TABLES = {
    "agents": "agent\na\nb",
    "assets": "asset,agent,p_min_mw,p_max_mw,cost_per_mwh\npv,a,0,9.5,10\nload,b,-2,-2,30",
    "storage": "asset,agent,energy_mwh,power_mw\none,a,4,1\ntwo,b,2,1",
    "partners": "agent,partner,fee_per_mwh\na,b,1\nb,a,2",
}
MARKET = {
    "buyers": "buyer,demand_kwh,price_per_kwh\nx,2,0.2\ny,3,0.3",
    "sellers": "seller,rated_kw,price_per_kwh\nu,4,0.1\nv,4,0.12",
}
NAMES = ["=1+1", "@home", "+45", "-x", "'=1+1", "''@a", "'t Hoekje"]


def folder(path, tables):
    (path / "case.toml").write_text('[market]\nlayout = "custom"\n[time]\nperiods = 2')
    for name, text in tables.items():
        (path / f"{name}.csv").write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize(
    ("table", "row"),
    [
        ("assets", "Total,,-2,7.5,40"),
        ("assets", "TOTAL:,-,-2,7.5,20"),
        ("assets", ",Sum,,7.5,"),
        ("storage", "Grand total,,6,2"),
        ("partners", "Total,,3"),
    ],
)
def test_a_row_of_totals_is_left_out(tmp_path, table, row):
    case = pg.load(folder(tmp_path, TABLES | {table: f"{TABLES[table]}\n{row}"}))
    assert len(getattr(case, table)) == 2
    assert any(f"{table}.csv, row 4" in note and "left out" in note for note in case.notes)
    edited = pg.edit_case(case, **{table: pd.read_csv(tmp_path / f"{table}.csv")})
    assert len(getattr(edited, table)) == 2
    assert any(f"{table}, row 2" in note for note in edited.notes)


@pytest.mark.parametrize(
    ("table", "row", "trades"),
    [
        ("buyers", "Total,5,0.5", False),
        ("sellers", "Total,8,0.11", False),
        ("sellers", "Total,7,0.05", True),
        ("sellers", "Total,8,0.05", True),
    ],
)
def test_totals_in_the_assignment_market(tmp_path, table, row, trades):
    matching = pg.match(folder(tmp_path, MARKET | {table: f"{MARKET[table]}\n{row}"}))
    assert ("Total" in set(matching.contracts[table[:-1]])) == trades
    frames = {name: pd.read_csv(tmp_path / f"{name}.csv") for name in MARKET}
    pd.testing.assert_frame_equal(pg.match(**frames).contracts, matching.contracts)


@pytest.mark.parametrize("table", [*TABLES, *MARKET])
def test_each_empty_cell_is_named(tmp_path, table):
    tables, run = (TABLES, pg.load) if table in TABLES else (MARKET, pg.match)
    header, first, last = (line.split(",") for line in tables[table].split("\n"))
    for k, column in enumerate(header):
        if column in ("cost_per_mwh", "fee_per_mwh"):
            continue
        rows = [[*header, "note"], [*first[:k], "", *first[k + 1 :], "x"], last]
        folder(tmp_path, tables | {table: "\n".join(map(",".join, rows))})
        with pytest.raises(pg.InputError, match=f"{table}.csv, row 2, column {column}: the") as e:
            run(tmp_path)
        assert str(e.value).count("is empty") == 1


def formulas(path):
    cells = []
    for file in path.glob("*.csv"):
        with file.open(encoding="utf-8-sig", newline="") as lines:
            cells += [cell for row in csv.reader(lines) for cell in row]
    assert "'=1+1" in cells
    is_number = pd.to_numeric(pd.Series(cells), errors="coerce").notna()
    return [
        c for c, n in zip(cells, is_number, strict=True) if c.startswith(tuple("=+-@")) and not n
    ]


def test_names_stay_text_and_come_back(tmp_path):
    assets = [
        {"asset": name, "agent": name, "p_min_mw": "-@load", "p_max_mw": 1, "cost_per_mwh": k}
        for k, name in enumerate(NAMES)
    ]
    profiles = {"period": ["=a", "@b"], "@load": [1, 2]}
    case = pg.make_case(agents={"agent": NAMES}, assets=assets, profiles=profiles)
    result = pg.clear(case)
    pg.save_case(case, tmp_path / "case")
    result.save(tmp_path / "out")
    assert formulas(tmp_path / "case") == formulas(tmp_path / "out") == []
    loaded = pg.load_result(tmp_path / "out")
    pd.testing.assert_frame_equal(loaded.trades, result.trades)
    for again in (pg.load(tmp_path / "case"), loaded.case):
        assert list(again.agents.agent) == NAMES
        pd.testing.assert_frame_equal(again.assets, case.assets)
        pd.testing.assert_frame_equal(again.profiles, case.profiles)


def test_a_matching_keeps_its_names(tmp_path):
    buyers = {"buyer": NAMES, "demand_kwh": 1, "price_per_kwh": 0.3}
    sellers = {"seller": NAMES, "rated_kw": 1, "price_per_kwh": 0.1}
    sellers["seller"] = [f"{name}s" for name in NAMES]
    pg.match(buyers=buyers, sellers=sellers).save(tmp_path)
    assert formulas(tmp_path) == []
    assert sorted(pg.load_result(tmp_path).contracts.buyer) == sorted(NAMES)


def test_format_1_has_no_escaping(tmp_path):
    case = folder(
        tmp_path,
        {k: text.replace("\na", "\n'=a").replace(",a,", ",'=a,") for k, text in TABLES.items()},
    )
    assert list(pg.load(case).agents.agent) == ["'=a", "b"]
    out = tmp_path / "out"
    pg.clear(case).save(out)
    for file in out.glob("*.csv"):
        file.write_text(file.read_text().replace("''=a", "'=a"))
    summary = json.loads((out / "summary.json").read_text())
    (out / "summary.json").write_text(json.dumps(summary | {"format": 1}))
    assert set(pg.load_result(out).agents.agent) == {"'=a", "b"}


def test_a_long_table_is_refused_before_it_is_split(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "case.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("case.toml", "")
        archive.writestr("assets.csv", "asset,agent,p_min_mw,p_max_mw\n" + "a,a,0,1\n" * 3_000_000)
    monkeypatch.delattr(csv, "reader")
    with pytest.raises(pg.InputError, match="3,000,000 rows, and the limit is 1,000,000"):
        pg.load(tmp_path / "case.zip")
