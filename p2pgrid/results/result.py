"""A cleared market, as users see it."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from p2pgrid.case.case import Case
from p2pgrid.gap import Gap
from p2pgrid.io.output import writing
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.market.allocation.table import labelled
from p2pgrid.results.books import total_losses
from p2pgrid.results.checks.bills import bill_gaps
from p2pgrid.results.checks.claims import verify
from p2pgrid.results.checks.totals import totals_gaps
from p2pgrid.results.part import Part
from p2pgrid.results.periods import totals
from p2pgrid.results.record import Record, Stored
from p2pgrid.results.remarks import is_local
from p2pgrid.results.saved_folder import FORMAT
from p2pgrid.results.verification import Verification
from p2pgrid.results.writing import write_result
from p2pgrid.version import __version__
from p2pgrid.views import ResultViews

if TYPE_CHECKING:
    from p2pgrid.results.ac import AcCheck


class Result(ResultViews):
    """A verified equilibrium, from `clear`, `negotiate` or `load_result`.

    Power is positive when it is produced or sold. Money is per hour; over time, every table has a
    leading column `period`, and money is that of each whole period.

    Attributes
    ----------
    agents, assets, trades, buses, lines, operators, exchanges : pandas.DataFrame
        With the columns of the files that `save` writes.
    periods, storage : pandas.DataFrame
        Each period's totals, and the batteries. A plain market of one period has neither.
    bills : pandas.DataFrame or None
        What each of a supplier's customers pays over the whole time, and would pay alone.
    history : pandas.DataFrame or None
        A row for each round of a negotiation.
    total_cost, losses_mw, losses_mwh : float
        The cost over all periods, and the losses as a mean and as a sum.
    notes : tuple of str
        What to know before you quote the result.
    """

    agents: pd.DataFrame
    assets: pd.DataFrame
    trades: pd.DataFrame
    buses: pd.DataFrame
    lines: pd.DataFrame
    operators: pd.DataFrame
    exchanges: pd.DataFrame
    periods: pd.DataFrame
    storage: pd.DataFrame

    def __init__(
        self,
        case: Case,
        cleared: Part,
        *,
        saves_trades: bool = True,
        version: str = __version__,
        is_parquet: bool = False,
        is_verified: bool = False,
    ) -> None:
        books = cleared.books
        log = cleared.log
        self._stored = Stored(books, log, version, saves_trades, is_parquet, is_verified)
        self.case = case
        self.notes = (*case.notes, *log.notes)
        self.status = "optimal"
        self.solver: str = log.facts["solver"]
        self.seconds: float = log.facts.get("seconds", 0.0)
        self.bills: pd.DataFrame | None = None

        record = record_of(self)
        self.history = log.history
        if self.history is not None and case.settings.time:
            starts = np.array([span.start for span in record.timeline.spans])
            self.history.insert(0, "period", record.labels[starts[self.history.horizon]])

        if "periods" in books:  # whose costs include the supplier's and the goals'
            cost = books["periods"]["total_cost"]
            losses = books["periods"]["losses_mw"][:, 0]
        else:
            cost = books["agents"]["cost"].sum() + books["agents"]["fees"].sum()
            losses = total_losses(books)
        hours = record.timeline.profiles.hours
        self.total_cost = float(cost.sum())
        self.losses_mwh = float(hours @ losses)
        self.losses_mw = self.losses_mwh / float(hours.sum())

    def __getattr__(self, name: str) -> pd.DataFrame:
        """A table becomes a DataFrame when someone first asks for it."""
        # While pickle or copy rebuilds a result, it has nothing stored yet.
        if "_stored" in vars(self):
            record = record_of(self)
            if name == "trades":
                record.list_trades()
            if name in record.books:
                setattr(self, name, record.edits.unedited(name))
                return getattr(self, name)
        hint = " Clear with trades=True to keep it." if name == "trades" else ""
        raise AttributeError(f"this result has no '{name}'.{hint}")

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._stored.books})

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`."""
        record = record_of(self)
        return {
            "format": FORMAT,
            "version": record.stored.version,
            "case": self.case.name,
            "status": self.status,
            **({"optimum": "local"} if is_local(record.timeline.market) else {}),
            "total_cost": self.total_cost,
            "losses_mw": self.losses_mw,
            **(totals(record.books["periods"]) if "periods" in record.books else {}),
            "currency": self.case.settings.currency,
            **record.log.facts,
            "seconds": self.seconds,
            "notes": list(self.notes),
            "settings": self.case.settings.to_dict(),
        }

    def verify(self, *, strict: bool = True) -> Verification:
        """Prove, from the tables as they stand now and the case alone, that this is its optimum.

        Every figure is checked, and that no agent or operator would do better at the prices.

        Parameters
        ----------
        strict
            Whether a failed check raises VerificationError.

        Returns
        -------
        Verification
            True if every check passed. Print it to see each claim.

        Examples
        --------
        >>> import p2pgrid as pg
        >>> result = pg.clear("five-bus")
        >>> result.agents.loc[0, "revenue"] += 1
        >>> result.verify(strict=False).ok
        False
        """
        record = record_of(self)
        report = verify(record.horizons(), record.log, _gaps_over_all_periods(self))
        if strict:
            report.raise_if_failed()
        return report

    def check_ac(self, period: Hashable | None = None) -> AcCheck:
        """Run pandapower's AC power flow on the dispatch.

        Parameters
        ----------
        period
            Over time, a period's label; or "all" for every period, unless one has that label.
            By default the period with the largest losses.

        Returns
        -------
        AcCheck
            The market's errors by bus, line and operator, and any limit that is broken in AC.

        Examples
        --------
        >>> import p2pgrid as pg
        >>> pg.clear("ieee33", grid_model="branch_flow").check_ac().ok
        True
        """
        from p2pgrid.results.ac import check_periods

        record = record_of(self)
        if isinstance(period, str) and period == "all" and period not in record.labels:
            return record.check_ac_throughout()
        return next(check_periods(self.case, [record.period_at(period)]))

    def allocation_matrix(
        self, by: Literal["trade", "agent"] = "trade", period: Hashable | None = None
    ) -> pd.DataFrame:
        """The matrix A of this result. Under the policy `volume`, that which its trades give.

        Parameters
        ----------
        by
            "trade" or "agent", as in `p2pgrid.allocation_matrix`.
        period
            Over time, a period's label. By default the period with the largest losses.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import p2pgrid as pg
        >>> shares = pg.clear("five-bus", policy="volume").allocation_matrix(by="agent")
        """
        record = record_of(self)
        horizon, books, position = record.horizon_at(period)
        allocations = Allocations.of(horizon)
        if "trades" in books or horizon.market.collective or record.log.has_unlisted_trades:
            agents = books["agents"]
            allocations = Allocations.following(
                horizon,
                net_sales=agents["p_mw"] - agents["allocated_loss_mw"],
                trades=books.get("trades", {}).get("p_mw"),
                line_losses=books["lines"]["loss_mw"],
                net_exports=agents.get("export_mw", 0.0) - agents.get("import_mw", 0.0),
            )
        return labelled(allocations.at(position), by)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, `summary.json` and the case: all of them, or none.

        The tables are CSV files, or Parquet files if the result was cleared with `parquet`.

        Parameters
        ----------
        folder
            A new folder, or one with an earlier result, whose unedited files are replaced.

        Examples
        --------
        >>> import p2pgrid as pg
        >>> pg.clear("five-bus").save("results")
        >>> pg.load_result("results").verify().ok
        True
        """
        with writing(folder) as scratch:
            write_into(scratch, self)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write the summary and the tables as the sheets of one workbook.

        Parameters
        ----------
        path
            The .xlsx file.

        Examples
        --------
        >>> import p2pgrid as pg
        >>> pg.clear("five-bus").to_excel("results.xlsx")
        """
        from p2pgrid.io.tables.excel import write_workbook

        summary = pd.json_normalize(self.summary).iloc[0].explode()
        facts = [
            (key, str(fact) if isinstance(fact, dict) else fact) for key, fact in summary.items()
        ]
        sheets = {"summary": pd.DataFrame(facts, columns=["key", "value"]).dropna()}
        for name in (*record_of(self).saved_tables, "history", "bills"):
            if (table := getattr(self, name)) is not None:
                sheets[name] = table
        write_workbook(Path(path), sheets)

    def __repr__(self) -> str:
        return (
            f"<Result of '{self.case.name}': {self.status}, total cost {self.total_cost:,.2f} "
            f"{self.case.settings.currency}, losses {self.losses_mw:.4g} MW>"
        )


