"""Nets that carry their own profiles: a synthetic street, and SimBench itself."""

import sys
import zipfile

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import need

import p2pgrid as pg
from p2pgrid.io import assemble
from p2pgrid.io.datasets.simbench import simbench_net

TARIFF = {"supplier.import_price_per_mwh": 300, "supplier.export_price_per_mwh": 80}
ON = {"grids.grid.profiles": True, "losses.model": "none", **TARIFF}
FIRST_DAY = {"time.periods": 24}
CODE = "simbench:street"


def street(start="2016-03-26"):
    """Three days of hours, over the change to summer time. The sun shines from 10:00 to 14:00."""
    net = pp.create_empty_network()
    top = pp.create_bus(net, 20, name="top")
    near, far = (pp.create_bus(net, 0.4, name=name) for name in ("near", "far"))
    pp.create_ext_grid(net, top)
    pp.create_transformer(net, top, near, "0.25 MVA 20/0.4 kV")
    pp.create_line(net, near, far, 0.1, "NAYY 4x150 SE")
    pp.create_load(net, near, 0.004, 0.002, name="flat", profile="home")
    pp.create_load(net, far, 0.001, 0.001, name="house", profile="home", scaling=2)
    pp.create_load(net, top, 0.001, name="pump")
    pp.create_sgen(net, far, 0.02, name="roof", profile="sun")
    pp.create_storage(net, far, -0.001, 0.009, sn_mva=0.005, name="battery", efficiency_percent=0.9)
    times = pd.date_range(start, periods=71, freq="h", tz="Europe/Berlin")
    stamps = times.strftime("%d.%m.%Y %H:%M")
    sun = ((times.hour >= 10) & (times.hour < 14)).astype(float)
    net["profiles"] = {
        "load": pd.DataFrame({"time": stamps, "home_pload": 0.5, "home_qload": 0.25}),
        "renewables": pd.DataFrame({"time": stamps, "sun": sun, "unused": np.nan}),
    }
    return net


# The street draws 4 kW. Each sunny hour leaves 16 kWh over; 10 kWh fill the battery, which gives
# back 8.1 kWh.
DAY_COST = 0.3 * (20 * 4 - 8.1) - 0.08 * (4 * 16 - 10)


@pytest.fixture
def street_as_simbench(monkeypatch):
    monkeypatch.setitem(assemble.NAMED_NETS, "simbench:", lambda _: street())


def test_the_elements_at_a_low_voltage_bus_are_one_home():
    case = pg.load(street(), ON)
    assert sorted(case.agents.agent) == ["far", "near", "pump"]
    assert case.storage[["agent", "energy_mwh", "power_mw"]].values.tolist() == [
        ["far", 0.009, 0.005]
    ]
    result = pg.clear(case)
    assert result.total_cost == pytest.approx(3 * DAY_COST - 0.3 * 4)  # one night is an hour short
    house = result.assets[result.assets.asset == "house"]
    assert np.allclose(house[["p_mw", "q_mvar"]], [-0.001, -0.0005])


def test_generation_is_curtailed_when_exports_cost_money():
    result = pg.clear(pg.load(street(), ON | FIRST_DAY | {"supplier.export_price_per_mwh": -50}))
    assert result.total_cost == pytest.approx(0.3 * (20 * 4 - 8.1))


def test_a_generator_that_draws_power_is_not_curtailed():
    net = street()
    net.profiles["renewables"].loc[2, "sun"] = -0.05
    result = pg.clear(pg.load(net, ON | FIRST_DAY))
    assert result.total_cost == pytest.approx(DAY_COST + 0.3 * 1)


def test_a_gen_follows_a_power_plants_profile():
    net = street()
    pp.create_gen(net, 0, 0.002, name="plant", profile="coal", min_p_mw=0.0015, max_p_mw=0.002)
    net.profiles["powerplants"] = net.profiles["load"][["time"]].assign(coal=0.5)
    assets = pg.clear(pg.load(net, ON | FIRST_DAY)).assets
    assert np.allclose(assets.p_mw[assets.asset == "plant"], 0.001)


