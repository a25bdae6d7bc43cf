"""A radial feeder's AC power flow, exact but for one cone on each line."""

from __future__ import annotations

import math
from typing import Any

from p2pgrid.grid.models.linear_ac import add_angle_drops, add_flows, add_reactive_balance
from p2pgrid.grid.network import Network
from p2pgrid.solvers.algebra import between, constraints, free_variables, variables
from p2pgrid.solvers.handles import Handles

# The cone divides by the voltage, and no feeder runs this low.
LEAST_VM_PU = 0.2


def add_branch_flow(block: Any, network: Network, handles: Handles) -> None:
    flows = add_flows(block, network, handles)
    square = _add_squared_voltages(block, network, handles)
    # With flows taken at the middle of a line, the drop is linear in the squared voltages.
    block.voltage_drop = constraints(
        {
            line.name: square[line.start] / line.tap**2
            - square[line.end]
            - 2 * (line.resistance * p + line.reactance * q)
            == 0
            for line, p, q in flows
        }
    )
    if network.has_loops:  # parallel lines see the same angle
        add_angle_drops(block, network, flows, handles)

    carrying = [(line, p, q) for line, p, q in flows if line.has_current]
    # |z|·I², in MVA: of the same size as the other variables, which I² is not.
    block.series_loss = free_variables(line.name for line, _, _ in carrying)
    positions = [line.position for line, _, _ in carrying]
    handles.add_variables("series_loss", positions, block.series_loss)
    supply = [b * v if b else 0 for b, v in zip(network.susceptance, square, strict=True)]
    cones, active = {}, {}
    for (line, p, q), loss in zip(carrying, block.series_loss.values(), strict=True):
        size = math.hypot(line.resistance, line.reactance)
        mean_square = (square[line.start] / line.tap**2 + square[line.end]) / 2
        cones[line.name] = size * (p**2 + q**2 + loss**2 / 4) - loss * mean_square <= 0
        if line.name in block.loss:
            active[line.name] = block.loss[line.name] - line.resistance / size * loss == 0
        for bus in (line.start, line.end):
            supply[bus] -= line.reactance / size / 2 * loss
    block.current_cone, block.active_loss = constraints(cones), constraints(active)
    handles.add_relaxed("loss_curve", positions, block.current_cone)
    add_reactive_balance(block, network, supply, handles)


def _add_squared_voltages(block: Any, network: Network, handles: Handles) -> list[Any]:
    bounds = [between(max(low, LEAST_VM_PU) ** 2, high**2) for low, high in network.voltage_bands]
    block.squared_voltage = variables(dict(zip(network.key, bounds, strict=True)))
    positions = network.positions(range(len(bounds)))
    handles.add_variables("voltage", positions, block.squared_voltage)
    return list(block.squared_voltage.values())
