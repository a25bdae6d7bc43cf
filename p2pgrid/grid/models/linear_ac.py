"""The distribution grid of Moret et al.'s problem (3): AC power flow, linearised about 1 pu."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.case.grid import Grid, Lines
from p2pgrid.grid.flows import idle_angles
from p2pgrid.grid.models.base import GridModel, LineState
from p2pgrid.grid.models.line_limits import Flows, add_line_angle_limits, add_ratings
from p2pgrid.grid.models.ptdf import add_angles
from p2pgrid.grid.network import Line, Network
from p2pgrid.solvers.algebra import FREE, constraints, free_variables, variables
from p2pgrid.solvers.compiling.inputs import is_number


class LinearAc(GridModel):
    has_voltages = True

    def add(self, block: Any, network: Network) -> None:
        flows = add_flows(block, network)
        block.voltage = variables(dict(zip(network.bus_keys, network.voltage_bands, strict=True)))
        voltage = list(block.voltage.values())
        network.squared_voltage = lambda bus: self.squared_voltages(voltage[bus])
        network.handles.add_variables(
            "voltage", network.positions(range(len(voltage))), block.voltage
        )
        block.voltage_drop = constraints(  # (3b) and (3c), solved for the voltage
            {
                line.name: voltage[line.start] / line.tap
                - voltage[line.end]
                - line.resistance * p
                - line.reactance * q
                == 0
                for line, p, q in flows
            }
        )
        has_limits = network.market.system.has_limits
        limits_angles = has_limits and math.isfinite(network.operator.max_angle)
        if network.has_loops or limits_angles or network.literal:
            angle = add_angle_drops(block, network, flows)
            if limits_angles:
                add_bus_angle_limits(block, network, angle)
        add_line_angle_limits(block, network, lambda line, angle: _angle_drop(block, line) - angle)
        shunts = zip(network.susceptance, voltage, strict=True)
        add_reactive_balance(
            block, network, [self.shunt_supply(b, v) if b else 0 for b, v in shunts]
        )

    def widest_angles(self, grid: Grid) -> Floats:
        lines = grid.lines
        return lines.tap * np.hypot(lines.resistance, lines.reactance) * lines.rating

    def angle_drops(self, lines: Lines, state: LineState) -> Floats:
        drop = lines.reactance * state.active - lines.resistance * state.reactive
        return lines.shift + lines.tap * drop

    def voltage_errors(self, lines: Lines, state: LineState) -> Floats:
        drop = state.start_vm / lines.tap - state.end_vm
        return drop - lines.resistance * state.active - lines.reactance * state.reactive

    def shunt_supply(self, susceptance: Any, vm: Any) -> Any:
        return susceptance * self.squared_voltages(vm)

    def squared_voltages(self, vm: Any) -> Any:
        """The tangent at 1 pu."""
        return 2 * vm - 1


MODEL = LinearAc()


def add_flows(block: Any, network: Network) -> Flows:
    """Active and reactive flows within (3d). Returns each AC line with its two."""
    block.flow = variables(
        {line.name: network.flow_range(line) if line.is_hvdc else FREE for line in network.lines}
    )
    block.reactive_flow = free_variables(line.name for line in network.ac_lines)
    network.handles.add_variables(
        "reactive_flow", (line.position for line in network.ac_lines), block.reactive_flow
    )
    flows = [
        (line, block.flow[line.name], block.reactive_flow[line.name]) for line in network.ac_lines
    ]
    add_ratings(block, network, flows)
    return flows


def _angle_drop(block: Any, line: Line) -> Any:
    p = block.flow[line.name]
    q = block.reactive_flow[line.name]
    return line.tap * (line.reactance * p - line.resistance * q)


def add_angle_drops(block: Any, network: Network, flows: Flows) -> list[Any]:
    """(3b) and (3c), solved for the angle."""
    angle = add_angles(block, network)
    block.angle_drop = constraints(
        {
            line.name: angle[line.start] - angle[line.end] - _angle_drop(block, line) == line.shift
            for line, _, _ in flows
        }
    )
    return angle


def add_bus_angle_limits(block: Any, network: Network, angle: list[Any]) -> None:
    """(3h), measured from the root and net of vector groups."""
    grid = network.grid
    limit = float(network.operator.max_angle)
    roots = grid.references(grid.area)[grid.area]
    idle = idle_angles(grid).tolist()
    block.angle_limit = constraints(
        {
            key: (idle[bus] - limit, angle[bus] - angle[roots[bus]], idle[bus] + limit)
            for bus, key in enumerate(network.bus_keys)
            if bus != roots[bus]
        }
    )
    limited = (bus for bus, root in enumerate(roots) if bus != root)
    network.handles.add_constraints("angle_limit", network.positions(limited), block.angle_limit)


def add_reactive_balance(block: Any, network: Network, supply: list[Any]) -> None:
    """(5i), on the operator's own copy of each agent's q.

    `supply` is what each bus gets from its shunts, less its lines' reactive losses.
    """
    market = network.market
    grid = network.grid
    agents = [agent for agent in network.agents if market.has_reactive(agent)]
    block.reactive_injection = free_variables(market.agents.name[agent] for agent in agents)
    for agent, injection in zip(agents, block.reactive_injection.values(), strict=True):
        supply[network.bus_of(agent)] += injection
    for line in network.ac_lines:
        supply[line.start] -= block.reactive_flow[line.name]
        supply[line.end] += block.reactive_flow[line.name]
    passing = [end for end in market.system.boundaries_of[network.index] if end[0].passes_reactive]
    if passing:
        block.reactive_exchange = free_variables(boundary.name for boundary, _, _ in passing)
    for boundary, bus, sign in passing:
        supply[bus] += sign * block.reactive_exchange[boundary.name]
    is_balanced = market.system.balances_reactive[network.operator.buses]
    least, most = market.system.source_reactive[:, network.operator.buses].tolist()
    if sources := [bus for bus in grid.sources if is_balanced[bus] and (least[bus] or most[bus])]:
        block.source_reactive = variables(
            {network.bus_keys[k]: (least[k], most[k]) for k in sources}
        )
        network.handles.add_variables(
            "source_reactive", network.positions(sources), block.source_reactive
        )
    for bus in sources:
        supply[bus] += block.source_reactive[network.bus_keys[bus]]
    # Nothing meets at a bus that only HVDC reaches.
    buses = [bus for bus, net in enumerate(supply) if is_balanced[bus] and not is_number(net)]
    block.reactive_balance = constraints({network.bus_keys[bus]: supply[bus] == 0 for bus in buses})
    network.handles.add_constraints(
        "reactive_balance", network.positions(buses), block.reactive_balance
    )
