"""A table's column over time, in which each cell is a number or names a profile."""

from __future__ import annotations

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.profiles import Profiles


class Series:
    """Profiles are not copied for each row that names them."""

    def __init__(self, cells: pd.Series, profiles: Profiles) -> None:
        values = cells.to_numpy()
        is_named = np.array([type(cell) is str for cell in values.tolist()], dtype=bool)
        named = [profiles.resolve(cell) for cell in values[is_named]]
        self.fixed = np.where(is_named, np.nan, values).astype(float)
        self.rows = np.flatnonzero(is_named)
        self.factor = np.array([f for f, _ in named])
        self.columns = profiles.table.columns.get_indexer([name for _, name in named])
        self.values = profiles.table.to_numpy(dtype=float)

    def over(self, span: slice) -> Floats:
        """Periods × rows."""
        values = self.values[span]
        table = np.tile(self.fixed, (len(values), 1))
        table[:, self.rows] = self.factor * values[:, self.columns]
        return table

    def reduced(self, *, pick: np.ufunc | None = None) -> Floats:
        """For each row: the extreme over time that `pick` chooses, or else the mean."""
        column = self.fixed.copy()
        if pick is None:
            column[self.rows] = self.factor * self.values.mean(axis=0)[self.columns]
        else:
            ends = np.array([self.values.min(axis=0), self.values.max(axis=0)])
            column[self.rows] = pick.reduce(self.factor * ends[:, self.columns])
        return column
