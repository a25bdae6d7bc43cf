"""A market cleared over time, or a collective."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import astuple
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from p2pgrid.case.case import Case, market_of, timeline_of
from p2pgrid.case.market import Market
from p2pgrid.case.timeline import Horizon, Timeline
from p2pgrid.errors import InputError
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.market.allocation.table import labelled
from p2pgrid.results.checks.market import CLAIMS, report
from p2pgrid.results.indicators import NAMES
from p2pgrid.results.period_checks import verify_horizon
from p2pgrid.results.periods import Part, cut, next_horizon, per_hour, stacked
from p2pgrid.results.result import Result
from p2pgrid.results.settlement import Books
from p2pgrid.results.verification import Tolerance, Verification

if TYPE_CHECKING:
    from p2pgrid.results.ac import AcCheck

MOST_NOTES = 6


class Schedule(Result):
    """A Result whose tables have a leading `period`, and whose money is that of each period.

    `periods` has each period's totals, `storage` the batteries, and `bills` a collective's members.
    """

    periods: pd.DataFrame
    storage: pd.DataFrame
    bills: pd.DataFrame | None = None

    @classmethod
    def of(cls, case: Case, parts: Sequence[Part], constrained: Collection[str] = ()) -> Schedule:
        notes = list(dict.fromkeys(note for part in parts for note in part.notes))
        if len(notes) > MOST_NOTES:
            notes[MOST_NOTES:] = [
                f"{len(notes) - MOST_NOTES:,} more notes on other periods are left out."
            ]
        facts = {key: _combined(key, [part.facts[key] for part in parts]) for key in parts[0].facts}
        histories = [
            part.history.assign(horizon=k)
            for k, part in enumerate(parts)
            if part.history is not None
        ]
        return cls(
            case,
            Allocation(market_of(case)),
            stacked([part.books for part in parts]),
            facts | {"seconds": 0.0},
            notes=notes,
            tolerance=Tolerance(
                *np.max([astuple(part.tolerance) for part in parts], axis=0).tolist()
            ),
            constrained=constrained,
            history=pd.concat(histories, ignore_index=True) if histories else None,
        )

    @property
    def _timeline(self) -> Timeline:
        timeline = timeline_of(self.case)
        assert timeline is not None
        return timeline

    @property
    def _count(self) -> int:
        return len(self._timeline)

    def _add_up(self) -> None:
        own = self._books["periods"]
        self.total_cost = float(own["total_cost"].sum())
        self.losses_mwh = float(own["losses_mw"] @ own["hours"])
        self.losses_mw = self.losses_mwh / float(own["hours"].sum())
        if self.history is not None and self.case.settings.time:
            starts = np.array([span.start for span in self._timeline.spans])
            self.history.insert(0, "period", self._labels[starts[self.history.horizon]])

    @property
    def _labels(self) -> pd.Index:
        return self._timeline.profiles.table.index

    def _frame(self, name: str) -> pd.DataFrame:
        table = super()._frame(name)
        if self.case.settings.time:
            table.insert(0, "period", self._labels.repeat(len(table) // self._count))
        return table

    def _totals(self) -> dict[str, Any]:
        own = self._books["periods"]
        hours = own["hours"]
        totals: dict[str, Any] = {
            "losses_mwh": self.losses_mwh,
            "periods": len(hours),
            "hours": float(hours.sum()),
        }
        if "import_mw" in own:
            totals |= {
                f"{side}_mwh": float(hours @ own[f"{side}_mw"]) for side in ("import", "export")
            }
            totals |= {key: float(own[key].sum()) for key in ("outside_cost", "goal_cost")}
            totals["peak_import_mw"] = float(own["import_mw"].max())
            for name in NAMES:
                known = ~np.isnan(own[name])
                values, weights = own[name][known], hours[known]
                mean = float(np.average(values, weights=weights)) if known.any() else None
                spread = mean and float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))
                totals |= {name: mean, f"{name}_deviation": spread}
        return super()._totals() | totals

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = super()._tables()
        return tables if self.bills is None else tables | {"bills": self.bills}

    def _horizons(self, books: Books) -> Iterator[tuple[Horizon, Books]]:
        horizon = self._timeline.first_horizon()
        for span in self._timeline.spans:
            own = cut(books, span, self._count)
            yield horizon, own
            horizon = next_horizon(horizon, own)

    def _report(self) -> Verification:
        failures: dict[str, list[str]] = {name: [] for name in CLAIMS}
        for horizon, books in self._horizons(self._current_books()):
            for check in verify_horizon(horizon, books, self._tolerance, self._constrained).checks:
                failures[check.name] += check.failures
        return report(failures, self._constrained)

    def _position(self, period: Any) -> int:
        """By default the period with the largest losses, and then the highest cost."""
        own = self._books["periods"]
        if period is None:
            return int(np.lexsort((own["total_cost"] / own["hours"], own["losses_mw"]))[-1])
        try:
            return int(np.arange(self._count)[self._labels.get_loc(period)].item())
        except (KeyError, ValueError, TypeError):
            raise InputError(
                f"there is no single period {period!r}. They run from {self._labels[0]} to "
                f"{self._labels[-1]}."
            ) from None

    def _each_period(self) -> Iterator[tuple[Market, Books]]:
        for horizon, books in self._horizons(self._books):
            for period, market in enumerate(horizon.markets):
                yield market, cut(books, slice(period, period + 1), len(horizon))

    def _at(self, period: Any) -> tuple[Market, Books]:
        position = self._position(period)
        horizon, books = next(
            p for p in self._horizons(self._current_books()) if position < p[0].span.stop
        )
        first = position - horizon.span.start
        return horizon.markets[first], per_hour(cut(books, slice(first, first + 1), len(horizon)))

    def check_ac(self, period: Any = None) -> AcCheck:
        """For one period: by default that with the largest losses."""
        from p2pgrid.results.ac import check_ac

        market, books = self._at(period)
        return check_ac(self.case, books, market)

    def allocation_matrix(self, by: str = "trade", period: Any = None) -> pd.DataFrame:
        """For one period: by default that with the largest losses."""
        market, books = self._at(period)
        volumes = np.abs(books["trades"]["p_mw"]) if "trades" in books else None
        if market.collective is not None:
            net = books["agents"]["p_mw"] - books["agents"]["allocated_loss_mw"]
            volumes = np.abs(net)[market.graph.trades.agent]
        return labelled(Allocation(market, volumes), by)


def _combined(key: str, values: list[Any]) -> Any:
    if key in ("iterations", "messages"):
        return sum(values)
    if key == "volume_converged":
        return all(values)
    return max(values, key=abs) if isinstance(values[0], int | float) else values[0]
