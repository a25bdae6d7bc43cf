"""Lets a case or a result show itself, although the code for that lies in later layers."""

from __future__ import annotations

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from p2pgrid.plots.accessors import ComparisonPlots, ResultPlots


def _later(module: str) -> Any:
    return import_module(f"p2pgrid.{module}")


class Summarised:
    """`print` gives a short summary, and a notebook shows the same as HTML."""

    def __str__(self) -> str:
        return _later("report.summaries").as_text(self)

    def _repr_html_(self) -> str:
        return _later("report.summaries").as_html(self)


class Reported(Summarised):
    def report(
        self, path: str | os.PathLike[str] | None = None, *, figures: bool | None = None
    ) -> str:
        """One self-contained HTML page, also written to `path` if you give one.

        By default it has `figures` unless the case is very large.
        """
        return _later("report.page").report(self, path, figures)


class ResultViews(Reported):
    @property
    def plot(self) -> ResultPlots:
        """Figures, one call each. All take and return matplotlib axes."""
        return _later("plots.accessors").ResultPlots(self)


class ComparisonViews(Reported):
    @property
    def plot(self) -> ComparisonPlots:
        """Figures, one call each. All take and return matplotlib axes."""
        return _later("plots.accessors").ComparisonPlots(self)
