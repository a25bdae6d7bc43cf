"""The AC check: how far a cleared market lies from the AC power flow of its own dispatch."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.case import Case, market_of
from p2pgrid.case.market import Market
from p2pgrid.errors import InputError, listing
from p2pgrid.grid.ac_flow import AcFlow, AcNet, Dispatch
from p2pgrid.io.grids.net import quiet_pandapower
from p2pgrid.progress import progress_bar
from p2pgrid.results import ac_tables
from p2pgrid.results.ac_dispatch import SetPoints, make_dispatch
from p2pgrid.results.books import Books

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
        remark = "".join(f". {sentence}" for sentence in overloads_in_pandapower(self))
        return (
            f"<AcCheck: losses {facts['ac_losses_mw']:.4g} MW (market {facts['losses_mw']:.4g}), "
            f"voltages {facts['min_ac_vm_pu']:.4f} to {facts['max_ac_vm_pu']:.4f} pu, "
            f"limits broken: {facts['violations']}{remark}>"
        )


class PeriodFlow(NamedTuple):
    """One period as it was cleared, and its AC power flow."""

    market: Market
    books: Books
    dispatch: Dispatch
    flow: AcFlow | None  # None if it does not converge


def failing_periods(check: AcCheck) -> str:
    """For a check over all periods that does not converge: the words that say when."""
    if "periods" not in check.summary:
        return ""
    failed = check.buses.period[check.buses.ac_vm_pu.isna()].drop_duplicates()
    return f" in {len(failed):,} of {check.summary['periods']:,} periods, first in {failed.iloc[0]}"


def overloads_in_pandapower(check: AcCheck) -> Iterator[str]:
    """A word, if pandapower would show over 100 % for a line that keeps its rating here."""
    lines = check.lines
    limit = 100 + ac_tables.MARGINS["%"]
    hidden = lines[(lines.pandapower_loading_percent > limit) & (lines.ac_loading_percent <= limit)]
    if len(hidden):
        worst = hidden.loc[hidden.pandapower_loading_percent.idxmax()]
        yield (
            f"pandapower's loading is above 100 % on {listing(hidden.line.unique(), 3)}: up to "
            f"{worst.pandapower_loading_percent:.2f} %, where this check has "
            f"{worst.ac_loading_percent:.2f} %. It takes the current at the terminals, with "
            "charging and magnetising, against the nameplate. Lower rating_percent to leave room."
        )


def require_grid(case: Case) -> None:
    if not market_of(case).operators:
        raise InputError(
            f"'{case.name}' has no grid, so there is no power flow to check. Add a grid to the "
            "case, or leave out the AC check."
        )


def check_periods(case: Case, periods: Iterable[tuple[Books, Market]]) -> Iterator[AcCheck]:
    """A check for each period's books and market."""
    return starmap(_check, power_flows(case, periods))


def power_flows(case: Case, periods: Iterable[tuple[Books, Market]]) -> Iterator[PeriodFlow]:
    """Each period's AC power flow, all on one pandapower net."""
    require_grid(case)
    net = None
    set_points = SetPoints(case)
    for books, market in periods:
        dispatch = make_dispatch(case, books, market, set_points)
        with quiet_pandapower():
            net = net or AcNet(dispatch)
            solved = net.flow(market.system, dispatch, books["exchanges"]["p_mw"])
        yield PeriodFlow(market, books, dispatch, solved)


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
    return AcCheck(**tables, summary=_summary_of_periods(parts, hours))


def _summary_of_periods(checks: list[AcCheck], hours: Floats) -> dict[str, Any]:
    rows = pd.DataFrame([check.summary for check in checks])
    means = ("losses_mw", "ac_losses_mw", "losses_error_mw", "slack_mw")
    return {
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


def _check(market: Market, books: Books, dispatch: Dispatch, solved: AcFlow | None) -> AcCheck:
    system = market.system
    flow = solved or _unknown(dispatch)
    buses = ac_tables.bus_table(system, books, flow)
    lines = ac_tables.line_table(system, books, flow)
    operators = ac_tables.operator_table(market, books, flow, lines)
    violations = ac_tables.violations(system, dispatch, flow, buses, lines[system.lines.listed])

    # The rows that users never see count in the operators' sums, and are dropped only after that.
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
        "max_pandapower_loading_percent": lines.pandapower_loading_percent.max(),
    }
    summary = {
        "converged": solved is not None,
        "ok": solved is not None and violations.empty,
        "violations": len(violations),
    } | {key: float(value) for key, value in figures.items()}
    return AcCheck(buses, lines, operators, violations, summary)


def _unknown(dispatch: Dispatch) -> AcFlow:
    """Stands for a power flow that did not converge, so that the tables keep their shape."""
    by_bus = np.full(len(dispatch.power), np.nan)
    by_line = np.full(len(dispatch.grid.lines), np.nan)
    return AcFlow(
        vm=by_bus,
        at_start=by_line * 1j,
        at_end=by_line * 1j,
        exchange=np.full(len(dispatch.is_wired), np.nan),
        supplied=by_bus * 1j,
        angle=by_bus,
    )
