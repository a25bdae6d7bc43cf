"""A cleared market, as users see it."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterator
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from p2pgrid.case.case import Case, timeline_of
from p2pgrid.case.limits import check_trade_rows
from p2pgrid.case.market import Market
from p2pgrid.case.timeline import Horizon, Timeline
from p2pgrid.errors import InputError, VerificationError
from p2pgrid.gap import Gap
from p2pgrid.io.output import digest, write_json, write_tables, writing
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.market.allocation.table import labelled
from p2pgrid.results.books import Books, cut, next_horizon, stacked, total_losses
from p2pgrid.results.checks.bills import bill_gaps
from p2pgrid.results.checks.claims import verify
from p2pgrid.results.checks.totals import totals_gaps
from p2pgrid.results.digest import Digest
from p2pgrid.results.part import Part
from p2pgrid.results.periods import totals
from p2pgrid.results.released import RELEASE, as_released
from p2pgrid.results.remarks import is_local
from p2pgrid.results.saving import ARCHIVE, FORMAT, write_archive
from p2pgrid.results.settlement import pro_rata_trades
from p2pgrid.results.tables import listed, shown
from p2pgrid.results.verification import Verification
from p2pgrid.results.writing import first_rows, write_as_parquet, write_csv
from p2pgrid.version import __version__
from p2pgrid.views import ResultViews

if TYPE_CHECKING:
    from p2pgrid.results.ac import AcCheck

TABLES = ("agents", "assets", "trades", "buses", "lines", "operators", "exchanges")
FILES = ("summary.json", ARCHIVE, *(f"{name}.csv" for name in (*TABLES, "history", "periods")))
PARQUET_FILES = tuple(f"{name}.parquet" for name in (*TABLES, "periods", "storage"))
AC_TABLES = ("buses", "lines", "violations")
AC_FILES = tuple(f"ac_{name}.csv" for name in AC_TABLES)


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
        self, case: Case, cleared: Part, *, saves_trades: bool = True, version: str = __version__
    ) -> None:
        self._version = version  # of the p2pgrid that cleared it
        self._books, self._log = cleared.books, cleared.log
        self._saves_trades = saves_trades
        self._is_parquet = False  # whether its tables are saved as Parquet
        self._is_fresh = False  # whether every horizon of the books was verified in this run
        self.case, self.notes = case, (*case.notes, *cleared.log.notes)
        self.status = "optimal"
        self.solver: str = cleared.log.facts["solver"]
        self.seconds: float = cleared.log.facts.get("seconds", 0.0)
        self.bills: pd.DataFrame | None = None
        self.history = cleared.log.history
        if self.history is not None and case.settings.time:
            starts = np.array([span.start for span in self._timeline.spans])
            self.history.insert(0, "period", self._labels[starts[self.history.horizon]])

        books, hours = self._books, self._timeline.profiles.hours
        if "periods" in books:  # whose costs include the supplier's and the goals'
            cost, losses = books["periods"]["total_cost"], books["periods"]["losses_mw"][:, 0]
        else:
            cost = books["agents"]["cost"].sum() + books["agents"]["fees"].sum()
            losses = total_losses(books)
        self.total_cost, self.losses_mwh = float(cost.sum()), float(hours @ losses)
        self.losses_mw = self.losses_mwh / float(hours.sum())

    @property
    def _timeline(self) -> Timeline:
        return self._released_timeline if self._version == RELEASE else timeline_of(self.case)

    @cached_property
    def _released_timeline(self) -> Timeline:
        return as_released(timeline_of(self.case), list(self._books["operators"]["model"]))

    @property
    def _labels(self) -> pd.Index:
        return self._timeline.profiles.table.index

    def __getattr__(self, name: str) -> pd.DataFrame:
        """A table becomes a DataFrame when someone first asks for it."""
        if name == "trades" and "_log" in vars(self) and self._can_list_trades:
            self._list_trades()
        if name not in vars(self).get("_books", ()):
            hint = " Clear with trades=True to keep it." if name == "trades" else ""
            raise AttributeError(f"this result has no '{name}'.{hint}")
        setattr(self, name, self._frame(name))
        return getattr(self, name)

    def _list_trades(self) -> None:
        """Form the table of pro rata trades, which the clearing went without."""
        if "trades" not in self._books:
            check_trade_rows(len(self._timeline) * len(self._timeline.market.graph))
            parts = (
                (h.span, {"trades": pro_rata_trades(h, books)}) for h, books in self._horizons()
            )
            self._books = self._books | stacked(parts, len(self._timeline))

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._books})

    def _frame(self, name: str) -> pd.DataFrame:
        columns = shown(self._timeline, name, self._books[name], self._labels)
        return pd.DataFrame(columns, copy=False)

    def _table_at(self, name: str, position: int) -> pd.DataFrame:
        """One period's rows, without the whole table."""
        if name == "trades" and self._can_list_trades:
            self._list_trades()
        span = slice(position, position + 1)
        [columns] = cut({name: self._current_books()[name]}, span).values()
        return pd.DataFrame(shown(self._timeline, name, columns, self._labels[span]))

    @property
    def _has_trades(self) -> bool:
        return "trades" in self._books or self._can_list_trades

    @property
    def _can_list_trades(self) -> bool:
        """With a supplier, only the clearing itself lists the trades."""
        return self._log.has_unlisted_trades and self._timeline.market.supplier is None

    @property
    def _frames(self) -> dict[str, pd.DataFrame]:
        """The tables that someone has asked for, and so may have changed."""
        return {name: vars(self)[name] for name in self._books if name in vars(self)}

    @property
    def _digest(self) -> Digest:
        return (
            Digest.of(self._timeline, self._current_books()) if self._frames else self._as_cleared
        )

    @cached_property
    def _as_cleared(self) -> Digest:
        return Digest.of(self._timeline, self._books)

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`."""
        return {
            "format": FORMAT,
            "version": self._version,
            "case": self.case.name,
            "status": self.status,
            **({"optimum": "local"} if is_local(self._timeline.market) else {}),
            "total_cost": self.total_cost,
            "losses_mw": self.losses_mw,
            **(totals(self._books["periods"]) if "periods" in self._books else {}),
            "currency": self.case.settings.currency,
            **self._log.facts,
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
        report = verify(self._horizons(), self._log, self._over_all_periods())
        if strict:
            report.raise_if_failed()
        return report

    def _verification(self) -> Verification:
        """The same, without repeating the checks on horizons that nobody can have changed."""
        horizons = () if self._is_fresh and not self._frames else self._horizons()
        return verify(horizons, self._log, self._over_all_periods())

    def _over_all_periods(self) -> Iterator[tuple[str, Gap]]:
        """The checks on what belongs to no single horizon, each with its claim."""
        timeline, books = self._timeline, self._current_books()
        for name, key, is_wrong in self._changed_labels():
            yield "case", Gap(is_wrong * 1.0, 0, f"row {{}} of {name}".format, f"has another {key}")
        yield from totals_gaps(timeline, books, self._log, self.total_cost, self.losses_mw)
        if self.bills is not None:
            yield from (
                ("money", gap) for gap in bill_gaps(timeline, books, self.bills.sort_index())
            )

    def _changed_labels(self) -> Iterator[tuple[str, str, np.ndarray]]:
        """For each DataFrame's columns of names and periods, the rows that were changed."""
        for name, frame in self._frames.items():
            table, whole = frame.sort_index(), self._frame(name)
            for key in whole.columns.intersection(table.columns):
                if key == "period" or whole[key].dtype.kind not in "fi":
                    yield name, key, table[key].to_numpy() != whole[key].to_numpy()

    def _horizons(self) -> Iterator[tuple[Horizon, Books]]:
        books, horizon = self._current_books(), Horizon(self._timeline)
        for span in self._timeline.spans:
            yield horizon, (part := cut(books, span))
            horizon = next_horizon(horizon, part)

    def _current_books(self) -> Books:
        """The books, with any figures that were changed in the DataFrames."""
        books, count = dict(self._books), len(self._timeline)
        for name, frame in self._frames.items():
            table, rows = frame.sort_index(), listed(self._timeline, name)
            books[name] = {key: np.asarray(column) for key, column in books[name].items()}
            for key, column in books[name].items():
                if key not in table or len(table) != count * column[..., rows].shape[-1]:
                    raise VerificationError(
                        f"the {name} table has lost rows or columns. Clear again."
                    )
                figures = table[key].to_numpy().reshape(count, -1)
                if column.dtype != object and not _is_unchanged(figures, column[..., rows]):
                    books[name][key] = np.array(
                        np.broadcast_to(column, (count, column.shape[-1])), float
                    )
                    books[name][key][:, rows] = figures
        return books

    def _position(self, period: Hashable | None) -> int:
        """By default the period with the largest losses, and then the highest cost."""
        if period is None:
            if "periods" not in self._books:
                return 0
            columns = {key: column[:, 0] for key, column in self._books["periods"].items()}
            return int(
                np.lexsort((columns["total_cost"] / columns["hours"], columns["losses_mw"]))[-1]
            )
        try:
            return int(np.arange(len(self._labels))[self._labels.get_loc(period)].item())
        except (KeyError, ValueError, TypeError):
            raise InputError(
                f"there is no single period {period!r}. They run from {self._labels[0]} to "
                f"{self._labels[-1]}."
            ) from None

    def _at(self, period: Hashable | None) -> tuple[Horizon, Books, int]:
        """A period's horizon, that horizon's books, and the period's position in it."""
        position = self._position(period)
        horizon, books = next(pair for pair in self._horizons() if position < pair[0].span.stop)
        return horizon, books, position - horizon.span.start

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

        if isinstance(period, str) and period == "all" and period not in self._labels:
            return self._check_ac_throughout()
        return next(check_periods(self.case, [self._period(*self._at(period))]))

    def _check_ac_throughout(self) -> AcCheck:
        from p2pgrid.results.ac import check_periods, over_all_periods

        checks = check_periods(self.case, self._each_period())
        if not self.case.settings.time:
            return next(checks)
        return over_all_periods(checks, self._labels, self._timeline.profiles.hours)

    def _each_period(self) -> Iterator[tuple[Books, Market]]:
        for horizon, books in self._horizons():
            yield from (self._period(horizon, books, position) for position in range(len(horizon)))

    def _period(self, horizon: Horizon, books: Books, position: int) -> tuple[Books, Market]:
        return _as_first_written(cut(books, position), self._books), horizon.market_in(position)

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
        horizon, books, position = self._at(period)
        agents, allocations = books["agents"], Allocations.of(horizon)
        if "trades" in books or horizon.market.collective or self._log.has_unlisted_trades:
            net_sales = agents["p_mw"] - agents["allocated_loss_mw"]
            trades = books.get("trades", {}).get("p_mw")
            net_exports = agents.get("export_mw", 0.0) - agents.get("import_mw", 0.0)
            allocations = Allocations.following(
                horizon, net_sales, trades, books["lines"]["loss_mw"], net_exports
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
            self._write(scratch)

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
        write_workbook(Path(path), sheets | self._tables())

    @property
    def _saved_names(self) -> list[str]:
        return [name for name in self._books if name != "trades" or self._saves_trades]

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {name: getattr(self, name) for name in (*self._saved_names, "history", "bills")}
        return {name: table for name, table in tables.items() if table is not None}

    def _write(self, folder: Path, ac: AcCheck | None = None) -> None:
        timeline, is_parquet = self._timeline, self._is_parquet
        books = self._current_books() if is_parquet else self._books
        books, hidden = {name: books[name] for name in self._saved_names}, {}
        if is_parquet:
            self._check_only_figures_changed()
            write_as_parquet(folder, timeline, books)
        else:
            hidden = write_csv(folder, timeline, books, self._frames)
        short = {"history": self.history, "bills": self.bills}
        tables = {name: table for name, table in short.items() if table is not None}
        write_tables(folder, tables)
        write_json(folder / "summary.json", self.summary | ({"ac": ac.summary} if ac else {}))
        if ac:
            write_tables(folder, {f"ac_{name}": getattr(ac, name) for name in AC_TABLES})
        state = {
            "run": list({**self._log.facts, "seconds": self.seconds}),
            "tolerance": asdict(self._log.tolerance),
            "constrained": sorted(self._log.constrained),
            "has_constrained_grids": self._log.has_constrained_grids,
            "hidden": hidden,
            "parquet": list(books) if is_parquet else [],
            "digests": {path.name: digest(path) for path in sorted(folder.glob("*.parquet"))},
        }
        in_csv = {} if is_parquet else first_rows(timeline, books)
        in_csv |= {name: frame for name, frame in self._frames.items() if name in in_csv}
        write_archive(folder, self.case, in_csv | tables, state)

    def _check_only_figures_changed(self) -> None:
        """Parquet is written from the books, which have no place for other changes."""
        changed = [(name, key) for name, key, is_wrong in self._changed_labels() if is_wrong.any()]
        for name, frame in self._frames.items():
            changed += [(name, key) for key in frame.columns.difference(self._frame(name).columns)]
        if changed:
            name, key = changed[0]
            raise InputError(
                f"your column '{key}' of the {name} table cannot be saved with a Parquet result. "
                f"Make such changes in {name}.copy(), and write that with its to_parquet()."
            )

    def __repr__(self) -> str:
        return (
            f"<Result of '{self.case.name}': {self.status}, total cost {self.total_cost:,.2f} "
            f"{self.case.settings.currency}, losses {self.losses_mw:.4g} MW>"
        )


def _as_first_written(books: Books, first: Books) -> Books:
    """With whole numbers, such as those of buses, of their first type again."""
    return {
        name: {key: column.astype(first[name][key].dtype) for key, column in columns.items()}
        for name, columns in books.items()
    }


def _is_unchanged(shown: np.ndarray, column: np.ndarray) -> bool:
    """Then it needs no copy, which for a year would double the memory."""
    whole = np.broadcast_to(column, shown.shape)
    return shown.dtype == column.dtype and np.array_equal(shown, whole, equal_nan=True)
