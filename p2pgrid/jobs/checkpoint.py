"""Finished horizons on disk, so that an interrupted run goes on where it stopped."""

from __future__ import annotations

import json
import os
import zipfile
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.case.case import Case
from p2pgrid.jobs.ledger import Ledger, fingerprint
from p2pgrid.results.periods import Part
from p2pgrid.results.settlement import Books
from p2pgrid.results.verification import Tolerance


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str], case: Case, options: Any) -> None:
        self.ledger = Ledger(folder, fingerprint(case, options))

    def write(self, number: int, part: Part) -> None:
        arrays = {
            f"{table}/{key}": column.astype(str) if column.dtype == object else column
            for table, columns in part.books.items()
            for key, column in columns.items()
        }
        history = None if part.history is None else part.history.to_dict("list")
        about = json.dumps([part.facts, part.notes, asdict(part.tolerance), history])
        with self.ledger.writing(f"{number}.npz") as file:
            np.savez(file, about=np.array(about), **arrays)

    def read(self, number: int) -> Part | None:
        books: Books = {}
        try:
            with np.load(self.ledger.path(f"{number}.npz")) as saved:
                facts, notes, tolerance, history = json.loads(saved["about"].item())
                for name in saved.files[1:]:
                    table, key = name.split("/")
                    column = saved[name]
                    if column.dtype.kind == "U":  # each name once in memory, not once per row
                        names, position = np.unique(column, return_inverse=True)
                        column = names.astype(object)[position]
                    books.setdefault(table, {})[key] = column
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        return Part(books, facts, notes, Tolerance(**tolerance), history and pd.DataFrame(history))
