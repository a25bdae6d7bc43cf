"""The transmission grid of problem (2): DC flows, line limits and HVDC links."""

from __future__ import annotations

from typing import Any

import numpy as np

from p2pgrid.grid.flows import PowerFlow
from p2pgrid.grid.network import Network
from p2pgrid.solvers.algebra import (
    FREE,
    between,
    constraints,
    free_variables,
    total,
    variables,
    weighted_sum,
)
from p2pgrid.solvers.handles import Handles


def add_ptdf(block: Any, network: Network, handles: Handles) -> None:
    block.flow = variables(
        {line.name: between(-line.limit, line.limit) for line in network.lines}
    )  # (2c)
    if network.literal and not network.is_on_loop:
        _add_transfer_factors(block, network)
    elif network.has_loops:  # on a tree, the buses' balances settle the flows
        angle = add_angles(block, network, handles)
        block.flow_law = constraints(
            {
                line.name: angle[line.start]
                - angle[line.end]
                - line.tap * line.reactance * block.flow[line.name]
                == line.shift
                for line in network.ac_lines
            }
        )


def add_angles(block: Any, network: Network, handles: Handles) -> list[Any]:
    """(3g)."""
    block.angle = variables(
        {key: (0, 0) if bus in network.references else FREE for bus, key in enumerate(network.key)}
    )
    handles.add_variables("angle", network.positions(range(len(network.key))), block.angle)
    return list(block.angle.values())


def _add_transfer_factors(block: Any, network: Network) -> None:
    """(2b) as printed, with a dense PTDF."""
    grid = network.grid
    block.net_injection = free_variables(network.key)
    net = list(block.net_injection.values())
    for bus, terms in enumerate(network.injected):
        terms.append(-net[bus])
    for line in network.lines:
        if line.is_hvdc:
            network.injected[line.start].append(-block.flow[line.name])
            network.injected[line.end].append(block.flow[line.name])
    network.balances_by_ptdf = True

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
