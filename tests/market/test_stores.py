"""One store for batteries, cars and heat; vehicles' stays; time.start and time.lookahead."""

import numpy as np
import pandas as pd
import pytest

import p2pgrid as pg

CAR = {"vehicle": "car", "agent": "home", "energy_needed_kwh": 10, "power_kw": 4}
BATTERY = {"energy_kwh": 2, "power_kw": 2}


def home(prices, *, store=None, stays=None, profiles=None, start=None, load=0, **time):
    """One home that buys at `prices` per kWh, and sells for nothing."""
    table = pd.DataFrame({"price": prices, **(profiles or {})})
    if start:
        table.index = pd.date_range(start, periods=len(table), freq="h", tz="Europe/Berlin")
    return pg.make_case(
        agents=[{"agent": "home"}],
        assets=[{"asset": "load", "agent": "home", "p_min_kw": -load, "p_max_kw": -load}],
        storage=store and [{"asset": "store", "agent": "home", **store}],
        vehicles=stays and [CAR | stay for stay in stays],
        profiles=table,
        settings={"supplier.import_price_per_kwh": "price"} | {"time": time},
    )


def kilo(result, column):
    return 1000 * result.storage[column].to_numpy()


def approx(figures):
    return pytest.approx(figures, abs=1e-6)


def test_a_car_is_full_when_it_leaves_and_charges_in_its_cheapest_hours():
    result = pg.clear(home([1, 5, 3, 2, 4, 1], stays=[{"arrival": 1, "departure": 5}]))
    assert kilo(result, "charge_mw") == approx([0, 0, 4, 4, 2, 0])
    assert result.bills.bill[0] == approx(4 * 3 + 4 * 2 + 2 * 4)


def test_a_stay_between_whole_hours_counts_its_minutes():
    stay = {"arrival": "2024-06-03 00:30", "departure": "3.6.2024 03:15", "charge_efficiency": 0.95}
    result = pg.clear(home([1, 5, 3, 2], stays=[stay], start="2024-06-03"))
    assert kilo(result, "charge_mw") == approx([2, 10 / 0.95 - 7, 4, 1])


@pytest.mark.parametrize("time", [{}, {"horizon": "day"}, {"horizon": 5, "lookahead": 13}])
def test_a_car_is_full_by_seven_on_every_day_across_a_change_of_the_clocks(time):
    prices = np.random.default_rng(0).uniform(0.1, 0.4, 71)
    stay = {"arrival": "18:00", "departure": "07:00", "energy_needed_kwh": 40}
    result = pg.clear(home(prices, stays=[stay], start="2024-03-30 12:00", **time))
    hour = result.storage.period.dt.hour
    assert kilo(result, "energy_mwh")[hour == 6] == approx([40] * 3)
    assert kilo(result, "charge_mw")[hour.between(7, 17)] == approx(0)
    assert kilo(result, "charge_mw").sum() == approx(120)
    assert result.verify().ok


def test_a_car_feeds_the_home_only_by_choice():
    stay = {"arrival": 0, "departure": 4, "energy_needed_kwh": 2, "energy_kwh": 40}
    prices = [9, 1, 1, 1]
    assert pg.clear(home(prices, stays=[stay], load=3)).total_cost == approx(27 + 11)
    feeds = stay | {"max_discharge_kw": 4, "min_kwh": 36, "wear_per_kwh": 0.5}
    result = pg.clear(home(prices, stays=[feeds], load=3))
    # It arrives with 38 kWh, and may give two of them.
    assert (result.bills.bill[0], result.bills.asset_cost[0]) == approx((9 + 13, 1))
    dear = feeds | {"wear_per_kwh": 8.5}
    assert kilo(pg.clear(home(prices, stays=[dear], load=3)), "discharge_mw") == approx(0)


@pytest.mark.parametrize(
    ("stays", "words"),
    [
        ([{"arrival": 1, "departure": 3}], "'car' from 1 to 3 misses 2 kWh of the 10"),
        ([{"arrival": 0, "departure": 4, "energy_kwh": 8}], "2 kWh more than its battery"),
        ([{"arrival": 0, "departure": 4, "min_kwh": 30}], "min_mwh above the 10 kWh"),
        ([{"arrival": 0, "departure": 4, "charge_efficiency": 1.2}], "efficiency: it is above 1"),
        ([{"arrival": 0, "departure": 4, "energy_needed_kwh": "n/a"}], r"^vehicles.*'n/a'.*$"),
        ([{"arrival": 3, "departure": 1}], "does not end after it begins"),
        ([{"arrival": 0, "departure": 4}, {"arrival": 3, "departure": 9}], "overlaps"),
        ([{"arrival": "2024-01-01", "departure": 4}], "names no period"),
        ([{"arrival": 0, "departure": 4, "power_kw": -4}], "cannot be negative"),
        ([{"arrival": 0, "departure": 4, "agent": "hom"}], "no agent 'hom'"),
    ],
)
def test_an_impossible_stay_is_named(stays, words):
    with pytest.raises(pg.InputError, match=words):
        home([1] * 6, stays=stays)


