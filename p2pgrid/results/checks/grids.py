"""The checks on the grids: their balances, money, laws, limits and losses."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.gap import Gap, outside
from p2pgrid.grid.angle_limits import angle_limits
from p2pgrid.grid.laws import no_load_losses, shunt_supply
from p2pgrid.grid.losses import horizon_curves
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.results.checks.audit import Audit
from p2pgrid.results.checks.totals import ROUNDING

# In radians: how far a reference bus's angle may be from zero.
REFERENCE_ANGLE = 1e-12


def _bus_surplus(audit: Audit, power: str, loss: str) -> Floats:
    """What agents and lines bring to each bus, by the columns of active or of reactive power."""
    lines = audit.system.lines
    count = len(audit.system.buses)
    flow = audit.lines[power]
    half = audit.lines[loss] / 2
    carried = sum_by(lines.end, flow - half, count) - sum_by(lines.start, flow + half, count)
    return carried + sum_by(audit.market.agents.bus, audit.agents[power], count)


def from_sources(audit: Audit) -> Floats:
    """The Mvar that each bus lacks, which only a source can make up."""
    system = audit.system
    count = len(system.buses)
    upper, lower = system.boundary_buses
    passed = audit.exchanges["q_mvar"]
    net = _bus_surplus(audit, "q_mvar", "loss_mvar") + shunt_supply(system, audit.buses["vm_pu"])
    passed_on = sum_by(upper, passed, count) - sum_by(lower, passed, count)
    return np.where(system.has_voltage, passed_on - net, 0)


def energy(audit: Audit) -> Iterator[Gap]:
    yield from _bus_balances(audit)
    yield from _grid_balances(audit)


def _bus_balances(audit: Audit) -> Iterator[Gap]:
    system = audit.system
    count = len(system.buses)
    upper, lower = system.boundary_buses
    exchange = audit.exchanges["p_mw"]
    net = _bus_surplus(audit, "p_mw", "loss_mw") - audit.buses["no_load_loss_mw"]
    net += sum_by(lower, exchange, count) - sum_by(upper, exchange, count)
    net[:, system.slack[0]] += (audit.imports - audit.exports).sum(axis=1)  # the supplier's bus
    yield Gap(np.abs(net), audit.of_bus, system.describe_bus, "is {} MW out of balance")

    passes = np.array([boundary.passes_reactive for boundary in system.boundaries], dtype=bool)
    yield audit.equal("exchanges", "q_mvar", audit.exchanges["q_mvar"] * passes)
    beyond_sources = outside(from_sources(audit), *system.source_reactive)
    off = np.where(system.balances_reactive, beyond_sources, 0)
    yield Gap(off, audit.of_bus, system.describe_bus, "is {} Mvar out of balance")


def _grid_balances(audit: Audit) -> Iterator[Gap]:
    system = audit.system
    count = len(system.operators)
    made = sum_by(audit.market.agents.operator, audit.agents["p_mw"], count)
    net = made + audit.operators["import_mw"] - audit.operators["losses_mw"]
    yield Gap(np.abs(net), audit.of_operator, audit.grid, "is {} MW out of balance")

    on_lines = sum_by(system.operator_of_line, audit.lines["loss_mw"], count)
    no_load = sum_by(system.operator_of_bus, audit.buses["no_load_loss_mw"], count)
    for column, total in (("losses_mw", on_lines + no_load), ("no_load_loss_mw", no_load)):
        allowed = ROUNDING * (np.abs(total) + audit.of_operator)
        yield audit.equal("operators", column, total, allowed)


def money(audit: Audit) -> Iterator[Gap]:
    """Settlement adds up what agents pay. Here an operator earns what its lines add in value."""
    if audit.allocations is None or not audit.is_free.all():
        return
    allowed = _surplus_tolerance(audit)
    yield audit.equal("operators", "surplus", _surplus(audit, audit.allocations), allowed)
    yield audit.equal("operators", "reactive_surplus", _reactive_surplus(audit), allowed)


def _value_added(audit: Audit, price: Floats, power: str, loss: str) -> Floats:
    """By operator, what its lines deliver less what they take in, at the buses' prices."""
    system = audit.system
    start = price[:, system.lines.start]
    end = price[:, system.lines.end]
    by_line = audit.lines[power] * (end - start) - audit.lines[loss] * (start + end) / 2
    return sum_by(system.operator_of_line, by_line, len(system.operators))


def _surplus(audit: Audit, allocations: Allocations) -> Floats:
    """Losses are supplied in kind, so an operator is credited with them where they are fed in."""
    system = audit.system
    count = len(system.operators)
    bus_price = audit.buses["grid_price_per_mwh"]
    agent_price = audit.agents["grid_price_per_mwh"]
    loss = audit.lines["loss_mw"]
    in_kind = allocations.line_values(agent_price) * loss if loss.any() else loss
    on_no_load = (allocations.bus_values(agent_price) - bus_price) * audit.buses["no_load_loss_mw"]
    return (
        _value_added(audit, bus_price, "p_mw", "loss_mw")
        + sum_by(system.operator_of_line, in_kind, count)
        + sum_by(system.operator_of_bus, on_no_load, count)
    )


