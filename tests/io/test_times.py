"""Times as exports write them. All files are synthetic."""

import shutil

import pandas as pd
import pytest

import p2pgrid as pg
from p2pgrid.io.tables.profiles import read_profiles

BERLIN = "Europe/Berlin"
SUPPLIER = '[supplier]\nimport_price_per_kwh = "price"\n[time]\n'


@pytest.fixture
def read(tmp_path):
    def read(title, labels, notes=None, **options):
        rows = [f"{label},{k}" for k, label in enumerate(labels)]
        (tmp_path / "p.csv").write_text("\n".join([f"{title},load", *rows]))
        return read_profiles(tmp_path / "p.csv", [] if notes is None else notes, **options)

    return read


@pytest.fixture
def folder(tmp_path):
    def folder(profiles, time="", load="-load", **tables):
        path = tmp_path / "case"
        path.mkdir(exist_ok=True)
        (path / "case.toml").write_text(SUPPLIER + time)
        tables["agents"] = "agent\nhome"
        tables["assets"] = f"asset,agent,p_min_kw,p_max_kw\nload,home,{load},{load}"
        for name, text in (tables | {"profiles": profiles}).items():
            (path / f"{name}.csv").write_text(text)
        return path

    return folder


def car(arrival, departure, kwh):
    titles = "vehicle,agent,arrival,departure,energy_needed_kwh,power_kw"
    return f"{titles}\ncar,home,{arrival},{departure},{kwh},5"


def clocks(profiles):
    return list(profiles.table.index.strftime("%H:%M"))


@pytest.mark.parametrize("title", ["Interval End", "endTime", "Ende Ablesezeitraum", "bis"])
def test_a_title_says_that_times_are_ends(read, title):
    labels = ["2025-03-04 06:15", "2025-03-04 06:30"]
    notes = []
    assert clocks(read(title, labels, notes)) == ["06:00", "06:15"]
    assert "time.stamps" in notes[0]
    assert clocks(read(title, labels, stamps="start")) == ["06:15", "06:30"]
    assert clocks(read("time", labels, stamps="end")) == ["06:00", "06:15"]
    assert clocks(read(f"Date,{title}", [t.replace(" ", ",") for t in labels]))[0] == "06:00"
    frame = pd.DataFrame({"load": [1, 2]}, pd.DatetimeIndex(labels, name=title))
    assert clocks(read_profiles(frame, [])) == ["06:00", "06:15"]


def test_days_that_run_to_24_are_ends(read):
    times = [f"{hour:02}:00" for hour in range(1, 25)]
    dated = read("time", [f"2025-03-04 {time}" for time in times])
    assert list(dated.table.index) == list(pd.date_range("2025-03-04", periods=24, freq="h"))
    assert list(read("time", times).table.index) == ["00:00", *times[:-1]]
    as_saved = read("period,hours", [f"{time},1" for time in times])
    assert list(as_saved.table.index) == times


def test_the_lengths_of_periods_that_are_given_by_their_ends(read):
    uneven = read("end,hours", ["2025-03-04 07:00,7", "2025-03-04 09:00,2"])
    assert (clocks(uneven), list(uneven.hours)) == (["00:00", "07:00"], [7, 2])
    months = read("time", ["2025-03-01", "2025-04-01"], stamps="end")
    assert list(months.hours / 24) == [28, 31]
    assert clocks(read("end", ["2025-03-04 07:00"], hours=0.5)) == ["06:30"]


@pytest.mark.parametrize(
    ("day", "ends"),
    [
        ("2024-03-31", ["1:00", "2:00", "4:00"]),
        ("2024-03-31", ["1:00", "3:00", "4:00"]),
        ("2024-10-27", ["1:00", "2:00", "2:00", "3:00", "4:00"]),
        ("2024-10-27", ["1:00", "2:00", "3:00", "3:00", "4:00"]),
    ],
)
def test_ends_where_the_clocks_change(read, day, ends):
    profiles = read("end", [f"{day} {end}" for end in ends], timezone=BERLIN)
    assert list(profiles.table.index) == list(pd.date_range(day, None, len(ends), "h", BERLIN))


