"""A pandapower net's generators and loads, as agents' assets. `costs.py` reads their costs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Mask
from p2pgrid.errors import Faults, InputError, listing
from p2pgrid.io.grids.branches import check_buses_exist
from p2pgrid.io.grids.costs import cost_rows, interpreted, is_costly, with_cost
from p2pgrid.io.grids.net import Net, flags, labels, numbers, table

DEFAULT_PRICE_PER_MWH = 50.0
STORAGE_NOTE = "Storage units count as loads or generators; their charge is left out."

# +1 where the table counts production as positive, -1 where it counts consumption.
SIGN = dict.fromkeys(("ext_grid", "gen", "sgen", "asymmetric_sgen"), 1)
SIGN |= dict.fromkeys(("load", "asymmetric_load", "storage", "motor", "ward", "xward", "shunt"), -1)
_LIMITS = ("p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar")


@dataclass(frozen=True)
class Unit:
    """One generator or load. A piecewise cost makes it several assets."""

    name: str
    kind: str
    element: int
    bus: int
    assets: tuple[dict[str, Any], ...]
    store: dict[str, float] | None = None  # in place of assets, if the market schedules it
    home: str | None = None  # its agent, if it is not an agent by itself

    @property
    def must_consume(self) -> bool:
        return self.kind != "shunt" and sum(asset["p_max_mw"] for asset in self.assets) < 0

    @property
    def can_follow_load(self) -> bool:
        can_vary = any(asset["p_max_mw"] > max(asset["p_min_mw"], 0) for asset in self.assets)
        return can_vary or self.kind == "gen"


def read_units(net: Net, buses: pd.DataFrame, price: Any, notes: list[str]) -> list[Unit]:
    """The net's units in service. `price` is for an ext_grid that has no cost."""
    return _UnitReader(net, buses, price, notes).read()


