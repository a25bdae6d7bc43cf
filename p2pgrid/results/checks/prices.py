"""The checks on the grids' prices: that they agree with each other, and with their parts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from p2pgrid.arrays import Floats, Mask, ratio, sum_by
from p2pgrid.gap import Gap, outside
from p2pgrid.grid.angle_limits import angle_limits
from p2pgrid.grid.losses import horizon_curves
from p2pgrid.grid.sensitivity import sensitivity
from p2pgrid.results.checks.audit import NEAR_LIMIT, Audit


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
        expected = np.where(audit.is_free, at_bus, agents[column])
        yield audit.equal("agents", column, expected, audit.price)

    # A grid price is zero at the reference bus, and a reactive price where Mvar need not balance.
    is_reference = np.isin(np.arange(len(system.buses)), system.slack)
    yield audit.equal("buses", "grid_price_per_mwh", grid_price * ~is_reference, audit.price)
    expected = reactive_price * system.balances_reactive
    yield audit.equal("buses", "reactive_price_per_mvarh", expected, audit.price)

    if audit.log.has_constrained_grids:
        return
    passes_reactive = [boundary.passes_reactive for boundary in system.boundaries]
    for side in system.boundary_buses:
        yield audit.equal("exchanges", "exchange_price_per_mwh", grid_price[:, side], audit.price)
        expected = reactive_price[:, side] * passes_reactive
        yield audit.equal("exchanges", "reactive_price_per_mvarh", expected, audit.price)


def parts(audit: Audit) -> Iterator[Gap]:
    """A bus's price is the sum of its parts, and each part is what its name says."""
    system = audit.system
    buses = audit.buses
    name = system.describe_bus
    # An island without agents has no energy price.
    has_agents = np.isin(system.island, audit.market.agents.island)

    grid_plus_energy = buses["grid_price_per_mwh"] + buses["energy_part_per_mwh"]
    sum_of_parts = sum(buses[key] for key in buses if key.endswith("_part_per_mwh"))
    off = np.abs(buses["price_per_mwh"] - [grid_plus_energy, sum_of_parts]).max(axis=0)
    yield Gap(np.where(has_agents, off, 0), audit.price, name, "has a price {} off its parts")

    off = np.where(has_agents, _energy_errors(audit), 0)
    yield Gap(off, audit.price, name, "has an energy part {} off its island's trades")

    # Where a band has no width, its shadow price does not say which side binds.
    band_width = system.buses.max_vm - system.buses.min_vm
    is_pinned = system.has_free_voltage & (band_width < NEAR_LIMIT)
    if not (audit.log.has_constrained_grids or is_pinned.any()):
        yield from _limit_parts(audit)


def _energy_errors(audit: Audit) -> Floats:
    """By bus. An island has one energy price: the mean of its trades' prices, by volume."""
    system = audit.system
    island = audit.market.agents.island
    count = len(system.slack)
    by_bus = audit.buses["energy_part_per_mwh"]
    by_island = by_bus[:, system.slack]

    # Without trades to go by, it must at least lie within the range of the agents' own prices.
    own_price = audit.agents["loss_price_per_mwh"]
    lowest = np.full((count, len(by_bus)), np.inf)
    highest = np.full((count, len(by_bus)), -np.inf)
    np.minimum.at(lowest, island, own_price.T)
    np.maximum.at(highest, island, own_price.T)
    error = outside(by_island, lowest.T, highest.T) * audit.is_free.all()

    if audit.trades:
        size = np.abs(audit.trades["p_mw"])
        trade_island = island[audit.pairs.agent]
        departure = size * (audit.trades["trade_price_per_mwh"] - by_island[:, trade_island])
        net_departure = np.abs(sum_by(trade_island, departure, count))
        volume = sum_by(trade_island, size, count)
        error = ratio(net_departure, volume, volume > audit.power, error)
    return np.maximum(error[:, system.island], np.abs(by_bus - by_island[:, system.island]))


