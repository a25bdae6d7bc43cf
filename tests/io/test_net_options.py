"""A net's options and tap curves count as in runpp, however the net reaches us."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import add_three_windings, add_transformers, assert_as_rundcpp, has_note, ring, to_excel
from pandapower.control.util.characteristic import (
    Characteristic,
    LogSplineCharacteristic,
    SplineCharacteristic,
)
from pandapower.pypower.idx_brch import BR_R, BR_X

import p2pgrid as pg
from p2pgrid.case.case import market_of

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")
TAPS, VOLTAGES = np.array([1, 4, 6, 9]), [9.0, 14.0, 15.0, 22.0]


@pytest.fixture
def net():
    return copy.deepcopy(ring())


def copies(net, folder):
    """The net itself, its files, and a saved case."""
    pp.to_json(net, folder / "net.json")
    to_excel(net, folder / "net.xlsx")
    pg.save_case(net, folder / "case")
    return [net, folder / "net.json", folder / "net.xlsx", folder / "case"]


def assert_impedances_of_runpp(net, sources):
    cases = [pg.load(source) for source in sources]
    pp.runpp(net, numba=False)
    expected = net._ppc["branch"].real[:, [BR_R, BR_X]]
    for case in cases:
        lines = market_of(case).system.lines
        np.testing.assert_allclose(np.c_[lines.resistance, lines.reactance], expected, rtol=1e-9)


@pytest.mark.parametrize("alpha", [None, [0.0039, np.nan, 0.005, 0.004]])
def test_options_that_change_impedances_are_followed(net, tmp_path, alpha):
    add_transformers(net)
    pp.create_switch(net, 0, 2, "b", z_ohm=0.5)
    net.line["temperature_degree_celsius"] = [80.0, 60.0, -5.0, 20.0]
    if alpha:
        net.line["alpha"] = alpha
    pp.set_user_pf_options(
        net, consider_line_temperature=np.True_, trafo_model="pi", switch_rx_ratio=0.5
    )
    assert not has_note(net, "user_pf_options")
    assert_impedances_of_runpp(net, copies(net, tmp_path))


def test_what_is_ignored_is_noted(net, tmp_path):
    add_transformers(net, tap_pos=2)
    assert not has_note(net, "off neutral")
    net.trafo["tap_changer_type"] = None
    pp.set_user_pf_options(net, distributed_slack=False, tdpf=False)
    net["profiles"] = {"load": pd.DataFrame({"home": [0.2, 0.4]})}
    *unsaved, saved = copies(net, tmp_path)
    for source in [*unsaved, saved]:
        notes = " ".join(pg.load(source).notes)
        assert "ignored: distributed_slack, tdpf" in notes
        assert "tap of trafo 1 is off neutral" in notes
        assert ("net.profiles" in notes) == (source is not saved)
    assert_as_rundcpp(net)


def use_curve(net, curve):
    add_three_windings(net)
    for kind, column in (("trafo", "vk_percent"), ("trafo3w", "vk_hv_percent")):
        net[kind] = net[kind].drop(columns="tap_dependency_table", errors="ignore")
        net[kind]["tap_pos"] = 3
        net[kind]["tap_dependent_impedance"] = net[kind].index == 0
        net[kind][f"{column}_characteristic"] = curve.index


CURVES = {
    "straight": lambda net: Characteristic(net, TAPS, VOLTAGES),
    "spline": lambda net: SplineCharacteristic(net, TAPS, VOLTAGES),
    "cubic": lambda net: SplineCharacteristic(
        net, TAPS, VOLTAGES, kind="cubic", fill_value=(9, 22)
    ),
    "pchip": lambda net: SplineCharacteristic(net, TAPS, VOLTAGES, "Pchip"),
    "logarithmic": lambda net: LogSplineCharacteristic(net, TAPS, VOLTAGES),
}


@pytest.mark.parametrize("curve", CURVES)
def test_a_tap_dependent_impedance_is_that_of_runpp(net, tmp_path, curve):
    use_curve(net, CURVES[curve](net))
    sources = copies(net, tmp_path)
    document = json.loads(sources[1].read_text())
    document["_object"] |= {"version": "2.14.0", "format_version": "2.14.0"}
    (tmp_path / "old.json").write_text(json.dumps(document))
    assert_impedances_of_runpp(net, [*sources, tmp_path / "old.json"])


def test_a_saved_case_keeps_the_values_of_a_users_own_curve(net, tmp_path):
    class Doubled(Characteristic):
        def __call__(self, x):
            return 2 * super().__call__(x)

    use_curve(net, Doubled(net, TAPS, VOLTAGES))
    pg.save_case(net, tmp_path / "case")
    assert_impedances_of_runpp(net, [net, tmp_path / "case"])


def test_a_missing_curve_is_refused_by_name(net):
    use_curve(net, CURVES["straight"](net))
    net.trafo["vk_percent_characteristic"] = 7
    with pytest.raises(pg.InputError, match="trafo 0 has no readable characteristic"):
        pg.load(net)
