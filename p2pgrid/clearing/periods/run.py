"""Clearing all of a case's horizons, in order."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from p2pgrid.case.case import Case, timeline_of
from p2pgrid.case.timeline import Horizon, Timeline
from p2pgrid.errors import ClearingError, InputError
from p2pgrid.jobs.checkpoint import Checkpoint
from p2pgrid.jobs.workers import Pool, WorkerLost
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
    pool: Pool | None = None,
) -> Schedule:
    """Finished horizons are kept in `checkpoint`, for a run of the same case and `options`."""
    started, timeline = time.perf_counter(), timeline_of(case)
    assert timeline is not None
    rows = len(timeline) * len(timeline.market.graph)
    has_trades = rows <= MOST_TRADE_ROWS if trades is None else trades
    kept = None if checkpoint is None else Checkpoint(checkpoint, case, (options, has_trades))
    work = _Work(timeline, clear, has_trades)
    read = (kept.read(number) if kept else None for number in range(len(timeline.spans)))
    parts = {number: part for number, part in enumerate(read) if part is not None}
    done = sum(len(part.books["periods"]["hours"]) for part in parts.values())
    with progress_bar(
        progress, total=len(timeline), initial=done, desc="Clearing", unit=" periods"
    ) as bar:
        for number, part in (
            work.spread(pool, parts) if pool and pool.client else work.in_order(parts)
        ):
            parts[number] = part
            if kept:
                kept.write(number, part)
            bar.update(len(part.books["periods"]["hours"]))
    result = Schedule.of(case, [parts[number] for number in sorted(parts)])
    result._choose_trades(trades)
    result.seconds = time.perf_counter() - started
    return result


@dataclass(frozen=True)
class _Work:
    timeline: Timeline
    clear: Callable[[Horizon], Part]
    has_trades: bool

    def in_order(self, done: Mapping[int, Part]) -> Iterator[tuple[int, Part]]:
        horizon = self.timeline.first_horizon()
        for number in range(len(self.timeline.spans)):
            if (part := done.get(number)) is None:
                yield number, (part := self.verified(horizon))
            horizon = next_horizon(horizon, part.books)

    def spread(self, pool: Pool, done: Mapping[int, Part]) -> Iterator[tuple[int, Part]]:
        if self.timeline.has_memory.any():
            raise InputError(
                "batteries and ramp limits make each horizon wait for the last. Leave out the "
                "workers."
            )
        left = [(number,) for number in range(len(self.timeline.spans)) if number not in done]
        for position, part in pool.finished(self.alone, left):
            if isinstance(part, WorkerLost):
                raise part
            yield left[position][0], part

    def alone(self, number: int) -> Part:
        return self.verified(replace(self.timeline.first_horizon(), number=number))

    def verified(self, horizon: Horizon) -> Part:
        try:
            part = self.clear(horizon)
            verify_horizon(horizon, part.books, part.tolerance).raise_if_failed()
        except ClearingError as error:
            if len(self.timeline.spans) > 1:
                where = "in" if len(horizon) == 1 else "in the horizon that begins with"
                error.args = (f"{where} {horizon.label(0)}, {error}",)
            raise
        books = {
            name: own for name, own in part.books.items() if name != "trades" or self.has_trades
        }
        return replace(part, books=books)