def test_ends_are_shifted_only_once(folder, tmp_path):
    rows = "time,load,price\n2025-03-04 06:00,0,0.4\n2025-03-04 07:00,0,0.2\n2025-03-04 08:00,0,0.1"
    case = pg.load(folder(rows, 'stamps = "end"', vehicles=car("05:00", "07:00", 5)))
    result = pg.clear(case)
    assert result.total_cost == pytest.approx(5 * 0.2)
    pg.save_case(case, tmp_path / "saved")
    result.save(tmp_path / "result")
    edited = pg.edit_case(case, profiles=case.profiles)
    for again in (pg.load(tmp_path / "saved"), pg.load_result(tmp_path / "result").case, edited):
        assert list(again.profiles.index.hour) == [5, 6, 7]
    with pytest.raises(pg.InputError, match="fixed once"):
        case.with_settings({"time.stamps": "start"})


@pytest.mark.parametrize("title", ["time", "start_timestamp", "t"])
@pytest.mark.parametrize("factor", [1, 1000])
def test_unix_times(read, title, factor):
    labels = [factor * 1735689600, factor * 1735690500]
    frame = pd.DataFrame({title: labels, "load": [1, 2]})
    for profiles in (read(title, labels), read_profiles(frame.set_index(title), [])):
        assert profiles.table.index[0] == pd.Timestamp("2025-01-01", tz="UTC")
        assert list(profiles.hours) == [0.25, 0.25]
    assert list(read("period", labels).table.index) == labels


def test_pvgis_times_are_utc(read):
    labels = ["20200601:0010", "20200601:0110"]
    assert clocks(read("time", labels)) == ["00:10", "01:10"]
    assert clocks(read("time", labels, timezone=BERLIN)) == ["02:10", "03:10"]


@pytest.mark.parametrize(
    ("day", "hours"),
    [
        ("2024-03-20", range(1, 25)),
        ("2024-03-20", range(24)),
        ("2024-03-31", range(1, 24)),
        ("2024-03-31", [1, 2, *range(4, 25)]),
        ("2024-10-27", range(1, 26)),
        ("2024-10-27", [1, 2, 3, *range(3, 25)]),
    ],
)
def test_counted_hours(read, day, hours):
    following = pd.Timestamp(day) + pd.Timedelta(days=1)
    labels = [f"M1,{day},{hour}" for hour in hours] + [f"M1,{following:%Y-%m-%d},{hours[0]}"]
    truth = pd.date_range(day, following, freq="h", tz=BERLIN)
    for rows in (labels, labels[::-1]):
        assert list(read("ID,Fecha,Hora", rows, timezone=BERLIN).table.index) == list(truth)
    if len(hours) == 24:
        assert list(read("ID,Fecha,Hora", labels).table.index) == list(truth.tz_localize(None))
    else:
        with pytest.raises(pg.InputError, match=r"time\.timezone"):
            read("ID,Fecha,Hora", labels)


@pytest.mark.parametrize("form", ["2025-03-04 0{0}:00", "2025-03-04 0{0}:00 - 0{1}:00"])
def test_newest_first(read, form):
    profiles = read("time", [form.format(hour, hour + 1) for hour in (3, 2, 1)])
    assert clocks(profiles) == ["01:00", "02:00", "03:00"]
    assert list(profiles.table.load) == [2, 1, 0]


def test_the_repeated_hour_sorted_by_the_wall_clock(read):
    times = ["01:30", "02:00", "02:00", "02:30", "02:30", "03:00"]
    profiles = read("time", [f"2024-10-27 {time}" for time in times], timezone=BERLIN)
    assert list(profiles.table.load) == [0, 1, 3, 2, 4, 5]
    assert list(profiles.hours) == [0.5] * 6


def test_a_total_without_a_label(folder):
    rows = "time,load,price\n2025-03-04 06:00,1,0.2\n2025-03-04 07:00,2,0.2\n,,\n,{},"
    assert pg.clear(folder(rows.format(3))).total_cost == pytest.approx(0.6)
    with pytest.raises(pg.InputError, match="period is missing"):
        pg.load(folder(rows.format(4)))


@pytest.mark.parametrize(("zone", "day"), [(BERLIN, "2024-10-27"), ("Africa/Cairo", "2024-11-01")])
def test_times_of_day_follow_each_rows_offset(folder, zone, day):
    starts = pd.date_range(end=f"{day} 07:00", periods=12, freq="h", tz=zone)
    rows = [f"{start.isoformat()},0,{0.1 if start.hour == 6 else 0.4}" for start in starts]
    path = folder("\n".join(["time,load,price", *rows]), vehicles=car("22:00", "07:00", 5))
    assert pg.clear(path).total_cost == pytest.approx(5 * 0.1)


