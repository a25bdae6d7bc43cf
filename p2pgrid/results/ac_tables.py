"""The tables of one period's AC check: the market's figures beside those of the AC power flow."""

from __future__ import annotations

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, components, sum_by
from p2pgrid.case.grid import Lines
from p2pgrid.case.market import Market
from p2pgrid.case.no_load import no_load_of
from p2pgrid.case.system import System
from p2pgrid.grid.ac_flow import AcFlow, Complexes, Dispatch
from p2pgrid.results.books import Books

# A limit counts as broken beyond these.
MARGINS = {"pu": 1e-5, "%": 0.01, "Mvar": 1e-3}


def _compared(name: str, unit: str, market: Floats, ac: Floats) -> dict[str, Floats]:
    return {f"{name}_{unit}": market, f"ac_{name}_{unit}": ac, f"{name}_error_{unit}": market - ac}


def bus_table(system: System, books: Books, flow: AcFlow) -> pd.DataFrame:
    cleared = books["buses"]
    cleared_vm = np.where(system.has_voltage, cleared["vm_pu"], np.nan)
    return pd.DataFrame(
        {
            "grid": cleared["grid"],
            "bus": cleared["bus"],
            **_compared("vm", "pu", cleared_vm, flow.vm),
            "min_vm_pu": system.buses.min_vm,
            "max_vm_pu": system.buses.max_vm,
        }
    )


def line_table(system: System, books: Books, flow: AcFlow) -> pd.DataFrame:
    cleared = books["lines"]
    lines = system.lines
    # The dispatch's grid has further lines after these, which stand for boundaries.
    start = flow.at_start[: len(lines)]
    end = flow.at_end[: len(lines)]

    # HVDC carries and loses what was cleared. Flows are those at the middle, as in the market.
    middle = (start - end) / 2 + cleared["p_mw"] * lines.is_hvdc
    loss = (start + end).real + cleared["loss_mw"] * lines.is_hvdc

    # pandapower's ratings limit the series current. MATPOWER's limit the apparent power at the
    # terminals, which includes the branch's own charging.
    vm = flow.vm[[lines.start, lines.end]]
    charging = 0.5j * lines.charging * np.array([vm[0] / lines.tap, vm[1]]) ** 2
    apparent = np.abs(np.array([start, end]) - charging)
    at_ends = apparent / np.where(lines.is_rated_by_power, 1, vm)
    sent_by_hvdc = np.abs(middle) + system.rates_ends * loss / 2
    carried = np.where(lines.is_hvdc, sent_by_hvdc, at_ends.max(axis=0))
    loading = 100 * carried / np.where(lines.rating > 0, lines.rating, np.inf)

    reactive = np.where(system.has_voltage[lines.start], cleared["q_mvar"], np.nan)
    return pd.DataFrame(
        {key: cleared[key] for key in ("grid", "line", "from_bus", "to_bus")}
        | _compared("p", "mw", cleared["p_mw"], middle.real)
        | _compared("q", "mvar", reactive, middle.imag)
        | _compared("loss", "mw", cleared["loss_mw"], loss)
        | _compared("loading", "percent", cleared["loading_percent"], loading)
        | {"rating_mva": lines.rating}
        | {"pandapower_loading_percent": _pandapower_loading(lines, np.array([start, end]), vm)}
    )


def _pandapower_loading(lines: Lines, series_power: Complexes, vm: Floats) -> Floats:
    """The current at the worse terminal, with the branch's own charging and magnetising current.

    The arguments have a row for each end. It is NaN for a branch without a nameplate.
    """
    conductance = np.array([lines.start_conductance, lines.end_conductance])
    susceptance = np.array([lines.start_susceptance, lines.end_susceptance])
    nameplate = np.array([lines.start_nameplate, lines.end_nameplate])
    current = np.abs(series_power + (conductance - 1j * susceptance) * vm**2) / vm
    loading = 100 * (current / nameplate).max(axis=0)
    return np.where(np.isfinite(lines.start_nameplate), loading, np.nan)


