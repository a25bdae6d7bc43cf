"""Write the bundled cases again from pandapower's networks: `python networks/make.py`."""

import math
from pathlib import Path

import pandapower as pp
import pandapower.networks as pn

from p2pgrid.examples.flagship import write_flagship
from p2pgrid.examples.homes import home_collective, synthetic_homes
from p2pgrid.examples.village import write_village
from p2pgrid.io.save import write_case

HERE = Path(__file__).parent

# From, to, r and x per unit on 100 MVA, rating in MW (Grigg et al., 1999).
TIES = (
    (107, 203, 0.042, 0.161, 175),
    (113, 215, 0.010, 0.075, 500),
    (123, 217, 0.010, 0.074, 500),
    (325, 121, 0.012, 0.097, 500),
    (318, 223, 0.013, 0.104, 500),
    (323, 325, 0.000, 0.009, 722),
)
LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
LINE_DATA = ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka")
TRAFO_DATA = (
    "sn_mva", "vn_hv_kv", "vn_lv_kv", "vkr_percent", "vk_percent", "pfe_kw", "i0_percent",
    "tap_side", "tap_neutral", "tap_step_percent", "tap_pos", "tap_changer_type",
)  # fmt: skip


def rts96():
    area = pn.case24_ieee_rts()
    net = pp.create_empty_network("RTS-96", f_hz=area.f_hz, sn_mva=100, add_stdtypes=False)
    for first in (101, 201, 301):
        add_area(net, area, first)
    pp.create_bus(net, 230, index=325, min_vm_pu=0.95, max_vm_pu=1.05)
    for start, end, r, x, rating in TIES:
        add_line(net, start, end, r, x, rating)
    return net


def add_area(net, area, first):
    for bus, row in area.bus.iterrows():
        pp.create_bus(net, row.vn_kv, index=first + bus, min_vm_pu=0.95, max_vm_pu=1.05)
    for _, row in area.line.iterrows():
        ends = first + row.from_bus, first + row.to_bus
        pp.create_line_from_parameters(net, *ends, **row[list(LINE_DATA)], max_loading_percent=100)
    for _, row in area.trafo.iterrows():
        ends = first + row.hv_bus, first + row.lv_bus
        pp.create_transformer_from_parameters(
            net, *ends, **row[list(TRAFO_DATA)], max_loading_percent=100
        )
    for _, row in area.shunt.iterrows():
        pp.create_shunt(net, first + row.bus, row.q_mvar)
    for _, row in area.load.iterrows():
        bus = first + row.bus
        pp.create_load(net, bus, row.p_mw, row.q_mvar, name=f"load_{bus}", controllable=False)

    units = [(cost, area[cost.et].loc[cost.element]) for cost in area.poly_cost.itertuples()]
    count = {}
    for cost, unit in sorted(units, key=lambda pair: (pair[1].bus, pair[1].max_p_mw)):
        if unit.max_p_mw == 0:  # the synchronous condenser has no energy to trade
            continue
        bus = first + unit.bus
        count[bus] = count.get(bus, 0) + 1
        given = {**unit[list(LIMITS)], "name": f"unit_{bus}_{count[bus]}"}
        if cost.et == "sgen":  # pandapower has these units' reactive limits mirrored
            given |= {"min_q_mvar": -unit.max_q_mvar, "max_q_mvar": -unit.min_q_mvar}
        if cost.et == "ext_grid" and net.ext_grid.empty:
            kind, index = "ext_grid", pp.create_ext_grid(net, bus, controllable=True, **given)
        else:
            kind, index = "gen", pp.create_gen(net, bus, unit.min_p_mw, controllable=True, **given)
        pp.create_poly_cost(
            net,
            index,
            kind,
            cost.cp1_eur_per_mw,
            cost.cp0_eur,
            cp2_eur_per_mw2=cost.cp2_eur_per_mw2,
        )


def add_line(net, start, end, r, x, rating):
    voltage = net.bus.vn_kv[start]
    base_ohm, current = voltage**2 / 100, rating / (math.sqrt(3) * voltage)
    pp.create_line_from_parameters(
        net, start, end, 1, r * base_ohm, x * base_ohm, 0, current, max_loading_percent=100
    )


def ieee33():
    """case33bw has placeholder ratings; ours are 1.3 times the base-load flow, at least 0.5 MVA."""
    net = pn.case33bw()
    net.line = net.line[net.line.in_service]
    pp.runpp(net, numba=False)
    flow = (net.res_line.p_from_mw**2 + net.res_line.q_from_mvar**2) ** 0.5
    net.line["max_i_ka"] = (1.3 * flow).clip(lower=0.5).round(3) / (math.sqrt(3) * 12.66)
    net.load["name"] = [f"load_{bus}" for bus in net.load.bus]
    net.ext_grid["name"] = "substation"
    net.bus["geo"] = None  # pandapower's made-up coordinates cross the feeder's branches
    net.std_types = {kind: {} for kind in net.std_types}
    pp.toolbox.clear_result_tables(net)
    return net


def five_bus():
    """Synthetic: a meshed grid with two long lines, and a feeder that hangs from its bus 3."""
    tso = pp.create_empty_network("five-bus transmission", add_stdtypes=False)
    pp.create_buses(tso, 3, 110, index=[1, 2, 3])
    pp.create_ext_grid(tso, 1)
    for start, end, km in ((1, 2, 80), (1, 3, 20), (3, 2, 80)):
        pp.create_line_from_parameters(tso, start, end, km, 0.12, 0.39, 0, 0.6)
    dso = pp.create_empty_network("five-bus distribution", add_stdtypes=False)
    pp.create_buses(dso, 3, 20, index=[3, 4, 5], min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(dso, 3)
    for start, end, km in ((3, 4, 2), (4, 5, 10)):
        pp.create_line_from_parameters(dso, start, end, km, 0.3, 0.35, 0, 0.4)
    return tso, dso


if __name__ == "__main__":
    pp.to_json(rts96(), HERE / "rts96" / "rts96.json")
    pp.to_json(ieee33(), HERE / "ieee33" / "ieee33.json")
    for name, net in zip(("tso", "dso"), five_bus(), strict=True):
        pp.to_json(net, HERE / "five-bus" / f"{name}.json")
    write_flagship(HERE / "rts96-ieee33", feeders=12)
    (HERE / "village").mkdir(exist_ok=True)
    write_village(HERE / "village")
    homes = home_collective(*synthetic_homes(days=7))
    (HERE / homes.name).mkdir(exist_ok=True)
    write_case(homes, HERE / homes.name, list_units=True)
