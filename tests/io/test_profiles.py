"""Series over time. The files are synthetic, except in the tests of outside data."""

import datetime
import re

import cases
import numpy as np
import openpyxl
import pandas as pd
import pytest

import p2pgrid as pg
from p2pgrid.errors import InputError
from p2pgrid.io.datasets.aemo import read_aemo
from p2pgrid.io.datasets.ausgrid import read_ausgrid
from p2pgrid.io.tables.profiles import read_profiles, write_profiles

COPENHAGEN = "Europe/Copenhagen"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "profiles.csv").write_text(text, encoding=encoding)
        return read_profiles(tmp_path / "profiles.csv", [], **options)

    return read


def table(labels):
    return "time,load\n" + "".join(f'"{label}",{k}.5\n' for k, label in enumerate(labels))


@pytest.mark.parametrize(
    "labels",
    [
        ("2024-02-13 23:30", "2024-02-14"),
        ("2024/02/13 23:29:59.997", "2024/02/13 24:00"),
        ("13/02/2024 23:30", "14/02/2024 0:00"),
        ("2/13/24 11:30 PM", "2/14/24 12 a.m."),
        ("13.2.2024, 23:30", "14.2.2024, 00:00"),
        ("13-Feb-24 23:30", "14-Feb-24 00:00"),
        ("Tue, February 13th, 2024 11:30pm", "Wed, February 14th, 2024 12:00am"),
        ("20240213T2330", "20240214T000000"),
        ("202402132330", "202402140000"),
    ],
)
def test_spellings_of_dates(read, labels):
    profiles = read(table(labels))
    assert list(profiles.table.index) == list(pd.date_range("2024-02-13 23:30", None, 2, "30min"))
    assert list(profiles.hours) == [0.5, 0.5]


def test_a_doubtful_order_needs_the_setting(read):
    text = table(["01/02/2024 00:00", "01/02/2024 01:00"])
    with pytest.raises(InputError, match=r"1 February or 2 January.*time\.date_order"):
        read(text)
    assert read(text, date_order="day_first").table.index[0].month == 2
    assert read(text, date_order="month_first").table.index[0].month == 1
    assert read(text.replace("/", ".")).table.index[0].month == 2


def test_a_european_export(read):
    text = (
        "Målinger, uge 7\n\nDato;Tid;Sol (øst);17\n13.02.24;00:00;1,5;2\n13.02.24;00:15;1.200,5;3\n"
    )
    profiles = read(text, "utf-16")
    assert profiles.table.to_dict("list") == {"Sol (øst)": [1.5, 1200.5], "17": [2, 3]}
    assert list(profiles.hours) == [0.25, 0.25]


@pytest.mark.parametrize("first", ["", "solar"])
def test_dates_in_a_later_column(read, first):
    profiles = read(f"{first},time,load\n0,2024-01-01 00:00,5\n1,2024-01-01 00:30,7\n")
    assert list(profiles.hours) == [0.5, 0.5]
    assert profiles.table.to_dict("list") == {"load": [5, 7]} | ({first: [0, 1]} if first else {})


def test_a_workbook_with_date_and_time_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "load"])
    for hour in (6, 8):
        book.active.append([datetime.date(2024, 2, 1), datetime.time(hour), hour / 4])
    book.save(tmp_path / "profiles.xlsx")
    load = read_profiles(tmp_path / "profiles.xlsx", []).table["load"]
    assert load.to_dict() == {pd.Timestamp(2024, 2, 1, 6): 1.5, pd.Timestamp(2024, 2, 1, 8): 2}


