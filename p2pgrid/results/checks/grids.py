"""The checks on a result's grids: their balances, laws, limits, losses and prices."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator

import numpy as np

from p2pgrid.arrays import Floats, Ints, Mask, sum_by
from p2pgrid.case.market import Market
from p2pgrid.grid.flows import idle_angles
from p2pgrid.grid.laws import angle_drops, line_losses, shunt_supply, voltage_errors
from p2pgrid.results.settlement import Books, energy_prices
from p2pgrid.results.verification import Gap, Tolerance


class GridAudit:
    """The checks on the grids. Without a table of trades, those that need one are left out."""

    def __init__(
        self,
        market: Market,
        books: Books,
        tolerance: Tolerance,
        constrained: Collection[str],
        linked: Mask | None = None,
    ) -> None:
        self.market, self.system, self.pairs = market, market.system, market.graph.trades
        self.agents, self.assets, self.trades = (
            books["agents"],
            books["assets"],
            books.get("trades", {}),
        )
        self.buses, self.lines, self.operators = books["buses"], books["lines"], books["operators"]
        self.exchanges, self.relative = books["exchanges"], tolerance.relative
        self.is_free = np.array([name not in constrained for name in market.agents.name])

        self.is_linked = np.zeros(len(market.assets), dtype=bool) if linked is None else linked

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

    def gaps(self) -> dict[str, Callable[[], Iterator[Gap]]]:
        return {
            "energy": self._grid_energy,
            "limits": self._grid_limits,
            "losses": self.losses,
            "equilibrium": self._bus_prices,
        }

    def bus(self, index: int) -> str:
        return self.system.describe_bus(index)

    def line(self, index: int) -> str:
        return self.system.describe_line(index)

    def grid(self, index: int) -> str:
        return f"grid '{self.market.operators[index].name}'"

    def agent(self, index: int) -> str:
        return f"agent '{self.market.agents.name[index]}'"

    def _per_bus(self, bus: Ints, values: Floats) -> Floats:
        return sum_by(bus, values, len(self.system.buses))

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
        if self.market.collective is not None:
            net[self.system.slack[0]] += (self.agents["import_mw"] - self.agents["export_mw"]).sum()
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

    def _grid_limits(self) -> Iterator[Gap]:
        yield from self._flow_laws()
        if self.market.settings.market.grid_limits:
            over = np.hypot(self.lines["p_mw"], self.lines["q_mvar"]) - self.system.lines.rating
            yield Gap(over, self.of_line, self.line, "is {} MVA over its rating")
            buses = self.system.buses
            beyond = np.where(
                self.system.balances_reactive,
                outside(self.buses["vm_pu"], buses.min_vm, buses.max_vm),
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

    def _bus_prices(self) -> Iterator[Gap]:
        agents, trades = self.agents, self.trades
        buses, at = self.buses, self.market.agents.bus
        energy = (
            energy_prices(self.market, agents, trades)[self.system.island]
            if trades
            else buses["energy_part_per_mwh"]
        )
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
        yield Gap(off * self.is_free, self.price, self.agent, "has a grid price {} off its bus's")


def outside(value: Floats, low: Floats, high: Floats) -> Floats:
    return np.maximum(low - value, value - high)


def gain(margin: Floats, can_fall: np.ndarray, can_rise: np.ndarray | np.bool_) -> Floats:
    return np.maximum(margin * can_rise, -margin * can_fall)