def test_a_tank_loses_a_share_of_its_heat_every_hour():
    tank = {"energy_kwh": 20, "power_kw": 20, "max_discharge_kw": 0, "standing_loss_per_h": 0.1}
    tank |= {"drain_kw": "bath"}
    bath = {"bath": [0, 0, 8.1]}
    early = pg.clear(home([1, 9, 9], store=tank, profiles=bath))
    assert kilo(early, "energy_mwh") == approx([10, 9, 0])
    # At 1.2 a kWh, heating on the spot is cheaper than losing 19 % on the way.
    assert kilo(pg.clear(home([1, 9, 1.2], store=tank, profiles=bath)), "charge_mw")[2] == approx(
        8.1
    )
    halves = pg.clear(home([1, 9, 9], store=tank, profiles=bath, hours=0.5))
    assert kilo(halves, "energy_mwh")[0] == approx(8.1 / 2 / 0.9)


def test_a_heat_pump_runs_when_heat_is_cheapest():
    pump = {"energy_kwh": 5, "power_kw": 3, "max_discharge_kw": 0, "drain_kw": 4}
    case = home([3, 2, 3], store=pump | {"charge_efficiency": "cop"}, profiles={"cop": [4, 2, 2]})
    # A kWh of heat costs 0.75, 1 and 1.5. The tank holds five.
    result = pg.clear(case)
    assert kilo(result, "charge_mw") == approx([9 / 4, 3 / 2, 0])
    assert pg.negotiate(case).total_cost == pytest.approx(result.total_cost, rel=1e-3)
    with pytest.raises(pg.InfeasibleError, match=r"'store'.* lacks 1 kWh in period 0"):
        pg.clear(home([3, 2], store=pump))
    with pytest.raises(pg.InputError, match="heat pump may go above 1"):
        home([3, 2], store=BATTERY | {"charge_efficiency": 3})


def test_a_look_ahead_lets_a_battery_hold_energy_over_midnight(tmp_path):
    prices = [5, 1, 9, 5, 5, 5]
    assert pg.clear(home(prices, store=BATTERY, load=2, horizon=2)).total_cost == approx(60)
    result = pg.clear(home(prices, store=BATTERY, load=2, horizon=2, lookahead=1))
    assert result.total_cost == approx(60 - 2 * (9 - 1))
    assert len(result.periods) == 6
    result.save(tmp_path)
    assert pg.load_result(tmp_path).verify().ok
    assert "time.lookahead has no effect" in " ".join(home(prices, lookahead=1).notes)


def test_a_look_ahead_lets_a_plant_ramp_in_time():
    case = pg.make_case(
        agents={"agent": ["plant", "peaker", "town"]},
        assets=[
            {"asset": "coal", "agent": "plant", "p_min_mw": 0, "p_max_mw": 9, "cost_per_mwh": 10}
            | {"ramp_mw_per_h": 1},
            {"asset": "gas", "agent": "peaker", "p_min_mw": 0, "p_max_mw": 9, "cost_per_mwh": 90},
            {"asset": "load", "agent": "town", "p_min_mw": -9, "p_max_mw": "-load"},
        ],
        profiles={"load": [1, 1, 4]},
        settings={"time.horizon": 1, "time.lookahead": 2},
    )
    result = pg.clear(case)
    assert result.assets.query("asset == 'coal'").p_mw.to_numpy() == approx([2, 3, 4])
    assert result.verify().ok


@pytest.mark.parametrize("seed", range(4))
def test_a_look_to_the_end_costs_the_same_as_one_horizon(seed):
    rng = np.random.default_rng(seed)
    store = {"energy_kwh": 6, "power_kw": "plug", "initial_kwh": 2, "charge_efficiency": 0.9}
    store |= {"drain_kw": "use", "min_kwh": 1, "standing_loss_per_h": 0.02, "wear_per_kwh": 0.1}
    series = {"plug": rng.uniform(1, 3, 8), "use": rng.uniform(0, 0.8, 8)}
    prices = rng.uniform(0.1, 1, 8)
    whole, ahead, blind = (
        pg.clear(home(prices, store=store, profiles=series, load=1, **time))
        for time in ({}, {"horizon": 2, "lookahead": 6}, {"horizon": 2})
    )
    assert ahead.total_cost == approx(whole.total_cost)
    assert blind.total_cost >= whole.total_cost - 1e-9
    assert ahead.verify().ok and blind.verify().ok


def test_start_picks_a_window_and_cuts_the_stays_to_it(tmp_path):
    stay = {"arrival": "2024-06-03 00:00", "departure": "2024-06-03 04:00"}
    case = home([1, 2, 3, 4, 5], stays=[stay], start="2024-06-03")
    window = case.with_settings({"time.start": "2024-06-03 02:00", "time.periods": 2})
    pg.save_case(window, tmp_path / "case")
    result = pg.clear(tmp_path / "case")
    assert result.periods.period.dt.hour.tolist() == [2, 3]
    assert kilo(result, "charge_mw") == approx([4, 1])
    assert "cuts short" in " ".join(result.notes)
    with pytest.raises(pg.InputError, match="the nearest is 2024-06-03 04:00"):
        case.with_settings({"time.start": "2024-07-01"})
    assert len(pg.clear(home([1, 2, 3], load=1).with_settings({"time.start": 1})).periods) == 2
