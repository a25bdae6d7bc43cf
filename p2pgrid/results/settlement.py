"""From an equilibrium to the columns of the result tables: who trades what, and who pays whom."""

from __future__ import annotations

from typing import Any

import numpy as np

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.case.market import Market
from p2pgrid.grid.flows import angle_solver
from p2pgrid.grid.laws import angle_drops
from p2pgrid.grid.usage import trade_distances
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.market.nearest import nearest_trades
from p2pgrid.market.trades import free_trades, netted_trades, trade_prices
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.results.prices import band_prices, price_parts, rating_prices

Columns = dict[str, Any]
# Table name to its columns. Bus and line rows include those that users never see.
Books = dict[str, Columns]

GRID_COLUMNS = {
    "buses": (
        "grid", "bus", "price_per_mwh", "vm_pu", "va_degree", "grid_price_per_mwh",
        "reactive_price_per_mvarh", "energy_part_per_mwh", "congestion_part_per_mwh",
        "loss_part_per_mwh", "voltage_part_per_mwh", "shadow_price_per_pu",
    ),
    "lines": (
        "grid", "line", "from_bus", "to_bus", "p_mw", "q_mvar", "loss_mw", "loading_percent",
        "rating_mva", "shadow_price_per_mvah", "loss_mvar", "kind", "element",
    ),
    "operators": (
        "grid", "losses_mw", "import_mw", "surplus", "reactive_surplus", "model", "policy",
        "socialized_share",
    ),
    "exchanges": ("from_grid", "from_bus", "to_grid", "to_bus", "p_mw", "exchange_price_per_mwh"),
}  # fmt: skip


def settle(market: Market, allocation: Allocation, found: Equilibrium) -> Books:
    allocated = _allocated(allocation, found)
    trades = _trades(market, allocation, found)
    numbers = {
        "agents": _agents(market, found, trades, allocated),
        "assets": {
            "p_mw": found.output,
            "q_mvar": found.reactive,
            "cost": market.assets.cost(found.output),
        },
        "trades": trades,
    }
    books = {table: names | numbers[table] for table, names in identities(market).items()}
    return books | (
        grid_books(market, allocation, found, books) if market.operators else no_grid_books()
    )


def identities(market: Market) -> Books:
    """The first columns of the tables of agents, assets and trades."""
    agents, names = market.agents, _texts(market.agents.name)
    has_grid = bool(market.operators)
    return {
        "agents": {
            "agent": names,
            "grid": _texts([o.name for o in market.operators] or [""])[agents.operator],
            "bus": market.system.buses.number[agents.bus]
            if has_grid
            else np.full(len(agents), np.nan),
        },
        "assets": {"asset": _texts(market.assets.name), "agent": names[market.assets.agent]},
        "trades": {},  # their names are only looked up for someone who asks for the table
    }


def no_grid_books() -> Books:
    return {name: {c: np.zeros(0) for c in names} for name, names in GRID_COLUMNS.items()}


def grid_books(market: Market, allocation: Allocation, found: Equilibrium, books: Books) -> Books:
    has_losses, trades = found.loss.any(), books["trades"]
    # Losses are supplied in kind, so an operator is credited with their grid value.
    in_kind = allocation.line_values(found.grid_price) * found.loss if has_losses else found.loss
    return {
        "buses": _buses(market, found, energy_prices(market, books["agents"], trades)),
        "lines": _lines(market, found),
        "operators": _operators(market, found, books["agents"], in_kind),
        "exchanges": _exchanges(market, found),
    }


def _texts(names: Any) -> np.ndarray:
    return np.array(names, dtype=object)


def trade_volumes(market: Market, allocation: Allocation, found: Equilibrium) -> Floats:
    graph = market.graph
    if found.trade is None:
        volume = free_trades(graph, market.per_agent(found.output) - _allocated(allocation, found))
    elif found.peer_trade is not None:
        volume = netted_trades(graph, found.trade, found.peer_trade)
    else:
        volume = found.trade
    if market.settings.market.trade_rule == "least_distance" and not found.has_fixed_trades:
        return nearest_trades(
            graph, volume, found.price - found.grid_price, trade_distances(market)
        )
    return volume


def _allocated(allocation: Allocation, found: Equilibrium) -> Floats:
    return allocation.agent_losses(found.loss) if found.loss.any() else np.zeros(len(found.price))


def _trades(market: Market, allocation: Allocation, found: Equilibrium) -> Columns:
    trades, volume = market.graph.trades, trade_volumes(market, allocation, found)
    energy_price = found.price - found.grid_price
    return {
        "p_mw": volume,
        "loss_mw": allocation.trade_losses(found.loss)
        if found.trade_loss is None
        else found.trade_loss,
        "trade_price_per_mwh": (
            trade_prices(trades, energy_price) if found.trade_price is None else found.trade_price
        ),
        "grid_price_per_mwh": found.grid_price[trades.agent],
        "loss_price_per_mwh": energy_price[trades.agent],
        "fee_per_mwh": trades.fee,
        "electrical_distance_pu": trade_distances(market),
    }


