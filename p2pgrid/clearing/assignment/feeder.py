"""An assignment market on a feeder: what each pair loses in it, and whether it carries them all."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.case import Case, market_of
from p2pgrid.case.schema import no_such_bus
from p2pgrid.clearing.assignment.case import Assignment
from p2pgrid.clearing.clear import clear
from p2pgrid.errors import Faults, InputError
from p2pgrid.grid.flows import transfer_flow
from p2pgrid.io.edit import edit_case
from p2pgrid.results.result import Result

KILO_PER_MEGA = 1000
# By how much a loading in percent, or a voltage in pu, may pass its limit.
LIMIT_TOLERANCE = 1e-6


class Feeder:
    """One connected grid, and in `buses` the position on it of each buyer, then each seller."""

    def __init__(self, market: Assignment) -> None:
        assert market.feeder is not None
        self.market = market
        self.case = market.feeder
        operators = market_of(self.case).operators
        if len(operators) != 1 or operators[0].grid.island.any() or self.case.settings.time:
            raise InputError(
                "the feeder must be one connected grid, without [time]. Give its file."
            )
        self.name = operators[0].name
        self.grid = operators[0].grid
        faults = Faults()
        places = pd.concat([market.buyers.bus, market.sellers.bus])
        for origin, bus in places[~places.isin(self.grid.buses.position)].items():
            fault = "give a bus of the feeder."
            if not np.isnan(bus):
                fault = no_such_bus(self.name, self.grid, bus)
            faults.add(f"{origin}, column bus: {fault}")
        faults.raise_any()
        self.buses: Ints = places.map(self.grid.buses.position).to_numpy(np.int64)

    def resistances(self) -> Floats:
        """Buyers × sellers: the kW lost per kW² that passes between the two, by itself."""
        used, place = np.unique(self.buses, return_inverse=True)
        factors = transfer_flow(self.grid).transfer_factors(used)
        # Entry (i, j) is the resistance that the paths from buses i and j to the root share.
        shared = factors.T @ (self.grid.lines.resistance[:, None] * factors)
        between = np.maximum(shared.diagonal()[:, None] + shared.diagonal() - 2 * shared, 0)
        buyers, sellers = np.split(place, [len(self.market.buyers)])
        return between[np.ix_(buyers, sellers)] / KILO_PER_MEGA

    def check(self, energies: Mapping[str, Floats]) -> pd.DataFrame:
        """Each rated line and banded bus in each state, beside the feeder's own fixed units.

        A state gives the kWh that each buyer, then each seller, puts into the feeder.
        """
        result = clear(self._loaded_case(energies), progress=False)
        states = list(energies)
        if not len(self.buses):  # Without participants there are no profiles, and so one period.
            states = states[:1]
        return self._limits_table(result, states)

    def _loaded_case(self, energies: Mapping[str, Floats]) -> Case:
        """The feeder with a period for each state, and a supply at its root.

        All other power is fixed, so clearing it is a power flow.
        """
        case = self.case
        number = self.grid.buses.number
        used, place = np.unique(self.buses, return_inverse=True)
        fixed = case.assets[case.assets.p_min_mw == case.assets.p_max_mw]
        names = [f"(participants at {bus})" for bus in number[used]]
        # The participants at one bus are one agent, whose asset follows the profile of its name.
        added = [dict.fromkeys(("asset", "agent", "p_min_mw", "p_max_mw"), name) for name in names]
        unlimited = {"p_min_mw": -np.inf, "p_max_mw": np.inf, "cost_per_mwh": 1}
        supply = {"asset": "(supply)", "agent": "(supply)", **unlimited}
        agents = {
            "agent": [*names, "(supply)"],
            "grid": self.name,
            "bus": number[[*used, self.grid.root]],
        }
        hours = self.market.settings.hours
        power_mw = [
            np.bincount(place, kwh, len(used)) / KILO_PER_MEGA / hours for kwh in energies.values()
        ]
        return edit_case(
            case,
            agents=pd.concat([case.agents, pd.DataFrame(agents)]),
            assets=[*fixed.to_dict("records"), *added, supply],
            profiles=pd.DataFrame(power_mw, columns=names) if names else None,
            settings={"market.grid_limits": False},
        )

    def _limits_table(self, result: Result, states: list[str]) -> pd.DataFrame:
        buses = self.grid.buses
        count = len(states)
        is_banded = np.tile(market_of(self.case).system.has_free_voltage[buses.listed], count)
        low = np.tile(buses.min_vm[buses.listed], count)
        high = np.tile(buses.max_vm[buses.listed], count)

        def table(kind: str, element: pd.Series, value: pd.Series) -> pd.DataFrame:
            state = np.array(states, dtype=object).repeat(len(value) // count)
            return pd.DataFrame({"state": state, "kind": kind, "element": element, "value": value})

        loading = table("loading_percent", result.lines.line, result.lines.loading_percent)
        voltage = table("vm_pu", "bus " + result.buses.bus.astype(str), result.buses.vm_pu)
        loading = loading.assign(least=0.0, most=100.0)
        voltage = voltage.assign(least=low, most=high)[is_banded]
        rows = pd.concat([loading, voltage], ignore_index=True)
        is_too_low = rows.value < rows.least - LIMIT_TOLERANCE
        is_too_high = rows.value > rows.most + LIMIT_TOLERANCE
        rows["is_broken"] = is_too_low | is_too_high
        return rows
