"""What only the commands print."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING

import pandas as pd

from p2pgrid.report.markup import (
    MOST_ROWS,
    Block,
    Prose,
    count,
    facts,
    frame,
    more,
    to_text,
)
from p2pgrid.results.units import Units, digits_for, number

if TYPE_CHECKING:
    from p2pgrid.results.ac import AcCheck


def of_output(folder: str | None, what: str) -> str:
    if folder is None:
        return f"Add --out DIR to save the {what.lower()}."
    return f"{what} are in {folder}"


def of_ac_check(check: AcCheck, units: Units) -> str:
    from p2pgrid.results.ac import failing_periods, overloads_in_pandapower

    ac = check.summary
    broken = check.violations
    if not ac["converged"]:
        failure = (
            f"AC check: the power flow does not converge{failing_periods(check)}, so the grid may "
            "be unable to carry this dispatch.\nLook for heavily loaded lines, and for too little "
            "reactive power."
        )
        if broken.empty:
            return failure
        others = f"The other periods have {count(len(broken), 'limit')} broken."
        return to_text([failure, others, *_worst(broken)])
    units = units.fitting([ac["losses_mw"], ac["ac_losses_mw"]])
    digits = digits_for([units.per_mw * ac["losses_mw"], units.per_mw * ac["ac_losses_mw"]])

    def power(key: str) -> str:
        return f"{number(units.per_mw * ac[key], digits)} {units.watts}"

    figures = {
        "Losses": f"{power('ac_losses_mw')} in AC, {power('losses_mw')} in the market",
        "Voltages": f"{number(ac['min_ac_vm_pu'], 4)} to {number(ac['max_ac_vm_pu'], 4)} pu",
    }
    when = ""
    if "periods" in ac:
        figures["Losses"] += ", on average"
        when = f" in {count(ac['periods'], 'period')}"
        if not broken.empty:
            when = f" in {broken.period.nunique():,} of {count(ac['periods'], 'period')}"
    if not math.isnan(ac["max_vm_error_pu"]):
        figures["Voltages"] += f"; the market is off by up to {ac['max_vm_error_pu']:.5f} pu"
    if len(check.lines):
        figures["Flows"] = f"the market is off by up to {power('max_p_error_mw')}"
    remarks = [Prose(sentence) for sentence in overloads_in_pandapower(check)]
    if broken.empty:
        return to_text([f"AC check: no limit broken{when}.", facts(figures), *remarks])
    verdict = f"AC check: {count(len(broken), 'limit')} broken{when}."
    return to_text([verdict, facts(figures), *_worst(broken), *remarks])


def _worst(broken: pd.DataFrame) -> list[Block]:
    """The largest excesses of each kind."""
    shown = MOST_ROWS // broken.kind.nunique()
    kinds = broken.groupby("kind", sort=False)
    worst = pd.concat(rows.nlargest(shown, "excess") for _, rows in kinds)
    titles = {"grid": "grid", "kind": "broken", "element": "line or bus", "unit": "unit"}
    if "period" in worst:
        worst = worst.astype({"period": str})
        titles = {"period": "period"} | titles
    table = frame(worst, titles | {"ac_value": "in AC", "limit": "limit"}, figures=4)
    return [table, *more(len(worst), len(broken))]


def of_sweep(rows: pd.DataFrame, seconds: float) -> str:
    tally = ", ".join(f"{runs:,} {status}" for status, runs in rows.status.value_counts().items())
    keys = list(rows.columns[: rows.columns.get_loc("status") + 1])
    shown = rows[:MOST_ROWS].astype(
        dict.fromkeys(keys, str) | {"total_cost": float, "losses_mw": float}
    )
    titles = {key: key for key in (*keys, "total_cost", "losses_mw")}
    head = f"{count(len(rows), 'run')} in {seconds:.1f} s: {tally}"
    return to_text([head, frame(shown, titles, figures=4), *more(MOST_ROWS, len(rows))])


def with_flags(message: str, options: tuple[str, ...]) -> str:
    """A message that names a function's `options`, as in unit='kW', with flags in their place."""
    message = message.replace("cumulative=True", "--cumulative")
    message = message.replace("cumulative=False", "--no-cumulative")
    message = re.sub(r"=\{'([^']*)': '([^']*)'\}", r"='\1=\2'", message)
    names = "|".join(options)
    return re.sub(rf"\b({names})=", lambda match: f"--{match[1].replace('_', '-')} ", message)
