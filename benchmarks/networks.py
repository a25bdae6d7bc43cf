"""Every network of pandapower.networks up to 3,000 buses, against pandapower's own power flow."""

import copy
import inspect
import itertools
import sys
import time
from collections import Counter
from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandapower.topology
from common import print_table, target

import p2pgrid as pg
from p2pgrid.io.grids.branches import UNRATED_MVA
from p2pgrid.io.grids.net import quiet_pandapower
from p2pgrid.io.grids.units import SIGN

MOST_BUSES = 3000
MOST_PEERS = 100  # larger markets trade through a pool
TOLERANCE_MW = 1e-4
SOUND = ("cleared", "infeasible", "refused")
VARIANTS = {
    "create_cigre_network_mv": [(False,), ("pv_wind",), ("all",)],
    "mv_oberrhein": [("load",), ("generation",), ("load", 0.98, 1.0, True)],
    "ieee_european_lv_asymmetric": [("on_peak_566",), ("off_peak_1",), ("off_peak_1440",)],
    "lv_schutterwald": [(False, False), (False, True)],
    "create_synthetic_voltage_control_lv_network": [
        (kind,) for kind in ("rural_1", "rural_2", "village_1", "village_2", "suburb_1")
    ],
    "create_dickert_lv_network": [
        (*feeder, case)
        for feeder, case in itertools.product(
            [
                ("short", "cable", "single"),
                ("short", "cable", "multiple"),
                ("middle", "cable", "multiple"),
                ("middle", "C&OHL", "multiple"),
                ("long", "cable", "multiple"),
                ("long", "C&OHL", "multiple"),
            ],
            ("good", "average", "bad"),
        )
    ],
}


def makers():
    """Each function that makes a net by itself, in each of its variants."""
    for name, maker in vars(pn).items():
        if not inspect.isfunction(maker) or not maker.__module__.startswith(pn.__name__):
            continue
        parameters = inspect.signature(maker).parameters.values()
        if any(p.default is p.empty and p.kind is not p.VAR_KEYWORD for p in parameters):
            continue
        for arguments in VARIANTS.get(name, [()]):
            yield f"{name}({', '.join(map(str, arguments))})", partial(maker, *arguments)


def flow_error(net, result):
    """The most that a branch's flow differs from rundcpp's for the same dispatch, in MW."""
    net = copy.deepcopy(net)
    slacks = {*net.ext_grid.bus[net.ext_grid.in_service], *net.gen.bus[net.gen.in_service]}
    for kind in (*SIGN, "dcline"):
        net[kind]["in_service"] = False
    # One slack for each area, as several would hold their angles and share the power otherwise.
    for area in pp.topology.connected_components(pp.topology.create_nxgraph(net)):
        if area & slacks:
            pp.create_ext_grid(net, min(area & slacks))
    pp.create_sgens(net, result.agents.bus.astype(int), result.agents.p_mw.to_numpy())
    links = result.lines[result.lines.kind == "dcline"]
    for link in links.itertuples():
        pp.create_sgens(net, [link.from_bus, link.to_bus], [-link.p_mw, link.p_mw])
    pp.rundcpp(net)
    errors = [0.0, *net.res_ext_grid.p_mw[net.ext_grid.in_service]]
    for line in result.lines.drop(links.index).itertuples():
        column, sign = ("p_hv_mw" if line.kind.startswith("trafo") else "p_from_mw"), 1
        if line.kind == "trafo3w" and not line.line.endswith("_hv"):
            column, sign = f"p_{line.line[-2:]}_mw", -1
        flows = net["res_" + line.kind.removesuffix("_impedance")]
        errors.append(line.p_mw - sign * flows.at[line.element, column])
    return np.abs(errors).max()


