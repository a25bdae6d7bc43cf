"""Settling a collective's horizon. Arrays are periods × agents, assets or trades."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Floats, Ints, sum_by
from p2pgrid.case.timeline import Horizon
from p2pgrid.grid.usage import trade_distances
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.market.goals import GOALS, norm_by_period
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.results.indicators import indicators
from p2pgrid.results.periods import cut, stacked
from p2pgrid.results.settlement import Books, Columns, grid_books, identities, no_grid_books


@dataclass(frozen=True)
class Outcome:
    output: Floats
    trade: Floats
    imports: Floats
    exports: Floats
    price: Floats
    import_price: Floats  # the tariff, with what the goal adds for this member
    export_price: Floats
    grids: Sequence[Equilibrium]  # one for each period, if there is a grid
    allocations: Sequence[Allocation]


def summed(values: Floats, group: Ints, size: int) -> Floats:
    """Each period's sums by group."""
    index = (np.arange(len(values))[:, None] * size + group).ravel()
    return sum_by(index, values.ravel(), len(values) * size).reshape(-1, size)


def settle_collective(horizon: Horizon, found: Outcome) -> Books:
    market = horizon.timeline.market
    trades, count, own = market.graph.trades, len(market.agents), market.collective
    assert own is not None

    def on_grid(name: str, like: Floats) -> Floats:
        return np.array([getattr(each, name) for each in found.grids]) if found.grids else 0 * like

    def per_agent(by_trade: Floats) -> Floats:
        return summed(by_trade, trades.agent, count)

    grid_price, reactive = on_grid("grid_price", found.price), on_grid("reactive", found.output)
    losses = np.zeros(found.trade.shape)
    for period, each in enumerate(found.grids):
        losses[period] = found.allocations[period].trade_losses(each.loss)
    # Nothing prices a manager whose members all trade alone.
    idle = horizon.timeline.tariff[horizon.span].mean(axis=1, keepdims=True)
    price = np.where(own.is_alone & ~own.is_member, idle, found.price)
    energy_price = price - grid_price
    mine, theirs = energy_price[:, trades.agent], energy_price[:, trades.partner]
    both = trades.fee + trades.fee[trades.reverse]
    is_managed = own.manager[trades.agent] == trades.partner
    share = np.where(is_managed, 1, np.where(is_managed[trades.reverse], 0, 0.5))
    trade_price = mine + np.divide(trades.fee, both, out=share, where=both > 0) * (theirs - mine)

    power, size = summed(found.output, market.assets.agent, count), np.abs(found.trade)
    outside = found.exports * (found.export_price + grid_price)
    outside -= found.imports * (found.import_price + grid_price)
    distance, cost = trade_distances(market), horizon.assets.cost(found.output)
    q, reactive_price = (
        summed(reactive, market.assets.agent, count),
        on_grid("reactive_price", price),
    )
    to_manager = summed(distance[None] * is_managed, trades.agent, count)
    numbers = {
        "agents": {
            "p_mw": power,
            "q_mvar": q,
            "price_per_mwh": price,
            "allocated_loss_mw": per_agent(losses),
            "revenue": per_agent(found.trade * (trade_price + grid_price[:, trades.agent]))
            + outside,
            "fees": per_agent(size * trades.fee)
            + found.imports * own.fees[0]
            + found.exports * own.fees[1],
            "cost": summed(cost, market.assets.agent, count),
            "grid_price_per_mwh": grid_price,
            "loss_price_per_mwh": energy_price,
            "reactive_price_per_mvarh": reactive_price,
            "reactive_revenue": reactive_price * q,
            "traded_mw": per_agent(size) + found.imports + found.exports,
            "electrical_distance_pu": np.where(own.is_member, to_manager, np.nan),
            "community": np.array(market.agents.community, dtype=object),
            "community_mw": per_agent(found.trade),
            "import_mw": found.imports,
            "export_mw": found.exports,
            "import_price_per_mwh": found.import_price,
            "export_price_per_mwh": found.export_price,
        },
        "assets": {"p_mw": found.output, "q_mvar": reactive, "cost": cost},
        "trades": {
            "p_mw": found.trade,
            "loss_mw": losses,
            "trade_price_per_mwh": trade_price,
            "grid_price_per_mwh": grid_price[:, trades.agent],
            "loss_price_per_mwh": mine,
            "fee_per_mwh": trades.fee,
            "electrical_distance_pu": distance,
        },
    }
    books = {
        table: {
            key: _flat(column, len(horizon)) for key, column in (names | numbers[table]).items()
        }
        for table, names in identities(market).items()
    }
    books |= _grids(horizon, found, books)
    return books | {"periods": _periods(horizon, numbers["agents"])}


def _flat(column: np.ndarray, periods: int) -> np.ndarray:
    return np.broadcast_to(column, (periods, column.shape[-1])).flatten()


def _grids(horizon: Horizon, found: Outcome, books: Books) -> Books:
    periods = []
    for period, each in enumerate(found.grids):
        market, own = horizon.markets[period], cut(books, slice(period, period + 1), len(horizon))
        periods.append(grid_books(market, found.allocations[period], each, own))
        top = market.system.operator_of_bus[market.system.slack[0]]
        periods[-1]["operators"]["import_mw"][top] += (found.imports - found.exports)[period].sum()
    return stacked(periods) if periods else no_grid_books()


def goal_costs(horizon: Horizon, imports: Floats, exports: Floats) -> Floats:
    """What the managers' goals add to the cost of each period."""
    own, cost = horizon.timeline.market.collective, np.zeros(len(horizon))
    assert own is not None
    for group, goal in enumerate(own.goals):
        amounts = {
            "import": imports[:, own.members(group)],
            "export": exports[:, own.members(group)],
        }
        largest = amounts["import"].max(axis=1, initial=0)
        cost += GOALS[goal].on_largest(own.settings) * horizon.hours * largest
        for side, (norm, penalty) in GOALS[goal].norms(own.settings).items():
            cost += penalty * norm_by_period(norm, amounts[side].sum(axis=1), horizon.hours)
    return cost


def _periods(horizon: Horizon, agents: dict[str, Floats]) -> Columns:
    own = horizon.timeline.market.collective
    assert own is not None
    buy, sell = horizon.timeline.tariff[horizon.span].T
    imports, exports = agents["import_mw"].sum(axis=1), agents["export_mw"].sum(axis=1)
    tops = (own.manager < 0) & ~own.is_alone
    inside = agents["loss_price_per_mwh"][:, tops].mean(axis=1) if tops.any() else buy * np.nan
    return {
        "import_mw": imports,
        "export_mw": exports,
        "import_price_per_mwh": buy,
        "export_price_per_mwh": sell,
        "community_price_per_mwh": inside,
        "outside_cost": horizon.hours * (buy * imports - sell * exports),
        "goal_cost": goal_costs(horizon, agents["import_mw"], agents["export_mw"]),
        **indicators(
            {key: column[..., own.is_member] for key, column in agents.items()}, buy - sell
        ),
    }