class _UnitReader:
    """Gathers the units, notes and faults of a net's tables of units, one by one."""

    def __init__(self, net: Net, buses: pd.DataFrame, price: Any, notes: list[str]) -> None:
        self.net = net
        self.buses = buses
        self.notes = notes
        self.costs = cost_rows(net)
        self.has_piecewise = not table(net, "pwl_cost").empty
        # The default price is only for a net without any costs, where it cannot distort them.
        self.outside_price = price
        if price is None and not self.costs:
            self.outside_price = DEFAULT_PRICE_PER_MWH
        self.units: list[Unit] = []
        self.faults = Faults()
        self.switched_off = 0
        self.costless: list[str] = []
        self.cost_notes: dict[str, list[str]] = {}  # each with the units that it concerns

    def read(self) -> list[Unit]:
        for kind in SIGN:
            self._read_table(kind)
        self._check_unused_costs()
        self.faults.raise_any()
        self._add_summary_notes()
        kinds = [unit.kind for unit in self.units]
        elements = [unit.element for unit in self.units]
        names = labels(kinds, elements, [unit.name for unit in self.units])
        return [replace(unit, name=name) for unit, name in zip(self.units, names, strict=True)]

    def _read_table(self, kind: str) -> None:
        rows = live_units(self.net, kind, self.buses)
        self.switched_off += len(table(self.net, kind)) - len(rows)
        if rows.empty:
            return
        if kind == "shunt":  # its reactive power is part of the grid
            rows = rows[numbers(rows, "p_mw", 0) != 0]
        priced = np.array([(kind, element) in self.costs for element in rows.index], dtype=bool)
        limits = _limits(kind, rows, self.buses, priced, self.notes).tolist()
        self.notes += _simplifications(kind, rows)
        names = rows.get("name", rows.index)
        slacks = rows.index[_is_bare_slack(kind, rows, priced)]
        is_dispatched = flags(rows, "controllable", False) | (kind in ("ext_grid", "gen"))
        fixed = rows.index[~is_dispatched]

        for element, name, bus, bounds in zip(rows.index, names, rows.bus, limits, strict=True):
            asset = dict(zip(_LIMITS, bounds, strict=True))
            if kind == "ext_grid" and asset["p_min_mw"] == asset["p_max_mw"] == 0:
                self.notes.append(
                    f"ext_grid {element} has a min_p_mw and a max_p_mw of 0, so it neither buys "
                    "nor sells, unless a supplier or a grid above takes its place."
                )
            cost = self.costs.get((kind, element))
            if cost is None:
                is_outside = kind == "ext_grid" or element in slacks
                self._price_without_cost(asset, kind, element, is_outside)
            with self.faults.collect(f"{kind} {element} "):
                if any(math.isnan(bound) for bound in bounds):
                    raise InputError("has no power set. Give it one, or take it out of service.")
                cost, note = interpreted(cost, SIGN[kind], element in fixed, self.has_piecewise)
                if note:
                    self.cost_notes.setdefault(note, []).append(f"{kind}_{element}")
                assets = with_cost(asset, cost, SIGN[kind])
                self.units.append(Unit(name, kind, element, int(bus), assets))

    def _price_without_cost(
        self, asset: dict[str, Any], kind: str, element: int, is_outside: bool
    ) -> None:
        """A unit that stands for the world outside trades at its price. Any other bids zero."""
        if is_outside and self.outside_price is not None:
            asset["cost_per_mwh"] = self.outside_price
            if kind == "gen":
                self.notes.append(_slack_note(element, self.outside_price))
        elif asset["p_min_mw"] < asset["p_max_mw"]:
            self.costless.append(f"{kind}_{element}")

    def _check_unused_costs(self) -> None:
        """Look for costs of elements that do not exist, or that are not units."""
        kinds = {kind for kind, _ in self.costs}
        known = {kind: table(self.net, kind).index for kind in kinds}
        for (kind, element), cost in self.costs.items():
            name = f"{kind} {element}"
            if element not in known[kind]:
                self.notes.append(f"The cost of {name} is left out, as there is no such element.")
            elif kind not in SIGN and is_costly(cost):
                self.faults.add(f"{name} has a cost, which is not supported. Remove its cost row.")

    def _add_summary_notes(self) -> None:
        notes = self.notes
        if self.switched_off:
            count = self.switched_off
            notes.append(f"{count} generators and loads are out of service, and left out.")
        if "branch" not in self.net:  # A MATPOWER case has no pandapower reading to differ from.
            notes += [note.format(listing(named, 3)) for note, named in self.cost_notes.items()]
        if self.costless:
            costless = listing(self.costless, 3)
            notes.append(f"{costless} can vary but have no cost, so they bid zero.")


def _slack_note(element: int, price: float | str) -> str:
    rate = f"the prices of profile '{price}'" if isinstance(price, str) else f"{price:g} per MWh"
    return (
        f"Slack gen {element} has no range or cost, so it buys and sells at {rate}, "
        "as an ext_grid does."
    )


def live_units(net: Net, kind: str, buses: pd.DataFrame) -> pd.DataFrame:
    """The rows of a table that are in service, at one of `buses`."""
    rows = table(net, kind)
    if rows.empty:
        return rows
    check_buses_exist(net, kind, ("bus",))
    return rows[flags(rows, "in_service", True) & rows.bus.isin(buses.index).to_numpy()]


def has_costs(net: Net) -> bool:
    return not (table(net, "poly_cost").empty and table(net, "pwl_cost").empty)


def _is_bare_slack(kind: str, rows: pd.DataFrame, priced: Mask) -> Mask:
    """A slack gen with neither a range nor a cost stands for the world outside."""
    is_slack = flags(rows, "slack", False) & (kind == "gen")
    return is_slack & ~priced & np.isnan(numbers(rows, "max_p_mw"))


