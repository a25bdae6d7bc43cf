"""Price and meter exports. The files are synthetic, in the layouts that their publishers use."""

import pandas as pd
import pytest

import p2pgrid as pg

ASSETS = [
    {"asset": "grid", "agent": "a", "p_min_mw": 0, "p_max_mw": 9, "cost_per_mwh": "price"},
    {"asset": "load", "agent": "b", "p_min_mw": -2, "p_max_mw": -2},
]


@pytest.fixture
def load(tmp_path):
    def load(profiles, **settings):
        if isinstance(profiles, str):
            (tmp_path / "export.csv").write_text(profiles, encoding="utf-8")
            profiles = tmp_path / "export.csv"
        agents = {"agent": ["a", "b"]}
        return pg.make_case(agents=agents, assets=ASSETS, profiles=profiles, settings=settings)

    return load


EXPORTS = {
    "entsoe": '"MTU (CET/CEST)","price","Currency","BZN|DE-LU"\n'
    '"15.01.2021 23:00 - 15.01.2021 23:30","40.5","EUR"\n'
    '"15.01.2021 23:30 - 16.01.2021 00:00","-3","EUR"',
    "smard": "Datum von;Datum bis;price;Polen\n"
    "15.01.2021 23:00;15.01.2021 23:30;40,5;-\n15.01.2021 23:30;16.01.2021 00:00;-3;-",
    "smard with clocks": "Datum;Anfang;Ende;price\n"
    "15.01.2021;23:00;23:30;40,5\n15.01.2021;23:30;00:00;-3",
    "opsd": "utc_timestamp,cet_cest_timestamp,price,load\n"
    "2021-01-15T23:00:00Z,2021-01-16T00:00:00+0100,40.5,\n"
    "2021-01-15T23:30:00Z,2021-01-16T00:30:00+0100,-3,7",
    "end first": "end,start,price\n"
    "2021-01-15 23:30,2021-01-15 23:00,40.5\n2021-01-16 00:00,2021-01-15 23:30,-3",
    "hours": "Date,Hours,price\n2021-01-15,23:00 - 23:30,40.5\n2021-01-15,23:30–00:00,-3",
    "clock end": "time,price\n15.01.2021 23:00 - 23:30,40.5\n15.01.2021 23:30 - 24:00,-3",
    "tight": "time,price\n2021-01-15 23:00-23:30,40.5\n2021-01-15 23:30-00:00,-3",
    "last minute": "time,price\n15.01.2021 23:00 - 23:29,40.5\n15.01.2021 23:30 - 23:59,-3",
    "iso": "time,price\n2021-01-15T23:00Z/2021-01-15T23:30Z,40.5\n"
    "2021-01-15T23:30Z/2021-01-16T00:00Z,-3",
    "meter": "Meter,OBIS,Date,Unit,Time,price,Unit,Status\n"
    "DE0001,1-1:1.8.0,15.01.2021,kWh,23:00,40.5,EUR,ok\n"
    "DE0001,1-1:1.8.0,15.01.2021,kWh,23:30,-3,EUR,estimated",
    "units": "time,price\n,EUR/MWh\n2021-01-15 23:00,40.5\n2021-01-15 23:30,-3",
    "total": "time,price\n2021-01-15 23:00,40.5\n2021-01-15 23:30,-3\nTotal,37.5",
}


@pytest.mark.parametrize("layout", EXPORTS)
@pytest.mark.parametrize("is_frame", [False, True])
def test_layouts(load, tmp_path, layout, is_frame):
    case = load(EXPORTS[layout])
    if is_frame:
        separator = ";" if ";" in EXPORTS[layout] else ","
        case = load(pd.read_csv(tmp_path / "export.csv", sep=separator, dtype=str))
    starts = case.profiles.index.strftime("%Y-%m-%d %H:%M")
    assert list(starts) == ["2021-01-15 23:00", "2021-01-15 23:30"]
    assert pg.clear(case).total_cost == pytest.approx(2 * 0.5 * (40.5 - 3))


def test_bare_hours_beside_a_date(load):
    case = load("Date;Hours;price\n15-01-2021;23\xa0-\xa000;1\n16-01-2021;00 - 01;2")
    assert list(case.profiles.index) == list(pd.date_range("2021-01-15 23:00", None, 2, "h"))


