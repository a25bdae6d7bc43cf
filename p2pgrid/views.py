"""Lets a case or a result show itself, although the code for that lies in later layers."""

from __future__ import annotations

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from p2pgrid.plots.accessors import ComparisonPlots, ResultPlots
    from p2pgrid.plots.charges import ChargePlots
    from p2pgrid.results.result import Result


def _import_late(module: str) -> Any:
    return import_module(f"p2pgrid.{module}")


class Summarised:
    """`print` gives a short summary, and a notebook shows the same as HTML."""

    def __str__(self) -> str:
        return _import_late("report.summaries").as_text(self)

    def _repr_html_(self) -> str:
        return _import_late("report.summaries").as_html(self)


class Reported(Summarised):
    """Adds the HTML report to the summary."""

    def report(
        self, path: str | os.PathLike[str] | None = None, *, figures: bool | None = None
    ) -> str:
        """Make one HTML page that opens offline: findings, payments, figures, checks, settings.

        Parameters
        ----------
        path : str or path, optional
            Where to write the page. An earlier report there is replaced; any other file is not.
        figures : bool, optional
            Whether to draw figures. By default they are drawn for up to 1,000 buses or agents.

        Returns
        -------
        str
            The page's HTML, whether or not it was written.

        Examples
        --------
        >>> import p2pgrid as pg
        >>> page = pg.clear("five-bus").report(figures=False)
        """
        return _import_late("report.page").report(self, path, figures)


class ResultViews(Reported):
    def explore(
        self, path: str | os.PathLike[str] | None = None, *, against: Result | None = None
    ) -> str:
        """Make a map of the prices, loadings, voltages and trades: one page that opens offline.

        Parameters
        ----------
        path : str or path, optional
            Where to write the page. An earlier page of ours is replaced; any other file is not.
        against : Result, optional
            Another result on the same grids and periods. The map then shows the difference.

        Returns
        -------
        str
            The page's HTML, whether or not it was written. A notebook shows the map itself.

        Examples
        --------
        >>> import p2pgrid as pg
        >>> lossless = pg.clear("five-bus", losses="none")
        >>> page = pg.clear("five-bus").explore("map.html", against=lossless)
        """
        return _import_late("report.explore").explore(self, path, against)

    @property
    def plot(self) -> ResultPlots:
        """Figures, one call each. All take and return matplotlib axes."""
        return _import_late("plots.accessors").ResultPlots(self)


class ComparisonViews(Reported):
    @property
    def plot(self) -> ComparisonPlots:
        """Figures, one call each. All take and return matplotlib axes."""
        return _import_late("plots.accessors").ComparisonPlots(self)


class ChargeViews(Reported):
    @property
    def plot(self) -> ChargePlots:
        """Figures, one call each. All take and return matplotlib axes."""
        return _import_late("plots.charges").ChargePlots(self)
