"""Opening saved results. What their tables do not hold travels with the case, in one archive."""

from __future__ import annotations

import json
import os
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from p2pgrid.case.case import Case, contents_of, market_of, revised
from p2pgrid.case.market import OwnShares
from p2pgrid.case.settings import Settings
from p2pgrid.errors import InputError, P2PGridError
from p2pgrid.io.archive import STATE, pack, unpacked
from p2pgrid.io.escaping import ESCAPED_FORMAT, unescape
from p2pgrid.io.load import load
from p2pgrid.io.save import write_case

FORMAT = ESCAPED_FORMAT
ARCHIVE = "case.zip"
# What pandas calls a column of text. Since pandas 3 that is "str".
TEXT_TYPES = ("object", "str", "string")


def column_types(tables: Mapping[str, pd.DataFrame]) -> dict[str, dict[str, str]]:
    """Periods are left out, as the case knows them."""
    kept = {name: table.dtypes.drop("period", errors="ignore") for name, table in tables.items()}
    return {name: types.astype(str).to_dict() for name, types in kept.items()}


def write_archive(
    folder: Path, case: Case, tables: Mapping[str, pd.DataFrame], state: Mapping[str, Any]
) -> None:
    """The case as a folder that stands alone, the tables' types, and `state`."""
    with tempfile.TemporaryDirectory() as scratch:
        files = write_case(case, Path(scratch), list_units=False, freeze=True)
        content = {
            "files": files,
            "case_notes": contents_of(case).notes,
            "types": column_types(tables),
            **state,
        }
        if shares := market_of(case).own_shares:
            parts = shares.matrix.data, shares.matrix.indices, shares.matrix.indptr, shares.lines
            content["policy"] = [shares.by_agent, *(part.tolist() for part in parts)]
        if (measures := market_of(case).own_measures) is not None:
            content["charge_measures"] = measures.tolist()
        Path(scratch, STATE).write_text(json.dumps(content), encoding="utf-8")
        pack(Path(scratch), folder / ARCHIVE)


class Saved:
    """A folder that `save` wrote."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        if not (folder / "summary.json").is_file():
            raise InputError(f"{folder} has no summary.json. Name a folder of saved results.")
        self.summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
        if self.summary["format"] > FORMAT:
            raise InputError(
                f"these results have format {self.summary['format']}, and this p2pgrid reads up "
                f"to {FORMAT}. Upgrade p2pgrid."
            )

    def unpack(self) -> None:
        folder = self.folder
        if not (folder / ARCHIVE).is_file():
            raise InputError(
                f"{folder} has no {ARCHIVE}, so it holds no whole result. Open its CSV files with "
                "pandas, or clear the case again."
            )
        with unpacked(folder / ARCHIVE, STATE) as scratch:
            self.state = json.loads((scratch / STATE).read_text(encoding="utf-8"))
        self.case = self._as_it_was(load(folder / ARCHIVE))

    def _as_it_was(self, case: Case) -> Case:
        """The archive's case, with the name, settings and file names that it had when cleared."""
        origin = contents_of(case).origin
        sources = {old: origin.sources[new] for old, new in self.state["files"].items()}
        policy = None
        if "policy" in self.state:
            by_agent, data, indices, starts, lines = self.state["policy"]
            matrix = sparse.csr_array((data, indices, starts), shape=(len(starts) - 1, len(lines)))
            matrix.check_format()
            policy = OwnShares(matrix, by_agent, np.array(lines))
        return revised(
            case,
            policy=policy,
            charge_rule=self.state.get("charge_measures"),
            name=self.summary["case"],
            settings=Settings.from_dict(self.summary["settings"]),
            notes=tuple(self.state["case_notes"]),
            origin=replace(origin, sources=sources),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: self._table(name, types) for name, types in self.state["types"].items()}

    def _table(self, name: str, types: dict[str, str]) -> pd.DataFrame:
        texts = [key for key, kind in types.items() if kind in TEXT_TYPES]
        table = pd.read_csv(
            self.folder / f"{Path(name).name}.csv",
            dtype=types | dict.fromkeys(texts, "str"),
            keep_default_na=False,
            na_values={key: [""] for key in types if key not in texts},
            float_precision="round_trip",
        )
        if self.summary["format"] >= ESCAPED_FORMAT:
            table = table.rename(columns=unescape)
            for key in texts:
                if any(text.startswith("'") for text in table[key].unique()):
                    table[key] = table[key].map(unescape)
        return table[list(types)]


@contextmanager
def opening(folder: str | os.PathLike[str]) -> Iterator[Saved]:
    """Whatever a damaged file raises within the block becomes one `InputError`."""
    path = Path(folder).expanduser()
    try:
        yield Saved(path.parent if path.name == "summary.json" else path)
    except P2PGridError:
        raise
    except (OSError, LookupError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(
            f"the results in {path} are damaged or were edited ({type(error).__name__}: {error}). "
            "Restore them, or clear the case again."
        ) from None
