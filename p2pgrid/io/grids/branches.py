"""A pandapower net's lines, transformers, switches and HVDC links, as `Lines`.

Impedances and admittances are per unit on 1 MVA. A branch that is open at one end carries no flow,
and is left out as a line. But it still draws current from its live end, so it is kept as a *stub*:
an admittance at that bus. `stubs.py` works those out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Ints, Mask, components, stack
from p2pgrid.case.grid import Lines
from p2pgrid.errors import Faults, InputError, listing
from p2pgrid.io.grids.conversion import converted_branches
from p2pgrid.io.grids.net import (
    Net,
    flags,
    frequency_hz,
    labels,
    numbers,
    table,
)
from p2pgrid.io.grids.options import option, temperature_factor
from p2pgrid.io.grids.stubs import from_each_winding, from_end, from_start, open_ended
from p2pgrid.io.grids.taps import with_taps_read

# Test cases write 9900 MVA or 99999 kA for "no limit".
PLACEHOLDER_MVA = 9899.0
# pandapower's PEGASE and RTE cases give their unrated transformers 99999 kVA.
UNRATED_MVA = 99.999
# An arm's resistance or reactance below this, per unit, comes from the conversion's rounding.
NEGLIGIBLE_PU = 1e-9

# The positions of the buses at which some branches start, and of those at which they end.
Ends = tuple[Ints, Ints]


@dataclass
class Branches:
    """What the branches make of a net. Star points follow the net's own buses."""

    lines: Lines
    susceptance: Floats  # For each bus, star points included.
    stubs: np.ndarray  # Likewise, the admittance of open branches that `susceptance` lacks.
    star_points: Ints  # For each star point, the position of the bus whose voltage base it has.
    notes: list[str]


