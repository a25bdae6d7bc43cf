"""From an equilibrium to the books: who trades what, and who pays whom."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, ratio, sum_by
from p2pgrid.case.market import Market
from p2pgrid.case.timeline import Horizon
from p2pgrid.grid.laws import no_load_losses
from p2pgrid.grid.peer_usage import pro_rata_distances
from p2pgrid.grid.usage import trade_distances
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.market.assets.base import running_costs
from p2pgrid.market.charges import measure_parts, side_charges
from p2pgrid.market.import_sharing import shared_supply
from p2pgrid.market.trades import choose_trades, skips_pairs, trade_prices
from p2pgrid.registry import ASSET_TYPES
from p2pgrid.results.books import Books, Columns, labels, with_money_times
from p2pgrid.results.borne import bearer_columns
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.results.grid_books import grid_books
from p2pgrid.results.periods import period_table


def settle(
    horizon: Horizon, allocations: Allocations, equilibrium: Equilibrium, *, keeps_trades: bool
) -> Books:
    market = horizon.market
    owners = labels(horizon.market.agents.name)[horizon.market.assets.agent]
    no_load = allocations.agent_no_load(no_load_losses(market, equilibrium.voltage))
    allocated = allocations.agent_losses(equilibrium.loss) + no_load
    equilibrium = with_shared_supply(horizon, equilibrium, allocated)
    assets = {
        "asset": labels(market.assets.name),
        "agent": owners,
        "p_mw": equilibrium.output,
        "q_mvar": equilibrium.reactive,
        "cost": horizon.assets.cost(equilibrium.output)
        + running_costs(horizon, equilibrium.output),
    }
    # Without a supplier, a result can list pro rata trades later.
    is_wanted_now = keeps_trades and market.supplier
    if are_pro_rata(market, equilibrium) and not is_wanted_now:
        sums = _pro_rata_sums(market, equilibrium, allocated)
        books = {"agents": _agents(market, equilibrium, assets, sums, allocated), "assets": assets}
    else:
        trades = _trades(horizon, allocations, equilibrium, allocated)
        agents = _agents(market, equilibrium, assets, _sums(market, trades), allocated)
        books = {"agents": agents, "assets": assets, "trades": trades}
    books["agents"]["no_load_loss_mw"] = no_load
    books |= grid_books(horizon, allocations, equilibrium, books)
    _add_charges(horizon, books)
    books = with_money_times(books, horizon.hours)
    if horizon.timeline.is_snapshot:
        return books
    return (
        books
        | _asset_tables(horizon, equilibrium, assets)
        | {"periods": period_table(horizon, books)}
    )


def _add_charges(horizon: Horizon, books: Books) -> None:
    """What each agent pays in network charges, and what each operator receives."""
    market = horizon.market
    agents = books["agents"]
    paid = horizon.import_charge[:, None] * agents.get("import_mw", np.zeros(agents["p_mw"].shape))
    received = np.zeros((len(horizon), 0))
    if market.operators:
        received = sum_by(market.agents.operator, paid, len(market.operators))
    if market.charges_trades:
        size = np.abs(books["trades"]["p_mw"])
        by_trade = size * books["trades"]["charge_per_mwh"]
        paid = paid + sum_by(market.graph.trades.agent, by_trade, len(market.agents))
        if market.operators:
            received += horizon.trade_rate[:, None] / 2 * (size @ measure_parts(market))
    agents["charges"] = paid
    books["operators"]["charges"] = received


def are_pro_rata(market: Market, equilibrium: Equilibrium) -> bool:
    """Whether the books can go without a table of trades. Imports must be shared out already."""
    return equilibrium.trade is None and not equilibrium.has_fixed_trades and skips_pairs(market)


def with_shared_supply(
    horizon: Horizon, equilibrium: Equilibrium, allocated: Floats
) -> Equilibrium:
    """The equilibrium with its imports and exports shared out, which leaves its trades open."""
    market = horizon.market
    is_fixed = equilibrium.has_fixed_trades
    if not market.has_direct_supply or (is_fixed and equilibrium.trade is not None):
        return equilibrium
    net_sales = market.per_agent(equilibrium.output) - allocated
    imports, exports = shared_supply(horizon, net_sales, equilibrium.imports, equilibrium.exports)
    return replace(equilibrium, imports=imports, exports=exports, trade=None, peer_trade=None)


def chosen_trades(horizon: Horizon, equilibrium: Equilibrium, allocated: Floats) -> Floats:
    """Among the trades that give each agent its net sale, those that the trade rule picks."""
    market = horizon.market
    trade = equilibrium.trade
    graph = market.graph
    choose = partial(choose_trades, market, rates=horizon.trade_rate)
    if trade is None:
        outside = equilibrium.exports - equilibrium.imports
        return choose(market.per_agent(equilibrium.output) - allocated - outside)
    if equilibrium.peer_trade is None:
        sold = sum_by(graph.trades.agent, trade, graph.size)
        return trade if equilibrium.has_fixed_trades else choose(sold)
    sold = sum_by(graph.partnerships.agent, trade, graph.size) + equilibrium.peer_trade
    # Beside a clique, the net sales leave the listed partnerships no choice.
    is_fixed = equilibrium.has_fixed_trades and not graph.cliques
    return trade if is_fixed else choose(sold)


def pro_rata_trades(horizon: Horizon, books: Books) -> Columns:
    """The table of trades that these books were settled without."""
    market = horizon.market
    agents = books["agents"]
    sold = agents["p_mw"] - agents["allocated_loss_mw"]
    volume = choose_trades(market, sold)
    line_losses = books["lines"]["loss_mw"]
    allocations = Allocations.following(horizon, sold, volume, line_losses)
    no_load = allocations.trade_no_load(books["buses"]["no_load_loss_mw"])
    loss = allocations.trade_losses(line_losses) + no_load
    prices = agents["loss_price_per_mwh"], agents["grid_price_per_mwh"]
    return _trade_table(horizon, volume, loss, *prices)


def _trades(
    horizon: Horizon, allocations: Allocations, equilibrium: Equilibrium, allocated: Floats
) -> Columns:
    volume = chosen_trades(horizon, equilibrium, allocated)
    loss = equilibrium.trade_loss
    if loss is None:
        no_load = allocations.trade_no_load(no_load_losses(horizon.market, equilibrium.voltage))
        loss = allocations.trade_losses(equilibrium.loss) + no_load
    energy_price = equilibrium.price - equilibrium.grid_price
    table = _trade_table(horizon, volume, loss, energy_price, equilibrium.grid_price)
    if equilibrium.trade_price is not None:
        table["trade_price_per_mwh"] = equilibrium.trade_price
    return {**table, **equilibrium.trade_columns}


def _trade_table(
    horizon: Horizon, volume: Floats, loss: Floats, energy_price: Floats, grid_price: Floats
) -> Columns:
    """The agents' and partners' names are only looked up for someone who asks for the table."""
    market = horizon.market
    trades = horizon.market.graph.trades
    charges = {"charge_per_mwh": side_charges(horizon)} if market.charges_trades else {}
    return {
        "p_mw": volume,
        "loss_mw": loss,
        "trade_price_per_mwh": trade_prices(horizon, energy_price),
        "grid_price_per_mwh": grid_price[:, trades.agent],
        "loss_price_per_mwh": energy_price[:, trades.agent],
        "fee_per_mwh": trades.fee,
        "electrical_distance_pu": trade_distances(market),
        **charges,
    }


class TradeSums(NamedTuple):
    """Each agent's sums over its trades."""

    sold: Floats
    traded: Floats
    revenue: Floats
    fees: Floats
    mileage: Floats  # volume times electrical distance


