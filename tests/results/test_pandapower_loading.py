"""The AC check's second loading, against pandapower's own."""

import pandapower as pp
from pytest import approx

import p2pgrid as pg
from p2pgrid.cli.text import of_ac_check
from p2pgrid.results.units import Units


def test_a_long_cable_at_its_rating_is_over_it_in_pandapower():
    net = pp.create_empty_network()
    top, near, far = (pp.create_bus(net, kv) for kv in (110, 20, 20))
    pp.create_poly_cost(net, pp.create_ext_grid(net, top), "ext_grid", 10)
    pp.create_transformer_from_parameters(net, top, near, 25, 115, 21, 0.3, 11, 14, 0.07)
    pp.create_line_from_parameters(net, near, far, 8, 0.16, 0.12, 250, 0.2)
    pp.create_load(net, far, 8, 3)
    local = pp.create_sgen(net, far, 0, controllable=True, min_p_mw=0, max_p_mw=8)
    pp.create_poly_cost(net, local, "sgen", 90)
    case = pg.load(net, {"grids.*.model": "branch_flow", "losses.no_load": True})
    result = pg.clear(case)
    check = result.check_ac()

    net.sgen["p_mw"] = result.assets.p_mw[result.assets.asset.str.contains("sgen")].sum()
    pp.runpp(net, numba=False)
    expected = [net.res_line.loading_percent[0], net.res_trafo.loading_percent[0]]
    assert list(check.lines.pandapower_loading_percent) == approx(expected, abs=1e-4)
    assert check.lines.ac_loading_percent[0] == approx(100, abs=1e-3)
    assert check.ok
    assert check.summary["max_pandapower_loading_percent"] > 100.3
    for text in (repr(check), of_ac_check(check, Units.of(case))):
        assert f"up to {expected[0]:.2f} %" in " ".join(text.split())