class BranchReader:
    """Gathers the lines, shunts, notes and faults of a net's tables of branches, one by one."""

    def __init__(self, net: Net, buses: pd.DataFrame) -> None:
        self.net = net
        self.buses = buses
        self.voltage_kv = numbers(buses, "vn_kv")
        self.switches = table(net, "switch")
        self.parts: list[Lines] = []
        self.shunts: list[tuple[Ints, Floats]] = []
        self.stubs: list[tuple[Ints, np.ndarray]] = []
        self.star_points = np.zeros(0, dtype=np.int64)
        self.notes: list[str] = []
        self.faults = Faults()
        self.switched_off = 0

    def read(self) -> Branches:
        if len(self.switches) and (missing := {"bus", "element", "et"} - set(self.switches)):
            raise InputError(f"the switch table has no column {min(missing)}. Add it.")
        for step in (self._lines, self._per_unit, self._converted, self._hvdc, self._bus_switches):
            with self.faults.collect():
                step()
        self.faults.raise_any()
        if self.switched_off:
            self.notes.append(f"{self.switched_off} open or out-of-service branches are left out.")
        lines = stack([Lines.of("line", [], [], []), *self.parts])
        names = labels(list(lines.kind), lines.element.tolist(), list(lines.name))
        susceptance = np.zeros(len(self.buses) + len(self.star_points))
        for bus, value in self.shunts:
            np.add.at(susceptance, bus, value)
        stubs = np.zeros(len(susceptance), dtype=complex)
        for bus, admittance in self.stubs:
            np.add.at(stubs, bus, np.nan_to_num(admittance))
        lines = replace(lines, name=tuple(names))
        return Branches(lines, susceptance, stubs, self.star_points, self.notes)

    def _position(self, rows: pd.DataFrame, column: str) -> Ints:
        """The positions of the buses in `column`, with -1 for one that is out of service."""
        return self.buses.index.get_indexer(numbers(rows, column))

    def _ends(self, rows: pd.DataFrame, first: str = "from_bus", second: str = "to_bus") -> Ends:
        return self._position(rows, first), self._position(rows, second)

    def _is_open(self, rows: pd.DataFrame, column: str, code: str) -> Mask:
        """Whether each element is cut off at the bus in `column`."""
        cut = self._position(rows, column) < 0
        if len(self.switches):
            switches = self.switches
            open_switches = switches[(switches.et == code) & ~flags(switches, "closed", True)]
            open_ends = set(zip(open_switches.element, open_switches.bus, strict=True))
            own_ends = zip(rows.index, rows[column], strict=True)
            cut |= np.array([end in open_ends for end in own_ends])
        return cut

    def _live(self, kind: str, ends: tuple[str, ...], code: str = "") -> pd.DataFrame:
        """The rows in service that are joined at two ends. `code` is their `et` in switches."""
        rows = table(self.net, kind)
        if rows.empty:
            return rows
        check_buses_exist(self.net, kind, ends)
        joined = sum(~self._is_open(rows, column, code) for column in ends)
        live = flags(rows, "in_service", True) & (joined >= 2)
        self.switched_off += int((~live).sum())
        return rows[live]

    def _add(self, kind: str, rows: pd.DataFrame, ends: Ends, **given: Any) -> None:
        """Add the rows as lines with the `given` parameters, and record those that are faulty."""
        start, end = ends
        names = given.pop("name", rows.get("name", [""] * len(rows)))
        lines = Lines.of(kind, rows.index, start, end, name=list(names), **given)
        for element in rows.index[_is_impossible(lines)]:
            self.faults.add(f"{kind} {element} has a missing or impossible parameter. Correct it.")
        for element in rows.index[start == end]:
            self.faults.add(f"{kind} {element} starts and ends at the same bus. Remove it.")
        self.parts.append(lines)

    def _lines(self) -> None:
        rows = self._live("line", ("from_bus", "to_bus"), "l")
        self._charging()
        if rows.empty:
            return
        ends = self._ends(rows)
        kv = self.voltage_kv[ends[0]]
        with np.errstate(all="ignore"):
            # From ohms per km to per unit.
            per_ohm = numbers(rows, "length_km") / numbers(rows, "parallel", 1) / kv**2
        resistance = numbers(rows, "r_ohm_per_km") * per_ohm
        reactance = numbers(rows, "x_ohm_per_km") * per_ohm
        resistance *= temperature_factor(self.net, rows, self.notes)
        rated_mva = np.sqrt(3) * kv * numbers(rows, "max_i_ka")
        nameplate = _derated(rows, rated_mva)
        half_charging = self._charging_siemens(rows) * kv**2 / 2
        half = _leakage_siemens(rows) * kv**2 / 2
        self._add(
            "line",
            rows,
            ends,
            resistance=resistance,
            reactance=reactance,
            rating=_rating(rows, rated_mva),
            start_conductance=half,
            end_conductance=half,
            start_susceptance=half_charging,
            end_susceptance=half_charging,
            start_nameplate=nameplate,
            end_nameplate=nameplate * self.voltage_kv[ends[1]] / kv,
        )

    def _charging_siemens(self, rows: pd.DataFrame) -> Floats:
        farad = numbers(rows, "c_nf_per_km", 0) * 1e-9 * numbers(rows, "length_km", 0)
        return 2 * np.pi * frequency_hz(self.net) * farad * numbers(rows, "parallel", 1)

    def _charging(self) -> None:
        """A line that is open at one end still charges, all of it from the other end."""
        rows = table(self.net, "line")
        rows = rows[flags(rows, "in_service", True)]
        if rows.empty:
            return
        siemens = self._charging_siemens(rows)
        ends = self._ends(rows)
        joined = ~np.array([self._is_open(rows, end, "l") for end in ("from_bus", "to_bus")])
        live_end = np.where(joined[0], *ends)
        square_kv = self.voltage_kv[live_end] ** 2
        charging = siemens * square_kv
        joined_ends = joined.sum(axis=0)
        for bus, is_joined in zip(ends, joined, strict=True):
            self.shunts.append((bus[is_joined], charging[is_joined] / joined_ends[is_joined]))

        is_stub = joined_ends == 1
        if is_stub.any():
            half = (_leakage_siemens(rows) + 1j * siemens) / 2
            resistance = numbers(rows, "r_ohm_per_km") * temperature_factor(self.net, rows, [])
            with np.errstate(all="ignore"):
                ohm = (resistance + 1j * numbers(rows, "x_ohm_per_km")) * numbers(rows, "length_km")
                admittance = open_ended(ohm / numbers(rows, "parallel", 1), half, half) * square_kv
            # The charging itself is among the shunts already.
            remainder = admittance - 1j * charging
            self.stubs.append((live_end[is_stub], remainder[is_stub]))

    def _per_unit(self) -> None:
        """MATPOWER's branches, per unit on 1 MVA, with the tap at the start."""
        rows = self._live("branch", ("from_bus", "to_bus"))
        if rows.empty:
            return
        start, end = self._ends(rows)
        tap = numbers(rows, "tap")
        half = numbers(rows, "b_pu") / 2
        self._add(
            "branch",
            rows,
            (start, end),
            resistance=numbers(rows, "r_pu"),
            reactance=numbers(rows, "x_pu"),
            tap=tap,
            shift=np.radians(numbers(rows, "shift_degree")),
            rating=numbers(rows, "rating_mva"),
            charging=2 * half,
            min_angle=numbers(rows, "min_angle_rad", -np.inf),
            max_angle=numbers(rows, "max_angle_rad", np.inf),
        )
        self.shunts += [(start, half / tap**2), (end, half)]

    def _converted(self) -> None:
        """Taps, vector groups and star equivalents are as pandapower works them out."""
        live = {
            "trafo": self._live("trafo", ("hv_bus", "lv_bus"), "t"),
            "trafo3w": self._live("trafo3w", ("hv_bus", "mv_bus", "lv_bus"), "t3"),
            "impedance": self._live("impedance", ("from_bus", "to_bus")),
        }
        live = {kind: rows for kind, rows in live.items() if len(rows)}
        for kind in ("trafo", "trafo3w"):
            if kind in live:
                live[kind] = with_taps_read(self.net, kind, live[kind], self.notes)
        converted = converted_branches(self.net, live) if live else {}
        for kind, rows in live.items():
            if kind == "trafo3w":
                self._windings(rows, converted[kind])
                continue
            ends = self._ends(rows, "hv_bus", "lv_bus") if kind == "trafo" else self._ends(rows)
            rating = _rating(rows, numbers(rows, "sn_mva"))
            at_ends = self._terminals(rows, ends, converted[kind]) if kind == "trafo" else {}
            self._add_converted(kind, rows, ends, converted[kind], rating=rating, **at_ends)
        self._idle_transformers("trafo", ("hv_bus", "lv_bus"), "t")
        self._idle_transformers("trafo3w", ("hv_bus", "mv_bus", "lv_bus"), "t3")

    def _terminals(
        self, rows: pd.DataFrame, ends: Ends, converted: pd.DataFrame
    ) -> dict[str, Floats]:
        """What pandapower's loading of a transformer needs. A winding has its own rated voltage."""
        nameplate = _derated(rows, numbers(rows, "sn_mva"))
        return {
            "start_susceptance": converted.at_start.to_numpy(),
            "end_susceptance": converted.at_end.to_numpy(),
            "start_nameplate": nameplate * self.voltage_kv[ends[0]] / numbers(rows, "vn_hv_kv"),
            "end_nameplate": nameplate * self.voltage_kv[ends[1]] / numbers(rows, "vn_lv_kv"),
        }

    def _idle_transformers(self, kind: str, ends: tuple[str, ...], code: str) -> None:
        """A transformer that is switched on at one side only is still magnetised from there."""
        rows = table(self.net, kind)
        if rows.empty:
            return
        joined = np.array([~self._is_open(rows, column, code) for column in ends])
        is_idle = flags(rows, "in_service", True) & (joined.sum(axis=0) == 1)
        is_idle &= (numbers(rows, "pfe_kw", 0) != 0) | (numbers(rows, "i0_percent", 0) != 0)
        if not is_idle.any():
            return
        rows = rows[is_idle]
        joined = joined[:, is_idle]
        buses = np.array([self._position(rows, column) for column in ends])
        try:
            with_taps = with_taps_read(self.net, kind, rows, [])
            arms = converted_branches(self.net, {kind: with_taps})[kind]
        except InputError:  # it carries nothing, so the grid is of use without it
            self.notes.append(
                f"The iron losses of {kind} {listing(rows.index)} are left out, as pandapower "
                "cannot convert what is open there."
            )
            return
        # pandapower drops a winding whose bus is out of service.
        if kind == "trafo":
            drawn = np.array([from_start(arms), from_end(arms)]) * (buses >= 0).all(axis=0)
        else:
            drawn = from_each_winding(_arms_by_winding(arms), is_present=buses >= 0)
        self.stubs.append((buses[joined], drawn[joined]))

    def _windings(self, rows: pd.DataFrame, converted: pd.DataFrame) -> None:
        """A three-winding transformer becomes three branches that meet at a new star point."""
        star = len(self.buses) + np.arange(len(rows))
        hv, mv = self._ends(rows, "hv_bus", "mv_bus")
        self.star_points = np.where(hv >= 0, hv, mv)
        given_names = list(rows.get("name", rows.index))
        names = labels(["trafo3w"] * len(rows), rows.index.tolist(), given_names)
        impedance = converted[["resistance", "reactance"]]
        converted = converted.assign(**impedance.mask(impedance.abs() < NEGLIGIBLE_PU, 0.0))
        for side, arms in zip(("hv", "mv", "lv"), _arms_by_winding(converted), strict=True):
            bus = self._position(rows, f"{side}_bus")
            on = ~self._is_open(rows, f"{side}_bus", "t3")
            ends = (bus[on], star[on]) if side == "hv" else (star[on], bus[on])
            is_stub = ~on & (bus >= 0)
            from_star = from_end(arms) if side == "hv" else from_start(arms)
            self.stubs.append((star[is_stub], from_star[is_stub]))
            arm_names = [f"{name}_{side}" for name in np.array(names)[on]]
            rating = _rating(rows, numbers(rows, f"sn_{side}_mva"))[on]
            self._add_converted("trafo3w", rows[on], ends, arms[on], name=arm_names, rating=rating)

    def _add_converted(
        self, kind: str, rows: pd.DataFrame, ends: Ends, converted: pd.DataFrame, **more: Any
    ) -> None:
        for element in rows.index[converted.is_asymmetric.to_numpy()]:
            self.faults.add(f"{kind} {element} differs by direction. Make it symmetric.")
        series = converted[
            ["resistance", "reactance", "tap", "shift", "start_conductance", "end_conductance"]
        ]
        parameters = {name: column.to_numpy() for name, column in series.items()}
        self._add(kind, rows, ends, **parameters, **more)
        self.shunts += zip(ends, converted[["at_start", "at_end"]].to_numpy().T, strict=True)

    def _hvdc(self) -> None:
        rows = self._live("dcline", ("from_bus", "to_bus"))
        if rows.empty:
            return
        most = numbers(rows, "max_p_mw", np.inf)
        least = numbers(rows, "min_p_mw", -most)
        self._add(
            "dcline",
            rows,
            self._ends(rows),
            rating=np.maximum(most, -least),
            min_flow=least,
            max_flow=most,
            fixed_loss=numbers(rows, "loss_mw", 0),
            loss_share=numbers(rows, "loss_percent", 0) / 100,
        )
        span = "either way up to max_p_mw" if (least == -most).all() else "each within its range"
        self.notes.append(f"HVDC lines carry what the market chooses, {span}.")

    def _bus_switches(self) -> None:
        """A closed switch between two buses is a line: an ideal one, unless it has z_ohm."""
        rows = self.switches
        if rows.empty:
            return
        rows = rows[(rows.et == "b") & flags(rows, "closed", True)]
        check_buses_exist({**self.net, "switch": rows}, "switch", ("bus", "element"))
        if (numbers(rows, "in_ka") > 0).any():
            self.notes.append("Switches' current ratings are left out.")
        start, end = self._ends(rows, "bus", "element")
        live = (start >= 0) & (end >= 0) & (start != end)
        ohm = numbers(rows, "z_ohm", 0)
        real = live & (ohm > 0)
        r_to_x = option(self.net, "switch_rx_ratio")
        reactance = ohm[real] / np.hypot(1, r_to_x) / self.voltage_kv[start[real]] ** 2
        impedance = {"resistance": r_to_x * reactance, "reactance": reactance}
        self._add("switch_impedance", rows[real], (start[real], end[real]), **impedance)
        ideal = np.flatnonzero(live & ~real)
        ideal = ideal[_forest(start[ideal], end[ideal], len(self.buses))]
        self._add("switch", rows.iloc[ideal], (start[ideal], end[ideal]), name=[""] * len(ideal))


