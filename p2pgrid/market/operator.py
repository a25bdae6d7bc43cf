"""An operator's block: what problems (2) and (3) have in common."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from p2pgrid.case.market import Market
from p2pgrid.grid.models.branch_flow import add_branch_flow
from p2pgrid.grid.models.linear_ac import add_linear_ac
from p2pgrid.grid.models.ptdf import add_ptdf
from p2pgrid.grid.network import Network
from p2pgrid.market.allocation.debts import Debt
from p2pgrid.solvers.algebra import constraints, free_variables, total, weighted_sum
from p2pgrid.solvers.handles import Handles

# A grid model adds `flow`, the law that it follows, and its limits.
GRID_MODELS: dict[str, Callable[[Any, Network, Handles], None]] = {
    "ptdf": add_ptdf,
    "linear_ac": add_linear_ac,
    "branch_flow": add_branch_flow,
}


def add_operator(
    block: Any,
    market: Market,
    index: int,
    injection_keys: Callable[[int], list[Any]],
    handles: Handles,
    *,
    literal: bool = False,
    balance_everywhere: bool = False,
) -> None:
    network = Network(market, index, literal=literal)
    keys = {agent: injection_keys(agent) for agent in market.agents_on[index]}
    block.injection = free_variables(key for own in keys.values() for key in own)
    for agent, own in keys.items():
        network.injected[network.bus_of(agent)] += [block.injection[key] for key in own]

    boundaries = market.system.boundaries_of[index]
    if boundaries:
        block.exchange = free_variables(boundary.name for boundary, _, _ in boundaries)
    for boundary, bus, sign in boundaries:
        network.injected[bus].append(sign * block.exchange[boundary.name])

    lossy = [line for line in network.lines if network.is_lossy[line.position]]
    block.loss = free_variables(line.name for line in lossy)
    handles.add_variables("loss", (line.position for line in lossy), block.loss)
    for line in lossy:
        for bus in (line.start, line.end):
            network.injected[bus].append(-0.5 * block.loss[line.name])

    GRID_MODELS[network.operator.model](block, network, handles)
    handles.add_variables("flow", (line.position for line in network.lines), block.flow)
    _add_loss_curves(block, network, lossy, handles)
    _add_balance(block, network, handles, set() if balance_everywhere else network.slack)


def _add_loss_curves(block: Any, network: Network, lossy: list[Any], handles: Handles) -> None:
    """(2d) and (3j), relaxed to inequalities."""
    curved, straight = {}, {}
    for line in lossy:
        flow, loss = block.flow[line.name], block.loss[line.name]
        if line.is_quadratic:
            square = flow**2
            if network.operator.has_voltages:
                square += block.reactive_flow[line.name] ** 2
            curved[line.name] = line.resistance * square - loss <= 0
        for segment, (slope, intercept) in enumerate(network.segments(line)):
            straight[line.name, segment, "forward"] = loss - slope * flow >= intercept
            straight[line.name, segment, "backward"] = loss + slope * flow >= intercept
            if segment == 0 and intercept < 0:
                straight[line.name, segment, "floor"] = loss >= 0
    position = {line.name: line.position for line in lossy}
    if curved:
        block.loss_curve = constraints(curved)
        handles.add_relaxed("loss_curve", (position[name] for name in curved), block.loss_curve)
    if straight:
        block.loss_segment = constraints(straight)
        handles.add_relaxed(
            "loss_curve", (position[key[0]] for key in straight), block.loss_segment
        )


def _add_balance(block: Any, network: Network, handles: Handles, left_out: set[int]) -> None:
    """(3e), and the same for a TSO.

    The reference bus is left out: the couplings imply it, and a second copy would make the
    split between trade and grid prices arbitrary.
    """
    terms = network.injected
    if not network.balances_by_ptdf:
        for line in network.lines:
            terms[line.start].append(-block.flow[line.name])
            terms[line.end].append(block.flow[line.name])
    buses = [bus for bus in range(len(terms)) if bus not in left_out]
    block.balance = constraints({network.key[bus]: total(terms[bus]) == 0 for bus in buses})
    handles.add_constraints("bus_balance", network.positions(buses), block.balance)


def allocation_rows(owed: Iterable[tuple[Any, Any, Debt]], loss: dict[int, Any]) -> dict[Any, Any]:
    """(5g) for each key, variable and debt. Debts in the same proportions share one long row."""
    rows, models = {}, dict[int, tuple[Any, float]]()
    for key, variable, debt in owed:
        if id(debt.mix) in models:
            model, size = models[id(debt.mix)]
            rows[key] = weighted_sum([1, -debt.size / size], [variable, model]) == 0
        else:
            models[id(debt.mix)] = variable, debt.size
            shares = (-debt.size * share for share in debt.mix)
            rows[key] = weighted_sum([1, *shares], [variable, *map(loss.get, debt.lines)]) == 0
    return rows