@pytest.mark.parametrize("step", ["60min", "15min"])
@pytest.mark.parametrize(("day", "length"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_daylight_saving(read, day, length, step):
    truth = pd.date_range(day, f"{day} 23:59", freq=step, tz=COPENHAGEN)
    plain = table(truth.tz_localize(None))
    for profiles in (read(plain, timezone=COPENHAGEN), read(table(truth))):
        assert list(profiles.table.index) == list(truth)
        assert profiles.hours.sum() == length
    with pytest.raises(InputError, match=r"daylight saving, set time\.timezone"):
        read(plain)


def test_lengths_of_periods(read):
    assert list(read(table(["2024-01", "2024-02", "2024-03"])).hours / 24) == [31, 29, 31]
    assert list(read(table(["2024-03-30", "2024-03-31"]), timezone=COPENHAGEN).hours) == [24, 23]
    assert list(read(table(["23:30", "00:00", "00:30"])).hours) == [0.5] * 3
    assert np.isnan(read(table(["day", "night"])).hours).all()
    uneven = read("time,hours,a\n2024-01-01 00:00,7,1\n2024-01-01 07:00,17,2\n")
    assert (list(uneven.hours), list(uneven.table)) == ([7, 17], ["a"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(f"2024-01-01 {h}:00" for h in (9, 10, 11, 14)), "row 5.*row 4, leaves a gap"),
        (table(f"2024-01-01 {h}:00" for h in (9, 10, 10, 11)), "row 4.*repeats row 3"),
        (table(f"2024-01-01 {h}:00" for h in (9, 11, 10, 12)), "row 4.*out of order"),
        (table(["2024-01", "2024-02", "2024-04"]), "row 4.*gap"),
        (table(["13/01/2024", "01/14/2024"]), "day first.*month first"),
        (table(["2023-02-28", "2023-02-29"]), "row 3.*not a date"),
        (table(["2024-01-01 00:00Z", "2024-01-01 01:00"]), "offset"),
        (table([45292, 45293]), "does not name a period"),
        (table([1, 2, 2]), "row 4.*repeat"),
        ("time,hours\n2024-01-01 00:00,2\n2024-01-01 01:00,2\n", "'hours' says 2"),
        ("load,solar\n1.5,0\n2.5,1\n", "'load', holds values"),
        ("period,a\n1,2,5\n", "3 cells under 2"),
        ("period,a,b\nx,,1\nx,2,NaN\n", "repeats row 2"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("frame", "periods"),
    [
        ({"a": [5, 7]}, [0, 1]),
        ({"Hour": [5, 6], "a": [5, 7]}, [5, 6]),
        ({"season": ["wet", "dry"], "a": [5, 7]}, ["wet", "dry"]),
        (pd.DataFrame({"a": [5, 7]}, index=[3, 4]), [3, 4]),
    ],
)
def test_the_period_of_a_frame(frame, periods):
    read = read_profiles(frame, []).table
    assert (list(read.index), read.to_dict("list")) == (periods, {"a": [5, 7]})


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(4),
        pd.Index(["a,b", "ø", "c", "d"]),
        pd.date_range("2024-01-01", periods=4, freq="5min"),
        pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz=COPENHAGEN),
        pd.date_range("2024-01-01 00:00+10:00", periods=4, freq="h"),
    ],
)
@pytest.mark.parametrize("names", [["a;b;c;d", "12"], []])
def test_written_profiles_read_back(tmp_path, index, names):
    values = np.random.default_rng(0).normal(size=(4, len(names)))
    before = read_profiles(pd.DataFrame(values, index, names), [])
    write_profiles(tmp_path, before)
    after = read_profiles(tmp_path / "profiles.csv", [])
    assert list(map(str, after.table.index)) == list(map(str, index))
    assert after.table.to_dict("list") == before.table.to_dict("list")
    np.testing.assert_array_equal(after.hours, before.hours)


def aemo(path, first_end, minutes, prices, region="NSW1"):
    ends = pd.date_range(first_end, periods=len(prices), freq=f"{minutes}min")
    rows = [
        f"{region},{t:%Y/%m/%d %H:%M:%S},1,{p},TRADE" for t, p in zip(ends, prices, strict=True)
    ]
    path.write_text("\n".join(["REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE", *rows]))
    return path


def test_aemo_files_of_both_lengths(tmp_path):
    old = aemo(tmp_path / "old.csv", "2021-09-30 23:00", 30, [99, 10, -30])
    new = aemo(tmp_path / "new.csv", "2021-10-01 00:05", 5, range(14))
    both = tmp_path / "both.csv"
    both.write_text(f"{old.read_text()}\n{new.read_text()}")
    start = pd.Timestamp("2021-09-30 23:00+10:00")
    for paths in ([new, old], both, [both, new]):
        assert read_aemo(paths).to_dict() == {start: -10, start + pd.Timedelta("1h"): 5.5}
    assert list(read_aemo(old, hours=1 / 3)) == [99, 10, -10, -30]
    assert read_aemo(old, timezone="UTC").index[0].hour == 13


def test_aemo_faults(tmp_path):
    one = aemo(tmp_path / "one.csv", "2024-01-01 00:05", 5, [1] * 12)
    with pytest.raises(InputError, match="gap from 2024-01-01 01:00 to 2024-01-01 02:00"):
        read_aemo([one, aemo(tmp_path / "late.csv", "2024-01-01 02:05", 5, [1] * 12)])
    with pytest.raises(InputError, match="two values"):
        read_aemo([one, aemo(tmp_path / "other.csv", "2024-01-01 00:05", 5, [2] * 12)])
    regions = [one, aemo(tmp_path / "sa.csv", "2024-01-01 00:05", 5, [3] * 12, "SA1")]
    with pytest.raises(InputError, match="region="):
        read_aemo(regions)
    assert list(read_aemo(regions, region="sa1")) == [3]
    with pytest.raises(InputError, match="whole minutes"):
        read_aemo(one, hours=0)


