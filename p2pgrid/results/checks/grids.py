"""The checks on the grids: their balances, laws, limits, losses and prices."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.gap import Gap, outside
from p2pgrid.grid.flows import idle_angles
from p2pgrid.grid.laws import GridState
from p2pgrid.grid.losses import horizon_curves
from p2pgrid.results.checks.audit import Audit
from p2pgrid.results.grid_books import energy_prices


def _state(audit: Audit) -> GridState:
    return GridState(audit.system, audit.lines["p_mw"], audit.lines["q_mvar"], audit.buses["vm_pu"])


def _bus_surplus(audit: Audit, power: str, loss: str) -> Floats:
    """What agents and lines bring to each bus, by the columns of active or of reactive power."""
    lines, count = audit.system.lines, len(audit.system.buses)
    flow, half = audit.lines[power], audit.lines[loss] / 2
    carried = sum_by(lines.end, flow - half, count) - sum_by(lines.start, flow + half, count)
    return carried + sum_by(audit.market.agents.bus, audit.agents[power], count)


def energy(audit: Audit) -> Iterator[Gap]:
    system, exchange, count = audit.system, audit.exchanges["p_mw"], len(audit.system.buses)
    (upper, lower), bus = system.boundary_buses, system.describe_bus
    net = _bus_surplus(audit, "p_mw", "loss_mw")
    net += sum_by(lower, exchange, count) - sum_by(upper, exchange, count)
    net[:, system.slack[0]] += (audit.imports - audit.exports).sum(axis=1)
    yield Gap(np.abs(net), audit.of_bus, bus, "is {} MW out of balance")

    net = _bus_surplus(audit, "q_mvar", "loss_mvar") + _state(audit).shunt_supply()
    off = np.where(system.balances_reactive, np.abs(net), 0)
    yield Gap(off, audit.of_bus, bus, "is {} Mvar out of balance")

    made = sum_by(audit.market.agents.operator, audit.agents["p_mw"], len(system.operators))
    net = made + audit.operators["import_mw"] - audit.operators["losses_mw"]
    yield Gap(np.abs(net), audit.of_operator, audit.grid, "is {} MW out of balance")


def limits(audit: Audit) -> Iterator[Gap]:
    yield from _flow_laws(audit)
    system, relative, bus = audit.system, audit.tolerance.relative, audit.system.describe_bus
    if not system.has_limits:
        return
    over = np.hypot(audit.lines["p_mw"], audit.lines["q_mvar"]) - system.lines.rating
    yield Gap(over, audit.of_line, system.describe_line, "is {} MVA over its rating")
    beyond = outside(audit.buses["vm_pu"], system.buses.min_vm, system.buses.max_vm)
    beyond = np.where(system.balances_reactive, beyond, 0)
    yield Gap(beyond, relative, bus, "is {} pu outside its voltage band")

    beyond = np.zeros(beyond.shape)
    for operator in system.operators:
        if operator.has_voltages and np.isfinite(operator.max_angle):
            grid, angle = operator.grid, np.radians(audit.buses["va_degree"][:, operator.buses])
            from_root = angle - angle[:, grid.references(grid.area)[grid.area]] - idle_angles(grid)
            beyond[:, operator.buses] = np.degrees(np.abs(from_root) - operator.max_angle)
    yield Gap(beyond, np.degrees(relative), bus, "is {} degrees past its angle limit")


def _flow_laws(audit: Audit) -> Iterator[Gap]:
    system, lines, state = audit.system, audit.system.lines, _state(audit)
    impedance = np.hypot(lines.resistance, lines.reactance)
    allowed = audit.tolerance.relative / 10 + audit.of_line * impedance
    off = np.abs(state.voltage_errors())
    yield Gap(off, allowed, system.describe_line, "has a voltage drop {} pu off its flow's")
    if any(boundary.ties_angles for boundary in system.boundaries):
        # On a loop through several grids, their disagreement shows up in the angles.
        allowed = allowed + audit.power * np.abs(lines.reactance).max(initial=0)
    angle = np.radians(audit.buses["va_degree"])
    off = np.abs(angle[:, lines.start] - angle[:, lines.end] - state.angle_drops())
    fault = "has an angle {} rad off its flow's"
    yield Gap(np.where(lines.is_hvdc, 0, off), allowed, system.describe_line, fault)


def losses(audit: Audit) -> Iterator[Gap]:
    active, reactive = _state(audit).losses(horizon_curves(audit.horizon))
    for column, unit, real in (("loss_mw", "MW", active), ("loss_mvar", "Mvar", reactive)):
        for sign, word in ((1, "more"), (-1, "less")):
            fault = f"loses {{}} {unit} {word} than its flow explains"
            excess = sign * (audit.lines[column] - real)
            yield Gap(excess, audit.of_line, audit.system.describe_line, fault)


def equilibrium(audit: Audit) -> Iterator[Gap]:
    agents, buses = audit.agents, audit.buses
    energy = buses["energy_part_per_mwh"]
    if audit.trades:
        energy = energy_prices(audit.market, agents, audit.trades)
    parts = sum(buses[key] for key in buses if key.endswith("_part_per_mwh"))
    off = np.abs(buses["price_per_mwh"] - [buses["grid_price_per_mwh"] + energy, parts]).max(axis=0)
    fault = "has a price {} off its parts"
    yield Gap(np.where(np.isnan(energy), 0, off), audit.price, audit.system.describe_bus, fault)
    off = agents["grid_price_per_mwh"] - buses["grid_price_per_mwh"][:, audit.market.agents.bus]
    fault = "has a grid price {} off its bus's"
    yield Gap(np.abs(off) * audit.is_free, audit.price, audit.agent, fault)
