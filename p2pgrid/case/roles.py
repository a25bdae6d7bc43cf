"""What kind of agent each one is, and whom each manager acts for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from p2pgrid.arrays import Ints, once_per, positions_by, sum_by
from p2pgrid.case.market import Market


@once_per
def agent_kinds(market: Market) -> np.ndarray:
    """From what an agent's assets can do at any time, so that no dispatch changes its kind."""
    sells, buys = (
        sum_by(market.assets.agent, can, len(market.agents)) > 0
        for can in (market.assets.p_max > 0, market.assets.p_min < 0)
    )
    is_manager = np.array([not assets for assets in market.assets_of])
    kinds = np.select(
        [is_manager, sells & buys, sells], ["manager", "prosumer", "generator"], "consumer"
    )
    return kinds.astype(object)


@once_per
def represented(market: Market) -> dict[int, Ints]:
    """For each agent without assets, the agents with assets that it acts for.

    They are its members, through any nesting. One that has none, such as a hub in a custom layout,
    acts for its nearest partners with assets. One that reaches nobody is left out.
    """
    has_assets = [bool(assets) for assets in market.assets_of]
    # Agents without a manager go to a last group, which belongs to nobody.
    members = positions_by(market.agents.manager % (len(has_assets) + 1), len(has_assets) + 1)

    def partners(agent: int) -> list[int]:
        return market.graph.trades.partner[market.graph.trades_of(np.array([agent]))].tolist()

    def owners(manager: int) -> list[int]:
        below = [k for ring in _rings(manager, members.__getitem__) for k in ring if has_assets[k]]
        around = ([k for k in ring if has_assets[k]] for ring in _rings(manager, partners))
        return below or next(filter(None, around), [])

    groups = {agent: owners(agent) for agent, owns in enumerate(has_assets) if not owns}
    return {manager: np.array(group) for manager, group in groups.items() if group}


def _rings(start: int, neighbours: Callable[[int], Iterable[int]]) -> Iterator[list[int]]:
    """The agents one step from `start`, then those two steps away, and so on."""
    seen = {start}
    ring = [start]
    while ring := sorted({other for agent in ring for other in neighbours(agent)} - seen):
        seen.update(ring)
        yield ring