def operator_table(market: Market, books: Books, flow: AcFlow, lines: pd.DataFrame) -> pd.DataFrame:
    system = market.system
    no_load = no_load_of(market)
    cleared = books["operators"]
    count = len(system.operators)

    on_lines = sum_by(system.operator_of_line, lines.ac_loss_mw.to_numpy(), count)
    no_load_by_bus = no_load.conductance * flow.vm**2 - no_load.metered
    losses = on_lines + sum_by(system.operator_of_bus, no_load_by_bus, count)

    upper, lower = (system.operator_of_bus[buses] for buses in system.boundary_buses)
    imports = sum_by(lower, flow.exchange, count) - sum_by(upper, flow.exchange, count)
    slack = sum_by(system.operator_of_bus, flow.supplied.real, count)
    if market.supplier:
        # The slack stands in for the supplier, so only what goes beyond the cleared is its own.
        root = system.operator_of_bus[system.slack[0]]
        agents = books["agents"]
        imports[root] += slack[root]
        slack[root] -= agents["import_mw"].sum() - agents["export_mw"].sum()
    return pd.DataFrame(
        {"grid": cleared["grid"], "model": cleared["model"]}
        | _compared("losses", "mw", cleared["losses_mw"], losses)
        | _compared("import", "mw", cleared["import_mw"], imports)
        | {"slack_mw": slack}
    )


def violations(
    system: System, dispatch: Dispatch, flow: AcFlow, buses: pd.DataFrame, lines: pd.DataFrame
) -> pd.DataFrame:
    """The broken limits, kind by kind, and in each kind the worst first."""
    grid = dispatch.grid
    # As in the market, a source that holds a set voltage does so whatever its band.
    is_banded = grid.buses.listed & ~dispatch.is_copy
    is_banded[grid.sources] &= system.has_free_voltage[grid.sources]
    banded = buses[is_banded]
    broken = [
        _broken("rating", lines, lines.ac_loading_percent, 100.0, "%"),
        _broken("min_voltage", banded, banded.ac_vm_pu, banded.min_vm_pu, "pu"),
        _broken("max_voltage", banded, banded.ac_vm_pu, banded.max_vm_pu, "pu"),
        *_broken_reactive_limits(dispatch, flow, buses),
    ]
    return pd.concat(broken, ignore_index=True)


def _broken_reactive_limits(
    dispatch: Dispatch, flow: AcFlow, buses: pd.DataFrame
) -> list[pd.DataFrame]:
    """Units on one busbar share the work of holding its voltage, so their limits add up."""
    lines = dispatch.grid.lines
    is_switch = ~lines.listed
    busbar = components(lines.start[is_switch], lines.end[is_switch], len(buses))
    holders = np.flatnonzero(np.isfinite(dispatch.held_vm))
    # Each busbar is reported once, under the first of its buses that holds a voltage.
    holders = holders[np.unique(busbar[holders], return_index=True)[1]]

    def on_busbar(beyond_cleared: Floats) -> Floats:
        return sum_by(busbar, dispatch.q_cleared + beyond_cleared, len(buses))[busbar[holders]]

    rows = buses.iloc[holders]
    reactive = on_busbar(flow.supplied.imag)
    least, most = dispatch.q_range
    return [
        _broken("min_reactive", rows, reactive, on_busbar(least), "Mvar"),
        _broken("max_reactive", rows, reactive, on_busbar(most), "Mvar"),
    ]


def _broken(
    kind: str,
    rows: pd.DataFrame,
    value: pd.Series | Floats,
    limit: pd.Series | Floats | float,
    unit: str,
) -> pd.DataFrame:
    """The rows beyond a limit. It is a lower limit if its `kind` begins with "min_"."""
    sign = -1 if kind.startswith("min_") else 1
    table = pd.DataFrame(
        {
            "grid": rows.grid,
            "kind": kind,
            "element": rows.line if kind == "rating" else rows.bus.astype(object),
            "ac_value": value,
            "limit": limit,
            "excess": sign * (value - limit),
            "unit": unit,
        }
    )
    return table[table.excess > MARGINS[unit]].sort_values("excess", ascending=False)
