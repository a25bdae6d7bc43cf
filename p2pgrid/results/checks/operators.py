"""The checks that no operator would do better at the prices: its optimality (KKT) conditions."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from p2pgrid.gap import Gap, gain
from p2pgrid.grid.losses import horizon_curves
from p2pgrid.results.checks.audit import NEAR_LIMIT, Audit
from p2pgrid.results.checks.grids import from_sources
from p2pgrid.results.checks.operator_problem import OperatorProblem

# A line counts as full within this share of its rating, on top of its tolerance for power.
NEAR_RATING = 2e-6


def shadow_prices(audit: Audit) -> Iterator[Gap]:
    """Dual feasibility and complementarity: never negative, and zero where a limit has room."""
    system = audit.system
    overload = audit.state.overload(horizon_curves(audit.horizon))
    rating = np.nan_to_num(system.lines.rating, posinf=0)
    is_full = system.has_limits & (overload >= -audit.of_line - NEAR_RATING * rating)
    rating_price = np.maximum(audit.lines["shadow_price_per_mvah"], 0) * is_full
    yield audit.equal("lines", "shadow_price_per_mvah", rating_price, audit.price)

    vm = audit.buses["vm_pu"]
    room = np.minimum(vm - system.buses.min_vm, system.buses.max_vm - vm)
    band_price = np.maximum(audit.buses["shadow_price_per_pu"], 0) * (room < 2 * NEAR_LIMIT)
    band_price *= system.has_limits & system.has_free_voltage
    # A price per pu is a price per MWh times a power, for which the size of the bus's grid stands.
    allowed = audit.price * audit.of_bus / audit.tolerance.relative
    yield audit.equal("buses", "shadow_price_per_pu", band_price, allowed)


def sources(audit: Audit) -> Iterator[Gap]:
    """A source's reactive power is free, so it has a price only at one of its limits."""
    system = audit.system
    if audit.log.has_constrained_grids or not system.balances_reactive.any():
        return
    supply = from_sources(audit)
    least, most = system.source_reactive
    can_fall = supply - least > audit.of_bus
    can_rise = most - supply > audit.of_bus
    better = gain(audit.buses["reactive_price_per_mvarh"], can_fall, can_rise) * (most > least)
    yield Gap(better, audit.price, system.describe_bus, "would gain {} per Mvarh from its source")


def stationarity(audit: Audit) -> Iterator[Gap]:
    """Losses and limits explain the difference between the prices at each line's ends."""
    system = audit.system
    count = system.line_count
    if audit.log.has_constrained_grids or not count:
        return
    allowed = 2 * audit.price  # one tolerance for each end
    residuals = OperatorProblem(audit).stationarity().residuals(allowed)
    for residual, unit in ((residuals[:, :count], "MWh"), (residuals[:, count:], "Mvarh")):
        fault = (
            f"has prices at its ends {{}} per {unit} further apart than losses and limits explain"
        )
        yield Gap(residual, allowed, system.describe_line, fault)
