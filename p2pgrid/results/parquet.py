"""Books that stay on disk, as Parquet files, and are read a few periods at a time.

Each table is one file, laid out as users see it: period by period, with a row group for each
stretch. The rows that users never see go into a second file beside it. In the opened books, a
`_Column` stands in for each array, and reads only the periods that it is indexed by.
"""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from p2pgrid.case.timeline import Timeline
from p2pgrid.errors import InputError, import_failure
from p2pgrid.io.scratch import held_folder
from p2pgrid.results.books import Books, Columns, cut, stacked
from p2pgrid.results.stretches import Stretch, stretch_length
from p2pgrid.results.tables import hidden, listed, shown, with_hidden

# Before the name of a table of the rows that users never see.
HIDDEN = "hidden_"
# A file keeps up to so many row groups in memory. A stretch or a horizon may straddle two.
MOST_CACHED_GROUPS = 2


def pyarrow() -> Any:
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise InputError(
            f"Parquet needs the package pyarrow, which {import_failure(error, 'pyarrow')}. Install "
            "p2pgrid with its extra: pip install '.[parquet]'."
        ) from None
    return pyarrow


def on_disk(timeline: Timeline, parts: Iterable[tuple[slice, Books]]) -> Books:
    """The books of all periods, from each horizon's in turn. The files go when the books do."""
    with _filling() as scratch:
        names = write_parquet(Path(scratch.name), _regrouped(timeline, parts))
    return _opened(scratch, timeline, names)


def open_parquet(folder: Path, timeline: Timeline, names: list[str]) -> Books:
    """Saved books. They stay as they are, even if a later run replaces the folder's files."""
    saved = [folder / file for name in names for file in _file_names(timeline, name)]
    if missing := [path.name for path in saved if not path.is_file()]:
        raise FileNotFoundError(f"{missing[0]} is missing")
    with _filling() as scratch:
        for path in saved:
            kept = Path(scratch.name, path.name)
            try:
                kept.hardlink_to(path.resolve())
            except OSError:  # A link takes no room, but it cannot reach another disk.
                shutil.copyfile(path, kept)
    return _opened(scratch, timeline, names)


@contextmanager
def _filling() -> Iterator[tempfile.TemporaryDirectory[str]]:
    try:
        yield held_folder()
    except OSError as error:
        raise InputError(
            f"cannot keep the tables in {tempfile.gettempdir()}: {error.strerror or error}. "
            "Make room there, or name another folder in the variable TMPDIR."
        ) from None


def _regrouped(timeline: Timeline, parts: Iterable[tuple[slice, Books]]) -> Iterator[Stretch]:
    """Gather the horizons' books into stretches, so that row groups are not too small."""
    waiting: list[tuple[slice, Books]] = []  # their spans count from `first`
    first = 0
    for span, books in parts:
        length = span.stop - first
        waiting.append((slice(span.start - first, length), books))
        if length >= stretch_length(books) or span.stop == len(timeline):
            yield Stretch(timeline, slice(first, span.stop), stacked(waiting, length))
            waiting = []
            first = span.stop


def write_parquet(folder: Path, stretches: Iterable[Stretch]) -> list[str]:
    """A file for each table, with a row group for each stretch. Returns the tables' names."""
    arrow = pyarrow()
    writers: dict[str, Any] = {}
    names = []
    with ExitStack() as stack:
        for stretch in stretches:
            names = list(stretch.books)
            for name, columns in _columns_by_file(stretch).items():
                rows = arrow.table(columns)
                if name not in writers:
                    # Given a path, pyarrow would take one with a colon for a URI.
                    sink = stack.enter_context(arrow.OSFile(str(folder / f"{name}.parquet"), "wb"))
                    # Only text repeats enough to be worth a dictionary.
                    texts = [key for key, column in columns.items() if column.dtype == object]
                    writer = arrow.parquet.ParquetWriter(sink, rows.schema, use_dictionary=texts)
                    writers[name] = stack.enter_context(writer)
                writer = writers[name]
                writer.write_table(rows.cast(writer.schema), row_group_size=max(len(rows), 1))
    return names


def _columns_by_file(stretch: Stretch) -> dict[str, Columns]:
    timeline = stretch.timeline
    periods = timeline.profiles.table.index[stretch.span]
    files = {}
    for name, columns in stretch.books.items():
        files[name] = shown(timeline, name, columns, periods)
        if _has_hidden(timeline, name):
            files[HIDDEN + name] = hidden(timeline, name, columns, len(periods))
    return files


def _has_hidden(timeline: Timeline, table: str) -> bool:
    rows = listed(timeline, table)
    return not isinstance(rows, slice) and not rows.all()


def _file_names(timeline: Timeline, table: str) -> list[str]:
    names = [table, HIDDEN + table] if _has_hidden(timeline, table) else [table]
    return [f"{name}.parquet" for name in names]


