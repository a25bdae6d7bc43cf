"""Meter files in operators' layouts. All are synthetic, and the answers are worked out by hand."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import p2pgrid as pg


@pytest.fixture
def write(tmp_path):
    def write(*lines, name="home.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / name

    return write


def check(meters, first, minutes, **kw):
    assert meters.index[0].isoformat() == first
    assert meters.attrs["hours"] == minutes / 60
    assert meters.to_dict("list") == {name: pytest.approx(values) for name, values in kw.items()}


def told(meters):
    return " ".join(meters.attrs["notes"])


def quarters(*values, title="Start,Import (kWh)", first="2025-03-12 00:00", step="15min"):
    times = pd.date_range(first, periods=len(values), freq=step)
    return [title, *(f"{t},{v}" for t, v in zip(times, values, strict=True) if v is not None)]


EDA = [
    ["MeteringpointID", "AT0011", "MM", "AT0011", "AT0011", "AT0022", "AT0022", "TOTAL"],
    ["Name", "Huber", "", "Huber", "Huber", "Dach", "Dach", ""],
    ["Energy direction", "CONSUMPTION", "", *["CONSUMPTION"] * 2, *["GENERATION"] * 2, ""],
    ["Period start", *["01.06.2024 00:00:00"] * 7],
    ["Period end", *["30.06.2024 23:45:00"] * 7],
    [
        "Metercode",
        "Gesamtverbrauch lt. Messung (bei Teilnahme gem. Erzeugung) [KWH]",
        "",
        "Anteil gemeinschaftliche Erzeugung [KWH]",
        "Eigendeckung gemeinschaftliche Erzeugung [KWH]",
        "Gesamte gemeinschaftliche Erzeugung [KWH]",
        "Gesamt/Überschusserzeugung, Gemeinschaftsüberschuss [KWH]",
        "Gesamtverbrauch [KWH]",
    ],
    ["Spaltensumme", 1.0, "", 3.0, 1.0, 3.0, 2.0, 1.0],
    ["01.06.2024 12:00:00", 0.25, "L1", 1.0, 0.25, 1.0, 0.75, 0.25],
    ["01.06.2024 12:15:00", 0.5, "L1", 1.5, 0.5, 1.5, 1.0, 0.5],
    ["01.06.2024 12:30:00", 0.25, "L2", 0.5, 0.25, 0.5, 0.25, 0.25],
]


def test_eda_as_a_workbook_and_as_text(write, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Zeitraum von", "01.06.2024"])
    sheet = book.create_sheet("Energiedaten")
    for row in EDA:
        sheet.append(row)
    book.save(tmp_path / "report.xlsx")
    for path in (tmp_path / "report.xlsx", write(*(";".join(map(str, row)) for row in EDA))):
        check(
            pg.read_meters(path), "2024-06-01T12:00:00", 15, AT0011=[1, 2, 1], AT0022=[-4, -6, -2]
        )


def test_eda_with_one_meter(write):
    path = write(
        "MeteringpointID;AT7;AT7",
        "Energy direction;CONSUMPTION;CONSUMPTION",
        "Metercode;Gesamtverbrauch [KWH];Eigendeckung [KWH]",
        "20.02.2023 00:00:00;0,5;0,2",
        "20.02.2023 00:15:00;0,75;0,2",
    )
    check(pg.read_meters(path), "2023-02-20T00:00:00", 15, AT7=[2, 3])


def test_fluvius_through_the_repeated_hour(write):
    starts = pd.date_range("2024-10-27 01:45", periods=10, freq="15min", tz="Europe/Brussels")
    lines = []
    for k, start in sorted(enumerate(starts), key=lambda pair: pair[1].time()):
        end = start + pd.Timedelta("15min")
        front = f'{start:%d-%m-%Y;%H:%M:%S};{end:%d-%m-%Y;%H:%M:%S};="5414";1SAG7;Digitale meter'
        tariff = "Dag" if k == 9 else "Nacht"
        lines.append(f"{front};Afname {tariff};0,{3 * k % 10}50;kWh;Uitgelezen;")
        lines.append(f"{front};Injectie {tariff};;kWh;Geen verbruik;")
    path = write(
        "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Meter;Metertype;Register;"
        "Volume;Eenheid;Validatiestatus;Omschrijving",
        *lines,
    )
    meters = pg.read_meters(path, timezone="Europe/Brussels")
    check(meters, "2024-10-27T01:45:00+02:00", 15, **{"5414": 0.2 + 0.4 * (3 * np.arange(10) % 10)})
    with pytest.raises(pg.InputError, match="give timezone"):
        pg.read_meters(path)


def test_a_row_for_each_direction_without_a_unit(write):
    path = write(
        "From (date);From (time);Register;Volume",
        *("03/04/2024;00:00:00;Offtake Night;0,500", "03/04/2024;00:00:00;Injection Night;0,000"),
        *("03/04/2024;00:15:00;Offtake Night;0,250", "03/04/2024;00:15:00;Injection Night;1,000"),
    )
    check(pg.read_meters(path, unit="kWh"), "2024-04-03T00:00:00", 15, home=[2, -3])
    with pytest.raises(pg.InputError, match="unit='kWh'"):
        pg.read_meters(path)


def test_enedis_with_a_change_of_step(write):
    ends = pd.date_range("2025-02-20 01:00", periods=14, freq="h").append(
        pd.date_range("2025-02-20 14:30", periods=14, freq="30min")
    )
    path = write(
        "Identifiant PRM;Type de donnees;Date de debut;Date de fin;Grandeur physique;"
        "Grandeur metier;Etape metier;Unite;Pas en minutes",
        "0123;Courbe de charge;20/02/2025;21/02/2025;Energie active;Consommation;Comptage Brut;W;",
        "Horodate;Valeur",
        *(f"{end.isoformat()}+01:00;{2000 if end.minute else 1000}" for end in ends),
    )
    check(pg.read_meters(path), "2025-02-20T00:00:00+01:00", 60, **{"0123": [1] * 14 + [1.5] * 7})


@pytest.mark.parametrize(
    ("day", "count"), [("2025/01/20", 24), ("30/03/2025", 23), ("26/10/2025", 25)]
)
@pytest.mark.parametrize("hour", ["{}", "{:02}:00"])
def test_datadis_counts_the_hours_of_a_day(write, day, count, hour):
    path = write(
        "cups;fecha;hora;consumo_kWh;metodoObtencion;energiaVertida_kWh;energiaGenerada_kWh;"
        "energiaAutoconsumida_kWh",
        *(
            f'"ES01";"{day}";"{hour.format(k + 1)}";"{k % 2},500";Real;0,25;2;1,75'
            for k in range(count)
        ),
    )
    meters = pg.read_meters(path, timezone="Europe/Madrid")
    assert meters.index[0].hour == 0
    assert meters.ES01.tolist() == [0.25 + k % 2 for k in range(count)]


def test_esb_is_newest_first_in_kw_with_end_stamps(write):
    path = write(
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        "10000000001,77,0.500,Active Import Interval (kW),02-03-2025 13:00",
        "10000000001,77,2.000,Active Export Interval (kW),02-03-2025 13:00",
        "10000000001,76,1.250,Active Import Interval (kW),02-03-2025 12:30",
        "10000000001,76,0.000,Active Export Interval (kW),02-03-2025 12:30",
    )
    check(pg.read_meters(path), "2025-03-02T12:00:00", 30, **{"10000000001": [1.25, -1.5]})


def test_octopus_keeps_its_times_of_day_across_a_clock_change(write):
    path = write(
        "Consumption (kWh), Estimated Cost Inc. Tax (p), Start, End",
        "0.5, 12.1, 2025-03-30T00:30:00+00:00, 2025-03-30T02:00:00+01:00",
        "0.25, 6.2, 2025-03-30T02:00:00+01:00, 2025-03-30T02:30:00+01:00",
    )
    meters = pg.read_meters(path)
    check(meters, "2025-03-30T00:30:00+00:00", 30, home=[1, 0.5])
    assert meters.index[1].hour == 2
    assert pg.read_meters(path, columns={"Consumption*": "export"}).home.tolist() == [-1, -0.5]


@pytest.mark.parametrize(
    ("titles", "one", "two"),
    [("USAGE,UNITS", "0.25,kWh", "-0.5,kWh"), ("IMPORT (kWh),EXPORT (kWh)", "0.25,0", "0,0.5")],
)
def test_green_button(write, titles, one, two):
    path = write(
        *("Name,A CUSTOMER", 'Address,"1 Main St, Town"', "Account Number,123", "Service,1", ""),
        f"TYPE,DATE,START TIME,END TIME,{titles},COST,NOTES",
        f"Electric usage,2024-07-04,09:00,09:14,{one},$0.10,",
        f"Electric usage,2024-07-04,09:15,09:29,{two},$0.00,",
    )
    check(pg.read_meters(path), "2024-07-04T09:00:00", 15, home=[1, -2])


def test_nem12(write):
    lines = ["100,NEM12,202501030000,FROM,TO"]
    for suffix, unit, value in (
        ("E1", "KWH", 1),
        ("E2", "WH", 500),
        ("B1", "KWH", 0.25),
        ("Q1", "KVARH", 9),
    ):
        lines.append(f"200,4100000001,E1E2B1Q1,1,{suffix},N1,77,{unit},30,")
        lines += [
            f"300,{day},{f'{value},' * 48}A,,,20250103000000," for day in (20250101, 20250102)
        ]
    meters = pg.read_meters(write(*lines, "900"))
    check(meters, "2025-01-01T00:00:00+10:00", 30, **{"4100000001": [2.5] * 96})
    lines.insert(3, "400,3,4,N,,")
    with pytest.raises(pg.InputError, match=r"from 2025-01-01 01:00.* to 2025-01-01 02:00"):
        pg.read_meters(write(*lines, "900"))


def test_a_row_for_each_day(write):
    path = write(
        "Giorno;00:00-12:00;12:00-00:00", '"05/09/2024";"1,2";"2,4";', '"06/09/2024";"6";"0";'
    )
    check(pg.read_meters(path, unit="kWh"), "2024-09-05T00:00:00", 720, home=[0.1, 0.2, 0.5, 0])


def test_running_registers(write):
    title = "time,Import T1 kWh,Import T2 kWh,Export T1 kWh,L1 max W"
    rows = ["700,50,9,1", "700.5,50,9,7", "700.5,50.25,9,2", "700.75,50.25,9,3"]
    meters = pg.read_meters(write(*quarters(*rows, title=title)))
    check(meters, "2025-03-12T00:00:00", 15, home=[2, 1, 1])
    assert "running register" in told(meters)
    path = write(*quarters(0, 1, 2, None, 5, 6, 7))
    with pytest.raises(pg.InputError, match="cumulative=True"):
        pg.read_meters(path)
    with pytest.raises(pg.InputError, match="00:30 to 2025-03-12 01:00"):
        pg.read_meters(path, cumulative=True)
    assert pg.read_meters(path, cumulative=True, fill="zero").home.tolist() == [4, 4, 6, 6, 4, 4]


@pytest.mark.parametrize(
    ("lines", "first", "kw"),
    [
        (["Ende Ablesezeitraum;Messintervall;Verbrauch (kWh)", "2025-01-20T06:15+01:00;QH;1,0",
          "2025-01-20T06:30+01:00;QH;0,5"], "2025-01-20T06:00:00+01:00", [4, 2]),
        (["start_timestamp,end_timestamp,load (W)", "1735689600000,1735690500000,500",
          "1735690500000,1735691400000,250"], "2025-01-01T00:00:00+00:00", [0.5, 0.25]),
        (["time,Verbrauch (kWh)", "2025-01-20 00:15,1", "2025-01-20 00:00,2", ",3"],
         "2025-01-20T00:00:00", [8, 4]),
        (["time,Bezug,Einspeisung", ",Wh,Wh", "2025-01-20 00:00,250,0", "2025-01-20 00:15,0,-500"],
         "2025-01-20T00:00:00", [1, -2]),
        (["Values in kWh/h", "Start,x", "2025-01-20 06:00,1", "2025-01-20 06:15,3"],
         "2025-01-20T06:00:00", [1, 3]),
        (["Start,Import kWh,Export kWh,Net kWh", "20250120:0600,1,0,1", "20250120:0615,1,2,-1"],
         "2025-01-20T06:00:00", [4, -4]),
        (["Period (UTC),kW", "20.01.2025 06:00 - 06:15,1", "20.01.2025 06:15 - 06:30,3"],
         "2025-01-20T06:00:00+00:00", [1, 3]),
    ],
)  # fmt: skip
def test_other_ways_to_write_times_and_units(write, lines, first, kw):
    check(pg.read_meters(write(*lines), names={"*": "home"}), first, 15, home=kw)


def test_titles_that_differ_in_a_telling_word_stay_two_meters(write):
    titles = "Start,High St,Low St,Consumer 1,Producer 1,flat B1,flat B2"
    meters = pg.read_meters(write(*quarters(*["1,2,3,4,5,6"] * 2, title=titles)), unit="kW")
    assert meters.iloc[0].to_dict() == dict(
        zip(titles.split(",")[1:], [1, 2, 3, -4, 5, 6], strict=True)
    )


def test_steps_and_clocks_are_joined_with_their_energy(write):
    fine = write(*quarters(1, 2, 0, 1, 0, 0, 2, 0, first="2025-03-12 01:00"), name="fine.csv")
    coarse = write("End,W", "2025-03-12T01:00Z,500", "2025-03-12T02:00Z,1500", name="coarse.csv")
    first = "2025-03-12T01:00:00+01:00"
    meters = pg.read_meters([fine, coarse], timezone="Europe/Paris")
    check(meters, first, 60, fine=[4, 2], coarse=[0.5, 1.5])
    meters = pg.read_meters([fine, coarse], timezone={"fine.csv": "Europe/Paris"}, hours=2 / 3)
    check(meters, "2025-03-12T01:20:00+01:00", 40, fine=[3.5, 2], coarse=[0.5, 1.5])
    assert "fill no whole period" in told(meters)
    with pytest.raises(pg.InputError, match="Give timezone"):
        pg.read_meters([fine, coarse])
    with pytest.raises(pg.InputError, match=r"coarse.csv says 'W', but unit is 'kWh' for all"):
        pg.read_meters([fine, coarse], unit="kWh")


def test_parts_of_one_meter_may_overlap_where_they_agree(write):
    early = write(*quarters(1, 2), name="early.csv")
    late = write(*quarters(2, 1, first="2025-03-12 00:15"), name="late.csv")
    assert pg.read_meters([early, late], names={"*": "home"}).home.tolist() == [4, 8, 4]
    assert pg.read_meters([early, late], start="2025-03-12 00:15", end="2025-03-12 00:30").size == 2
    late = write(*quarters(3, 1, first="2025-03-12 00:15"), name="late.csv")
    with pytest.raises(pg.InputError, match="'home' has two readings for 2025-03-12 00:15"):
        pg.read_meters([early, late], names={"*": "home"})


@pytest.mark.parametrize("missing", [None, "", "-"])
def test_a_gap_is_an_error_or_is_filled_and_reported(write, missing, caplog):
    path = write(*quarters(2, 1, missing, 2, 0))
    with pytest.raises(pg.InputError, match=r"'home'.* 00:30 to 2025-03-12 00:45.*fill='zero'"):
        pg.read_meters(path)
    assert pg.read_meters(path, fill="zero").home.tolist() == [8, 4, 0, 8, 0]
    meters = pg.read_meters(path, fill="linear")
    assert meters.home.tolist() == [8, 4, 6, 8, 0]
    assert meters.attrs["filled_share"] == {"home": 0.2}
    assert "20 % of the time is filled" in caplog.text


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (quarters(900, 800, title="time,home"), {}, "unit='kWh'"),
        (quarters(1, 2, title="time,kW", first="2025-03-12 06:00"), {}, "stamps='start'"),
        (["Start,kW", "01/02/2025 00:00,1", "01/02/2025 01:00,1"], {}, "date_order="),
        (quarters("1,2", "2,1", title="Start,Import kWh,Consumption kWh"), {}, "columns="),
        (quarters(1, 2, title="Start,Import/Export kWh"), {}, "could be import or export"),
        (quarters("1,2", "2,1", title="Start,Verbrauch kWh,Rest kWh"), {}, "'Rest kWh' could be"),
        (["Contracted power (kW)", *quarters(1, 2, title="Start,Import")], {}, "unit='kWh'"),
        (quarters(-1, -2), {}, "mostly negative"),
        (quarters(1, "1x", 2), {"fill": "zero"}, "row 3.*'1x'"),
        (quarters(5, 6, 2), {"cumulative": True}, "falls at 2025-03-12 00:30"),
        (quarters(1, 2, None, 1, 0, first="2025-03-30", step="h"), {"fill": "zero"}, "timezone"),
        (quarters(1, 2), {"columns": {"Imprt (kWh)": "export"}}, "Did you mean"),
        (quarters(1, 2), {"unit": "kVA"}, "unit cannot be"),
        (
            [*quarters(1, 2), "2025-03-32 00:30,1", *quarters(1, 2, first="2025-03-13")[1:]],
            {},
            "row 4",
        ),
        (["agent,bus", "home,1"], {}, "no column of dates"),
    ],
)
def test_what_is_in_doubt_is_refused(write, lines, options, message):
    with pytest.raises(pg.InputError, match=message):
        pg.read_meters(write(*lines), **options)


def random_file(random, kw, minutes):
    """The lines of `kw` in a random layout. Nothing in them leaves the unit or stamps open."""
    unit, factor = [("kWh", minutes / 60), ("Wh", minutes / 0.06), ("kW", 1), ("W", 1e3)][
        random.integers(4)
    ]
    layout = random.choice(["wide", "stacked", "two columns", "two rows", "registers", "days"])
    step = pd.Timedelta(minutes=minutes)
    table = kw * factor
    title = random.choice(["Start", "End"])
    if layout == "registers":
        unit = "kWh"
        title = "Time"
        flows = {"import": kw.clip(lower=0), "export": (-kw).clip(lower=0)}
        table = pd.concat(flows, axis=1).set_axis(kw.index + step)
        table = table.reindex(table.index.insert(0, kw.index[0]), fill_value=0)
        table = 5000 + table.cumsum() * minutes / 60
        table.columns = [f"{meter} {way}" for way, meter in table.columns]
    elif layout == "two columns":
        flows = {"import": table.clip(lower=0), "export": (-table).clip(lower=0)}
        table = pd.concat(flows, axis=1)
        table.columns = [f"{meter} {way}" for way, meter in table.columns]
    separator, mark = [(",", "."), (";", ","), ("\t", ".")][random.integers(3)]
    if layout == "days":
        days = table.groupby(table.index.date)
        header = ["Meter", "Date", "Unit", *map(str, range(1, 25 * 60 // minutes + 1))]
        rows = [[meter, str(day), unit, *part[meter]] for meter in table for day, part in days]
    else:
        times = table.index + step * int(title == "End")
        form = random.choice(["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M:%S", "%Y-%m-%dT%H:%M%z", "utc"])
        texts = (
            times.tz_convert("UTC").strftime("%Y-%m-%dT%H:%MZ")
            if form == "utc"
            else times.strftime(str(form))
        )
        cells = list(zip(texts, table.to_numpy().tolist(), strict=True))
        if layout == "stacked":
            header = ["Meter ID", title, f"Net ({unit})"]
            rows = [[meter, time, row[k]] for k, meter in enumerate(table) for time, row in cells]
        elif layout == "two rows":
            header = [title, "Meter ID", "Direction", "Value", "Unit"]
            rows = [
                [time, meter, way, max(0.0, sign * value), unit]
                for time, row in cells
                for meter, value in zip(table, row, strict=True)
                for way, sign in (("Import", 1), ("Export", -1))
            ]
        else:
            header = [title, *(f"{name} [{unit}]" for name in table)]
            rows = [[time, *row] for time, row in cells]
        if form.endswith(("z", "utc")):
            rows = [rows[k] for k in random.permutation(len(rows))]
    if random.random() < 0.5:
        rows.reverse()
    written = [
        [f"{c:.8f}".replace(".", mark) if isinstance(c, float) else c for c in row] for row in rows
    ]
    preamble = [["Synthetic readings"], ["Made", "2025-12-01"]][: random.integers(3)]
    return [separator.join(row) for row in (*preamble, header, *written)]


@pytest.mark.parametrize("seed", range(60))
def test_any_layout_gives_the_same_energy_in_the_same_periods(write, seed):
    random = np.random.default_rng(seed)
    zone, days = [
        ("Europe/Vienna", ["2025-03-29", "2025-10-25", "2025-06-14"]),
        ("America/New_York", ["2025-03-08", "2025-11-01"]),
        ("Australia/Sydney", ["2025-04-05", "2025-10-04"]),
    ][random.integers(3)]
    first = pd.Timestamp(random.choice(days).item(), tz=zone)
    paths = []
    expected = []
    for name in "ab":
        minutes = int(random.choice([10, 15, 30, 60]))
        last = first + pd.DateOffset(days=2)
        starts = pd.date_range(first, last, freq=f"{minutes}min", inclusive="left")
        values = random.uniform(-3, 5, (len(starts), 2))
        kw = pd.DataFrame(values, starts, [f"{name}_1", f"{name}_2"])
        paths.append(write(*random_file(random, kw, minutes), name=f"{name}.csv"))
        expected.append(kw.resample("h").mean())
    meters = pg.read_meters(paths, timezone=zone, hours=1)
    truth = pd.concat(expected, axis=1)
    assert list(meters.index) == list(truth.index)
    assert sorted(meters) == list(truth)
    assert meters[truth.columns].to_numpy() == pytest.approx(truth.to_numpy(), abs=1e-6)


def test_a_plants_output_is_not_netted_with_imports_unasked(tmp_path):
    """Of 1 kWh of solar power, the home may have used any part."""
    path = tmp_path / "home.csv"
    rows = ["2025-01-15 12:00,0.5,1", "2025-01-15 13:00,0.5,0"]
    path.write_text("\n".join(["Start,Grid import (kWh),Solar production (kWh)", *rows]))
    with pytest.raises(pg.InputError, match="only a part is exported"):
        pg.read_meters(path)
    meters = pg.read_meters(path, columns={"Solar production (kWh)": "export"})
    assert meters.sum(axis=1).tolist() == [-0.5, 0.5]