def _limits(
    kind: str, rows: pd.DataFrame, buses: pd.DataFrame, priced: Mask, notes: list[str]
) -> Floats:
    """Rows × (p_min, p_max, q_min, q_max), production positive."""
    p, q = _set_points(kind, rows, buses)
    free = np.zeros(len(rows), dtype=bool)
    slack = _is_bare_slack(kind, rows, priced)
    if kind in ("gen", "sgen", "load", "storage"):
        free = flags(rows, "controllable", kind == "gen")
        # A unit with neither a range nor a cost comes from a power-flow study, not a market.
        held = free & ~slack & ~priced & np.isnan(numbers(rows, "max_p_mw"))
        if held.any():
            notes.append(f"{held.sum()} {kind} units have no range or cost, and keep their p_mw.")
        free = (free & ~held) | slack
    if kind == "ext_grid":
        free[:] = True
    lowest = np.where(slack | (kind in ("ext_grid", "storage")), -np.inf, 0.0)
    p_range = np.where(free, _range(rows, "p_mw", lowest, np.inf), p)
    if kind == "gen":  # It regulates voltage, controllable or not.
        q_range = _range(rows, "q_mvar", -np.inf, np.inf)
    elif kind == "ext_grid":  # Its bus supplies reactive power freely.
        q_range = np.zeros((2, len(rows)))
    else:
        q_range = np.where(free, _range(rows, "q_mvar", q, q), q)
    if SIGN[kind] < 0:
        p_range = -p_range[::-1]
        q_range = -q_range[::-1]
    # Adding zero turns -0.0 into 0.0.
    return np.vstack([p_range, q_range]).T + 0.0


def _simplifications(kind: str, rows: pd.DataFrame) -> list[str]:
    """Notes on what a market leaves out of these units."""
    if not len(rows):
        return []
    if kind == "storage":
        return [STORAGE_NOTE]
    if kind.startswith("asymmetric"):
        return [f"Each {kind} is summed over its phases, so unbalance is left out."]
    if kind == "xward":
        return ["Extended wards count as wards; their voltage source is left out."]
    if kind == "load":
        shares = [column for column in rows if column.startswith("const_")]
        if any(numbers(rows, column, 0).any() for column in shares):
            return ["Voltage-dependent loads count as constant power."]
    return []


def _range(rows: pd.DataFrame, column: str, low: Any, high: Any) -> Floats:
    """The columns min_ and max_ as two rows, with these defaults."""
    return np.array([numbers(rows, f"min_{column}", low), numbers(rows, f"max_{column}", high)])


def shunt_scale(rows: pd.DataFrame, buses: pd.DataFrame) -> Floats:
    """From a shunt's rated power per step to its power at the bus's nominal voltage."""
    nominal = numbers(buses.loc[rows.bus], "vn_kv")
    return numbers(rows, "step", 1) * (nominal / numbers(rows, "vn_kv", nominal)) ** 2


def _set_points(kind: str, rows: pd.DataFrame, buses: pd.DataFrame) -> tuple[Floats, Floats]:
    """The active and reactive power that the table sets, with the table's own sign."""
    if kind == "motor":
        p = numbers(rows, "pn_mech_mw") * numbers(rows, "loading_percent", 100)
        p /= numbers(rows, "efficiency_percent", 100)
        q = p * np.tan(np.arccos(numbers(rows, "cos_phi")))
    elif kind in ("ward", "xward"):
        p = numbers(rows, "ps_mw") + numbers(rows, "pz_mw")
        q = numbers(rows, "qs_mvar")
    elif kind == "shunt":
        p = numbers(rows, "p_mw") * shunt_scale(rows, buses)
        q = np.zeros(len(rows))
    elif kind.startswith("asymmetric"):
        p = np.sum([numbers(rows, f"p_{phase}_mw", 0) for phase in "abc"], axis=0)
        q = np.sum([numbers(rows, f"q_{phase}_mvar", 0) for phase in "abc"], axis=0)
    else:
        p = numbers(rows, "p_mw")
        q = numbers(rows, "q_mvar", 0)
    scaling = numbers(rows, "scaling", 1)
    return p * scaling, q * scaling
