"""Cases that are made from synthetic meter files."""

import pandapower as pp
import pandas as pd
import pytest

import p2pgrid as pg
from p2pgrid.app.uploads import metered_case

TARIFF = {"supplier": {"import_price_per_kwh": 0.30, "export_price_per_kwh": 0.08}}
# In the first half-hour 1 kWh is imported, and in the second 0.5 kWh is exported.
READINGS = "Start,7,roof\n2025-05-20 12:00,1.5,-0.5\n2025-05-20 12:30,0.5,-1\n"
COST = 0.30 - 0.5 * 0.08


@pytest.fixture
def path(tmp_path):
    (tmp_path / "meters.csv").write_text(READINGS)
    return tmp_path / "meters.csv"


def street(*names):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 0.4)
    pp.create_ext_grid(net, 0)
    for bus, name in enumerate(names, 1):
        pp.create_line_from_parameters(net, bus - 1, bus, 0.001, 0.01, 0.01, 0, 0.2)
        pp.create_load(net, bus, 0.01, name=name)
    return net


def test_each_meter_is_an_agent(path, tmp_path):
    meters = pg.read_meters(path, unit="kWh", timezone="Europe/Rome")
    case = pg.make_case(meters=meters, settings=TARIFF)
    assert case.agents.agent.tolist() == ["7", "roof"]
    assert case.settings.time.timezone == "Europe/Rome"
    pg.save_case(case, tmp_path / "saved")
    assert [pg.clear(c).total_cost for c in (case, tmp_path / "saved")] == pytest.approx([COST] * 2)
    with pytest.raises(pg.InputError, match="'roof' has no number for 2025-05-20 12:30"):
        pg.make_case(meters=meters.where(meters > -2))
    with pytest.raises(pg.InputError, match="unit="):
        pg.make_case(meters=path)


@pytest.mark.parametrize(
    ("index", "prices", "means"),
    [
        (pd.date_range("2025-05-20 12:00", periods=3, freq="20min"), [30, 60, 90], [40, 80]),
        (pd.date_range("2025-05-20 11:00", periods=2, freq="h"), [30, 60], [60, 60]),
        (["00:15", "12:15"], [30, 60], [45, 60]),
        (["12:15", "20:15", "04:15"], [60, 0, 30], [45, 60]),
    ],
)
def test_prices_are_brought_to_the_meters_periods(path, index, prices, means):
    case = pg.make_case(
        meters=pg.read_meters(path, unit="kWh"),
        profiles=pd.DataFrame({"spot": prices}, index),
        settings={"supplier.import_price_per_mwh": "spot"},
    )
    assert case.profiles.spot.tolist() == pytest.approx(means)


def test_meters_take_the_place_of_the_loads_with_their_names(path):
    meters = pg.read_meters(path, unit="kWh")
    case = pg.make_case(meters=meters, grids={"lv": street("roof", "7")}, settings=TARIFF)
    assert case.agents.bus.tolist() == [2, 1]
    assert pg.clear(case).total_cost == pytest.approx(COST, abs=1e-4)
    with pytest.raises(pg.InputError, match="meters '7' have no bus"):
        pg.make_case(meters=meters, grids={"lv": street("roof", "shop")}, settings=TARIFF)


def test_the_command(path, tmp_path, run):
    code, printed = run("new", tmp_path / "bare", "--meters", path)
    assert code == 2
    assert "--unit 'kWh'" in printed
    pp.to_json(street("a", "b"), tmp_path / "lv.json")
    on_grid = ("--from", tmp_path / "lv.json", "--buses", 2, 1, "--unit", "meters.csv=kWh")
    for name, flags in (("bare", ("--unit", "kWh")), ("grid", on_grid)):
        assert run("new", tmp_path / name, "--meters", path, *flags)[0] == 0
        assert pg.clear(tmp_path / name).total_cost == pytest.approx(COST, abs=1e-4)
    assert "needs --meters" in run("new", tmp_path / "other", "--unit", "kW")[1]


def test_the_upload():
    case, notes = metered_case([("../meters.csv", READINGS.encode())], {"unit": "kWh"})
    assert pg.clear(case).total_cost == pytest.approx(COST)
    assert "values are in kWh" in " ".join(notes)
