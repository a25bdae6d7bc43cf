"""One store for batteries, cars and heat."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.clock import Clock
from p2pgrid.case.profiles import Profiles, negated
from p2pgrid.case.timeline import Horizon, Timeline
from p2pgrid.case.traits import WrittenOut
from p2pgrid.errors import InfeasibleError
from p2pgrid.gap import Gap, outside
from p2pgrid.market.assets.base import AssetType, Changes, Columns, Schedule, steps
from p2pgrid.market.assets.stores import END, STORAGE, Stores, discharge_limits
from p2pgrid.market.assets.vehicles import VEHICLES, with_vehicles
from p2pgrid.market.draft import HorizonDraft
from p2pgrid.solvers.algebra import constraints, free_variables, total, variables
from p2pgrid.solvers.compiling.places import Places

# The inputs that are plain numbers in the model, unless one of these columns varies.
VARIES_WITH = {
    "kept": ("standing_loss_per_h",),
    "gained": ("charge_efficiency",),
    "drained": ("drain_mw",),
    "least_energy": ("min_mwh",),
    "most_power": ("power_mw", "max_discharge_mw"),
    "wear": ("wear_per_mwh",),
}


class Storage(AssetType):
    schema = STORAGE
    shorthands = (VEHICLES,)
    has_memory = True
    stores_energy = True
    result_columns = ("charge_mw", "discharge_mw", "energy_mwh")
    wasteful = ("charge", "discharge")
    implied = ("power", "fill", "drain")
    noun = "battery"

    def __init__(self, assets: Ints, rows: pd.DataFrame, profiles: Profiles) -> None:
        super().__init__(assets, rows, profiles)
        self.stores = Stores(rows, profiles)

    @classmethod
    def written_out(cls, tables: Mapping[str, pd.DataFrame], clock: Clock) -> WrittenOut:
        stores = super().written_out(tables, clock)
        stays = tables.get(VEHICLES.name, ())
        return with_vehicles(stores.table, stays, clock) if len(stays) else stores

    @classmethod
    def power_range(cls, table: pd.DataFrame, profiles: Profiles) -> tuple[pd.Series, pd.Series]:
        # A negative number is reported as a store's fault, and not as an asset's.
        charge, discharge = (
            limits.map(lambda cell: cell if isinstance(cell, str) else abs(cell))
            for limits in (table.power_mw, discharge_limits(table))
        )
        return charge.map(lambda cell: negated(cell, profiles)), discharge

    def faults(self, timeline: Timeline) -> Iterator[str]:
        return self.stores.faults()

    def notes(self, timeline: Timeline) -> Iterator[str]:
        if all(span.stop - span.start == 1 for span in timeline.spans) and not timeline.lookahead:
            yield "Batteries cannot shift energy in a horizon of one period. See [time]."
        elif len(timeline.spans) > 1 and not timeline.lookahead and self.stores.is_vehicle.any():
            yield "Vehicles charge with no view of the next horizon's prices. See time.lookahead."

    def check_feasible(self, horizon: Horizon) -> None:
        if shortfall := self.stores.first_shortfall:
            period, store, missing = shortfall
            raise InfeasibleError(
                f"the market is infeasible: '{self.stores.names[store]}' "
                f"({self.stores.origins[store]}) lacks {1000 * missing:.4g} kWh in "
                f"{horizon.timeline.label(period) or 'its period'}, although it charges all that "
                "it can. Raise power_mw, energy_mwh or initial_mwh, or lower drain_mw or min_mwh."
            )

    def _first_energy(self, horizon: Horizon) -> Floats:
        return horizon.state.get("storage", self.stores.initial)

    def _last_energy(self, horizon: Horizon) -> Floats:
        """The least with which each store may end a horizon."""
        stores = self.stores
        first = self._first_energy(horizon)
        last = horizon.span.stop - 1
        [least] = stores.series[END].over(slice(last, last + 1))
        if not horizon.timeline.lookahead:  # a battery that sees no later use for energy keeps it
            least = np.where(stores.has_needs, least, first)
        if stores.has_needs.any():
            least = np.maximum(least, stores.reserve[last])
        return np.minimum(least, stores.fullest(stores.balance(horizon.span), first)[-1])

    def _wear(self, horizon: Horizon) -> Floats:
        return self.stores.series["wear_per_mwh"].over(horizon.span)

    def running_costs(self, horizon: Horizon, output: Floats) -> Floats:
        return self._wear(horizon) * np.maximum(output, 0)

    def inputs(self, horizon: Horizon) -> dict[str, Floats]:
        balance = self.stores.balance(horizon.span)
        by_period = vars(balance) | {
            "most_power": np.maximum(balance.most_charge, balance.most_discharge),
            "wear": self._wear(horizon),
        }
        return {
            "first_energy": self._first_energy(horizon),
            "last_energy": self._last_energy(horizon),
            **{f"store_{name}": by_period[name].ravel() for name in VARIES_WITH},
        }

    def _terms(self, draft: HorizonDraft) -> dict[str, list[Any]]:
        """Each term, period by period over the stores. Plain numbers compile much quicker."""
        usual = self.stores.highest
        hours = np.array(draft.hours)[:, None]
        numbers = {
            "kept": (1 - usual["standing_loss_per_h"]) ** hours,
            "gained": usual["charge_efficiency"] * hours,
            "drained": usual["drain_mw"] * hours,
            "least_energy": usual["min_mwh"],
            "most_power": np.maximum(usual["power_mw"], usual["max_discharge_mw"]),
            "wear": usual["wear_per_mwh"],
        }
        terms = {}
        shape = (len(hours), len(self.assets))
        for name, columns in VARIES_WITH.items():
            terms[name] = np.broadcast_to(numbers[name], shape).ravel().tolist()
            for k in np.flatnonzero(np.tile(self.stores.varies(*columns), len(hours))).tolist():
                terms[name][k] = getattr(draft.inputs, f"store_{name}")[k]
        return terms

    def add(self, draft: HorizonDraft) -> Any:
        block = draft.block
        assets = self.assets.tolist()
        inputs = draft.inputs
        stores = self.stores
        names = [draft.market.assets.name[asset] for asset in assets]
        term = self._terms(draft)
        size = dict(zip(names, stores.size.tolist(), strict=True))
        keys = [(name, period) for period in draft.periods for name in names]
        block.charge = free_variables(keys)
        block.discharge = free_variables(keys)
        block.energy = variables(
            {key: (term["least_energy"][n], size[key[0]]) for n, key in enumerate(keys)}
        )

        discharges = stores.highest["max_discharge_mw"] > 0
        net = {}
        state = {}
        one_way = {}
        room = {}
        wear = []
        for n, key in enumerate(keys):
            (name, period) = key
            k = n % len(names)
            charge = block.charge[key]
            discharge = block.discharge[key]
            hours = draft.hours[period]
            before = block.energy[name, period - 1] if period else inputs.first_energy[k]
            kept = term["kept"][n] * before
            gained = term["gained"][n] * charge - term["drained"][n]
            spent = hours / stores.discharge_efficiency.item(k) * discharge
            net[key] = draft.variable("output", period, assets[k]) - discharge + charge == 0
            state[key] = block.energy[key] - kept - gained + spent == 0
            if not discharges[k]:
                discharge.bounds = (0, 0)
                continue
            one_way[*key, "charge"] = charge >= 0
            one_way[*key, "discharge"] = discharge >= 0
            # Any store that goes one way at a time meets these; they leave little room for both.
            room[*key, "power"] = charge + discharge <= term["most_power"][n]
            room[*key, "fill"] = kept + gained <= size[name]
            room[*key, "drain"] = kept - spent >= 0
            if stores.highest["wear_per_mwh"][k]:
                wear.append(hours * term["wear"][n] * discharge)
        block.storage_power = constraints(net)
        block.storage_state = constraints(state)
        last = draft.periods[-1]
        block.storage_end = constraints(
            {
                name: block.energy[name, last] >= inputs.last_energy[k]
                for k, name in enumerate(names)
            }
        )
        block.one_way = constraints(one_way)
        block.storage_room = constraints(room)

        # Without losses, going both ways at once is the same as going one way.
        is_lossy = discharges & (
            stores.lowest["charge_efficiency"] * stores.discharge_efficiency < 1
        )
        for period, handles in enumerate(draft.handles):
            for asset, name, loses in zip(assets, names, is_lossy, strict=True):
                for quantity in ("charge", "discharge", "energy"):
                    handles.variables[quantity][asset] = block.component(quantity)[name, period]
                for way in self.wasteful if loses else ():
                    handles.relaxed["one_way"].append((asset, block.one_way[name, period, way]))
                for limit in self.implied if loses else ():
                    handles.constraints[limit][asset] = block.storage_room[name, period, limit]
        return total(wear)

    def read(self, places: Places, x: Floats) -> Columns:
        charge, discharge, energy = (x[places.variable(n)[1]] for n in (*self.wasteful, "energy"))
        # Any overlap that is left is rounding; the checks hold `energy_mwh` to these two.
        return {
            "charge_mw": np.maximum(charge - discharge, 0),
            "discharge_mw": np.maximum(discharge - charge, 0),
            "energy_mwh": energy,
        }

    def state_after(self, output: Floats, columns: Columns) -> Floats:
        return np.clip(columns["energy_mwh"][-1], 0, self.stores.size)

    def _least_energy(self, horizon: Horizon) -> Floats:
        least = self.stores.series["min_mwh"].over(horizon.span)
        if not horizon.is_cut:
            least[-1] = np.maximum(least[-1], self._last_energy(horizon))
        return least

    def limits(self, schedule: Schedule) -> Iterator[Gap]:
        horizon = schedule.horizon
        columns = schedule.tables["storage"]
        charge, discharge, energy = (columns[name] for name in self.result_columns)
        balance = self.stores.balance(horizon.span)
        before = np.vstack([self._first_energy(horizon), energy[:-1]])
        inflow = balance.gained * charge - balance.spent * discharge - balance.drained
        unexplained = np.abs(energy - balance.kept * before - inflow)
        off = np.abs(schedule.output[:, self.assets] - discharge + charge)
        beyond = outside(energy, self._least_energy(horizon), self.stores.size)
        for size, fault in (
            (unexplained, "holds {} MWh more or less than its charging explains"),
            (np.abs(np.minimum(charge, discharge)), "charges and discharges {} MW at once"),
            (off, "is {} MW off its charging"),
            (beyond, "is {} MWh outside its range of charge"),
        ):
            yield schedule.gap(size, self.assets, fault)

    def changes(self, schedule: Schedule) -> Changes:
        """The other variables are the changes of charge, discharge and energy."""
        horizon = schedule.horizon
        columns = schedule.tables["storage"]
        charge, discharge, energy = (columns[name] for name in self.result_columns)
        balance = self.stores.balance(horizon.span)
        # At a price of zero or less, going both ways would pay; there a battery keeps its way.
        may_turn = schedule.price[:, self.assets] > schedule.price_tolerance
        now = np.array([charge, discharge])
        most = [balance.most_charge, balance.most_discharge]
        is_open = may_turn | (now > schedule.power_tolerance[self.assets])
        room = np.where(is_open | (balance.most_discharge == 0), most - now, 0)
        lower = self._least_energy(horizon) - energy
        higher = self.stores.size - energy
        if horizon.is_cut:
            lower[-1] = higher[-1] = 0
        gained, spent = (sparse.diags_array(mwh.ravel()) for mwh in (balance.gained, balance.spent))
        one = sparse.eye_array(energy.size)
        zeros = np.zeros(2 * energy.size)
        rises = steps(len(energy), len(self.assets), balance.kept)
        wear = horizon.hours[:, None] * self._wear(horizon)
        return Changes(
            sparse.vstack([one, 0 * one]),
            zeros,
            zeros,
            sparse.block_array([[one, -one, None], [-gained, spent, rises]]),
            np.array([*-now, lower]),
            np.array([*room, higher]),
            np.array([0 * wear, wear, 0 * wear]),
        )
