"""Lets a case or a result show itself, although the code for that lies in later layers."""

from __future__ import annotations

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from p2pgrid.plots.accessors import ComparisonPlots, ResultPlots
    from p2pgrid.plots.charges import ChargePlots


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
        """Make one HTML page that opens offline: findings, figures, payments, checks, settings.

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