def check_buses_exist(net: Net, kind: str, columns: tuple[str, ...]) -> None:
    rows = table(net, kind)
    known = table(net, "bus").index
    if rows.index.has_duplicates:
        raise InputError(f"the {kind} table repeats an index. Give each element its own.")
    faults = []
    for column in columns:
        buses = numbers(rows, column)
        missing = known.get_indexer(buses) < 0
        faults += [
            f"{kind} {element} is at bus {bus:g}, which does not exist. Correct its {column}."
            for element, bus in zip(rows.index[missing], buses[missing], strict=True)
        ]
    if faults:
        raise InputError(*faults)


def _is_impossible(lines: Lines) -> Mask:
    is_finite = np.isfinite([lines.resistance, lines.reactance, lines.tap, lines.shift]).all(axis=0)
    is_negative = (lines.rating < 0) | (lines.loss_share < 0) | (lines.fixed_loss < 0)
    has_empty_range = (lines.min_flow > lines.max_flow) | (lines.min_angle > lines.max_angle)
    return ~is_finite | is_negative | has_empty_range | (lines.loss_share > 1)


def _arms_by_winding(converted: pd.DataFrame) -> list[pd.DataFrame]:
    """Three-winding transformers are converted to all high arms, then the middle, then the low."""
    count = len(converted) // 3
    return [converted[k * count : (k + 1) * count] for k in range(3)]