def ausgrid(path, rows):
    ends = ",".join(f"{k // 2 % 24}:{k % 2 * 30:02}" for k in range(1, 49))
    lines = [f"{c},1.5,2000,{kind},{day},{','.join(map(str, kwh))}," for c, kind, day, kwh in rows]
    header = f"Customer,Generator Capacity,Postcode,Consumption Category,date,{ends},Row Quality"
    path.write_text("\n".join(["Synthetic homes,,,", header, *lines]))
    return path


@pytest.mark.parametrize("day", ["1-Jul-11", "1/07/2011"])
def test_ausgrid_layout(tmp_path, day):
    rows = [(1, "GC", day, range(48)), (1, "CL", day, [1] * 48), (2, "GG", day, [2] * 48)]
    path = ausgrid(tmp_path / "homes.csv", rows)
    homes = read_ausgrid(path)
    assert list(homes) == ["load_1", "controlled_1", "solar_2"]
    assert homes.index[0] == pd.Timestamp("2011-07-01 00:00+10:00")
    assert list(homes.iloc[1]) == pytest.approx([0.005, 0.002, 0.004])
    assert list(read_ausgrid(path, customers=2)) == ["solar_2"]
    with pytest.raises(InputError, match="no customer '3'"):
        read_ausgrid(path, customers=[1, 3])


@pytest.mark.parametrize(("day", "length"), [("2/10/2011", 23), ("1/04/2012", 25)])
def test_ausgrid_keeps_energy_when_the_clocks_change(tmp_path, day, length):
    load = read_ausgrid(ausgrid(tmp_path / "homes.csv", [(1, "GC", day, [1] * 48)]))["load_1"]
    assert (len(load), load.sum()) == (length, pytest.approx(0.048))


def test_ausgrid_gaps(tmp_path):
    rows = [(1, "GC", f"{day}/07/2011", [1] * 48) for day in (1, 2, 3)]
    with pytest.raises(InputError, match="load_1 has a gap from 2011-07-02 00:00 to 2011-07-03"):
        read_ausgrid(ausgrid(tmp_path / "homes.csv", rows[::2]))
    with pytest.raises(InputError, match="load_2 has a gap from 2011-07-02 00:00 to 2011-07-04"):
        read_ausgrid(ausgrid(tmp_path / "homes.csv", [*rows, (2, *rows[0][1:])]))


def test_the_real_aemo_month():
    path = cases.outside_data("aemo/PRICE_AND_DEMAND_202401_NSW1.csv")
    prices = read_aemo(path)
    assert prices.index[0] == pd.Timestamp("2024-01-01 00:00+10:00")
    np.testing.assert_allclose(prices, pd.read_csv(path).RRP.to_numpy().reshape(744, 12).mean(1))


def test_the_real_ausgrid_home():
    home = read_ausgrid(cases.outside_data("ausgrid/customer12_2011-2012.csv"), hours=0.5)
    assert len(home) == 366 * 48
    # Its publisher gives 5900 kWh for the year.
    assert home.load_12.sum() / 2 == pytest.approx(5.9, abs=0.05)
    # On a fixed clock the sun peaks near noon in every month.
    middle = home.index.hour + home.index.minute / 60 + 0.25
    noon = (home.solar_12 * middle).resample("MS").sum() / home.solar_12.resample("MS").sum()
    assert noon.between(12, 12.7).all()


@pytest.mark.parametrize("name", ["14", "1.5", "1e3", "14/2"])
def test_a_meter_named_by_a_number_is_never_read_as_that_number(name, tmp_path):
    def case(cell):
        return pg.make_case(
            agents={"agent": ["home"]},
            assets=[{"asset": "load", "agent": "home", "p_min_kw": cell, "p_max_kw": cell}],
            profiles=pd.DataFrame({name: [2.0, 3.0]}),
            settings={"supplier": {"import_price_per_kwh": 1, "export_price_per_kwh": 0}},
        )

    pg.save_case(case(f"-1*{name}"), tmp_path / "case")
    assert pg.clear(tmp_path / "case").bills.bill[0] == pytest.approx(5)
    assert pg.clear(case(-14)).bills.bill[0] == pytest.approx(28)
    if "/" in name:
        assert pg.clear(case(f"-{name}")).bills.bill[0] == pytest.approx(5)
    else:
        with pytest.raises(pg.InputError, match=re.escape(f"Write -1*{name} for the profile")):
            case(f"-{name}")
