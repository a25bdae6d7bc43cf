"""The road that every market takes: horizon by horizon, find, settle and verify."""

from __future__ import annotations

import gc
import os
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial

from p2pgrid.case.case import Case, timeline_of
from p2pgrid.case.limits import MOST, MOST_TRADE_ROWS, PRO_RATA, check_trade_rows
from p2pgrid.case.timeline import Horizon, Timeline
from p2pgrid.clearing.ahead import Ahead
from p2pgrid.clearing.mechanism import Mechanism
from p2pgrid.clearing.volume import at_fixed_point
from p2pgrid.errors import ClearingError
from p2pgrid.jobs.checkpoint import Checkpoint
from p2pgrid.jobs.workers import Pool
from p2pgrid.market.trades import skips_pairs
from p2pgrid.monitor import deadline, ending_at, step
from p2pgrid.progress import progress_bar
from p2pgrid.results.books import cut, next_horizon, stacked
from p2pgrid.results.checks.claims import verify
from p2pgrid.results.parquet import on_disk, pyarrow
from p2pgrid.results.part import Part, joined
from p2pgrid.results.remarks import remarks, unused_trade_rule
from p2pgrid.results.result import Result, record_of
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
    parquet: bool = False


def clear_horizon(horizon: Horizon, mechanism: Mechanism, keeps_trades: bool) -> Part:
    """Find the equilibrium, work out who pays whom, and check the books against the case."""
    allocations, equilibrium, log = at_fixed_point(horizon, mechanism)
    with step("settling"):
        books = settle(horizon, allocations, equilibrium, keeps_trades=keeps_trades)
    if "trades" not in books:
        log = replace(log, facts=log.facts | {"unlisted_trades": True})
    if equilibrium.has_fixed_trades:
        log = replace(log, notes=[*log.notes, *unused_trade_rule(horizon.market)])
    with step("verifying"):
        verify([(horizon, books)], log).raise_if_failed()
    return Part(books, replace(log, notes=[*log.notes, *remarks(horizon, books)]))


def run(
    case: Case, mechanism: Mechanism, options: RunOptions, timeline: Timeline | None = None
) -> Result:
    """Clear all of a case's horizons, or those of another `timeline` of it."""
    started = time.perf_counter()
    timeline = timeline or timeline_of(case)
    if options.parquet:
        pyarrow()  # Fail now, and not after the first horizons.
    trade_table = _TradeTable(timeline, options.trades)
    trade_table.check_size()

    # One period's trades are in memory anyway; over time, those that will not be saved are dropped.
    work = _Work(timeline, mechanism, keeps_trades=trade_table.is_saved or timeline.is_snapshot)
    notes: list[str] = []
    parts = _in_order(case, work, options, notes)
    if timeline.is_snapshot:
        [cleared] = parts
    elif options.parquet:
        cleared = joined(parts, timeline.spans, partial(on_disk, timeline))
    else:
        cleared = joined(parts, timeline.spans, partial(stacked, periods=len(timeline)))

    result = Result(
        case,
        cleared,
        saves_trades=trade_table.is_saved,
        is_parquet=options.parquet,
        is_verified=True,
    )
    if trade_table.is_saved:
        record_of(result).list_trades()
    result.notes += (*notes, *trade_table.notes())
    result.seconds = time.perf_counter() - started
    return result


@dataclass(frozen=True)
class _TradeTable:
    """Whether a run saves its table of trades, which grows with the square of the agents."""

    timeline: Timeline
    is_wanted: bool | None  # None leaves it to the table's size

    @property
    def rows(self) -> int:
        return len(self.timeline) * len(self.timeline.market.graph)

    @property
    def is_saved(self) -> bool:
        return self.rows <= MOST_TRADE_ROWS if self.is_wanted is None else self.is_wanted

    @property
    def _rows_at_once(self) -> int:
        """Pro rata trades are listed as the run goes if there is a supplier, and else after it."""
        market = self.timeline.market
        if not skips_pairs(market):
            return 0
        return len(market.graph) if market.supplier else self.rows

    def check_size(self) -> None:
        if self.is_saved:
            check_trade_rows(self._rows_at_once)

    def notes(self) -> list[str]:
        if self.is_saved or self.is_wanted is not None:
            return []
        remedy = "Ask for it with --trades, or trades=True."
        if self._rows_at_once > MOST["directed trades"]:
            remedy = PRO_RATA
        return [f"trades.csv is left out, as it would have {self.rows:,} rows. {remedy}"]


def each_horizon(case: Case, mechanism: Mechanism, options: RunOptions) -> Iterator[Part]:
    """The horizons without their trades, for whoever only adds them up."""
    work = _Work(timeline_of(case), mechanism, keeps_trades=False, purpose="Clearing alone")
    return _in_order(case, work, options, [])


def _in_order(case: Case, work: _Work, options: RunOptions, notes: list[str]) -> Iterator[Part]:
    """Each horizon comes from the checkpoint, else from the workers, else from this process."""
    timeline = work.timeline
    checkpoint = None
    if options.checkpoint is not None:
        job = work.mechanism.options, work.keeps_trades
        checkpoint = Checkpoint(options.checkpoint, case, job)
    lengths = [span.stop - span.start for span in timeline.spans]
    unfinished = [k for k in range(len(lengths)) if not (checkpoint and checkpoint.has(k))]
    bar = progress_bar(
        False if timeline.is_snapshot else options.progress,
        total=len(timeline),
        initial=len(timeline) - sum(lengths[number] for number in unfinished),
        desc=work.purpose,
        unit=" periods",
    )
    with bar, closing(Ahead(options.pool, timeline, work.cleared, unfinished)) as ahead:
        horizon = Horizon(timeline)
        last_collection = time.monotonic()
        for number, length in enumerate(lengths):
            part = checkpoint.read(number) if checkpoint else None
            if part is None:
                part = ahead.take(horizon) or work.cleared(horizon)
                if checkpoint:
                    checkpoint.write(number, part)
                bar.update(length)
            horizon = next_horizon(horizon, part.books)
            yield part
            if time.monotonic() > last_collection + COLLECT_SECONDS:
                gc.collect()
                last_collection = time.monotonic()
        notes += ahead.notes


@dataclass(frozen=True)
class _Work:
    """What a worker needs in order to clear any horizon."""

    timeline: Timeline
    mechanism: Mechanism
    keeps_trades: bool
    purpose: str = "Clearing"
    deadline: float = field(default_factory=deadline)  # which a worker would not know otherwise

    def cleared(self, horizon: Horizon) -> Part:
        """The horizon is solved with its look-ahead, whose periods are then dropped."""
        name = f"{self.purpose.lower()} horizon {horizon.number + 1} of {len(self.timeline.spans)}"
        try:
            with ending_at(self.deadline), step(name):
                part = clear_horizon(
                    replace(horizon, looks_ahead=True), self.mechanism, self.keeps_trades
                )
        except ClearingError as error:
            if len(self.timeline.spans) > 1:
                where = "in" if len(horizon) == 1 else "in the horizon that begins with"
                error.args = (f"{where} {horizon.label(0)}, {error}",)
            raise
        if not self.keeps_trades:
            part.books.pop("trades", None)
        return Part(cut(part.books, slice(len(horizon))), part.log)
