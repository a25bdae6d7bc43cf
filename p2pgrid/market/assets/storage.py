"""Batteries."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.profiles import Profiles
from p2pgrid.case.schema import Column, Schema, name_column
from p2pgrid.case.timeline import Horizon, Timeline
from p2pgrid.errors import Faults
from p2pgrid.gap import Gap, outside
from p2pgrid.market.assets.base import AssetType, Changes, Columns, Schedule, steps
from p2pgrid.market.draft import HorizonDraft
from p2pgrid.solvers.algebra import constraints, free_variables, variables
from p2pgrid.solvers.places import Places


class Storage(AssetType):
    schema = Schema(
        "storage",
        (
            name_column("asset"),
            name_column("agent"),
            Column("energy_mwh", required=True),
            Column("power_mw", required=True),
            Column("charge_efficiency", default=1.0),
            Column("discharge_efficiency", default=1.0),
            Column("initial_mwh", default=0.0),
        ),
    )
    has_memory = True
    stores_energy = True
    result_columns = ("charge_mw", "discharge_mw", "energy_mwh")
    wasteful = ("charge", "discharge")
    noun = "battery"

    def __init__(self, assets: Ints, rows: pd.DataFrame, profiles: Profiles) -> None:
        super().__init__(assets, rows, profiles)
        self.size, self.power = rows.energy_mwh.to_numpy(float), rows.power_mw.to_numpy(float)
        self.charge_efficiency = rows.charge_efficiency.to_numpy(float)
        self.discharge_efficiency = rows.discharge_efficiency.to_numpy(float)
        self.initial = rows.initial_mwh.to_numpy(float)

    @classmethod
    def power_range(cls, table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        return -table.power_mw.abs(), table.power_mw.abs()

    @classmethod
    def check_table(cls, table: pd.DataFrame, faults: Faults) -> None:
        for origin, row in table.iterrows():
            for column in ("charge_efficiency", "discharge_efficiency"):
                if not 0 < row[column] <= 1:
                    faults.add(
                        f"{origin}, column {column}: {row[column]:g} is no share. Write 0.9 for "
                        "90 %."
                    )
            if row.energy_mwh < 0 or row.power_mw < 0:
                faults.add(f"{origin}: energy_mwh and power_mw cannot be negative. Correct them.")
            elif row.initial_mwh < 0 or row.initial_mwh > row.energy_mwh:
                faults.add(
                    f"{origin}, column initial_mwh: it must lie from 0 to {row.energy_mwh:g}."
                )

    def notes(self, timeline: Timeline) -> Iterator[str]:
        if all(span.stop - span.start == 1 for span in timeline.spans):
            yield "Batteries cannot shift energy in a horizon of one period. See [time]."

    def _first_energy(self, horizon: Horizon) -> Floats:
        return horizon.state.get("storage", self.initial)

    def inputs(self, horizon: Horizon) -> dict[str, Floats]:
        return {"first_energy": self._first_energy(horizon)}

    def add(self, draft: HorizonDraft) -> None:
        block, assets, first = draft.block, self.assets.tolist(), draft.inputs.first_energy
        names = [draft.market.assets.name[asset] for asset in assets]
        size = dict(zip(names, self.size.tolist(), strict=True))
        keys = [(name, period) for period in draft.periods for name in names]
        block.charge, block.discharge = free_variables(keys), free_variables(keys)
        block.energy = variables({key: (0, size[key[0]]) for key in keys})

        net, state, one_way, room = {}, {}, {}, {}
        for position, key in enumerate(keys):
            (name, period), k = key, position % len(names)
            charge, discharge, hours = block.charge[key], block.discharge[key], draft.hours[period]
            before = block.energy[name, period - 1] if period else first[k]
            gained = self.charge_efficiency.item(k) * hours * charge
            spent = hours / self.discharge_efficiency.item(k) * discharge
            net[key] = draft.variable("output", period, assets[k]) - discharge + charge == 0
            state[key] = block.energy[key] - before - gained + spent == 0
            one_way[*key, "charge"], one_way[*key, "discharge"] = charge >= 0, discharge >= 0
            # Any battery that goes one way at a time meets these; they leave little room for both.
            room[*key, "power"] = charge + discharge <= self.power.item(k)
            room[*key, "fill"] = before + gained <= size[name]
            room[*key, "drain"] = before - spent >= 0
        block.storage_power, block.storage_state = constraints(net), constraints(state)
        last = draft.periods[-1]
        block.storage_end = constraints(
            {name: block.energy[name, last] >= first[k] for k, name in enumerate(names)}
        )
        block.one_way, block.storage_room = constraints(one_way), constraints(room)

        # Without losses, going both ways at once is the same as going one way.
        is_lossy = self.charge_efficiency * self.discharge_efficiency < 1
        for period, handles in enumerate(draft.handles):
            for asset, name, loses in zip(assets, names, is_lossy, strict=True):
                for quantity in ("charge", "discharge", "energy"):
                    handles.variables[quantity][asset] = block.component(quantity)[name, period]
                for way in self.wasteful if loses else ():
                    handles.relaxed["one_way"].append((asset, block.one_way[name, period, way]))

    def read(self, places: Places, x: Floats) -> Columns:
        charge, discharge, energy = (x[places.variable(n)[1]] for n in (*self.wasteful, "energy"))
        # Any overlap that is left is rounding; the checks hold `energy_mwh` to these two.
        return {
            "charge_mw": np.maximum(charge - discharge, 0),
            "discharge_mw": np.maximum(discharge - charge, 0),
            "energy_mwh": energy,
        }

    def state_after(self, output: Floats, columns: Columns) -> Floats:
        return np.clip(columns["energy_mwh"][-1], 0, self.size)

    def _least_energy(self, horizon: Horizon) -> Floats:
        least = np.zeros((len(horizon), len(self.assets)))
        least[-1] = self._first_energy(horizon)
        return least

    def limits(self, schedule: Schedule) -> Iterator[Gap]:
        horizon, columns = schedule.horizon, schedule.tables["storage"]
        charge, discharge, energy = (columns[name] for name in self.result_columns)
        inflow = self.charge_efficiency * charge - discharge / self.discharge_efficiency
        rise = np.diff(energy, axis=0, prepend=self._first_energy(horizon)[None])
        unexplained = np.abs(rise - horizon.hours[:, None] * inflow)
        off = np.abs(schedule.output[:, self.assets] - discharge + charge)
        beyond = outside(energy, self._least_energy(horizon), self.size)
        for size, fault in (
            (unexplained, "holds {} MWh more or less than its charging explains"),
            (np.abs(np.minimum(charge, discharge)), "charges and discharges {} MW at once"),
            (off, "is {} MW off its charging"),
            (beyond, "is {} MWh outside its range of charge"),
        ):
            yield schedule.gap(size, self.assets, fault)

    def changes(self, schedule: Schedule) -> Changes:
        """The other variables are the changes of charge, discharge and energy."""
        horizon, columns = schedule.horizon, schedule.tables["storage"]
        charge, discharge, energy = (columns[name] for name in self.result_columns)
        # At a price of zero or less, going both ways would pay; there a battery keeps its way.
        may_turn = schedule.price[:, self.assets] > schedule.price_tolerance
        now = np.array([charge, discharge])
        room = np.where(
            may_turn | (now > schedule.power_tolerance[self.assets]), self.power - now, 0
        )
        gained = sparse.diags_array(np.outer(horizon.hours, self.charge_efficiency).ravel())
        spent = sparse.diags_array(np.outer(horizon.hours, 1 / self.discharge_efficiency).ravel())
        one, zeros = sparse.eye_array(energy.size), np.zeros(2 * energy.size)
        return Changes(
            sparse.vstack([one, 0 * one]),
            zeros,
            zeros,
            sparse.block_array([[one, -one, None], [-gained, spent, steps(*energy.shape)]]),
            np.array([*-now, self._least_energy(horizon) - energy]),
            np.array([*room, self.size - energy]),
        )
