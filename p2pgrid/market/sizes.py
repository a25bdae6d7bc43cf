"""A typical size for each variable of a horizon's program, by which the solvers scale it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from p2pgrid.arrays import Floats, once_per
from p2pgrid.case.market import UNLIMITED_MW, Market
from p2pgrid.grid.losses import loss_curves
from p2pgrid.grid.sizing import largest_flows
from p2pgrid.solvers.compiling.places import Places
from p2pgrid.solvers.program import Program
from p2pgrid.solvers.reductions.scaling import completed_sizes

# A limit of so many MW stands for "none" if it is also this many times all smaller ones together.
PLACEHOLDER = 999.0
# A flow's size is at most this many times what the assets can cause. Too large beats too small.
HEADROOM = 20


def with_typical_sizes(program: Program, places: Places, market: Market) -> Program:
    """Sizes come from the variables' bounds and the lines' ratings, and from there by the rows."""
    size = np.maximum(np.abs(program.low), np.abs(program.high))
    size[size >= UNLIMITED_MW] = np.inf

    powers = places.columns("output", "reactive")
    size[powers] = np.minimum(size[powers], _largest_real_power(market))
    # Angles and voltages are per unit already.
    size[places.columns("angle", "voltage")] = 1.0
    if market.system.line_count:
        for name, by_line in _line_sizes(market).items():
            lines, columns = places.variable(name)
            size[columns] = by_line[lines]
    typical = completed_sizes(program, size)
    return replace(program, typical=typical, least_size=_least_size(market))


@once_per
def _largest_real_power(market: Market) -> float:
    """The most that any asset is likely to give or take, where some limits are placeholders."""
    sizes = np.sort(np.abs([market.assets.p_min, market.assets.p_max]).max(axis=0))
    sizes = sizes[(sizes > 0) & (sizes < UNLIMITED_MW)]
    smaller = np.cumsum(sizes) - sizes  # for each asset, all smaller ones together
    is_placeholder = (sizes >= PLACEHOLDER) & (sizes > PLACEHOLDER * smaller) & (smaller > 0)
    return float(smaller[is_placeholder].min(initial=np.inf))


@once_per
def _line_sizes(market: Market) -> dict[str, Floats]:
    """By the name of a variable, its size on each line."""
    lines = market.system.lines
    assets = market.assets
    active = np.abs(assets.finite_bounds).max(axis=0)
    active = np.minimum(active, _largest_real_power(market))
    reactive = np.minimum(np.abs([assets.q_min, assets.q_max]).max(axis=0), active.max())
    reach = np.maximum(largest_flows(market, active + reactive), loss_curves(market).typical_flow)
    # A rating is the best size, unless the assets could never come near it.
    flow = np.minimum(HEADROOM * reach, np.where(lines.rating > 0, lines.rating, np.inf))
    series_loss = np.hypot(lines.resistance, lines.reactance) * flow**2
    return {"flow": flow, "reactive_flow": flow, "series_loss": series_loss}


@once_per
def _least_size(market: Market) -> float:
    """The smallest asset or flow, against which errors are measured if nothing runs at all."""
    sizes = np.abs(market.assets.finite_bounds).max(axis=0)
    sizes = np.append(sizes, loss_curves(market).typical_flow)
    return float(sizes[sizes > 0].min(initial=1.0))
