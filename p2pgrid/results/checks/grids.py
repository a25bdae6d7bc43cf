"""The checks on the grids: their balances, money, laws, limits and losses."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.gap import Gap, outside
from p2pgrid.grid.angle_limits import angle_limits
from p2pgrid.grid.laws import no_load_losses, shunt_supply
from p2pgrid.grid.losses import horizon_curves
from p2pgrid.results.checks.audit import Audit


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
    count = len(audit.system.buses)
    (upper, lower) = system.boundary_buses
    passed = audit.exchanges["q_mvar"]
    net = _bus_surplus(audit, "q_mvar", "loss_mvar") + shunt_supply(system, audit.buses["vm_pu"])
    return np.where(
        system.has_voltage, sum_by(upper, passed, count) - sum_by(lower, passed, count) - net, 0
    )


def energy(audit: Audit) -> Iterator[Gap]:
    system = audit.system
    exchange = audit.exchanges["p_mw"]
    count = len(audit.system.buses)
    (upper, lower) = system.boundary_buses
    bus = system.describe_bus
    net = _bus_surplus(audit, "p_mw", "loss_mw") - audit.buses["no_load_loss_mw"]
    net += sum_by(lower, exchange, count) - sum_by(upper, exchange, count)
    net[:, system.slack[0]] += (audit.imports - audit.exports).sum(axis=1)
    yield Gap(np.abs(net), audit.of_bus, bus, "is {} MW out of balance")

    off = np.where(
        system.balances_reactive, outside(from_sources(audit), *system.source_reactive), 0
    )
    passes = np.array([boundary.passes_reactive for boundary in system.boundaries], dtype=bool)
    yield audit.equal("exchanges", "q_mvar", audit.exchanges["q_mvar"] * passes)
    yield Gap(off, audit.of_bus, bus, "is {} Mvar out of balance")

    made = sum_by(audit.market.agents.operator, audit.agents["p_mw"], len(system.operators))
    net = made + audit.operators["import_mw"] - audit.operators["losses_mw"]
    yield Gap(np.abs(net), audit.of_operator, audit.grid, "is {} MW out of balance")
    lost = sum_by(system.operator_of_line, audit.lines["loss_mw"], len(system.operators))
    no_load = sum_by(system.operator_of_bus, audit.buses["no_load_loss_mw"], len(system.operators))
    for column, total in (("losses_mw", lost + no_load), ("no_load_loss_mw", no_load)):
        yield audit.equal("operators", column, total, 1e-9 * (np.abs(total) + audit.of_operator))


def money(audit: Audit) -> Iterator[Gap]:
    """Settlement adds up what agents pay. Here an operator earns what its lines add in value."""
    system = audit.system
    buses = audit.buses
    count = len(audit.system.operators)
    if audit.allocations is None or not audit.is_free.all():
        return

    def added(price: Floats, power: str, loss: str) -> Floats:
        start = price[:, system.lines.start]
        end = price[:, system.lines.end]
        by_line = audit.lines[power] * (end - start) - audit.lines[loss] * (start + end) / 2
        return sum_by(system.operator_of_line, by_line, count)

    loss = audit.lines["loss_mw"]
    price = buses["reactive_price_per_mvarh"]
    in_kind = (
        audit.allocations.line_values(audit.agents["grid_price_per_mwh"]) * loss
        if loss.any()
        else loss
    )
    surplus = added(buses["grid_price_per_mwh"], "p_mw", "loss_mw") + sum_by(
        system.operator_of_line, in_kind, count
    )
    supplied_at = audit.allocations.bus_values(audit.agents["grid_price_per_mwh"])
    on_no_load = (supplied_at - buses["grid_price_per_mwh"]) * buses["no_load_loss_mw"]
    surplus = surplus + sum_by(system.operator_of_bus, on_no_load, count)
    sourced = from_sources(audit) * system.source_reactive.any(axis=0)
    shunts = np.where(
        system.has_voltage, price * (shunt_supply(system, buses["vm_pu"]) + sourced), 0
    )
    reactive = added(price, "q_mvar", "loss_mvar") + sum_by(system.operator_of_bus, shunts, count)
    # In a negotiation, each bus may be out by the mismatch.
    heads = np.bincount(system.operator_of_bus, minlength=count)
    power = audit.of_operator + heads * audit.tolerance.mismatch_mw + 2 * audit.unsettled_mw
    size = np.abs(audit.agents["p_mw"]) + np.abs(audit.agents["q_mvar"])
    traded = sum_by(audit.market.agents.operator, size, count) + np.abs(
        audit.operators["import_mw"]
    )
    allowed = power * (audit.price_level + audit.price) + 2 * audit.price * traded
    yield audit.equal("operators", "surplus", surplus, allowed)
    yield audit.equal("operators", "reactive_surplus", reactive, allowed)


def limits(audit: Audit) -> Iterator[Gap]:
    yield from _flow_laws(audit)
    system = audit.system
    relative = audit.tolerance.relative
    curves = horizon_curves(audit.horizon)
    rating = system.lines.rating
    per_mva = 100 / np.where(rating > 0, rating, np.inf)
    yield audit.equal(
        "lines", "loading_percent", audit.state.carried(curves) * per_mva, audit.of_line * per_mva
    )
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


def _flow_laws(audit: Audit) -> Iterator[Gap]:
    system = audit.system
    lines = audit.system.lines
    state = audit.state
    vm = audit.buses["vm_pu"]
    angle = np.radians(audit.buses["va_degree"])
    held = np.where(
        system.has_free_voltage, vm, np.where(system.has_voltage, system.source_vm, np.nan)
    )
    if (is_tied := np.array([b.ties_voltages for b in system.boundaries], dtype=bool)).any():
        upper, lower = (buses[is_tied] for buses in system.boundary_buses)
        # A negotiation leaves a gap in voltage as it does in power.
        allowed = audit.tolerance.relative + audit.power * np.abs(lines.reactance).max()
        off = np.abs(vm[:, upper] - vm[:, lower])
        yield Gap(
            off, allowed, lambda k: system.describe_bus(lower[k]), "is {} pu off its other copy"
        )
    yield audit.equal("buses", "vm_pu", held, audit.tolerance.relative)
    is_reference = np.isin(np.arange(len(system.buses)), system.angle_references)
    yield Gap(
        np.abs(angle) * is_reference, 1e-12, system.describe_bus, "has an angle of {} rad, not 0"
    )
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
