"""The table of trades, and each agent's sums over its trades.

The table grows with the square of the number of agents. Where trades are pro rata, the sums have a
closed form, so the table can wait until someone asks for it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, ratio, sum_by
from p2pgrid.case.market import Market
from p2pgrid.case.timeline import Horizon
from p2pgrid.grid.laws import no_load_losses
from p2pgrid.grid.peer_usage import pro_rata_distances
from p2pgrid.grid.usage import trade_distances
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.market.charges import side_charges
from p2pgrid.market.trades import choose_trades, trade_prices
from p2pgrid.results.books import Books, Columns
from p2pgrid.results.equilibrium import Equilibrium


def trade_table(
    horizon: Horizon, allocations: Allocations, equilibrium: Equilibrium, volume: Floats
) -> Columns:
    """For trades of these volumes. Losses and prices that the mechanism found itself stand."""
    loss = equilibrium.trade_loss
    if loss is None:
        no_load = allocations.trade_no_load(no_load_losses(horizon.market, equilibrium.voltage))
        loss = allocations.trade_losses(equilibrium.loss) + no_load
    energy_price = equilibrium.price - equilibrium.grid_price
    table = _columns(horizon, volume, loss, energy_price, equilibrium.grid_price)
    if equilibrium.trade_price is not None:
        table["trade_price_per_mwh"] = equilibrium.trade_price
    return {**table, **equilibrium.trade_columns}


def pro_rata_trades(horizon: Horizon, books: Books) -> Columns:
    """The table of trades that these books were settled without."""
    agents = books["agents"]
    sold = agents["p_mw"] - agents["allocated_loss_mw"]
    volume = choose_trades(horizon.market, sold)
    line_losses = books["lines"]["loss_mw"]
    allocations = Allocations.following(horizon, sold, volume, line_losses)
    no_load = allocations.trade_no_load(books["buses"]["no_load_loss_mw"])
    loss = allocations.trade_losses(line_losses) + no_load
    energy_price = agents["loss_price_per_mwh"]
    return _columns(horizon, volume, loss, energy_price, agents["grid_price_per_mwh"])


def _columns(
    horizon: Horizon, volume: Floats, loss: Floats, energy_price: Floats, grid_price: Floats
) -> Columns:
    """The agents' and partners' names are only looked up for someone who asks for the table."""
    market = horizon.market
    trades = market.graph.trades
    columns = {
        "p_mw": volume,
        "loss_mw": loss,
        "trade_price_per_mwh": trade_prices(horizon, energy_price),
        "grid_price_per_mwh": grid_price[:, trades.agent],
        "loss_price_per_mwh": energy_price[:, trades.agent],
        "fee_per_mwh": trades.fee,
        "electrical_distance_pu": trade_distances(market),
    }
    if market.charges_trades:
        columns["charge_per_mwh"] = side_charges(horizon)
    return columns


class TradeSums(NamedTuple):
    """Each agent's sums over its trades."""

    sold: Floats  # sales less purchases
    traded: Floats  # sales plus purchases
    revenue: Floats
    fees: Floats
    mileage: Floats  # volume times electrical distance


def listed_sums(market: Market, trades: Columns) -> TradeSums:
    def over_trades(values: Floats) -> Floats:
        return sum_by(market.graph.trades.agent, values, len(market.agents))

    volume = trades["p_mw"]
    size = np.abs(volume)
    price = trades["trade_price_per_mwh"] + trades["grid_price_per_mwh"]
    return TradeSums(
        sold=over_trades(volume),
        traded=over_trades(size),
        revenue=over_trades(volume * price),
        fees=over_trades(size * trades["fee_per_mwh"]),
        mileage=over_trades(size * trades["electrical_distance_pu"]),
    )


def pro_rata_sums(market: Market, equilibrium: Equilibrium, sold: Floats) -> TradeSums:
    """Nobody resells, and each trade's price lies midway between its two agents' energy prices.

    A seller's partners are all the buyers of its clique, by volume, and likewise for a buyer.
    """
    energy_price = equilibrium.price - equilibrium.grid_price
    partners_price = np.zeros(sold.shape)
    for peers in market.graph.cliques:
        sales_and_purchases = np.maximum([sold[:, peers], -sold[:, peers]], 0)
        volume = sales_and_purchases.sum(axis=2, keepdims=True)
        value = (sales_and_purchases * energy_price[:, peers]).sum(axis=2, keepdims=True)
        without_volume = energy_price[:, peers[:1]]
        sellers_price, buyers_price = ratio(value, volume, volume > 0, without_volume)
        partners_price[:, peers] = np.where(sold[:, peers] > 0, buyers_price, sellers_price)
    trade_price = (energy_price + partners_price) / 2
    traded = np.abs(sold)
    return TradeSums(
        sold=sold,
        traded=traded,
        revenue=sold * (trade_price + equilibrium.grid_price),
        fees=traded * market.graph.peer_fee,
        mileage=traded * pro_rata_distances(market, sold),
    )
