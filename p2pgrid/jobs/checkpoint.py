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
from p2pgrid.fingerprint import fingerprint
from p2pgrid.io.output import plain
from p2pgrid.jobs.ledger import Ledger
from p2pgrid.results.books import Books
from p2pgrid.results.part import Log, Part
from p2pgrid.results.verification import Tolerance

# Of the files' contents. It is in their names' fingerprint, so those of another are never read.
LAYOUT = 2


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str], case: Case, options: Any) -> None:
        self.ledger = Ledger(folder, fingerprint(LAYOUT, case, options))

    def write(self, number: int, part: Part) -> None:
        arrays = {
            f"{table}/{key}": column.astype(str) if column.dtype == object else column
            for table, columns in part.books.items()
            for key, column in columns.items()
        }
        log = part.log
        history = None if log.history is None else log.history.to_dict("list")
        # The facts repeat the caller's options, which may be numpy's numbers.
        about = json.dumps([log.facts, log.notes, asdict(log.tolerance), history], default=plain)
        with self.ledger.writing(f"{number}.npz") as file:
            np.savez(file, about=np.array(about), **arrays)

    def has(self, number: int) -> bool:
        return self.ledger.path(f"{number}.npz").is_file()

    def read(self, number: int) -> Part | None:
        books: Books = {}
        try:
            with np.load(self.ledger.path(f"{number}.npz")) as saved:
                facts, notes, tolerance, history = json.loads(saved["about"].item())
                for name in saved.files[1:]:
                    table, key = name.split("/")
                    column = saved[name]
                    is_text = column.dtype.kind == "U"
                    books.setdefault(table, {})[key] = column.astype(object) if is_text else column
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        log = Log(facts, notes, Tolerance(**tolerance), history and pd.DataFrame(history))
        return Part(books, log)
