"""Going through a long run a stretch of periods at a time, so that memory does not grow with it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from p2pgrid.arrays import Floats
from p2pgrid.case.timeline import Periods, Timeline
from p2pgrid.results.books import Books, cut

# About so many rows of the longest table make a stretch.
ROWS = 50_000


@dataclass(frozen=True)
class Stretch(Periods):
    """Some periods in a row, with their books."""

    timeline: Timeline
    span: slice
    books: Books


def stretch_length(books: Books) -> int:
    """In periods."""
    widths = (column.shape[-1] for columns in books.values() for column in columns.values())
    return max(ROWS // max([1, *widths]), 1)


def stretches(timeline: Timeline, books: Books, *tables: str) -> Iterator[Stretch]:
    """With only some `tables`, if any are named."""
    books = {name: books[name] for name in tables if name in books} if tables else books
    length = stretch_length(books)
    for first in range(0, len(timeline), length):
        span = slice(first, min(first + length, len(timeline)))
        yield Stretch(timeline, span, cut(books, span))


def summed(parts: Iterable[Mapping[str, Floats]]) -> dict[str, Floats]:
    """Key by key, over all the parts."""
    sums: dict[str, Floats] = {}
    for part in parts:
        sums |= {key: sums.get(key, 0.0) + value for key, value in part.items()}
    return sums
