"""pandapower's AC power flow on a dispatch.

Each synchronous area has its own slack. Where a tap changer separates a feeder from the grid above,
the upper grid sees the feeder as a load. What the feeder really draws is only known after its own
power flow, so the whole is repeated until those loads reach a fixed point.
"""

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
MOST_NEWTON_STEPS = 30
# The mismatch allowed at a bus, in MVA: this much, or this share of the largest admittance.
LEAST_TOLERANCE = 1e-9
ROUNDING_SHARE = 1e-14
# The passes end once no feeder's load changes by more than this many times that mismatch.
PASS_TOLERANCE_FACTOR = 100
UNLIMITED_MVAR = 1e9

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
        lines = dispatch.grid.lines
        self.is_ideal = lines.is_ideal
        self.is_real = ~lines.is_hvdc & ~self.is_ideal
        bus_count = len(dispatch.power)
        self.node = components(lines.start[self.is_ideal], lines.end[self.is_ideal], bus_count)
        _, self.first_bus = np.unique(self.node, return_index=True)  # by node
        self.susceptance = dispatch.grid.buses.susceptance * ~dispatch.is_copy

        impedance = np.hypot(lines.resistance, lines.reactance)[self.is_real]
        impedance = np.where(impedance > 0, impedance, LEAST_IMPEDANCE)
        # Rounding alone leaves a mismatch in proportion to the largest admittance.
        self.tolerance = max(LEAST_TOLERANCE, ROUNDING_SHARE / impedance.min(initial=1))

        self.net = empty_net()
        nodes = pp.create_buses(self.net, len(self.first_bus), vn_kv=1.0)
        if self.is_real.any():
            self._create_branches(impedance)
        shunt_mw = self._by_node(dispatch.conductance)
        shunt_mvar = -self._by_node(self.susceptance)
        pp.create_shunts(self.net, nodes, q_mvar=shunt_mvar, p_mw=shunt_mw, vn_kv=1.0)
        pp.create_sgens(self.net, nodes, p_mw=0.0)
        pp.create_gens(self.net, nodes, p_mw=0.0)

    def _create_branches(self, impedance: Floats) -> None:
        """A transformer for each real line. `impedance` is the magnitude of theirs."""
        import pandapower as pp

        lines = self.dispatch.grid.lines
        real = self.is_real
        pp.create_transformers_from_parameters(
            self.net,
            self.node[lines.start[real]],
            self.node[lines.end[real]],
            sn_mva=1.0,
            vn_hv_kv=lines.tap[real],
            vn_lv_kv=1.0,
            vkr_percent=100 * lines.resistance[real],
            vk_percent=100 * np.where(lines.reactance[real] < 0, -impedance, impedance),
            pfe_kw=0.0,
            i0_percent=0.0,
            shift_degree=np.degrees(lines.shift[real]),
        )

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
        with_setpoint = np.flatnonzero(np.isfinite(dispatch.held_vm))
        candidates = np.concatenate([dispatch.slacks, dispatch.grid.sources, with_setpoint])
        held_nodes, first_candidate = np.unique(node[candidates], return_index=True)
        self.holders = candidates[first_candidate]
        gens["in_service"] = gens.index.isin(held_nodes)
        gens["slack"] = gens.index.isin(node[dispatch.slacks])
        gens.loc[held_nodes, "vm_pu"] = dispatch.held_vm[self.holders]
        for column, limit in zip(("min_q_mvar", "max_q_mvar"), dispatch.q_range, strict=True):
            gens[column] = self._by_node(limit).clip(-UNLIMITED_MVAR, UNLIMITED_MVAR)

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
            if np.abs(drawn - before).max(initial=0) <= PASS_TOLERANCE_FACTOR * self.tolerance:
                exchange = np.zeros(len(cleared))
                exchange[~dispatch.is_wired] = drawn.real
                exchange[dispatch.is_wired] = at_start[system.line_count :].real
                supplied[lower] = 0  # that power is part of the exchange
                angle = np.radians(self.net.res_bus.va_degree.to_numpy()[self.node])
                return AcFlow(vm, at_start, at_end, exchange, supplied, angle)
        return None

    def _run(self, power: Complexes, has_limits: bool) -> bool:
        """One Newton-Raphson power flow with these injections. Returns whether it converged."""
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
                max_iteration=MOST_NEWTON_STEPS,
                numba=False,
            )
        except pp.LoadflowNotConverged:
            return False
        return bool(np.isfinite(net.res_bus.vm_pu).all())

    def _flows(self, injected: Complexes) -> tuple[Complexes, Complexes, Complexes]:
        """The `at_start`, `at_end` and `supplied` of an `AcFlow`, from the last power flow."""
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
            flow = self._ideal_flows(spare + supplied)
            at_start[self.is_ideal] = flow
            at_end[self.is_ideal] = -flow
        return at_start, at_end, supplied

    def _ideal_flows(self, spare: Complexes) -> Complexes:
        """The flows on ideal lines that carry off what is spare at each bus of a node.

        pandapower does not see these lines. They are solved as a network of equal impedances, whose
        Laplacian is grounded at the first bus of each node.
        """
        lines = self.dispatch.grid.lines
        unit = sparse.identity(len(self.node), format="csr")
        incidence = unit[lines.start[self.is_ideal]] - unit[lines.end[self.is_ideal]]
        ground = unit[self.first_bus]
        laplacian = incidence.T @ incidence + ground.T @ ground
        return incidence @ spsolve(laplacian.tocsc().astype(complex), spare)


def _complex_sum_by(groups: Ints, values: Complexes, count: int) -> Complexes:
    return sum_by(groups, values.real, count) + 1j * sum_by(groups, values.imag, count)
