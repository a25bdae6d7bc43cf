"""The distribution grid of problem (3): AC power flow, linearised about 1 pu."""

from __future__ import annotations

import math
from typing import Any

from p2pgrid.model.algebra import FREE, between, constraints, free_variables, variables
from p2pgrid.model.handles import Handles
from p2pgrid.model.network import Network
from p2pgrid.model.ptdf import add_angles
from p2pgrid.physics.flows import idle_angles


def add_linear_ac(block: Any, network: Network, handles: Handles) -> None:
    block.flow = variables(
        {
            line.name: between(-line.limit, line.limit) if line.is_hvdc else FREE
            for line in network.lines
        }
    )
    block.reactive_flow = free_variables(line.name for line in network.ac_lines)
    handles.add_variables(
        "reactive_flow", (line.position for line in network.ac_lines), block.reactive_flow
    )
    flows = [
        (line, block.flow[line.name], block.reactive_flow[line.name]) for line in network.ac_lines
    ]

    voltage = _add_voltages(block, network, handles)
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
    limits_angles = network.has_limits and math.isfinite(network.operator.max_angle)
    if network.has_loops or limits_angles or network.literal:
        angle = add_angles(block, network)
        block.angle_drop = constraints(  # and for the angle
            {
                line.name: angle[line.start]
                - angle[line.end]
                - line.tap * (line.reactance * p - line.resistance * q)
                == line.shift
                for line, p, q in flows
            }
        )
        if limits_angles:
            _add_angle_limits(block, network, angle)
    block.rating = constraints(  # (3d)
        {
            line.name: p**2 + q**2 <= line.limit**2
            for line, p, q in flows
            if math.isfinite(line.limit)
        }
    )
    _add_reactive_balance(block, network, voltage, handles)


def _add_voltages(block: Any, network: Network, handles: Handles) -> list[Any]:
    """(3i). A source keeps its own voltage."""
    grid = network.grid
    bands = map(between, grid.buses.min_vm.tolist(), grid.buses.max_vm.tolist())
    bounds = list(bands) if network.has_limits else [FREE] * len(grid.buses)
    for bus, held in zip(grid.sources, grid.source_vm.tolist(), strict=True):
        bounds[bus] = (held, held)
    block.voltage = variables(dict(zip(network.key, bounds, strict=True)))
    handles.add_variables("voltage", network.positions(range(len(bounds))), block.voltage)
    return list(block.voltage.values())


def _add_angle_limits(block: Any, network: Network, angle: list[Any]) -> None:
    """(3h), measured from the root and net of vector groups."""
    grid, limit = network.grid, float(network.operator.max_angle)
    roots, idle = grid.references(grid.area)[grid.area], idle_angles(grid).tolist()
    block.angle_limit = constraints(
        {
            key: (idle[bus] - limit, angle[bus] - angle[roots[bus]], idle[bus] + limit)
            for bus, key in enumerate(network.key)
            if bus != roots[bus]
        }
    )


def _add_reactive_balance(
    block: Any, network: Network, voltage: list[Any], handles: Handles
) -> None:
    """(5i), on the operator's own copy of each agent's q. A source supplies any amount."""
    market, grid = network.market, network.grid
    agents = [agent for agent in network.agents if market.has_reactive(agent)]
    block.reactive_injection = free_variables(market.agents.name[agent] for agent in agents)
    # A shunt gives b·v², which is b·(2v − 1) near 1 pu.
    supply = [
        b * (2 * v - 1) if b else 0
        for b, v in zip(grid.buses.susceptance.tolist(), voltage, strict=True)
    ]
    for agent, injection in zip(agents, block.reactive_injection.values(), strict=True):
        supply[network.bus_of(agent)] += injection
    for line in network.ac_lines:
        supply[line.start] -= block.reactive_flow[line.name]
        supply[line.end] += block.reactive_flow[line.name]
    buses = sorted(set(range(len(supply))) - set(grid.sources.tolist()))
    block.reactive_balance = constraints({network.key[bus]: supply[bus] == 0 for bus in buses})
    handles.add_constraints("reactive_balance", network.positions(buses), block.reactive_balance)
