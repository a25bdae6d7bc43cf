"""Writes `definitions.tar.xz`: results in which release 0.1.0's definitions of the grid matter.

Run it with that release installed. All four grids are synthetic.
"""

import tarfile
import tempfile
from pathlib import Path

import pandapower as pp

import p2pgrid as pg

TWO_BUSES = """function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 100 0 0 0 1 1 0 220 1 1.2 0.8; 2 1 100 20 0 0 1 1 0 220 1 1.2 0.8];
mpc.gen = [1 0 0 99 -99 1 100 1 300 0; 2 0 0 0 0 1 100 1 300 0];
mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 40 0];
"""
MATPOWER = {
    "rating": ("mpc.branch = [1 2 0.03 0.1 0.2 60 0 0 0 0 1 0 0];", "branch_flow"),
    "angle_limit": ("mpc.branch = [1 2 0.01 0.1 0 90 0 0 0 0 1 -3 3];", "ptdf"),
    "dc_line": (
        "mpc.branch = []; mpc.dcline = [1 2 1 0 0 0 0 1 1 -50 50 0 0 0 0 1 0.05];",
        "ptdf",
    ),
}


def coupled_busbars():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [110.0, 20.0, 20.0, 20.0], min_vm_pu=0.9, max_vm_pu=1.05)
    pp.create_switch(net, 1, 2, "b")
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    for bus in (1, 2):
        pp.create_transformer(net, 0, bus, "25 MVA 110/20 kV")
    pp.create_line(net, 1, 3, 20, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_poly_cost(net, 0, "ext_grid", 40)
    pp.create_sgen(net, 3, 0, controllable=True, min_p_mw=0, max_p_mw=8)
    return net


if __name__ == "__main__":
    assert pg.__version__ == "0.1.0"
    archive = Path(__file__).with_name("definitions.tar.xz")
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(archive, "w:xz") as tar:
        results = {"coupler": pg.clear(coupled_busbars())}
        for name, (lines, model) in MATPOWER.items():
            (path := Path(scratch, f"{name}.m")).write_text(TWO_BUSES + lines)
            results[name] = pg.clear(path, grid_model=model)
        for name, result in results.items():
            result.save(Path(scratch, name))
            tar.add(Path(scratch, name), name)
