"""From an equilibrium to the books: who trades what, and who pays whom.

An equilibrium fixes each agent's net sale, but often leaves open who trades with whom, and who
imports. `settle` makes those choices, and then works out the money. It does so per hour, and turns
that into money per period at the end, for the columns that `books.MONEY` lists.

An agent's `revenue` is for active power, from peers and supplier. Its `fees`, `charges` (the
network's), `cost` and `reactive_revenue` stand beside that, and none includes another.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from p2pgrid.arrays import Floats, ratio, sum_by
from p2pgrid.case.market import Market
from p2pgrid.case.timeline import Horizon
from p2pgrid.grid.laws import no_load_losses
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.market.assets.base import running_costs
from p2pgrid.market.charges import measure_parts
from p2pgrid.market.import_sharing import shared_supply
from p2pgrid.market.trades import choose_trades, skips_pairs
from p2pgrid.registry import ASSET_TYPES
from p2pgrid.results import supplier_columns
from p2pgrid.results.books import Books, Columns, labels, with_money_times
from p2pgrid.results.borne import bearer_columns
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.results.grid_books import grid_books
from p2pgrid.results.periods import period_table
from p2pgrid.results.trade_books import TradeSums, listed_sums, pro_rata_sums, trade_table

# An agent whose volume is below this share of the largest trades only rounding noise.
NOISE = 1e-10


def settle(
    horizon: Horizon, allocations: Allocations, equilibrium: Equilibrium, *, keeps_trades: bool
) -> Books:
    market = horizon.market
    no_load = allocations.agent_no_load(no_load_losses(market, equilibrium.voltage))
    allocated = allocations.agent_losses(equilibrium.loss) + no_load
    equilibrium = with_shared_supply(horizon, equilibrium, allocated)
    assets = _assets(horizon, equilibrium)

    # Pro rata, each seller serves each buyer in proportion, so sums over trades need no table.
    # A result can form that table later, but only from books without imports and exports.
    must_list_now = keeps_trades and bool(market.supplier)
    trades = None
    if are_pro_rata(market, equilibrium) and not must_list_now:
        sums = pro_rata_sums(market, equilibrium, _sold_inside(market, equilibrium, allocated))
    else:
        volume = chosen_trades(horizon, equilibrium, allocated)
        trades = trade_table(horizon, allocations, equilibrium, volume)
        sums = listed_sums(market, trades)

    agents = _agents(market, equilibrium, assets, sums, allocated) | {"no_load_loss_mw": no_load}
    books = {"agents": agents, "assets": assets}
    if trades is not None:
        books["trades"] = trades
    books |= grid_books(horizon, allocations, equilibrium, books)
    _add_charges(horizon, books)

    books = with_money_times(books, horizon.hours)
    if not horizon.timeline.is_snapshot:
        books |= _asset_tables(horizon, equilibrium, assets)
        books["periods"] = period_table(horizon, books)
    return books


def are_pro_rata(market: Market, equilibrium: Equilibrium) -> bool:
    """Whether the books can go without a table of trades. Imports must be shared out already."""
    return equilibrium.trade is None and not equilibrium.has_fixed_trades and skips_pairs(market)


def with_shared_supply(
    horizon: Horizon, equilibrium: Equilibrium, allocated: Floats
) -> Equilibrium:
    """The equilibrium with its imports and exports shared out, which leaves its trades open."""
    market = horizon.market
    keeps_its_trades = equilibrium.has_fixed_trades and equilibrium.trade is not None
    if not market.has_direct_supply or keeps_its_trades:
        return equilibrium
    net_sales = market.per_agent(equilibrium.output) - allocated
    imports, exports = shared_supply(horizon, net_sales, equilibrium.imports, equilibrium.exports)
    return replace(equilibrium, imports=imports, exports=exports, trade=None, peer_trade=None)


def chosen_trades(horizon: Horizon, equilibrium: Equilibrium, allocated: Floats) -> Floats:
    """Among the trades that give each agent its net sale, those that the trade rule picks."""
    market = horizon.market
    trade = equilibrium.trade
    graph = market.graph
    is_fixed = equilibrium.has_fixed_trades
    if trade is None:  # the mechanism found only net sales
        sold = _sold_inside(market, equilibrium, allocated)
    elif equilibrium.peer_trade is None:  # it found every trade
        if is_fixed:
            return trade
        sold = sum_by(graph.trades.agent, trade, graph.size)
    else:  # it found those of the listed partnerships, and each agent's net sale to its peers
        if is_fixed and not graph.cliques:
            return trade
        # The rule must fill in the trades within each clique. It cannot move fixed trades outside
        # them, as in such a layout the net sales determine those.
        sold = sum_by(graph.partnerships.agent, trade, graph.size) + equilibrium.peer_trade
    return choose_trades(market, sold, rates=horizon.trade_rate)


def _sold_inside(market: Market, equilibrium: Equilibrium, allocated: Floats) -> Floats:
    """Each agent's net sale to other agents."""
    net_exports = equilibrium.exports - equilibrium.imports
    return market.per_agent(equilibrium.output) - allocated - net_exports


