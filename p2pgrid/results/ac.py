"""The AC check: how far a cleared market lies from the AC power flow of its own dispatch."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, components, sum_by
from p2pgrid.case.case import Case, market_of
from p2pgrid.case.market import Market
from p2pgrid.case.no_load import no_load_of
from p2pgrid.case.system import System
from p2pgrid.errors import InputError
from p2pgrid.grid.ac_flow import AcFlow, AcNet, Dispatch
from p2pgrid.io.grids.net import quiet_pandapower
from p2pgrid.progress import progress_bar
from p2pgrid.results.ac_dispatch import SetPoints, make_dispatch
from p2pgrid.results.books import Books

# A limit counts as broken beyond these.
MARGINS = {"pu": 1e-5, "%": 0.01, "Mvar": 1e-3}
TABLES = ("buses", "lines", "operators", "violations")


@dataclass(frozen=True, eq=False, repr=False)
class AcCheck:
    """Each error is the market's value less the AC value; both are NaN without convergence.

    Over all periods, each table has a leading column `period`. The summary then has the means of
    the losses and the slack, and the extremes of the periods that converge.
    """

    buses: pd.DataFrame
    lines: pd.DataFrame
    operators: pd.DataFrame
    violations: pd.DataFrame
    summary: dict[str, Any]

    @property
    def ok(self) -> bool:
        """Whether the power flow converged, and breaks no limit."""
        return bool(self.summary["ok"])

    def __repr__(self) -> str:
        facts = self.summary
        if not facts["converged"]:
            return f"<AcCheck: the AC power flow does not converge{failing_periods(self)}>"
        return (
            f"<AcCheck: losses {facts['ac_losses_mw']:.4g} MW (market {facts['losses_mw']:.4g}), "
            f"voltages {facts['min_ac_vm_pu']:.4f} to {facts['max_ac_vm_pu']:.4f} pu, "
            f"limits broken: {facts['violations']}>"
        )


def failing_periods(check: AcCheck) -> str:
    """For a check over all periods that does not converge: the words that say when."""
    if "periods" not in check.summary:
        return ""
    failed = check.buses.period[check.buses.ac_vm_pu.isna()].drop_duplicates()
    return f" in {len(failed):,} of {check.summary['periods']:,} periods, first in {failed.iloc[0]}"


def require_grid(case: Case) -> None:
    if not market_of(case).operators:
        raise InputError(
            f"'{case.name}' has no grid, so there is no power flow to check. Add a grid to the "
            "case, or leave out the AC check."
        )


def check_periods(case: Case, periods: Iterable[tuple[Books, Market]]) -> Iterator[AcCheck]:
    """A check for each period's books and market."""
    return starmap(_check, power_flows(case, periods))


def power_flows(
    case: Case, periods: Iterable[tuple[Books, Market]]
) -> Iterator[tuple[Market, Books, Dispatch, AcFlow | None]]:
    """Each period's AC power flow, all on one pandapower net. None where it does not converge."""
    require_grid(case)
    net = None
    set_points = SetPoints(case)
    for books, market in periods:
        dispatch = make_dispatch(case, books, market, set_points)
        with quiet_pandapower():
            net = net or AcNet(dispatch)
            solved = net.flow(market.system, dispatch, books["exchanges"]["p_mw"])
        yield market, books, dispatch, solved


def over_all_periods(checks: Iterable[AcCheck], labels: pd.Index, hours: Floats) -> AcCheck:
    """One check from those of the periods, which it takes under a progress bar."""
    with progress_bar(
        None, iterable=checks, total=len(labels), desc="AC check", unit=" periods"
    ) as bar:
        parts = list(bar)
    tables = {}
    for name in TABLES:
        frames = [getattr(part, name) for part in parts]
        tables[name] = pd.concat(frames, ignore_index=True)
        tables[name].insert(0, "period", labels.repeat([len(frame) for frame in frames]))
    rows = pd.DataFrame([part.summary for part in parts])
    means = ("losses_mw", "ac_losses_mw", "losses_error_mw", "slack_mw")
    summary = {
        "converged": bool(rows.converged.all()),
        "ok": bool(rows.ok.all()),
        "violations": int(rows.violations.sum()),
        **{key: float(np.average(rows[key], weights=hours)) for key in means},
        **{key: float(rows[key].min()) for key in rows if key.startswith("min_")},
        **{key: float(rows[key].max()) for key in rows if key.startswith("max_")},
        "periods": len(rows),
        "converged_periods": int(rows.converged.sum()),
        "ok_periods": int(rows.ok.sum()),
    }
    return AcCheck(**tables, summary=summary)


def _check(market: Market, books: Books, dispatch: Dispatch, solved: AcFlow | None) -> AcCheck:
    system = market.system
    flow = solved or _unknown(dispatch)
    buses = _buses(system, books, flow)
    lines = _lines(system, books, flow)
    operators = _operators(market, books, flow, lines)
    violations = _violations(system, dispatch, flow, buses, lines[system.lines.listed])
    buses = buses[system.buses.listed].reset_index(drop=True)
    lines = lines[system.lines.listed].reset_index(drop=True)
    figures = {
        "losses_mw": operators.losses_mw.sum(),
        "ac_losses_mw": operators.ac_losses_mw.sum(skipna=False),
        "losses_error_mw": operators.losses_error_mw.sum(skipna=False),
        "slack_mw": operators.slack_mw.sum(skipna=False),
        "max_vm_error_pu": buses.vm_error_pu.abs().max(),
        "max_p_error_mw": lines.p_error_mw.abs().max(),
        "min_ac_vm_pu": buses.ac_vm_pu.min(),
        "max_ac_vm_pu": buses.ac_vm_pu.max(),
        "max_ac_loading_percent": lines.ac_loading_percent.max(),
    }
    summary = {
        "converged": solved is not None,
        "ok": solved is not None and violations.empty,
        "violations": len(violations),
    } | {key: float(value) for key, value in figures.items()}
    return AcCheck(buses, lines, operators, violations, summary)


