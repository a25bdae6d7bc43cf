"""The road that every market takes: horizon by horizon, find, settle and verify."""

from __future__ import annotations

import gc
import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from p2pgrid.case.case import Case, timeline_of
from p2pgrid.case.limits import MOST, MOST_TRADE_ROWS, PRO_RATA, check_trade_rows
from p2pgrid.case.timeline import Horizon, Timeline
from p2pgrid.clearing.mechanism import Mechanism
from p2pgrid.clearing.volume import at_fixed_point
from p2pgrid.errors import ClearingError, InputError
from p2pgrid.jobs.checkpoint import Checkpoint
from p2pgrid.jobs.workers import Pool, WorkerLost
from p2pgrid.market.trades import skips_pairs
from p2pgrid.progress import progress_bar
from p2pgrid.results.books import cut, next_horizon
from p2pgrid.results.checks.claims import verify
from p2pgrid.results.part import Part, joined
from p2pgrid.results.remarks import remarks, unused_trade_rule
from p2pgrid.results.result import Result
from p2pgrid.results.settlement import settle

# Python counts objects and not bytes, so by itself it lets large arrays pile up in cycles.
COLLECT_SECONDS = 10


@dataclass(frozen=True)
class RunOptions:
    """The arguments of `clear` and `negotiate` that do not change the equilibrium."""

    trades: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None
    pool: Pool = field(default_factory=Pool)  # over which to spread the horizons


def clear_horizon(horizon: Horizon, mechanism: Mechanism) -> Part:
    allocations, equilibrium, log = at_fixed_point(horizon, mechanism)
    books = settle(horizon, allocations, equilibrium)
    if "trades" not in books:
        log = replace(log, facts=log.facts | {"unlisted_trades": True})
    if equilibrium.has_fixed_trades:
        log = replace(log, notes=[*log.notes, *unused_trade_rule(horizon.market)])
    verify([(horizon, books)], log).raise_if_failed()
    return Part(books, replace(log, notes=[*log.notes, *remarks(horizon, books)]))


def run(
    case: Case, mechanism: Mechanism, options: RunOptions, timeline: Timeline | None = None
) -> Result:
    """Clear all of a case's horizons, or those of another `timeline` of it."""
    started, timeline = time.perf_counter(), timeline or timeline_of(case)
    rows = len(timeline) * len(timeline.market.graph)
    saves_trades = rows <= MOST_TRADE_ROWS if options.trades is None else options.trades
    if saves_trades and skips_pairs(timeline.market):
        check_trade_rows(rows)
    # One period's trades are in memory anyway; over time, those that will not be saved are dropped.
    work = _Work(timeline, mechanism, keeps_trades=saves_trades or timeline.is_snapshot)
    parts = _numbered_parts(case, work, options)
    cleared = dict(parts)[0] if timeline.is_snapshot else joined(parts, timeline.spans)
    result = Result(case, cleared, saves_trades=saves_trades)
    if saves_trades and result._log.has_unlisted_trades:
        result._list_trades()
    if options.trades is None and not saves_trades:
        remedy = " Ask for it with --trades, or trades=True."
        if result._log.has_unlisted_trades and rows > MOST["directed trades"]:
            remedy = f" {PRO_RATA}"
        result.notes += (f"trades.csv is left out, as it would have {rows:,} rows.{remedy}",)
    result.seconds = time.perf_counter() - started
    return result


def each_horizon(case: Case, mechanism: Mechanism, options: RunOptions) -> Iterator[Part]:
    """The horizons in any order and without their trades, for whoever only adds them up."""
    work = _Work(timeline_of(case), mechanism, keeps_trades=False)
    return (part for _, part in _numbered_parts(case, work, options))


def _numbered_parts(case: Case, work: _Work, options: RunOptions) -> Iterator[tuple[int, Part]]:
    spans, checkpoint, parts = work.timeline.spans, None, {}
    if options.checkpoint is not None:
        checkpoint = Checkpoint(
            options.checkpoint, case, (work.mechanism.options, work.keeps_trades)
        )
        parts = {k: part for k in range(len(spans)) if (part := checkpoint.read(k)) is not None}
    lengths = [span.stop - span.start for span in spans]
    with progress_bar(
        False if work.timeline.is_snapshot else options.progress,
        total=sum(lengths),
        initial=sum(lengths[number] for number in parts),
        desc="Clearing",
        unit=" periods",
    ) as bar:
        pool, collected = options.pool, time.monotonic()
        for number, part in work.spread(pool, parts) if pool.client else work.in_order(parts):
            if checkpoint:
                checkpoint.write(number, part)
            bar.update(lengths[number])
            yield number, part
            if time.monotonic() > collected + COLLECT_SECONDS:
                gc.collect()
                collected = time.monotonic()
    yield from parts.items()


@dataclass(frozen=True)
class _Work:
    """Yields the horizons that are not `done`, each with its number."""

    timeline: Timeline
    mechanism: Mechanism
    keeps_trades: bool

    def in_order(self, done: Mapping[int, Part]) -> Iterator[tuple[int, Part]]:
        horizon = Horizon(self.timeline)
        for number in range(len(self.timeline.spans)):
            if (part := done.get(number)) is None:
                yield number, (part := self.cleared(horizon))
            horizon = next_horizon(horizon, part.books)

    def spread(self, pool: Pool, done: Mapping[int, Part]) -> Iterator[tuple[int, Part]]:
        if self.timeline.has_memory:
            raise InputError(
                "stores and ramp limits make each horizon wait for the last. Leave out the workers."
            )
        left = [(number,) for number in range(len(self.timeline.spans)) if number not in done]
        for position, part in pool.finished(self.alone, left):
            if isinstance(part, WorkerLost):
                raise part
            yield left[position][0], part

    def alone(self, number: int) -> Part:
        return self.cleared(Horizon(self.timeline, number))

    def cleared(self, horizon: Horizon) -> Part:
        try:
            part = clear_horizon(replace(horizon, looks_ahead=True), self.mechanism)
        except ClearingError as error:
            if len(self.timeline.spans) > 1:
                where = "in" if len(horizon) == 1 else "in the horizon that begins with"
                error.args = (f"{where} {horizon.label(0)}, {error}",)
            raise
        if not self.keeps_trades:
            part.books.pop("trades", None)
        return Part(cut(part.books, slice(len(horizon))), part.log)
