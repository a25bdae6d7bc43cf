"""How a comparison is saved: its summary, and a CSV file for each of its tables."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import pandas as pd

from p2pgrid.io.output import write_json, write_tables, writing


class SavedAsTables(ABC):
    @property
    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`."""

    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]:
        """By the name of each one's file, without its suffix."""

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `summary.json` and the tables: all of them, or none.

        Parameters
        ----------
        folder
            A new folder, or one with earlier output, whose unedited files are replaced.

        Examples
        --------
        >>> import p2pgrid as pg
        >>> pg.compare("five-bus", shares=[]).save("comparison")
        >>> pg.compare_charges("five-bus", rules=["flat"], rates=[1]).save("charges")
        """
        with writing(folder) as scratch:
            write_comparison(self, scratch)


def write_comparison(comparison: SavedAsTables, folder: Path) -> None:
    """Into a scratch folder, to which the caller may add figures."""
    write_tables(folder, comparison._tables())
    write_json(folder / "summary.json", comparison.summary)