def broken_limit(net):
    """What pandapower itself finds wrong with a net, or None."""
    net = copy.deepcopy(net)
    can_vary = net.gen.in_service.any() or any(
        net[kind].get("controllable", np.zeros(1)).astype(float).sum()
        for kind in ("sgen", "load", "storage")
    )
    supply = sum(
        rows.get("max_p_mw", rows.get("p_mw", rows.bus * np.inf)).fillna(np.inf).sum()
        for rows in (net.ext_grid, net.gen, net.sgen)
    )
    if supply < net.load.p_mw.sum():
        return f"its tables offer {supply:g} MW for a load of {net.load.p_mw.sum():g} MW"
    if can_vary:
        for kind in ("line", "trafo", "trafo3w"):
            if "max_loading_percent" not in net[kind]:
                net[kind]["max_loading_percent"] = 100.0
        net.trafo.loc[np.isclose(net.trafo.sn_mva, UNRATED_MVA), "max_loading_percent"] = 1e6
        for solve in (pp.rundcopp, pp.runopp):
            try:
                solve(net)
            except pp.OPFNotConverged:
                return f"{solve.__name__} finds no dispatch"
        return None
    pp.runpp(net)
    for kind in ("line", "trafo", "trafo3w"):
        loading = net[f"res_{kind}"].loading_percent
        if (over := loading[loading > net[kind].get("max_loading_percent", 100)]).size:
            return f"runpp loads {kind} {over.idxmax()} to {over.max():.0f} %"
    voltage = net.res_bus.vm_pu
    outside = (voltage < net.bus.get("min_vm_pu", 0)) | (voltage > net.bus.get("max_vm_pu", 2))
    if outside.any():
        return f"runpp puts bus {outside.idxmax()} at {voltage[outside.idxmax()]:.3f} pu"
    return None


def examine(net):
    """The outcome with default settings, a remark on it, and the error of the lossless flows."""
    is_large = sum(len(net[kind]) for kind in SIGN) > MOST_PEERS
    settings = {"market.layout": "pool" if is_large else "p2p"}
    outcome, remark = "cleared", ""
    try:
        pg.clear(pg.load(net, settings))
    except pg.InputError as error:
        outcome, remark = "refused", error.faults[0]
    except pg.InfeasibleError as error:
        evidence = broken_limit(net)
        outcome, remark = ("infeasible", evidence) if evidence else ("unconfirmed", str(error))
    except pg.ClearingError as error:
        outcome, remark = type(error).__name__, str(error)
    settings |= {"losses.model": "none", "grids.*.model": "ptdf"}
    try:
        result = pg.clear(pg.load(net, settings))
    except pg.InputError:
        if outcome != "refused":
            raise
        return outcome, remark, None
    except pg.InfeasibleError:  # its flows can still be compared, with the limits lifted
        net = copy.deepcopy(net)
        net.ext_grid["max_p_mw"] = np.inf
        result = pg.clear(pg.load(net, settings | {"market.grid_limits": False}))
    return outcome, remark, flow_error(net, result)


def run(words=()):
    rows, tally, errors = [], Counter(), []
    with quiet_pandapower():
        nets = [(name, make()) for name, make in makers() if not words or name.startswith(words)]
        for name, net in sorted(nets, key=lambda pair: len(pair[1].bus)):
            if len(net.bus) > MOST_BUSES:
                continue
            started = time.perf_counter()
            try:
                outcome, remark, error = examine(net)
            except Exception as crash:
                outcome, remark, error = "crashed", repr(crash), None
            tally[outcome] += 1
            errors += [] if error is None else [error]
            seconds = f"{time.perf_counter() - started:.1f}"
            shown = "" if error is None else f"{error:.0e}"
            rows.append([name, len(net.bus), outcome, shown, seconds, " ".join(remark.split())])
            print(*rows[-1], file=sys.stderr, flush=True)
    print_table(["Network", "Buses", "Outcome", "Flow error (MW)", "Seconds", "Remark"], rows)
    counts = ", ".join(f"{count} {outcome}" for outcome, count in tally.most_common())
    worst = np.max(errors, initial=0)
    return [
        target(f"each clears, is infeasible or is refused: {counts}", set(tally) <= set(SOUND)),
        target(f"flows equal rundcpp's to {TOLERANCE_MW:g} MW: {worst:.0e}", worst <= TOLERANCE_MW),
    ]


if __name__ == "__main__":  # only the networks whose names start with the given words
    sys.exit(0 if all(run(tuple(sys.argv[1:]))) else 1)