@pytest.mark.parametrize("start", ["2016-03-26", "2016-10-29"])
@pytest.mark.parametrize("is_text", [True, False])
def test_the_clock_changes_in_a_net_from_a_file(start, is_text, tmp_path):
    net, times = street(start), pd.date_range(start, periods=71, freq="h", tz="Europe/Berlin")
    for rows in () if is_text else net.profiles.values():
        rows["time"] = times
    pp.to_json(net, tmp_path / "net.json")
    assert list(pg.load(tmp_path / "net.json", ON).profiles.index) == list(times)


def test_without_the_setting_a_net_has_one_period():
    case = pg.load(street())
    assert case.profiles is None and case.storage.empty and len(case.agents) == 6


def two_hourly():
    times = pd.date_range("2016-03-26", periods=12, freq="2h")
    return pd.DataFrame({"retail": np.where(times.hour < 6, 100, 300)}, times)


@pytest.mark.parametrize(
    "tariff",
    [
        two_hourly(),
        two_hourly().tz_localize("Europe/Berlin").tz_convert("UTC"),
        two_hourly().set_axis([f"{hour:02}:00" for hour in range(0, 24, 2)]),
        pd.DataFrame({"retail": [100] * 6 + [300] * 18}),
    ],
)
def test_a_tariff_joins_the_nets_profiles(tariff):
    retail = {"supplier.import_price_per_mwh": "retail"}
    made = pg.make_case(grids={"grid": street()}, profiles=tariff, settings=ON | FIRST_DAY | retail)
    edited = pg.edit_case(pg.load(street(), ON), profiles=tariff, settings=FIRST_DAY | retail)
    # Six hours are cheaper, and the battery also fills in them for the morning.
    expected = DAY_COST - 0.2 * 6 * 4 + 0.1 * 10 - 0.3 * 8.1
    assert [pg.clear(case).total_cost for case in (made, edited)] == pytest.approx([expected] * 2)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (pd.date_range("2024-03-26", periods=4, freq="h"), "Give them the net's dates"),
        (range(4), "4 rows without dates"),
    ],
)
def test_a_tariff_that_does_not_fit_is_refused(index, message):
    with pytest.raises(pg.InputError, match=message):
        pg.make_case(
            grids={"grid": street()}, profiles=pd.DataFrame({"x": 1.0}, index), settings=ON
        )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda net: net.profiles["load"].pop("home_qload"), "follows 'home_qload'"),
        (lambda net: net.pop("profiles"), "net.profiles holds none"),
        (lambda net: net.storage.pop("max_e_mwh"), "storage 0 has no max_e_mwh"),
        (lambda net: net.profiles["load"].drop(3, inplace=True), "other times"),
        (lambda net: net.profiles["load"].replace(0.5, np.nan, inplace=True), "no value of"),
    ],
)
def test_faults_in_the_net_are_named(damage, message):
    net = street()
    damage(net)
    with pytest.raises(pg.InputError, match=message):
        pg.load(net, ON)


def test_a_folder_adds_its_own_tables_and_is_saved_whole(street_as_simbench, tmp_path, monkeypatch):
    files = {
        "case.toml": f'[grids.lv]\nsource = "{CODE}"\n[supplier]\nimport_price_per_mwh = "retail"\n'
        '[time]\nstart = "2016-03-27"\nperiods = 23\n',
        "profiles.csv": "time,retail\n00:00,100\n12:00,300\n",
        "agents.csv": "agent,grid,bus\nshop,lv,1\n",
        "storage.csv": "asset,agent,energy_kwh,power_kw\nspare,shop,5,5\n",
        "vehicles.csv": "vehicle,agent,arrival,departure,energy_needed_kwh,power_kw\n"
        "car,near,2016-03-27 01:00,2016-03-27 07:00,10,11\n",
    }
    (tmp_path / "case").mkdir()
    for name, text in files.items():
        (tmp_path / "case" / name).write_text(text)
    result = pg.clear(tmp_path / "case")
    assert {"battery", "spare", "car"} <= set(result.assets.asset)
    assert result.operators.no_load_loss_mw.min() > 0
    result.save(tmp_path / "out")
    pg.save_case(result.case, tmp_path / "copy")
    pg.save_case(pg.edit_case(result.case, storage=result.case.storage), tmp_path / "edited")

    monkeypatch.delitem(assemble.NAMED_NETS, "simbench:")
    with zipfile.ZipFile(tmp_path / "out" / "case.zip") as archive:
        assert len(archive.read("profiles.csv").splitlines()) == 1 + 23
        assert b"home_pload" not in archive.read("street.json")
    opened = pg.load_result(tmp_path / "out")
    assert opened.verify().ok
    pg.save_case(opened.case, tmp_path / "again")
    for name in ("copy", "edited", "again"):
        assert pg.clear(tmp_path / name).total_cost == pytest.approx(result.total_cost)


