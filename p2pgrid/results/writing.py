"""Writing a result's files. Its tables go out a stretch of periods at a time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from p2pgrid.case.timeline import Timeline
from p2pgrid.io.output import digest, write_json, write_tables
from p2pgrid.io.tables.long_csv import write_pieces
from p2pgrid.results.books import Books, cut
from p2pgrid.results.parquet import copy_parquet, write_parquet
from p2pgrid.results.record import Record
from p2pgrid.results.saved_folder import ARCHIVE, write_archive
from p2pgrid.results.stretches import stretches
from p2pgrid.results.tables import hidden, shown

if TYPE_CHECKING:
    from p2pgrid.results.ac import AcCheck

TABLES = ("agents", "assets", "trades", "buses", "lines", "operators", "exchanges")
FILES = ("summary.json", ARCHIVE, *(f"{name}.csv" for name in (*TABLES, "history", "periods")))
PARQUET_FILES = tuple(f"{name}.parquet" for name in (*TABLES, "periods", "storage"))
AC_TABLES = ("buses", "lines", "violations")
AC_FILES = tuple(f"ac_{name}.csv" for name in AC_TABLES)


def write_result(
    folder: Path,
    record: Record,
    summary: dict[str, Any],
    other_tables: dict[str, pd.DataFrame],
    ac: AcCheck | None,
) -> None:
    """`other_tables` are those that are not in the books, such as the bills."""
    timeline = record.timeline
    is_parquet = record.stored.is_parquet
    all_books = record.current_books() if is_parquet else record.books
    books = {name: all_books[name] for name in record.saved_tables}
    hidden_rows = {}
    in_csv = {}
    if is_parquet:
        record.edits.check_only_figures_changed()
        _write_parquet(folder, timeline, books)
    else:
        hidden_rows = _write_csv(folder, timeline, books, record.frames)
        in_csv = _first_rows(timeline, books)
        in_csv |= {name: frame for name, frame in record.frames.items() if name in books}
    write_tables(folder, other_tables)
    write_json(folder / "summary.json", summary | ({"ac": ac.summary} if ac else {}))
    if ac:
        write_tables(folder, {f"ac_{name}": getattr(ac, name) for name in AC_TABLES})

    # What `load_result` needs beyond the tables and the summary.
    log = record.log
    state = {
        "run": list(dict.fromkeys([*log.facts, "seconds"])),
        "tolerance": asdict(log.tolerance),
        "constrained": sorted(log.constrained),
        "has_constrained_grids": log.has_constrained_grids,
        "hidden": hidden_rows,
        "parquet": list(books) if is_parquet else [],
        "digests": {path.name: digest(path) for path in sorted(folder.glob("*.parquet"))},
    }
    write_archive(folder, record.case, in_csv | other_tables, state)


def _write_csv(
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


def _write_parquet(folder: Path, timeline: Timeline, books: Books) -> None:
    for name, columns in books.items():
        if not copy_parquet(columns, folder):
            write_parquet(folder, stretches(timeline, books, name))


def _first_rows(timeline: Timeline, books: Books) -> dict[str, pd.DataFrame]:
    """Each table's first period, which shows its columns' types."""
    periods = timeline.profiles.table.index[:1]
    first = cut(books, slice(1))
    return {name: pd.DataFrame(shown(timeline, name, first[name], periods)) for name in books}
