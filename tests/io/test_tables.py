"""Tables and settings as people, Windows and spreadsheets save them."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import p2pgrid as pg
from p2pgrid.case.schema import AGENTS, ASSETS
from p2pgrid.errors import Faults, InputError
from p2pgrid.io.settings_file import read_settings
from p2pgrid.io.tables import excel, workbook
from p2pgrid.io.tables.reading import find_table, read_frame, read_table
from p2pgrid.io.tables.sheets import read_sheet

HEADER = ["asset", "agent", "p_min_mw", "p_max_mw"]
ROWS = [["007", "Müller", 0, 1200.5], ["=1+1", "NA", -30.25, -10]]
CLEAN = "asset,agent,p_min_mw,p_max_mw\n007,Müller,0,1200.5\n=1+1,NA,-30.25,-10\n"


def read(path, schema=ASSETS, notes=None):
    faults = Faults()
    table = read_table(path, schema, faults, [] if notes is None else notes)
    faults.raise_any()
    return table


def saved(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def book(path, change=lambda sheet: None, **sheets):
    made = openpyxl.Workbook()
    made.remove(made.active)
    for title, rows in sheets.items():
        sheet = made.create_sheet(title)
        for row in rows:
            sheet.append(row)
    change(sheet)
    made.save(path)
    return path


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in part for part in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(old, new))


FORMS = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "tabs": CLEAN.replace(",", "\t"),
    "title": "Assets, 2026\n\n" + CLEAN.replace("\n", "\r\n,,,\r\n"),
    "header": CLEAN.replace("p_min_mw", "P min (MW)").replace(",", " , "),
    "fence": f"```csv\n{CLEAN}```\n",
    "full width": CLEAN.replace("1200.5", "１２００．５"),
    "remarks": CLEAN.replace("p_max_mw", "p_max_mw,Remarks").replace("-10", "-10,old"),
    "comment": CLEAN + "# old,NA,0,5\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(tmp_path, form):
    assert read(saved(tmp_path / "assets.csv", FORMS[form]))[HEADER].to_numpy().tolist() == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode() + b"g,Caf\xe9,0,1\n", "line 4.*UTF-8"),
        (CLEAN.replace("Müller", "Москва").encode("cp1251"), "line 2.*UTF-8"),
        (CLEAN.replace("Müller", "北京电力").encode("gbk"), "line 2.*UTF-8"),
        ('asset,agent,p_min_mw,p_max_mw\ng,a,0,"1,500"\n', "row 2, column p_max_mw.*thousands"),
        (CLEAN.replace("1200.5", "1200,5"), "row 2 has 5 cells"),
    ],
)
def test_doubtful_text_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path / "assets.csv", content))


def test_all_faults_come_together(tmp_path):
    saved(tmp_path / "case.toml", "")
    saved(tmp_path / "agents.csv", "agent\nMüller\nNA\nNA\n")
    saved(tmp_path / "assets.csv", CLEAN + "a,Muller,0,1\nb,NA,5,1\nc,NA,NaN,1\n")
    with pytest.raises(InputError) as caught:
        pg.load(tmp_path)
    for fault in (
        "agents.csv, row 4: agent 'NA' repeats agents.csv, row 3",
        "assets.csv, row 4, column agent: there is no agent 'Muller'. Did you mean 'Müller'?",
        "assets.csv, row 5: asset 'b' has no value between p_min_mw (5) and p_max_mw (1)",
        "assets.csv, row 6, column p_min_mw: 'NaN' is not a number",
    ):
        assert fault in str(caught.value)


def test_an_unknown_bus_comes_with_the_nearest():
    with pytest.raises(InputError, match=r"row 0, column bus.*no bus 40.*nearest is 8"):
        pg.make_case(
            agents={"agent": ["a"], "grid": ["g"], "bus": [40]}, grids={"g": "pandapower:case9"}
        )


def test_a_mistyped_column_does_not_hide_faulty_cells(tmp_path):
    text = CLEAN.replace("p_max_mw", "p_mx_mw").replace("-30.25", "x")
    with pytest.raises(InputError, match=r"(?s)Did you mean 'p_max_mw'.*row 3, column p_min_mw"):
        read(saved(tmp_path / "assets.csv", text))


def test_long_numbers_as_names_keep_their_digits():
    meters = [871687120000000001, 871687120000000002]
    assert read_frame({"agent": meters}, AGENTS, Faults()).agent.tolist() == list(map(str, meters))


def test_finding_a_table(tmp_path):
    for name in ("~$agents.xlsx", ".~lock.agents.csv#", "agents_old.csv", "agents.csv.bak"):
        saved(tmp_path / name, "")
    assert find_table(tmp_path, "agents") is None
    path = saved(tmp_path / "Agents.XLSX", "")
    assert find_table(tmp_path, "agents") == path
    saved(tmp_path / "agents.csv", "")
    with pytest.raises(InputError, match="Keep one"):
        find_table(tmp_path, "agents")


@pytest.mark.parametrize("ending", ["xls", "ods", "txt", "tsv", "csv.txt", "csv.csv"])
def test_look_alikes_are_not_passed_over(tmp_path, ending):
    saved(tmp_path / f"agents.{ending}", "")
    with pytest.raises(InputError, match=f"agents.{ending} is not read"):
        find_table(tmp_path, "agents")


def test_a_workbook_gives_the_clean_table(tmp_path):
    def pad(sheet):
        sheet["A4"] = 7
        sheet["A4"].number_format = "000"
        sheet["D4"].number_format = "0"
        sheet.merge_cells("A1:D1")

    notes = []
    rows = [["Our assets"], [], HEADER, *ROWS]
    path = book(tmp_path / "assets.xlsx", pad, Help=[["agent", "the owner"]], Data=rows)
    table = read(path, notes=notes)
    assert table[HEADER].to_numpy().tolist() == ROWS
    assert table.index[0] == "assets.xlsx, sheet 'Data', row 4"
    assert "not 'Help'" in notes[0]


def test_rival_sheets_are_settled_by_name_alone(tmp_path):
    path = tmp_path / "assets.xlsx"
    with pytest.raises(InputError, match="'old', 'new' could each"):
        read(book(path, old=[HEADER, ROWS[0]], new=[HEADER, *ROWS]))
    assert len(read(book(path, old=[HEADER, ROWS[0]], Assets=[HEADER, *ROWS]))) == 2


def test_a_merged_cell_counts_in_each_row(tmp_path):
    rows = [["agent", "community"], ["a", "North"], ["b"], ["c"]]
    path = book(tmp_path / "agents.xlsx", lambda sheet: sheet.merge_cells("B2:B3"), s=rows)
    assert read(path, AGENTS).community.tolist() == ["North", "North", ""]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["g", "a", 0, "=C2+1"], "p_max_mw: the formula =C2.1 has no stored result"),
        (["g", "=A2", 0, 1], "agent: the formula"),
        (["#REF!", "a", 0, 1], "asset: the cell shows the error #REF!"),
        (["g", "a", 0, datetime.date(2026, 5, 1)], "p_max_mw: the cell holds a date"),
        (["g", "a", 0, "1.500"], "p_max_mw: '1.500' could be"),
        (["g", "a", 0, True], "p_max_mw: 'TRUE' is not a number"),
        (["g", 871687120000000001, 0, 1], "agent: a workbook keeps only 15 digits"),
    ],
)
def test_doubtful_workbook_cells_are_refused(tmp_path, row, message):
    with pytest.raises(InputError, match=f"assets.xlsx, row 2, column {message}"):
        read(book(tmp_path / "assets.xlsx", s=[HEADER, row]))


def test_a_formula_gives_its_stored_result_but_not_a_placeholder(tmp_path):
    path = book(tmp_path / "assets.xlsx", s=[HEADER, ["g", "a", 0, "=C2+4"]])
    with zipfile.ZipFile(path) as archive:
        xml = archive.read("xl/worksheets/sheet1.xml")
    rewrite(path, xml[xml.index(b"</f>") :].partition(b"</c>")[0], b"</f><v>4</v>")
    assert read(path).p_max_mw.tolist() == [4]
    rewrite(path, b"<v>4</v>", b"<v>0</v>")
    with pytest.raises(InputError, match="no stored result"):
        read(path)
    rewrite(path, b'fullCalcOnLoad="1"', b"")
    assert read(path).p_max_mw.tolist() == [0]


def test_dates_come_through_as_iso_text(tmp_path):
    path = book(tmp_path / "t.xlsx", s=[["time"], [datetime.datetime(2026, 3, 1, 12, 30)]])
    sheet = read_sheet(path, lambda keys: keys.count("time"), "time", [])
    assert sheet.rows == [(2, ["2026-03-01T12:30:00"])]


def test_what_is_no_workbook_or_too_large_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="not an Excel workbook"):
        workbook.read_cells(saved(tmp_path / "a.xlsx", CLEAN), str)
    monkeypatch.setattr(workbook, "MOST_UNZIPPED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to"):
        workbook.read_cells(book(tmp_path / "a.xlsx", s=ROWS), str)


def test_written_names_stay_text(tmp_path):
    names = ["=1+1", "007", "#N/A", "a\x01b"]
    table = pd.DataFrame({"agent": names, "p_mw": [1.5, np.nan, np.inf, -np.inf]})
    excel.write_workbook(tmp_path / "r.xlsx", {"agents": table})
    sheet = openpyxl.load_workbook(tmp_path / "r.xlsx")["agents"]
    assert [cell.value for cell in sheet["A"]] == ["agent", *names[:3], "a\ufffdb"]
    assert {cell.data_type for cell in sheet["A"]} == {"s"}
    assert [cell.value for cell in sheet["B"]] == ["p_mw", 1.5, None, "inf", "-inf"]
    assert sheet.freeze_panes == "A2"


def test_a_long_table_continues(tmp_path, monkeypatch):
    monkeypatch.setattr(excel, "MOST_ROWS", 3)
    excel.write_workbook(tmp_path / "r.xlsx", {"a/b": pd.DataFrame({"n": [1, 2, 3]})})
    sheets = {
        sheet.title: list(sheet.values) for sheet in openpyxl.load_workbook(tmp_path / "r.xlsx")
    }
    assert sheets == {"a_b": [("n",), (1,), (2,)], "a_b (2)": [("n",), (3,)]}


def test_only_an_untouched_workbook_of_ours_is_replaced(tmp_path):
    path = tmp_path / "r.xlsx"
    for value in (1, 2):
        excel.write_workbook(path, {"t": pd.DataFrame({"n": [value]})})
    edited = openpyxl.load_workbook(path)
    assert edited["t"]["A2"].value == 2
    edited["t"]["B2"] = "my remark"
    edited.save(path)
    for target in (path, saved(tmp_path / "other.xlsx", "mine")):
        before = target.read_bytes()
        with pytest.raises(InputError, match="will not be replaced"):
            excel.write_workbook(target, {"t": pd.DataFrame({"n": [3]})})
        assert target.read_bytes() == before
    assert len(list(tmp_path.iterdir())) == 2


TOML = '[market]\nfee_per_mwh = 0.5\ngrid_limits = false\n[grids.a]\nsource = "nets/new.json"\n'


@pytest.mark.parametrize(
    "content",
    [
        TOML.encode("utf-16"),
        ("# Москва\n" + TOML).encode("cp1251"),
        TOML.replace("\n", " # Müller's\r\n").encode("cp1252"),
        TOML.replace('"nets/new.json"', "“nets\\new.json”"),
        TOML.replace('"nets/new.json"', "‘nets/new.json’"),
        TOML.replace('"nets/new.json"', "'nets\\new.json'"),
        TOML.replace("/", "\\"),
        TOML.replace("/", "\\\\"),
        TOML.replace(" ", "\u00a0"),
        TOML.replace("0.5", "0,5 # a, b").replace("false", "False"),
    ],
)
def test_settings_as_people_write_them(tmp_path, content):
    settings, _ = read_settings(saved(tmp_path / "case.toml", content), [])
    assert (settings.market.fee_per_mwh, settings.market.grid_limits) == (0.5, False)
    assert dict(settings.grids)["a"].source == "nets/new.json"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.5", "1,500", "line 2.*such as 1500.5"),
        ("false", "no", "line 3.*true or false"),
        ('"nets/new.json"', "new.json", "line 5.*quotes"),
        ("grid_limits", "fee_per_mwh", "line 3.*repeats"),
        (" = 0.5", ": 0.5", "line 2.*key = value"),
        ("grid_limits", "grid_limit", "Did you mean 'grid_limits'"),
    ],
)
def test_doubtful_settings_are_refused(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_settings(saved(tmp_path / "case.toml", TOML.replace(old, new)), [])


def test_p2papp_numbers_its_agents(tmp_path):
    text = "agent,pmin,pmax,a,b\n1.0,0,5,0.1,3\n1,0,5,0.1,3\n2.0,-5,0,0.1,8\n"
    assert pg.load(saved(tmp_path / "market.csv", text)).agents.agent.tolist() == ["1", "2"]


def test_a_long_table_reads_as_its_short_pieces_do(tmp_path):
    from p2pgrid.case.schema import ASSETS
    from p2pgrid.errors import Faults
    from p2pgrid.io.tables.reading import read_table

    def read(numbers, *more):
        rows = [f"a{k},00{k},-{k}.500,{k}e-2" for k in numbers]
        (tmp_path / "assets.csv").write_text(
            "\n".join(["asset,agent,p_min_kw,p_max_mw", *rows, *more])
        )
        faults = Faults()
        return read_table(tmp_path / "assets.csv", ASSETS, faults, []), faults.messages

    pd.testing.assert_frame_equal(read(range(1200))[0][:900], read(range(900))[0])
    assert "row 1202, column p_max_mw" in read(range(1200), "last,one,0,5 MW")[1][0]


def test_columns_of_different_lengths_are_counted():
    with pytest.raises(pg.InputError, match="'agent' has 2, 'bus' has 3"):
        pg.make_case(agents={"agent": ["a", "b"], "grid": "g", "bus": [1, 2, 3]})


def test_a_bus_by_its_name_is_asked_for_by_its_index():
    with pytest.raises(pg.InputError, match="Give the bus's index"):
        pg.make_case(agents={"agent": ["a"], "bus": ["pole 1"]})
