"""`result.plot` and `comparison.plot`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from matplotlib.axes import Axes

from p2pgrid.experiments.compare import compare
from p2pgrid.experiments.comparison import Comparison
from p2pgrid.plots import bills, negotiation, network, policies, prices, series, trades
from p2pgrid.plots import grid as lines
from p2pgrid.plots.snapshot import Level, Period
from p2pgrid.results.result import Result
from p2pgrid.results.units import Units

Quantity = Literal[
    "price", "power", "allocated_loss", "losses", "storage", "import", "export",
    "balance", "loading", "voltage", "stored",
]  # fmt: skip


class ResultPlots:
    """The figures of one result, as in `result.plot.grid()`."""

    def __init__(self, result: Result) -> None:
        self._result = result

    def grid(
        self,
        *,
        feeders: Literal["folded", "open"] | None = None,
        grid: str | None = None,
        against: Result | None = None,
        period: Period = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the grid with its buses coloured by nodal price, and mark the congested lines.

        Parameters
        ----------
        feeders : {"folded", "open"}, optional
            Draw each feeder as one square, or with all its buses. By default they are open in a
            case of up to 120 buses.
        grid : str, optional
            The name of one grid to show alone.
        against : Result, optional
            Another result on the same buses. The colours then show the change from it, in percent.
        period : label, optional
            A value of the tables' `period` column. By default, that with the largest losses.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import p2pgrid as pg
        >>> ax = pg.clear("five-bus").plot.grid(feeders="open")
        """
        options = {"feeders": feeders, "grid": grid, "against": against, "period": period}
        return network.price_map(self._result, **options, ax=ax)

    def price_components(
        self, *, grid: str | None = None, period: Period = None, ax: Axes | None = None
    ) -> Axes:
        """Split each bus's price into energy, congestion, loss and voltage.

        Parameters
        ----------
        grid : str, optional
            The name of one grid to show alone.
        period : label, optional
            A value of the tables' `period` column. By default, that with the largest losses.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import p2pgrid as pg
        >>> ax = pg.clear("five-bus").plot.price_components()
        """
        return prices.price_components(self._result, grid=grid, period=period, ax=ax)

    def feeder(
        self, grid: str | None = None, *, period: Period = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the voltage along a feeder from its root outwards, with buses coloured by price.

        Parameters
        ----------
        grid : str, optional
            The feeder's name. By default, the one whose voltages spread most.
        period : label, optional
            A value of the tables' `period` column. By default, that with the largest losses.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import p2pgrid as pg
        >>> ax = pg.clear("ieee33").plot.feeder()
        """
        return prices.feeder_profile(self._result, grid, period=period, ax=ax)

    def line_loading(
        self, *, level: Level | None = None, period: Period = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the loading of the lines that have a rating, most loaded first.

        Parameters
        ----------
        level : {"transmission", "distribution"}, optional
            Show only this level's lines.
        period : label, optional
            A value of the tables' `period` column. By default, that with the largest losses.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import p2pgrid as pg
        >>> ax = pg.clear("five-bus").plot.line_loading(level="transmission")
        """
        return lines.line_loading({"": self._result}, level=level, period=period, ax=ax)

    def trade_matrix(self, *, period: Period = None, ax: Axes | None = None) -> Axes:
        """Draw what each agent sells to each partner, as a matrix.

        Parameters
        ----------
        period : label, optional
            A value of the tables' `period` column. By default, that with the largest losses.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import p2pgrid as pg
        >>> ax = pg.clear("five-bus").plot.trade_matrix()
        """
        return trades.trade_matrix(self._result, period=period, ax=ax)

    def trade_graph(self, *, period: Period = None, ax: Axes | None = None) -> Axes:
        """Draw who sells to whom: a few trades as arrows on a ring, and many as ribbons.

        Parameters
        ----------
        period : label, optional
            A value of the tables' `period` column. By default, that with the largest losses.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import p2pgrid as pg
        >>> ax = pg.clear("five-bus").plot.trade_graph()
        """
        return trades.trade_graph(self._result, period=period, ax=ax)

    def losses_against_distance(self, *, period: Period = None, ax: Axes | None = None) -> Axes:
        """Draw each agent's borne loss against the electrical distance of its trades.

        Parameters
        ----------
        period : label, optional
            A value of the tables' `period` column. By default, that with the largest losses.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import p2pgrid as pg
        >>> ax = pg.clear("five-bus").plot.losses_against_distance()
        """
        return trades.losses_against_distance(self._result, period=period, ax=ax)

    def policies(
        self, *, percent: bool = False, level: Level | None = None, ax: Axes | None = None
    ) -> Axes:
        """Clear the case under each loss policy, and draw what losses do to revenues.

        Parameters
        ----------
        percent : bool
            In percent of each agent's revenue, or else in money.
        level : {"transmission", "distribution"}, optional
            Show only this level. By default both, or past 16 agents the level with more of them.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import p2pgrid as pg
        >>> ax = pg.clear("five-bus").plot.policies(percent=True)
        """
        comparison = compare(self._result.case, shares=())
        return policies.payment_changes(comparison, percent=percent, level=level, ax=ax)

    def bills(self, *, ax: Axes | None = None) -> Axes:
        """Draw each customer's bill as the sum of its items, beside its retail bill.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import p2pgrid as pg
        >>> ax = pg.clear("village", settings={"time.periods": 12}).plot.bills()
        """
        return bills.bills(self._result, ax=ax)

    def convergence(self, *, ax: Axes | None = None) -> Axes:
        """Draw a negotiation's residuals and imbalance, round by round.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import p2pgrid as pg
        >>> ax = pg.negotiate("five-bus").plot.convergence()
        """
        return negotiation.convergence(self._result.history, Units.of(self._result.case), ax=ax)

    def series(
        self,
        what: Quantity = "price",
        names: Sequence[str] | None = None,
        *,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a quantity over time.

        Parameters
        ----------
        what : str
            By agent, "price", "power" or "allocated_loss"; by grid, "losses"; by store, "storage".
            For the whole market: "import", "export", the energy "balance", the highest "loading",
            the range of "voltage", or all the energy that is "stored".
        names : sequence of str, optional
            The agents, grids or batteries to show. Past seven, their median and range are drawn.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import p2pgrid as pg
        >>> ax = pg.clear("collective-15", settings={"time.periods": 6}).plot.series("import")
        """
        return series.series(self._result, what, names, ax=ax)


class ComparisonPlots:
    """The figures of a comparison of loss policies, as in `comparison.plot.policies()`."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison

    def policies(
        self, *, percent: bool = False, level: Level | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw what losses do to the agents' revenues under each policy.

        Parameters
        ----------
        percent : bool
            In percent of each agent's revenue, or else in money.
        level : {"transmission", "distribution"}, optional
            Show only this level. By default both, or past 16 agents the level with more of them.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import p2pgrid as pg
        >>> ax = pg.compare("five-bus").plot.policies(percent=True)
        """
        return policies.payment_changes(self._comparison, percent=percent, level=level, ax=ax)

    def losses_against_distance(
        self, *, level: Level | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw borne losses against the electrical distance of each agent's trades.

        Parameters
        ----------
        level : {"transmission", "distribution"}, optional
            Show only this level. By default both, or past 16 agents the level with more of them.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import p2pgrid as pg
        >>> ax = pg.compare("five-bus").plot.losses_against_distance()
        """
        return policies.loss_against_distance(self._comparison, level=level, ax=ax)

    def cost_against_distance(self, *, level: Level | None = None, ax: Axes | None = None) -> Axes:
        """Draw each agent's extra cost over `socialized` against the distance of its trades.

        Parameters
        ----------
        level : {"transmission", "distribution"}, optional
            Show only this level. By default both, or past 16 agents the level with more of them.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import p2pgrid as pg
        >>> ax = pg.compare("five-bus").plot.cost_against_distance()
        """
        return policies.cost_against_distance(self._comparison, level=level, ax=ax)

    def cost_against_volume(
        self, *, percent: bool = True, level: Level | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw each agent's extra cost over `socialized` against the power that it trades.

        Parameters
        ----------
        percent : bool
            In percent of each agent's revenue, or else in money.
        level : {"transmission", "distribution"}, optional
            Show only this level. By default both, or past 16 agents the level with more of them.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import p2pgrid as pg
        >>> ax = pg.compare("five-bus").plot.cost_against_volume(percent=False)
        """
        return policies.cost_against_volume(self._comparison, percent=percent, level=level, ax=ax)

    def blend(self, *, level: Level | None = None, ax: Axes | None = None) -> Axes:
        """Draw how borne losses even out as the socialized share χ rises from 0 to 1.

        Parameters
        ----------
        level : {"transmission", "distribution"}, optional
            Show only this level. By default both, or past 16 agents the level with more of them.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import p2pgrid as pg
        >>> ax = pg.compare("five-bus").plot.blend(level="distribution")
        """
        return policies.blend(self._comparison, level=level, ax=ax)
