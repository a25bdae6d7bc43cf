"""The checks on assets: their ranges, and those of each asset type."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from p2pgrid.gap import Gap, gain, outside
from p2pgrid.market.assets.base import Schedule
from p2pgrid.results.checks.audit import Audit

# The scale of an asset's tolerance is at most so many times the largest output, and has this
# share of the largest asset's scale added to it.
LARGEST_SCALE = 1e3
LEAST_SCALE = 1e-3


def _schedule(audit: Audit) -> Schedule:
    assets = audit.market.assets
    tolerance = audit.tolerance
    size = np.abs(assets.finite_bounds).max(axis=0)
    # A limit that stands for none, such as 999,999 MW, must not loosen the checks.
    in_use = np.nan_to_num(np.abs(audit.assets["p_mw"])).max(initial=0)
    smallest_size = size[size > 0].min(initial=size.max())
    scale = np.minimum(size, LARGEST_SCALE * max(in_use, smallest_size))
    scale = scale + LEAST_SCALE * scale.max()
    return Schedule(
        horizon=audit.horizon,
        output=audit.assets["p_mw"],
        price=audit.agents["price_per_mwh"][:, assets.agent],
        tables=audit.books,
        is_free=audit.is_free[assets.agent],
        size=size,
        power_tolerance=tolerance.power_mw + tolerance.relative * scale,
        price_tolerance=audit.price,
    )


def limits(audit: Audit) -> Iterator[Gap]:
    assets = audit.horizon.assets
    beyond = outside(audit.assets["p_mw"], assets.p_min, assets.p_max)
    yield Gap(beyond, audit.of_asset, audit.asset, "is {} MW outside its limits")
    beyond = outside(audit.assets["q_mvar"], assets.q_min, assets.q_max)
    beyond = np.where(audit.market.is_reactive, beyond, np.abs(audit.assets["q_mvar"]))
    yield Gap(beyond, audit.of_asset, audit.asset, "is {} Mvar outside its limits")
    for kind in audit.horizon.timeline.asset_types.values():
        yield from kind.limits(_schedule(audit))


def equilibrium(audit: Audit) -> Iterator[Gap]:
    assets = audit.horizon.assets
    timeline = audit.horizon.timeline
    schedule = _schedule(audit)
    p = audit.assets["p_mw"]
    q = audit.assets["q_mvar"]
    near = audit.of_asset
    better = gain(schedule.margin, p - assets.p_min > near, assets.p_max - p > near)
    # An asset that ties periods together is judged by its type, over the whole horizon.
    applies = schedule.is_free & (timeline.type_count == 0)
    yield Gap(better * applies, audit.price, audit.asset, "would gain {} per MWh at another output")
    margin = audit.agents["reactive_price_per_mvarh"][:, assets.agent]
    better = gain(margin, q - assets.q_min > near, assets.q_max - q > near) * schedule.is_free
    yield Gap(better, audit.price, audit.asset, "would gain {} per Mvarh at another output")
    for kind in timeline.asset_types.values():
        yield kind.better_plans(schedule)