def record_of(result: Result) -> Record:
    """A result's inner interface, for the rest of the package."""
    held = vars(result)
    stored = held["_stored"]
    frames = {name: held[name] for name in stored.books if name in held}
    return Record(result.case, stored, frames)


def write_into(folder: Path, result: Result, ac: AcCheck | None = None) -> None:
    """The files of `Result.save`, and those of an AC check, in a folder that exists."""
    others = {"history": result.history, "bills": result.bills}
    tables = {name: table for name, table in others.items() if table is not None}
    write_result(folder, record_of(result), result.summary, tables, ac)


def quick_verification(result: Result) -> Verification:
    """As `Result.verify`, without repeating the checks on horizons that nobody can have changed."""
    record = record_of(result)
    is_untouched = record.stored.is_verified and not record.frames
    horizons = () if is_untouched else record.horizons()
    return verify(horizons, record.log, _gaps_over_all_periods(result))


def _gaps_over_all_periods(result: Result) -> Iterator[tuple[str, Gap]]:
    """The checks on what belongs to no single horizon, each with its claim."""
    record = record_of(result)
    timeline = record.timeline
    books = record.current_books()
    for name, key, is_changed in record.edits.changed_labels():
        yield "case", Gap(is_changed * 1.0, 0, f"row {{}} of {name}".format, f"has another {key}")
    yield from totals_gaps(timeline, books, record.log, result.total_cost, result.losses_mw)
    if result.bills is not None:
        for gap in bill_gaps(timeline, books, result.bills.sort_index()):
            yield "money", gap