def quarters(title, values):
    rows = [f"2025-03-04 06:{15 * k:02},{value},0.2" for k, value in enumerate(values)]
    return "\n".join([f"time,{title},price", *rows])


@pytest.mark.parametrize(
    ("title", "values", "load", "words"),
    [
        ("T1", [700, 700.5, 700.5, 701], "-4*T1", "register: 'T1'"),
        ("use (kWh)", [1, 2, 1], "-use (kWh)", "4 times"),
        ("use_Wh", [1, 2, 1], "-0.001*use_Wh", "4 times"),
        ("use (kWh)", [1, 2, 1], "-4*use (kWh)", None),
        ("load", [1, 2, 3, 4], "-load", None),
    ],
)
def test_energy_that_is_used_as_power(folder, title, values, load, words):
    case = pg.load(folder(quarters(title, values), load=load))
    notes = [note for note in case.notes if "read_meters" in note]
    assert [words in note for note in notes] == ([True] if words else [])


METER_EXPORTS = {
    "one for each 'Way'": "Date;Time;Way;load\n14.03.2025;00:00;In;1\n14.03.2025;00:00;Out;0\n"
    "14.03.2025;00:15;In;2\n14.03.2025;00:15;Out;0",
    "down to row 3": "Meter;load\nName;Ann\nWay;In\n14.03.2025 00:00;1\n14.03.2025 00:15;2",
    "a preamble": "ID;Kind;Unit\n7;Curve;W\nWhen;load\n2025-03-14 00:30;1\n2025-03-14 01:00;2",
    "each day": 'Day;00:00-12:00;12:00-00:00\n"14/03/2025";"0,1";"0,2";\n"15/03/2025";"1";"2";',
}


@pytest.mark.parametrize("words", METER_EXPORTS)
def test_a_meters_export_gets_one_message(folder, words):
    path = folder(METER_EXPORTS[words])
    for source, cause in ((path, words), (path / "profiles.csv", "not a case")):
        with pytest.raises(pg.InputError, match=f"{cause}.*read_meters") as error:
            pg.load(source)
        assert len(error.value.faults) == 1


def test_a_row_of_units_under_the_stores_header(folder):
    def stores(units):
        text = f"asset,agent,energy_kwh,power,charge_efficiency\n{units}\npack,home,4,2,0.9"
        return pg.load(folder(quarters("load", [1, 1]), storage=text)).storage

    for units in (",,kWh,kW,-", "-,-,[kWh],[kW],"):
        assert stores(units)[["energy_mwh", "power_mw"]].to_numpy().tolist() == [[0.004, 0.002]]
    for units in (",,MWh,kW,", ",,kWh,kW,%"):
        with pytest.raises(pg.InputError, match="not this column's unit"):
            stores(units)


def test_capitals_in_the_name_of_the_settings(folder, tmp_path):
    path = folder(quarters("load", [1, 1]))
    (path / "case.toml").rename(path / "case.TOML")
    packed = shutil.make_archive(tmp_path / "packed", "zip", path)
    for source in (path, path / "case.TOML", packed):
        assert len(pg.load(source).profiles) == 2


def test_the_periods_settle_the_order_of_a_stays_date(folder):
    rows = "time,load,price\n2025-{0} 06:00,0,0.4\n2025-{0} 07:00,0,0.1"
    stay = car("04/03/2025 06:00", "04/03/2025 07:00", 5)
    for day, order in (("03-04", "day_first"), ("04-03", "month_first")):
        path = folder(rows.format(day), vehicles=stay)
        assert order in " ".join(pg.load(path).notes)
        assert pg.clear(path).total_cost == pytest.approx(5 * 0.4)
    with pytest.raises(pg.InputError, match="date_order"):
        pg.load(folder(rows.format("05-05"), vehicles=stay))


def test_clear_takes_the_settings_that_say_how_files_are_read(folder):
    path = folder("time,load,price\n2024-10-27 02:00,1,0.2\n2024-10-27 02:00,1,0.1")
    assert pg.clear(path, settings={"time.timezone": BERLIN}).total_cost == pytest.approx(0.3)
