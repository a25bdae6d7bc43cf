"""Sentences and charts that must not mislead."""

import numpy as np
import pandas as pd
from cases import no_grid, timed
from pytest import approx

import p2pgrid as pg
from p2pgrid.plots import series
from p2pgrid.report import of_comparison
from p2pgrid.results.units import Units


def test_a_range_of_prices_says_whose_they_are():
    assert "prices run from" in (page := pg.clear("five-bus").report(figures=False))
    assert "EUR/MWh, for the agents" in page


def test_a_comparison_has_one_sign_and_reconciles_its_sums():
    comparison = pg.compare("five-bus", policies=["socialized"])
    rows, titles, _ = of_comparison.revenue_changes(comparison)
    bars = [bar.get_height() for bar in comparison.plot.policies().patches]
    assert list(rows[next(iter(titles))]) == approx(bars)
    text = " ".join(str(comparison).split())
    assert "add up to -69.33 EUR/h: the operators' surplus changes by +69.33 EUR/h." in text
    assert "changes by +33.85 EUR/h" in text


def test_a_long_run_shows_a_battery_s_peaks(monkeypatch):
    monkeypatch.setattr(series, "MOST_STEPS", 2)
    profiles = pd.DataFrame({"price": [10, 50, 10, 50]})
    battery = {"energy_kwh": 40, "power_kw": 40, "initial_kwh": 0}
    battery |= {"charge_efficiency": 1, "discharge_efficiency": 1}
    assets = {
        "plant": {"p_min_kw": 0, "p_max_kw": 99, "cost_per_mwh": "price"},
        "house": {"p_min_kw": -45, "p_max_kw": -45},
    }
    ax = pg.clear(timed(assets, profiles, storage={"house": battery})).plot.series("stored")
    tops = [np.max(area.get_paths()[0].vertices[:, 1]) for area in ax.collections]
    assert tops == approx([20, 40])
    assert ax.get_xlabel().endswith("means and peaks")


def test_a_school_or_a_plant_is_no_home():
    homes = {"a": (-0.002, 0.005), "b": (-0.003, -0.003), "c": (-0.002, -0.002)}
    assert Units.of(no_grid(homes)).noun == "home"
    assert Units.of(no_grid(homes | {"school": (-0.04, 0)})).noun == "agent"
    assert Units.of(no_grid(homes | {"plant": (0, 0.01)})).noun == "agent"


def test_a_policy_without_a_grid_gets_a_note():
    result = pg.clear(no_grid({"plant": (0, 9, 20), "town": (-5, -5)}), policy="individual")
    assert "policy has no effect, as there is no grid." in result.notes
