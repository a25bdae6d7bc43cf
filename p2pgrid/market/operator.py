"""An operator's block: what problems (2) and (3) of Moret et al. have in common."""

from __future__ import annotations

from typing import Any

from pyomo.core import Block, quicksum

from p2pgrid.case.no_load import no_load_of
from p2pgrid.grid.network import Line, Network
from p2pgrid.market.draft import Draft
from p2pgrid.market.forms import Form
from p2pgrid.solvers.algebra import constraints, free_variables, total


def add_operators(draft: Draft, form: Form) -> None:
    draft.block.operator = Block([operator.name for operator in draft.market.operators])
    draft.operators.extend(draft.block.operator.values())
    for index, block in enumerate(draft.operators):
        add_operator(block, index, draft, form)


def add_operator(block: Any, index: int, draft: Draft, form: Form) -> None:
    market = draft.market
    handles = draft.handles
    network = Network(market, index, draft.curves, draft.inputs, handles, literal=form.is_literal)
    block.injection = free_variables(key for k in network.agents for key in draft.injections[k])
    for agent in network.agents:
        network.injected[network.bus_of(agent)] += [
            block.injection[key] for key in draft.injections[agent]
        ]

    if boundaries := market.system.boundaries_of[index]:
        block.exchange = free_variables(boundary.name for boundary, _, _ in boundaries)
    for boundary, bus, sign in boundaries:
        network.injected[bus].append(sign * block.exchange[boundary.name])

    # Half of a line's loss is drawn at each end.
    lossy = [line for line in network.lines if line.is_lossy]
    block.loss = free_variables(line.name for line in lossy)
    handles.add_variables("loss", (line.position for line in lossy), block.loss)
    for line in lossy:
        for bus in (line.start, line.end):
            network.injected[bus].append(-0.5 * block.loss[line.name])

    grid_model: Any = network.operator.traits
    grid_model.add(block, network)
    handles.add_variables("flow", (line.position for line in network.lines), block.flow)
    _add_loss_curves(block, network)
    no_load = _add_no_load(block, network)
    left_out = set() if form.balances_reference_bus else network.slack
    _add_balance(block, network, no_load, left_out)


def _add_loss_curves(block: Any, network: Network) -> None:
    """(2d) and (3j), relaxed to inequalities: a loss is at least r·flow², or each segment."""
    curved = {}
    straight: dict[Any, Any] = {}
    position = {}
    for line in network.lines:
        if not line.is_lossy or line.has_current:  # with a current, the grid model gives the loss
            continue
        position[line.name] = line.position
        if network.curves.resistance[line.position]:
            square = block.flow[line.name] ** 2
            if network.operator.has_voltages:
                square += block.reactive_flow[line.name] ** 2
            curved[line.name] = line.resistance * square - block.loss[line.name] <= 0
        else:
            straight |= _loss_segments(block, network, line)
    if curved:
        block.loss_curve = constraints(curved)
        network.handles.add_relaxed(
            "loss_curve", (position[name] for name in curved), block.loss_curve
        )
    if straight:
        block.loss_segment = constraints(straight)
        lines = (position[name] for name, _, _ in straight)
        network.handles.add_relaxed("loss_curve", lines, block.loss_segment)


def _loss_segments(block: Any, network: Network, line: Line) -> dict[Any, Any]:
    """A piecewise linear loss curve's rows, for each direction in which the line can carry flow."""
    curves = network.curves
    flow = block.flow[line.name]
    loss = block.loss[line.name]
    k = line.position
    count = curves.slopes.shape[1]
    rows: dict[Any, Any] = {}
    for segment in range(count):
        if not (curves.slopes[k, segment] or curves.intercepts[k, segment]):
            continue
        slope = network.inputs.loss_slope[k * count + segment]
        intercept = network.inputs.loss_intercept[k * count + segment]
        if curves.direction[k] >= 0:
            rows[line.name, segment, "forward"] = loss - slope * flow >= intercept
        if curves.direction[k] <= 0:
            rows[line.name, segment, "backward"] = loss + slope * flow >= intercept
    if curves.intercepts[k, 0] < 0:  # the segments alone would allow a negative loss at no flow
        rows[line.name, 0, "floor"] = loss >= 0
    return rows


def _add_no_load(block: Any, network: Network) -> dict[int, Any]:
    """Agents supply each pool's sum of no-load losses. Returns what each bus draws."""
    no_load = no_load_of(network.market)
    first_bus = network.operator.buses.start
    is_inside = no_load.operator[no_load.pool] == network.index
    by_bus: dict[int, Any] = {}
    drawn: dict[int, list[Any]] = {}
    for bus, pool in zip(no_load.buses[is_inside], no_load.pool[is_inside].tolist(), strict=True):
        square = network.squared_voltage(bus - first_bus)
        loss = no_load.conductance.item(bus) * square - no_load.metered.item(bus)
        by_bus[bus - first_bus] = loss
        drawn.setdefault(pool, []).append(loss)
    if drawn:
        block.no_load_loss = free_variables(drawn)
        network.handles.add_variables("no_load_loss", drawn, block.no_load_loss)
        block.no_load_sum = constraints(
            {pool: block.no_load_loss[pool] - quicksum(terms) == 0 for pool, terms in drawn.items()}
        )
    return by_bus


def _add_balance(block: Any, network: Network, no_load: dict[int, Any], left_out: set[int]) -> None:
    """(3e), and the same for a TSO.

    The reference bus is left out: the couplings imply it, and a second copy would make the
    split between trade and grid prices arbitrary.
    """
    terms = network.injected
    if not network.has_flows_injected:
        for line in network.lines:
            terms[line.start].append(-block.flow[line.name])
            terms[line.end].append(block.flow[line.name])
    buses = [bus for bus in range(len(terms)) if bus not in left_out]
    block.balance = constraints(
        {network.bus_keys[bus]: total(terms[bus]) == no_load.get(bus, 0) for bus in buses}
    )
    network.handles.add_constraints("bus_balance", network.positions(buses), block.balance)
