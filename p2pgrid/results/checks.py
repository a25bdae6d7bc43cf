"""The checks on a result. They read its tables and the case, never the model or the solver."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from p2pgrid.case.arrays import Floats, Ints, sum_by
from p2pgrid.case.market import Market
from p2pgrid.physics.flows import idle_angles
from p2pgrid.physics.laws import angle_drops, line_losses, shunt_supply, voltage_errors
from p2pgrid.results.settlement import Books, energy_prices
from p2pgrid.results.verification import Check, Gap, Tolerance, Verification


def verify_books(
    market: Market, books: Books, tolerance: Tolerance, constrained: Collection[str] = ()
) -> Verification:
    """`constrained` names the agents that are under a user's own constraints or costs."""
    audit = Audit(market, books, tolerance, constrained)
    but = f", but for {len(constrained)} under your own constraints" if constrained else ""
    checks = (
        ("reciprocity", "both sides of each trade agree on its size and price", audit.reciprocity),
        ("energy", "energy balances for every agent and bus", audit.energy),
        ("money", "what some pay, others receive", audit.money),
        ("limits", "assets, flows and voltages keep to their limits and laws", audit.limits),
        ("losses", "every loss lies on its line's loss curve", audit.losses),
        ("equilibrium", f"no agent would do better at its prices{but}", audit.equilibrium),
    )
    return Verification(
        tuple(
            Check(name, claim, tuple(failure for gap in gaps() for failure in gap.failures()))
            for name, claim, gaps in checks
        )
    )


