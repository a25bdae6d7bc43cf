"""pandapower's AC power flow on a dispatch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

from p2pgrid.arrays import Floats, Ints, Mask, components, sum_by
from p2pgrid.case.grid import Grid
from p2pgrid.case.system import System
from p2pgrid.io.grids.net import empty_net

# An ideal transformer cannot be fused into one bus, so it gets this reactance, in pu on 1 MVA.
LEAST_IMPEDANCE = 1e-7
MOST_PASSES = 20

Complexes = NDArray[np.complex128]


@dataclass(frozen=True)
class Dispatch:
    """Arrays by bus, in MW and Mvar, unless said otherwise."""

    grid: Grid  # the whole system; its last lines are ideal, and stand for the wired boundaries
    is_wired: Mask  # by boundary: one bus in two grids, with no tap changer between them
    is_copy: Mask  # the second appearance of such a bus
    slacks: Ints  # one for each synchronous area
    power: Complexes  # leaves out exchanges, and the reactive power that holds a voltage
    conductance: Floats  # the MW drawn at 1 pu, where the market has no-load losses
    held_vm: Floats  # NaN where nothing holds the voltage
    q_range: Floats  # 2 × buses: the least and the most reactive power for holding the voltage
    q_cleared: Floats  # what the holders make already, as part of `power`; `q_range` is on top
    angle: Floats  # the angles from which the power flow starts, in radians
    vm: Floats  # and the voltages


@dataclass(frozen=True)
class AcFlow:
    """Powers are complex, in MVA."""

    vm: Floats
    at_start: Complexes  # into each line of the dispatch's grid; zero for HVDC
    at_end: Complexes
    exchange: Floats  # by boundary, MW
    supplied: Complexes  # by bus: what slacks and voltage holders add to the dispatch
    angle: Floats  # by bus, in radians


class AcNet:
    """A dispatch's grid as a pandapower net, which serves every period of a run.

    Every bus is at 1 kV, and every branch is a transformer, which has both a tap and a shift.
    Buses that ideal lines join are fused into one pandapower bus, which is called a node here.
    """

    def __init__(self, dispatch: Dispatch) -> None:
        import pandapower as pp

        self.dispatch = dispatch
        self.net = empty_net()
        net = self.net
        lines = dispatch.grid.lines
        count = len(dispatch.power)
        impedance = np.hypot(lines.resistance, lines.reactance)
        self.is_ideal = lines.is_ideal
        self.is_real = real = ~lines.is_hvdc & ~self.is_ideal
        self.node = node = components(lines.start[self.is_ideal], lines.end[self.is_ideal], count)
        self.first_bus = np.unique(node, return_index=True)[1]
        nodes = pp.create_buses(net, len(self.first_bus), vn_kv=1.0)
        impedance = np.where(impedance > 0, impedance, LEAST_IMPEDANCE)[real]
        # Rounding alone leaves a mismatch in proportion to the largest admittance.
        self.tolerance = max(1e-9, 1e-14 / impedance.min(initial=1))
        if real.any():
            pp.create_transformers_from_parameters(
                net,
                node[lines.start[real]],
                node[lines.end[real]],
                sn_mva=1.0,
                vn_hv_kv=lines.tap[real],
                vn_lv_kv=1.0,
                vkr_percent=100 * lines.resistance[real],
                vk_percent=100 * np.where(lines.reactance[real] < 0, -impedance, impedance),
                pfe_kw=0.0,
                i0_percent=0.0,
                shift_degree=np.degrees(lines.shift[real]),
            )
        self.susceptance = dispatch.grid.buses.susceptance * ~dispatch.is_copy
        drawn = self._by_node(dispatch.conductance)
        pp.create_shunts(net, nodes, q_mvar=-self._by_node(self.susceptance), p_mw=drawn, vn_kv=1.0)
        pp.create_sgens(net, nodes, p_mw=0.0)
        pp.create_gens(net, nodes, p_mw=0.0)

    def flow(self, system: System, dispatch: Dispatch, cleared_exchange: Floats) -> AcFlow | None:
        """The power flow, or None if it does not converge even with unlimited reactive power."""
        self.dispatch = dispatch
        self._hold_voltages()
        for has_limits in (True, False):
            if flow := self._solve(system, cleared_exchange, has_limits):
                return flow
        return None

    def _hold_voltages(self) -> None:
        """Every node has a gen, which is in service while something holds the voltage there."""
        dispatch = self.dispatch
        node = self.node
        gens = self.net.gen
        # One bus holds each node's voltage: a slack before a source, and a source before a unit.
        held = np.flatnonzero(np.isfinite(dispatch.held_vm))
        held = np.concatenate([dispatch.slacks, dispatch.grid.sources, held])
        self.holders = held = held[np.unique(node[held], return_index=True)[1]]
        gens["in_service"] = gens.index.isin(node[held])
        gens["slack"] = gens.index.isin(node[dispatch.slacks])
        gens.loc[node[held], "vm_pu"] = dispatch.held_vm[held]
        gens["min_q_mvar"], gens["max_q_mvar"] = (
            self._by_node(q).clip(-1e9, 1e9) for q in dispatch.q_range
        )

    def _by_node(self, values: Floats) -> Floats:
        return sum_by(self.node, values, len(self.first_bus))

    def _solve(self, system: System, cleared: Floats, has_limits: bool) -> AcFlow | None:
        """Each pass hands what the feeders really draw one level further up."""
        dispatch = self.dispatch
        count = len(self.node)
        upper, lower = (buses[~dispatch.is_wired] for buses in system.boundary_buses)
        planned = cleared[~dispatch.is_wired]
        drawn = planned.astype(complex)
        fixed = dispatch.power + sum_by(lower, planned, count)
        for _ in range(MOST_PASSES):
            power = fixed - _complex_sum_by(upper, drawn, count)
            if not self._run(power, has_limits):
                return None
            vm = self.net.res_bus.vm_pu.to_numpy()[self.node]
            from_shunts = (1j * self.susceptance - dispatch.conductance) * vm**2
            at_start, at_end, supplied = self._flows(power + from_shunts)
            before = drawn
            drawn = planned + supplied[lower]
            if np.abs(drawn - before).max(initial=0) <= 100 * self.tolerance:
                exchange = np.zeros(len(cleared))
                exchange[~dispatch.is_wired] = drawn.real
                exchange[dispatch.is_wired] = at_start[system.line_count :].real
                supplied[lower] = 0
                angle = np.radians(self.net.res_bus.va_degree.to_numpy()[self.node])
                return AcFlow(vm, at_start, at_end, exchange, supplied, angle)
        return None

    def _run(self, power: Complexes, has_limits: bool) -> bool:
        import pandapower as pp

        net = self.net
        net.sgen["p_mw"] = self._by_node(power.real)
        net.sgen["q_mvar"] = self._by_node(power.imag)
        try:
            pp.runpp(
                net,
                init_vm_pu=self.dispatch.vm[self.first_bus],
                init_va_degree=np.degrees(self.dispatch.angle[self.first_bus]),
                calculate_voltage_angles=True,
                trafo_model="pi",
                enforce_q_lims=has_limits,
                tolerance_mva=self.tolerance,
                max_iteration=30,
                numba=False,
            )
        except pp.LoadflowNotConverged:
            return False
        return bool(np.isfinite(net.res_bus.vm_pu).all())

    def _flows(self, injected: Complexes) -> tuple[Complexes, Complexes, Complexes]:
        lines = self.dispatch.grid.lines
        branches = self.net.res_trafo
        count = len(self.node)
        at_start, at_end = np.zeros((2, len(lines)), dtype=complex)
        at_start[self.is_real] = branches.p_hv_mw + 1j * branches.q_hv_mvar
        at_end[self.is_real] = branches.p_lv_mw + 1j * branches.q_lv_mvar
        spare = injected - _complex_sum_by(lines.start, at_start, count)
        spare -= _complex_sum_by(lines.end, at_end, count)
        supplied = np.zeros(count, dtype=complex)
        spare_by_node = _complex_sum_by(self.node, spare, len(self.first_bus))
        supplied[self.holders] = -spare_by_node[self.node[self.holders]]
        if self.is_ideal.any():
            # pandapower sees one bus; what is spare at each of its parts crosses the ideal lines.
            unit = sparse.identity(count, format="csr")
            incidence = unit[lines.start[self.is_ideal]] - unit[lines.end[self.is_ideal]]
            grounded = incidence.T @ incidence + unit[self.first_bus].T @ unit[self.first_bus]
            flow = incidence @ spsolve(grounded.tocsc().astype(complex), spare + supplied)
            at_start[self.is_ideal] = flow
            at_end[self.is_ideal] = -flow
        return at_start, at_end, supplied


def _complex_sum_by(groups: Ints, values: Complexes, count: int) -> Complexes:
    return sum_by(groups, values.real, count) + 1j * sum_by(groups, values.imag, count)
