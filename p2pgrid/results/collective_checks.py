"""The checks on a collective's horizon. Arrays are periods × agents, assets or trades."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.case.timeline import Horizon
from p2pgrid.results.checks.grids import gain, outside
from p2pgrid.results.collective import goal_costs, summed
from p2pgrid.results.settlement import Books
from p2pgrid.results.verification import Gap, Tolerance


def timed_gap(
    horizon: Horizon,
    size: Floats,
    allowed: float | Floats,
    kind: str,
    names: Sequence[str],
    fault: str,
) -> Gap:
    def name(index: int) -> str:
        period, own = divmod(index, len(names))
        return f"{kind} '{names[own]}'" + f" in {horizon.label(period)}" * bool(
            horizon.label(period)
        )

    return Gap(size.ravel(), np.broadcast_to(allowed, size.shape).ravel(), name, fault)


class CollectiveAudit:
    """`books` has money per hour."""

    def __init__(
        self, horizon: Horizon, books: Books, tolerance: Tolerance, constrained: Collection[str]
    ) -> None:
        self.horizon, self.market = horizon, horizon.timeline.market
        assert self.market.collective is not None
        self.own, self.pairs = self.market.collective, self.market.graph.trades
        self.agents, self.assets, self.trades, self.operators = (
            {key: c.reshape(len(horizon), -1) for key, c in books.get(table, {}).items()}
            for table in ("agents", "assets", "trades", "operators")
        )
        self.is_free = np.array([name not in constrained for name in self.market.agents.name])
        self.exact = tolerance.power_mw + tolerance.relative * self.market.capacity.max()
        self.power = self.exact + tolerance.mismatch_mw
        self.level = (
            np.abs(self.agents["price_per_mwh"]).max() + np.abs(horizon.assets.linear_cost).max()
        )
        self.price = tolerance.price_per_mwh + tolerance.relative * self.level
        self.net = self.agents["p_mw"] - self.agents["allocated_loss_mw"]

    def _gap(self, size: Floats, allowed: float | Floats, fault: str, kind: str = "agent") -> Gap:
        names = {"agent": self.market.agents.name, "asset": self.market.assets.name}.get(kind)
        names = names or tuple(self.market.agents.name[k] for k in self.pairs.agent)
        return timed_gap(self.horizon, size, allowed, kind, names, fault)

    def gaps(self) -> dict[str, Callable[[], Iterator[Gap]]]:
        names = ("reciprocity", "energy", "money", "limits", "equilibrium")
        return {name: getattr(self, name) for name in names}

    def reciprocity(self) -> Iterator[Gap]:
        if self.trades:
            size, price, back = (
                self.trades["p_mw"],
                self.trades["trade_price_per_mwh"],
                self.pairs.reverse,
            )
            kind = "a trade of"
            yield self._gap(
                np.abs(size + size[:, back]), self.power, "is {} MW off its reverse", kind
            )
            yield self._gap(np.abs(price - price[:, back]), self.price, "is priced {} off", kind)

    def energy(self) -> Iterator[Gap]:
        agents, count = self.agents, len(self.market.agents)
        made = summed(self.assets["p_mw"], self.market.assets.agent, count)
        yield self._gap(np.abs(agents["p_mw"] - made), self.power, "is {} MW off its assets' sum")
        sold = agents["community_mw"] + agents["export_mw"] - agents["import_mw"]
        yield self._gap(np.abs(self.net - sold), self.power, "is {} MW off its trades and losses")
        inside = agents["community_mw"].sum(axis=1, keepdims=True) + 0 * made
        yield self._gap(np.abs(inside), self.power, "is in a community {} MW out of balance")
        if self.trades:
            off = agents["community_mw"] - summed(self.trades["p_mw"], self.pairs.agent, count)
            yield self._gap(np.abs(off), self.power, "is {} MW off its community trades")

    def money(self) -> Iterator[Gap]:
        agents, hours = self.agents, self.horizon.hours
        allowed = 2 * self.power * self.level + self.price * agents["traded_mw"]
        worth = agents["revenue"] - agents["fees"] - agents["price_per_mwh"] * self.net
        yield self._gap(
            np.abs(worth) * self.is_free, allowed, "earns {} off its price times its sales"
        )
        buy, sell = self.horizon.timeline.tariff[self.horizon.span].T
        imports, exports = agents["import_mw"], agents["export_mw"]
        cash = agents["revenue"].sum(axis=1) + self.operators["surplus"].sum(axis=1)
        cash += buy * imports.sum(axis=1) - sell * exports.sum(axis=1)
        goals = goal_costs(self.horizon, imports, exports).sum()
        # The l2 norm is rounded off at zero, where its charges fall short by that much.
        rounding = 1e-5 * self.market.capacity.sum() * (self.own.settings.norm == "l2")
        penalty = self.own.settings.import_penalty + self.own.settings.export_penalty
        yield Gap(
            np.abs(hours @ cash + goals) * self.is_free.all(),
            hours @ allowed.sum(axis=1) + rounding * penalty,
            lambda _: "the collective's cash",
            "is {} out of balance",
        )

    def limits(self) -> Iterator[Gap]:
        assets, agents = self.horizon.assets, self.agents
        beyond = outside(self.assets["p_mw"], assets.p_min, assets.p_max)
        yield self._gap(beyond, self.exact, "is {} MW outside its limits", "asset")
        negative = -np.minimum(agents["import_mw"], agents["export_mw"])
        yield self._gap(negative, self.exact, "imports or exports {} MW less than nothing")
        yield self._gap(
            np.abs(agents["community_mw"]) * self.own.is_alone, self.power, "shares {} MW"
        )

    def equilibrium(self) -> Iterator[Gap]:
        assets, agents, p = self.horizon.assets, self.agents, self.assets["p_mw"]
        margin = agents["price_per_mwh"][:, assets.agent] - assets.marginal_cost(p)
        better = gain(margin, p - assets.p_min > self.exact, assets.p_max - p > self.exact)
        applies = self.is_free[assets.agent] & ~self.horizon.timeline.is_linked
        yield self._gap(
            better * applies, self.price, "would gain {} per MWh at another output", "asset"
        )

        own = agents["price_per_mwh"] - agents["grid_price_per_mwh"]
        for side, sign, fee in zip(("import", "export"), (1, -1), self.own.fees, strict=True):
            margin = sign * (own - agents[f"{side}_price_per_mwh"]) - fee
            better = gain(margin, agents[f"{side}_mw"] > self.power, np.True_)
            applies = self.is_free & self.own.is_member
            yield self._gap(
                better * applies, self.price, f"would gain {{}} per MWh at another {side}"
            )
        if self.trades:
            size, pairs = self.trades["p_mw"], self.pairs
            margin = self.trades["trade_price_per_mwh"] - own[:, pairs.agent]
            to_sell = np.where(size < -self.power, -1, 1) * pairs.fee
            to_buy = np.where(size > self.power, -1, 1) * pairs.fee
            applies = self.is_free[pairs.agent] & self.is_free[pairs.partner]
            applies &= self.own.may_trade(pairs.agent, pairs.partner)
            better = np.maximum(margin - to_sell, -margin - to_buy) * applies
            yield self._gap(
                better, self.price, "would gain {} per MWh at another size", "a trade of"
            )
