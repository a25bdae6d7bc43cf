"""What only the commands print."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import pandas as pd

from p2pgrid.report.markup import (
    MOST_ROWS,
    Block,
    count,
    digits_for,
    facts,
    frame,
    more,
    number,
    to_text,
)

if TYPE_CHECKING:
    from p2pgrid.results.ac import AcCheck


def of_output(folder: str | None, what: str) -> str:
    return (
        f"{what} are in {folder}"
        if folder is not None
        else f"Add --out DIR to save the {what.lower()}."
    )


def of_ac_check(check: AcCheck) -> str:
    found, broken = check.summary, check.violations
    if not found["converged"]:
        return (
            "AC check: the power flow does not converge, so the grid may be unable to carry this "
            "dispatch.\nLook for heavily loaded lines, and for too little reactive power."
        )
    digits = digits_for([found["losses_mw"], found["ac_losses_mw"]])
    figures = {
        "Losses": f"{number(found['ac_losses_mw'], digits)} MW in AC, "
        f"{number(found['losses_mw'], digits)} MW in the market",
        "Voltages": f"{number(found['min_ac_vm_pu'], 4)} to {number(found['max_ac_vm_pu'], 4)} pu",
    }
    if not math.isnan(found["max_vm_error_pu"]):
        figures["Voltages"] += f"; the market is off by up to {found['max_vm_error_pu']:.5f} pu"
    if len(check.lines):
        figures["Flows"] = (
            f"the market is off by up to {number(found['max_p_error_mw'], digits)} MW"
        )
    blocks: list[Block] = [
        f"AC check: {count(len(broken), 'limit') if len(broken) else 'no limit'} broken.",
        facts(figures),
    ]
    if len(broken):
        worst = broken.groupby("kind").head(MOST_ROWS // broken.kind.nunique())
        titles = {"grid": "grid", "kind": "broken", "element": "line or bus", "unit": "unit"}
        blocks += [
            frame(worst, titles | {"ac_value": "in AC", "limit": "limit"}),
            *more(len(worst), len(broken)),
        ]
    return to_text(blocks)


def of_sweep(rows: pd.DataFrame, seconds: float) -> str:
    tally = ", ".join(
        f"{amount:,} {status}" for status, amount in rows.status.value_counts().items()
    )
    keys = list(rows.columns[: rows.columns.get_loc("status") + 1])
    shown = rows[:MOST_ROWS].astype(
        dict.fromkeys(keys, str) | {"total_cost": float, "losses_mw": float}
    )
    titles = {key: key for key in (*keys, "total_cost", "losses_mw")}
    head = f"{count(len(rows), 'run')} in {seconds:.1f} s: {tally}"
    return to_text([head, frame(shown, titles), *more(MOST_ROWS, len(rows))])
