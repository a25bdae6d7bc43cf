"""The checks on a result. They read its tables and the case, never the model or the solver."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping

import numpy as np

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.case.market import Market
from p2pgrid.results.checks.grids import GridAudit, gain, outside
from p2pgrid.results.settlement import Books
from p2pgrid.results.verification import Check, Gap, Tolerance, Verification

CLAIMS = {
    "reciprocity": "both sides of each trade agree on its size and price",
    "energy": "energy balances for every agent and bus",
    "money": "what some pay, others receive",
    "limits": "assets, flows and voltages keep to their limits and laws",
    "losses": "every loss lies on its line's loss curve",
    "equilibrium": "no agent would do better at its prices",
}
MOST_FAILURES = 12


def verify_books(
    market: Market, books: Books, tolerance: Tolerance, constrained: Collection[str] = ()
) -> Verification:
    """`constrained` names the agents that are under a user's own constraints or costs."""
    checks = Audit(market, books, tolerance, constrained).gaps().items()
    return report(
        {name: [f for gap in gaps() for f in gap.failures()] for name, gaps in checks}, constrained
    )


def report(failures: Mapping[str, list[str]], constrained: Collection[str]) -> Verification:
    but = f", but for {len(constrained)} under your own constraints" if constrained else ""
    return Verification(
        tuple(
            Check(
                name, claim + but * (name == "equilibrium"), tuple(failures[name][:MOST_FAILURES])
            )
            for name, claim in CLAIMS.items()
        )
    )


class Audit(GridAudit):
    def gaps(self) -> dict[str, Callable[[], Iterator[Gap]]]:
        return {name: getattr(self, name) for name in CLAIMS}

    def asset(self, index: int) -> str:
        return f"asset '{self.market.assets.name[index]}'"

    def trade(self, index: int) -> str:
        partner = self.market.agents.name[self.pairs.partner[index]]
        return f"the trade of {self.agent(self.pairs.agent[index])} with '{partner}'"

    def _per_agent(self, by_trade: Floats) -> Floats:
        return sum_by(self.pairs.agent, by_trade, len(self.market.agents))

    def reciprocity(self) -> Iterator[Gap]:
        if not self.trades:
            return
        size, price, back = (
            self.trades["p_mw"],
            self.trades["trade_price_per_mwh"],
            self.pairs.reverse,
        )
        yield Gap(np.abs(size + size[back]), self.power, self.trade, "is {} MW off its reverse")
        yield Gap(
            np.abs(price - price[back]), self.price, self.trade, "is priced {} off its reverse"
        )

    def energy(self) -> Iterator[Gap]:
        power, allocated = self.agents["p_mw"], self.agents["allocated_loss_mw"]
        sold, supplied = power - allocated, allocated
        if self.trades:
            sold, supplied = (self._per_agent(self.trades[key]) for key in ("p_mw", "loss_mw"))
        made = self.market.per_agent(self.assets["p_mw"])
        yield Gap(np.abs(power - made), self.power, self.agent, "is {} MW off its assets' sum")
        yield Gap(
            np.abs(power - sold - allocated),
            self.power,
            self.agent,
            "is {} MW off its trades and losses",
        )
        yield Gap(
            np.abs(allocated - supplied), self.power, self.agent, "is {} MW off its trades' losses"
        )
        missing = allocated.sum() - self.lines["loss_mw"].sum()
        yield Gap(
            np.abs(missing), self.power, lambda _: "the allocated loss", "is {} MW off the lines'"
        )
        if self.market.operators:
            yield from self._grid_energy()

    def money(self) -> Iterator[Gap]:
        agents, trades = self.agents, self.trades
        sold = agents["p_mw"] - agents["allocated_loss_mw"]
        price = np.nanmax(np.abs([agents["price_per_mwh"], agents["grid_price_per_mwh"]]))
        allowed = self.power * price + self.price * np.fmax(agents["traded_mw"], np.abs(sold))
        if trades:
            paid = trades["p_mw"] * (trades["trade_price_per_mwh"] + trades["grid_price_per_mwh"])
            off = np.abs(agents["revenue"] - self._per_agent(paid))
            yield Gap(off, allowed, self.agent, "has a revenue {} off its trades'")
            off = np.abs(agents["fees"] - self._per_agent(np.abs(trades["p_mw"]) * self.pairs.fee))
            yield Gap(off, allowed, self.agent, "has fees {} off its trades'")
        worth = agents["revenue"] - agents["fees"] - agents["price_per_mwh"] * sold
        yield Gap(
            np.abs(worth) * self.is_free,
            allowed,
            self.agent,
            "earns {} off its price times its sales",
        )
        for earning, surplus in (("revenue", "surplus"), ("reactive_revenue", "reactive_surplus")):
            net = agents[earning].sum() + self.operators[surplus].sum()
            yield Gap(
                np.abs(net),
                self.power * price * max(len(self.market.operators), 1)
                + self.price * np.abs(sold).sum(),
                lambda _: "the market's cash",
                "is {} out of balance",
            )

    def limits(self) -> Iterator[Gap]:
        assets, p, q = self.market.assets, self.assets["p_mw"], self.assets["q_mvar"]
        yield Gap(
            outside(p, assets.p_min, assets.p_max),
            self.of_asset,
            self.asset,
            "is {} MW outside its limits",
        )
        beyond = np.where(self.market.is_reactive, outside(q, assets.q_min, assets.q_max), 0)
        yield Gap(beyond, self.of_asset, self.asset, "is {} Mvar outside its limits")
        if self.market.operators:
            yield from self._grid_limits()

    def equilibrium(self) -> Iterator[Gap]:
        assets, agents, trades = self.market.assets, self.agents, self.trades
        p, q, owner = self.assets["p_mw"], self.assets["q_mvar"], assets.agent
        margin = agents["price_per_mwh"][owner] - assets.marginal_cost(p)
        better = gain(margin, p - assets.p_min > self.of_asset, assets.p_max - p > self.of_asset)
        yield Gap(
            better * (self.is_free[owner] & ~self.is_linked),
            self.price,
            self.asset,
            "would gain {} per MWh at another output",
        )
        margin = agents["reactive_price_per_mvarh"][owner]
        better = gain(margin, q - assets.q_min > self.of_asset, assets.q_max - q > self.of_asset)
        yield Gap(
            better * self.is_free[owner],
            self.price,
            self.asset,
            "would gain {} per Mvarh at another output",
        )

        if self.market.operators:
            yield from self._bus_prices()
        if not trades:
            return
        own, is_free = agents["price_per_mwh"][self.pairs.agent], self.is_free[self.pairs.agent]
        margin = trades["trade_price_per_mwh"] + trades["grid_price_per_mwh"] - own
        to_sell = np.where(trades["p_mw"] < -self.power, -1, 1) * self.pairs.fee
        to_buy = np.where(trades["p_mw"] > self.power, -1, 1) * self.pairs.fee
        better = np.maximum(margin - to_sell, -margin - to_buy)
        yield Gap(better * is_free, self.price, self.trade, "would gain {} per MWh at another size")
        margin = trades["loss_price_per_mwh"] + trades["grid_price_per_mwh"] - own
        yield Gap(
            np.abs(margin) * is_free,
            self.price,
            self.trade,
            "has losses priced {} off its agent's price",
        )