def test_a_new_folder_clears_as_its_source_with_a_supplier_too(street_as_simbench, run, tmp_path):
    assert run("new", tmp_path / "mine", "--from", CODE)[0] == 0
    for settings in ({}, TARIFF):
        costs = [pg.clear(pg.load(c, settings)).total_cost for c in (CODE, tmp_path / "mine")]
        assert costs[1] == pytest.approx(costs[0])


def test_an_edit_that_adds_a_supplier_replaces_the_ext_grid():
    case = pg.load(street(), {"grids.grid.profiles": True, "losses.model": "none"} | FIRST_DAY)
    assert pg.clear(pg.edit_case(case, settings=TARIFF)).total_cost == pytest.approx(DAY_COST)


def test_two_nets_keep_their_profiles_apart():
    lower = street()
    lower.profiles["load"]["home_pload"] = 0.25
    settings = {"grids.*.profiles": True, "grids.b.connect": {"grid": "a", "bus": 0}}
    assets = pg.clear(pg.make_case(grids={"a": street(), "b": lower}, settings=settings)).assets
    power = assets.groupby("asset").p_mw.mean()
    assert [power["a.flat"], power["b.flat"]] == pytest.approx([-0.002, -0.001])


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "simbench", None)
    with pytest.raises(pg.InputError, match=r"^grid 'grid': .*\.\[simbench\]"):
        pg.load("simbench:1-LV-rural1--0-sw")


def test_a_wrong_code_gets_the_nearest():
    need("simbench", "simbench")
    with pytest.raises(pg.InputError, match="Did you mean '1-LV-rural1--0-sw'"):
        pg.load("simbench:1-LV-rural1-0-sw")


def test_the_quick_reader_gives_simbenchs_own_net():
    need("simbench", "simbench")
    import simbench

    code = "1-MVLV-rural-1.108-2-sw"
    ours, theirs = simbench_net(code), simbench.get_simbench_net(code)
    for kind in ("bus", "line", "trafo", "switch", "load", "sgen", "storage", "ext_grid"):
        pd.testing.assert_frame_equal(ours[kind], theirs[kind], check_like=True, check_dtype=False)
    for key in ("load", "renewables"):
        pd.testing.assert_frame_equal(ours.profiles[key], theirs.profiles[key], check_like=True)


def saved_quarter_hours(folder, unit, is_index):
    """An hour in which the street draws 4 kW."""
    net = street()
    times = pd.date_range("2025-01-01", periods=4, freq="15min").as_unit(unit)
    for key, rows in net.profiles.items():
        rows = rows[:4].drop(columns="time")
        net.profiles[key] = rows.set_axis(times) if is_index else rows.assign(time=times)
    pp.to_json(net, folder / "net.json")
    return folder / "net.json"


@pytest.mark.parametrize("is_index", [True, False])
@pytest.mark.parametrize("unit", ["ns", "us", "ms", "s"])
def test_saved_quarter_hours_never_count_as_hours(unit, is_index, tmp_path):
    path = saved_quarter_hours(tmp_path, unit, is_index)
    if "1735689600" not in path.read_text():  # pandas 2 rounds coarse units away
        with pytest.raises(pg.InputError, match=r"lost its times.*as_unit\('ns'\)"):
            pg.load(path, ON)
        return
    case = pg.load(path, ON)
    assert case.profiles.index[1] == pd.Timestamp("2025-01-01 00:15")
    assert pg.clear(case).total_cost == pytest.approx(0.3 * 4)
    assert ("keeps no time zone" in " ".join(case.notes)) == is_index