def _sums(market: Market, trades: Columns) -> TradeSums:
    def over_trades(values: Floats) -> Floats:
        return sum_by(market.graph.trades.agent, values, len(market.agents))

    volume = trades["p_mw"]
    size = np.abs(trades["p_mw"])
    return TradeSums(
        sold=over_trades(volume),
        traded=over_trades(size),
        revenue=over_trades(
            volume * (trades["trade_price_per_mwh"] + trades["grid_price_per_mwh"])
        ),
        fees=over_trades(size * trades["fee_per_mwh"]),
        mileage=over_trades(size * trades["electrical_distance_pu"]),
    )


def _pro_rata_sums(market: Market, equilibrium: Equilibrium, allocated: Floats) -> TradeSums:
    """Nobody resells, and each trade's price lies midway between its two agents' energy prices."""
    sold = market.per_agent(equilibrium.output) - allocated
    sold -= equilibrium.exports - equilibrium.imports
    energy_price = equilibrium.price - equilibrium.grid_price
    partners_price = np.zeros(sold.shape)
    for peers in market.graph.cliques:
        sides = np.maximum([sold[:, peers], -sold[:, peers]], 0)
        volume = sides.sum(axis=2, keepdims=True)
        value = (sides * energy_price[:, peers]).sum(axis=2, keepdims=True)
        of_sellers, of_buyers = ratio(value, volume, volume > 0, energy_price[:, peers[:1]])
        partners_price[:, peers] = np.where(sold[:, peers] > 0, of_buyers, of_sellers)
    return TradeSums(
        sold=sold,
        traded=np.abs(sold),
        revenue=sold * ((energy_price + partners_price) / 2 + equilibrium.grid_price),
        fees=np.abs(sold) * market.graph.peer_fee,
        mileage=np.abs(sold) * pro_rata_distances(market, sold),
    )