def _assets(horizon: Horizon, equilibrium: Equilibrium) -> Columns:
    market = horizon.market
    output = equilibrium.output
    return {
        "asset": labels(market.assets.name),
        "agent": labels(market.agents.name)[market.assets.agent],
        "p_mw": output,
        "q_mvar": equilibrium.reactive,
        "cost": horizon.assets.cost(output) + running_costs(horizon, output),
    }


def _agents(
    market: Market, equilibrium: Equilibrium, assets: Columns, sums: TradeSums, allocated: Floats
) -> Columns:
    agents = market.agents
    system = market.system
    bus = system.buses.number[agents.bus] if system.operators else np.full(len(agents), np.nan)
    power = market.per_agent(equilibrium.output)
    reactive = market.per_agent(equilibrium.reactive)
    # The mean distance of trades that are only rounding noise would be noise too.
    largest = np.maximum(sums.traded, np.abs(power)).max(axis=1, keepdims=True)
    is_trading = sums.traded > NOISE * largest
    columns = {
        "agent": labels(agents.name),
        "grid": labels([o.name for o in market.operators] or [""])[agents.operator],
        "bus": bus,
        "p_mw": power,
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
        columns |= supplier_columns.of_agents(market, equilibrium, columns, sums.sold)
    return columns | bearer_columns(market, allocated)


def _add_charges(horizon: Horizon, books: Books) -> None:
    """What each agent pays in network charges, and what each operator receives."""
    market = horizon.market
    agents = books["agents"]
    imports = agents.get("import_mw", np.zeros(agents["p_mw"].shape))
    paid = horizon.import_charge[:, None] * imports
    received = np.zeros((len(horizon), 0))
    if market.operators:
        received = sum_by(market.agents.operator, paid, len(market.operators))
    if market.charges_trades:
        size = np.abs(books["trades"]["p_mw"])
        by_trade = size * books["trades"]["charge_per_mwh"]
        paid = paid + sum_by(market.graph.trades.agent, by_trade, len(market.agents))
        if market.operators:
            # Each partnership is listed in both directions, hence the half.
            received += horizon.trade_rate[:, None] / 2 * (size @ measure_parts(market))
    agents["charges"] = paid
    books["operators"]["charges"] = received


def _asset_tables(horizon: Horizon, equilibrium: Equilibrium, assets: Columns) -> Books:
    """Every type that has a table of results gets one, even if the case has none of its assets."""
    books = {}
    nothing = np.zeros((len(horizon), 0))
    for name, kind in ASSET_TYPES.items():
        if not kind.result_columns:
            continue
        present = horizon.timeline.asset_types.get(name)
        rows = present.assets if present else []
        names = {"asset": assets["asset"][rows], "agent": assets["agent"][rows]}
        empty = dict.fromkeys(kind.result_columns, nothing)
        books[name] = {**names, **equilibrium.asset_tables.get(name, empty)}
    return books
