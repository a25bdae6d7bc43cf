"""pandapower nets in JSON files, which are read as plain data."""

import copy
import json
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import (
    add_offers,
    add_three_windings,
    add_transformers,
    assert_as_rundcpp,
    has_note,
    lossless,
    ring,
)
from pandapower.control import ConstControl
from pandapower.timeseries import DFData
from pandapower.toolbox import nets_equal
from pandapower.topology import create_nxgraph

import p2pgrid as pg


@pytest.fixture
def net():
    """A 20 kV ring of four buses, fed at bus 0."""
    return copy.deepcopy(ring())


def frame(rows):
    return {
        "_module": "pandas.core.frame",
        "_class": "DataFrame",
        "_object": rows.to_json(orient="split"),
        "orient": "split",
        "dtype": rows.dtypes.astype(str).to_dict(),
    }


def saved(tmp_path, content):
    document = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": content}
    (tmp_path / "net.json").write_text(json.dumps(document))
    return tmp_path / "net.json"


def test_json_gives_the_objects_result_and_the_object_stays_as_it_was(net, tmp_path):
    add_three_windings(net)
    pp.create_pwl_cost(net, add_offers(net), "sgen", [[0, 1, 20], [1, 3, 45]])
    net.line["max_loading_percent"] = 100.0
    ConstControl(net, "load", "p_mw", 0)
    net.converged = np.True_
    pp.to_json(net, tmp_path / "net.json")
    before = copy.deepcopy(net)
    from_object, from_file = pg.clear(net), pg.clear(tmp_path / "net.json")
    pd.testing.assert_frame_equal(from_file.agents, from_object.agents, atol=1e-6)
    assert set(net) == set(before)
    assert nets_equal(net, before)
    assert has_note(tmp_path / "net.json", "Controllers are not run")


@pytest.mark.parametrize("version", ["2.14.0", "2.0.1", "1.6.1"])
def test_older_formats_give_the_same_flows(net, tmp_path, version):
    add_transformers(net, tap_pos=3)
    pp.create_sgen(net, 2, 0.7)
    tables = {kind: net[kind].copy() for kind in ("bus", "line", "trafo", "ext_grid")}
    tables |= {kind: net[kind][["bus", "p_mw", "type", "in_service"]] for kind in ("load", "sgen")}
    del tables["bus"]["geo"], tables["line"]["geo"], tables["trafo"]["tap_changer_type"]
    tables["trafo"]["tap_phase_shifter"] = False
    if version < "2":  # kW, with consumption positive everywhere
        for kind, factor in (("load", 1e3), ("sgen", -1e3)):
            tables[kind] = (
                tables[kind].assign(p_kw=net[kind].p_mw * factor, q_kvar=0.0).drop(columns="p_mw")
            )
        tables["gen"] = pd.DataFrame(columns=["bus", "p_kw", "in_service"])
        tables["trafo"]["sn_kva"] = tables["trafo"].pop("sn_mva") * 1e3
    content = {kind: frame(rows) for kind, rows in tables.items()} | {"version": version}
    path = saved(tmp_path, content if version > "2.1" else json.dumps(content))
    np.testing.assert_allclose(lossless(path).lines.p_mw, lossless(net).lines.p_mw, atol=1e-7)


def test_pandapower_1_states_its_version_under_parameters(net, tmp_path):
    add_transformers(net, tap_pos=3)
    tables = {kind: net[kind].drop(columns="geo", errors="ignore") for kind in ("bus", "line")}
    tables["ext_grid"] = net.ext_grid
    tables["load"] = net.load[["bus", "in_service"]].assign(p_kw=net.load.p_mw * 1e3, q_kvar=0.0)
    trafos = net.trafo.drop(columns=["tap_changer_type", "sn_mva", "tap_step_degree"])
    old_names = {"tap_pos": "tp_pos", "tap_neutral": "tp_mid", "tap_side": "tp_side"}
    old_names |= {"tap_step_percent": "tp_st_percent", "vk_percent": "vsc_percent"}
    tables["trafo"] = trafos.rename(columns=old_names).assign(sn_kva=net.trafo.sn_mva * 1e3)
    content = {kind: json.loads(rows.to_json()) for kind, rows in tables.items()}
    content["parameters"] = {"parameter": {"version": 1.4, "f_hz": 50, "sn_kva": 1000}}
    (tmp_path / "net.json").write_text(json.dumps(content))
    flows = lossless(tmp_path / "net.json").lines.p_mw
    np.testing.assert_allclose(flows, assert_as_rundcpp(net).lines.p_mw, atol=1e-7)


