"""A fast step for the prosumers whose compiled block has the plain shape of problem (1).

All of them, in all periods, step at once: each by one root-find on its own price.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Floats, Ints, Mask, positions_by, sum_by
from p2pgrid.case.market import UNLIMITED_MW
from p2pgrid.clearing.negotiation.split import Split
from p2pgrid.clearing.negotiation.supply_curves import Supply
from p2pgrid.solvers.program import Solution, Unbounded

# An asset without a limit gets one this many times the whole market's size.
FAR = 1e4
MOST_TRIALS = 100


def plain_agents(split: Split) -> Mask:
    """For each agent, whether its block holds nothing but what the fast step knows.

    That is one balance in each period, between outputs with bounds and costs of their own and
    sales without either, and reactive outputs that only have bounds.
    """
    program = split.program
    places = split.problem.places
    links = split.links
    width = len(program.cost)
    balances = places.rows("balance")

    def among(columns: Ints) -> Mask:
        return np.bincount(columns, minlength=width) > 0

    def in_ends(kind: str) -> Floats:
        return split.ends[links.span[kind]].sum(axis=0)

    is_output = among(places.columns("output"))
    is_reactive = among(places.columns("reactive"))
    is_loss = in_ends("loss") == 1
    is_trade = among(split.trade_column.ravel())
    is_sale = is_loss | is_trade
    hessian = program.cost_hessian
    is_known = is_output | is_reactive | (is_sale & np.isinf(program.low) & np.isinf(program.high))
    is_known &= program.matrix[balances].sum(axis=0) == 1.0 * is_output - is_sale
    is_known &= np.diff(hessian.indptr) == (is_output & (hessian.diagonal() > 0))
    is_known &= (is_output | (program.cost == 0)) & (program.low <= program.high)
    is_known &= in_ends("injection") == is_sale * bool(split.problem.horizon.market.operators)
    is_known &= (in_ends("reactive") == is_reactive) & (in_ends("copy") == 0)

    is_balance = np.bincount(balances, minlength=len(program.lower)) > 0
    is_balance &= (program.lower == 0) & (program.upper == 0) & ~program.is_quadratic
    is_sum = np.diff(split.ends[links.span["loss"]].indptr) != 1
    others = (
        split.column_party[~is_known],
        split.row_party[~is_balance],
        links.party[0, links.span["loss"]][is_sum],
    )
    agents = np.arange(len(split.problem.horizon.market.agents))
    return np.isin(agents, split.column_party[is_trade]) & ~np.isin(agents, np.concatenate(others))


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
    """Here an "agent" is one agent in one period. Nothing passes from one of them to another."""

    def __init__(self, split: Split, is_plain: Mask) -> None:
        program = split.program
        places = split.problem.places
        links = split.links
        market = split.problem.horizon.market
        periods = places.periods
        self.count = periods * int(is_plain.sum())
        # For each party and period its number here, or -1.
        number = np.full((split.supervisor + 1, periods), -1)
        number[np.flatnonzero(is_plain)] = np.arange(self.count).reshape(-1, periods)
        positions, rows = places.constraint("balance")
        self.balances = rows.T[is_plain[positions]].ravel()
        self.hours = split.problem.row_hours[self.balances]

        def assets(name: str) -> tuple[Ints, Ints]:
            """The columns of the plain agents' variables of this name, and each one's agent."""
            positions, columns = places.variable(name)
            agent = number[market.assets.agent[positions]].T
            return columns[agent >= 0], agent[agent >= 0]

        bounds = np.abs([program.low, program.high])[:, places.columns("output")]
        total = np.where(bounds < UNLIMITED_MW, bounds, 0).max(axis=0).sum() / periods
        self.far = FAR * (total or 1)
        low, high = np.clip([program.low, program.high], -self.far, self.far)
        columns, agent = assets("output")
        self.outputs = columns
        linear = program.cost[columns]
        curvature = program.cost_hessian.diagonal()[columns]
        costs = linear / self.hours[agent], curvature / self.hours[agent] / 2
        self.supply = Supply(positions_by(agent, self.count), low[columns], high[columns], *costs)
        # Least squares shares an agent's reactive power among its assets.
        columns, agent = assets("reactive")
        self.reactive_outputs = columns
        costs = np.zeros(len(columns)), np.ones(len(columns))
        self.sharing = Supply(positions_by(agent, self.count), low[columns], high[columns], *costs)
        self.reactive_range = [sum_by(agent, bound[columns], self.count) for bound in (low, high)]

        def ends(kind: str) -> tuple[Ints, Ints, Ints]:
            """The side, the link and the agent of the plain agents' ends of this kind."""
            span = links.span[kind]
            agent = number.ravel()[links.party[:, span] * periods + links.period[span]]
            side, link = np.nonzero(agent >= 0)
            return side, span.start + link, agent[side, link]

        trades = ends("trade")
        losses = ends("loss")
        side, self.link, self.agent = np.hstack([trades, losses])
        self.ends = side * len(links) + self.link  # in the flattened array of ends
        self.sale_fee, self.purchase_fee = (
            np.append(fee[trades[:2]], np.zeros(len(losses[0])))
            for fee in (split.sale_fee, split.purchase_fee)
        )
        self.has_kinks = bool(self.sale_fee.any() or self.purchase_fee.any())
        self.injections = ends("injection")[1:]
        self.reactives = ends("reactive")[1:]

        self.energy_price, self.price, self.place, self.reactive_power = np.zeros((4, self.count))
        self._rho: Floats | None = None

    def step(self, target: Floats, rho: Floats, proposals: Floats, frozen: Mask) -> None:
        """Write the agents' ends into `proposals`. Frozen ends keep what they hold."""
        if rho is not self._rho:
            self._rho, self._give = rho, 1 / rho[self.link]
            self._gaps = self.sale_fee * self._give, self.purchase_fee * self._give
            self._all_give = sum_by(self.agent, self._give, self.count)
        sales = _Sales(self.agent, target.ravel()[self.ends], self._give, *self._gaps)
        if frozen.any():
            held = frozen.ravel()[self.ends]
            sales = _Sales(
                self.agent,
                np.where(held, proposals.ravel()[self.ends], sales.target),
                *(np.where(held, 0, column) for column in (self._give, *self._gaps)),
            )
        (injection, on_grid) = self.injections
        (reactive, supplying) = self.reactives
        stiffness = np.zeros(self.count)
        wanted = np.zeros(self.count)
        stiffness[on_grid] = rho[injection]
        wanted[on_grid] = target[0, injection]

        sold, power = self._balance(sales, stiffness, wanted)
        proposals.ravel()[self.ends] = sold
        proposals[0, injection] = power[on_grid]
        low, high = (bound[supplying] for bound in self.reactive_range)
        proposals[0, reactive] = np.clip(target[0, reactive], low, high)
        self.reactive_power[supplying] = proposals[0, reactive]

    def _balance(self, sales: _Sales, stiffness: Floats, wanted: Floats) -> tuple[Floats, Floats]:
        """Find the energy price at which an agent's sales equal its assets' output.

        Newton's method on the sales, exact on the assets, with a bracket to fall back on.
        """
        if not self.has_kinks and sales.give is self._give and self._all_give.all():
            level = sum_by(self.agent, sales.target, self.count)
            self.energy_price, self.price, power, self.place = self._meet(
                level, self._all_give, stiffness, wanted
            )
            return sales.target - self.energy_price[self.agent] * sales.give, power

        price = self.energy_price
        unsolved = sales
        cheap = np.full(self.count, -np.inf)
        dear = np.full(self.count, np.inf)
        power = np.zeros(self.count)
        is_open = np.ones(self.count, dtype=bool)
        scale = sum_by(self.agent, np.abs(sales.target), self.count) + np.abs(wanted)
        least_slope = 1e-3 * np.where(self._all_give > 0, self._all_give, 1)
        for trial in range(MOST_TRIALS):
            sold = unsolved.at(price)
            total = sum_by(unsolved.agent, sold, self.count)
            if trial:
                is_open &= np.abs(total - power) > 1e-12 * (scale + np.abs(power))
                cheap = np.where(total > power, price, cheap)
                dear = np.where(total < power, price, dear)
                is_open &= dear - cheap > 1e-15 * np.abs(price)
                if not is_open.any():
                    break
            moving = (sold != 0) | (unsolved.sale_gap + unsolved.purchase_gap == 0)
            slope = sum_by(unsolved.agent, unsolved.give * moving, self.count)
            slope = np.where(slope > 0, slope, least_slope / 8.0 ** min(trial, 10))
            guess = self._meet(total + slope * price, slope, stiffness, wanted)
            is_stray = (
                is_open
                & ((guess[0] < cheap) | (guess[0] > dear) | (trial % 4 == 3))
                & np.isfinite(dear - cheap)
            )
            if is_stray.any():
                # A chord to the bracket's middle, with the steepest slope that sales can have.
                middle = np.where(
                    is_stray, np.nan_to_num(cheap / 2) + np.nan_to_num(dear / 2), price
                )
                total = sum_by(unsolved.agent, unsolved.at(middle), self.count)
                slope = np.where(is_stray, 1e3 * least_slope, slope)
                guess = self._meet(total + slope * middle, slope, stiffness, wanted)
            now = (price, self.price, power, self.place)
            price, self.price, power, self.place = (
                np.where(is_open, *pair) for pair in zip(guess, now, strict=True)
            )
            if trial:
                unsolved = unsolved.of(is_open)
        self.energy_price = price
        return sales.at(price), power

    def _meet(
        self, level: Floats, slope: Floats, stiffness: Floats, wanted: Floats
    ) -> tuple[Floats, ...]:
        """Where supply meets sales of level − slope·(energy price).

        An agent's price is its energy price plus its grid price, stiffness·(wanted − power).
        Returns the energy price, the agent's price, its power and its place on its supply curve.
        """
        damping = 1 + slope * stiffness
        price, power, place = self.supply.meet(
            (level + slope * stiffness * wanted) / damping, slope / damping
        )
        return price - stiffness * (wanted - power), price, power, place

    def write(self, plan: Solution) -> None:
        """Enter the outputs and the agents' prices. Their sales are in the proposals alone."""
        plan.x[self.outputs] = self.supply.outputs(self.price, self.place)
        plan.duals[self.balances] = self.price * self.hours
        if len(self.reactive_outputs):
            price, _, place = self.sharing.meet(self.reactive_power, np.full(self.count, 1e-12))
            plan.x[self.reactive_outputs] = self.sharing.outputs(price, place)

    def check_bounded(self, plan: Solution) -> None:
        if np.abs(plan.x[self.outputs]).max(initial=0) >= self.far:
            raise Unbounded
