"""The allocations that regulators make once the market has cleared. Rows are periods."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from p2pgrid.arrays import Floats, ratio, sum_by
from p2pgrid.case.case import market_of
from p2pgrid.case.market import Market
from p2pgrid.case.system import Operator
from p2pgrid.grid.sensitivity import sensitivity
from p2pgrid.grid.tracing import traced_losses
from p2pgrid.grid.z_bus import bus_losses
from p2pgrid.results.result import Result, record_of

Columns = Mapping[str, Floats]


def pro_rata(result: Result) -> Floats:
    """Each operator's losses, in proportion to the power that its own agents make or use."""
    market, agents, lines = _parts(result)
    return sum(
        _losses(operator, lines) * _by_size(market, index, agents)
        for index, operator in enumerate(market.operators)
    ) + np.zeros(agents["p_mw"].shape)


def _parts(result: Result) -> tuple[Market, Columns, Columns]:
    books = record_of(result).books
    return market_of(result.case), books["agents"], books["lines"]


def _losses(operator: Operator, lines: Columns) -> Floats:
    return lines["loss_mw"][:, operator.lines].sum(axis=1, keepdims=True)


def _by_size(market: Market, operator: int, agents: Columns) -> Floats:
    """If the operator's own agents are idle, all agents share; and equally if all are idle."""
    size = np.abs(agents["p_mw"])
    weight = size + 1
    noise = 1e-9 * (size.sum(axis=1, keepdims=True) + 1e-9)
    for preferred in (size, size * (market.agents.operator == operator)):
        weight = np.where(preferred.sum(axis=1, keepdims=True) > noise, preferred, weight)
    return weight / weight.sum(axis=1, keepdims=True)


def marginal(result: Result) -> Floats:
    """Each agent's power times what 1 MW more of it adds to an operator's losses, scaled to them.

    An agent that relieves the grid gets a negative share.
    """
    market, agents, lines = _parts(result)
    system = market.system
    allocated = np.zeros(agents["p_mw"].shape)
    square = lines["p_mw"] ** 2 + lines["q_mvar"] ** 2
    slope = ratio(2 * lines["loss_mw"], square, square > 1e-18, 0)
    none = np.zeros((len(slope), len(system.buses)))
    at = market.agents.bus
    for index, operator in enumerate(market.operators):
        on_grid = slope * (system.operator_of_line == index)
        losses = _losses(operator, lines)
        active, reactive = sensitivity(system).load_prices(
            on_grid * lines["p_mw"], on_grid * lines["q_mvar"], none, none
        )
        caused = -active[:, at] * agents["p_mw"] - reactive[:, at] * agents["q_mvar"]
        # Marginal losses come to twice the real ones, unless nobody's power causes them.
        total = caused.sum(axis=1, keepdims=True)
        is_caused = total > np.maximum(0.2 * losses, 0)
        allocated += losses * ratio(caused, total, is_caused, _by_size(market, index, agents))
    return allocated


def tracing(result: Result) -> Floats:
    """Half of each line's loss goes to the generators that feed it, and half to its loads.

    The supplier bears none, so the other side bears its half too.
    """
    market, agents, lines = _parts(result)
    system = market.system
    power = agents["p_mw"]
    bus = market.agents.bus
    exchanged = record_of(result).books["exchanges"]["p_mw"]
    ends = np.hstack([[system.lines.start, system.lines.end], system.boundary_buses])
    sides = np.maximum([power, -power], 0)
    at_buses = np.array([sum_by(bus, side, len(system.buses)) for side in sides])
    outside = np.zeros((2, len(power)))
    if market.supplier:
        imported = (agents["import_mw"] - agents["export_mw"]).sum(axis=1)
        outside = np.maximum([imported, -imported], 0)
        at_buses[:, :, system.slack[0]] += outside
    flow = np.hstack([lines["p_mw"], exchanged])
    loss = np.hstack([lines["loss_mw"], 0 * exchanged])
    per_mw = np.array(traced_losses(ends, flow, loss, *at_buses))
    traced = sides * per_mw[:, :, bus]
    of_supplier = outside * per_mw[:, :, system.slack[0]]
    sums = traced.sum(axis=2)
    weights = (traced * ratio(sums + of_supplier[::-1], sums, sums > 0, 0)[..., None]).sum(axis=0)
    # Some loss leads to no agent, such as that of a line which only carries reactive power.
    total = weights.sum(axis=1, keepdims=True)
    shares = ratio(weights, total, total > 0, _by_size(market, 0, agents))
    return lines["loss_mw"].sum(axis=1, keepdims=True) * shares


def z_bus(result: Result) -> Floats | None:
    """Each bus's loss in the AC power flow, scaled to the market's. None without convergence.

    A bus's loss is split by power among its agents and the grids that hang from it. Those grids'
    agents share that part, and whatever falls on nobody, by their size.
    """
    from p2pgrid.results.ac import power_flows

    market, agents, lines = _parts(result)
    flows = []
    for period in power_flows(result.case, record_of(result).each_period()):
        flow = period.flow
        if flow is None:
            return None
        flows.append((flow.vm * np.exp(1j * flow.angle), flow.at_start, flow.at_end))
    voltage, at_start, at_end = map(np.array, zip(*flows, strict=True))
    system = market.system
    count = len(market.operators)
    at_buses = np.zeros(voltage.shape)
    for operator in market.operators:
        own = operator.lines
        shares = bus_losses(
            operator.grid, voltage[:, operator.buses], at_start[:, own], at_end[:, own]
        )
        total = shares.sum(axis=1, keepdims=True)
        at_buses[:, operator.buses] = _losses(operator, lines) * ratio(shares, total, total > 0, 0)

    upper, lower = system.boundary_buses
    size = np.abs(agents["p_mw"])
    exchanged = np.abs(record_of(result).books["exchanges"]["p_mw"])
    present = sum_by(
        np.append(market.agents.bus, upper), np.hstack([size, exchanged]), len(system.buses)
    )
    per_mw = ratio(at_buses, present, present > 1e-9 * present.max(), 0)
    left = sum_by(system.operator_of_line, lines["loss_mw"], count)
    left -= sum_by(system.operator_of_bus, per_mw * present, count)
    left += sum_by(system.operator_of_bus[lower], per_mw[:, upper] * exchanged, count)
    by_size = (left[:, [index]] * _by_size(market, index, agents) for index in range(count))
    return per_mw[:, market.agents.bus] * size + sum(by_size)


RULES = {"pro_rata": pro_rata, "marginal": marginal, "tracing": tracing, "z_bus": z_bus}