def test_a_range_gives_the_length(load):
    assert list(load("t,price\n15.01.2021 00:00 - 15.01.2021 00:15,1").profiles.hours) == [0.25]
    blocks = "t,price\n15.01.2021 00:00 - 07:00,1\n15.01.2021 {} - 24:00,2"
    assert list(load(blocks.format("07:00")).profiles.hours) == [7, 17]
    with pytest.raises(pg.InputError, match=r"row 3.*8 h later, but its range says 7"):
        load(blocks.format("08:00"))


@pytest.mark.parametrize(
    ("day", "rows", "hours"),
    [
        ("28.03.2021", [(0, 1, 5), (1, 2, 5), (2, 3, ""), (3, 4, 5)], 3),
        ("28.03.2021", [(0, 1, 5), (1, 3, 5), (3, 4, 5)], 3),
        ("31.10.2021", [(1, 2, 5), (2, 3, 5), (2, 3, 5), (3, 4, 5)], 4),
        ("31.10.2021", [(1, 2, 5), (2, 2, 5), (2, 3, 5), (3, 4, 5)], 4),
    ],
)
def test_ranges_where_the_clocks_change(load, day, rows, hours):
    body = "".join(f"\n{day} 0{a}:00 - {day} 0{b}:00,{price}" for a, b, price in rows)
    for case in (
        load("MTU (CET/CEST),price" + body),
        load("time,price" + body, **{"time.timezone": "Europe/Berlin"}),
    ):
        assert len(case.profiles) == hours
        assert pg.clear(case).total_cost == pytest.approx(2 * 5 * hours)
    with pytest.raises(pg.InputError):
        load("time,price" + body)


def test_a_title_that_says_utc_outranks_the_time_zone(load):
    text = "HourUTC,HourDK,price\n2021-01-15 00:00,2021-01-15 01:00,1"
    assert load(text, **{"time.timezone": "Europe/Copenhagen"}).profiles.index[0].hour == 1


def test_only_named_columns_must_be_numbers(load):
    text = "period,price,other,gappy,twin,twin\n1,10,30,5,1,1\n2,20,40,-,1,1"
    case = load(text)
    assert any("'gappy', 'twin'" in note for note in case.notes)

    def naming(name):
        return pg.edit_case(case, assets=[ASSETS[0] | {"cost_per_mwh": name}, ASSETS[1]])

    assert pg.clear(naming("other")).total_cost == pytest.approx(2 * 70)
    with pytest.raises(pg.InputError, match="row 3, column 'gappy': '-' is not a number"):
        naming("2*gappy")
    with pytest.raises(pg.InputError, match="2 columns 'twin'"):
        naming("twin")
    with pytest.raises(pg.InputError, match="row 3, column 'price'"):
        load(text.replace("20", "n/e"))
    with pytest.raises(pg.InputError, match="row 0, column 'price'"):
        pg.edit_case(case, profiles={"period": [1], "price": ["-"]})
    supplied = load(text, **{"collective.import_price_per_mwh": "price"})
    with pytest.raises(pg.InputError, match="row 3, column 'gappy'"):
        supplied.with_settings({"collective.import_price_per_mwh": "gappy"})
    with pytest.raises(pg.InputError, match="row 3, column 'gappy'"):
        load(text, **{"collective.import_price_per_mwh": "gappy"})


@pytest.mark.parametrize("rows", [slice(2, None), slice(None, None, 2), [1, 2]])
@pytest.mark.parametrize("columns", [["time", "price"], ["price", "time"]])
@pytest.mark.parametrize("kind", [str, "datetime64[ns]"])
def test_a_sliced_frame_keeps_its_times(load, rows, columns, kind):
    times = pd.date_range("2024-01-01", periods=4, freq="30min")
    frame = pd.DataFrame({"time": times.astype(kind), "price": [1, 2, 3, 4]})[columns].iloc[rows]
    assert load(frame).profiles.price.to_dict() == dict(zip(times[rows], frame.price, strict=True))


def test_counted_periods_may_skip(load):
    case = load("period,price\n1,10\n2,20\n5,30")
    assert list(case.profiles.index) == [1, 2, 5]
    assert any("period 5 follows 2" in note for note in case.notes)
    assert pg.clear(case).total_cost == pytest.approx(2 * 60)
