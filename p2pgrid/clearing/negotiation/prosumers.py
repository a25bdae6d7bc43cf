"""A fast step for the prosumers whose compiled block has the plain shape of problem (1).

Such an agent minimises its assets' costs, its fees and ρ/2·(u − target)² on each end u, subject to
one balance: its power p is the sum of its sales, which are its trades and its losses. With the
energy price μ, the optimality conditions are

    each sale  u = target − μ/ρ, moved towards zero by fee/ρ  (soft thresholding),
    the price  π = μ + ρ·(target − p), with the ρ and the target of its injection,
    the power  p = supply(π) = Σ u.

So a step is a search for one number, μ. All agents, in all periods, search at once. Without fees
the sales are linear in μ, and one intersection with the supply curves is exact. Otherwise it is
Newton's method on the sales, exact on the supply, with a bracket to fall back on.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, Ints, Mask, positions_by, sum_by
from p2pgrid.case.market import UNLIMITED_MW
from p2pgrid.clearing.negotiation.split import Split
from p2pgrid.clearing.negotiation.supply_curves import SupplyCurves
from p2pgrid.solvers.program import Solution, Unbounded

# An asset without a limit gets one this many times the whole market's size.
FAR = 1e4
MOST_TRIALS = 100
# A search ends at this imbalance, relative to the agent's targets and power, or when its bracket
# is this narrow, relative to the price.
BALANCE_TOLERANCE = 1e-12
BRACKET_TOLERANCE = 1e-15
# Newton's method can cycle between kinks, so every so many trials start from the bracket's middle.
BISECT_EVERY = 4
# Where fees hold all sales at zero they have no slope. This share of their steepest slope stands
# in. It shrinks by a factor in each of the first trials, which lengthens the steps.
FLAT_SLOPE = 1e-3
FLATTENING = 8.0
MOST_FLATTENINGS = 10
# The slope of a line that stands for a fixed quantity.
NEARLY_ZERO_SLOPE = 1e-12


@dataclass(frozen=True)
class _Sales:
    """The ends on which agents sell, trades and losses alike; less as an agent's price rises."""

    agent: Ints
    target: Floats
    slope: Floats  # 1/ρ; zero on a frozen end
    sale_threshold: Floats  # the fee over ρ: how far past zero a sale must be to be worth its fee
    purchase_threshold: Floats

    def at(self, energy_price: Floats) -> Floats:
        without_fee = self.target - energy_price[self.agent] * self.slope
        return without_fee - np.clip(without_fee, -self.purchase_threshold, self.sale_threshold)

    def of(self, agents: Mask) -> _Sales:
        ends = np.flatnonzero(agents[self.agent])
        return _Sales(*(column[ends] for column in vars(self).values()))

    def holding(self, is_frozen: Mask, proposals: Floats) -> _Sales:
        """With the frozen ends fixed at their `proposals`."""
        return _Sales(
            self.agent,
            np.where(is_frozen, proposals, self.target),
            np.where(is_frozen, 0, self.slope),
            np.where(is_frozen, 0, self.sale_threshold),
            np.where(is_frozen, 0, self.purchase_threshold),
        )


class _Ends(NamedTuple):
    side: Ints
    link: Ints
    agent: Ints


class _GridTerms(NamedTuple):
    """The terms of each agent's injection. They are zero without a grid."""

    rho: Floats
    target: Floats


class _Answer(NamedTuple):
    """For each agent: μ, π, p, and its position on its supply curve."""

    energy_price: Floats
    price: Floats
    power: Floats
    position: Floats


