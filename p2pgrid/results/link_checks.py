"""The checks on batteries, ramps and daily budgets. Arrays are periods × assets."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.timeline import Horizon
from p2pgrid.results.checks.grids import outside
from p2pgrid.results.collective_checks import timed_gap
from p2pgrid.results.settlement import Books
from p2pgrid.results.verification import Gap, Tolerance
from p2pgrid.solvers import highs
from p2pgrid.solvers.program import Limits, Program


class LinkAudit:
    def __init__(
        self, horizon: Horizon, books: Books, tolerance: Tolerance, constrained: Collection[str]
    ) -> None:
        self.horizon, self.timeline, self.hours = horizon, horizon.timeline, horizon.hours[:, None]
        market, self.storage = self.timeline.market, self.timeline.storage

        def table(name: str, key: str) -> Floats:
            return books[name][key].reshape(len(horizon), -1)

        self.output, self.names = table("assets", "p_mw"), market.assets.name
        self.charge, self.discharge, self.stored = (
            table("storage", key) for key in ("charge_mw", "discharge_mw", "energy_mwh")
        )
        self.price = table("agents", "price_per_mwh")[:, market.assets.agent]
        self.is_free = np.array(
            [market.agents.name[k] not in constrained for k in market.assets.agent]
        )
        self.size = np.abs(market.assets.finite_bounds).max(axis=0)
        self.power = tolerance.power_mw + tolerance.relative * (self.size + 1e-3 * self.size.max())
        level = np.abs(self.price).max() + np.abs(horizon.assets.linear_cost).max()
        self.price_tolerance = tolerance.price_per_mwh + tolerance.relative * level

    def _gap(self, size: Floats, assets: Ints, fault: str) -> Gap:
        allowed = self.power[assets] * max(self.hours.max(), 1)
        return timed_gap(
            self.horizon, size, allowed, "asset", [self.names[k] for k in assets], fault
        )

    @property
    def _rise(self) -> Floats:
        before = self.horizon.before
        return np.diff(
            self.output, axis=0, prepend=self.output[:1] if before is None else before[None]
        )

    def limits(self) -> Iterator[Gap]:
        own, charge, discharge, stored = self.storage, self.charge, self.discharge, self.stored
        gained = self.hours * (
            own.charge_efficiency * charge - discharge / own.discharge_efficiency
        )
        off = np.diff(stored, axis=0, prepend=self.horizon.stored[None]) - gained
        least = np.zeros(stored.shape)
        least[-1] = self.horizon.stored
        for size, fault in (
            (np.abs(off), "holds {} MWh more or less than its charging explains"),
            (np.abs(np.minimum(charge, discharge)), "charges and discharges {} MW at once"),
            (np.abs(self.output[:, own.asset] - discharge + charge), "is {} MW off its charging"),
            (outside(stored, least, own.energy), "is {} MWh outside its range of charge"),
        ):
            yield self._gap(size, own.asset, fault)
        beyond = np.abs(self._rise) - self.timeline.ramp * self.hours
        yield self._gap(beyond, np.arange(len(self.names)), "ramps {} MW too far")
        missed = np.zeros(self.output.shape)
        for asset, periods, energy in self.horizon.budgets:
            used = self.horizon.hours[periods] @ self.output[periods, asset]
            missed[periods[0], asset] = abs(used - energy)
        yield self._gap(missed, np.arange(len(self.names)), "begins a day {} MWh off its budget")

    def equilibrium(self) -> Iterator[Gap]:
        """Each asset's best change of plan at its prices, by a linear program of its own."""
        gains = np.zeros(len(self.names))
        ramped = np.flatnonzero(np.isfinite(self.timeline.ramp))
        yield self._shifting()
        for assets, make in ((ramped, self._flexible), (self.storage.asset, self._batteries)):
            if len(assets):
                program = make(assets)
                change = program.cost * highs.solve(program, Limits()).x
                gains[assets] = -change.reshape(-1, len(assets)).sum(axis=0)
        yield Gap(
            gains * self.is_free / np.where(self.size > 0, self.size * self.hours.sum(), 1),
            2 * self.price_tolerance,
            lambda k: f"asset '{self.names[k]}'",
            "would gain {} per MWh of its range on another schedule",
        )

    def _shifting(self) -> Gap:
        """Under a budget alone, no energy may be worth more in another period of its day."""
        assets, p, day = self.horizon.assets, self.output, self.timeline.days[0][self.horizon.span]
        margin, starts = self.price - assets.marginal_cost(p), np.unique(day, return_index=True)[1]
        best = np.maximum.reduceat(np.where(assets.p_max - p > self.power, margin, -np.inf), starts)
        worst = np.minimum.reduceat(np.where(p - assets.p_min > self.power, margin, np.inf), starts)
        applies = self.timeline.has_budget & ~self.timeline.has_memory & self.is_free
        return Gap(
            np.where(applies, (best - worst).max(axis=0), 0),
            2 * self.price_tolerance,
            lambda k: f"asset '{self.names[k]}'",
            "would gain {} per MWh by moving energy to another period",
        )

    def _flexible(self, own: Ints) -> Program:
        assets, p, (periods, count) = (
            self.horizon.assets,
            self.output[:, own],
            (len(self.hours), len(own)),
        )
        steps = sparse.eye_array(periods) - sparse.eye_array(periods, k=-1)
        most = np.broadcast_to(self.timeline.ramp[own] * self.hours, p.shape).copy()
        if self.horizon.before is None:
            most[0] = np.inf
        daily = [budget for budget in self.horizon.budgets if budget.asset in own]
        budgets = sparse.lil_array((len(daily), p.size))
        for row, (asset, when, _) in enumerate(daily):
            columns = when * count + np.searchsorted(own, asset)
            budgets.rows[row], budgets.data[row] = (
                columns.tolist(),
                self.horizon.hours[when].tolist(),
            )
        ramped, rise = np.isfinite(most).ravel(), self._rise[:, own].ravel()
        ramps = sparse.kron(steps, sparse.eye_array(count), format="csr")[ramped]
        zeros = np.zeros(budgets.shape[0])
        return _changes(
            -self.hours * (self.price - assets.marginal_cost(self.output))[:, own],
            sparse.vstack([ramps, budgets], format="csr"),
            np.append((-most.ravel() - rise)[ramped], zeros),
            np.append((most.ravel() - rise)[ramped], zeros),
            np.maximum(assets.p_min[:, own] - p, -self.size[own]),
            np.minimum(assets.p_max[:, own] - p, self.size[own]),
        )

    def _batteries(self, assets: Ints) -> Program:
        """At a price of zero or less, going both ways would pay; there a battery keeps its way."""
        own, hours, price = self.storage, self.hours, self.price[:, assets]
        now, may_turn = np.array([self.charge, self.discharge]), price > self.price_tolerance
        room = np.where(may_turn | (now > self.power[assets]), own.power - now, 0)
        size, every = price.size, np.ones(price.shape)
        steps = sparse.eye_array(size) - sparse.eye_array(size, k=-len(assets))
        effects = (-hours * own.charge_efficiency, hours / own.discharge_efficiency)
        state = sparse.hstack([*(sparse.diags_array((e * every).ravel()) for e in effects), steps])
        least = np.zeros(price.shape)
        least[-1] = self.horizon.stored
        return _changes(
            np.array([hours * price, -hours * price, 0 * price]),
            sparse.csr_array(state),
            np.zeros(size),
            np.zeros(size),
            np.array([*-now, least - self.stored]),
            np.array([*room, own.energy - self.stored]),
        )


def _changes(cost: Floats, matrix: sparse.csr_array, *bounds: Floats) -> Program:
    """No change at all is always allowed; `limits` reports any plan that breaks a bound."""
    lower, upper, low, high = (bound.ravel() for bound in bounds)
    program = Program.linear(
        matrix, np.minimum(lower, 0), np.maximum(upper, 0), np.minimum(low, 0), np.maximum(high, 0)
    )
    program.cost[:] = cost.ravel()
    return program