def _unknown(dispatch: Dispatch) -> AcFlow:
    buses, lines = (np.full(len(p), np.nan) for p in (dispatch.power, dispatch.grid.lines))
    exchange = np.full(len(dispatch.is_wired), np.nan)
    return AcFlow(buses, lines * 1j, lines * 1j, exchange, buses * 1j, buses)


def _compared(name: str, unit: str, market: Floats, ac: Floats) -> dict[str, Floats]:
    return {f"{name}_{unit}": market, f"ac_{name}_{unit}": ac, f"{name}_error_{unit}": market - ac}


def _buses(system: System, books: Books, flow: AcFlow) -> pd.DataFrame:
    cleared = books["buses"]
    return pd.DataFrame(
        {
            "grid": cleared["grid"],
            "bus": cleared["bus"],
            **_compared(
                "vm", "pu", np.where(system.has_voltage, cleared["vm_pu"], np.nan), flow.vm
            ),
            "min_vm_pu": system.buses.min_vm,
            "max_vm_pu": system.buses.max_vm,
        }
    )


def _lines(system: System, books: Books, flow: AcFlow) -> pd.DataFrame:
    cleared = books["lines"]
    lines = system.lines
    start = flow.at_start[: len(lines)]
    end = flow.at_end[: len(lines)]
    # HVDC carries and loses what was cleared. Flows are those at the middle, as in the market.
    middle = (start - end) / 2 + cleared["p_mw"] * lines.is_hvdc
    loss = (start + end).real + cleared["loss_mw"] * lines.is_hvdc
    # pandapower's ratings limit the series current. MATPOWER's limit the apparent power at the
    # terminals, which includes the branch's own charging.
    vm = flow.vm[[lines.start, lines.end]]
    charging = 0.5j * lines.charging * np.array([vm[0] / lines.tap, vm[1]]) ** 2
    at_ends = np.abs(np.array([start, end]) - charging) / np.where(lines.is_rated_by_power, 1, vm)
    sent = np.abs(middle) + system.rates_ends * loss / 2
    carried = np.where(lines.is_hvdc, sent, at_ends.max(axis=0))
    loading = 100 * carried / np.where(lines.rating > 0, lines.rating, np.inf)
    reactive = np.where(system.has_voltage[lines.start], cleared["q_mvar"], np.nan)
    return pd.DataFrame(
        {key: cleared[key] for key in ("grid", "line", "from_bus", "to_bus")}
        | _compared("p", "mw", cleared["p_mw"], middle.real)
        | _compared("q", "mvar", reactive, middle.imag)
        | _compared("loss", "mw", cleared["loss_mw"], loss)
        | _compared("loading", "percent", cleared["loading_percent"], loading)
        | {"rating_mva": lines.rating}
    )


def _operators(market: Market, books: Books, flow: AcFlow, lines: pd.DataFrame) -> pd.DataFrame:
    system = market.system
    no_load = no_load_of(market)
    cleared = books["operators"]
    count = len(system.operators)
    upper, lower = (system.operator_of_bus[buses] for buses in system.boundary_buses)
    losses = sum_by(system.operator_of_line, lines.ac_loss_mw.to_numpy(), count)
    at_buses = no_load.conductance * flow.vm**2 - no_load.metered
    losses = losses + sum_by(system.operator_of_bus, at_buses, count)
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


def _violations(
    system: System, dispatch: Dispatch, flow: AcFlow, buses: pd.DataFrame, lines: pd.DataFrame
) -> pd.DataFrame:
    grid = dispatch.grid
    # As in the market, a source that holds a set voltage does so whatever its band.
    is_banded = grid.buses.listed & ~dispatch.is_copy
    is_banded[grid.sources] &= system.has_free_voltage[grid.sources]
    banded = buses[is_banded]
    # Units on one busbar share the work of holding its voltage.
    closed = ~grid.lines.listed
    busbar = components(grid.lines.start[closed], grid.lines.end[closed], len(buses))
    held = np.flatnonzero(np.isfinite(dispatch.held_vm))
    held = held[np.unique(busbar[held], return_index=True)[1]]
    reactive, low, high = (
        sum_by(busbar, dispatch.q_cleared + q, len(buses))[busbar[held]]
        for q in (flow.supplied.imag, *dispatch.q_range)
    )
    limits = (
        ("rating", lines, lines.ac_loading_percent, 100.0, 1, "%"),
        ("min_voltage", banded, banded.ac_vm_pu, banded.min_vm_pu, -1, "pu"),
        ("max_voltage", banded, banded.ac_vm_pu, banded.max_vm_pu, 1, "pu"),
        ("min_reactive", buses.iloc[held], reactive, low, -1, "Mvar"),
        ("max_reactive", buses.iloc[held], reactive, high, 1, "Mvar"),
    )
    broken = []
    for kind, rows, value, limit, sign, unit in limits:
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
        broken.append(table[table.excess > MARGINS[unit]].sort_values("excess", ascending=False))
    return pd.concat(broken, ignore_index=True)
