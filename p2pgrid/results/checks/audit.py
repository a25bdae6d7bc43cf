"""A horizon's books as the checks see them, with the tolerances that fit their size."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.case.layouts import Trades
from p2pgrid.case.timeline import Horizon
from p2pgrid.gap import Gap, differs
from p2pgrid.grid.laws import GridState
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.results.books import Books, Columns, with_money_times
from p2pgrid.results.part import Log

# Within this many pu or radians of a limit, that limit may be active.
NEAR_LIMIT = 1e-6
# Stands in for zero as a divisor.
TINY = 1e-300
# However small a grid is, its tolerance is that of this share of the market's largest power.
SMALLEST_GRID = 1e-2


class Audit:
    """Arrays are periods × elements, and money is per hour. `trades` may be empty.

    The tolerances are absolute, and follow from the log's `Tolerance` and the size of the market:

    - `power`, in MW, is relative to the largest output, import or export.
    - `price`, per MWh, is relative to `price_level`: the largest price, cost or fee.
    - `money`, per hour, is what `power` is worth at that price.
    - `of_asset`, `of_line`, `of_bus` and `of_operator` are in MW for each element, and relative to
      the largest power on its own grid. Without grids, there is only the first.
    """

    def __init__(self, horizon: Horizon, books: Books, log: Log) -> None:
        market = horizon.market
        books = with_money_times(books, 1 / horizon.hours)
        self.horizon = horizon
        self.log = log
        self.tolerance = log.tolerance
        self.market = market
        self.system = market.system
        self.books = books
        self.agents = books["agents"]
        self.assets = books["assets"]
        self.trades = books.get("trades", {})
        self.operators = books["operators"]
        self.buses = books["buses"]
        self.lines = books["lines"]
        self.exchanges = books["exchanges"]
        # Agents under a user's own constraints or costs need not be at their best at the prices.
        constrained = set(log.constrained)
        self.is_free = np.array([name not in constrained for name in market.agents.name])
        self.net_sales = self.agents["p_mw"] - self.agents["allocated_loss_mw"]
        nothing = np.zeros(self.net_sales.shape)
        self.imports = self.agents.get("import_mw", nothing)
        self.exports = self.agents.get("export_mw", nothing)
        self.sold_inside = self.net_sales - self.exports + self.imports
        self._set_tolerances()

    def _set_tolerances(self) -> None:
        tolerance = self.tolerance
        asset_size = _largest_apparent_power(self.assets)
        largest = max(asset_size.max(), np.nan_to_num([self.imports, self.exports]).max())
        # This holds for one party's own figures. Those of two may also differ by the mismatch.
        exact = tolerance.power_mw + tolerance.relative * largest
        self.power = exact + tolerance.mismatch_mw
        self.price_level = self._price_level()
        self.price = tolerance.price_per_mwh + tolerance.relative * self.price_level
        self.money = self.power * (self.price_level + self.price)
        self.of_asset = np.full(len(asset_size), exact)
        if self.market.operators:
            self._scale_by_grid(asset_size, largest)

    def _price_level(self) -> float:
        horizon = self.horizon
        graph = self.market.graph
        prices = np.abs([self.agents["price_per_mwh"], self.agents["grid_price_per_mwh"]])
        # Where every price is zero, the case's own figures still say what a small one is.
        given = (
            horizon.assets.linear_cost,
            horizon.tariff,
            horizon.trade_rate,
            graph.partnerships.fee,
        )
        return max(
            np.abs(np.nan_to_num(figures)).max(initial=graph.peer_fee)
            for figures in (prices, *given)
        )

    def _scale_by_grid(self, asset_size: Floats, largest: float) -> None:
        """A feeder is held to its own scale, or kilowatts would hide beside gigawatts."""
        market = self.market
        system = self.system
        tolerance = self.tolerance
        size = np.full(len(market.operators), SMALLEST_GRID * largest)
        owner = market.agents.operator[market.assets.agent]
        flow = _largest_apparent_power(self.lines)
        np.maximum.at(size, owner, asset_size)
        np.maximum.at(size, system.operator_of_line, flow)
        exact = tolerance.power_mw + tolerance.relative * size
        self.of_asset = exact[owner]
        self.of_line = exact[system.operator_of_line]
        self.of_operator = exact + tolerance.mismatch_mw
        self.of_bus = self.of_operator[system.operator_of_bus]

    @property
    def pairs(self) -> Trades:
        return self.market.graph.trades

    @cached_property
    def state(self) -> GridState:
        lines = self.lines
        return GridState.of(self.system, lines["p_mw"], lines["q_mvar"], self.buses["vm_pu"])

    @cached_property
    def allocations(self) -> Allocations | None:
        """The matrix A that the case's policies give. None if it follows trades that are gone."""
        allocations = Allocations.of(self.horizon)
        if not allocations.needs_volumes:
            return allocations
        if not (self.trades or self.market.collective or self.log.has_unlisted_trades):
            return None
        trades = np.nan_to_num(self.trades["p_mw"]) if self.trades else None
        net_sales = np.nan_to_num(self.net_sales)
        losses = np.nan_to_num(self.lines["loss_mw"])
        net_exports = np.nan_to_num(self.exports - self.imports)
        return Allocations.following(self.horizon, net_sales, trades, losses, net_exports)

    @cached_property
    def unsettled_mw(self) -> float:
        """How far the allocated losses may be, in all, from what that matrix gives."""
        return 2 * self.tolerance.unsettled_share * np.abs(self.lines["loss_mw"]).sum()

    def equal(
        self, table: str, column: str, expected: Floats | float, allowed: Floats | float = 0
    ) -> Gap:
        """One column against what it should be."""
        figure = self.books[table][column]
        system = self.system
        names: dict[str, Callable[[int], str]] = {
            "agents": self.agent,
            "assets": self.asset,
            "trades": self.trade,
            "buses": system.describe_bus,
            "lines": system.describe_line,
            "operators": self.grid,
            "exchanges": lambda k: f"the exchange '{system.boundaries[k].name}'",
            "periods": lambda _: "the market",
        }
        fault = f"has its {column} off by {{}}"
        return Gap(differs(figure, expected), allowed, names[table], fault)

    def over_trades(self, by_trade: Floats) -> Floats:
        """Each agent's sum."""
        return sum_by(self.pairs.agent, by_trade, len(self.market.agents))

    def agent(self, index: int) -> str:
        return f"agent '{self.market.agents.name[index]}'"

    def asset(self, index: int) -> str:
        return f"asset '{self.market.assets.name[index]}'"

    def trade(self, index: int) -> str:
        partner = self.market.agents.name[self.pairs.partner[index]]
        return f"the trade of {self.agent(self.pairs.agent[index])} with '{partner}'"

    def grid(self, index: int) -> str:
        return f"grid '{self.market.operators[index].name}'"


def _largest_apparent_power(table: Columns) -> Floats:
    """For each row, over the periods."""
    return np.nan_to_num(np.hypot(table["p_mw"], table["q_mvar"])).max(axis=0)
