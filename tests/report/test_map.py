"""The map: what it holds, and how it behaves in a browser."""

import base64
import json
import re

import numpy as np
import pytest
from browser import User, chromium
from odd_names import ODD, odd_names
from pytest import approx

import p2pgrid as pg
from p2pgrid.report import map_data


@pytest.fixture(scope="module")
def village():
    return pg.clear("village", settings={"time.start": "2025-04-09 08:00", "time.periods": 12})


def content(page):
    return json.loads(re.search(r'id="content">(.*?)</script>', page, re.DOTALL)[1])


def unpacked(data, key):
    return np.frombuffer(base64.b64decode(data["figures"][key]), "<f4").reshape(
        len(data["steps"]), -1
    )


def test_it_holds_the_tables_figures_in_the_cases_units(village):
    data = content(village.explore())
    assert data["units"] == {"price": "EUR/kWh", "power": "kW", "noun": "home"}
    assert unpacked(data, "price").ravel() == approx(village.buses.price_per_mwh.to_numpy() / 1000)
    assert unpacked(data, "flow").ravel() == approx(1000 * village.lines.p_mw.to_numpy())


def test_a_long_run_shows_each_steps_fullest_period(village, monkeypatch):
    monkeypatch.setattr(map_data, "MOST_FIGURES", 900)
    data = content(village.explore())
    highest = village.lines.groupby("period").loading_percent.max().to_numpy()
    assert data["periodsPerStep"] == 3
    assert unpacked(data, "loading").max(axis=1) == approx(highest.reshape(-1, 3).max(axis=1))


def test_it_is_only_held_against_a_like_result(village, tmp_path):
    with pytest.raises(pg.InputError, match="other buses"):
        village.explore(against=pg.clear("five-bus"))
    with pytest.raises(pg.InputError, match="other periods"):
        village.explore(against=pg.clear("village", settings={"time.periods": 2}))
    (tmp_path / "mine.html").write_text("mine")
    with pytest.raises(pg.InputError, match="not a report"):
        village.explore(tmp_path / "mine.html")


def test_a_notebook_gets_a_frame_and_a_terminal_a_short_line(village):
    page = village.explore()
    assert page._repr_html_().startswith('<iframe srcdoc="&lt;!doctype html&gt;')
    assert len(repr(page)) < 100


def test_in_a_browser(village, tmp_path):
    def trades_of(user, name):
        user.type("agent", name)
        user.reads("trades", name)
        rows = [row.text.rsplit(" ", 2) for row in user.driver.find_elements("css selector", "tr")]
        return {words: float(size.replace(",", "")) for words, size, _ in rows}

    def colours(user):
        return user.driver.execute_script("return byId('map').data.at(-1).marker.color")

    odd = pg.clear(odd_names(), settings={"market.fee_per_mwh": 1})
    lossless = pg.clear(odd.case, losses="none")
    pages = {"village": village.explore(), "odd": odd.explore(against=lossless)}
    pages["gridless"] = pg.clear("collective-15", settings={"time.periods": 2}).explore()
    with chromium(tmp_path) as driver:
        user = User(driver, "")

        def visit(name):
            (tmp_path / f"{name}.html").write_text(pages[name], encoding="utf-8")
            driver.get((tmp_path / f"{name}.html").as_uri())
            assert not driver.execute_script("return performance.getEntriesByType('resource')")

        visit("village")
        user.find("#slider").send_keys("\ue010")  # End
        user.reads("when", "2025-04-09 19:00")
        last = village.periods.period.iloc[-1]
        prices = village.buses.price_per_mwh[village.buses.period == last]
        assert colours(user) == approx(prices.to_numpy() / 1000)
        trades = village.trades.query("period == @last and agent == 'home_1' and p_mw < -1e-9")
        expected = {f"Buys from {row.partner}": -1000 * row.p_mw for row in trades.itertuples()}
        shown = trades_of(user, "home_1")
        shown.pop("Buys from the supplier", None)
        assert expected
        assert shown == approx(expected, rel=1e-3)

        visit("odd")
        change = odd.buses.price_per_mwh - lossless.buses.price_per_mwh
        assert colours(user) == approx(change.to_numpy(), abs=1e-4)
        [sale] = odd.trades.p_mw[(odd.trades.agent == ODD[0]) & (odd.trades.p_mw > 1e-6)]
        assert trades_of(user, ODD[0]) == {f"Sells to {ODD[2]}": approx(sale, rel=1e-3)}
        assert ODD[0] in user.find("#map").text
        assert not driver.find_elements("css selector", "b, i")

        visit("gridless")
        assert trades_of(user, "home_1")
