"""Clearing all of a case's horizons, in order."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from p2pgrid.case.case import Case, timeline_of
from p2pgrid.case.timeline import Horizon
from p2pgrid.clearing.periods.checkpoint import Checkpoint
from p2pgrid.errors import ClearingError
from p2pgrid.progress import progress_bar
from p2pgrid.results.period_checks import verify_horizon
from p2pgrid.results.periods import Part, next_horizon
from p2pgrid.results.result import MOST_TRADE_ROWS
from p2pgrid.results.schedule import Schedule


def run_horizons(
    case: Case,
    clear: Callable[[Horizon], Part],
    *,
    trades: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    options: Any = None,
    progress: bool | None = None,
    constrained: Collection[str] = (),
) -> Schedule:
    """Finished horizons are kept in `checkpoint`, for a run of the same case and `options`."""
    started, timeline = time.perf_counter(), timeline_of(case)
    assert timeline is not None
    rows = len(timeline) * len(timeline.market.graph)
    has_trades = rows <= MOST_TRADE_ROWS if trades is None else trades
    kept = None if checkpoint is None else Checkpoint(checkpoint, case, (options, has_trades))
    parts, horizon = [], timeline.first_horizon()
    with progress_bar(progress, total=len(timeline), desc="Clearing", unit=" periods") as bar:
        for _ in timeline.spans:
            part = kept.read(horizon.number) if kept else None
            if part is None:
                part = _verified(horizon, clear, constrained)
                if not has_trades:
                    part = replace(
                        part, books={k: v for k, v in part.books.items() if k != "trades"}
                    )
                if kept:
                    kept.write(horizon.number, part)
            parts.append(part)
            bar.update(len(horizon))
            horizon = next_horizon(horizon, part.books)
    result = Schedule.of(case, parts, constrained)
    result._choose_trades(trades)
    result.seconds = time.perf_counter() - started
    return result


def _verified(
    horizon: Horizon, clear: Callable[[Horizon], Part], constrained: Collection[str]
) -> Part:
    try:
        part = clear(horizon)
        verify_horizon(horizon, part.books, part.tolerance, constrained).raise_if_failed()
    except ClearingError as error:
        if len(horizon.timeline.spans) > 1:
            where = "in" if len(horizon) == 1 else "in the horizon that begins with"
            error.args = (f"{where} {horizon.label(0)}, {error}",)
        raise
    return part