def _agents(market: Market, found: Equilibrium, trades: Columns, allocated: Floats) -> Columns:
    agents, size = market.agents, np.abs(trades["p_mw"])

    def over_trades(values: Floats) -> Floats:
        return sum_by(market.graph.trades.agent, values, len(agents))

    traded, reactive = over_trades(size), market.per_agent(found.reactive)
    # The mean distance of trades that are only rounding noise would be noise too.
    is_trading = traded > 1e-10 * traded.max()
    return {
        "p_mw": market.per_agent(found.output),
        "q_mvar": reactive,
        "price_per_mwh": found.price,
        "allocated_loss_mw": allocated,
        "revenue": over_trades(
            trades["p_mw"] * (trades["trade_price_per_mwh"] + trades["grid_price_per_mwh"])
        ),
        "fees": over_trades(size * trades["fee_per_mwh"]),
        "cost": market.per_agent(market.assets.cost(found.output)),
        "grid_price_per_mwh": found.grid_price,
        "loss_price_per_mwh": found.price - found.grid_price,
        "reactive_price_per_mvarh": found.reactive_price,
        "reactive_revenue": found.reactive_price * reactive,
        "traded_mw": traded,
        "electrical_distance_pu": np.divide(
            over_trades(size * trades["electrical_distance_pu"]),
            traded,
            out=np.full(len(agents), np.nan),
            where=is_trading,
        ),
        "community": _texts(agents.community),
    }


def energy_prices(market: Market, agents: Columns, trades: Columns) -> Floats:
    """For each island, the mean τT by volume; where nothing is traded, its agents' own mean."""
    count, island = len(market.system.slack), market.agents.island
    of_trade, size = island[market.graph.trades.agent], np.abs(trades["p_mw"])
    volume, heads = sum_by(of_trade, size, count), np.bincount(island, minlength=count)
    idle = sum_by(island, agents["loss_price_per_mwh"], count) / np.where(heads, heads, np.nan)
    value = sum_by(of_trade, size * trades["trade_price_per_mwh"], count)
    return np.divide(value, volume, out=idle, where=volume > 1e-12)


def _buses(market: Market, found: Equilibrium, energy_price: Floats) -> Columns:
    system = market.system
    drops = angle_drops(system, found.flow, found.reactive_flow, found.voltage)
    angles = np.zeros(len(system.buses))
    for zone in system.zones:
        joints = np.zeros(len(zone.grid.lines) - len(zone.lines))
        angles[zone.buses] = angle_solver(zone.grid)(np.append(drops[zone.lines], joints))
    return {
        "grid": _texts([o.name for o in market.operators])[system.operator_of_bus],
        "bus": system.buses.number,
        "price_per_mwh": energy_price[system.island] + found.bus_grid_price,
        "vm_pu": found.voltage,
        "va_degree": np.degrees(angles),
        "grid_price_per_mwh": found.bus_grid_price,
        "reactive_price_per_mvarh": found.bus_reactive_price,
        **price_parts(market, found, energy_price[system.island]),
        "shadow_price_per_pu": band_prices(market, found),
    }


def _lines(market: Market, found: Equilibrium) -> Columns:
    system, lines = market.system, market.system.lines
    apparent = np.hypot(found.flow, found.reactive_flow)
    return {
        "grid": _texts([o.name for o in market.operators])[system.operator_of_line],
        "line": _texts(lines.name),
        "from_bus": system.buses.number[lines.start],
        "to_bus": system.buses.number[lines.end],
        "p_mw": found.flow,
        "q_mvar": found.reactive_flow,
        "loss_mw": found.loss,
        "loading_percent": 100 * apparent / np.where(lines.rating > 0, lines.rating, np.inf),
        "rating_mva": lines.rating,
        "shadow_price_per_mvah": rating_prices(market, found),
        "loss_mvar": found.reactive_loss,
        "kind": _texts(lines.kind),
        "element": lines.element,
    }


def _operators(market: Market, found: Equilibrium, agents: Columns, in_kind: Floats) -> Columns:
    system, count, own = market.system, len(market.operators), market.own_shares
    upper, lower = (system.operator_of_bus[buses] for buses in system.boundary_buses)

    def received(by_boundary: Floats) -> Floats:
        return sum_by(lower, by_boundary, count) - sum_by(upper, by_boundary, count)

    return {
        "grid": _texts([o.name for o in market.operators]),
        "losses_mw": sum_by(system.operator_of_line, found.loss, count),
        "import_mw": received(found.exchange),
        "surplus": sum_by(system.operator_of_line, in_kind, count)
        - sum_by(market.agents.operator, found.grid_price * agents["p_mw"], count)
        - received(found.exchange * found.exchange_price),
        "reactive_surplus": -sum_by(market.agents.operator, agents["reactive_revenue"], count),
        "model": _texts([o.model for o in market.operators]),
        "policy": _texts(
            ["own" if own and own.lines[o.lines].any() else o.policy for o in market.operators]
        ),
        "socialized_share": np.array([o.socialized_share for o in market.operators]),
    }


def _exchanges(market: Market, found: Equilibrium) -> Columns:
    system, names = market.system, _texts([o.name for o in market.operators])
    upper, lower = system.boundary_buses
    return {
        "from_grid": names[system.operator_of_bus[upper]],
        "from_bus": system.buses.number[upper],
        "to_grid": names[system.operator_of_bus[lower]],
        "to_bus": system.buses.number[lower],
        "p_mw": found.exchange,
        "exchange_price_per_mwh": found.exchange_price,
    }
