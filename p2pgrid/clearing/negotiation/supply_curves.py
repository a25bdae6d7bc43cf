"""Every agent's supply curve, and where each meets a falling straight line, all at once.

At the price π, an asset with the cost linear·p + quadratic·p² produces

    p(π) = clip((π − linear) / (2·quadratic), low, high),

and its agent's supply is the sum of these. That is a rising polyline with two knots for each asset,
at the marginal costs of its two bounds. Before the first knot and after the last it is constant.

An asset of constant marginal cost makes a vertical step, on which the price does not tell the
output. So a point of a curve also has a `position`, which counts knots, with fractions between.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, Ints, sum_by


class CurvePoints(NamedTuple):
    """One point on each agent's curve."""

    price: Floats
    power: Floats
    position: Floats


class SupplyCurves:
    """`assets_of` lists each agent's assets. The other arrays run over assets, and are finite."""

    def __init__(
        self,
        assets_of: list[list[int]],
        low: Floats,
        high: Floats,
        linear: Floats,
        quadratic: Floats,
    ) -> None:
        self.low = low
        self.high = high
        self.linear = linear
        self.curvature = 2 * quadratic

        # All curves' knots are in one array, agent by agent. One without assets has a knot at zero.
        asset_counts = np.array([len(assets) for assets in assets_of])
        knot_counts = np.maximum(2 * asset_counts, 1)
        self.first_knot = np.cumsum(knot_counts) - knot_counts
        self.last_knot = self.first_knot + knot_counts - 1
        self.knot_agent = np.repeat(np.arange(len(assets_of)), knot_counts)
        self.knot_price = np.zeros(knot_counts.sum())
        self.knot_power = np.zeros(knot_counts.sum())

        self.asset_agent = np.zeros(len(low), dtype=np.int64)
        self.low_knot = np.zeros(len(low), dtype=np.int64)  # where an asset leaves its lower bound
        for count in np.unique(asset_counts[asset_counts > 0]):
            agents = np.flatnonzero(asset_counts == count)
            self._add_knots(agents, np.array([assets_of[agent] for agent in agents]))

    def _add_knots(self, agents: Ints, assets: Ints) -> None:
        """For agents with equally many assets, so that `assets` has a row for each."""
        self.asset_agent[assets] = agents[:, None]
        bounds = np.stack([self.low[assets], self.high[assets]], axis=2)
        marginal_costs = self.linear[assets, None] + self.curvature[assets, None] * bounds
        unsorted = marginal_costs.reshape(len(agents), -1)  # low, high, low, high, ...
        # A stable sort keeps the two knots of a vertical step next to each other.
        order = np.argsort(unsorted, axis=1, kind="stable")
        prices = np.take_along_axis(unsorted, order, axis=1)
        rank = np.argsort(order, axis=1)

        first_knot = self.first_knot[agents, None]
        knots = first_knot + np.arange(prices.shape[1])
        self.low_knot[assets] = first_knot + rank[:, ::2]
        self.knot_price[knots] = prices
        # The axes are the agent, the knot and the asset.
        outputs = self._output(assets[:, None, :], prices[:, :, None], knots[:, :, None])
        self.knot_power[knots] = outputs.sum(axis=2)

    def _output(self, assets: Ints, price: Floats, position: Floats | Ints) -> Floats:
        low = self.low[assets]
        high = self.high[assets]
        curvature = self.curvature[assets]
        is_curved = curvature > 0
        by_price = (price - self.linear[assets]) / np.where(is_curved, curvature, 1)
        by_position = low + (position - self.low_knot[assets]) * (high - low)
        return np.clip(np.where(is_curved, by_price, by_position), low, high)

    def intersect(self, level: Floats, slope: Floats) -> CurvePoints:
        """Solve supply(price) = level − slope·price for each agent. Slopes must be above zero."""
        agent = self.knot_agent
        excess = self.knot_power + slope[agent] * self.knot_price - level[agent]
        # The excess supply rises along a curve, so its root follows the last negative knot.
        negatives = sum_by(agent, (excess < 0).astype(float), len(level)).astype(np.int64)
        left = np.maximum(self.first_knot + negatives - 1, self.first_knot)
        right = np.minimum(self.first_knot + negatives, self.last_knot)

        excess_rise = excess[right] - excess[left]
        price_rise = self.knot_price[right] - self.knot_price[left]
        power_rise = self.knot_power[right] - self.knot_power[left]
        share = np.zeros(len(level))
        np.divide(-excess[left], excess_rise, out=share, where=excess_rise > 0)
        power = self.knot_power[left] + share * power_rise
        price = self.knot_price[left] + share * price_rise

        # Beyond the knots the power is exact, and on a step the price is. The line gives the other.
        is_beyond_knots = left == right
        is_on_step = (left < right) & (price_rise == 0)
        price = np.where(is_beyond_knots, (level - power) / slope, price)
        power = np.where(is_on_step, level - slope * price, power)
        return CurvePoints(price, power, left + share)

    def outputs(self, price: Floats, position: Floats) -> Floats:
        """Each asset's output, at a point of its agent's curve."""
        agent = self.asset_agent
        return self._output(np.arange(len(agent)), price[agent], position[agent])
