"""Assets whose output can only change so fast: |output − the output before| ≤ hours·ramp."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.case.profiles import Profiles
from p2pgrid.case.timeline import Horizon
from p2pgrid.errors import Faults
from p2pgrid.gap import Gap
from p2pgrid.market.assets.base import AssetType, Changes, Schedule, steps
from p2pgrid.market.draft import HorizonDraft
from p2pgrid.solvers.algebra import constraints


class Ramps(AssetType):
    has_memory = True

    def __init__(self, assets: Ints, rows: pd.DataFrame, profiles: Profiles) -> None:
        super().__init__(assets, rows, profiles)
        self.per_hour = rows.ramp_mw_per_h.to_numpy(float)

    @classmethod
    def selected(cls, table: pd.DataFrame) -> Mask:
        return np.isfinite(table.ramp_mw_per_h.to_numpy(float))

    @classmethod
    def check_table(cls, table: pd.DataFrame, faults: Faults) -> None:
        for origin, ramp in table.ramp_mw_per_h[table.ramp_mw_per_h < 0].items():
            faults.add(
                f"{origin}, column ramp_mw_per_h: {ramp:g} is negative. One limit holds both ways."
            )

    def _last_output(self, horizon: Horizon) -> Floats:
        return horizon.state.get("ramps", np.zeros(len(self.assets)))

    def _largest_steps(self, horizon: Horizon) -> Floats:
        """Periods × assets. A run may start at any output."""
        largest = np.outer(horizon.hours, self.per_hour)
        if "ramps" not in horizon.state:
            largest[0] = np.inf
        return largest

    def inputs(self, horizon: Horizon) -> dict[str, Floats]:
        largest = self._largest_steps(horizon).ravel()
        return {"last_output": self._last_output(horizon), "largest_step": largest}

    def add(self, draft: HorizonDraft) -> None:
        names = draft.market.assets.name
        inputs = draft.inputs
        rows = {}
        for k, asset in enumerate(self.assets.tolist()):
            before = inputs.last_output[k]
            for period in draft.periods:
                now = draft.variable("output", period, asset)
                largest = inputs.largest_step[period * len(self.assets) + k]
                rows[names[asset], period] = (-largest, now - before, largest)
                before = now
        draft.block.ramp = constraints(rows)
        for period, handles in enumerate(draft.handles):
            handles.constraints["ramp"] = {
                k: draft.block.ramp[names[k], period] for k in self.assets
            }

    def _rise(self, schedule: Schedule) -> Floats:
        before = self._last_output(schedule.horizon)[None]
        return np.diff(schedule.output[:, self.assets], axis=0, prepend=before)

    def limits(self, schedule: Schedule) -> Iterator[Gap]:
        beyond = np.abs(self._rise(schedule)) - self._largest_steps(schedule.horizon)
        yield schedule.gap(beyond, self.assets, "ramps {} MW too far")

    def changes(self, schedule: Schedule) -> Changes:
        rise = self._rise(schedule)
        largest = self._largest_steps(schedule.horizon)
        rows = steps(*rise.shape)
        lower = -largest - rise
        upper = largest - rise
        if (
            schedule.horizon.is_cut
        ):  # the next horizon has started from the last output, so it stays
            count = len(self.assets)
            last_period = sparse.eye_array(count, rise.size, k=rise.size - count)
            rows = sparse.vstack([rows, last_period])
            lower = np.vstack([lower, np.zeros(count)])
            upper = np.vstack([upper, np.zeros(count)])
        return Changes(rows, lower.ravel(), upper.ravel())
