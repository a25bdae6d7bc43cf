"""Writing a result's tables, a stretch of periods at a time."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from p2pgrid.case.timeline import Timeline
from p2pgrid.io.output import write_tables
from p2pgrid.io.tables.long_csv import write_pieces
from p2pgrid.results.books import Books, cut
from p2pgrid.results.parquet import copy_parquet, write_parquet
from p2pgrid.results.stretches import stretches
from p2pgrid.results.tables import hidden, shown


def write_csv(
    folder: Path, timeline: Timeline, books: Books, frames: Mapping[str, pd.DataFrame]
) -> dict[str, dict[str, list]]:
    """Where a user holds a table among the `frames`, that is written. Returns the hidden rows."""
    periods = timeline.profiles.table.index.astype(str).astype(object)
    for name in books:
        if name in frames:
            write_tables(folder, {name: frames[name]})
            continue
        parts = stretches(timeline, books, name)
        pieces = (shown(timeline, name, part.books[name], periods[part.span]) for part in parts)
        write_pieces(folder / f"{name}.csv", pieces)
    unseen = {n: hidden(timeline, n, books[n], len(timeline)) for n in ("buses", "lines")}
    return {name: {key: c.tolist() for key, c in rows.items()} for name, rows in unseen.items()}


def write_as_parquet(folder: Path, timeline: Timeline, books: Books) -> None:
    for name, columns in books.items():
        if not copy_parquet(columns, folder):
            write_parquet(folder, stretches(timeline, books, name))


def first_rows(timeline: Timeline, books: Books) -> dict[str, pd.DataFrame]:
    """Each table's first period, which shows its columns' types."""
    periods, first = timeline.profiles.table.index[:1], cut(books, slice(1))
    return {name: pd.DataFrame(shown(timeline, name, first[name], periods)) for name in books}
