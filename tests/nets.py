"""A small pandapower net, and what tests add to it."""

import importlib.util
from functools import cache

import pandapower as pp
import pandas as pd
import pytest
from cases import by_agent
from pandapower.io_utils import to_dict_of_dfs

import p2pgrid as pg

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")
CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


@cache
def ring():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20.0)
    pp.create_ext_grid(net, 0)
    for bus in range(4):
        pp.create_line(net, bus, (bus + 1) % 4, 2 + bus, CABLE)
    pp.create_loads(net, [1, 2, 3], [1.0, 2.0, 0.5], q_mvar=0.2)
    return net


def lossless(net, **settings):
    return pg.clear(net, losses="none", grid_model="ptdf", settings=settings)


def assert_as_rundcpp(net):
    """With nothing to choose, the market's flows and imports are the power flow's."""
    result = lossless(net)
    pp.rundcpp(net)
    for line in result.lines.itertuples():
        column, sign = "p_hv_mw" if line.kind.startswith("trafo") else "p_from_mw", 1
        if line.kind == "trafo3w" and not line.line.endswith("_hv"):
            column, sign = f"p_{line.line[-2:]}_mw", -1
        flows = net["res_" + line.kind.removesuffix("_impedance")]
        assert line.p_mw == pytest.approx(sign * flows.at[line.element, column], abs=1e-6), line
    imported = by_agent(result, "p_mw")["ext_grid_0"]
    assert imported == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-6)
    return result


def has_note(net, words):
    return any(words in note for note in pg.load(net).notes)


def add_transformers(net, **taps):
    """Feed the ring from 110 kV through two transformers, of which the second has `taps`."""
    high = net.ext_grid.at[0, "bus"] = pp.create_bus(net, 110)
    pp.create_transformer(net, high, 0, "25 MVA 110/20 kV")
    pp.create_transformer(net, high, 2, "40 MVA 110/20 kV")
    for column, value in taps.items():
        net.trafo.at[1, column] = value


def add_three_windings(net):
    add_transformers(net)
    low = pp.create_bus(net, 10)
    pp.create_transformer3w(net, 4, 1, low, "63/25/38 MVA 110/20/10 kV", tap_pos=1)
    net.trafo3w[["shift_mv_degree", "shift_lv_degree"]] = 150.0
    pp.create_load(net, low, 3)


def add_offers(net):
    net.line["max_loading_percent"] = 20.0
    pp.create_poly_cost(net, 0, "ext_grid", 30)
    return pp.create_sgen(net, 2, 0, controllable=True, min_p_mw=0, max_p_mw=3)


def to_excel(net, path):
    if importlib.util.find_spec("xlsxwriter"):
        pp.to_excel(net, str(path))
        return
    with pd.ExcelWriter(path, engine="openpyxl") as writer:  # the same sheets
        for name, rows in to_dict_of_dfs(net, include_empty_tables=False).items():
            rows.to_excel(writer, sheet_name=name)