class Prosumers:
    """Here an "agent" is one agent in one period. Nothing passes from one of them to another."""

    def __init__(self, split: Split, is_plain: Mask) -> None:
        places = split.problem.places
        self.count = places.periods * int(is_plain.sum())
        # For each party and period its number here, or -1.
        number = np.full((split.supervisor + 1, places.periods), -1)
        number[np.flatnonzero(is_plain)] = np.arange(self.count).reshape(-1, places.periods)
        positions, rows = places.constraint("balance")
        self.balances = rows.T[is_plain[positions]].ravel()
        self.hours = split.problem.row_hours[self.balances]
        self._read_assets(split, number)
        self._read_ends(split, number)

        self.answer = _Answer(*np.zeros((4, self.count)))
        self.reactive_power = np.zeros(self.count)
        self._rho: Floats | None = None

    def _read_assets(self, split: Split, number: Ints) -> None:
        program = split.program
        places = split.problem.places
        limits = np.abs([program.low, program.high])[:, places.columns("output")]
        finite_limits = np.where(limits < UNLIMITED_MW, limits, 0)
        market_size = finite_limits.max(axis=0).sum() / places.periods
        self.far = FAR * (market_size or 1)
        low, high = np.clip([program.low, program.high], -self.far, self.far)

        self.outputs, agent = _asset_columns(split, number, "output")
        self.supply = SupplyCurves(
            positions_by(agent, self.count),
            low[self.outputs],
            high[self.outputs],
            linear=program.cost[self.outputs] / self.hours[agent],
            quadratic=program.cost_hessian.diagonal()[self.outputs] / self.hours[agent] / 2,
        )
        # Reactive power costs nothing, so least squares shares it among an agent's assets.
        self.reactive_outputs, agent = _asset_columns(split, number, "reactive")
        self.reactive_supply = SupplyCurves(
            positions_by(agent, self.count),
            low[self.reactive_outputs],
            high[self.reactive_outputs],
            linear=np.zeros(len(agent)),
            quadratic=np.ones(len(agent)),
        )
        self.least_reactive = sum_by(agent, low[self.reactive_outputs], self.count)
        self.most_reactive = sum_by(agent, high[self.reactive_outputs], self.count)

    def _read_ends(self, split: Split, number: Ints) -> None:
        trades = _ends_of_kind(split, number, "trade")
        losses = _ends_of_kind(split, number, "loss")
        self.injections = _ends_of_kind(split, number, "injection")
        self.reactives = _ends_of_kind(split, number, "reactive")

        # These arrays run over the sales.
        self.link = np.append(trades.link, losses.link)
        self.agent = np.append(trades.agent, losses.agent)
        side = np.append(trades.side, losses.side)
        self.ends = side * len(split.links) + self.link  # in the flattened array of ends
        no_fee = np.zeros(len(losses.link))
        self.sale_fee = np.append(split.sale_fee[trades.side, trades.link], no_fee)
        self.purchase_fee = np.append(split.purchase_fee[trades.side, trades.link], no_fee)
        self.has_fees = bool(self.sale_fee.any() or self.purchase_fee.any())

    def step(self, target: Floats, rho: Floats, proposals: Floats, frozen: Mask) -> None:
        """Write the agents' ends into `proposals`. Frozen ends keep what they hold."""
        if rho is not self._rho:
            self._prepare_for(rho)
        sales = _Sales(
            self.agent,
            target.ravel()[self.ends],
            self._slope,
            self._sale_threshold,
            self._purchase_threshold,
        )
        has_frozen = frozen.any()
        if has_frozen:
            sales = sales.holding(frozen.ravel()[self.ends], proposals.ravel()[self.ends])
        injections = self.injections
        grid = _GridTerms(np.zeros(self.count), np.zeros(self.count))
        grid.rho[injections.agent] = rho[injections.link]
        grid.target[injections.agent] = target[0, injections.link]

        if self.has_fees or has_frozen or not self._total_slope.all():
            self.answer = self._search(sales, grid)
            sold = sales.at(self.answer.energy_price)
        else:
            level = sum_by(self.agent, sales.target, self.count)
            self.answer = self._answer_to_line(level, self._total_slope, grid)
            sold = sales.target - self.answer.energy_price[self.agent] * sales.slope
        proposals.ravel()[self.ends] = sold
        proposals[0, injections.link] = self.answer.power[injections.agent]

        _, link, agent = self.reactives
        reactive = np.clip(target[0, link], self.least_reactive[agent], self.most_reactive[agent])
        proposals[0, link] = reactive
        self.reactive_power[agent] = reactive

    def _prepare_for(self, rho: Floats) -> None:
        """Work out what depends on ρ alone, which seldom changes."""
        self._rho = rho
        self._slope = 1 / rho[self.link]
        self._sale_threshold = self.sale_fee * self._slope
        self._purchase_threshold = self.purchase_fee * self._slope
        self._total_slope = sum_by(self.agent, self._slope, self.count)

    def _search(self, sales: _Sales, grid: _GridTerms) -> _Answer:
        """Find the energy price at which each agent's sales equal its power, from its last one."""
        answer = self.answer
        too_low = np.full(self.count, -np.inf)
        too_high = np.full(self.count, np.inf)
        is_open = np.ones(self.count, dtype=bool)
        scale = sum_by(self.agent, np.abs(sales.target), self.count) + np.abs(grid.target)
        flat_slope = FLAT_SLOPE * np.where(self._total_slope > 0, self._total_slope, 1)
        steepest_slope = flat_slope * (1 / FLAT_SLOPE)
        for trial in range(MOST_TRIALS):
            energy_price = answer.energy_price
            sold = sales.at(energy_price)
            total = sum_by(sales.agent, sold, self.count)
            if trial:  # Before that, the power is the answer to the last round's terms.
                power = answer.power
                is_open &= np.abs(total - power) > BALANCE_TOLERANCE * (scale + np.abs(power))
                too_low = np.where(total > power, energy_price, too_low)
                too_high = np.where(total < power, energy_price, too_high)
                is_open &= too_high - too_low > BRACKET_TOLERANCE * np.abs(energy_price)
                if not is_open.any():
                    break

            # Newton's step replaces the sales by their tangent.
            responds = (sold != 0) | (sales.sale_threshold + sales.purchase_threshold == 0)
            slope = sum_by(sales.agent, sales.slope * responds, self.count)
            flattening = FLATTENING ** min(trial, MOST_FLATTENINGS)
            slope = np.where(slope > 0, slope, flat_slope / flattening)
            guess = self._answer_to_line(total + slope * energy_price, slope, grid)

            is_outside = (guess.energy_price < too_low) | (guess.energy_price > too_high)
            is_due = trial % BISECT_EVERY == BISECT_EVERY - 1
            bisects = is_open & (is_outside | is_due) & np.isfinite(too_high - too_low)
            if bisects.any():
                # A step from the bracket's middle, with the steepest slope, cannot pass the root.
                middle = np.nan_to_num(too_low / 2) + np.nan_to_num(too_high / 2)
                origin = np.where(bisects, middle, energy_price)
                total = sum_by(sales.agent, sales.at(origin), self.count)
                slope = np.where(bisects, steepest_slope, slope)
                guess = self._answer_to_line(total + slope * origin, slope, grid)

            pairs = zip(guess, answer, strict=True)
            answer = _Answer(*(np.where(is_open, new, old) for new, old in pairs))
            if trial:  # Later trials need only the ends of the agents that are still searching.
                sales = sales.of(is_open)
        return answer

    def _answer_to_line(self, level: Floats, slope: Floats, grid: _GridTerms) -> _Answer:
        """Where supply meets sales of level − slope·μ."""
        # Putting in μ = π − ρ·(target − p) makes that a line in π.
        divisor = 1 + slope * grid.rho
        level_in_price = (level + slope * grid.rho * grid.target) / divisor
        point = self.supply.intersect(level_in_price, slope / divisor)
        grid_price = grid.rho * (grid.target - point.power)
        return _Answer(point.price - grid_price, point.price, point.power, point.position)

    def write(self, plan: Solution) -> None:
        """Enter the outputs and the agents' prices. Their sales are in the proposals alone."""
        plan.x[self.outputs] = self.supply.outputs(self.answer.price, self.answer.position)
        plan.duals[self.balances] = self.answer.price * self.hours
        if len(self.reactive_outputs):
            curves = self.reactive_supply
            point = curves.intersect(self.reactive_power, np.full(self.count, NEARLY_ZERO_SLOPE))
            plan.x[self.reactive_outputs] = curves.outputs(point.price, point.position)

    def check_bounded(self, plan: Solution) -> None:
        """An output at the limit that stands in for none shows that the market is unbounded."""
        if np.abs(plan.x[self.outputs]).max(initial=0) >= self.far:
            raise Unbounded


def _asset_columns(split: Split, number: Ints, name: str) -> tuple[Ints, Ints]:
    """The columns of the plain agents' variables of this name, and each one's agent."""
    positions, columns = split.problem.places.variable(name)
    agent = number[split.market.assets.agent[positions]].T
    return columns[agent >= 0], agent[agent >= 0]


def _ends_of_kind(split: Split, number: Ints, kind: str) -> _Ends:
    """Those that the plain agents hold."""
    links = split.links
    span = links.span[kind]
    agent = number[links.party[:, span], links.period[span]]
    side, link = np.nonzero(agent >= 0)
    return _Ends(side, span.start + link, agent[side, link])
