"""`result.plot` and `comparison.plot`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from p2pgrid.experiments.compare import compare
from p2pgrid.experiments.comparison import Comparison
from p2pgrid.plots import grid as lines
from p2pgrid.plots import negotiation, network, policies, prices, series, trades
from p2pgrid.results.result import Result


class ResultPlots:
    """Each draws on `ax`, or on new axes, and returns them.

    Over time, `period` picks the moment; by default, that with the largest losses.
    """

    def __init__(self, result: Result) -> None:
        self._result = result

    def grid(
        self,
        *,
        feeders: str | None = None,
        grid: str | None = None,
        against: Result | None = None,
        period: Any = None,
        ax: Axes | None = None,
    ) -> Axes:
        """The grid by nodal price, or by its change `against` another result.

        `feeders` is "folded" or "open"; `grid` names one grid to show alone.
        """
        options = {"feeders": feeders, "grid": grid, "against": against, "period": period}
        return network.price_map(self._result, **options, ax=ax)

    def price_components(
        self, *, grid: str | None = None, period: Any = None, ax: Axes | None = None
    ) -> Axes:
        """Each bus's price as energy, congestion, loss and voltage."""
        return prices.price_components(self._result, grid=grid, period=period, ax=ax)

    def feeder(
        self, grid: str | None = None, *, period: Any = None, ax: Axes | None = None
    ) -> Axes:
        """Voltage and price along a feeder; by default, the one whose voltages spread most."""
        return prices.feeder_profile(self._result, grid, period=period, ax=ax)

    def line_loading(
        self, *, level: str | None = None, period: Any = None, ax: Axes | None = None
    ) -> Axes:
        """Rated lines, most loaded first. `level` is "transmission" or "distribution"."""
        return lines.line_loading({"": self._result}, level=level, period=period, ax=ax)

    def trade_matrix(self, *, period: Any = None, ax: Axes | None = None) -> Axes:
        """What each agent sells to each partner."""
        return trades.trade_matrix(self._result, period=period, ax=ax)

    def trade_graph(self, *, period: Any = None, ax: Axes | None = None) -> Axes:
        """The agents, and the largest trades between them."""
        return trades.trade_graph(self._result, period=period, ax=ax)

    def losses_against_distance(self, *, period: Any = None, ax: Axes | None = None) -> Axes:
        """Each agent's allocated loss against the distance of its trades."""
        return trades.losses_against_distance(self._result, period=period, ax=ax)

    def policies(
        self, *, percent: bool = False, level: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """The revenue change from losses under each policy. This clears the case for each."""
        comparison = compare(self._result.case, shares=())
        return policies.payment_changes(comparison, percent=percent, level=level, ax=ax)

    def convergence(self, *, ax: Axes | None = None) -> Axes:
        """A negotiation's residuals, round by round."""
        return negotiation.convergence(self._result.history, ax=ax)

    def series(
        self, what: str = "price", names: Sequence[str] | None = None, *, ax: Axes | None = None
    ) -> Axes:
        """Over time: price, power, allocated_loss, losses, storage, import or export."""
        return series.series(self._result, what, names, ax=ax)


class ComparisonPlots:
    """Each draws on `ax`, or on new axes. `level` is "transmission" or "distribution"."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison

    def policies(
        self, *, percent: bool = False, level: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """The revenue change from losses under each policy."""
        return policies.payment_changes(self._comparison, percent=percent, level=level, ax=ax)

    def losses_against_distance(self, *, level: str | None = None, ax: Axes | None = None) -> Axes:
        """Allocated losses against the distance of each agent's trades."""
        return policies.loss_against_distance(self._comparison, level=level, ax=ax)

    def cost_against_distance(self, *, level: str | None = None, ax: Axes | None = None) -> Axes:
        """The extra cost over `socialized`, against that distance."""
        return policies.cost_against_distance(self._comparison, level=level, ax=ax)

    def cost_against_volume(
        self, *, percent: bool = True, level: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """The same against the power traded."""
        return policies.cost_against_volume(self._comparison, percent=percent, level=level, ax=ax)

    def blend(self, *, level: str | None = None, ax: Axes | None = None) -> Axes:
        """Allocated losses as χ rises."""
        return policies.blend(self._comparison, level=level, ax=ax)
