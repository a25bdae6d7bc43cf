"""The transmission grid of Moret et al.'s problem (2): DC flows, line limits and HVDC links."""

from __future__ import annotations

from typing import Any

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.case.grid import Grid, Lines
from p2pgrid.grid.flows import PowerFlow
from p2pgrid.grid.models.base import GridModel, LineState
from p2pgrid.grid.models.line_limits import add_line_angle_limits
from p2pgrid.grid.network import Network
from p2pgrid.solvers.algebra import (
    FREE,
    constraints,
    free_variables,
    total,
    variables,
    weighted_sum,
)


class Ptdf(GridModel):
    def add(self, block: Any, network: Network) -> None:
        block.flow = variables({line.name: network.flow_range(line) for line in network.lines})
        if network.literal and not network.is_on_loop:
            _add_transfer_factors(block, network)
        elif network.has_loops:  # on a tree, the buses' balances settle the flows
            angle = add_angles(block, network)
            block.flow_law = constraints(  # (2b)
                {
                    line.name: angle[line.start]
                    - angle[line.end]
                    - line.tap * line.reactance * block.flow[line.name]
                    == line.shift
                    for line in network.ac_lines
                }
            )
        add_line_angle_limits(
            block,
            network,
            lambda line, angle: line.tap * line.reactance * block.flow[line.name] - angle,
        )

    def widest_angles(self, grid: Grid) -> Floats:
        lines = grid.lines
        return lines.tap * np.abs(lines.reactance) * lines.rating

    def angle_drops(self, lines: Lines, state: LineState) -> Floats:
        return lines.shift + lines.tap * lines.reactance * state.active


MODEL = Ptdf()


def add_angles(block: Any, network: Network) -> list[Any]:
    """Each bus's angle, which is zero at a reference bus: (3g)."""
    keys = network.bus_keys
    references = network.angle_references
    block.angle = variables(
        {key: (0, 0) if k in references else FREE for k, key in enumerate(keys)}
    )
    network.handles.add_variables("angle", network.positions(range(len(keys))), block.angle)
    return list(block.angle.values())


def _add_transfer_factors(block: Any, network: Network) -> None:
    """(2b) as printed, with a dense PTDF."""
    grid = network.grid
    block.net_injection = free_variables(network.bus_keys)
    net = list(block.net_injection.values())
    for bus, terms in enumerate(network.injected):
        terms.append(-net[bus])
    for line in network.lines:
        if line.is_hvdc:
            network.injected[line.start].append(-block.flow[line.name])
            network.injected[line.end].append(block.flow[line.name])
    network.has_flows_injected = True

    power_flow = PowerFlow(grid)
    factors = power_flow.transfer_factors(np.arange(len(net)))[~grid.lines.is_hvdc]
    circulating = power_flow.solve(np.zeros(len(net)))[0][~grid.lines.is_hvdc]
    block.flow_law = constraints(
        {
            line.name: block.flow[line.name] - weighted_sum(row.tolist(), net) == float(constant)
            for line, row, constant in zip(network.ac_lines, factors, circulating, strict=True)
        }
    )
    block.area_balance = constraints(
        {
            area: total(net[bus] for bus in np.flatnonzero(grid.area == area)) == 0
            for area in range(grid.area.max() + 1)
        }
    )