def _opened(
    scratch: tempfile.TemporaryDirectory[str], timeline: Timeline, names: list[str]
) -> Books:
    books = {name: _Table(scratch, name, timeline).columns() for name in names}
    # What has one row, or one period, is small enough to hold.
    small = {n: books[n] for n in names if n == "periods" or len(timeline) == 1}
    in_memory = cut(small, slice(None))
    return books | in_memory


def copy_parquet(columns: Columns, folder: Path) -> bool:
    """Copy the files behind a table, if it is wholly as they hold it. Returns whether it is."""
    varying = [column for column in columns.values() if column.ndim > 1]
    if not varying or not all(isinstance(column, _Column) for column in varying):
        return False
    for file in varying[0].table.files:
        shutil.copyfile(file.path, folder / file.path.name)
    return True


class _File:
    """One Parquet file. It is open only while it is read, as a process may hold few files."""

    def __init__(self, path: Path, periods: int, skipped: tuple[str, ...]) -> None:
        self.path = path
        self.metadata: Any = None
        with self._open() as file:
            self.metadata = file.metadata
            self.keys = [key for key in file.schema_arrow.names if key not in skipped]
        groups = [self.metadata.row_group(k) for k in range(self.metadata.num_row_groups)]
        # The first row of each group, and then the number of all rows.
        self.group_starts = np.cumsum([0, *(group.num_rows for group in groups)])
        self.rows_per_period, left_over = divmod(int(self.group_starts[-1]), periods)
        if left_over:
            raise ValueError(f"{path.name} has lost rows")
        self._cached_groups = range(0)
        self._cached_rows: Any = None

    @contextmanager
    def _open(self) -> Iterator[Any]:
        arrow = pyarrow()
        with arrow.OSFile(str(self.path)) as source:
            yield arrow.parquet.ParquetFile(source, metadata=self.metadata)

    def read(self, key: str, span: range) -> np.ndarray:
        """One column in some periods, as periods × rows."""
        first = span.start * self.rows_per_period
        count = len(span) * self.rows_per_period
        if not count:  # an empty array of the column's type
            with self._open() as file:
                return file.read([key])[key][:0].to_numpy().reshape(len(span), 0)
        last = first + count - 1
        first_group, last_group = np.searchsorted(self.group_starts, [first, last], "right") - 1
        groups = range(first_group, last_group + 1)
        if len(groups) > MOST_CACHED_GROUPS:
            with self._open() as file:
                rows = file.read_row_groups(groups, [key], use_threads=False)
        else:
            self._cache(groups)
            groups = self._cached_groups
            rows = self._cached_rows
        column = rows[key].slice(first - self.group_starts[groups[0]], count)
        return column.to_numpy().reshape(len(span), -1)

    def _cache(self, groups: range) -> None:
        """Read all columns at once, since the others are mostly asked for next."""
        if not set(groups) <= set(self._cached_groups):
            with self._open() as file:
                self._cached_rows = file.read_row_groups(groups, self.keys, use_threads=False)
            self._cached_groups = groups


class _Table:
    """A table's file, and that of its hidden rows if it has any."""

    def __init__(
        self, scratch: tempfile.TemporaryDirectory[str], name: str, timeline: Timeline
    ) -> None:
        self.periods = range(len(timeline))
        self.rows = listed(timeline, name)
        self.scratch = scratch  # The folder lasts as long as a table refers to it.
        # The books go without these columns, as the case knows them.
        skipped = ("period", "agent", "partner") if name == "trades" else ("period",)
        paths = [Path(scratch.name, file) for file in _file_names(timeline, name)]
        self.files = [_File(path, len(timeline), skipped) for path in paths]

    def read(self, key: str, span: range) -> np.ndarray:
        column, *hidden_rows = (file.read(key, span) for file in self.files)
        if hidden_rows and not isinstance(self.rows, slice):
            return with_hidden({key: column}, {key: hidden_rows[0]}, self.rows)[key]
        return column

    def columns(self) -> Columns:
        """Text is the same in every period, and so is read at once."""
        firsts = {key: self.read(key, range(1))[0] for key in self.files[0].keys}
        return {
            key: first if first.dtype == object else _Column(self, key, first)
            for key, first in firsts.items()
        }


class _Column:
    """Stands for an array of periods × rows. Index it by periods, or make it an array."""

    ndim = 2

    def __init__(self, table: _Table, key: str, first: np.ndarray) -> None:
        self.table = table
        self.key = key
        self.shape = (len(table.periods), len(first))
        self.dtype = first.dtype

    def __getitem__(self, periods: slice) -> np.ndarray:
        return self.table.read(self.key, self.table.periods[periods])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self[:], dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle holds the figures, as it may outlive the files."""
        return np.array, (self[:],)
