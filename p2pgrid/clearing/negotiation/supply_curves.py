"""Every agent's supply curve, and where each meets a falling straight line, all at once."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, Ints, sum_by


class Supply:
    """A curve is the polyline through its knots: two per asset, where it leaves each bound.

    It runs on level beyond its first and last knot. Bounds must be finite.
    """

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
        counts = np.array([len(assets) for assets in assets_of])
        knots = np.maximum(2 * counts, 1)
        self.first = np.cumsum(knots) - knots
        self.last = self.first + knots - 1
        self.owner = np.repeat(np.arange(len(counts)), knots)
        self.price = np.zeros(knots.sum())
        self.power = np.zeros(knots.sum())
        self.agent = np.zeros(len(low), dtype=np.int64)
        self.leaves_low = np.zeros(len(low), dtype=np.int64)  # each asset's first knot
        for count in np.unique(counts[counts > 0]):
            agents = np.flatnonzero(counts == count)
            self._add_knots(agents, np.array([assets_of[agent] for agent in agents]))

    def _add_knots(self, agents: Ints, assets: Ints) -> None:
        """For agents with equally many assets."""
        self.agent[assets] = agents[:, None]
        bounds = np.stack([self.low[assets], self.high[assets]], axis=2)
        prices = (self.linear[assets, None] + self.curvature[assets, None] * bounds).reshape(
            len(agents), -1
        )
        order = np.argsort(prices, axis=1, kind="stable")
        prices = np.take_along_axis(prices, order, axis=1)
        knots = self.first[agents, None] + np.arange(prices.shape[1])
        self.leaves_low[assets] = self.first[agents, None] + np.argsort(order, axis=1)[:, ::2]
        self.price[knots] = prices
        self.power[knots] = self._output(
            assets[:, None, :], prices[:, :, None], knots[:, :, None]
        ).sum(axis=2)

    def _output(self, assets: Ints, price: Floats, place: np.ndarray) -> Floats:
        """`place` counts knots, with fractions; it settles the assets of constant marginal cost."""
        low = self.low[assets]
        high = self.high[assets]
        curvature = self.curvature[assets]
        curved = (price - self.linear[assets]) / np.where(curvature > 0, curvature, 1)
        flat = low + (place - self.leaves_low[assets]) * (high - low)
        return np.clip(np.where(curvature > 0, curved, flat), low, high)

    def meet(self, level: Floats, slope: Floats) -> tuple[Floats, Floats, Floats]:
        """Solve supply(price) = level − slope·price. Returns price, power and place."""
        excess = self.power + slope[self.owner] * self.price - level[self.owner]
        short = sum_by(self.owner, (excess < 0).astype(float), len(level)).astype(np.int64)
        left = np.maximum(self.first + short - 1, self.first)
        right = np.minimum(self.first + short, self.last)
        rise = excess[right] - excess[left]
        share = np.divide(-excess[left], rise, out=np.zeros(len(level)), where=rise > 0)
        run = self.price[right] - self.price[left]
        power = self.power[left] + share * (self.power[right] - self.power[left])
        # Along a step the price is known exactly; elsewhere the power is the better known.
        price = np.where(left == right, (level - power) / slope, self.price[left] + share * run)
        power = np.where((left < right) & (run == 0), level - slope * price, power)
        return price, power, left + share

    def outputs(self, price: Floats, place: Floats) -> Floats:
        return self._output(np.arange(len(self.low)), price[self.agent], place[self.agent])