def _limit_parts(audit: Audit) -> Iterator[Gap]:
    """An adjoint test of the parts that voltage bands and ratings cause.

    Settlement takes the shadow prices back to the buses, through the transposed sensitivities of
    the lossless grids. Here a random load goes forward through them. What it pays at a part of the
    prices must equal its use of the limits, at their shadow prices.
    """
    buses = audit.buses
    load = _random_load(len(audit.system.buses))
    for_voltage, for_congestion = _limit_payments(audit, load)
    is_undetermined = _has_undetermined_congestion(audit)

    curves = horizon_curves(audit.horizon)
    if not (curves.is_lossy | curves.has_current).any():
        # Without losses, settlement counts as congestion all that voltages do not explain. So the
        # test of a congested period is that nothing is left for the loss part.
        is_undetermined |= audit.lines["shadow_price_per_mvah"].any(axis=1)
        is_congested = buses["congestion_part_per_mwh"].any(axis=1, keepdims=True)
        expected = buses["loss_part_per_mwh"] * ~is_congested
        yield audit.equal("buses", "loss_part_per_mwh", expected, audit.price)

    allowed = audit.price * np.sqrt(len(load))
    fault = "is {} off the shadow prices"
    off = np.abs(buses["voltage_part_per_mwh"] @ load - for_voltage)
    yield Gap(off[:, None], allowed, lambda _: "the voltage part of the prices", fault)
    off = np.abs(buses["congestion_part_per_mwh"] @ load - for_congestion)
    off = np.where(is_undetermined, 0, off)
    yield Gap(off[:, None], allowed, lambda _: "the congestion part of the prices", fault)


def _random_load(count: int) -> Floats:
    """Of either sign, and never small, so that an error at any one bus shows."""
    load = np.random.default_rng(0).uniform(0.5, 1, count)
    load[np.random.default_rng(1).random(count) < 0.5] *= -1
    return load


def _limit_payments(audit: Audit, load: Floats) -> tuple[Floats, Floats]:
    """By period, what a load's use of the voltage bands is worth, and its use of the ratings."""
    system = audit.system
    rating_price = audit.lines["shadow_price_per_mvah"]
    band_price = signed_band_prices(audit)
    flow = np.zeros(system.line_count)
    reactive_flow = np.zeros(system.line_count)
    voltage = 0 * load
    if rating_price.any() or band_price.any():
        flow, reactive_flow, _, voltage = sensitivity(system).response(load)

    # A grid model's variable is some power of the voltage, and the shadow prices are per pu.
    exponent = system.per_bus("voltage_power")
    vm_change = np.nan_to_num(voltage / (exponent * audit.buses["vm_pu"] ** (exponent - 1)))

    carried_change = 0 * rating_price
    if rating_price.any():
        slopes = audit.state.carried_slopes(horizon_curves(audit.horizon))
        carried_change = (
            slopes.active * flow
            + slopes.reactive * reactive_flow
            + slopes.start_vm * vm_change[:, system.lines.start]
            + slopes.end_vm * vm_change[:, system.lines.end]
        )
    return (band_price * vm_change).sum(axis=1), (rating_price * carried_change).sum(axis=1)


def _has_undetermined_congestion(audit: Audit) -> Mask:
    """By period, whether the tables say too little to work out the congestion part.

    They give neither the shadow price of an angle limit, nor which way a limit binds on a line that
    carries nothing or on an HVDC line.
    """
    system = audit.system
    lines = audit.lines
    excess = np.maximum(*angle_limits(system).beyond(np.radians(audit.buses["va_degree"])))
    is_idle = np.hypot(lines["p_mw"], lines["q_mvar"]) <= audit.of_line
    lacks_direction = (lines["shadow_price_per_mvah"] != 0) & (is_idle | system.lines.is_hvdc)
    return (excess > -NEAR_LIMIT).any(axis=1) | lacks_direction.any(axis=1)


def signed_band_prices(audit: Audit) -> Floats:
    """Positive at a bus's upper limit, and negative at its lower."""
    vm = audit.buses["vm_pu"]
    bands = audit.system.buses
    is_upper = bands.max_vm - vm < vm - bands.min_vm
    return audit.buses["shadow_price_per_pu"] * np.where(is_upper, 1, -1)