def _agents(
    market: Market, equilibrium: Equilibrium, assets: Columns, sums: TradeSums, allocated: Floats
) -> Columns:
    agents = market.agents
    system = market.system
    reactive = market.per_agent(equilibrium.reactive)
    # The mean distance of trades that are only rounding noise would be noise too.
    is_trading = sums.traded > 1e-10 * sums.traded.max(axis=1, keepdims=True)
    columns = {
        "agent": labels(agents.name),
        "grid": labels([o.name for o in market.operators] or [""])[agents.operator],
        "bus": system.buses.number[agents.bus]
        if system.operators
        else np.full(len(agents), np.nan),
        "p_mw": market.per_agent(equilibrium.output),
        "q_mvar": reactive,
        "price_per_mwh": equilibrium.price,
        "allocated_loss_mw": allocated,
        "revenue": sums.revenue,
        "fees": sums.fees,
        "cost": market.per_agent(assets["cost"]),
        "grid_price_per_mwh": equilibrium.grid_price,
        "loss_price_per_mwh": equilibrium.price - equilibrium.grid_price,
        "reactive_price_per_mvarh": equilibrium.reactive_price,
        "reactive_revenue": equilibrium.reactive_price * reactive,
        "traded_mw": sums.traded,
        "electrical_distance_pu": ratio(sums.mileage, sums.traded, is_trading),
        "community": labels(agents.community),
    }
    if market.supplier:
        columns |= _with_supplier(market, equilibrium, columns, sums.sold)
    if market.collective:
        columns["electrical_distance_pu"] = member_distances(market)
    return columns | bearer_columns(market, allocated)


def _with_supplier(
    market: Market, equilibrium: Equilibrium, agents: Columns, sold_inside: Floats
) -> Columns:
    """The agents' columns that a supplier changes or adds."""
    imports = equilibrium.imports
    exports = equilibrium.exports
    fees = market.supplier.fees
    earned = exports * (equilibrium.export_price + equilibrium.grid_price)
    paid = imports * (equilibrium.import_price + equilibrium.grid_price)
    return {
        "revenue": agents["revenue"] + earned - paid,
        "fees": agents["fees"] + imports * fees[0] + exports * fees[1],
        "traded_mw": agents["traded_mw"] + imports + exports,
        "community_mw": sold_inside,
        "import_mw": imports,
        "export_mw": exports,
        "import_price_per_mwh": equilibrium.import_price,
        "export_price_per_mwh": equilibrium.export_price,
    }


def member_distances(market: Market) -> Floats:
    """All of a member's energy passes its manager, so its distance is that to the manager."""
    trades = market.graph.trades
    to_manager = trade_distances(market) * (
        market.collective.manager[trades.agent] == trades.partner
    )
    distance = sum_by(trades.agent, to_manager, len(market.agents))
    return np.where(market.collective.supplier.is_customer, distance, np.nan)


def _asset_tables(horizon: Horizon, equilibrium: Equilibrium, assets: Columns) -> Books:
    """Every type that has a table of results gets one, even if the case has none of its assets."""
    books = {}
    nothing = np.zeros((len(horizon), 0))
    for name, kind in ASSET_TYPES.items():
        if kind.result_columns:
            present = horizon.timeline.asset_types.get(name)
            rows = present.assets if present else []
            figures = equilibrium.asset_tables.get(
                name, dict.fromkeys(kind.result_columns, nothing)
            )
            books[name] = {
                "asset": assets["asset"][rows],
                "agent": assets["agent"][rows],
                **figures,
            }
    return books
