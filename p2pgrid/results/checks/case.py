"""The checks on the columns that only repeat the case."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from p2pgrid.gap import Gap
from p2pgrid.grid.usage import trade_distances
from p2pgrid.results.checks.audit import Audit

# A figure may have passed through a spreadsheet, which keeps 15 digits.
COPIED = 1e-12


def given_figures(audit: Audit) -> Iterator[Gap]:
    market = audit.market
    system = audit.system
    horizon = audit.horizon
    expected: dict[tuple[str, str], Any] = {
        ("agents", "bus"): np.nan,
        ("periods", "hours"): horizon.hours[:, None],
    }
    if audit.trades:
        expected["trades", "fee_per_mwh"] = audit.pairs.fee
        expected["trades", "electrical_distance_pu"] = trade_distances(market)
    if system.operators:
        number = system.buses.number
        lines = system.lines
        upper, lower = system.boundary_buses
        expected |= {
            ("agents", "bus"): number[market.agents.bus],
            ("buses", "bus"): number,
            ("lines", "from_bus"): number[lines.start],
            ("lines", "to_bus"): number[lines.end],
            ("lines", "element"): lines.element,
            ("lines", "rating_mva"): lines.rating,
            ("operators", "socialized_share"): np.array(
                [o.socialized_share for o in system.operators]
            ),
            ("exchanges", "from_bus"): number[upper],
            ("exchanges", "to_bus"): number[lower],
        }
    for (table, column), figures in expected.items():
        # Books that were never saved or edited hold the case's very array.
        if table in audit.books and audit.books[table][column] is not figures:
            yield copied(audit, table, column, figures)


def copied(audit: Audit, table: str, column: str, figures: Any) -> Gap:
    """A column against the case's figures, which it should repeat."""
    size = np.abs(np.nan_to_num(figures, posinf=0))
    return audit.equal(table, column, figures, COPIED * (size + size.max(initial=0)))
