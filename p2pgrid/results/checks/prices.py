"""The checks on the grids' prices: that they agree with each other, and with their parts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from p2pgrid.arrays import Floats, ratio, sum_by
from p2pgrid.gap import Gap, outside
from p2pgrid.grid.angle_limits import angle_limits
from p2pgrid.grid.losses import horizon_curves
from p2pgrid.grid.sensitivity import sensitivity
from p2pgrid.results.checks.audit import Audit


def agreement(audit: Audit) -> Iterator[Gap]:
    """Everyone at a bus sees that bus's prices."""
    market = audit.market
    system = audit.system
    buses = audit.buses
    agents = audit.agents
    grid_price = buses["grid_price_per_mwh"]
    reactive_price = buses["reactive_price_per_mvarh"]
    has_reactive = market.per_agent(market.is_reactive.astype(float)) > 0
    for column, at_bus in (
        ("grid_price_per_mwh", grid_price[:, market.agents.bus]),
        ("reactive_price_per_mvarh", reactive_price[:, market.agents.bus] * has_reactive),
    ):
        yield audit.equal(
            "agents", column, np.where(audit.is_free, at_bus, agents[column]), audit.price
        )
    is_reference = np.isin(np.arange(len(system.buses)), system.slack)
    yield audit.equal("buses", "grid_price_per_mwh", grid_price * ~is_reference, audit.price)
    priced = reactive_price * system.balances_reactive
    yield audit.equal("buses", "reactive_price_per_mvarh", priced, audit.price)
    for side in () if audit.log.has_constrained_grids else system.boundary_buses:
        yield audit.equal("exchanges", "exchange_price_per_mwh", grid_price[:, side], audit.price)
        passes = [boundary.passes_reactive for boundary in system.boundaries]
        expected = reactive_price[:, side] * passes
        yield audit.equal("exchanges", "reactive_price_per_mvarh", expected, audit.price)


def parts(audit: Audit) -> Iterator[Gap]:
    buses = audit.buses
    bus = audit.system.describe_bus
    energy = buses["energy_part_per_mwh"]
    total = sum(buses[key] for key in buses if key.endswith("_part_per_mwh"))
    off = np.abs(buses["price_per_mwh"] - [buses["grid_price_per_mwh"] + energy, total]).max(axis=0)
    # An island without agents has no energy price.
    has_agents = np.isin(audit.system.island, audit.market.agents.island)
    yield Gap(np.where(has_agents, off, 0), audit.price, bus, "has a price {} off its parts")
    off = np.where(has_agents, _energy_errors(audit), 0)
    yield Gap(off, audit.price, bus, "has an energy part {} off its island's trades")
    bands = audit.system.buses
    # Where a band has no width, its shadow price does not say which side binds.
    is_pinned = (audit.system.has_free_voltage & (bands.max_vm - bands.min_vm < 1e-6)).any()
    if not (audit.log.has_constrained_grids or is_pinned):
        yield from _limit_parts(audit)


def _energy_errors(audit: Audit) -> Floats:
    """An island has one energy price, from which its trades' prices depart by nothing in all."""
    system = audit.system
    island = audit.market.agents.island
    count = len(audit.system.slack)
    part = audit.buses["energy_part_per_mwh"]
    own_price = audit.agents["loss_price_per_mwh"]
    energy = part[:, system.slack]
    ends = np.full((2, count, len(part)), [[[np.inf]], [[-np.inf]]])
    np.minimum.at(ends[0], island, own_price.T)
    np.maximum.at(ends[1], island, own_price.T)
    error = outside(energy, ends[0].T, ends[1].T) * audit.is_free.all()
    if audit.trades:
        size = np.abs(audit.trades["p_mw"])
        of_trade = island[audit.pairs.agent]
        departure = size * (audit.trades["trade_price_per_mwh"] - energy[:, of_trade])
        volume = sum_by(of_trade, size, count)
        error = ratio(
            np.abs(sum_by(of_trade, departure, count)), volume, volume > audit.power, error
        )
    return np.maximum(error[:, system.island], np.abs(part - energy[:, system.island]))


def _limit_parts(audit: Audit) -> Iterator[Gap]:
    """Send some load through the lossless grids: at each part, it pays what its limits charge."""
    system = audit.system
    buses = audit.buses
    lines = audit.lines
    load = np.random.default_rng(0).uniform(0.5, 1, len(system.buses))
    load[np.random.default_rng(1).random(len(load)) < 0.5] *= -1
    shadow = lines["shadow_price_per_mvah"]
    band = signed_band_prices(audit)
    flow = np.zeros(system.line_count)
    reactive = np.zeros(system.line_count)
    voltage = 0 * load
    if shadow.any() or band.any():
        flow, reactive, _, voltage = sensitivity(system).response(load)
    apparent = np.hypot(lines["p_mw"], lines["q_mvar"])
    power = system.per_bus("voltage_power")
    curves = horizon_curves(audit.horizon)
    angle = np.radians(buses["va_degree"])
    per_pu = np.nan_to_num(voltage / (power * buses["vm_pu"] ** (power - 1)))
    moves = flow, reactive, per_pu[:, system.lines.start], per_pu[:, system.lines.end]
    outwards = 0 * shadow
    if shadow.any():
        slopes = audit.state.carried_slopes(curves)
        outwards = sum(slope * move for slope, move in zip(slopes, moves, strict=True))
    charged = {
        "voltage": (band * per_pu).sum(axis=1),
        "congestion": (shadow * outwards).sum(axis=1),
    }

    # No table gives the shadow price of an angle limit, nor the side of a line that may not move.
    is_open = (np.maximum(*angle_limits(system).beyond(angle)) > -1e-6).any(axis=1)
    is_open |= ((shadow != 0) & ((apparent <= audit.of_line) | system.lines.is_hvdc)).any(axis=1)
    if not (curves.is_lossy | curves.has_current).any():  # then congestion is all the rest
        is_open |= shadow.any(axis=1)
        is_congested = buses["congestion_part_per_mwh"].any(axis=1, keepdims=True)
        yield audit.equal(
            "buses", "loss_part_per_mwh", buses["loss_part_per_mwh"] * ~is_congested, audit.price
        )
    for name, total in charged.items():
        off = np.abs(buses[f"{name}_part_per_mwh"] @ load - total)
        off = np.where(is_open & (name == "congestion"), 0, off)[:, None]
        subject = f"the {name} part of the prices".format
        yield Gap(off, audit.price * np.sqrt(len(load)), subject, "is {} off the shadow prices")


def signed_band_prices(audit: Audit) -> Floats:
    """Positive at a bus's upper limit, and negative at its lower."""
    vm = audit.buses["vm_pu"]
    bands = audit.system.buses
    is_upper = bands.max_vm - vm < vm - bands.min_vm
    return audit.buses["shadow_price_per_pu"] * np.where(is_upper, 1, -1)
