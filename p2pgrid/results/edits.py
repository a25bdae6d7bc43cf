"""What a user has changed in a result's DataFrames.

A result keeps its figures in its books, and makes a table's DataFrame when someone first asks for
it. From then on that DataFrame may be edited. So `verify` and the reports read it back, and a wrong
figure is found wherever it was written.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from p2pgrid.case.timeline import Timeline
from p2pgrid.errors import InputError, VerificationError
from p2pgrid.results.books import Books, Columns
from p2pgrid.results.tables import listed, shown


@dataclass(frozen=True)
class Edits:
    timeline: Timeline
    books: Books  # as they were cleared
    frames: Mapping[str, pd.DataFrame]  # the tables that were handed out, by name

    def unedited(self, name: str) -> pd.DataFrame:
        periods = self.timeline.profiles.table.index
        return pd.DataFrame(shown(self.timeline, name, self.books[name], periods), copy=False)

    def current_books(self) -> Books:
        """The books, with any figures that were changed in the DataFrames."""
        return self.books | {name: self._read_back(name) for name in self.frames}

    def _read_back(self, name: str) -> Columns:
        table = self.frames[name].sort_index()
        periods = len(self.timeline)
        shown_rows = listed(self.timeline, name)
        columns = {key: np.asarray(column) for key, column in self.books[name].items()}
        for key, column in columns.items():
            as_cleared = column[..., shown_rows]
            if key not in table or len(table) != periods * as_cleared.shape[-1]:
                raise VerificationError(f"the {name} table has lost rows or columns. Clear again.")
            figures = table[key].to_numpy().reshape(periods, -1)
            # An unchanged column is not copied, which for a year would double the memory.
            if column.dtype != object and not _are_equal(figures, as_cleared):
                columns[key] = np.array(np.broadcast_to(column, (periods, column.shape[-1])), float)
                columns[key][:, shown_rows] = figures
        return columns

    def changed_labels(self) -> Iterator[tuple[str, str, np.ndarray]]:
        """Each table's columns of names and periods, with the rows of each that were changed."""
        for name, frame in self.frames.items():
            table = frame.sort_index()
            unedited = self.unedited(name)
            for key in unedited.columns.intersection(table.columns):
                if key == "period" or unedited[key].dtype.kind not in "fi":
                    yield name, key, table[key].to_numpy() != unedited[key].to_numpy()

    def check_only_figures_changed(self) -> None:
        """Parquet is written from the books, which have no place for other changes."""
        changed = [(name, key) for name, key, rows in self.changed_labels() if rows.any()]
        for name, frame in self.frames.items():
            added = frame.columns.difference(self.unedited(name).columns)
            changed += [(name, key) for key in added]
        if changed:
            name, key = changed[0]
            raise InputError(
                f"your column '{key}' of the {name} table cannot be saved with a Parquet result. "
                f"Make such changes in {name}.copy(), and write that with its to_parquet()."
            )


def _are_equal(figures: np.ndarray, column: np.ndarray) -> bool:
    in_every_period = np.broadcast_to(column, figures.shape)
    is_same_type = figures.dtype == column.dtype
    return is_same_type and np.array_equal(figures, in_every_period, equal_nan=True)
