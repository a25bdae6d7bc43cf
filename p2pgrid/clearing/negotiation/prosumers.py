"""The step of every prosumer at once: one root-find each, on its own price."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Floats, Ints, Mask, sum_by
from p2pgrid.case.market import Market
from p2pgrid.clearing.negotiation.links import Links
from p2pgrid.clearing.negotiation.supply import Supply
from p2pgrid.solvers.program import Infeasible, Unbounded

# An asset without a limit gets one this many times the whole market's size.
FAR = 1e4
MOST_TRIALS = 100


@dataclass(frozen=True)
class _Sales:
    """The ends on which agents sell, trades and losses alike; less as an agent's price rises."""

    agent: Ints
    target: Floats
    give: Floats  # 1/ρ; zero on a frozen end
    sale_gap: Floats  # the fee in MW: how far the target must pass zero before anything moves
    purchase_gap: Floats

    def at(self, price: Floats) -> Floats:
        wish = self.target - price[self.agent] * self.give
        return wish - np.clip(wish, -self.purchase_gap, self.sale_gap)

    def of(self, agents: Mask) -> _Sales:
        ends = np.flatnonzero(agents[self.agent])
        return _Sales(*(column[ends] for column in vars(self).values()))


class Prosumers:
    """Row i of every array here is agent i's alone; nothing passes between rows."""

    def __init__(self, market: Market, links: Links, *, sign_limits: bool = False) -> None:
        assets, trades, self.links = market.assets, market.graph.trades, links
        self.count, self.owner, self.assets = len(market.agents), assets.agent, assets
        self.far = far = FAR * np.abs(assets.finite_bounds).max(axis=0).sum()
        low, high, q_min, q_max = np.clip(
            [assets.p_min, assets.p_max, assets.q_min, assets.q_max], -far, far
        )
        self.supply = Supply(market.assets_of, low, high, assets.linear_cost, assets.quadratic_cost)
        # Least squares shares an agent's reactive power among its assets.
        self.sharing = Supply(market.assets_of, q_min, q_max, np.zeros(len(low)), np.ones(len(low)))
        self.reactive_range = market.per_agent(q_min), market.per_agent(q_max)

        is_alone = market.graph.partner_count == 0
        if (is_alone & ((market.per_agent(low) > 0) | (market.per_agent(high) < 0))).any():
            raise Infeasible

        # Positions in the flattened array of ends.
        on_trades, on_losses = (
            np.arange(len(links))[links.span[kind]] for kind in ("trade", "loss")
        )
        self.ends = np.concatenate([on_trades, len(links) + on_trades, on_losses])
        self.link = self.ends % len(links)
        self.agent = links.party.ravel()[self.ends]
        once = links.subject[on_trades]
        fee = np.concatenate(
            [trades.fee[once], trades.fee[trades.reverse[once]], np.zeros(len(on_losses))]
        )
        self.sale_fee = self.purchase_fee = fee
        if sign_limits:
            is_trade, has_power = np.arange(len(fee)) < 2 * len(once), market.capacity > 0
            self.sale_fee = np.where(
                is_trade & (has_power & (market.per_agent(high) <= 0))[self.agent], np.inf, fee
            )
            self.purchase_fee = np.where(
                is_trade & (has_power & (market.per_agent(low) >= 0))[self.agent], np.inf, fee
            )
        self.has_kinks = bool(self.sale_fee.any() or self.purchase_fee.any())
        self.fee = fee

        self.energy_price, self.price, self.place = (np.zeros(self.count) for _ in range(3))
        self.reactive_power = np.zeros(self.count)
        self._rho: Floats | None = None

    def step(
        self, target: Floats, rho: Floats, proposals: Floats, frozen: Mask | None = None
    ) -> None:
        """Write the agents' ends into `proposals`. Frozen ends keep what they hold."""
        if rho is not self._rho:
            self._rho, self._give = rho, 1 / rho[self.link]
            self._gaps = self.sale_fee * self._give, self.purchase_fee * self._give
            self._all_give = sum_by(self.agent, self._give, self.count)
        sales = _Sales(self.agent, target.ravel()[self.ends], self._give, *self._gaps)
        if frozen is not None and frozen.any():
            held = frozen.ravel()[self.ends]
            sales = _Sales(
                self.agent,
                np.where(held, proposals.ravel()[self.ends], sales.target),
                *(np.where(held, 0, column) for column in (self._give, *self._gaps)),
            )
        injection, reactive = self.links.span["injection"], self.links.span["reactive"]
        on_grid = self.links.subject[injection]
        stiffness, wanted = np.zeros(self.count), np.zeros(self.count)
        stiffness[on_grid], wanted[on_grid] = rho[injection], target[0, injection]

        sold, power = self._balance(sales, stiffness, wanted)
        proposals.ravel()[self.ends] = sold
        proposals[0, injection] = power[on_grid]
        own = self.links.subject[reactive]
        self.reactive_power[own] = np.clip(
            target[0, reactive], *(bound[own] for bound in self.reactive_range)
        )
        proposals[0, reactive] = self.reactive_power[own]

    def _balance(self, sales: _Sales, stiffness: Floats, wanted: Floats) -> tuple[Floats, Floats]:
        """Find the energy price μ at which an agent's sales equal its assets' output.

        Newton's method on the sales, exact on the assets, with a bracket to fall back on.
        """
        if not self.has_kinks and sales.give is self._give and self._all_give.all():
            level = sum_by(self.agent, sales.target, self.count)
            self.energy_price, self.price, power, self.place = self._meet(
                level, self._all_give, stiffness, wanted
            )
            return sales.target - self.energy_price[self.agent] * sales.give, power

        price, open_ = self.energy_price, sales
        cheap, dear = np.full(self.count, -np.inf), np.full(self.count, np.inf)
        power, is_open = np.zeros(self.count), np.ones(self.count, dtype=bool)
        scale = sum_by(self.agent, np.abs(sales.target), self.count) + np.abs(wanted)
        least_slope = 1e-3 * np.where(self._all_give > 0, self._all_give, 1)
        for trial in range(MOST_TRIALS):
            sold = open_.at(price)
            total = sum_by(open_.agent, sold, self.count)
            if trial:
                is_open &= np.abs(total - power) > 1e-12 * (scale + np.abs(power))
                cheap, dear = (
                    np.where(total > power, price, cheap),
                    np.where(total < power, price, dear),
                )
                is_open &= dear - cheap > 1e-15 * np.abs(price)
                if not is_open.any():
                    break
            moving = (sold != 0) | (open_.sale_gap + open_.purchase_gap == 0)
            slope = sum_by(open_.agent, open_.give * moving, self.count)
            slope = np.where(slope > 0, slope, least_slope / 8.0 ** min(trial, 10))
            found = self._meet(total + slope * price, slope, stiffness, wanted)
            is_stray = (
                is_open
                & ((found[0] < cheap) | (found[0] > dear) | (trial % 4 == 3))
                & np.isfinite(dear - cheap)
            )
            if is_stray.any():
                # A chord to the bracket's middle, with the steepest slope that sales can have.
                middle = np.where(
                    is_stray, np.nan_to_num(cheap / 2) + np.nan_to_num(dear / 2), price
                )
                total = sum_by(open_.agent, open_.at(middle), self.count)
                slope = np.where(is_stray, 1e3 * least_slope, slope)
                found = self._meet(total + slope * middle, slope, stiffness, wanted)
            now = (price, self.price, power, self.place)
            price, self.price, power, self.place = (
                np.where(is_open, *pair) for pair in zip(found, now, strict=True)
            )
            if trial:
                open_ = open_.of(is_open)
        self.energy_price = price
        return sales.at(price), power

    def _meet(
        self, level: Floats, slope: Floats, stiffness: Floats, wanted: Floats
    ) -> tuple[Floats, ...]:
        """With sales = level − slope·μ and π = μ + stiffness·(wanted − power): μ, π and more."""
        damping = 1 + slope * stiffness
        price, power, place = self.supply.meet(
            (level + slope * stiffness * wanted) / damping, slope / damping
        )
        return price - stiffness * (wanted - power), price, power, place

    def outputs(self) -> Floats:
        return self.supply.outputs(self.price, self.place)

    def check_bounded(self) -> None:
        if np.abs(self.outputs()).max() >= self.far:
            raise Unbounded

    def reactive_outputs(self) -> Floats:
        price, _, place = self.sharing.meet(self.reactive_power, np.full(self.count, 1e-12))
        return self.sharing.outputs(price, place)

    def fees(self, proposals: Floats) -> float:
        return float(self.fee @ np.abs(proposals.ravel()[self.ends])) if self.has_kinks else 0.0
