"""One asset type for batteries, cars and heat. In each period of h hours,

    output = discharge − charge
    energy = kept·(the energy before) + gained·charge − drained − spent·discharge

with the energy within its range. The terms are kept = (1 − standing loss)^h, gained = h·η_charge,
drained = h·drain, and spent = h/η_discharge. Each MWh of discharge costs its wear.

A store cannot charge and discharge at once, but that constraint is not convex, and is relaxed here.
Doing both wastes energy, which pays only at a price of zero or less. The rows `storage_room` narrow
the relaxation, and the rows `one_way` are marked as relaxed, so that the clearing can make one of
each pair bind.

The table's columns and defaults are `STORAGE` in `stores.py`. Each that may vary is in
`Stores.series`, with its extremes in `lowest` and `highest`. A cost appears here three times: `add`
puts it into the model, `running_costs` into the books, and `changes` into the check of the result.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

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

# By term, the columns that it follows from. A term is an input of the model for the stores where
# one of those varies, and a plain number for the others.
VARIES_WITH = {
    "kept": ("standing_loss_per_h",),
    "gained": ("charge_efficiency",),
    "drained": ("drain_mw",),
    "least_energy": ("min_mwh",),
    "most_power": ("power_mw", "max_discharge_mw"),
    "wear": ("wear_per_mwh",),
}


class _Terms(NamedTuple):
    """Those of `VARIES_WITH` in a model, each period by period over the stores."""

    kept: list[Any]
    gained: list[Any]
    drained: list[Any]
    least_energy: list[Any]
    most_power: list[Any]
    wear: list[Any]


class Storage(AssetType):
    schema = STORAGE
    shorthands = (VEHICLES,)
    has_memory = True
    stores_energy = True
    result_columns = ("charge_mw", "discharge_mw", "energy_mwh")
    wasteful = ("charge", "discharge")  # among equal optima, their sum is least
    implied = ("power", "fill", "drain")  # the rows of `storage_room`, which a solver may put off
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
        most_charge = table.power_mw.map(_magnitude)
        most_discharge = discharge_limits(table).map(_magnitude)
        return most_charge.map(lambda cell: negated(cell, profiles)), most_discharge

    def faults(self, timeline: Timeline) -> Iterator[str]:
        return self.stores.faults()

    def notes(self, timeline: Timeline) -> Iterator[str]:
        if all(span.stop - span.start == 1 for span in timeline.spans) and not timeline.lookahead:
            yield "Batteries cannot shift energy in a horizon of one period. See [time]."
        elif len(timeline.spans) > 1 and not timeline.lookahead and self.stores.is_vehicle.any():
            yield "Vehicles charge with no view of the next horizon's prices. See time.lookahead."

    def check_feasible(self, horizon: Horizon) -> None:
        if shortfall := self.stores.first_shortfall:
            store = shortfall.store
            when = horizon.timeline.label(shortfall.period) or "its period"
            raise InfeasibleError(
                f"the market is infeasible: '{self.stores.names[store]}' "
                f"({self.stores.origins[store]}) lacks {1000 * shortfall.mwh:.4g} kWh in {when}, "
                "although it charges all that it can. Raise power_mw, energy_mwh or initial_mwh, "
                "or lower drain_mw or min_mwh."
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
        # No store is asked for more than it can reach.
        fullest = stores.fullest(stores.balance(horizon.span), first)
        return np.minimum(least, fullest[-1])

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

    def _terms(self, draft: HorizonDraft) -> _Terms:
        """Plain numbers wherever they are constant, since those compile much quicker."""
        constant = self.stores.highest  # which is the only value of a column that does not vary
        hours = np.array(draft.hours)[:, None]
        numbers = {
            "kept": (1 - constant["standing_loss_per_h"]) ** hours,
            "gained": constant["charge_efficiency"] * hours,
            "drained": constant["drain_mw"] * hours,
            "least_energy": constant["min_mwh"],
            "most_power": np.maximum(constant["power_mw"], constant["max_discharge_mw"]),
            "wear": constant["wear_per_mwh"],
        }
        terms = {}
        shape = (len(hours), len(self.assets))
        for name, columns in VARIES_WITH.items():
            terms[name] = np.broadcast_to(numbers[name], shape).ravel().tolist()
            is_input = np.tile(self.stores.varies(*columns), len(hours))
            for cell in np.flatnonzero(is_input).tolist():
                terms[name][cell] = getattr(draft.inputs, f"store_{name}")[cell]
        return _Terms(**terms)

    def add(self, draft: HorizonDraft) -> Any:
        block = draft.block
        names = [draft.market.assets.name[asset] for asset in self.assets.tolist()]
        terms = self._terms(draft)
        size = dict(zip(names, self.stores.size.tolist(), strict=True))
        keys = [(name, period) for period in draft.periods for name in names]
        # For a store that can discharge, their bounds of zero are the rows `one_way`.
        block.charge = free_variables(keys)
        block.discharge = free_variables(keys)
        block.energy = variables(
            {
                (name, period): (least, size[name])
                for (name, period), least in zip(keys, terms.least_energy, strict=True)
            }
        )
        wear = self._add_constraints(draft, names, keys, terms)
        self._add_handles(draft, names)
        return wear

    def _add_constraints(
        self, draft: HorizonDraft, names: list[str], keys: list[tuple[str, int]], terms: _Terms
    ) -> Any:
        """Returns the cost of wear."""
        block = draft.block
        inputs = draft.inputs
        stores = self.stores
        assets = self.assets.tolist()
        can_discharge = stores.can_discharge
        power = {}
        state = {}
        one_way = {}
        room = {}
        wear = []
        for cell, key in enumerate(keys):
            name, period = key
            store = cell % len(names)
            hours = draft.hours[period]
            output = draft.variable("output", period, assets[store])
            charge = block.charge[key]
            discharge = block.discharge[key]
            before = block.energy[name, period - 1] if period else inputs.first_energy[store]

            left_over = terms.kept[cell] * before
            added = terms.gained[cell] * charge - terms.drained[cell]
            taken = hours / stores.discharge_efficiency.item(store) * discharge
            power[key] = output - discharge + charge == 0
            state[key] = block.energy[key] - left_over - added + taken == 0
            if not can_discharge[store]:
                # Its charge is then minus its output, which has its own bounds.
                discharge.bounds = (0, 0)
                continue

            one_way[*key, "charge"] = charge >= 0
            one_way[*key, "discharge"] = discharge >= 0
            # Any store that goes one way at a time meets these; they leave little room for both.
            room[*key, "power"] = charge + discharge <= terms.most_power[cell]
            room[*key, "fill"] = left_over + added <= stores.size.item(store)
            room[*key, "drain"] = left_over - taken >= 0
            if stores.highest["wear_per_mwh"][store]:
                wear.append(hours * terms.wear[cell] * discharge)

        last = draft.periods[-1]
        end = {
            name: block.energy[name, last] >= inputs.last_energy[store]
            for store, name in enumerate(names)
        }
        block.storage_power = constraints(power)
        block.storage_state = constraints(state)
        block.storage_end = constraints(end)
        block.one_way = constraints(one_way)
        block.storage_room = constraints(room)
        return total(wear)

    def _add_handles(self, draft: HorizonDraft, names: list[str]) -> None:
        """Give these variables and rows names, by which they are found in the compiled program."""
        block = draft.block
        stores = self.stores
        assets = self.assets.tolist()
        # Without losses, going both ways at once is the same as going one way.
        round_trip = stores.lowest["charge_efficiency"] * stores.discharge_efficiency
        can_waste = stores.can_discharge & (round_trip < 1)
        for period, handles in enumerate(draft.handles):
            for asset, name, wastes in zip(assets, names, can_waste, strict=True):
                for quantity in ("charge", "discharge", "energy"):
                    handles.variables[quantity][asset] = block.component(quantity)[name, period]
                if not wastes:
                    continue
                for way in self.wasteful:
                    handles.relaxed["one_way"].append((asset, block.one_way[name, period, way]))
                for limit in self.implied:
                    handles.constraints[limit][asset] = block.storage_room[name, period, limit]

    def read(self, places: Places, x: Floats) -> Columns:
        def values(name: str) -> Floats:
            _, columns = places.variable(name)
            return x[columns]

        charge = values("charge")
        discharge = values("discharge")
        # Any overlap that is left is rounding; the checks hold `energy_mwh` to these two.
        return {
            "charge_mw": np.maximum(charge - discharge, 0),
            "discharge_mw": np.maximum(discharge - charge, 0),
            "energy_mwh": values("energy"),
        }

    def state_after(self, output: Floats, columns: Columns) -> Floats:
        return np.clip(columns["energy_mwh"][-1], 0, self.stores.size)

    def _least_energy(self, horizon: Horizon) -> Floats:
        """Periods × stores. A horizon that is cut short ends before its last energy is due."""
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
        both_ways = np.abs(np.minimum(charge, discharge))
        off_output = np.abs(schedule.output[:, self.assets] - discharge + charge)
        out_of_range = outside(energy, self._least_energy(horizon), self.stores.size)
        for size, fault in (
            (unexplained, "holds {} MWh more or less than its charging explains"),
            (both_ways, "charges and discharges {} MW at once"),
            (off_output, "is {} MW off its charging"),
            (out_of_range, "is {} MWh outside its range of charge"),
        ):
            yield schedule.gap(size, self.assets, fault)

    def changes(self, schedule: Schedule) -> Changes:
        """How the stores could depart from a result's schedule, and what that would cost.

        Verification looks among these for a plan that earns more. Beside the change of output, the
        variables are the changes of charge, discharge and energy, and `costs` is in that order.
        """
        horizon = schedule.horizon
        columns = schedule.tables["storage"]
        charge, discharge, energy = (columns[name] for name in self.result_columns)
        balance = self.stores.balance(horizon.span)

        # At a price of zero or less, going both ways would pay; there a battery keeps its way.
        power = np.array([charge, discharge])
        most_power = np.array([balance.most_charge, balance.most_discharge])
        may_turn = schedule.price[:, self.assets] > schedule.price_tolerance
        is_running = power > schedule.power_tolerance[self.assets]
        may_rise = may_turn | is_running | (balance.most_discharge == 0)
        power_up = np.where(may_rise, most_power - power, 0)

        energy_down = self._least_energy(horizon) - energy
        energy_up = self.stores.size - energy
        if horizon.is_cut:  # the next horizon has started from the last energy
            energy_down[-1] = 0
            energy_up[-1] = 0

        # The rows are the module's two equations, in the changes of their variables.
        identity = sparse.eye_array(energy.size)
        gained = sparse.diags_array(balance.gained.ravel())
        spent = sparse.diags_array(balance.spent.ravel())
        energy_steps = steps(len(energy), len(self.assets), balance.kept)
        zeros = np.zeros(2 * energy.size)
        wear = horizon.hours[:, None] * self._wear(horizon)
        no_cost = np.zeros(wear.shape)
        return Changes(
            on_output=sparse.vstack([identity, 0 * identity]),
            lower=zeros,
            upper=zeros,
            on_others=sparse.block_array(
                [[identity, -identity, None], [-gained, spent, energy_steps]]
            ),
            low=np.array([*-power, energy_down]),
            high=np.array([*power_up, energy_up]),
            costs=np.array([no_cost, wear, no_cost]),
        )


def _magnitude(cell: float | str) -> float | str:
    """A negative limit is reported as a store's fault, so it must not be an asset's fault too."""
    return cell if isinstance(cell, str) else abs(cell)
