"""All the checks on one horizon."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from p2pgrid.case.timeline import Horizon
from p2pgrid.results.checks.grids import GridAudit
from p2pgrid.results.checks.market import CLAIMS, Audit, report
from p2pgrid.results.collective_checks import CollectiveAudit
from p2pgrid.results.link_checks import LinkAudit
from p2pgrid.results.periods import cut, per_hour
from p2pgrid.results.settlement import Books
from p2pgrid.results.verification import Gap, Tolerance, Verification


def verify_horizon(
    horizon: Horizon, books: Books, tolerance: Tolerance, constrained: Collection[str] = ()
) -> Verification:
    timeline, books = horizon.timeline, per_hour(books)
    failures: dict[str, list[str]] = {name: [] for name in CLAIMS}

    def record(name: str, gaps: Iterable[Gap], when: str = "") -> None:
        prefix = f"in {when}, " * bool(when)
        failures[name] += [prefix + failure for gap in gaps for failure in gap.failures()]

    is_collective = timeline.market.collective is not None
    if is_collective:
        for name, gaps in CollectiveAudit(horizon, books, tolerance, constrained).gaps().items():
            record(name, gaps())
    for period in range(len(horizon)) if timeline.market.operators or not is_collective else ():
        own = cut(books, slice(period, period + 1), len(horizon))
        audit = (GridAudit if is_collective else Audit)(
            horizon.markets[period], own, tolerance, constrained, timeline.is_linked
        )
        for name, gaps in audit.gaps().items():
            record(name, gaps(), horizon.label(period))
    if timeline.is_linked.any():
        links = LinkAudit(horizon, books, tolerance, constrained)
        record("limits", links.limits())
        record("equilibrium", links.equilibrium())
    return report(failures, constrained)