def _reactive_surplus(audit: Audit) -> Floats:
    """An operator also sells the reactive power of its shunts and its sources."""
    system = audit.system
    price = audit.buses["reactive_price_per_mvarh"]
    sourced = from_sources(audit) * system.source_reactive.any(axis=0)
    supplied = shunt_supply(system, audit.buses["vm_pu"]) + sourced
    by_bus = np.where(system.has_voltage, price * supplied, 0)
    at_buses = sum_by(system.operator_of_bus, by_bus, len(system.operators))
    return _value_added(audit, price, "q_mvar", "loss_mvar") + at_buses


def _surplus_tolerance(audit: Audit) -> Floats:
    count = len(audit.system.operators)
    # In a negotiation, each bus may be out by the mismatch.
    buses = np.bincount(audit.system.operator_of_bus, minlength=count)
    power = audit.of_operator + buses * audit.tolerance.mismatch_mw + 2 * audit.unsettled_mw
    by_agent = np.abs(audit.agents["p_mw"]) + np.abs(audit.agents["q_mvar"])
    imported = np.abs(audit.operators["import_mw"])
    traded = sum_by(audit.market.agents.operator, by_agent, count) + imported
    return power * (audit.price_level + audit.price) + 2 * audit.price * traded


def limits(audit: Audit) -> Iterator[Gap]:
    yield from _bus_voltages(audit)
    yield from _flow_laws(audit)
    system = audit.system
    relative = audit.tolerance.relative
    curves = horizon_curves(audit.horizon)
    rating = system.lines.rating
    percent_per_mva = 100 / np.where(rating > 0, rating, np.inf)
    loading = audit.state.carried(curves) * percent_per_mva
    yield audit.equal("lines", "loading_percent", loading, audit.of_line * percent_per_mva)
    if not system.has_limits:
        return
    over = audit.state.overload(curves)
    yield Gap(over, audit.of_line, system.describe_line, "is {} MVA over its rating")
    beyond = outside(audit.buses["vm_pu"], system.buses.min_vm, system.buses.max_vm)
    beyond = np.where(system.has_free_voltage, beyond, 0)
    yield Gap(beyond, relative, system.describe_bus, "is {} pu outside its voltage band")

    limited = angle_limits(system)
    beyond = np.degrees(np.maximum(*limited.beyond(np.radians(audit.buses["va_degree"]))))
    yield Gap(beyond, np.degrees(relative), limited.describe, "is {} degrees past its angle limit")


def _bus_voltages(audit: Audit) -> Iterator[Gap]:
    """The voltages and angles that are tied to another, or fixed."""
    system = audit.system
    vm = audit.buses["vm_pu"]
    is_tied = np.array([boundary.ties_voltages for boundary in system.boundaries], dtype=bool)
    if is_tied.any():
        upper, lower = (buses[is_tied] for buses in system.boundary_buses)
        # A negotiation leaves a gap in voltage as it does in power.
        allowed = audit.tolerance.relative + audit.power * np.abs(system.lines.reactance).max()
        off = np.abs(vm[:, upper] - vm[:, lower])
        fault = "is {} pu off its other copy"
        yield Gap(off, allowed, lambda k: system.describe_bus(lower[k]), fault)

    fixed_vm = np.where(system.has_voltage, system.source_vm, np.nan)
    expected = np.where(system.has_free_voltage, vm, fixed_vm)
    yield audit.equal("buses", "vm_pu", expected, audit.tolerance.relative)

    is_reference = np.isin(np.arange(len(system.buses)), system.angle_references)
    off = np.abs(np.radians(audit.buses["va_degree"])) * is_reference
    yield Gap(off, REFERENCE_ANGLE, system.describe_bus, "has an angle of {} rad, not 0")


def _flow_laws(audit: Audit) -> Iterator[Gap]:
    """Along each line, voltage and angle drop as its flows require."""
    system = audit.system
    lines = system.lines
    state = audit.state
    angle = np.radians(audit.buses["va_degree"])
    has_reactive = system.has_voltage[lines.start] & ~lines.is_hvdc
    yield audit.equal("lines", "q_mvar", audit.lines["q_mvar"] * has_reactive)
    impedance = np.hypot(lines.resistance, lines.reactance)
    allowed = audit.tolerance.relative / 10 + audit.of_line * impedance
    off = np.abs(state.voltage_errors())
    yield Gap(off, allowed, system.describe_line, "has a voltage drop {} pu off its flow's")
    if any(boundary.ties_angles for boundary in system.boundaries):
        # On a loop through several grids, their disagreement shows up in the angles.
        allowed = allowed + audit.power * np.abs(lines.reactance).max(initial=0)
    off = np.abs(angle[:, lines.start] - angle[:, lines.end] - state.angle_drops())
    fault = "has an angle {} rad off its flow's"
    yield Gap(np.where(lines.is_hvdc, 0, off), allowed, system.describe_line, fault)


def losses(audit: Audit) -> Iterator[Gap]:
    no_load = no_load_losses(audit.market, audit.buses["vm_pu"])
    tolerance = audit.tolerance
    allowed = tolerance.power_mw + tolerance.relative * np.abs(no_load)
    yield audit.equal("buses", "no_load_loss_mw", no_load, allowed)
    active, reactive = audit.state.losses(horizon_curves(audit.horizon))
    for column, unit, real in (("loss_mw", "MW", active), ("loss_mvar", "Mvar", reactive)):
        for sign, word in ((1, "more"), (-1, "less")):
            fault = f"loses {{}} {unit} {word} than its flow explains"
            excess = sign * (audit.lines[column] - real)
            yield Gap(excess, audit.of_line, audit.system.describe_line, fault)