@pytest.mark.parametrize("step", [(1.5, np.nan), (np.nan, 1.0)])
def test_pandapower_2s_phase_shifter_is_ideal(net, tmp_path, step):
    add_transformers(net, tap_pos=1, tap_step_percent=step[0], tap_step_degree=step[1])
    net.trafo.at[1, "tap_changer_type"] = "Ideal"
    tables = {kind: net[kind] for kind in ("bus", "line", "load", "ext_grid")}
    tables["trafo"] = net.trafo.drop(columns="tap_changer_type")
    tables["trafo"]["tap_phase_shifter"] = [False, True]
    content = {kind: frame(rows) for kind, rows in tables.items()} | {"version": "2.14.0"}
    flows = lossless(saved(tmp_path, content)).lines.p_mw
    np.testing.assert_allclose(flows, assert_as_rundcpp(net).lines.p_mw, atol=1e-7)


def test_what_the_market_does_not_use_cannot_block_a_file(net, tmp_path):
    source = DFData(pd.DataFrame(np.ones((2, 3))))
    ConstControl(net, "load", "p_mw", pd.RangeIndex(3), pd.RangeIndex(3), source)
    pairs = pd.MultiIndex.from_product([["a", "b"], [1, 2]])
    net["by_row"] = pd.DataFrame({"x": range(4)}, index=pairs)
    net["by_column"] = pd.DataFrame(np.eye(4), columns=pairs)
    net["extras"] = {"element": np.int8(3), "days": pd.Index([1.5]), "graph": create_nxgraph(net)}
    pp.to_json(net, tmp_path / "net.json")
    net["repeated"] = pd.concat([net.by_row, net.by_row])
    pg.save_case(net, tmp_path / "case")
    for source in ("net.json", "case"):
        assert lossless(tmp_path / source).total_cost == pytest.approx(3.5 * 50)


@pytest.mark.parametrize("version", ["3.1.0", "2.14.0"])
@pytest.mark.parametrize("place", ["top", "cell", "escaped", "table"])
def test_json_that_names_foreign_code_is_refused_unimported(
    net, tmp_path, monkeypatch, version, place
):
    (tmp_path / "shapely_lookalike.py").write_text("class Thing: ...")
    monkeypatch.syspath_prepend(tmp_path)
    foreign = {"_module": "shapely_lookalike", "_class": "Thing", "_object": "{}"}
    in_cell = frame(pd.DataFrame({"object": [foreign]}))
    extra = {
        "top": foreign,
        "cell": in_cell,
        "escaped": in_cell | {"_object": in_cell["_object"].replace("_", "\\u005f")},
        "table": in_cell | {"_object": str(tmp_path / "other.json")},
    }[place]
    content = {"bus": frame(net.bus), "version": version, "format_version": version}
    with pytest.raises(pg.InputError, match=r"could run code|points elsewhere"):
        pg.load(saved(tmp_path, content | {"controller": extra}))
    assert "shapely_lookalike" not in sys.modules


@pytest.mark.parametrize(
    "text", ["", "[]", "{}", '{"bus": 1}', '{"_object": 1}', "[" * 10**5], ids=range(6)
)
def test_json_that_is_no_net_is_refused(tmp_path, text):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(pg.InputError, match=r"net\.json"):
        pg.load(tmp_path / "net.json")


def test_pickles_are_refused(net, tmp_path):
    pp.to_pickle(net, str(tmp_path / "net.p"))
    with pytest.raises(pg.InputError, match="pickles"):
        pg.load(tmp_path / "net.p")
