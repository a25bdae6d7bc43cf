"""What simple network charges cost, beside the market in which the grid takes part."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from p2pgrid import choices
from p2pgrid.case.case import Case, market_of
from p2pgrid.clearing.clear import clear
from p2pgrid.errors import ClearingError, InputError
from p2pgrid.experiments.blind import BROKEN, Assessor
from p2pgrid.experiments.charge_comparison import ChargeComparison
from p2pgrid.experiments.compare import by_label
from p2pgrid.experiments.sweep import sweep
from p2pgrid.io.load import CaseSource, load_with
from p2pgrid.market.charges import measures
from p2pgrid.results.result import Result, record_of

RATE = "charges.rate_per_mwh"
# The default rates, as shares of that at which a typical trade pays twice the usual price.
LADDER = (0, 1 / 256, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)
# A search ends when it knows its rate to this share.
PRECISION = 1e-3

Row = dict[str, Any]


def compare_charges(
    case: CaseSource,
    *,
    rules: Sequence[str] | Mapping[str, str | Callable[[Case], Any]] = choices.CHARGE_RULES,
    rates: Sequence[float] | None = None,
    recover: float | None = None,
    settings: Mapping[str, Any] | None = None,
    solver: str = "auto",
    time_limit: float | None = None,
    max_iterations: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> ChargeComparison:
    """Clear a market that is blind to the grid under each charge, and hold it against the optimum.

    Parameters
    ----------
    case
        Anything that `load` takes. It needs a grid.
    rules
        Some of "flat", "distance" and "zonal"; or labels, each with a name or a function from the
        case to a measure for each row of `case.links`.
    rates
        Per MWh, for every rule. By default each rule gets nine, from zero up to about where a
        typical trade pays twice the price of its energy.
    recover
        A cost that the operators' income should cover: per hour, or over time for all periods.
    settings, solver, time_limit, max_iterations
        As in `clear`.
    workers, progress
        As in `sweep`.

    Returns
    -------
    ChargeComparison

    Examples
    --------
    >>> import p2pgrid as pg
    >>> comparison = pg.compare_charges("five-bus", rules=["flat"], rates=[0, 2], recover=100)
    >>> comparison.overview.recovering_rate_per_mwh.round(2).tolist()
    [1.79]
    """
    started = time.perf_counter()
    case = load_with(case, settings)
    if not market_of(case).system.line_count:
        raise InputError("this case has no lines, so no charge can protect them. Add a grid.")
    rules = by_label(rules, "rules", "rule", choices.CHARGE_RULES)
    if rates is not None and not (
        np.ndim(rates) == 1 and len(rates) and all(map(_is_amount, rates))
    ):
        raise InputError(f"rates must be a list of numbers of at least 0, not {rates!r}.")
    if recover is not None and not _is_amount(recover):
        raise InputError(f"the cost to recover must be a number of at least 0, not {recover!r}.")
    options: Row = {"solver": solver, "time_limit": time_limit, "max_iterations": max_iterations}
    uncharged = {"charges.rule": "flat", RATE: 0, "market.grid_limits": True}
    optimum = clear(case, settings=uncharged, progress=progress, **options)
    assessor = Assessor.of(optimum)
    blind = assessor.physical.with_settings(losses="none")
    searches = {}
    for label, rule in rules.items():
        search = _Search(blind.with_settings({"charges.rule": rule}), assessor, options)
        search.run(_ladder(search.case, optimum) if rates is None else rates, workers, progress)
        searches[label] = search.rows, search.lowest_safe(), search.recovering(recover)
    return ChargeComparison(optimum, searches, recover, time.perf_counter() - started)


def _is_amount(value: Any) -> bool:
    return isinstance(value, Real) and 0 <= float(value) < math.inf


def _ladder(case: Case, optimum: Result) -> list[float]:
    by_trade = measures(market_of(case.with_settings({RATE: 1})))
    typical = by_trade[by_trade > 0].mean() if by_trade.any() else 1.0
    price = np.abs(record_of(optimum).books["agents"]["price_per_mwh"]).mean() or 1.0
    return [float(f"{2 * price / typical * share:.2g}") for share in LADDER]


class _Search:
    """One rule's blind markets, by rate."""

    def __init__(self, case: Case, assessor: Assessor, options: Row) -> None:
        self.case = case
        self.assessor = assessor
        self.options = options
        self.rows: dict[float, Row] = {}

    def run(
        self, rates: Sequence[float], workers: int | None = None, progress: bool | None = False
    ) -> None:
        vary = {RATE: sorted({float(rate) for rate in rates})}
        table = sweep(
            self.case,
            vary,
            settings=self.options,
            measure=self.assessor,
            workers=workers,
            progress=progress,
        )
        for row in table.to_dict("records"):
            if not pd.isna(row["reason"]):
                raise ClearingError(
                    f"blind to the grid, at a rate of {row[RATE]:g}, {row['reason']}"
                )
            self.rows[row[RATE]] = row

    def lowest_safe(self) -> float | None:
        return self._lowest(lambda row: BROKEN - row["largest_excess_percent"] / 100)

    def recovering(self, cost: float | None) -> float | None:
        return None if cost is None else self._lowest(lambda row: row["income"] - cost)

    def _lowest(self, margin: Callable[[Row], float]) -> float | None:
        """The first rate whose margin is not negative, searched for from the last one before it."""

        def at(rate: float) -> float:
            if rate not in self.rows:
                self.run([rate])
            return margin(self.rows[rate])

        def first() -> float | None:
            return next((rate for rate in sorted(self.rows) if at(rate) >= 0), None)

        if not (high := first()):
            return high
        low = max((rate for rate in self.rows if rate < high), default=0.0)
        if at(low) < 0:
            brentq(at, low, high, xtol=1e-6 * high, rtol=PRECISION)
        return first()
