"""Figures."""

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pytest
from cases import market, net, no_grid
from matplotlib.figure import Figure
from odd_names import odd_names
from pytest import approx

import p2pgrid as pg
from p2pgrid.case.case import market_of
from p2pgrid.plots.layout import bus_positions

PLOTS = (
    "grid", "price_components", "feeder", "line_loading", "trade_matrix", "trade_graph",
    "losses_against_distance", "convergence", "series",
)  # fmt: skip
RESULTS = {
    "odd names": lambda: pg.negotiate(odd_names()),
    "no grid, no trade": lambda: pg.clear(no_grid({"a": (0, 1, 50), "b": (-1, 0, 10)})),
    "collective": lambda: pg.clear("collective-15", settings={"time.periods": 6}),
    "split, with a star point": lambda: pg.clear(
        "pandapower:example_multivoltage",
        settings={
            "grids.grid.split_below_kv": [110, 1],
            "market.grid_limits": False,
            "time.periods": 2,
        },
    ),
}


@pytest.mark.parametrize("name", RESULTS)
def test_every_plot_draws_on_the_axes_that_it_is_given(name):
    result, page = RESULTS[name](), Figure()
    for plot, ax in zip(PLOTS, page.subplots(3, 3).flat, strict=True):
        assert getattr(result.plot, plot)(ax=ax) is ax
        assert ax.has_data() or ax.texts, plot
    page.draw_without_rendering()


def test_figures_show_the_tables_numbers(flagship_result):
    result = flagship_result
    folded, opened = (result.plot.grid(feeders=how) for how in ("folded", "open"))
    dots = [next(c for c in ax.collections if c.get_array() is not None) for ax in (folded, opened)]
    assert dots[0].get_array().tolist() == result.buses.price_per_mwh[:73].tolist()
    assert len(dots[1].get_offsets()) == len(result.buses)
    assert np.isfinite(dots[1].get_offsets()).all()
    assert len(folded.collections[1].get_segments()) == 6  # the congested lines
    assert result.plot.price_components().lines[0].get_ydata().tolist() == sorted(
        result.buses.price_per_mwh
    )
    voltages = result.plot.feeder("feeder_103").lines[0].get_ydata()
    assert voltages.tolist() == result.buses.vm_pu[result.buses.grid == "feeder_103"].tolist()
    small = pg.clear("five-bus")
    assert small.plot.trade_matrix().images[0].get_array()[0, 1] == small.trades.p_mw[0]
    assert len(small.plot.policies().patches) == 16
    with pytest.raises(pg.InputError, match="'feeder_103'"):
        result.plot.feeder("feeder103")
    plt.close("all")


def test_a_grid_without_coordinates_gets_a_layout():
    ring = net([(k, (k + 1) % 12, 0, 1, None) for k in range(12)])
    case = market({"a": ("g", 0, 0, 1), "b": ("g", 5, -1, 0)}, {"g": ring})
    places = bus_positions(market_of(case).operators[0].grid)
    radii = np.hypot(*(places - places.mean(axis=0)).T)
    assert radii == approx(radii.mean(), rel=0.02)


def test_a_far_source_is_drawn_beside_its_transformer():
    street = pp.create_empty_network()
    source = pp.create_bus(street, 20, geodata=(500, 500))
    buses = [pp.create_bus(street, 0.4, geodata=(x, 0)) for x in (0, 100)]
    pp.create_ext_grid(street, source)
    pp.create_transformer(street, source, buses[0], "0.25 MVA 20/0.4 kV")
    pp.create_line(street, *buses, 0.1, "NAYY 4x150 SE")
    pp.create_load(street, buses[1], 0.01)
    places = bus_positions(market_of(pg.load(street)).operators[0].grid)
    assert places[1:].tolist() == [[0, 0], [100, 0]]
    assert 0 < np.hypot(*places[0]) < 50


def test_prices_are_only_held_against_the_same_buses():
    with pytest.raises(pg.InputError, match="other buses"):
        pg.clear("five-bus").plot.grid(against=pg.clear("ieee33"), ax=Figure().subplots())
