"""A net saved as Excel gives the result of the same net saved as JSON."""

import numpy as np
import openpyxl
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from nets import to_excel

import p2pgrid as pg
from p2pgrid.errors import InputError
from p2pgrid.io.assemble import open_net
from p2pgrid.io.grids.importing import import_net


def piecewise_net():
    net = pp.create_empty_network(f_hz=60, add_stdtypes=False)
    for index in (7, 3):
        pp.create_bus(net, 20, index=index, geodata=(index, 1.5))
    pp.create_ext_grid(net, 7, min_p_mw=0, max_p_mw=np.inf, name="007")
    pp.create_line_from_parameters(net, 7, 3, 2, 0.1, 0.2, 200, 1, name="NA")
    pp.create_load(net, 3, 5, name="Müller")
    pp.create_sgen(net, 3, 0, controllable=True, min_p_mw=0, max_p_mw=2)
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 2, 10], [2, 9, np.float64(30.5)]])
    pp.create_pwl_cost(net, 0, "sgen", [(0, 1, 20), (1, 2, 40)])
    return net


@pytest.mark.parametrize(
    "make", [piecewise_net, pn.case14, pn.example_multivoltage, pn.create_cigre_network_mv]
)
def test_excel_equals_json(tmp_path, make):
    net, paths = make(), [tmp_path / "net.xlsx", tmp_path / "net.json"]
    to_excel(net, paths[0])
    pp.to_json(net, str(paths[1]))
    ours, theirs = (import_net(open_net(str(p), None, []), with_units=True) for p in paths)
    assert ours.notes == theirs.notes
    for part in ("buses", "lines"):
        found, wanted = getattr(ours.grid, part), getattr(theirs.grid, part)
        for key in wanted.__dataclass_fields__:
            expected = pytest.approx(getattr(wanted, key), nan_ok=True)
            assert getattr(found, key) == expected, key
    for found, wanted in zip(ours.units, theirs.units, strict=True):
        assert (found.name, found.bus) == (wanted.name, wanted.bus)
        assert list(found.assets) == [pytest.approx(asset) for asset in wanted.assets]


def test_cost_by_hand(tmp_path):
    to_excel(piecewise_net(), tmp_path / "net.xlsx")
    result = pg.clear(pg.load(tmp_path / "net.xlsx", {"losses.model": "none"}))
    assert result.total_cost == pytest.approx(2 * 10 + 20 + 2 * 30.5)


@pytest.mark.parametrize(
    ("sheet", "column", "value", "message"),
    [
        ("pwl_cost", "points", "list(range(3))", "write the points as"),
        ("load", "p_mw", "five", "'five' in column p_mw"),
        ("load", None, "first", "whole number at the start"),
        ("parameters", "f_hz", "n/a", "f_hz is 'n/a'"),
        ("parameters", "format_version", "1.6", "format 1.6"),
    ],
)
def test_bad_cells_are_refused(tmp_path, sheet, column, value, message):
    path = tmp_path / "net.xlsx"
    to_excel(piecewise_net(), path)
    book = openpyxl.load_workbook(path)
    titles = [cell.value or None for cell in book[sheet][1]]
    book[sheet].cell(2, titles.index(column) + 1, value)
    book.save(path)
    with pytest.raises(InputError, match=message):
        pg.load(path)


def test_another_workbook_is_refused(tmp_path):
    pd.DataFrame({"agent": ["a"]}).to_excel(tmp_path / "agents.xlsx")
    with pytest.raises(InputError, match="not a pandapower net"):
        pg.load(tmp_path / "agents.xlsx")


def test_unused_sheets_cannot_block_a_workbook(tmp_path):
    to_excel(piecewise_net(), tmp_path / "net.xlsx")
    book = openpyxl.load_workbook(tmp_path / "net.xlsx")
    remarks = book.create_sheet("remarks")
    for row in (["to do", "x", "x"], ["check", "=SUM(A1:A2)"]):
        remarks.append(row)
    book.save(tmp_path / "net.xlsx")
    assert pg.clear(tmp_path / "net.xlsx", losses="none").total_cost == pytest.approx(101)


@pytest.mark.parametrize("version", ["2.14.0", "3.1.0"])
def test_titles_count_in_any_case(tmp_path, version):
    net = piecewise_net()
    net.load = net.load.assign(scaling=0.2).rename(columns=str.title)
    net.version = net.format_version = version
    to_excel(net, tmp_path / "net.xlsx")
    assert pg.clear(tmp_path / "net.xlsx", losses="none").total_cost == pytest.approx(10)