class Audit:
    def __init__(
        self, market: Market, books: Books, tolerance: Tolerance, constrained: Collection[str]
    ) -> None:
        self.market, self.system, self.pairs = market, market.system, market.graph.trades
        self.agents, self.assets, self.trades = books["agents"], books["assets"], books["trades"]
        self.buses, self.lines, self.operators = books["buses"], books["lines"], books["operators"]
        self.exchanges, self.relative = books["exchanges"], tolerance.relative
        self.is_free = np.array([name not in constrained for name in market.agents.name])

        size = np.nan_to_num(np.hypot(self.assets["p_mw"], self.assets["q_mvar"]))
        exact = tolerance.power_mw + self.relative * size.max()
        self.power = exact + tolerance.mismatch_mw
        self.price = tolerance.price_per_mwh + self.relative * max(
            np.nanmax(np.abs(self.agents["price_per_mwh"])), np.abs(market.assets.linear_cost).max()
        )
        # A feeder is held to its own scale, or kilowatts would hide beside gigawatts.
        self.of_asset = np.full(len(size), exact)
        if market.operators:
            largest = np.full(len(market.operators), 1e-2 * size.max())
            owner = market.agents.operator[market.assets.agent]
            flow = np.nan_to_num(np.hypot(self.lines["p_mw"], self.lines["q_mvar"]))
            np.maximum.at(largest, owner, size)
            np.maximum.at(largest, self.system.operator_of_line, flow)
            own = tolerance.power_mw + self.relative * largest
            self.of_asset, self.of_operator = own[owner], own + tolerance.mismatch_mw
            self.of_bus, self.of_line = (
                self.of_operator[self.system.operator_of_bus],
                own[self.system.operator_of_line],
            )

    def agent(self, index: int) -> str:
        return f"agent '{self.market.agents.name[index]}'"

    def asset(self, index: int) -> str:
        return f"asset '{self.market.assets.name[index]}'"

    def trade(self, index: int) -> str:
        partner = self.market.agents.name[self.pairs.partner[index]]
        return f"the trade of {self.agent(self.pairs.agent[index])} with '{partner}'"

    def bus(self, index: int) -> str:
        return self.system.describe_bus(index)

    def line(self, index: int) -> str:
        return self.system.describe_line(index)

    def grid(self, index: int) -> str:
        return f"grid '{self.market.operators[index].name}'"

    def _per_agent(self, by_trade: Floats) -> Floats:
        return sum_by(self.pairs.agent, by_trade, len(self.market.agents))

    def _per_bus(self, bus: Ints, values: Floats) -> Floats:
        return sum_by(bus, values, len(self.system.buses))

    def reciprocity(self) -> Iterator[Gap]:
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
        sold, supplied = (
            self._per_agent(self.trades["p_mw"]),
            self._per_agent(self.trades["loss_mw"]),
        )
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

    def _grid_energy(self) -> Iterator[Gap]:
        lines, at, (upper, lower) = (
            self.system.lines,
            self.market.agents.bus,
            self.system.boundary_buses,
        )
        flow, half, exchange = self.lines["p_mw"], self.lines["loss_mw"] / 2, self.exchanges["p_mw"]
        net = (
            self._per_bus(at, self.agents["p_mw"])
            + self._per_bus(lower, exchange)
            - self._per_bus(upper, exchange)
        )
        net += self._per_bus(lines.end, flow - half) - self._per_bus(lines.start, flow + half)
        yield Gap(np.abs(net), self.of_bus, self.bus, "is {} MW out of balance")

        flow, half = self.lines["q_mvar"], self.lines["loss_mvar"] / 2
        net = (
            self._per_bus(at, self.agents["q_mvar"])
            + self._per_bus(lines.end, flow - half)
            - self._per_bus(lines.start, flow + half)
        )
        net += shunt_supply(self.system, self.buses["vm_pu"])
        yield Gap(
            np.where(self.system.balances_reactive, np.abs(net), 0),
            self.of_bus,
            self.bus,
            "is {} Mvar out of balance",
        )

        count = len(self.market.operators)
        made = sum_by(self.market.agents.operator, self.agents["p_mw"], count)
        net = made + self.operators["import_mw"] - self.operators["losses_mw"]
        yield Gap(np.abs(net), self.of_operator, self.grid, "is {} MW out of balance")

    def money(self) -> Iterator[Gap]:
        agents, trades = self.agents, self.trades
        sold = agents["p_mw"] - agents["allocated_loss_mw"]
        price = np.nanmax(np.abs([agents["price_per_mwh"], agents["grid_price_per_mwh"]]))
        allowed = self.power * price + self.price * self._per_agent(np.abs(trades["p_mw"]))
        earned = self._per_agent(
            trades["p_mw"] * (trades["trade_price_per_mwh"] + trades["grid_price_per_mwh"])
        )
        fees = self._per_agent(np.abs(trades["p_mw"]) * self.pairs.fee)
        worth = agents["revenue"] - agents["fees"] - agents["price_per_mwh"] * sold
        yield Gap(
            np.abs(agents["revenue"] - earned),
            allowed,
            self.agent,
            "has a revenue {} off its trades'",
        )
        yield Gap(np.abs(agents["fees"] - fees), allowed, self.agent, "has fees {} off its trades'")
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
            _outside(p, assets.p_min, assets.p_max),
            self.of_asset,
            self.asset,
            "is {} MW outside its limits",
        )
        beyond = np.where(self.market.is_reactive, _outside(q, assets.q_min, assets.q_max), 0)
        yield Gap(beyond, self.of_asset, self.asset, "is {} Mvar outside its limits")
        if not self.market.operators:
            return
        yield from self._flow_laws()
        if self.market.settings.market.grid_limits:
            over = np.hypot(self.lines["p_mw"], self.lines["q_mvar"]) - self.system.lines.rating
            yield Gap(over, self.of_line, self.line, "is {} MVA over its rating")
            buses = self.system.buses
            beyond = np.where(
                self.system.balances_reactive,
                _outside(self.buses["vm_pu"], buses.min_vm, buses.max_vm),
                0,
            )
            yield Gap(beyond, self.relative, self.bus, "is {} pu outside its voltage band")
            yield Gap(
                self._beyond_angles(),
                np.degrees(self.relative),
                self.bus,
                "is {} degrees past its angle limit",
            )

    def _beyond_angles(self) -> Floats:
        beyond = np.zeros(len(self.system.buses))
        for operator in self.market.operators:
            if operator.has_voltages and np.isfinite(operator.max_angle):
                grid, angle = operator.grid, np.radians(self.buses["va_degree"][operator.buses])
                own = angle - angle[grid.references(grid.area)[grid.area]] - idle_angles(grid)
                beyond[operator.buses] = np.degrees(np.abs(own) - operator.max_angle)
        return beyond

    def _flow_laws(self) -> Iterator[Gap]:
        lines, p, q = self.system.lines, self.lines["p_mw"], self.lines["q_mvar"]
        angle, voltage = np.radians(self.buses["va_degree"]), self.buses["vm_pu"]
        allowed = self.relative / 10 + self.of_line * np.hypot(lines.resistance, lines.reactance)
        off = angle[lines.start] - angle[lines.end] - angle_drops(self.system, p, q, voltage)
        # On a loop through several grids, their disagreement shows up in the angles.
        loose = allowed + self.power * np.abs(lines.reactance).max(initial=0) * any(
            b.ties_angles for b in self.system.boundaries
        )
        yield Gap(
            np.where(lines.is_hvdc, 0, np.abs(off)),
            loose,
            self.line,
            "has an angle {} rad off its flow's",
        )
        off = np.abs(voltage_errors(self.system, p, q, voltage))
        yield Gap(off, allowed, self.line, "has a voltage drop {} pu off its flow's")

    def losses(self) -> Iterator[Gap]:
        if not self.market.operators:
            return
        real = line_losses(
            self.market, self.lines["p_mw"], self.lines["q_mvar"], self.buses["vm_pu"]
        )
        for column, unit, own in zip(("loss_mw", "loss_mvar"), ("MW", "Mvar"), real, strict=True):
            for sign, word in ((1, "more"), (-1, "less")):
                excess = sign * (self.lines[column] - own)
                fault = f"loses {{}} {unit} {word} than its flow explains"
                yield Gap(excess, self.of_line, self.line, fault)

    def equilibrium(self) -> Iterator[Gap]:
        assets, agents, trades = self.market.assets, self.agents, self.trades
        p, q, owner = self.assets["p_mw"], self.assets["q_mvar"], assets.agent
        margin = agents["price_per_mwh"][owner] - assets.marginal_cost(p)
        gain = _gain(margin, p - assets.p_min > self.of_asset, assets.p_max - p > self.of_asset)
        yield Gap(
            gain * self.is_free[owner],
            self.price,
            self.asset,
            "would gain {} per MWh at another output",
        )
        margin = agents["reactive_price_per_mvarh"][owner]
        gain = _gain(margin, q - assets.q_min > self.of_asset, assets.q_max - q > self.of_asset)
        yield Gap(
            gain * self.is_free[owner],
            self.price,
            self.asset,
            "would gain {} per Mvarh at another output",
        )

        own, is_free = agents["price_per_mwh"][self.pairs.agent], self.is_free[self.pairs.agent]
        margin = trades["trade_price_per_mwh"] + trades["grid_price_per_mwh"] - own
        to_sell = np.where(trades["p_mw"] < -self.power, -1, 1) * self.pairs.fee
        to_buy = np.where(trades["p_mw"] > self.power, -1, 1) * self.pairs.fee
        gain = np.maximum(margin - to_sell, -margin - to_buy)
        yield Gap(gain * is_free, self.price, self.trade, "would gain {} per MWh at another size")
        margin = trades["loss_price_per_mwh"] + trades["grid_price_per_mwh"] - own
        yield Gap(
            np.abs(margin) * is_free,
            self.price,
            self.trade,
            "has losses priced {} off its agent's price",
        )
        if self.market.operators:
            buses, at = self.buses, self.market.agents.bus
            energy = energy_prices(self.market, agents, trades)[self.system.island]
            parts = sum(buses[key] for key in buses if key.endswith("_part_per_mwh"))
            off = np.abs(buses["price_per_mwh"] - [buses["grid_price_per_mwh"] + energy, parts])
            off = off.max(axis=0)
            yield Gap(
                np.where(np.isnan(energy), 0, off),
                self.price,
                self.bus,
                "has a price {} off its parts",
            )
            off = np.abs(agents["grid_price_per_mwh"] - buses["grid_price_per_mwh"][at])
            yield Gap(
                off * self.is_free, self.price, self.agent, "has a grid price {} off its bus's"
            )


def _outside(value: Floats, low: Floats, high: Floats) -> Floats:
    return np.maximum(low - value, value - high)


def _gain(margin: Floats, can_fall: np.ndarray, can_rise: np.ndarray) -> Floats:
    return np.maximum(margin * can_rise, -margin * can_fall)
