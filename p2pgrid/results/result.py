"""A cleared market, as users see it."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from p2pgrid.case.case import Case, market_of
from p2pgrid.case.market import Market
from p2pgrid.errors import VerificationError
from p2pgrid.io.output import write_json, write_tables, writing
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.market.allocation.table import labelled
from p2pgrid.results.checks.market import verify_books
from p2pgrid.results.saving import ARCHIVE, FORMAT, write_archive
from p2pgrid.results.settlement import Books
from p2pgrid.results.verification import Tolerance, Verification
from p2pgrid.version import __version__
from p2pgrid.views import ResultViews

if TYPE_CHECKING:
    from p2pgrid.results.ac import AcCheck

TABLES = ("agents", "assets", "trades", "buses", "lines", "operators", "exchanges")
FILES = ("summary.json", ARCHIVE, *(f"{name}.csv" for name in (*TABLES, "history", "periods")))
MOST_TRADE_ROWS = 1_000_000
AC_TABLES = ("buses", "lines", "violations")
AC_FILES = tuple(f"ac_{name}.csv" for name in AC_TABLES)


class Result(ResultViews):
    """The tables are DataFrames, with the columns of the files that `save` writes.

    `history` has a row for each round of a negotiation, and is None otherwise.
    """

    agents: pd.DataFrame
    assets: pd.DataFrame
    trades: pd.DataFrame
    buses: pd.DataFrame
    lines: pd.DataFrame
    operators: pd.DataFrame
    exchanges: pd.DataFrame

    def __init__(
        self,
        case: Case,
        allocation: Allocation,
        books: Books,
        run: Mapping[str, Any],
        *,
        notes: Sequence[str] = (),
        tolerance: Tolerance | None = None,
        constrained: Collection[str] = (),
        history: pd.DataFrame | None = None,
    ) -> None:
        self.case, self.notes = case, (*case.notes, *notes)
        self.history = history
        self.status = "optimal"
        self.solver: str = run["solver"]
        self.seconds: float = run["seconds"]
        self._allocation, self._books, self._run = allocation, books, dict(run)
        self._tolerance, self._constrained = tolerance or Tolerance(), frozenset(constrained)
        self._saves_trades = True
        self._add_up()

    def _choose_trades(self, wanted: bool | None) -> None:
        """Unless asked for, a very long table of trades is not saved."""
        rows = len(market_of(self.case).graph) * self._count
        self._saves_trades = rows <= MOST_TRADE_ROWS if wanted is None else wanted
        if wanted is None and not self._saves_trades:
            self.notes += (
                f"trades.csv is left out, as it would have {rows:,} rows. Ask for it with "
                f"--trades, "
                "or trades=True.",
            )

    @property
    def _count(self) -> int:
        """The number of periods."""
        return 1

    def _each_period(self) -> Iterator[tuple[Market, Books]]:
        yield market_of(self.case), self._books

    def _add_up(self) -> None:
        agents = self._books["agents"]
        self.total_cost = float(agents["cost"].sum() + agents["fees"].sum())
        self.losses_mw = float(self._books["lines"]["loss_mw"].sum())

    def _totals(self) -> dict[str, Any]:
        return {"total_cost": self.total_cost, "losses_mw": self.losses_mw}

    def __getattr__(self, name: str) -> pd.DataFrame:
        """A table becomes a DataFrame when someone first asks for it."""
        if name not in vars(self).get("_books", ()):
            hint = " Clear with trades=True to keep it." * (name == "trades")
            raise AttributeError(f"this result has no '{name}'.{hint}")
        setattr(self, name, self._frame(name))
        return getattr(self, name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._books})

    def _frame(self, name: str) -> pd.DataFrame:
        rows = self._listed(name)
        columns = {key: _tidy(c[rows]) for key, c in self._books[name].items()}
        if name == "trades":
            market = market_of(self.case)
            names, pairs = np.array(market.agents.name, dtype=object), market.graph.trades
            ends = {"agent": pairs.agent, "partner": pairs.partner}
            columns = {key: np.tile(names[own], self._count) for key, own in ends.items()} | columns
        return pd.DataFrame(columns)

    def _listed(self, table: str) -> Any:
        system = market_of(self.case).system
        if table in ("buses", "lines") and system.operators:
            return np.tile(getattr(system, table).listed, self._count)
        return slice(None)

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`."""
        return {
            "format": FORMAT,
            "version": __version__,
            "case": self.case.name,
            "status": self.status,
            **self._totals(),
            "currency": self.case.settings.currency,
            **self._run,
            "seconds": self.seconds,
            "notes": list(self.notes),
            "settings": self.case.settings.to_dict(),
        }

    def verify(self, *, strict: bool = True) -> Verification:
        """Check the tables as they stand now: an equilibrium, balanced books and real losses.

        Returns the report. If a check fails and `strict` is true, raises VerificationError.
        """
        report = self._report()
        if strict:
            report.raise_if_failed()
        return report

    def _report(self) -> Verification:
        books = self._current_books()
        return verify_books(market_of(self.case), books, self._tolerance, self._constrained)

    def check_ac(self) -> AcCheck:
        """Run pandapower's AC power flow on the dispatch: the errors, and any limit broken."""
        from p2pgrid.results.ac import check_ac

        return check_ac(self.case, self._current_books())

    def _current_books(self) -> Books:
        books = dict(self._books)
        for name, columns in self._books.items():
            if name not in vars(self):
                continue
            table, rows = getattr(self, name).sort_index(), self._listed(name)
            books[name] = {key: column.copy() for key, column in columns.items()}
            for key, column in books[name].items():
                if key not in table or len(table) != len(column[rows]):
                    raise VerificationError(
                        f"the {name} table has lost rows or columns. Clear again."
                    )
                if column.dtype.kind == "f":
                    column[rows] = table[key]
        return books

    def allocation_matrix(self, by: str = "trade") -> pd.DataFrame:
        """The matrix A that this clearing used; see `p2pgrid.allocation_matrix`."""
        return labelled(self._allocation, by)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, `summary.json` and the case: all, or none. See `load_result`."""
        with writing(folder) as scratch:
            self._write(scratch)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write the summary and the tables as the sheets of one workbook."""
        from p2pgrid.io.tables.excel import write_workbook

        summary = pd.json_normalize(self.summary).iloc[0].explode()
        facts = [
            (key, str(fact) if isinstance(fact, dict) else fact) for key, fact in summary.items()
        ]
        sheets = {"summary": pd.DataFrame(facts, columns=["key", "value"]).dropna()}
        write_workbook(Path(path), sheets | self._tables())

    def _tables(self) -> dict[str, pd.DataFrame]:
        names = [name for name in self._books if name != "trades" or self._saves_trades]
        names += ["history"] * (self.history is not None)
        return {name: getattr(self, name) for name in names}

    def _write(self, folder: Path, ac: AcCheck | None = None) -> None:
        write_tables(folder, self._tables())
        write_json(folder / "summary.json", self.summary | ({"ac": ac.summary} if ac else {}))
        if ac:
            write_tables(folder, {f"ac_{name}": getattr(ac, name) for name in AC_TABLES})
        hidden = {
            name: {key: np.delete(c, self._listed(name)).tolist() for key, c in columns.items()}
            for name, columns in self._books.items()
            if name in ("buses", "lines")
        }
        state = {
            "run": list(self._run),
            "tolerance": asdict(self._tolerance),
            "constrained": sorted(self._constrained),
            "hidden": hidden,
        }
        write_archive(folder, self.case, self._tables(), state)

    def __repr__(self) -> str:
        return (
            f"<Result of '{self.case.name}': {self.status}, total cost {self.total_cost:,.2f} "
            f"{self.case.settings.currency}, losses {self.losses_mw:.4g} MW>"
        )


def _tidy(column: np.ndarray) -> np.ndarray:
    """Adding zero turns -0.0 into 0.0."""
    return column + 0.0 if column.dtype.kind == "f" else column
