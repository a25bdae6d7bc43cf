"""The inner interface of a `Result`: what the rest of the package may know of one.

Users see DataFrames. Reports, figures and comparisons work on the arrays behind them, which they
get from `record_of(result)`. Nothing here is public, so it may change between releases.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from p2pgrid.case.case import Case, timeline_of
from p2pgrid.case.limits import check_trade_rows
from p2pgrid.case.market import Market
from p2pgrid.case.timeline import Horizon, Timeline
from p2pgrid.errors import InputError
from p2pgrid.results.books import Books, cut, next_horizon, stacked
from p2pgrid.results.digest import Digest
from p2pgrid.results.edits import Edits
from p2pgrid.results.part import Log
from p2pgrid.results.released import RELEASE, as_released
from p2pgrid.results.tables import shown
from p2pgrid.results.trade_books import pro_rata_trades

if TYPE_CHECKING:
    from p2pgrid.results.ac import AcCheck


@dataclass
class Stored:
    """What a result holds for as long as it lives."""

    books: Books
    log: Log
    version: str  # of the p2pgrid that cleared it
    saves_trades: bool
    is_parquet: bool  # whether its tables are saved as Parquet
    is_verified: bool  # whether every horizon of the books was verified in this run
    # Worked out on first use.
    digest: Digest | None = None
    released_timeline: Timeline | None = None


@dataclass(frozen=True)
class Record:
    """A result as it stands now. Do not keep one, since the user may go on to edit the result."""

    case: Case
    stored: Stored
    frames: Mapping[str, pd.DataFrame]  # the tables that were handed out, and so may have changed

    @property
    def books(self) -> Books:
        """As they were cleared."""
        return self.stored.books

    @property
    def log(self) -> Log:
        return self.stored.log

    @property
    def timeline(self) -> Timeline:
        """The case over time, by the definitions of the release that cleared it."""
        stored = self.stored
        if stored.version != RELEASE:
            return timeline_of(self.case)
        if stored.released_timeline is None:
            models = list(self.books["operators"]["model"])
            stored.released_timeline = as_released(timeline_of(self.case), models)
        return stored.released_timeline

    @property
    def labels(self) -> pd.Index:
        """Of the periods."""
        return self.timeline.profiles.table.index

    @property
    def edits(self) -> Edits:
        return Edits(self.timeline, self.books, self.frames)

    def current_books(self) -> Books:
        return self.edits.current_books()

    @property
    def digest(self) -> Digest:
        if self.frames:
            return Digest.of(self.timeline, self.current_books())
        if self.stored.digest is None:
            self.stored.digest = Digest.of(self.timeline, self.books)
        return self.stored.digest

    @property
    def has_trades(self) -> bool:
        """Whether there is a table of trades, or `list_trades` can form one."""
        # With a supplier, only the clearing itself lists them.
        can_be_listed = self.log.has_unlisted_trades and not self.timeline.market.supplier
        return "trades" in self.books or can_be_listed

    def list_trades(self) -> None:
        """Add the table of pro rata trades to the books, if the clearing went without it."""
        if "trades" in self.books or not self.has_trades:
            return
        periods = len(self.timeline)
        check_trade_rows(periods * len(self.timeline.market.graph))
        parts = (
            (horizon.span, {"trades": pro_rata_trades(horizon, books)})
            for horizon, books in self.horizons()
        )
        self.stored.books = self.books | stacked(parts, periods)

    def table_at(self, name: str, position: int) -> pd.DataFrame:
        """One period's rows, without making the whole DataFrame."""
        if name == "trades":
            self.list_trades()
        span = slice(position, position + 1)
        columns = cut({name: self.current_books()[name]}, span)[name]
        return pd.DataFrame(shown(self.timeline, name, columns, self.labels[span]))

    def position(self, period: Hashable | None) -> int:
        """Of a period's label. By default that with the largest losses, then the highest cost."""
        if period is not None:
            return self._position_of(period)
        if "periods" not in self.books:
            return 0
        totals = {key: column[:, 0] for key, column in self.books["periods"].items()}
        cost_per_hour = totals["total_cost"] / totals["hours"]
        return int(np.lexsort((cost_per_hour, totals["losses_mw"]))[-1])

    def _position_of(self, period: Hashable) -> int:
        labels = self.labels
        try:
            # A partial date can match many periods, which `item` refuses.
            return int(np.arange(len(labels))[labels.get_loc(period)].item())
        except (KeyError, ValueError, TypeError):
            raise InputError(
                f"there is no single period {period!r}. They run from {labels[0]} to {labels[-1]}."
            ) from None

    def horizons(self) -> Iterator[tuple[Horizon, Books]]:
        """Each horizon with its current books, starting from where the one before ended."""
        books = self.current_books()
        horizon = Horizon(self.timeline)
        for span in self.timeline.spans:
            part = cut(books, span)
            yield horizon, part
            horizon = next_horizon(horizon, part)

    def horizon_at(self, period: Hashable | None) -> tuple[Horizon, Books, int]:
        """A period's horizon, that horizon's books, and the period's position in it."""
        position = self.position(period)
        horizon, books = next(pair for pair in self.horizons() if position < pair[0].span.stop)
        return horizon, books, position - horizon.span.start

    def period_at(self, period: Hashable | None) -> tuple[Books, Market]:
        """One period's books, and the market with that period's assets."""
        return self._period(*self.horizon_at(period))

    def each_period(self) -> Iterator[tuple[Books, Market]]:
        for horizon, books in self.horizons():
            for position in range(len(horizon)):
                yield self._period(horizon, books, position)

    def _period(self, horizon: Horizon, books: Books, position: int) -> tuple[Books, Market]:
        # An edit turns a column into floats, but a bus's number must be whole again.
        retyped = {
            name: {key: c.astype(self.books[name][key].dtype) for key, c in columns.items()}
            for name, columns in cut(books, position).items()
        }
        return retyped, horizon.market_in(position)

    def check_ac_throughout(self) -> AcCheck:
        from p2pgrid.results.ac import check_periods, over_all_periods

        checks = check_periods(self.case, self.each_period())
        if not self.case.settings.time:
            return next(checks)
        return over_all_periods(checks, self.labels, self.timeline.profiles.hours)

    @property
    def saved_tables(self) -> list[str]:
        return [name for name in self.books if name != "trades" or self.stored.saves_trades]
