"""An assignment market on a feeder: what each pair loses in it, and whether it carries them all."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.case import market_of
from p2pgrid.case.schema import no_such_bus
from p2pgrid.clearing.assignment.case import Assignment
from p2pgrid.clearing.clear import clear
from p2pgrid.errors import Faults, InputError
from p2pgrid.grid.flows import transfer_flow
from p2pgrid.io.edit import edit_case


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
        return between[np.ix_(*np.split(place, [len(self.market.buyers)]))] / 1000

    def check(self, energies: Mapping[str, Floats]) -> pd.DataFrame:
        """Each rated line and banded bus in each state, beside the feeder's own fixed units.

        A state gives the kWh that each buyer, then each seller, puts into the feeder.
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
        power_mw = [np.bincount(place, kwh, len(used)) / 1000 / hours for kwh in energies.values()]
        # Each state is a period in which all power is fixed, so clearing it is a power flow.
        loaded = edit_case(
            case,
            agents=pd.concat([case.agents, pd.DataFrame(agents)]),
            assets=[*fixed.to_dict("records"), *added, supply],
            profiles=pd.DataFrame(power_mw, columns=names) if names else None,
            settings={"market.grid_limits": False},
        )
        result = clear(loaded, progress=False)
        buses = self.grid.buses
        count = len(energies) if names else 1
        is_banded = np.tile((market_of(case).system.has_free_voltage)[buses.listed], count)
        low, high = (np.tile(band[buses.listed], count) for band in (buses.min_vm, buses.max_vm))
        states = np.array(list(energies), dtype=object)[:count]

        def table(kind: str, element: pd.Series, value: pd.Series) -> pd.DataFrame:
            state = states.repeat(len(value) // count)
            return pd.DataFrame({"state": state, "kind": kind, "element": element, "value": value})

        loading = table("loading_percent", result.lines.line, result.lines.loading_percent)
        voltage = table("vm_pu", "bus " + result.buses.bus.astype(str), result.buses.vm_pu)
        loading = loading.assign(least=0.0, most=100.0)
        voltage = voltage.assign(least=low, most=high)[is_banded]
        rows = pd.concat([loading, voltage], ignore_index=True)
        rows["is_broken"] = (rows.value < rows.least - 1e-6) | (rows.value > rows.most + 1e-6)
        return rows