def _leakage_siemens(rows: pd.DataFrame) -> Floats:
    per_km = numbers(rows, "g_us_per_km", 0) * 1e-6
    return per_km * numbers(rows, "length_km", 0) * numbers(rows, "parallel", 1)


def _forest(start: Ints, end: Ints, size: int) -> Mask:
    """Keep just enough switches to join the same buses, as a ring of them has no single flow."""
    keep = np.ones(len(start), dtype=bool)
    component_count = components(start, end, size).max() + 1
    has_ring = len(start) > size - component_count
    if has_ring:
        from scipy.cluster.hierarchy import DisjointSet

        joined = DisjointSet(range(size))
        keep[:] = [joined.merge(a, b) for a, b in zip(start.tolist(), end.tolist(), strict=True)]
    return keep


def _rating(rows: pd.DataFrame, nameplate: Floats) -> Floats:
    """The MVA that the market may use."""
    return _derated(rows, nameplate, numbers(rows, "max_loading_percent", 100) / 100)


def _derated(rows: pd.DataFrame, nameplate: Floats, share: Floats | float = 1.0) -> Floats:
    """In MVA, after derating. It is infinite where the net gives none, or only a placeholder."""
    rating = nameplate * numbers(rows, "df", 1) * numbers(rows, "parallel", 1) * share
    unlimited = np.isnan(rating) | (rating == 0) | (nameplate >= PLACEHOLDER_MVA)
    unlimited |= np.isclose(nameplate, UNRATED_MVA, rtol=1e-7)
    return np.where(unlimited, np.inf, rating)
